"""miniSEED 2 and 3 through libmseed, which is quick on fragments and reads only the records that are asked for."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pymseed import MiniSEEDError, MS3TraceList, get_error_messages, sourceid2nslc

from seisml.errors import InputError, Notes, counted, first_line
from seisml.io.files import is_compressed, read_bytes, reading
from seisml.io.miniseed_damage import (
    RECORD_START,
    SHORTEST_RECORD_BYTES,
    Loss,
    Salvage,
    next_record,
    record_at,
    salvage,
    terminated,
)
from seisml.tables.times import iso
from seisml.tables.timing import STEADY_SAMPLES, Stretch, stretches, without_tears
from seisml.tables.waveforms import Channel, Segment

START_BYTES = 1 << 14  # holds two of the longest usual records, in case the first is damaged
_N_PROBES = 8  # budget: of a file's records, whose stamps show a clock that wanders and comes back
_EXACT_SAMPLES = 1e-3  # budget: a first and a last stamp that agree so well were counted, not read from a clock
_IS_QUALITY, _IS_IN_SEQUENCE = (np.isin(np.arange(256), list(each)) for each in (b"DRQM", b"\0 0123456789"))
_FULL_SEED = re.compile(rb"\d{6}V")
# libmseed joins the codes of miniSEED 2 with underscores, and cannot part them again if one has its own.
_WITH_UNDERSCORES = re.compile(r"FDSN:([^_]*)_(.+?)_(__|[^_]*)_([^_]?_[^_]?_[^_]?)")


def is_miniseed(start: bytes) -> bool:
    """By a file's first ``START_BYTES``."""
    return bool(RECORD_START.match(start) or (not _FULL_SEED.match(start) and next_record(start)))


class _Timing(NamedTuple):
    """Of a channel in a file."""

    stretches: list[Stretch]
    moved_s: dict[float, float]  # by its stamp, the start of each record that lies further from it than rounding mends


class MiniSeedFiles:
    """A file that is not plainly whole is gone through record by record, once, and its sound records are used.

    So is one whose stamps drift from its rate. The times found then serve every reading, whatever its span.
    """

    def __init__(self) -> None:
        self._salvaged: dict[Path, Salvage] = {}
        self._timed: dict[Path, dict[Channel, _Timing]] = {}

    @property
    def drifting(self) -> list[Channel]:
        return sorted({channel for channels in self._timed.values() for channel in channels})

    def index(self, path: Path, notes: Notes) -> list[tuple]:
        """Rows of ``EXTENT_FIELDS`` up to the rate."""
        traces = _whole(path)
        if traces is None or not _is_plain(path, traces):
            traces = self._sound(path, notes, (-math.inf, math.inf))
        if n_unnamed := len(traces) - len(list(_named(traces))):
            notes.add(f"{path}: {counted(n_unnamed, 'id')} in it cannot be split into network, station and channel")
        by_channel = {channel: _parts(trace) for channel, trace in _named(traces)}
        timed: dict[Channel, _Timing] = {}
        if _may_drift(path, traces, by_channel):
            listed = None if path in self._salvaged else _whole(path, record_list=True)
            listed = self._sound(path, notes, (-math.inf, math.inf), record_list=True) if listed is None else listed
            timed = {channel: own for channel, trace in _named(listed) if (own := _by_stamps(trace))}
        if timed:
            self._timed[path] = timed
        return [
            (*channel, each.start_s, each.end_s, parts[0].rate_hz if channel in timed else each.rate_hz)
            for channel, parts in by_channel.items()
            for each in (timed[channel].stretches if channel in timed else parts)
        ]

    def read(self, path: Path, start_s: float, end_s: float, notes: Notes) -> list[Segment]:
        options = {"unpack_data": True, "starttime": iso(start_s - 1), "endtime": iso(end_s + 2)}
        traces = None if path in self._salvaged else _whole(path, **options)
        segments = _segments(self._sound(path, notes, (start_s, end_s), **options) if traces is None else traces)
        timed = self._timed.get(path, {})
        return [part for s in segments for part in (_retimed(s, timed[s.channel]) if s.channel in timed else [s])]

    def _sound(self, path: Path, notes: Notes, range_s: tuple[float, float], **options: Any) -> MS3TraceList:
        content = read_bytes(path, limit_bytes=math.inf)
        if path not in self._salvaged:
            self._salvaged[path] = salvage(content)
        byte_ranges, losses, is_damaged = self._salvaged[path]
        for loss in losses:
            if loss.start_s < range_s[1] and loss.end_s > range_s[0]:
                notes.add(f"{path}: damaged, which costs {_described(loss)}")
        if not (byte_ranges or is_damaged):  # a log, say
            return MS3TraceList()
        if not byte_ranges:
            raise InputError(f"{path}: damaged, with no sound miniSEED record")
        return MS3TraceList.from_buffer(
            terminated(b"".join(content[first:end] for first, end in byte_ranges)), **options
        )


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
    """libmseed takes a cut file and a header with wrong values in silence. They leave odd bytes, samples
    that it did not count, an overlap or a lone record."""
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
    totals = [sum(part.samplecnt for part in trace) for trace in traces]
    stated = _stated_counts(path, first.reclen)
    if stated.sum() != sum(totals):  # or else the records are of several lengths
        stated = _stated_counts(path, SHORTEST_RECORD_BYTES)
    if stated.sum() != sum(totals) or not stated.all() or any(part.samprate <= 0 for t in traces for part in t):
        return False
    # A channel that may be of one record may be another's, with damaged codes.
    if all(len(trace) == 1 for trace in traces) and (len(totals) == 1 or min(totals) not in stated):
        return True
    if any(before.endtime > after.starttime for trace in traces for before, after in pairwise(trace)):
        return False
    counts = list(map(len, _record_lists(path)))
    return sum(counts) == n_records and min(counts) > 1


def _stated_counts(path: Path, step_bytes: int) -> np.ndarray:
    """The numbers of samples in the version 2 headers at every such step, whatever lengths those state."""
    with reading(path):
        steps = np.memmap(path, np.uint8, "r", shape=(path.stat().st_size // step_bytes, step_bytes))
    heads = np.array(steps[:, :32])
    heads = heads[_IS_QUALITY[heads[:, 6]]]
    heads = heads[_IS_IN_SEQUENCE[heads[:, [0, 1, 2, 3, 4, 5, 7]]].all(axis=1)]
    big, little = heads.view(">u2"), heads.view("<u2")
    return np.where((big[:, 10] >= 1900) & (big[:, 10] <= 2100), big[:, 15], little[:, 15])  # by the year's byte order


def _record_lists(path: Path) -> list[Any]:
    """For each unbroken stretch. This is four times as slow as an index."""
    return [part.recordlist for trace in _whole(path, record_list=True) or () for part in trace]


def _parts(trace: Any) -> list[Stretch]:
    """libmseed joins each record to one that ends within half a sample of it, however much that adds up to."""
    return [Stretch(p.starttime_seconds, p.samprate, p.samplecnt) for p in trace if p.samprate > 0 and p.samplecnt]


def _may_drift(path: Path, traces: MS3TraceList, by_channel: dict[Channel, list[Stretch]]) -> bool:
    """Without a look at every record. The end that libmseed gives a part is by the stamp of its last record."""
    for parts in by_channel.values():
        if len(parts) > 1:
            start_s, rate_hz, n_samples = np.array(parts).T
            if (without_tears(start_s, rate_hz, n_samples)[1] != rate_hz).any():
                return True
    spans = ((p.endtime - p.starttime, p.samprate, p.samplecnt) for trace in traces for p in trace)
    misfit = max(
        (abs(1e-9 * span_ns * rate_hz - n + 1) for span_ns, rate_hz, n in spans if rate_hz > 0 and n), default=0
    )
    if misfit < _EXACT_SAMPLES:
        return False
    if misfit > STEADY_SAMPLES or is_compressed(path):
        return True
    with path.open("rb") as file:
        for first_byte in np.linspace(0, path.stat().st_size, _N_PROBES + 2, dtype=int)[1:-1]:
            file.seek(first_byte)
            if found := next_record(file.read(START_BYTES)):
                time_s = found[1].starttime_seconds
                channel = _channel(found[1].sourceid)
                for part in by_channel.get(channel, []) if channel else []:
                    off_grid = abs(math.remainder((time_s - part.start_s) * part.rate_hz, 1))
                    if part.start_s <= time_s < part.end_s and off_grid > STEADY_SAMPLES:
                        return True
    return False


def _by_stamps(trace: Any) -> _Timing | None:
    """None if the stamps bear out the stated rates."""
    records = [each.record for part in trace if part.samprate > 0 for each in part.recordlist]
    stamps = [(record.starttime_seconds, record.samprate, record.samplecnt) for record in records if record.samplecnt]
    if not stamps:
        return None
    stamp_s, stated_hz, n_samples = np.array(stamps).T
    start_s, rate_hz = without_tears(stamp_s, stated_hz, n_samples)
    found = stretches(start_s, rate_hz, n_samples, STEADY_SAMPLES)
    is_moved = np.abs(start_s - stamp_s) * stated_hz > STEADY_SAMPLES / 2
    moved_s = dict(zip(stamp_s[is_moved].tolist(), start_s[is_moved].tolist(), strict=True))
    return None if {each.rate_hz for each in found} <= set(stated_hz) else _Timing(found, moved_s)


def _retimed(segment: Segment, timing: _Timing) -> Iterator[Segment]:
    """It begins with a record, whose stamp shows which sample of which stretch that is."""
    start_s, samples = timing.moved_s.get(segment.start_s, segment.start_s), segment.samples
    while len(samples):
        firsts = ((each, round((start_s - each.start_s) * each.rate_hz)) for each in timing.stretches)
        stretch, first = next(((each, n) for each, n in firsts if 0 <= n < each.n_samples), (None, 0))
        if stretch is None:
            yield replace(segment, start_s=start_s, samples=samples)
            return
        own, samples = np.split(samples, [stretch.n_samples - first])
        yield Segment(segment.channel, stretch.start_s + first / stretch.rate_hz, stretch.rate_hz, own)
        start_s = stretch.end_s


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
