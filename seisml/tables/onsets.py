"""A detector's P and S functions for every station, on frames that are aligned to the epoch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

_FULL, NO_DATA = 254, 255
_VALUES = np.append(np.arange(NO_DATA, dtype=np.float32) / _FULL, np.float32("nan"))


@dataclass(frozen=True)
class Onsets:
    stations: tuple[str, ...]
    first_frame: int  # counted from 1970
    rate_hz: float
    levels: np.ndarray  # station x 2 x frame; a byte each, since hours of them are held

    @classmethod
    def blank(cls, stations: Sequence[str], rate_hz: float, range_s: tuple[float, float]) -> "Onsets":
        first, end = (math.ceil(time_s * rate_hz - 1e-3) for time_s in range_s)
        return cls(tuple(stations), first, rate_hz, np.full((len(stations), 2, end - first), NO_DATA, np.uint8))

    @classmethod
    def of_tiles(
        cls, tiles: dict[tuple[str, float], np.ndarray], rate_hz: float, range_s: tuple[float, float]
    ) -> "Onsets":
        """From values of 0 to 1, or NaN, keyed by station and start time."""
        whole = cls.blank(sorted({station for station, _ in tiles}), rate_hz, range_s)
        for (station, start_s), values in tiles.items():
            levels = np.nan_to_num((values * _FULL).round(), nan=NO_DATA).astype(np.uint8)
            whole.paste(cls((station,), round(start_s * rate_hz), rate_hz, levels[None]))
        return whole

    def paste(self, other: "Onsets") -> None:
        """Copy in the stations and frames that both have."""
        first, end = max(self.first_frame, other.first_frame), min(self.end_frame, other.end_frame)
        row_of = {station: row for row, station in enumerate(self.stations)}
        for station, levels in zip(other.stations, other.levels, strict=True):
            if station in row_of and end > first:
                theirs = levels[:, first - other.first_frame : end - other.first_frame]
                self.levels[row_of[station], :, first - self.first_frame : end - self.first_frame] = theirs

    def has_data(self, station: str, range_s: tuple[float, float]) -> bool:
        first, end = (max(math.ceil(time_s * self.rate_hz - 1e-3) - self.first_frame, 0) for time_s in range_s)
        return bool((self.levels[self.stations.index(station), 0, first:end] != NO_DATA).any())

    @property
    def end_frame(self) -> int:
        return self.first_frame + self.levels.shape[2]

    def values(self, row: int) -> np.ndarray:
        """One station's functions, from 0 to 1, with NaN where it has no data."""
        return _VALUES[self.levels[row]]

    def pooled(self, first: int, n_steps: int, n_pooled: int) -> np.ndarray:
        """Every station's values: the largest of each ``n_pooled`` frames, or NaN if one of them has no data."""
        end = first + n_steps * n_pooled
        return _VALUES[
            reduce(np.maximum, (self.levels[..., first + step : end : n_pooled] for step in range(n_pooled)))
        ]
