"""From candidates that compete for arrivals to the events of a bulletin: the best first, and the rest judged again."""

from collections.abc import Callable
from dataclasses import replace

import torch
from jaxtyping import Bool
from torch import Tensor

from seisml.associators.candidates import Candidates, Chosen, Events, best_of
from seisml.associators.likelihood.coda import coda_per_s
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.likelihood.station_terms import corrected
from seisml.associators.parameters import CORRECTIONS, SELECTION
from seisml.associators.selection.claims import Claims, claim
from seisml.associators.selection.distant import against_outside
from seisml.associators.selection.mergers import held_by_outliers, without_mergers
from seisml.associators.selection.repeats import repeats
from seisml.associators.selection.splits import without_splits
from seisml.earth.parameters import GRID
from seisml.source.parameters import LOCATOR

SearchAgain = Callable[[Likelihood, Claims], Candidates]


def choose_events(
    likelihood: Likelihood, candidates: Candidates, least_log_odds: float, search: SearchAgain | None = None
) -> Chosen:
    """Events above the odds, and the waves from outside that took the place of some."""
    slope, offset = likelihood.evidence.calibration.log_odds_line
    least_log_odds = (least_log_odds - offset) / slope
    past = likelihood.past.found if likelihood.past else candidates.select(candidates.events.log_odds > torch.inf)
    past_reference = past.select(past.events.log_odds > SELECTION.reference_log_odds)
    plain, first_candidates = likelihood, candidates
    if len(past_reference) + int(_reference(plain, candidates)[0].sum()) < SELECTION.fewest_reference_events:
        plain, candidates = raised_rate(plain, candidates)
    likelihood, candidates = _learning_from_reference(plain, candidates, past_reference, search)
    candidates = without_mergers(candidates, _reference(plain, candidates)[0], SELECTION.reference_log_odds)
    events = without_splits(plain, _best_first(likelihood, candidates, least_log_odds))
    likelihood = likelihood.having_found(torch.cat((past.events.log_odds, events.events.log_odds)))
    likelihood = in_codas(likelihood, Candidates.join([past, events]))
    events = competition(likelihood, from_usual_depth(likelihood, events), least_log_odds)
    events = with_latecomers(likelihood, events, least_log_odds)
    chosen = against_outside(likelihood, events, first_candidates, least_log_odds)
    events = chosen.found
    reported = replace(events.events, log_odds=slope * events.events.log_odds + offset)
    return replace(chosen, found=replace(events, events=reported))


def raised_rate(likelihood: Likelihood, candidates: Candidates) -> tuple[Likelihood, Candidates]:
    """With few stations and many events none is sure, yet together they show that most arrivals are no noise."""
    rivals, _, _ = claim(likelihood, candidates, Claims.none(likelihood), -SELECTION.reference_log_odds)
    hopeful = likelihood.having_found(candidates.events.log_odds[rivals], may_rise=True)
    if not hopeful.expects_more_than(likelihood):
        return likelihood, candidates
    return hopeful, hopeful.refine(candidates, Claims.none(likelihood).free, n_steps=1)


def in_codas(likelihood: Likelihood, events: Candidates) -> Likelihood:
    known = events.select(events.events.log_odds > SELECTION.reference_log_odds)
    return likelihood.with_evidence(
        likelihood.evidence.with_more_noise(coda_per_s(likelihood.predictor, likelihood.evidence, known))
    )


def from_usual_depth(likelihood: Likelihood, events: Candidates) -> Candidates:
    """An event is tried again from there if it may be stuck: at the very top, where no time changes with depth, or
    so far down that it has no crustal waves, whose arrivals would have drawn it up."""
    at, top_km = events.events, likelihood.grid.top_km
    usual_km = likelihood.grid.usual_depth_km(at.place)
    below_km = at.depth_km - usual_km
    is_stuck = at.depth_km - top_km < SELECTION.top_share * (usual_km - top_km)
    if likelihood.grid.crustal_share:
        is_stuck |= (below_km > GRID.crustal_depth_scale_km) & (
            below_km < SELECTION.depth_sigmas * at.covariance[:, 2, 2].sqrt()
        )
    stuck = events.select(is_stuck)
    if not len(stuck):
        return events
    held, start = stuck.associations, replace(stuck.events.hypocentres, depth_km=usual_km[is_stuck])
    observed = likelihood.evidence.observed[held.arrival]
    predicted = likelihood.predictor(start.place[held.event], start.depth_km[held.event], observed.station, held.phase)
    start = replace(start, time_s=stuck.mean_of(observed.time_s - predicted.time_s))
    both = likelihood.refine(Candidates.join([stuck, likelihood.fit(start, held, 0)]), Claims.none(likelihood).free)
    return Candidates.join([events.select(~is_stuck), best_of(both, len(stuck))])


def competition(likelihood: Likelihood, events: Candidates, least_log_odds: float) -> Candidates:
    """Taking turns lets a large event keep arrivals that suit a smaller one better, so now all bid at once."""
    for n_steps in (LOCATOR.quick_steps, LOCATOR.full_steps):
        events = likelihood.refine(events, Claims.none(likelihood).free, n_steps, compete=True)
        events = events.select(events.events.log_odds > least_log_odds)
    return events


def with_latecomers(likelihood: Likelihood, events: Candidates, least_log_odds: float) -> Candidates:
    """What the bidding has left over is searched once more at the known places, and then all bid again."""
    known = events.events[events.events.log_odds > SELECTION.reference_log_odds]
    if len(known) < min(CORRECTIONS.fewest_events):
        return events
    likelihood = likelihood.with_evidence(likelihood.evidence.explaining(events.associations.arrival))
    claims = Claims.settled(likelihood, events)
    more = repeats(likelihood, known, claims.free)
    more = more.select(claim(likelihood, more, claims, least_log_odds)[0])
    if not len(more):
        return events
    return competition(likelihood, without_splits(likelihood, Candidates.join([events, more])), least_log_odds)


def _reference(
    likelihood: Likelihood, candidates: Candidates
) -> tuple[Bool[Tensor, " event"], Bool[Tensor, " event"], Claims]:
    return claim(likelihood, candidates, Claims.none(likelihood), SELECTION.reference_log_odds)


def _learning_from_reference(
    plain: Likelihood, candidates: Candidates, past: Candidates, search: SearchAgain | None
) -> tuple[Likelihood, Candidates]:
    """Reference events give corrections and places to look again, which give more reference events."""
    likelihood, n_reference = plain, SELECTION.fewest_reference_events - 1
    for _ in range(SELECTION.rounds):
        reference = Candidates.join([past, candidates.select(_reference(plain, candidates)[0])])
        if len(reference) <= SELECTION.least_growth * n_reference:
            break
        n_reference, evidence = len(reference), likelihood.evidence.explaining(reference.associations.arrival)
        likelihood = plain.knowing(corrected(plain.predictor, likelihood, reference.events), evidence, reference.events)
        candidates = likelihood.refine(candidates, Claims.none(plain).free, LOCATOR.quick_steps)
        is_reference, robbed, claims = _reference(plain, candidates)
        if len(known := Events.concatenate([past.events, candidates.events[is_reference]])):
            is_copy = robbed & (
                candidates.mean_of(~claims.free[candidates.associations.arrival]) > SELECTION.copy_share
            )
            offered = claims.free | held_by_outliers(likelihood, candidates.select(is_reference), known)
            parts = [candidates.select(~is_copy), repeats(likelihood, known, offered)]
            # A few known events teach no errors or delays, and so nothing that the first search lacked.
            if search and len(known) >= min(CORRECTIONS.fewest_events):
                parts.append(search(likelihood, claims))
                n_sure = int((parts[-1].events.log_odds > SELECTION.reference_log_odds).sum())
                search = search if len(known) + n_sure > SELECTION.least_growth * len(known) else None
            candidates = Candidates.join(parts)
    return likelihood, candidates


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
