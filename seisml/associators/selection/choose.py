"""From candidates that compete for arrivals to the events of a bulletin: the best first, and the rest judged again."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from seisml.associators.candidates import Candidates, Events, best_of
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.likelihood.station_terms import with_station_corrections
from seisml.associators.parameters import SELECTION
from seisml.associators.selection.claims import Claims, claim
from seisml.associators.selection.mergers import held_by_outliers, without_mergers
from seisml.associators.selection.repeats import repeats
from seisml.associators.selection.splits import without_splits
from seisml.batching import sum_by
from seisml.source.locate import reported_covariance
from seisml.source.parameters import LOCATOR


def choose_events(likelihood: Likelihood, candidates: Candidates, least_log_odds: float) -> Candidates:
    """Events above the odds, no two of which share an arrival."""
    plain, everything = likelihood, Claims.none(likelihood).free
    slope, offset = likelihood.evidence.calibration.log_odds_line
    least_log_odds = (least_log_odds - offset) / slope
    past = likelihood.past.found if likelihood.past else candidates.select(candidates.events.log_odds > torch.inf)
    past_reference, n_reference = (
        past.select(past.events.log_odds > SELECTION.reference_log_odds),
        SELECTION.fewest_reference_events - 1,
    )
    is_reference, _, claims = claim(likelihood, candidates, Claims.none(likelihood), SELECTION.reference_log_odds)
    if len(past_reference) + int(is_reference.sum()) < SELECTION.fewest_reference_events:
        # With few stations and many events none is sure, yet together they show that most arrivals are no noise.
        rivals, _, _ = claim(likelihood, candidates, Claims.none(likelihood), -SELECTION.reference_log_odds)
        hopeful = likelihood.having_found(candidates.events.log_odds[rivals], may_rise=True)
        if hopeful.expects_more_than(likelihood):
            plain = likelihood = hopeful
            candidates = likelihood.refine(candidates, everything, n_steps=1)
            is_reference, _, claims = claim(
                likelihood, candidates, Claims.none(likelihood), SELECTION.reference_log_odds
            )
    for _ in range(SELECTION.rounds):
        reference = Candidates.join([past_reference, candidates.select(is_reference)])
        if len(reference) <= SELECTION.least_growth * n_reference:  # little was gained by the last round
            break
        n_reference, likelihood = len(reference), with_station_corrections(plain, likelihood, reference)
        candidates = likelihood.refine(candidates, everything, n_steps=LOCATOR.quick_steps)
        is_reference, robbed, claims = claim(
            likelihood, candidates, Claims.none(likelihood), SELECTION.reference_log_odds
        )
        if len(known := Events.concatenate([past_reference.events, candidates.events[is_reference]])):
            is_copy = robbed & (
                _association_mean(candidates, ~claims.free[candidates.associations.arrival]) > SELECTION.copy_share
            )
            offered = claims.free | held_by_outliers(likelihood, candidates.select(is_reference), known)
            candidates = Candidates.join([candidates.select(~is_copy), repeats(likelihood, known, offered)])
            is_reference, _, claims = claim(
                likelihood, candidates, Claims.none(likelihood), SELECTION.reference_log_odds
            )

    if not likelihood.grid.is_global:
        candidates = without_mergers(candidates, is_reference, SELECTION.reference_log_odds)
    events = _second_opinions(likelihood, without_splits(plain, _best_first(likelihood, candidates, least_log_odds)))
    likelihood = likelihood.having_found(torch.cat((past.events.log_odds, events.events.log_odds)))
    # Taking turns lets a large event keep arrivals that suit a smaller one better, so now all bid at once.
    for n_steps in (LOCATOR.quick_steps, LOCATOR.full_steps):
        events = likelihood.refine(events, everything, n_steps, compete=True)
        events = events.select(events.events.log_odds > least_log_odds)
    # Terms from the stream sharpen events against each other, but say nothing of where the whole group lies.
    doubt = torch.sigmoid(SELECTION.doubtful_gain - events.gain).clamp(min=SELECTION.least_doubt)
    covariance = reported_covariance(
        plain.predictor, plain.grid, events.events.hypocentres, plain.evidence.observed, events.associations, doubt
    )
    return replace(
        events, events=replace(events.events, covariance=covariance, log_odds=slope * events.events.log_odds + offset)
    )


def _best_first(likelihood: Likelihood, candidates: Candidates, least_log_odds: float) -> Candidates:
    accepted, claims = [], Claims.none(likelihood)
    for _ in range(SELECTION.rounds):
        wins, robbed, claims = claim(likelihood, candidates, claims, least_log_odds)
        accepted.append(candidates.select(wins))
        candidates = candidates.select(robbed & (candidates.events.log_odds > least_log_odds))
        if not len(candidates):
            break
        candidates = likelihood.refine(candidates, claims.free)
    return Candidates.join(accepted)


def _second_opinions(likelihood: Likelihood, events: Candidates) -> Candidates:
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
    origin_s = _association_mean(trials, observed.time_s - predicted.time_s)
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
    is_same &= _association_mean(trials, ~kept & (holder[trials.associations.arrival] >= 0)) < SELECTION.most_taken
    trials = replace(
        trials, events=replace(trials.events, log_odds=trials.events.log_odds.masked_fill(~is_same, -torch.inf))
    )
    return best_of([events, trials], n_events)


def _association_mean(candidates: Candidates, by_association: Tensor) -> Float[Tensor, " event"]:
    """The mean over each candidate's associations."""
    event = candidates.associations.event
    return sum_by(event, by_association.double(), len(candidates)) / torch.bincount(
        event, minlength=len(candidates)
    ).clamp(min=1)
