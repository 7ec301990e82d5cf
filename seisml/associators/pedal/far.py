"""PEDAL's search of the whole Earth: the peak of the spatial fitness in each short window of origin time."""

import math

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from seisml.associators.likelihood.evidence import Evidence
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import PUBLISHED, SEARCH
from seisml.associators.pedal.cells import Cells
from seisml.associators.pedal.readings import read_arrivals, seed_associations
from seisml.associators.pedal.search import Search
from seisml.associators.protocol import Range, Setup
from seisml.batching import rank_by, sum_by
from seisml.earth.scale import blend
from seisml.source.observations import Associations, Hypocentres


class FarSearch:
    def __init__(self, likelihood: Likelihood, setup: Setup, cells: Cells, range_s: Range) -> None:
        """``range_s`` holds the origin times, in epoch seconds."""
        self._likelihood, self._setup, evidence = likelihood, setup, likelihood.evidence
        # Short windows hold one event at most, as a rule, so that its peak is not blurred by another's pairs.
        step_s, device = setup.timing.first_s / SEARCH.windows, evidence.level.device
        steps = torch.arange(math.floor(range_s[0] / step_s), math.ceil(range_s[1] / step_s), device=device)
        middle_s = (steps.double() + 0.5) * step_s - evidence.zero_s
        readings = read_arrivals(evidence, setup.predictor, cells, by_noise=True)
        half_window_s = step_s / 2 + SEARCH.overlap_sigmas * cells.typical_sigma_s
        remoteness = setup.predictor.table.remoteness
        self._search = search = Search(
            cells, readings, middle_s, half_window_s, blend(SEARCH.least_fitness, remoteness)
        )
        if likelihood.past is not None:
            search.remove_arrivals(likelihood.past.taken)
        if most := setup.settings.arrays_only_above:
            search.alive &= self._is_searched(most)
        # In a flood, chance pairs bury the peaks and nothing can be pruned, so only the most telling arrivals search.
        surprise = _surprise(evidence)[readings.arrival[search.member_reading]].masked_fill(~search.alive, -torch.inf)
        search.alive &= rank_by(search.member_window, surprise) < blend(SEARCH.most_members, remoteness)
        self._n_failures, self._most_failures = torch.zeros_like(steps), blend(SEARCH.most_failures, remoteness)

    def propose(self) -> tuple[Hypocentres, Associations]:
        search, grid = self._search, self._setup.grid
        self._peaks = peaks = search.peaks()
        origin_s, support = search.origins(peaks)
        self._support, read = support, search.readings[search.member_reading[support.member]]
        start = Hypocentres(grid.place[peaks.node], grid.depth_km[peaks.node], origin_s)
        return start, seed_associations(self._likelihood, start, support.peak, read, support.fitness)

    def settle(self, free: Bool[Tensor, " arrival"], successes: Int[Tensor, " success"]) -> None:
        """A peak that a sure event has robbed is simply sought again. Any other is spent, in its own window."""
        search, peaks, support = self._search, self._peaks, self._support
        search.remove_arrivals(~free)
        disturbed = sum_by(support.peak, support.fitness * ~search.alive[support.member], len(peaks))
        spent = disturbed < SEARCH.most_disturbed * sum_by(support.peak, support.fitness, len(peaks))
        search.alive[support.member[spent[support.peak]]] = False
        spent[successes] = False
        self._n_failures[peaks.window] += spent
        search.close(self._n_failures >= self._most_failures)

    def _is_searched(self, most: int) -> Bool[Tensor, " member"]:
        """The poster's rule: above so many arrivals in its 23 + 10 minutes, only arrays take part in the search."""
        search, is_array = self._search, self._setup.predictor.network.is_array
        time_s = search.readings.time_s
        reach_s = self._setup.timing.first_s * PUBLISHED.window_min / PUBLISHED.first_min
        count = torch.searchsorted(time_s, search.middle_s + reach_s) - torch.searchsorted(time_s, search.middle_s)
        return (count <= most)[search.member_window] | is_array[search.readings.station[search.member_reading]]


def _surprise(evidence: Evidence) -> Tensor:
    """How unlike noise each arrival is, on one scale whether its direction was measured or not."""
    observed = evidence.observed
    return (
        -evidence.log_noise
        - math.log(360) * observed.azimuth_deg.isfinite()
        - math.log(SEARCH.usual_slowness_s_deg) * observed.slowness_s_deg.isfinite()
    )
