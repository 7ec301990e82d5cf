"""``associator=pedal_published``: the algorithm of the paper and the poster, as a baseline.

One window at a time: the peak of the spatial fitness over all its arrivals, the origin time, association of any
phase whose fitness passes a threshold, removal, and again; then a last sweep by time alone. Events stay on their
node, and have no probability. The papers give no thresholds, so these were chosen on simulated data.
"""

import math
from dataclasses import replace

import torch
from jaxtyping import Bool
from torch import Tensor

from seisml.associators.candidates import Candidates, Chosen, Events
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import FITNESS, PUBLISHED
from seisml.associators.pedal.cells import build_cells
from seisml.associators.pedal.maps import explain, fitness
from seisml.associators.pedal.readings import read_arrivals, seed_associations
from seisml.associators.pedal.search import Search
from seisml.associators.protocol import Associator, Explanation, FinishedRun, Range, Scan, Setup
from seisml.associators.selection.claims import Claims
from seisml.associators.selection.distant import is_distant
from seisml.batching import where
from seisml.earth.grid import Fineness
from seisml.source.observations import Associations, Hypocentres, residuals
from seisml.tables.onsets import Onsets


class PublishedPedal(Associator):
    fineness = Fineness(reaches_out=False)

    def __init__(self, setup: Setup) -> None:
        predictor, grid, timing = setup.predictor, setup.grid, setup.timing
        self.setup, self.predictor, self.grid, self._settings = setup, predictor, grid, setup.settings
        self.cells = build_cells(grid, predictor)
        self.first_s = timing.first_s if grid.has_sides else PUBLISHED.first_min * 60.0
        self.step_s = self.first_s * ((PUBLISHED.window_min - PUBLISHED.first_min) / PUBLISHED.first_min)

    def explain(self, run: FinishedRun) -> Explanation | None:
        return explain(self.setup, run, fitness)

    def events(self, likelihood: Likelihood, range_s: Range, onsets: Onsets | None, scan: Scan) -> Chosen:
        """The likelihood lends its bookkeeping and its estimate of size; its odds decide nothing."""
        evidence, observed = likelihood.evidence, likelihood.evidence.observed
        readings = read_arrivals(evidence, self.predictor, self.cells)
        free = Claims.none(likelihood).free
        trusted = []
        for step in range(math.floor(range_s[0] / self.step_s), math.ceil(range_s[1] / self.step_s)):
            start_s = step * self.step_s - evidence.zero_s
            inside = free & (observed.time_s >= start_s) & (observed.time_s < start_s + self.step_s + self.first_s)
            most = self._settings.arrays_only_above
            if most and int(inside.sum()) > most:
                inside &= self.predictor.network.is_array[observed.station]
            middle_s = observed.time_s.new_tensor([start_s])
            search = Search(
                self.cells, readings[inside[readings.arrival]], middle_s, 2 * self.first_s, self._settings.min_fitness
            )
            unclaimed = free.clone()
            while len(peaks := search.peaks()):
                origin_s, support = search.origins(peaks)
                at = Hypocentres(self.grid.place[peaks.node], self.grid.depth_km[peaks.node], origin_s)
                read = search.readings[search.member_reading[support.member]]
                event = likelihood.fit(
                    at, seed_associations(likelihood, at, support.peak, read, support.fitness), n_steps=0
                )
                event = self._associated(likelihood, event, unclaimed, by_time_alone=False)
                unclaimed[event.associations.arrival] = False
                search.remove_arrivals(~unclaimed)
                search.alive[support.member] = False
                # Trusted: none of its first arrivals can still be to come. Otherwise the next window finds it again.
                times_s = observed.time_s[event.associations.arrival]
                if len(times_s) >= 2 and times_s.min() < start_s + self.step_s:
                    trusted.append(event)
                    free[event.associations.arrival] = False
        found = Candidates.join([likelihood.no_candidates(), *trusted])
        swept = self._associated(likelihood, found, free, by_time_alone=True)
        listed = replace(
            swept, events=replace(swept.events, log_odds=torch.full_like(swept.events.log_odds, torch.nan))
        )
        return Chosen(listed, {"distant": is_distant(likelihood, swept)})

    def _associated(
        self, likelihood: Likelihood, found: Candidates, free: Bool[Tensor, " arrival"], by_time_alone: bool
    ) -> Candidates:
        """With each free arrival that fits a phase. In the sweep, the events' own associations stand."""
        associations, _ = likelihood.options(_on_node(found.events, self.grid.spacing_km), free)
        source, observed = found.events[associations.event], likelihood.evidence.observed[associations.arrival]
        predicted = self.predictor(source.place, source.depth_km, observed.station, associations.phase)
        residual = residuals(self.predictor, observed, associations.phase, source.time_s, predicted)
        residual.variance[:, 0] += (predicted.slowness_s_km * self.grid.spacing_km) ** 2 / 12
        miss = residual.value**2 / (FITNESS.tolerance_variances * residual.variance)
        excess = source.size - predicted.attenuation - likelihood.evidence.arrival_threshold[associations.arrival]
        likely = predicted.detection_probability * torch.sigmoid(
            (excess + PUBLISHED.detection_margin) / PUBLISHED.detection_width
        )
        fitness = likely * torch.exp(-(miss[:, 0] if by_time_alone else miss.sum(1)))
        good = where(
            fitness > (PUBLISHED.least_sweep_fitness if by_time_alone else PUBLISHED.least_association_fitness)
        )
        associations, fitness = associations[good], fitness[good]
        if by_time_alone:
            associations, fitness = (
                Associations.concatenate([found.associations, associations]),
                torch.cat((torch.full_like(found.gain, 2.0), fitness)),
            )
        associations = likelihood.assign(associations, fitness, len(found), compete=True)
        return Candidates(found.events, associations, torch.zeros_like(associations.event, dtype=torch.float64))


def _on_node(events: Events, spacing_km: float) -> Events:
    spread = torch.diag(events.covariance.new_tensor([spacing_km**2 / 12] * 3 + [1.0]))
    return replace(events, covariance=spread.expand_as(events.covariance))
