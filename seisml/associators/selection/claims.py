"""Candidates take their arrivals, the likeliest first."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from seisml.associators.candidates import Candidates
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import SELECTION
from seisml.batching import host, tensor


@dataclass(frozen=True)
class Claims:
    """What it costs, in log odds, to take each arrival from the event that holds it."""

    price: Float[Tensor, " arrival"]

    @classmethod
    def none(cls, likelihood: Likelihood) -> "Claims":
        """Before any candidate has claimed."""
        price = torch.zeros_like(likelihood.evidence.level)
        return cls(price if likelihood.past is None else price.masked_fill(likelihood.past.taken, torch.inf))

    @classmethod
    def settled(cls, likelihood: Likelihood, events: Candidates) -> "Claims":
        """These events keep their arrivals at any price."""
        return cls(cls.none(likelihood).price.index_fill(0, events.associations.arrival, torch.inf))

    @property
    def free(self) -> Bool[Tensor, " arrival"]:
        return self.price < SELECTION.cheap_gain


def claim(
    likelihood: Likelihood, candidates: Candidates, claims: Claims, least_log_odds: float
) -> tuple[Bool[Tensor, " event"], Bool[Tensor, " event"], Claims]:
    """Let the candidates take their arrivals, best first: the winners, the others that lost some, and the claims.

    The arrivals that locate an event are never given up. A later phase on a sparse network is, to an event that is
    likely even after paying for it: in a sequence, one event's pP is easily the next one's P.
    """
    associations, device = candidates.associations, claims.price.device
    log_odds, arrival, gain = (
        host(candidates.events.log_odds),
        host(associations.arrival),
        host(candidates.gain).clip(min=0),
    )
    may_sell = host(~likelihood.predictor.is_first[associations.phase]) & (likelihood.remoteness > 0)
    asking = np.where(may_sell, gain / max(likelihood.remoteness, 1e-9), np.inf)
    bounds = np.searchsorted(host(associations.event), np.arange(len(log_odds) + 1))
    price, wins = host(claims.price).copy(), np.zeros(len(log_odds), bool)
    for event in np.argsort(-log_odds, kind="stable")[: (log_odds > least_log_odds).sum()]:
        own = slice(bounds[event], bounds[event + 1])
        paid, margin = np.minimum(gain[own], price[arrival[own]]), log_odds[event] - least_log_odds
        if (
            paid.sum() < margin
            and paid[np.isinf(price[arrival[own]]) & np.isinf(asking[own])].sum() <= SELECTION.most_lost * margin
        ):
            wins[event], price[arrival[own]] = True, np.maximum(price[arrival[own]], asking[own])
    robbed = ~wins & (np.bincount(host(associations.event), price[arrival] >= SELECTION.cheap_gain, len(wins)) > 0)
    return tensor(wins, device, torch.bool), tensor(robbed, device, torch.bool), Claims(tensor(price, device))
