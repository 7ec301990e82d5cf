"""An event may have settled at a wrong depth."""

from dataclasses import replace

import torch

from seisml.associators.candidates import Candidates, best_of
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import SELECTION
from seisml.associators.selection.claims import Claims
from seisml.batching import sum_by
from seisml.source.parameters import LOCATOR


def second_opinions(likelihood: Likelihood, events: Candidates) -> Candidates:
    """Each event is found again from a shallow start and from a deep one, its arrivals chosen loosely at first.

    Layers give the misfit several minima in depth, and at a wrong depth the true S picks look like strays.
    """
    grid, associations, n_events = likelihood.grid, events.associations, len(events)
    expected, everything = grid.seismicity.at(events.events.place), Claims.none(likelihood).free
    trials = Candidates.join([events, events])
    depth_km = torch.cat([expected.depth_km + side * expected.depth_scale_km for side in SELECTION.other_depths]).clamp(
        grid.top_km, grid.bottom_km
    )
    source, observed = (
        replace(trials.events, depth_km=depth_km)[trials.associations.event],
        likelihood.evidence.observed[trials.associations.arrival],
    )
    predicted = likelihood.predictor(source.place, source.depth_km, observed.station, trials.associations.phase)
    origin_s = trials.mean_of(observed.time_s - predicted.time_s)
    trials = replace(trials, events=replace(trials.events, depth_km=depth_km, time_s=origin_s))
    if grid.is_global or not n_events:
        return best_of(
            [
                events,
                likelihood.fit(
                    replace(trials.events.hypocentres, time_s=events.events.time_s.repeat(2)),
                    trials.associations,
                    LOCATOR.full_steps,
                ),
            ],
            n_events,
        )
    trials = likelihood.refine(
        likelihood.refine(
            trials,
            everything,
            LOCATOR.quick_steps,
            blur_s=SELECTION.second_blur_sigmas * float(predicted.sigma_s.median()),
        ),
        everything,
        LOCATOR.quick_steps,
    )
    # A trial that has wandered off to a neighbour's arrivals is another event.
    n_arrivals = len(everything)
    kept = torch.isin(
        trials.associations.event % n_events * n_arrivals + trials.associations.arrival,
        associations.event * n_arrivals + associations.arrival,
    )
    is_same = sum_by(trials.associations.event, kept.long(), 2 * n_events) >= SELECTION.least_kept * torch.bincount(
        associations.event, minlength=n_events
    ).repeat(2)
    holder = torch.full_like(everything, -1, dtype=torch.long).index_put_((associations.arrival,), associations.event)
    is_same &= trials.mean_of(~kept & (holder[trials.associations.arrival] >= 0)) < SELECTION.most_taken
    trials = replace(
        trials, events=replace(trials.events, log_odds=trials.events.log_odds.masked_fill(~is_same, -torch.inf))
    )
    return best_of([events, trials], n_events)
