"""Where a live run's data and its clock come from."""

import math
import queue
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pandas as pd

from seisml.errors import log
from seisml.io.seedlink import Packet, SeedLinkClient
from seisml.pipeline.spans import Range
from seisml.tables.waveforms import Segment

_LULL_S = 5.0  # of real time, after which a server of old data is taken to have none for now
_MOST_WAITING = 200_000  # packets
_REPLAYED_AFTER_S = 86400.0  # a server whose first data are this old is replaying an archive
_CURRENT_S = 3600.0  # a station whose newest data are this near the real time is sending the present
_ROLL_CALL_S = 10.0  # the longest wait for most of the stations, before those that have been heard set the clock


@dataclass(frozen=True)
class Delivery:
    """What came in between two ticks of the clock."""

    segments: list[Segment] = field(default_factory=list)
    arrivals: pd.DataFrame | None = None
    sequences: dict[str, int] = field(default_factory=dict)  # by station, of the packet to resume after
    stamps_s: dict[str, float | None] = field(default_factory=dict)  # and when that packet began


class Feed(Protocol):
    @property
    def condition(self) -> str: ...

    def first_s(self) -> float:
        """Where the clock starts."""

    def next_data_s(self, after_s: float) -> float:
        """The earliest that anything can come from then on; infinity if nothing will."""

    def wait_for(self, due_s: float) -> float:
        """Returns once the clock has reached ``due_s``, with its time."""

    def take(self, range_s: Range) -> Delivery: ...

    def close(self) -> None: ...


class SeedLinkFeed:
    """On the real clock or, for a server that replays old data, on the clock of those data."""

    def __init__(
        self,
        client: SeedLinkClient,
        follows_data: bool | None,
        end_s: float,
        corrected: Callable[[list[Segment]], list[Segment]] = list,
    ) -> None:
        """``corrected`` takes known clock errors out."""
        self._corrected = corrected
        self._client, self.follows_data, self._end_s = client, follows_data, end_s
        self._waiting: list[tuple[int, Packet]] = []  # numbered as they came
        self._unsaved: deque[tuple[str, int, float | None]] = deque()  # the place of each, from the first that waits
        self._n_heard = 0
        self._newest_s: dict[str, float] = {}
        self._last_packet: dict[str, tuple[float, float]] = {}  # by station: when it came, and its length
        self._heard_at_s, self._resumed_s = time.monotonic(), math.inf
        self._said: set[str] = set()
        client.start()

    @property
    def condition(self) -> str:
        unreadable = self._client.n_unreadable
        state = self._client.condition + (f", {unreadable} unreadable packets" if unreadable else "")
        return "; ".join([state, *["the clock follows old data"] * bool(self.follows_data), *self._client.notes()])

    def notes(self) -> list[str]:
        """For the summary of a run that has ended."""
        unreadable = self._client.n_unreadable
        lost = [f"{unreadable:,} of the packets could not be read"] * bool(unreadable)
        return [f"SeedLink: {note}" for note in (*self._client.notes(is_last=True), *lost)]

    def listen_to(self, stations: list[tuple[str, str]]) -> None:
        self._client.listen_to(stations)

    def first_s(self) -> float:
        while not self._waiting:
            self._collect(0.2)
            self._speak_up()
        # A station that sends its backlog is heard long before those that must first fill a record.
        until_s = time.monotonic() + _ROLL_CALL_S
        while 2 * len(self._newest_s) <= len(self._client.accepted) and time.monotonic() < until_s:
            if self._hears_the_present():
                break
            self._collect(0.2, needed=True)
        time.sleep(0.5)  # for the other stations' first packets, so that no one station's clock decides
        self._collect(0)
        starts_s = list({_name(packet): packet.segment.start_s for _, packet in reversed(self._waiting)}.values())
        usual_s = float(np.median(starts_s))
        self.follows_data = time.time() - usual_s > _REPLAYED_AFTER_S and not self._hears_the_present()
        if not self.follows_data:
            return time.time()
        log.info("The server's data are old, so the clock follows them")
        return min(start_s for start_s in starts_s if start_s > usual_s - _REPLAYED_AFTER_S) - 1e-3

    def next_data_s(self, after_s: float) -> float:
        self._speak_up()
        return math.inf if after_s >= self._end_s else after_s

    def wait_for(self, due_s: float) -> float:
        if self.follows_data:
            self._follow_data_to(due_s)
        if self.follows_data:
            return due_s
        time.sleep(max(due_s - time.time(), 0))
        self._collect(0)
        return time.time()

    def take(self, range_s: Range) -> Delivery:
        """On the data's clock, packets wait until they are due. Every station's place stays before the first that
        waits, of any station: a server with one ring for all resumes them all from the newest place."""
        delivery, early, now_s = Delivery(), [], range_s[1]
        for number, packet in self._waiting:
            if self.follows_data and now_s < packet.segment.end_s < now_s + _REPLAYED_AFTER_S:
                early.append((number, packet))
            else:
                delivery.segments.append(packet.segment)
        self._waiting = early
        while len(self._unsaved) > (self._n_heard - early[0][0] if early else 0):
            name, sequence, stamp_s = self._unsaved.popleft()
            delivery.sequences[name], delivery.stamps_s[name] = sequence, stamp_s
        return delivery

    def close(self) -> None:
        self._client.close()

    def _follow_data_to(self, due_s: float) -> None:
        self._collect(0)
        self._resumed_s = min(self._resumed_s, due_s - 1)
        while not self._hears_the_present():
            # When the data stop, time goes on at its real pace: open events complete, and the page shows the gap.
            ahead_s, past_end_s = due_s - self._reached_s(due_s), max(due_s - self._end_s, 0)
            if ahead_s <= 0 or time.monotonic() - self._heard_at_s > _LULL_S + max(ahead_s - past_end_s, 0):
                return
            self._collect(0.2, needed=True)
        log.warning("The server sends the present after all, so the clock is the real one from now on")
        self.follows_data = False

    def _hears_the_present(self) -> bool:
        """From two stations, or from one against one: a single wrong clock does not end a replay."""
        age_s = time.time() - np.array(list(self._newest_s.values()))
        return bool((np.abs(age_s) < _CURRENT_S).sum() >= np.clip((age_s >= _CURRENT_S).sum(), 1, 2))

    def _reached_s(self, due_s: float) -> float:
        """By most of the stations, so that one with a wrong clock or a backlog can neither hurry nor hold the feed."""
        newest_s = {name: time_s for name, time_s in self._newest_s.items() if time_s > due_s - _REPLAYED_AFTER_S}
        past_end_s = sorted(time_s for time_s in newest_s.values() if time_s >= self._end_s)
        if len(past_end_s) >= 2:  # the data have passed the end, so stations that stopped before it are not waited for
            newest_s = {
                name: time_s for name, time_s in newest_s.items() if not self._has_stopped(name, past_end_s[-2])
            }
        return float(np.median(list(newest_s.values()))) if newest_s else self._resumed_s

    def _has_stopped(self, name: str, others_s: float) -> bool:
        """It is quiet, and further behind the others than it takes to fill a record."""
        heard_at_s, record_s = self._last_packet[name]
        return time.monotonic() - heard_at_s > _LULL_S and others_s - self._newest_s[name] > record_s + _LULL_S

    def _speak_up(self) -> None:
        if self._client.refusal is not None:
            raise self._client.refusal
        for note in self._client.notes():
            if note not in self._said:
                self._said.add(note)
                log.warning("SeedLink: %s", note)

    def _collect(self, wait_s: float, needed: bool = False) -> None:
        """A server that sends faster than the work goes is left to wait, unless the clock needs its data."""
        room = _MOST_WAITING - len(self._waiting)
        try:
            for _ in range(max(room, 1000 * needed)):
                packet, wait_s = self._client.packets.get(wait_s > 0, wait_s or None), 0
                name, self._heard_at_s = _name(packet), time.monotonic()
                for segment in self._corrected([packet.segment]):
                    self._waiting.append((self._n_heard, replace(packet, segment=segment)))
                    self._newest_s[name] = max(self._newest_s.get(name, -math.inf), segment.end_s)
                    self._last_packet[name] = self._heard_at_s, segment.end_s - segment.start_s
                self._unsaved.append((name, packet.sequence, packet.stamp_s))
                self._n_heard += 1
        except queue.Empty:
            pass


def _name(packet: Packet) -> str:
    return ".".join(packet.segment.channel[:2])
