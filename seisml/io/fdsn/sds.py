"""An SDS tree that grows, and remembers what was asked of its centre.

Files are replaced whole, and before the ledger that speaks of them, so a kill at any moment loses one request.
"""

import json
import math
import re
import time
import zlib
from calendar import timegm
from collections import defaultdict
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from pymseed import MiniSEEDError, MS3Record, sourceid2nslc

from seisml.checksums import SEAL_BYTES, checksum, is_intact, seal
from seisml.earth.cache import mark_used
from seisml.errors import first_line, log
from seisml.io.fdsn.stretches import Stretch, joined, within, without
from seisml.io.files import atomic, read_bytes
from seisml.io.miniseed_damage import examine
from seisml.tables.waveforms import Channel

_SETTLED_AFTER_S = 86400.0  # until then a centre may still be receiving the data, so they are asked for each time
_LONGEST_RECORD_S = 900.0  # a file holds the records that begin on its day, and the last runs into the next
_HEADER_BYTES = 48
_SLACK_S = 60.0  # shorter gaps are left to the run's own availability


class Record(NamedTuple):
    channel: Channel
    start_s: float
    end_s: float
    content: bytes


class Answer(NamedTuple):
    records: list[Record]
    lost_s: list[tuple[Channel, Stretch]]  # an end that is not known is infinite
    is_accounted_for: bool  # damage cost nothing but those times


def answer_in(content: bytes) -> Answer:
    """The sound records. Raises a ValueError if it was cut short, or is something else."""
    sound, losses, is_damaged, (last_byte, end_byte) = examine(content)
    tail = content[end_byte:]
    # A last record with a damaged header is as long as the one before it. Some centres end on a word of failure.
    if not end_byte or len(tail) not in (0, end_byte - last_byte) or b"STREAMERROR" in tail:
        raise ValueError("not whole miniSEED")
    records, lost_s, unnamed = [], [], []
    for each in sound:
        try:
            own = content[each.first_byte : each.end_byte]
            records.append(Record(_channel(each.source_id), each.start_s, each.end_s, own))
        except ValueError:
            unnamed.append(each)
    for each in unnamed:  # its codes are damaged, so it is of the channel that it joins
        joins = (own for own in records if min(abs(own.end_s - each.start_s), abs(own.start_s - each.end_s)) < 1e-3)
        lost_s += [(own.channel, (each.start_s, each.end_s)) for own in islice(joins, 1)]
    for loss in losses:
        with suppress(ValueError):
            lost_s.append((_channel(loss.source_id), (loss.start_s, loss.end_s)))
    if tail and records:  # zeros too, which in a file would be padding
        lost_s.append((records[-1].channel, (records[-1].end_s, math.inf)))
    if records and not content[:_HEADER_BYTES].strip(b"\0"):
        lost_s.append((records[0].channel, (-math.inf, records[0].start_s)))
    if not (records or lost_s) and (sound or is_damaged):
        raise ValueError("no sound miniSEED record")
    is_named = not unnamed and len(lost_s) == len(losses) and bool(losses) == is_damaged
    return Answer(
        records, lost_s, is_named and not tail and all(end_s - start_s < math.inf for _, (start_s, end_s) in lost_s)
    )


def records_in(content: bytes) -> list[Record]:
    """Raises a ValueError unless all of it is whole records."""
    records, n_bytes = [], 0
    try:
        for record in MS3Record.from_buffer(content):
            n_bytes, start_s = n_bytes + record.reclen, record.starttime_seconds
            if record.samprate > 0 and record.samplecnt:
                end_s = start_s + record.samplecnt / record.samprate
                records.append(Record(_channel(record.sourceid), start_s, end_s, record.record))
    except MiniSEEDError as error:
        raise ValueError(f"not whole miniSEED: {first_line(error)}") from error
    if n_bytes != len(content):
        raise ValueError("not whole miniSEED")
    return records


@cache
def _channel(source_id: str) -> Channel:
    network, station, location, channel = sourceid2nslc(source_id)
    codes = Channel(network, station, location.strip("-"), channel.replace("_", ""))
    if not (station and codes.channel and re.fullmatch(r"[A-Za-z0-9-]*", "".join(codes))):  # they become a path
        raise ValueError(f"{source_id!r} is no channel's name")
    return codes


class SdsCache:
    """For one writer at a time."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._ledger = folder, folder / ".fetched.json"
        self._asked_s: dict[str, list[Stretch]] = {}  # by the codes of a request, wildcards and all
        self._had_s: dict[str, list[Stretch]] = {}  # by station
        self._checksums: dict[str, int] = {}  # by file
        # With a damaged ledger, all that is wanted is fetched again.
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            kept = json.loads(self._ledger.read_bytes()[:-SEAL_BYTES] if is_intact(self._ledger) else "")
            asked_s, had_s = ({name: joined(each) for name, each in kept[key].items()} for key in ("asked", "had"))
            self._asked_s, self._had_s, self._checksums = asked_s, had_s, dict(kept["files"])
        for left_behind in folder.glob("**/.*.part"):
            left_behind.unlink()

    def verify(self, wanted_s: dict[Channel, list[Stretch]]) -> None:
        """Forget that the wanted days were asked for, where their files are gone or damaged."""
        by_station: dict[str, list[Stretch]] = defaultdict(list)
        for selection, stretches_s in wanted_s.items():
            by_station[selection.station] += stretches_s
        lost = []
        for name, expected in self._checksums.items():
            channel, day_s = _held_in(name)
            if within(by_station[channel.station], [day_s]):
                with suppress(OSError):
                    if checksum(self.folder / name) == expected:
                        mark_used(self.folder / name)
                        continue
                    log.warning("%s is damaged, and is fetched again", self.folder / name)
                    (self.folder / name).unlink()
                lost.append(name)
        for name in lost:
            channel, day_s = _held_in(name)
            del self._checksums[name]
            for codes in self._asked_s:
                if fnmatchcase(str(channel), codes):
                    self._asked_s[codes] = without(self._asked_s[codes], [day_s])
            for codes in (f"{channel.network}.{channel.station}", f"*.{channel.station}"):
                self._had_s[codes] = without(self._had_s.get(codes, []), [day_s])

    def unasked_s(self, selection: Channel, wanted_s: list[Stretch]) -> list[Stretch]:
        return without(wanted_s, self._asked_s.get(str(selection), []))

    def lacking_s(self, network: str, station: str, wanted_s: list[Stretch]) -> list[Stretch]:
        return without(wanted_s, self._had_s.get(f"{network}.{station}", []))

    def add(self, records: list[Record], asked: list[tuple[Channel, Stretch]]) -> None:
        by_file = defaultdict(list)
        for record in records:
            by_file[record.channel, record.start_s // 86400].append(record)
        for (channel, day), own in by_file.items():
            self._merge(_name(channel, day), own)
            for name in (f"{channel.network}.{channel.station}", f"*.{channel.station}"):
                self._had_s[name] = joined([*self._had_s.get(name, []), *(each[1:3] for each in own)], _SLACK_S)
        for selection, stretch_s in asked:
            settled_s = within([stretch_s], [(stretch_s[0], (time.time() - _SETTLED_AFTER_S) // 3600 * 3600)])
            self._asked_s[str(selection)] = joined([*self._asked_s.get(str(selection), []), *settled_s])
        with atomic(self._ledger) as scratch:
            scratch.write_text(json.dumps({"asked": self._asked_s, "had": self._had_s, "files": self._checksums}))
            seal(scratch)

    def _merge(self, name: str, records: list[Record]) -> None:
        """A record that reaches over the end of a request comes again with the next."""
        path = self.folder / name
        old = read_bytes(path) if path.exists() else b""
        with suppress(ValueError):  # a file that the ledger does not vouch for may be damaged
            records = records + records_in(old)
        kept, reached_s = [], -float("inf")
        for record in sorted(records, key=lambda each: (each.start_s, -each.end_s)):
            if record.end_s > reached_s + 1e-4:
                kept.append(record.content)
                reached_s = record.end_s
        if (content := b"".join(kept)) != old:
            with atomic(path) as scratch:
                scratch.write_bytes(content)
        self._checksums[name] = zlib.crc32(content)


def _name(channel: Channel, day: float) -> str:
    date = time.gmtime(day * 86400)
    folder = f"{date.tm_year}/{channel.network or '_'}/{channel.station}/{channel.channel}.D"
    return f"{folder}/{str(channel).lstrip('.')}.D.{date.tm_year}.{date.tm_yday:03}"


def _held_in(name: str) -> tuple[Channel, Stretch]:
    *codes, _, year, day = Path(name).name.split(".")
    start_s = timegm((int(year), 1, int(day), 0, 0, 0))
    return Channel(*["", *codes][-4:]), (start_s, start_s + 86400 + _LONGEST_RECORD_S)
