"""One event that was found twice."""

from dataclasses import replace

import torch

from seisml.associators.candidates import Candidates
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import SELECTION
from seisml.batching import unroll, where
from seisml.earth.scale import blend
from seisml.source.observations import residuals


def without_splits(likelihood: Likelihood, events: Candidates) -> Candidates:
    """Drops each event whose arrivals a likelier one predicts about as well: it is made of that one's leftovers."""
    time_s, order = events.events.time_s.sort()
    reach_s = SELECTION.split_steps * likelihood.evidence.step_s
    first = torch.searchsorted(time_s, events.events.time_s[events.associations.event] - reach_s)
    association, position = unroll(
        first, torch.searchsorted(time_s, events.events.time_s[events.associations.event] + reach_s) - first
    )
    associations, rival = events.associations[association], order[position]
    likelier = where(events.events.log_odds[rival] > events.events.log_odds[associations.event])
    associations, rival = associations[likelier], rival[likelier]
    source, observed = events.events[rival], likelihood.evidence.observed[associations.arrival]
    predicted = likelihood.predictor(source.place, source.depth_km, observed.station, associations.phase)
    # Against the model's tolerances: learned ones are too tight to recognise an event's own bad picks.
    modelled = likelihood.predictor.uncorrected(source.place, source.depth_km, observed.station, associations.phase)
    predicted = replace(predicted, sigma_s=torch.maximum(predicted.sigma_s, modelled.sigma_s))
    residual = residuals(likelihood.predictor, observed, associations.phase, source.time_s, predicted)
    most_s2 = blend(SELECTION.split_sigmas, likelihood.remoteness) ** 2 * residual.variance[:, 0]
    fits = (residual.value[:, 0] ** 2 < most_s2) & (predicted.detection_probability > 0)
    pair, n_fitting = (associations.event * len(events) + rival)[fits].unique(return_counts=True)
    n_associations = torch.bincount(events.associations.event, minlength=len(events))
    is_split = torch.zeros_like(n_associations, dtype=torch.bool)
    is_split[
        (pair // max(len(events), 1))[n_fitting >= SELECTION.split_share * n_associations[pair // max(len(events), 1)]]
    ] = True
    return events.select(~is_split)
