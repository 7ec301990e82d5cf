"""How time is cut into blocks. All lengths follow from the grid, and all cuts are aligned to the epoch."""

import math
from dataclasses import dataclass

import numpy as np

from seisml.associators.parameters import BLOCKS
from seisml.earth.travel_times import TravelTimes


@dataclass(frozen=True)
class Timing:
    """A block's events are a function of the data within a bounded reach of it, and of nothing else."""

    first_s: float  # by then every station has had an event's first arrival
    duration_s: float  # and by then its last
    block_s: float
    longest_s: float  # the same as the duration, for an event anywhere in the grid and not just in its core
    usual_s: float  # and for a small one, which only its neighbourhood records
    history_s: float  # the arrivals of so long before show what is usual

    @classmethod
    def of(cls, table: TravelTimes, neighbourhood_km: float = math.inf) -> "Timing":
        is_first, (farthest_km, bottom_km) = [phase.is_first for phase in table.phases], table.core_km
        core_s = table.time_s[:, :, table.depth_km <= bottom_km + 1e-3][..., table.distance_km <= farthest_km + 1e-3]
        duration_s = float(np.nanmax(core_s))
        block_s, history_s = (
            next((length for length in BLOCKS.lengths_s if length >= n_events * duration_s), BLOCKS.lengths_s[-1])
            for n_events in (BLOCKS.least_events, BLOCKS.history_events)
        )
        usual_s = min(max(BLOCKS.usual_s_per_km * neighbourhood_km, duration_s / BLOCKS.usual_parts), duration_s)
        first_s, longest_s = float(np.nanmax(core_s[is_first])), float(np.nanmax(table.time_s))
        return cls(first_s, duration_s, block_s, longest_s, usual_s, history_s)

    def block_at(self, time_s: float) -> int:
        return math.floor(time_s / self.block_s)

    def blocks_for(self, period_s: tuple[float, float]) -> tuple[float, float]:
        """The first and last block that the events of a period depend on. Either end may be infinite."""
        # An event of the block before may hold the arrivals of one that comes so much later.
        start_s = period_s[0] - self.longest_s - self.duration_s
        end_s = period_s[1] + self.first_s / BLOCKS.early_parts
        return float(np.floor(start_s / self.block_s)), float(np.floor(end_s / self.block_s))

    def needed_s(self, period_s: tuple[float, float]) -> tuple[float, float]:
        """The data that the events of a period depend on."""
        first, last = self.blocks_for(period_s)
        return first * self.block_s + self.context_s(0)[0], last * self.block_s + self.context_s(0)[1]

    @property
    def memory_s(self) -> float:
        start_s, end_s = self.context_s(0)
        return end_s - start_s

    def owned_s(self, block: int) -> tuple[float, float]:
        """The origin times that it reports. They begin early, in case the block before placed an event later."""
        return block * self.block_s - self.first_s / BLOCKS.early_parts, (block + 1) * self.block_s

    def searched_s(self, block: int) -> tuple[float, float]:
        """The origin times that it searches: events outside it compete for the same arrivals."""
        start_s, end_s = self.owned_s(block)
        return start_s - self.duration_s, end_s + self.first_s / BLOCKS.late_parts

    def used_s(self, block: int) -> tuple[float, float]:
        """The arrivals that it associates."""
        start_s, end_s = self.searched_s(block)
        return start_s, end_s + self.longest_s

    def context_s(self, block: int) -> tuple[float, float]:
        """The arrivals that it learns noise rates and thresholds from."""
        start_s, end_s = self.used_s(block)
        return start_s - self.history_s, end_s
