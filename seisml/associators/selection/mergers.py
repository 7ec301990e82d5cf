"""In a swarm, one event's P and the next one's S look like a single event, far from all the others.

It has more arrivals than either, so taking the best first would let it win.
"""

from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from seisml.associators.candidates import Candidates, Events
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import SELECTION
from seisml.batching import host, tensor
from seisml.earth.geodesy import distance_km
from seisml.earth.scale import nearest_km


class _Rival(NamedTuple):
    candidate: int
    log_odds: float  # without the arrivals that other winners hold
    gains: dict[int, float]  # by arrival


def held_by_outliers(likelihood: Likelihood, reference: Candidates, known: Events) -> Bool[Tensor, " arrival"]:
    """In a swarm, the arrivals of the reference events with no known neighbour: worth trying at the known places."""
    place, held = reference.events.place, torch.zeros_like(likelihood.evidence.level, dtype=torch.bool)
    if len(reference):
        near_km = SELECTION.neighbourhood * nearest_km(likelihood.predictor.network.place, place)
        is_alone = (distance_km(place[:, None], known.place) < near_km[:, None]).sum(1) <= 1
        held[reference.associations.arrival] = is_alone[reference.associations.event] & (
            2 * is_alone.sum() < len(known)
        )
    return held


def without_mergers(candidates: Candidates, wins: Bool[Tensor, " event"], reference_log_odds: float) -> Candidates:
    """Drops each winner that stands in the way of two sure candidates which together are surely likelier."""
    log_odds, keep = host(candidates.events.log_odds), np.ones(len(candidates), bool)
    for winner, rivals in _rivals(candidates, host(wins), reference_log_odds).items():
        best, pair = log_odds[winner] + reference_log_odds, None
        for a, b in combinations(rivals[: SELECTION.most_rivals], 2):
            shared = sum(min(a.gains[each], b.gains[each]) for each in a.gains.keys() & b.gains.keys())
            together = a.log_odds + b.log_odds - shared
            if min(a.log_odds, b.log_odds) - shared > reference_log_odds and together > best:
                best, pair = together, (a.candidate, b.candidate)
        if pair:  # the winner's near copies go too, or one would take its place
            ahead = [rival.candidate for rival in rivals if log_odds[rival.candidate] > log_odds[pair[1]]]
            keep[[winner, *ahead]], keep[list(pair)] = False, True
    return candidates.select(tensor(keep, wins.device, torch.bool))


def _rivals(candidates: Candidates, wins: np.ndarray, least_log_odds: float) -> dict[int, list[_Rival]]:
    """By winner, the candidates that lost more to it than to any other, the likeliest first."""
    log_odds, gain = host(candidates.events.log_odds), host(candidates.gain).clip(min=0)
    event, arrival = host(candidates.associations.event), host(candidates.associations.arrival)
    bounds = np.searchsorted(event, np.arange(len(log_odds) + 1))
    holder = dict(zip(arrival[wins[event]].tolist(), event[wins[event]].tolist(), strict=True))
    rivals = defaultdict(list)
    for loser in sorted(np.flatnonzero(~wins & (log_odds > least_log_odds)).tolist(), key=lambda each: -log_odds[each]):
        own = slice(bounds[loser], bounds[loser + 1])
        gains = dict(zip(arrival[own].tolist(), gain[own].tolist(), strict=True))
        lost: dict[int, float] = defaultdict(float)
        for each in sorted(gains.keys() & holder.keys()):
            lost[holder[each]] += gains[each]
        if lost:
            winner = max(lost, key=lambda each: lost[each])
            rivals[winner].append(_Rival(loser, log_odds[loser] - sum(lost.values()) + lost[winner], gains))
    return rivals
