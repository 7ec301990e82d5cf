"""Known clock errors, taken out of the data as they are read, so that every stage sees true times."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seisml.errors import InputError, Notes, listing
from seisml.io.inputs import raw_table
from seisml.store.run_folder import read_manifest
from seisml.store.work import digest
from seisml.tables.arrivals import in_time_order
from seisml.tables.delays import CLOCK, DELAY_COLUMNS, check_delays
from seisml.tables.stations import station_ids, with_listed_networks
from seisml.tables.times import epoch_s
from seisml.tables.waveforms import KnownExtents, Segment, Waveforms, cut_all

Stretch = tuple[float, float, float]  # from and until, by the station's own clock, and how late that is
_SOUND = [(-math.inf, math.inf, 0.0)]


@dataclass(frozen=True)
class Clocks:
    given: pd.DataFrame | None = None  # the whole table of corrections
    identity: dict[str, str] = field(default_factory=dict)  # for a run, so that a later one knows what it had
    _stations: pd.DataFrame = field(default_factory=pd.DataFrame)
    _stretches: dict[str, list[Stretch]] = field(default_factory=dict)  # by station; they cover all time

    @classmethod
    def of(cls, source: Any, stations: pd.DataFrame | None, notes: Notes, data: Any = None) -> "Clocks":
        """``data`` names the input. If that is a run that had the same corrections, its times are right already."""
        if source is None or stations is None:
            return cls()
        raw = raw_table(source, "corrections", DELAY_COLUMNS)
        given = with_listed_networks(check_delays(raw), stations)
        rows = given[given["phase"] == CLOCK]
        # An array's elements each have a clock, and its name stands for them all.
        elements = stations.loc[stations["array"] != "", ["network", "array", "station"]].drop_duplicates()
        of_arrays = rows.rename(columns={"station": "array"}).merge(elements).query("array != station")
        known = {*station_ids(stations), *(elements["network"] + "." + elements["array"])}
        if len(given) and not station_ids(given).isin(known).any():
            names = listing(station_ids(given).unique(), 4)
            raise InputError(f"{raw.source}: none of its stations ({names}) is in the station list")
        if unknown := sorted(set(station_ids(rows)) - known):
            notes.add(f"{raw.source}: these stations are not in the station list: {listing(unknown)}")
        rows = rows[station_ids(rows).isin(known)]
        if rows.empty:
            return cls(given)
        is_path = isinstance(data, str | Path)  # or else it may be a Result
        earlier = read_manifest(Path(data).expanduser()) if is_path else getattr(data, "_manifest", None)
        identity = {"corrections": digest(raw.cells)}
        if earlier and earlier.get("identity", {}).get("corrections") == identity["corrections"]:
            name = data if is_path else "the run"
            notes.add(f"{name} was made with these corrections, so its clocks are not corrected again")
            return cls(given, identity)
        notes.add(f"times are corrected for the clock of {listing(station_ids(rows).unique())}")
        rows = pd.concat([rows, of_arrays], ignore_index=True)
        return cls(
            given, identity, stations, {str(name): _stretches(own) for name, own in rows.groupby(station_ids(rows))}
        )

    def stretches(self, network: str, station: str) -> list[Stretch]:
        return self._stretches.get(f"{network}.{station}", _SOUND)

    def recorded_s(self, period_s: tuple[float, float]) -> tuple[float, float]:
        """What holds a true period by every station's clock."""
        errors_s = [0.0, *(late_s for own in self._stretches.values() for *_, late_s in own)]
        return period_s[0] + min(errors_s), period_s[1] + max(errors_s)

    def arrivals(self, arrivals: pd.DataFrame) -> pd.DataFrame:
        if not self._stretches:
            return arrivals
        ids = station_ids(with_listed_networks(arrivals, self._stations)).to_numpy()
        time_s, late_s = epoch_s(arrivals["time"]), np.zeros(len(arrivals))
        for name, stretches in self._stretches.items():
            starts_s, _, errors_s = np.array(stretches).T
            late_s[ids == name] = errors_s[np.searchsorted(starts_s, time_s[ids == name], "right") - 1]
        return in_time_order(arrivals.assign(time=arrivals["time"] - (late_s * 1e6).round().astype("timedelta64[us]")))

    def waveforms(self, waveforms: Waveforms) -> Waveforms:
        if not self._stretches:
            return waveforms
        recorded = waveforms.extents[["network", "station"]].drop_duplicates()
        listed = station_ids(with_listed_networks(recorded, self._stations))
        own = {
            code: self._stretches[name]
            for code, name in zip(station_ids(recorded), listed, strict=True)
            if name in self._stretches
        }
        return _Corrected(waveforms, replace(self, _stretches=own))

    def segments(self, segments: list[Segment]) -> list[Segment]:
        return [
            replace(part, start_s=part.start_s - late_s)
            for segment in segments
            for start_s, end_s, late_s in self.stretches(*segment.channel[:2])
            for part in cut_all([segment], max(start_s, segment.start_s), min(end_s, segment.end_s))
        ]


def _stretches(rows: pd.DataFrame) -> list[Stretch]:
    """Where the periods of two rows overlap, their errors add up."""
    start_s = np.where(rows["start"].isna(), -np.inf, epoch_s(rows["start"]))
    end_s = np.where(rows["end"].isna(), np.inf, epoch_s(rows["end"]))
    edges_s = np.unique([-np.inf, *start_s, *end_s, np.inf]).tolist()
    return [(a, b, float(rows["delay_s"][(start_s <= a) & (end_s >= b)].sum())) for a, b in pairwise(edges_s)]


class _Corrected(KnownExtents):
    def __init__(self, recorded: Waveforms, clocks: Clocks) -> None:
        self._recorded, self._clocks = recorded, clocks

    @cached_property
    def extents(self) -> pd.DataFrame:
        parts = []
        for codes, own in self._recorded.extents.groupby(["network", "station"], sort=False):
            for start_s, end_s, late_s in self._clocks.stretches(*codes):
                edges_s = {edge: own[edge].clip(start_s, end_s) - late_s for edge in ("start_s", "end_s")}
                parts.append(own.assign(**edges_s)[edges_s["end_s"] > edges_s["start_s"]])
        return pd.concat(parts, ignore_index=True) if parts else self._recorded.extents

    def read(self, network: str, station: str, start_s: float, end_s: float) -> list[Segment]:
        segments = []
        for from_s, until_s, late_s in self._clocks.stretches(network, station):
            range_s = max(start_s + late_s, from_s), min(end_s + late_s, until_s)
            if range_s[0] < range_s[1]:
                recorded = self._recorded.read(network, station, *range_s)
                segments += [replace(each, start_s=each.start_s - late_s) for each in recorded]
        return segments

    def take_notes(self) -> tuple[str, ...]:
        return self._recorded.take_notes()
