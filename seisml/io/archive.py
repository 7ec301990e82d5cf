"""Waveform files on disk: found and indexed once, then read a station and a span at a time."""

import glob
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from obspy import UTCDateTime
from tqdm import tqdm

from seisml.errors import InputError, Notes
from seisml.io.waveform_file import channel_of, read_stream, segments_of
from seisml.tables.waveforms import EXTENT_FIELDS, Segment, cut_all


class Archive:
    def __init__(self, where: str, notes: Notes) -> None:
        self.notes = notes
        paths = find_files(where)
        rows = [
            row
            for path in tqdm(paths, "Indexing", unit="file", delay=2, leave=False, disable=None)
            for row in self._index(path)
        ]
        if not rows:
            reason = next((note for note in notes if note.startswith(f"skipped {paths[0]}")), "")
            raise InputError(f"{where}: no waveforms in {len(paths)} file(s); {reason.removeprefix('skipped ')}")
        self.extents = pd.DataFrame(rows, columns=[*EXTENT_FIELDS, "path", "format"])
        self._by_station = dict(iter(self.extents.groupby(["network", "station"])))
        self.notes = Notes()  # reading may happen in another process, whose notes travel with its results

    def _index(self, path: Path) -> Iterator[tuple]:
        try:
            stream, damage = read_stream(path, headonly=True)
        except InputError as error:
            self.notes.add(f"skipped {error}")
            return
        if damage:
            self.notes.add(f"{path}: damaged, and read as far as possible: {damage}")
        for trace in stream:
            stats = trace.stats
            if stats.sampling_rate > 0 and stats.npts:
                start_s = stats.starttime.timestamp
                end_s = start_s + stats.npts / stats.sampling_rate
                yield *channel_of(trace), start_s, end_s, stats.sampling_rate, str(path), stats._format

    def read(self, network: str, station: str, start_s: float, end_s: float) -> list[Segment]:
        held = self._by_station.get((network, station))
        if held is None:
            return []
        wanted = held[(held["start_s"] < end_s) & (held["end_s"] > start_s)]
        window = {"starttime": UTCDateTime(start_s - 1), "endtime": UTCDateTime(end_s + 1)}
        segments: list[Segment] = []
        for path, file_format in dict.fromkeys(zip(wanted["path"], wanted["format"], strict=True)):
            try:
                stream, _ = read_stream(Path(path), format=file_format, **window)
            except InputError as error:
                self.notes.add(f"skipped {error}")
                continue
            segments += (segment for segment in segments_of(stream) if segment.channel[:2] == (network, station))
        return cut_all(segments, start_s, end_s)

    def take_notes(self) -> tuple[str, ...]:
        notes, self.notes = tuple(self.notes), Notes()
        return notes


def find_files(where: str) -> list[Path]:
    """The file itself, all files under a folder, or all that a glob matches. Hidden files are passed over."""
    path = Path(where).expanduser()
    roots = [path] if path.exists() else [Path(match) for match in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    if not roots:
        raise InputError(f"{where}: no such file or folder")
    found = set()
    for root in roots:
        below = glob.glob(f"{glob.escape(str(root))}/**", recursive=True) if root.is_dir() else [root]  # noqa: PTH207
        found |= {Path(name) for name in below if Path(name).is_file()}
    if not found:
        raise InputError(f"{where}: the folder holds no files")
    return sorted(found)
