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

from seisml.associators.candidates import Candidates
from seisml.associators.parameters import SELECTION
from seisml.batching import host, tensor


class _Rival(NamedTuple):
    candidate: int
    log_odds: float  # without the arrivals that other winners hold
    gains: dict[int, float]  # by arrival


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
