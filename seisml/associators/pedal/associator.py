"""``associator=pedal``: find a peak, fix its origin time, associate, remove, and again, in every window at once."""

import math

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from seisml.associators.candidates import Candidates, Chosen
from seisml.associators.likelihood.evidence import Evidence
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import PUBLISHED, SEARCH
from seisml.associators.pedal.cells import build_cells
from seisml.associators.pedal.maps import explain_fitness
from seisml.associators.pedal.readings import read_arrivals, seed_associations
from seisml.associators.pedal.search import Search
from seisml.associators.protocol import Associator, Explanation, FinishedRun, Range, Scan, Setup
from seisml.associators.selection.choose import choose_events
from seisml.associators.selection.claims import Claims, claim
from seisml.batching import best_by, rank_by, sum_by
from seisml.source.observations import Associations, Hypocentres
from seisml.source.parameters import LOCATOR
from seisml.tables.onsets import Onsets


class Pedal(Associator):
    def __init__(self, setup: Setup) -> None:
        predictor, grid, timing = setup.predictor, setup.grid, setup.timing
        self.setup, self.predictor, self.grid = setup, predictor, grid
        self.cells = build_cells(grid, predictor)
        # Short windows hold one event at most, as a rule, so that its peak is not blurred by another's pairs.
        self.step_s = timing.first_s / (SEARCH.global_windows if grid.is_global else SEARCH.regional_windows)
        self.half_window_s = (
            self.step_s / 2 + (SEARCH.global_overlap_sigmas if grid.is_global else 1) * self.cells.typical_sigma_s
        )
        # With directions, one good pair can be an event; without, it takes about four arrivals.
        self._least_fitness, self._most_failures = (
            (SEARCH.global_least_fitness, SEARCH.global_failures)
            if grid.is_global
            else (min(SEARCH.least_fitness_per_station * len(predictor.network), 1.0), 1)
        )

    def events(self, likelihood: Likelihood, range_s: Range, onsets: Onsets | None, scan: Scan) -> Chosen:
        return choose_events(likelihood, self.candidates(likelihood, range_s), self.setup.least_log_odds)

    def explain(self, run: FinishedRun) -> Explanation | None:
        return explain_fitness(self.setup, run)

    def candidates(self, likelihood: Likelihood, range_s: tuple[float, float]) -> Candidates:
        """Located and judged events with origins in this range of epoch times. Weak ones may share arrivals."""
        evidence, device = likelihood.evidence, self.grid.place.device
        steps = torch.arange(math.floor(range_s[0] / self.step_s), math.ceil(range_s[1] / self.step_s), device=device)
        middle_s = (steps.double() + 0.5) * self.step_s - evidence.zero_s
        readings = read_arrivals(evidence, self.predictor, self.cells, by_noise=True)
        search = Search(self.cells, readings, middle_s, self.half_window_s, self._least_fitness)
        claims = Claims.none(likelihood)
        search.remove_arrivals(~claims.free)
        if most := self.setup.settings.arrays_only_above:
            search.alive &= self._is_searched(search, most)
        # In a flood, chance pairs bury the peaks and nothing can be pruned, so only the most telling arrivals search.
        surprise = _surprise(evidence)[readings.arrival[search.member_reading]].masked_fill(~search.alive, -torch.inf)
        search.alive &= rank_by(search.member_window, surprise) < SEARCH.most_members
        n_failures = torch.zeros_like(steps)
        found: list[Candidates] = []
        for _ in range(SEARCH.most_rounds):
            peaks = search.peaks()
            if found and not len(peaks):
                break
            origin_s, support = search.origins(peaks)
            start = Hypocentres(self.grid.place[peaks.node], self.grid.depth_km[peaks.node], origin_s)
            seeds = seed_associations(
                likelihood, start, support.peak, readings[search.member_reading[support.member]], support.fitness
            )
            candidates, peak = self._judged(likelihood, start, seeds, claims.free)
            wins, robbed, claims = claim(likelihood, candidates, claims, SEARCH.sure_log_odds)
            found.append(candidates.select(wins | (~robbed & (candidates.events.log_odds > SEARCH.hopeless_log_odds))))

            # A peak that a sure event has robbed is simply sought again. Any other is spent, in its own window.
            search.remove_arrivals(~claims.free)
            disturbed = sum_by(support.peak, support.fitness * ~search.alive[support.member], len(peaks))
            spent = disturbed < SEARCH.most_disturbed * sum_by(support.peak, support.fitness, len(peaks))
            search.alive[support.member[spent[support.peak]]] = False
            spent[peak[candidates.events.log_odds > 0]] = False
            n_failures[peaks.window] += spent
            search.close(n_failures >= self._most_failures)
        return Candidates.join(found)

    def _judged(
        self, likelihood: Likelihood, start: Hypocentres, seeds: Associations, free: Tensor
    ) -> tuple[Candidates, Int[Tensor, " candidate"]]:
        """The peaks that have any hope, located off the grid, and which peak each one was."""
        candidates = likelihood.refine(
            likelihood.fit(start, seeds, LOCATOR.quick_steps, blur_s=self.cells.typical_sigma_s / 2), free
        )
        peak = torch.arange(len(start), device=free.device)
        again = None
        if self.grid.is_global:
            # Three arrivals leave a long valley of solutions. A stray seed drags the event along it, away from where
            # the prior put the node, so the associations that remain are tried from the node as well.
            again = likelihood.fit(start, candidates.associations, n_steps=LOCATOR.steps)
        elif self.grid.spacing_km > SEARCH.stations_per_cell * self.predictor.network.spacing_km:
            # A small event may be heard only by stations that all lie in one cell. From a node outside them the
            # locator runs off to a far source, so it also starts among them.
            again = likelihood.refine(
                likelihood.fit(_beneath_first_station(likelihood, start, seeds), seeds, LOCATOR.full_steps), free
            )
        if again is not None:
            is_better = again.events.log_odds > candidates.events.log_odds
            peak = torch.cat((peak[~is_better], peak[is_better]))
            candidates = Candidates.join([candidates.select(~is_better), again.select(is_better)])
        hopeful = candidates.events.log_odds > SEARCH.hopeless_log_odds
        return likelihood.refine(candidates.select(hopeful), free), peak[hopeful]

    def _is_searched(self, search: Search, most: int) -> Bool[Tensor, " member"]:
        """The poster's rule: above so many arrivals in its 23 + 10 minutes, only arrays take part in the search."""
        time_s, reach_s = search.readings.time_s, self.setup.timing.first_s * PUBLISHED.window_min / PUBLISHED.first_min
        crowded = (
            torch.searchsorted(time_s, search.middle_s + reach_s) - torch.searchsorted(time_s, search.middle_s) > most
        )
        return (
            ~crowded[search.member_window]
            | self.predictor.network.is_array[search.readings.station[search.member_reading]]
        )


def _beneath_first_station(likelihood: Likelihood, start: Hypocentres, seeds: Associations) -> Hypocentres:
    """At the usual depth under the station of each event's earliest seed, at the time which that seed implies."""
    observed = likelihood.evidence.observed[seeds.arrival]
    is_first = best_by(seeds.event, -observed.time_s, len(start))
    first, observed = seeds[is_first], observed[is_first]
    under = likelihood.predictor.network.place[observed.station]
    depth_km = likelihood.grid.seismicity.at(under).depth_km.to(start.depth_km)
    time_s = observed.time_s - likelihood.predictor(under, depth_km, observed.station, first.phase).time_s
    return Hypocentres(
        start.place.index_copy(0, first.event, under),
        start.depth_km.index_copy(0, first.event, depth_km),
        start.time_s.index_copy(0, first.event, time_s),
    )


def _surprise(evidence: Evidence) -> Tensor:
    """How unlike noise each arrival is, on one scale whether its direction was measured or not."""
    observed = evidence.observed
    return (
        -evidence.log_noise
        - math.log(360) * observed.azimuth_deg.isfinite()
        - math.log(SEARCH.usual_slowness_s_deg) * observed.slowness_s_deg.isfinite()
    )
