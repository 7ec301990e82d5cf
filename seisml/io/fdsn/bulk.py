"""Bulk requests to fdsnws-dataselect: how what is wanted is packed into them, and how one is split."""

from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from seisml.io.fdsn.stretches import Stretch
from seisml.tables.waveforms import Channel

_DAY_S = 86400
_MOST_LOAD_S = 4 * _DAY_S  # of one channel at 100 Hz: about 50 MB, which is all that a kill can lose
_MOST_LINES, _MOST_IN_A_GET = 500, 150
_LOADS = {"F": 20.0, "G": 20.0, "C": 5.0, "D": 5.0}  # of SEED's fast bands, against 100 Hz


class Line(NamedTuple):
    selection: Channel  # with wildcards
    stretch_s: Stretch

    def __str__(self) -> str:
        return " ".join(self.parameters().values())

    def asks_for(self, channel: Channel) -> bool:
        return all(map(fnmatchcase, channel, self.selection))

    def parameters(self) -> dict[str, str]:
        """Both ends count, so the last sample is left to the next request."""
        start, end = (np.datetime64(round(time_s * 1e6), "us") for time_s in self.stretch_s)
        codes = self.selection._replace(location=self.selection.location or "--")
        return codes._asdict() | {"starttime": str(start), "endtime": str(end - np.timedelta64(1, "us"))}

    @property
    def load_s(self) -> float:
        return (self.stretch_s[1] - self.stretch_s[0]) * _LOADS.get(self.selection.channel[:1], 1.0)


@dataclass(frozen=True)
class Request:
    lines: list[Line]

    @property
    def load_s(self) -> float:
        return sum(line.load_s for line in self.lines)

    def asks_for(self, channel: Channel) -> bool:
        return any(line.asks_for(channel) for line in self.lines)

    def as_one_query(self) -> dict[str, str]:
        """For a GET, which has one time and lists of codes: the first line's time, and as many codes as fit."""
        lines = [line.parameters() for line in self.lines if line.stretch_s == self.lines[0].stretch_s][:_MOST_IN_A_GET]
        return {name: ",".join(dict.fromkeys(line[name] for line in lines)) for name in lines[0]}

    def by_station(self) -> list["Request"]:
        """In two, or nothing if it is of one station."""
        stations = sorted({line.selection[:2] for line in self.lines})
        first = set(stations[: len(stations) // 2])
        halves = [[line for line in self.lines if (line.selection[:2] in first) == side] for side in (True, False)]
        return list(map(Request, halves)) if first else []

    def by_line(self) -> list["Request"]:
        middle = len(self.lines) // 2
        return [Request(self.lines[:middle]), Request(self.lines[middle:])] if middle else []

    def by_time(self, step_s: float) -> list["Request"]:
        """In two at a whole step, or nothing if it lies within one."""
        first = min(line.stretch_s[0] for line in self.lines) // step_s
        n_steps = -(-max(line.stretch_s[1] for line in self.lines) // step_s) - first
        cut_s = (first + n_steps // 2) * step_s
        before = [
            Line(codes, (start_s, min(end_s, cut_s))) for codes, (start_s, end_s) in self.lines if start_s < cut_s
        ]
        after = [Line(codes, (max(start_s, cut_s), end_s)) for codes, (start_s, end_s) in self.lines if end_s > cut_s]
        return [Request(before), Request(after)] if n_steps > 1 else []

    def smaller(self) -> list["Request"]:
        return self.by_station() or self.by_line() or self.by_time(60)


def packed(wanted_s: dict[Channel, list[Stretch]]) -> Iterator[Request]:
    """Day by day and station by station, so that a day's file is as a rule written once."""
    lines = [
        (day, Line(selection, (max(start_s, day * _DAY_S), min(end_s, (day + 1) * _DAY_S))))
        for selection, stretches_s in wanted_s.items()
        for start_s, end_s in stretches_s
        for day in range(int(start_s // _DAY_S), int(-(-end_s // _DAY_S)))
    ]
    held: list[Line] = []
    load_s = 0.0
    for _, line in sorted(lines):
        if held and (load_s + line.load_s > _MOST_LOAD_S or len(held) == _MOST_LINES):
            yield from _light(Request(held))
            held, load_s = [], 0.0
        held.append(line)
        load_s += line.load_s
    if held:
        yield from _light(Request(held))


def _light(request: Request) -> list[Request]:
    return [part for half in request.smaller() for part in _light(half)] if request.load_s > _MOST_LOAD_S else [request]
