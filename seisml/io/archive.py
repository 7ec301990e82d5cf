"""Waveform files on disk: found and indexed once, then read a station and a span at a time."""

import glob
import math
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd
from obspy import Stream, UTCDateTime
from tqdm import tqdm

from seisml.checksums import checksum
from seisml.errors import InputError, Notes, ReadError, listing
from seisml.io.files import read_bytes, reading
from seisml.io.miniseed import START_BYTES, MiniSeedFiles, is_miniseed
from seisml.io.waveform_file import channel_of, rate_of, read_stream, segments_of
from seisml.tables.waveforms import EXTENT_FIELDS, UNNAMED, KnownExtents, Segment, cut_all, is_unnamed

_LIBMSEED = "libmseed"
_CONTEXT_S = 86400.0  # more than any run looks back or ahead
_OF_THE_SYSTEM = ("lost+found", "System Volume Information", "$RECYCLE.BIN")  # locked, at the top of most disks


class Archive(KnownExtents):
    """A damaged file costs what is damaged, with a note. One that the system cannot read is a ReadError."""

    def __init__(self, where: str, notes: Notes, period_s: tuple[float, float] = (-math.inf, math.inf)) -> None:
        self.notes, self._miniseed = notes, MiniSeedFiles()
        self._n_bytes: dict[Path, int] = {}
        self._misrated: set[Path] = set()  # ObsPy would cut these by a rounded rate
        paths = find_files(where, notes)
        paths = [path for path in paths if _may_touch(path, period_s)] or paths[:1]
        rows = []
        for path in tqdm(paths, "Indexing", unit="file", delay=2, leave=False, disable=None):
            with self._skipped_if_damaged(path):
                rows += self._index(path)
        if not rows:
            reason = next((note for note in notes if note.removeprefix("skipped ").startswith(str(paths[0]))), "")
            raise InputError(f"{where}: no waveforms in {len(paths)} file(s); {reason.removeprefix('skipped ')}")
        self.extents = pd.DataFrame(rows, columns=[*EXTENT_FIELDS, "path", "format"])
        if (unnamed := is_unnamed(self.extents)).any():
            refusal = f"{listing(self.extents['path'][unnamed].unique(), 3)}: {UNNAMED}"
            if unnamed.all():
                raise InputError(refusal)
            notes.add(f"skipped in {refusal}")
            self.extents = self.extents[~unnamed].reset_index(drop=True)
        if drifting := self._miniseed.drifting:
            notes.add(f"times follow the records' stamps, which drift from the stated rate, at {listing(drifting)}")
        self._by_station = {
            codes: (some["start_s"].to_numpy(), some["end_s"].to_numpy(), some[["path", "format"]].to_numpy())
            for codes, some in self.extents.groupby(["network", "station"])
        }
        self.notes = Notes()  # reading may happen in another process, whose notes travel with its results

    def _index(self, path: Path) -> list[tuple]:
        status = path.stat()
        self._n_bytes[path], stamp = status.st_size, status.st_mtime_ns + status.st_size
        if is_miniseed(read_bytes(path, START_BYTES)):
            return [(*row, stamp, str(path), _LIBMSEED) for row in self._miniseed.index(path, self.notes)]
        rows = []
        for trace in self._stream(path, headonly=True):
            stats = trace.stats
            if stats.sampling_rate > 0 and stats.npts:
                start_s, rate_hz = stats.starttime.timestamp, rate_of(trace)
                if rate_hz != stats.sampling_rate:
                    self._misrated.add(path)
                end_s = start_s + stats.npts / rate_hz
                rows.append((*channel_of(trace), start_s, end_s, rate_hz, stamp, str(path), stats._format))
        return rows

    def read(self, network: str, station: str, start_s: float, end_s: float) -> list[Segment]:
        if (network, station) not in self._by_station:
            return []
        starts_s, ends_s, files = self._by_station[network, station]
        segments: list[Segment] = []
        for name, file_format in dict.fromkeys(map(tuple, files[(starts_s < end_s) & (ends_s > start_s)])):
            with self._skipped_if_damaged(path := Path(name)):
                if path.stat().st_size < self._n_bytes[path]:
                    raise ReadError(f"{path}: has become shorter since the command began")
                if file_format == _LIBMSEED:
                    segments += self._miniseed.read(path, start_s, end_s, self.notes)
                else:
                    window = {"starttime": UTCDateTime(start_s - 1), "endtime": UTCDateTime(end_s + 1)}
                    window = {} if path in self._misrated else window
                    segments += segments_of(self._stream(path, format=file_format, **window))
        return cut_all([each for each in segments if each.channel[:2] == (network, station)], start_s, end_s)

    def take_notes(self) -> tuple[str, ...]:
        notes, self.notes = tuple(self.notes), Notes()
        return notes

    def _stream(self, path: Path, **options: Any) -> Stream:
        stream, damage = read_stream(path, **options)
        if damage:
            self.notes.add(f"{path}: damaged, and read as far as possible: {damage}")
        return stream

    @contextmanager
    def _skipped_if_damaged(self, path: Path) -> Iterator[None]:
        try:
            with reading(path):
                yield
        except ReadError as error:
            raise ReadError(f"{error}; once it can be read, the same command goes on from here") from error
        except InputError as error:
            self.notes.add(f"skipped {error}")


def content_stamps(extents: pd.DataFrame) -> list[int]:
    """For each row, a number that changes with its samples, and not with the name or the date of its file."""
    if "path" not in extents:
        return extents["stamp"].tolist()
    by_path = {}
    for name in extents["path"].unique():
        with reading(path := Path(name)):
            status = path.stat()
            by_path[name] = _checksum(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return extents["path"].map(by_path).tolist()


@lru_cache(maxsize=1 << 18)
def _checksum(path: Path, *_status: int) -> int:
    return checksum(path)


def _may_touch(path: Path, period_s: tuple[float, float]) -> bool:
    """An SDS name gives its day, so years outside the period need not be opened."""
    if named := re.search(r"\.[A-Z]\.([12]\d{3})\.(\d{3})$", path.name):
        start_s = datetime(int(named[1]), 1, 1, tzinfo=UTC).timestamp() + 86400 * (int(named[2]) - 1)
        return start_s < period_s[1] + _CONTEXT_S and start_s + 86400 > period_s[0] - _CONTEXT_S
    return True


def find_files(where: str, notes: Notes) -> list[Path]:
    """The file itself, all files under a folder, or all that a glob matches. Hidden files are passed over."""
    path = Path(where).expanduser().absolute()
    # Brackets in the part that exists are part of a name, not of the pattern.
    base = next(each for each in (path, *path.parents) if os.path.lexists(each))
    matches = [""] if base == path else glob.glob(str(path.relative_to(base)), root_dir=base, recursive=True)  # noqa: PTH207
    if not matches:
        raise InputError(f"{where}: no such file or folder")
    seen: set[str] = set()
    found = sorted({file for match in matches for file in _files_at(base / match, seen, notes)})
    if not found:
        raise InputError(f"{where}: holds no files that can be read")
    return found


def _files_at(path: Path, seen: set[str], notes: Notes) -> Iterator[Path]:
    """Links are followed, but into each folder only once."""
    with reading(path):
        if path.is_symlink() and not path.exists():
            notes.add(f"skipped {path}: it links to {path.readlink()}, which is not there")
        elif stat.S_ISREG(mode := path.stat().st_mode):
            yield path
        elif stat.S_ISDIR(mode) and (real := os.path.realpath(path)) not in seen:
            seen.add(real)
            for child in sorted(path.iterdir()):
                if not child.name.startswith(".") and child.name not in _OF_THE_SYSTEM:
                    yield from _files_at(child, seen, notes)
