"""Where a live run's data and its clock come from."""

import math
import queue
import time
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from seisml.errors import InputError, log
from seisml.io.inputs import raw_table
from seisml.io.seedlink import Packet, SeedLinkClient
from seisml.pipeline.spans import Range
from seisml.tables.columns import Column, typed
from seisml.tables.stations import NETWORK, STATION, split_codes, station_ids
from seisml.tables.times import epoch_s
from seisml.tables.waveforms import Segment, Waveforms, cut_all

_READ_AHEAD_S = 600.0
_REPLAYED_AFTER_S = 86400.0  # a server whose first data are this old is replaying an archive


@dataclass(frozen=True)
class Delivery:
    """What came in between two ticks of the clock."""

    segments: list[Segment] = field(default_factory=list)
    arrivals: pd.DataFrame | None = None
    sequences: dict[str, int] = field(default_factory=dict)


class Feed(Protocol):
    @property
    def condition(self) -> str: ...

    def first_s(self) -> float:
        """Where the clock starts."""

    def wait_for(self, due_s: float) -> float:
        """Returns once the clock has reached ``due_s``, with its time; infinity when a replay is over."""

    def take(self, range_s: Range) -> Delivery: ...

    def close(self) -> None: ...


class Latencies:
    def __init__(self, given: Any) -> None:
        self._usual_s = 0.0
        self._by_station: dict[str, float] = {}
        try:
            self._usual_s = float(given or 0)
        except ValueError:
            columns = (NETWORK, STATION, Column("latency_s", required=True, filled=True, low=0))
            table = split_codes(typed(raw_table(given, "latency", columns), columns))
            self._by_station = dict(zip(station_ids(table), table["latency_s"], strict=True))
        if not 0 <= self._usual_s < math.inf:
            raise InputError(f"latency={given} must be 0 seconds or more")

    def of(self, network: str, station: str) -> float:
        return self._by_station.get(f"{network}.{station}", self._by_station.get(f".{station}", self._usual_s))


class Replay:
    """Stored data on a simulated clock. Stretches with no data are skipped."""

    condition = "replay"

    def __init__(self, data: Waveforms | pd.DataFrame, latencies: Latencies, speed: str, period_s: Range) -> None:
        try:
            self._speed = math.inf if speed == "max" else float(speed)
        except ValueError:
            self._speed = math.nan
        if not self._speed > 0:
            raise InputError(f"speed={speed} must be max or a number above 0")
        self._data, self._latencies = data, latencies
        table = data if isinstance(data, pd.DataFrame) else data.extents
        late_s = np.array([latencies.of(*codes) for codes in zip(table["network"], table["station"], strict=True)])
        start_s, end_s = (
            (epoch_s(table["time"]),) * 2
            if isinstance(data, pd.DataFrame)
            else (table["start_s"].to_numpy(), table["end_s"].to_numpy())
        )
        inside = (end_s >= period_s[0]) & (start_s < period_s[1])
        if not inside.any():
            raise InputError("the source has no data between start and end")
        self._period_s, self._table = period_s, table[inside]
        self._from_s, self._to_s = (np.clip(edge, *period_s)[inside] + late_s[inside] for edge in (start_s, end_s))
        self._held: dict[tuple[str, str], tuple[float, list[Segment]]] = {}
        self._anchor: tuple[float, float] | None = None  # a time on this clock, and on the real one

    def first_s(self) -> float:
        return float(self._from_s.min()) - 1e-3

    def next_data_s(self, after_s: float) -> float:
        return float(np.maximum(self._from_s[self._to_s > after_s], after_s).min(initial=math.inf))

    def wait_for(self, due_s: float) -> float:
        if self._speed < math.inf:
            if self._anchor is None or due_s - self._anchor[0] > 3600:
                self._anchor = (due_s, time.monotonic())
            time.sleep(max(self._anchor[1] + (due_s - self._anchor[0]) / self._speed - time.monotonic(), 0))
            self._anchor = (due_s, time.monotonic())
        return due_s

    def take(self, range_s: Range) -> Delivery:
        if isinstance(self._data, pd.DataFrame):
            return Delivery(arrivals=self._table[(self._to_s > range_s[0]) & (self._to_s <= range_s[1])])
        segments = []
        due = self._table[(self._to_s > range_s[0]) & (self._from_s < range_s[1])]
        for codes in dict.fromkeys(zip(due["network"], due["station"], strict=True)):
            start_s, end_s = np.clip(np.subtract(range_s, self._latencies.of(*codes)), *self._period_s)
            if self._held.get(codes, (-math.inf,))[0] < end_s:
                self._held[codes] = (end_s + _READ_AHEAD_S, self._data.read(*codes, start_s, end_s + _READ_AHEAD_S))
            segments += cut_all(self._held[codes][1], start_s, end_s)
        return Delivery(segments)

    def close(self) -> None:
        self._held.clear()


class SeedLinkFeed:
    """On the real clock or, for a server that replays old data, on the clock of those data."""

    def __init__(self, client: SeedLinkClient, follows_data: bool | None) -> None:
        self._client, self.follows_data = client, follows_data
        self._waiting: list[Packet] = []
        self._newest_s: dict[tuple[str, str], float] = {}
        client.start()

    @property
    def condition(self) -> str:
        unreadable = self._client.n_unreadable
        return self._client.condition + (f", {unreadable} unreadable packets" if unreadable else "")

    def first_s(self) -> float:
        while not self._waiting:
            self._collect(1.0)
        first_s = min(packet.segment.start_s for packet in self._waiting)
        self.follows_data = time.time() - first_s > _REPLAYED_AFTER_S
        if self.follows_data:
            log.info("The server's data are old, so the clock follows them")
        return first_s - 1e-3 if self.follows_data else time.time()

    def wait_for(self, due_s: float) -> float:
        if not self.follows_data:
            time.sleep(max(due_s - time.time(), 0))
            self._collect(0)
            return time.time()
        # By most of the stations, so that one with a wrong clock cannot run the feed ahead.
        while not self._newest_s or np.median(list(self._newest_s.values())) < due_s:
            self._collect(1.0)
        self._collect(0)
        return due_s

    def take(self, range_s: Range) -> Delivery:
        """On the data's clock, a station's packets wait from its first that is not yet due, so that none is skipped
        on resuming."""
        due: list[Packet] = []
        later: list[Packet] = []
        blocked = set()
        for packet in self._waiting:
            if self.follows_data and range_s[1] < packet.segment.start_s < range_s[1] + _REPLAYED_AFTER_S:
                blocked.add(packet.segment.channel[:2])
            (later if packet.segment.channel[:2] in blocked else due).append(packet)
        self._waiting = later
        return Delivery(
            [packet.segment for packet in due], sequences={".".join(p.segment.channel[:2]): p.sequence for p in due}
        )

    def close(self) -> None:
        self._client.close()

    def _collect(self, wait_s: float) -> None:
        try:
            for _ in range(20_000):
                packet, wait_s = self._client.packets.get(wait_s > 0, wait_s or None), 0
                self._waiting.append(packet)
                codes = packet.segment.channel[:2]
                self._newest_s[codes] = max(self._newest_s.get(codes, -math.inf), packet.segment.end_s)
        except queue.Empty:
            pass
