"""An event's shaking goes on making triggers: the more the larger it is, and the fewer the later.

    rate = n · τ / (τ + lag)²

``lag`` counts from the first arrival at the station, ``τ`` is the time that crustal S takes to get there, and ``n``
grows with the event's level there. An aftershock in that coda must show more than such triggers would by chance.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from seisml.associators.candidates import Candidates
from seisml.associators.likelihood.evidence import Evidence
from seisml.associators.parameters import CODA
from seisml.earth.predictions import Predictor


def coda_per_s(predictor: Predictor, evidence: Evidence, known: Candidates) -> Float[Tensor, " arrival"]:
    """At each arrival, from the known events that do not hold it."""
    is_large = torch.zeros_like(known.events.size, dtype=torch.bool)
    is_large[known.events.size.argsort(descending=True, stable=True)[: CODA.most_events]] = True
    known, observed = known.select(is_large), evidence.observed
    events = known.events
    predicted = predictor.everywhere(events.place, events.depth_km)
    first_s, first = torch.where(predicted.detection_probability > 0, predicted.time_s, torch.inf).min(2, keepdim=True)
    level = events.size[:, None, None] - predicted.attenuation.gather(2, first) - evidence.thresholds_at(events.time_s)
    n_triggers = CODA.per_level * (level[..., 0] - CODA.from_level).clamp(min=0)
    distance_km = torch.hypot(predicted.distance_km[..., 0], events.depth_km[:, None]).clamp(min=CODA.least_distance_km)
    tau_s = distance_km[:, observed.station] / CODA.slowest_km_s
    lag_s = observed.time_s - (events.time_s[:, None] + first_s[..., 0])[:, observed.station]
    per_s = torch.where(lag_s > 0, n_triggers[:, observed.station] * tau_s / (tau_s + lag_s) ** 2, 0)
    per_s[known.associations.event, known.associations.arrival] = 0
    return per_s.sum(0)


def wave_coda_per_s(evidence: Evidence, waves: Candidates) -> Float[Tensor, " arrival"]:
    """The same for distant waves, whose ``size`` counts from the smallest seen. Even a weak one rings for minutes."""
    lag_s = evidence.observed.time_s - waves.events.time_s[:, None]
    n_triggers = CODA.per_level * (1 + waves.events.size.clamp(min=0)) * waves.events.log_odds.sigmoid()
    per_s = torch.where(lag_s > 0, n_triggers[:, None] * CODA.wave_s / (CODA.wave_s + lag_s) ** 2, 0)
    per_s[waves.associations.event, waves.associations.arrival] = 0
    return per_s.sum(0)
