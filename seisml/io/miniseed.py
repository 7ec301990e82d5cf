"""miniSEED 2 and 3 through libmseed, which is quick on fragments and reads only the records that are asked for."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from pymseed import MiniSEEDError, MS3TraceList, get_error_messages, sourceid2nslc

from seisml.errors import InputError, Notes, counted, first_line
from seisml.io.files import is_compressed, read_bytes
from seisml.io.miniseed_damage import RECORD_START, Loss, Salvage, next_record, record_at, salvage
from seisml.tables.times import iso
from seisml.tables.waveforms import Channel, Segment

START_BYTES = 1 << 14  # holds two of the longest usual records, in case the first is damaged
_FULL_SEED = re.compile(rb"\d{6}V")
# libmseed joins the codes of miniSEED 2 with underscores, and cannot part them again if one has its own.
_WITH_UNDERSCORES = re.compile(r"FDSN:([^_]*)_(.+?)_(__|[^_]*)_([^_]?_[^_]?_[^_]?)")


def is_miniseed(start: bytes) -> bool:
    """By a file's first ``START_BYTES``."""
    return bool(RECORD_START.match(start) or (not _FULL_SEED.match(start) and next_record(start)))


class MiniSeedFiles:
    """A file that is not plainly whole is gone through record by record, once, and its sound records are used."""

    def __init__(self) -> None:
        self._salvaged: dict[Path, Salvage] = {}

    def index(self, path: Path, notes: Notes) -> list[tuple]:
        """Rows of ``EXTENT_FIELDS`` up to the rate."""
        traces = _whole(path)
        if traces is None or not _is_plain(path, traces):
            traces = self._sound(path, notes, (-math.inf, math.inf))
        if n_unnamed := len(traces) - len(list(_named(traces))):
            notes.add(f"{path}: {counted(n_unnamed, 'id')} in it cannot be split into network, station and channel")
        return [
            (*channel, part.starttime_seconds, part.starttime_seconds + part.samplecnt / part.samprate, part.samprate)
            for channel, trace in _named(traces)
            for part in trace
            if part.samprate > 0 and part.samplecnt
        ]

    def read(self, path: Path, start_s: float, end_s: float, notes: Notes) -> list[Segment]:
        options = {"unpack_data": True, "starttime": iso(start_s - 1), "endtime": iso(end_s + 2)}
        traces = None if path in self._salvaged else _whole(path, **options)
        return _segments(self._sound(path, notes, (start_s, end_s), **options) if traces is None else traces)

    def _sound(self, path: Path, notes: Notes, range_s: tuple[float, float], **options: Any) -> MS3TraceList:
        content = read_bytes(path, limit_bytes=math.inf)
        if path not in self._salvaged:
            self._salvaged[path] = salvage(content)
        byte_ranges, losses = self._salvaged[path]
        for loss in losses:
            if loss.start_s < range_s[1] and loss.end_s > range_s[0]:
                notes.add(f"{path}: damaged, which costs {_described(loss)}")
        if not byte_ranges:
            raise InputError(f"{path}: damaged, with no sound miniSEED record")
        return MS3TraceList.from_buffer(b"".join(content[first:end] for first, end in byte_ranges), **options)


def decode_records(content: bytes) -> list[Segment]:
    try:
        return _segments(MS3TraceList.from_buffer(content, unpack_data=True))
    except MiniSEEDError as error:
        raise InputError(f"not a miniSEED record: {first_line(error)}") from error


def _whole(path: Path, **options: Any) -> MS3TraceList | None:
    """None if libmseed finds any fault. It does not say whether that lies in the records or in reading them."""
    try:
        if is_compressed(path):
            traces = MS3TraceList.from_buffer(read_bytes(path), **options)
        else:
            traces = MS3TraceList.from_file(path, **options)
    except MiniSEEDError:
        return None
    return None if get_error_messages() else traces


def _is_plain(path: Path, traces: MS3TraceList) -> bool:
    """libmseed takes a cut file and a header with wrong values in silence. They leave odd bytes, an overlap or
    a lone record."""
    first = record_at(read_bytes(path, START_BYTES), 0)
    if first is None or is_compressed(path):
        return False
    if first.formatversion > 2:  # its records have checksums, and any length
        lasts = [records[-1] for records in _record_lists(path)]
        return any(last.fileoffset + last.record.reclen == path.stat().st_size for last in lasts)
    n_records, n_odd_bytes = divmod(path.stat().st_size, first.reclen)
    with path.open("rb") as file:
        file.seek((n_records - 1) * first.reclen)
        if n_odd_bytes or record_at(file.read(), 0) is None:
            return False
    if all(len(trace) == 1 for trace in traces):
        return True
    if any(before.endtime > after.starttime for trace in traces for before, after in pairwise(trace)):
        return False
    counts = list(map(len, _record_lists(path)))
    return sum(counts) == n_records and min(counts) > 1


def _record_lists(path: Path) -> list[Any]:
    """For each unbroken stretch. This is four times as slow as an index."""
    return [part.recordlist for trace in _whole(path, record_list=True) or () for part in trace]


def _described(loss: Loss) -> str:
    name = _channel(loss.source_id) or ascii(loss.source_id)
    if loss.end_s == math.inf:
        return f"what it held of {name} after {iso(loss.start_s)}"
    until = iso(math.ceil(loss.end_s))
    if loss.start_s == -math.inf:
        return f"what it held of {name} before {until}"
    return f"{name} from {iso(loss.start_s)} to {until}"


def _segments(traces: MS3TraceList) -> list[Segment]:
    return [
        Segment(channel, part.starttime_seconds, part.samprate, np.array(part.np_datasamples))
        for channel, trace in _named(traces)
        for part in trace
        if part.samprate > 0 and part.numsamples and part.sampletype != "t"
    ]


def _named(traces: MS3TraceList) -> Iterator[tuple[Channel, Any]]:
    for trace in traces:
        with suppress(UnicodeDecodeError):
            if channel := _channel(trace.sourceid):
                yield channel, trace


def _channel(source_id: str) -> Channel | None:
    """None for an id that is not the FDSN's, as miniSEED 3 allows."""
    try:
        codes = _WITH_UNDERSCORES.fullmatch(source_id) if source_id.count("_") > 5 else None
        network, station, location, channel = codes.groups() if codes else sourceid2nslc(source_id)
    except ValueError:
        return None
    return Channel(network, station, location.strip("-"), channel.replace("_", "").upper())
