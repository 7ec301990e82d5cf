"""From candidates that compete for arrivals to the events of a bulletin: the best first, and the rest judged again."""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from seisml.associate.adapt import adapted
from seisml.associate.likelihood import Candidates, Judge, best_of
from seisml.associate.repeats import repeats
from seisml.batching import host, tensor, unroll, where
from seisml.source.observations import residuals

_ROUNDS = 5
import os

_SAME_EVENT_SIGMAS = float(os.environ.get("SS", 5))
import os

E = lambda k, d: float(os.environ.get(k, d))
_TEACHING_LOG_ODDS = E("TEACH", 4.0)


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
    return (
        tensor(wins, free.device, torch.bool),
        tensor(robbed, free.device, torch.bool),
        tensor(is_free, free.device, torch.bool),
    )


def decide(judge: Judge, candidates: Candidates, least_log_odds: float) -> Candidates:
    """Events above the odds, no two of which share an arrival."""
    predictor = judge.predictor
    everything = torch.ones_like(judge.evidence.level, dtype=torch.bool)
    for _ in range(int(E("ADAPT", 2))):
        sure, _, _ = claim(candidates, everything, _TEACHING_LOG_ODDS)
        if not sure.any():
            break
        judge = adapted(judge, candidates.select(sure), predictor)
        candidates = judge.refine(candidates, everything)
        sure, _, free = claim(candidates, everything, _TEACHING_LOG_ODDS)
        if sure.any():
            candidates = Candidates.join([candidates, repeats(judge, candidates.events[sure], free)])

    events = _best_first(judge, candidates, everything, least_log_odds)
    events = _best_depth(judge, without_splits(judge, events))
    # Taking turns lets a large event keep arrivals that suit a smaller one better, so now all bid at once.
    for n_steps in (3, 6):
        events = judge.refine(events, everything, n_steps, compete=True)
        events = events.select(events.events.log_odds > least_log_odds)
    return events


def _best_first(
    judge: Judge, candidates: Candidates, free: Bool[Tensor, " arrival"], least_log_odds: float
) -> Candidates:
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
    return best_of([events, judge.fit(start, trials.links, n_steps=5)], len(events))


def without_splits(judge: Judge, events: Candidates) -> Candidates:
    """Drops each event whose arrivals a likelier one predicts about as well: it is made of that one's leftovers."""
    time_s, order = events.events.time_s.sort()
    reach_s = judge.grid.width_km / 40 if not judge.grid.is_global else 120.0
    first = torch.searchsorted(time_s, events.events.time_s[events.links.event] - reach_s)
    link, position = unroll(
        first, torch.searchsorted(time_s, events.events.time_s[events.links.event] + reach_s) - first
    )
    links, rival = events.links[link], order[position]
    likelier = where(events.events.log_odds[rival] > events.events.log_odds[links.event])
    links, rival = links[likelier], rival[likelier]
    source, observed = events.events[rival], judge.evidence.observed[links.arrival]
    predicted = judge.predictor(source.place, source.depth_km, observed.station, links.phase)
    residual = residuals(judge.predictor, observed, links.phase, source.time_s, predicted)
    fits = (residual.value[:, 0] ** 2 < _SAME_EVENT_SIGMAS**2 * residual.variance[:, 0]) & (predicted.share > 0)
    pair, n_fitting = (links.event * len(events) + rival)[fits].unique(return_counts=True)
    n_links = torch.bincount(events.links.event, minlength=len(events))
    is_split = torch.zeros_like(n_links, dtype=torch.bool)
    is_split[(pair // max(len(events), 1))[n_fitting >= 0.5 * n_links[pair // max(len(events), 1)]]] = True
    return events.select(~is_split)
