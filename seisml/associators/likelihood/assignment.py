"""Matching arrivals and phases."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from seisml.associators.parameters import ODDS
from seisml.batching import best_by, max_by, sum_by, where
from seisml.earth.predictions import Predictor
from seisml.source.observations import Associations, Observations


def assigned(
    predictor: Predictor,
    observed: Observations,
    associations: Associations,
    gain: Float[Tensor, " association"],
    n_events: int,
    compete: bool,
) -> Int[Tensor, " chosen"]:
    """The best of them such that an arrival has one phase, a phase one arrival, and no S comes before its P."""
    at_station = associations.event * len(predictor.network) + observed.station[associations.arrival]
    keys = (
        at_station * len(predictor.phases) + associations.phase,
        associations.arrival if compete else associations.arrival * n_events + associations.event,
    )
    slot, reading = (key.unique(return_inverse=True)[1] for key in keys)
    chosen = torch.zeros_like(gain, dtype=torch.bool)
    for _ in range(ODDS.assignment_rounds):
        taken = (sum_by(slot, chosen.long(), len(gain))[slot] + sum_by(reading, chosen.long(), len(gain))[reading]) > 0
        offered = gain.masked_fill(taken, -torch.inf)
        chosen |= best_by(slot, offered, len(gain)) & best_by(reading, offered, len(gain)) & ~taken
    associations, at_station = associations[chosen], at_station[chosen].unique(return_inverse=True)[1]
    time_s = observed.time_s[associations.arrival]
    first_s = max_by(at_station, time_s.masked_fill(associations.phase != 0, -torch.inf), len(associations))[at_station]
    return where(chosen)[(associations.phase == 0) | (time_s > first_s)]
