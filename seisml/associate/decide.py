"""From candidates that compete for arrivals to the events of a bulletin: the best first, and the rest judged again."""

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from seisml.associate.likelihood import Candidates, Judge
from seisml.batching import best_by, host, tensor
from seisml.associate.adapt import adapted
from seisml.associate.repeats import repeats
from dataclasses import replace

_ROUNDS = 5
import os
E=lambda k,d: float(os.environ.get(k,d))
_TEACHING_LOG_ODDS = E("TEACH",4.0)


def claim(
    candidates: Candidates, free: Bool[Tensor, " arrival"], least_log_odds: float
) -> tuple[Bool[Tensor, " event"], Bool[Tensor, " event"], Bool[Tensor, " arrival"]]:
    """Let the candidates take their arrivals, best first: the winners, those that lost some, and what is still free.

    One that loses only a little of its case to a better one still wins.
    """
    log_odds, arrival, gain = host(candidates.events.log_odds), host(candidates.links.arrival), host(candidates.gain)
    bounds = np.searchsorted(host(candidates.links.event), np.arange(len(log_odds) + 1))
    is_free, wins = host(free).copy(), np.zeros(len(log_odds), bool)
    for event in np.argsort(-log_odds, kind="stable")[: (log_odds > least_log_odds).sum()]:
        own = slice(bounds[event], bounds[event + 1])
        lost = gain[own][~is_free[arrival[own]]].clip(min=0).sum()
        if lost <= 0.2 * (log_odds[event] - least_log_odds):
            wins[event], is_free[arrival[own]] = True, False
    robbed = ~wins & (np.bincount(host(candidates.links.event), ~is_free[arrival], len(wins)) > 0)
    return tensor(wins, free.device, torch.bool), tensor(robbed, free.device, torch.bool), tensor(is_free, free.device, torch.bool)


def decide(judge: Judge, candidates: Candidates, least_log_odds: float) -> Candidates:
    """Events above the odds, no two of which share an arrival."""
    predictor = judge.predictor
    everything = torch.ones_like(judge.evidence.level, dtype=torch.bool)
    for _ in range(int(E('ADAPT',2))):
        sure, _, _ = claim(candidates, everything, _TEACHING_LOG_ODDS)
        if not sure.any():
            break
        judge = adapted(judge, candidates.select(sure), predictor)
        candidates = judge.refine(candidates, everything)
        sure, _, free = claim(candidates, everything, _TEACHING_LOG_ODDS)
        if sure.any():
            candidates = Candidates.join([candidates, repeats(judge, candidates.events[sure], free)])

    events = _best_first(judge, candidates, everything, least_log_odds)
    events = _best_depth(judge, events)
    # Taking turns lets a large event keep arrivals that suit a smaller one better, so now all bid at once.
    for n_steps in (3, 6):
        events = judge.refine(events, everything, n_steps, compete=True)
        events = events.select(events.events.log_odds > least_log_odds)
    return events


def _best_first(judge: Judge, candidates: Candidates, free: Bool[Tensor, " arrival"], least_log_odds: float) -> Candidates:
    accepted = []
    for _ in range(_ROUNDS):
        wins, robbed, free = claim(candidates, free, least_log_odds)
        accepted.append(candidates.select(wins))
        candidates = candidates.select(robbed & (candidates.events.log_odds > least_log_odds))
        if not len(candidates):
            break
        candidates = judge.refine(candidates, free)
    return Candidates.join(accepted)


def _best_depth(judge: Judge, events: Candidates) -> Candidates:
    """Layers give the misfit several minima in depth, so each event is located again from above and from below."""
    expected = judge.grid.seismicity.at(events.events.place)
    trials = Candidates.join([events, events])
    start = trials.events.hypocentres
    depth_km = torch.cat([expected.depth_km + side * expected.depth_scale_km for side in (-0.7, 1)])
    start = replace(start, depth_km=depth_km.clamp(judge.grid.top_km, judge.grid.bottom_km))
    all_trials = Candidates.join([events, judge.fit(start, trials.links, n_steps=5)])
    event = torch.arange(len(events), device=depth_km.device).repeat(3)
    return all_trials.select(best_by(event, all_trials.events.log_odds, len(events)))
