"""``associator=pedal``: find a peak, fix its origin time, associate, remove, and again, in every window at once."""

import math
from dataclasses import replace

import torch
from jaxtyping import Int
from torch import Tensor

from seisml.associate.decide import claim
from seisml.associate.evidence import Evidence
from seisml.associate.likelihood import Candidates, Judge
from seisml.associate.pedal.cells import TOLERANCE_VARIANCES, Cells, build_cells
from seisml.associate.pedal.fitness import Readings, pack_traits
from seisml.associate.pedal.search import Search
from seisml.associate.schedule import Schedule
from seisml.batching import best_by, sum_by, tensor, where
from seisml.earth.grid import Grid
from seisml.earth.predictions import Predictor
from seisml.source.observations import Hypocentres, Links

import os
E=lambda k,d: float(os.environ.get(k,d))
_SURE_LOG_ODDS = 10.0  # such a candidate takes its arrivals out of every window at once
_HOPELESS_LOG_ODDS = -12.0
_MOST_ROUNDS = 60


class Pedal:
    def __init__(self, predictor: Predictor, grid: Grid, schedule: Schedule) -> None:
        self.predictor, self.grid = predictor, grid
        self.cells = build_cells(grid, predictor)
        # Short windows hold one event at most, as a rule, so that its peak is not blurred by another's pairs.
        self.step_s = schedule.first_s / (E('STEP',8) if grid.is_global else E('STEP',3))
        self.half_window_s = self.step_s / 2 + 2 * self.cells.typical_sigma_s

    def candidates(self, judge: Judge, range_s: tuple[float, float]) -> Candidates:
        """Located and judged events with origins in this range of epoch times. Weak ones may share arrivals."""
        evidence, device = judge.evidence, self.grid.place.device
        steps = torch.arange(math.floor(range_s[0] / self.step_s), math.ceil(range_s[1] / self.step_s), device=device)
        middle_s = (steps.double() + 0.5) * self.step_s - evidence.zero_s
        readings = read_arrivals(evidence, self.predictor, self.cells)
        search = Search(self.cells, readings, middle_s, self.half_window_s, (E('LEAST',0.12) if self.grid.is_global else E('LEAST',0.8)))
        free = torch.ones_like(evidence.level, dtype=torch.bool)
        n_failures, found = torch.zeros_like(steps), []
        for _ in range(_MOST_ROUNDS):
            peaks = search.peaks()
            origin_s, support = search.origins(peaks)
            start = Hypocentres(self.grid.place[peaks.node], self.grid.depth_km[peaks.node], origin_s)
            seeds = self._seeds(judge, start, support.peak, readings[search.member_reading[support.member]], support.fitness)
            candidates = judge.refine(judge.fit(start, seeds, 2, self.cells.typical_sigma_s / 2), free)
            if self.grid.is_global:
                # Three arrivals leave a long valley of solutions. A stray seed drags the event along it, away from
                # where the prior put the node, so the links that remain are tried from the node as well.
                again = judge.fit(start, candidates.links, n_steps=3)
                is_better = again.events.log_odds > candidates.events.log_odds
                order = torch.cat((where(~is_better), where(is_better)))
                candidates = Candidates.join([candidates.select(~is_better), again.select(is_better)])
            else:
                order = torch.arange(len(peaks), device=device)
            hopeful = candidates.events.log_odds > _HOPELESS_LOG_ODDS
            candidates = judge.refine(candidates.select(hopeful), free)
            wins, robbed, free = claim(candidates, free, _SURE_LOG_ODDS)
            found.append(candidates.select(wins | (~robbed & (candidates.events.log_odds > -9))))
            if not len(peaks):
                break

            # A peak that a sure event has robbed is simply sought again. Any other is spent, in its own window.
            search.remove_arrivals(~free)
            disturbed = sum_by(support.peak, support.fitness * ~search.alive[support.member], len(peaks))
            spent = disturbed < 0.2 * sum_by(support.peak, support.fitness, len(peaks))
            search.alive[support.member[spent[support.peak]]] = False
            failed = spent.clone()
            failed[order[hopeful][candidates.events.log_odds > 0]] = False
            n_failures[peaks.window] += failed
            search.close(n_failures >= (E('FAIL',3) if self.grid.is_global else E('FAIL',1)))
        return Candidates.join(found)

    def _seeds(self, judge: Judge, start: Hypocentres, event: Int[Tensor, " seed"], read: Readings, fitness: Tensor) -> Links:
        """The supporting readings as links: the best one for each station and curve, and for each arrival."""
        phase = read.curve
        if self.grid.is_global:
            first = where(self.predictor.is_first)
            predicted = self.predictor(start.place[event, None], start.depth_km[event, None], read.station[:, None], first)
            phase = first[(predicted.share > 0).int().argmax(1)]
        return judge.assign(Links(event, read.arrival, phase), fitness.double(), len(start), compete=False)


def read_arrivals(evidence: Evidence, predictor: Predictor, cells: Cells) -> Readings:
    """Each arrival against each curve that its label allows, in time order."""
    observed = evidence.observed
    n_curves = cells.static_s.shape[1]
    trust = (evidence.label_likelihood / evidence.label_likelihood.amax(1, keepdim=True))[:, :n_curves]
    arrival, curve = (trust > (0.3 if n_curves > 1 else 0)).nonzero().unbind(1)
    observed = observed[arrival]
    frame = predictor.network.frame[observed.station]
    variance = TOLERANCE_VARIANCES * observed.variance
    traits = pack_traits(frame, observed.azimuth_deg, observed.slowness_s_deg, variance, trust[arrival, curve].sqrt())
    time_s = observed.time_s - cells.static_s[observed.station, curve]
    return Readings(arrival, observed.station, curve, time_s, traits)[time_s.argsort(stable=True)]
