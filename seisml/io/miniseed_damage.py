"""Finding the sound records of a damaged miniSEED file, and the times that the others held."""

import math
import re
import struct
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from pymseed import MiniSEEDError, MS3Record, get_error_messages

RECORD_START = re.compile(rb"MS\x03|[\d \x00]{6}[DRQM][ \x00]")
SHORTEST_RECORD_BYTES = 128
_HEADER_BYTES = 64
_FILLER = b"\0 0123456789"  # of padding, and of SEED's blank records with their sequence numbers
_CLOCK_SLIP_S = 1.0  # a record that is off by less has a poor clock, and not a damaged header
_HOUR_S, _DAY_S = 3600.0, 86400.0
_TEXT, _STEIM_1, _STEIM_2 = 0, 10, 11  # SEED's encodings
# By a word's code in its frame, and in Steim 2 its own top bits: the bits above its first difference, and in it.
_STEIM_1_BITS = {1: (0, 8), 2: (0, 16), 3: (0, 32)}
_STEIM_2_BITS = {(2, 1): (2, 30), (2, 2): (2, 15), (2, 3): (2, 10), (3, 0): (2, 6), (3, 1): (2, 5), (3, 2): (4, 4)}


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
    encoding: int
    n_data_bytes: int
    has_checksum: bool

    @property
    def end_s(self) -> float:
        return self.start_s + self.n_samples / self.rate_hz


class Salvage(NamedTuple):
    byte_ranges: list[tuple[int, int]]  # of the sound records
    losses: list[Loss]
    is_damaged: bool


class Findings(NamedTuple):
    sound: list[_Record]  # those with samples
    losses: list[Loss]
    is_damaged: bool  # also where no times can be put to it
    last_bytes: tuple[int, int]  # of the last record that has a header


def salvage(content: bytes) -> Salvage:
    found = examine(content)
    byte_ranges: list[tuple[int, int]] = []
    for record in found.sound:
        first = byte_ranges.pop()[0] if byte_ranges and byte_ranges[-1][1] == record.first_byte else record.first_byte
        byte_ranges.append((first, record.end_byte))
    return Salvage(byte_ranges, found.losses, found.is_damaged)


def examine(content: bytes) -> Findings:
    parsed = list(_records(content))
    timed = [record for record in parsed if record.rate_hz > 0 and record.n_samples]
    strays = dict(_strays(timed, content))
    corrupt = {record: Loss(record.source_id, record.start_s, record.end_s) for record in _corrupt(timed)}
    sound = [record for record in timed if record not in corrupt and record not in strays]
    # By first byte: what was lost there, or None if only the records to either side can say.
    damage = {each.first_byte: loss for each, loss in (corrupt | strays | dict(_emptied(parsed, content))).items()}
    edges = [0, *(edge for record in parsed for edge in (record.first_byte, record.end_byte)), len(content)]
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        if content[first:end].strip(_FILLER) or (0 < first < end < len(content) and not content[first]):
            damage[first] = None
    last_bytes = (parsed[-1].first_byte, parsed[-1].end_byte) if parsed else (0, 0)
    return Findings(sound, list(dict.fromkeys(_losses(sound, damage))), bool(damage), last_bytes)


def record_at(content: bytes, first_byte: int) -> MS3Record | None:
    rest = memoryview(content)[first_byte:]
    with suppress(MiniSEEDError):
        return MS3Record.parse(rest)
    if len(rest) >= SHORTEST_RECORD_BYTES and len(rest).bit_count() == 1:
        with suppress(MiniSEEDError):
            return MS3Record.parse(terminated(bytes(rest)))
    return None


def terminated(content: bytes) -> bytes:
    """With a header after it, by which alone libmseed finds the end of a record that has no blockette 1000."""
    return content + content[:_HEADER_BYTES] * (not content.startswith(b"MS"))


def next_record(content: bytes, from_byte: int = 0, to_byte: int | None = None) -> tuple[int, MS3Record] | None:
    """The first whole record from there on, with its first byte."""
    while found := RECORD_START.search(content, from_byte, to_byte or len(content)):
        if (record := record_at(content, found.start())) is not None:
            return found.start(), record
        from_byte = found.start() + 1
    return None


def _records(content: bytes) -> Iterator[_Record]:
    end = 0
    while found := next_record(content, end):
        first, record = found
        end = first + record.reclen
        try:
            is_decoded = record.unpack_data() == record.samplecnt
        except MiniSEEDError:
            is_decoded = False
        is_verified = is_decoded and not get_error_messages()
        # A damaged length would swallow the records that follow. Lengths are powers of two.
        length = SHORTEST_RECORD_BYTES
        while first + length < end:
            if RECORD_START.match(content, first + length) and record_at(content, first + length) is not None:
                end = first + length
            length *= 2
        # So would a record that was cut short, at any byte. The search is slow, and is kept for those in doubt.
        is_in_doubt = not (is_verified and RECORD_START.match(content, end))
        if is_in_doubt and (inside := next_record(content, first + 1, end + 7)):
            end = min(end, inside[0])
        try:
            header = record.sourceid, record.starttime_seconds, record.samprate, record.samplecnt
        except ValueError:  # codes that are not text
            continue
        is_whole = end == first + record.reclen
        layout = record.encoding, record.datalength, record.formatversion > 2
        yield _Record(first, end, *header, is_whole and is_decoded, is_whole and is_verified, *layout)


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


def _emptied(records: list[_Record], content: bytes) -> Iterator[tuple[_Record, Loss]]:
    """Records of data that state no samples or no rate. Logs and detections hold no numbers, or leave no gap."""
    for own in _by_channel(records):
        timed = sorted((each for each in own if each.rate_hz > 0 and each.n_samples), key=lambda each: each.start_s)
        for record in own if timed else ():
            if (record.rate_hz > 0 and record.n_samples) or record.encoding <= _TEXT:
                continue
            time_s = record.start_s + 0.5 / timed[0].rate_hz
            index = bisect(timed, time_s, key=lambda each: each.start_s)
            if _data(record, content).strip(b"\0") and not (index and time_s < timed[index - 1].end_s):
                end_s = timed[index].start_s if index < len(timed) else math.inf
                yield record, Loss(record.source_id, record.start_s, end_s)


def _strays(records: list[_Record], content: bytes) -> Iterator[tuple[_Record, Loss | None]]:
    """Records whose time, rate or codes are damaged. Version 2 has no checksum, so only their neighbours show it."""
    lone, holes, channels = [], [], _by_channel(records)
    only = [own[0] for own in channels if len(own) == 1]
    for own in channels:
        by_time = sorted(own, key=lambda record: record.start_s)
        joined = {record for pair in (*pairwise(by_time), *pairwise(own)) if _follows(*pair) for record in pair}
        lone += [record for record in own if record not in joined]
        placed = [record for record in own if record in joined]
        holes += [pair for pair in pairwise(dict.fromkeys([own[0], *placed, own[-1]])) if not _follows(*pair)]
        for end, beside in ((own[0], placed[0]), (own[-1], placed[-1])) if placed else ():
            for record in only if end is beside else [end]:
                is_outside = (record.first_byte < beside.first_byte) == (beside is placed[0])
                if is_outside and (loss := _lost_beside(record, beside, content)):
                    yield record, loss
    first_bytes = [record.first_byte for record in sorted(lone, key=lambda record: record.first_byte)]
    at_byte = {record.first_byte: record for record in lone}
    for before, after in holes:
        inside = first_bytes[bisect(first_bytes, before.first_byte) : bisect(first_bytes, after.first_byte - 1)]
        n_missing = round((after.start_s - before.end_s) * before.rate_hz)
        for record in map(at_byte.__getitem__, inside):
            is_in_place = (
                record.source_id == before.source_id
                and max(abs(record.start_s - before.end_s), abs(record.end_s - after.start_s)) < _CLOCK_SLIP_S
            )
            if record.n_samples == n_missing and not is_in_place:
                yield record, None


def _lost_beside(record: _Record, beside: _Record, content: bytes) -> Loss | None:
    """For a lone record beyond the end of a channel's unbroken data. It leaves no hole, and may be real.

    So it is damaged only if one field keeps it from joining them, in a way that no gap or change of setting would.
    """
    is_first, length_s = record.first_byte < beside.first_byte, record.n_samples / beside.rate_hz
    start_s = beside.start_s - length_s if is_first else beside.end_s
    off_s, slack_s = abs(record.start_s - start_s), 0.5 / beside.rate_hz
    is_same_rate = math.isclose(record.rate_hz, beside.rate_hz, rel_tol=0.01)
    is_linked = _is_linked(*((record, beside) if is_first else (beside, record)), content)
    if record.source_id != beside.source_id:
        is_damaged = is_same_rate and off_s <= slack_s
    elif not is_same_rate:
        is_damaged = off_s <= slack_s and (is_first or is_linked)
    elif off_s > _DAY_S - slack_s:
        is_damaged = is_linked or abs(math.remainder(off_s, _DAY_S)) <= slack_s
    else:
        is_damaged = is_linked and off_s > slack_s >= abs(math.remainder(off_s, _HOUR_S))
    return Loss(beside.source_id, start_s, start_s + length_s) if is_damaged and not record.has_checksum else None


def _is_linked(before: _Record, after: _Record, content: bytes) -> bool:
    """A Steim record's first difference is from the last sample before it. After a gap it is as a rule zero."""
    frames = _data(before, content), _data(after, content)
    if not {before.encoding, after.encoding} <= {_STEIM_1, _STEIM_2} or min(map(len, frames)) < 16:
        return False
    (last,), (codes, first, word) = struct.unpack_from(">8xi", frames[0]), struct.unpack_from(">Ii4xI", frames[1])
    code = codes >> 24 & 3
    bits = _STEIM_1_BITS.get(code) if after.encoding == _STEIM_1 or code == 1 else _STEIM_2_BITS.get((code, word >> 30))
    if bits is None:
        return False
    n_above, n_bits = bits
    difference = (word >> (32 - n_above - n_bits)) % 2**n_bits
    return first != last and first - last == difference - (difference >> (n_bits - 1) << n_bits)


def _data(record: _Record, content: bytes) -> bytes:
    return content[max(record.end_byte - record.n_data_bytes, record.first_byte) : record.end_byte]


def _follows(before: _Record, after: _Record) -> bool:
    return math.isclose(before.rate_hz, after.rate_hz, rel_tol=1e-4) and (
        abs(after.start_s - before.end_s) <= 0.5 / before.rate_hz
    )


def _losses(sound: list[_Record], damage: dict[int, Loss | None]) -> Iterator[Loss]:
    """Damage with sound records to either side costs the gap between those, whatever its own header says."""
    damaged_bytes, explained, channels = sorted(damage), set(), _by_channel(sound)
    for before, after in (pair for own in channels for pair in pairwise(own)):
        between = damaged_bytes[bisect(damaged_bytes, before.first_byte) : bisect(damaged_bytes, after.first_byte)]
        if between and after.start_s - before.end_s > 0.5 / before.rate_hz:
            explained.update(between)
            yield Loss(before.source_id, before.end_s, after.start_s)
    sound_bytes = [record.first_byte for record in sound]
    firsts, lasts = {own[0] for own in channels}, {own[-1] for own in channels}
    is_interleaved = sum(one.source_id != other.source_id for one, other in pairwise(sound)) > 2 * len(channels)
    for first_byte in (each for each in damaged_bytes if each not in explained):
        index = bisect(sound_bytes, first_byte)
        if loss := damage[first_byte]:
            yield loss
            continue
        if is_interleaved:  # its neighbours are of any channel, so it is of the one that ends first or begins last
            if ended := [each for each in lasts if each.first_byte < first_byte]:
                before = min(ended, key=lambda each: (each.end_s, each.source_id))
                yield Loss(before.source_id, before.end_s, math.inf)
            elif to_come := [each for each in firsts if each.first_byte > first_byte]:
                after = max(to_come, key=lambda each: (each.start_s, each.source_id))
                yield Loss(after.source_id, -math.inf, after.start_s)
            continue
        if index > 0 and (before := sound[index - 1]) in lasts:
            yield Loss(before.source_id, before.end_s, math.inf)
        if index < len(sound) and (after := sound[index]) in firsts:
            yield Loss(after.source_id, -math.inf, after.start_s)
