"""Finding the sound records of a damaged miniSEED file, and the times that the others held."""

import math
import re
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from pymseed import MiniSEEDError, MS3Record, get_error_messages

RECORD_START = re.compile(rb"MS\x03|[\d \x00]{6}[DRQM][ \x00]")
_SHORTEST_RECORD_BYTES = 128
_FILLER = b"\0 0123456789"  # of padding, and of SEED's blank records with their sequence numbers
_CLOCK_SLIP_S = 1.0  # a record that is off by less has a poor clock, and not a damaged header
_STRAY_AFTER_S = 86400.0  # a lone record so far from the unbroken data beside it has a damaged date


class Loss(NamedTuple):
    """An end that is not known is infinite."""

    source_id: str
    start_s: float
    end_s: float


@dataclass(frozen=True, eq=False)
class _Record:
    first_byte: int
    end_byte: int
    source_id: str
    start_s: float
    rate_hz: float
    n_samples: int
    is_decoded: bool
    is_verified: bool  # the samples also end on the value that a Steim record states

    @property
    def end_s(self) -> float:
        return self.start_s + self.n_samples / self.rate_hz


class Salvage(NamedTuple):
    byte_ranges: list[tuple[int, int]]  # of the sound records
    losses: list[Loss]


def salvage(content: bytes) -> Salvage:
    parsed = list(_records(content))
    timed = [record for record in parsed if record.rate_hz > 0 and record.n_samples]
    strays = set(_strays(timed))
    corrupt = set(_corrupt(timed)) - strays
    sound = [record for record in timed if record not in corrupt and record not in strays]
    # By first byte: the record, if its header can be believed, and None if it cannot.
    damage = {record.first_byte: record if record in corrupt else None for record in corrupt | strays}
    edges = [0, *(edge for record in parsed for edge in (record.first_byte, record.end_byte)), len(content)]
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        if content[first:end].strip(_FILLER) or 0 < first < end < len(content):
            damage[first] = None
    byte_ranges: list[tuple[int, int]] = []
    for record in sound:
        first = byte_ranges.pop()[0] if byte_ranges and byte_ranges[-1][1] == record.first_byte else record.first_byte
        byte_ranges.append((first, record.end_byte))
    return Salvage(byte_ranges, list(dict.fromkeys(_losses(sound, damage))))


def record_at(content: bytes, first_byte: int) -> MS3Record | None:
    try:
        return MS3Record.parse(memoryview(content)[first_byte:])
    except MiniSEEDError:
        return None


def next_record(content: bytes, from_byte: int = 0) -> tuple[int, MS3Record] | None:
    """The first whole record from there on, with its first byte."""
    while found := RECORD_START.search(content, from_byte):
        if (record := record_at(content, found.start())) is not None:
            return found.start(), record
        from_byte = found.start() + 1
    return None


def _records(content: bytes) -> Iterator[_Record]:
    end = 0
    while found := next_record(content, end):
        first, record = found
        end = first + record.reclen
        # A damaged length would swallow the records that follow. Lengths are powers of two.
        length = _SHORTEST_RECORD_BYTES
        while first + length < end:
            if RECORD_START.match(content, first + length) and record_at(content, first + length) is not None:
                end = first + length
            length *= 2
        try:
            header = record.sourceid, record.starttime_seconds, record.samprate, record.samplecnt
        except ValueError:  # codes that are not text
            continue
        try:
            is_decoded = end == first + record.reclen and record.unpack_data() == record.samplecnt
        except MiniSEEDError:
            is_decoded = False
        yield _Record(first, end, *header, is_decoded, is_decoded and not get_error_messages())


def _by_channel(records: Iterable[_Record]) -> list[list[_Record]]:
    """Each in the order of the file."""
    channels = defaultdict(list)
    for record in records:
        channels[record.source_id].append(record)
    return list(channels.values())


def _corrupt(records: list[_Record]) -> Iterator[_Record]:
    """Some loggers never state the last sample rightly. Where most records fail that check, it shows nothing."""
    for own in _by_channel(records):
        is_checkable = 2 * sum(record.is_verified for record in own) >= sum(record.is_decoded for record in own)
        yield from (record for record in own if not (record.is_verified if is_checkable else record.is_decoded))


def _strays(records: list[_Record]) -> Iterator[_Record]:
    """Records whose time, rate or codes are damaged. Version 2 has no checksum, so only their neighbours show it."""
    lone, holes = [], []
    for own in _by_channel(records):
        by_time = sorted(own, key=lambda record: record.start_s)
        joined = {record for pair in (*pairwise(by_time), *pairwise(own)) if _follows(*pair) for record in pair}
        lone += [record for record in own if record not in joined]
        placed = [record for record in own if record in joined]
        holes += [pair for pair in pairwise(placed) if not _follows(*pair)]
        for record in {own[0], own[-1]} - joined if placed else ():
            if min(abs(record.start_s - other.start_s) for other in placed) > _STRAY_AFTER_S:
                yield record
    first_bytes = [record.first_byte for record in sorted(lone, key=lambda record: record.first_byte)]
    at_byte = {record.first_byte: record for record in lone}
    for before, after in holes:
        inside = first_bytes[bisect(first_bytes, before.first_byte) : bisect(first_bytes, after.first_byte)]
        n_missing = round((after.start_s - before.end_s) * before.rate_hz)
        for record in map(at_byte.__getitem__, inside):
            is_in_place = (
                record.source_id == before.source_id
                and max(abs(record.start_s - before.end_s), abs(record.end_s - after.start_s)) < _CLOCK_SLIP_S
            )
            if record.n_samples == n_missing and not is_in_place:
                yield record


def _follows(before: _Record, after: _Record) -> bool:
    return math.isclose(before.rate_hz, after.rate_hz, rel_tol=1e-4) and (
        abs(after.start_s - before.end_s) <= 0.5 / before.rate_hz
    )


def _losses(sound: list[_Record], damage: dict[int, _Record | None]) -> Iterator[Loss]:
    """Damage with sound records to either side costs the gap between those, whatever its own header says."""
    damaged_bytes, explained, channels = sorted(damage), set(), _by_channel(sound)
    for before, after in (pair for own in channels for pair in pairwise(own)):
        between = damaged_bytes[bisect(damaged_bytes, before.first_byte) : bisect(damaged_bytes, after.first_byte)]
        if between and after.start_s - before.end_s > 0.5 / before.rate_hz:
            explained.update(between)
            yield Loss(before.source_id, before.end_s, after.start_s)
    sound_bytes = [record.first_byte for record in sound]
    firsts, lasts = {own[0] for own in channels}, {own[-1] for own in channels}
    for first_byte in (each for each in damaged_bytes if each not in explained):
        index = bisect(sound_bytes, first_byte)
        if record := damage[first_byte]:
            yield Loss(record.source_id, record.start_s, record.end_s)
            continue
        if index > 0 and (before := sound[index - 1]) in lasts:
            yield Loss(before.source_id, before.end_s, math.inf)
        if index < len(sound) and (after := sound[index]) in firsts:
            yield Loss(after.source_id, -math.inf, after.start_s)
