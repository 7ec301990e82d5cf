"""Each event against the waves from outside the grid that could have made its arrivals."""

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from seisml.associators.candidates import Candidates, Chosen, Events
from seisml.associators.likelihood.coda import wave_coda_per_s
from seisml.associators.likelihood.fronts import TIME, Kind
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.likelihood.outside import Outside, Rivals
from seisml.associators.parameters import FRONTS, ODDS, SEARCH, SELECTION
from seisml.associators.selection.claims import Claims, claim
from seisml.batching import best_by, host, max_by, tensor, where
from seisml.earth.predictions import Prediction
from seisml.source.observations import Associations
from seisml.source.parameters import LOCATOR


def _leftovers(likelihood: Likelihood, events: Candidates, candidates: Candidates) -> Candidates:
    """Candidates that failed, and whose arrivals no event took: a wave from outside makes a poor local event."""
    claims = Claims.settled(likelihood, events)
    is_whole = candidates.mean_of(claims.price[candidates.associations.arrival]) == 0
    n_stations = likelihood.count_stations(candidates.associations, len(candidates))[0]
    candidates = candidates.select(is_whole & (n_stations > ODDS.fewest_stations))
    candidates = candidates.select(claim(likelihood, candidates, claims, SEARCH.hopeless_log_odds)[0])
    held = candidates.associations
    own = best_by(held.arrival, candidates.events.log_odds[held.event], len(claims.price))
    return likelihood.fit(candidates.events.hypocentres, held[own], n_steps=0)


def against_outside(
    likelihood: Likelihood, events: Candidates, candidates: Candidates, least_log_odds: float
) -> Chosen:
    """The events that stand, and as further rows the distant waves that do."""
    if not likelihood.grid.has_sides:
        return Chosen.of(events)
    every, n_events = Candidates.join([events, _leftovers(likelihood, events, candidates)]), len(events)
    if not len(every):
        return Chosen.of(events)
    chosen = _weighed(likelihood, every, n_events, least_log_odds)
    if not chosen.waves:
        return chosen
    # What is made of a wave's coda goes as noise does: it was an event only while the wave was unknown.
    likelihood = likelihood.with_evidence(
        likelihood.evidence.with_more_noise(wave_coda_per_s(likelihood.evidence, chosen.waves))
    )
    every = likelihood.fit(every.events.hypocentres, every.associations, n_steps=0)
    return _weighed(likelihood, every, n_events, least_log_odds)


def _weighed(likelihood: Likelihood, every: Candidates, n_events: int, least_log_odds: float) -> Chosen:
    """The first ``n_events`` were events until now."""
    rivals = Outside(likelihood, every, Claims.none(likelihood).free).rivals()
    far, near = (_summed(rivals, some, len(every)) for some in (rivals.is_distant, ~rivals.is_distant))
    # A source just outside the grid or under it keeps its place in the bulletin, at the nearest point inside.
    own = every.events.log_odds
    is_event = (torch.arange(len(every), device=far.device) < n_events) & (own > least_log_odds)
    is_beyond = near > own.clamp(min=SELECTION.reference_log_odds)
    inside = torch.where(is_beyond, near, own)
    log_odds, far_log_odds = inside - F.softplus(far), far - F.softplus(inside)
    stands = (log_odds > least_log_odds) & (is_event | is_beyond)
    is_wave = ~stands & (is_event | (far_log_odds > SELECTION.reference_log_odds)) & far.isfinite()

    wins = (rivals.is_distant & is_wave[rivals.candidate]) | (
        ~rivals.is_distant & (stands & is_beyond)[rivals.candidate]
    )
    wins &= best_by(rivals.candidate, rivals.log_odds.masked_fill(~wins, -torch.inf), len(every))
    stands, wins, holds = _shared_out(every, stands, rivals, wins, len(likelihood.evidence.level))
    flags = {"edge": is_beyond[stands], "maybe_distant": (far_log_odds > FRONTS.flagged_log_odds)[stands]}
    kept = replace(every, events=replace(every.events, log_odds=log_odds)).select(stands)
    return Chosen(kept, flags, *_as_rows(rivals, wins & rivals.is_distant, holds, far_log_odds[rivals.candidate]))


def is_distant(likelihood: Likelihood, events: Candidates) -> Tensor:
    """For an associator that does not go by the odds: whether a distant wave explains each event better."""
    if not likelihood.grid.has_sides or not len(events):
        return torch.zeros_like(events.events.size, dtype=torch.bool)
    located = likelihood.fit(events.events.hypocentres, events.associations, LOCATOR.full_steps)
    rivals = Outside(likelihood, located, Claims.none(likelihood).free).rivals()
    return _summed(rivals, rivals.is_distant, len(events)) > located.events.log_odds.clamp(min=0)


def _summed(rivals: Rivals, some: Tensor, n_candidates: int) -> Tensor:
    """Each candidate's log odds of being any of these fronts. Two of one kind are the same explanation."""
    slot = rivals.candidate * len(Kind) + rivals.fronts.kind
    best = max_by(slot, rivals.log_odds.masked_fill(~some, -torch.inf), n_candidates * len(Kind))
    return best.view(-1, len(Kind)).logsumexp(1)


def _shared_out(
    every: Candidates, stands: Tensor, rivals: Rivals, wins: Tensor, n_arrivals: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The likeliest front first. A candidate that is mostly made of its arrivals is that wave over again.

    Returns the candidates and the fronts that remain, and which of the fronts' associations they hold.
    """
    front, arrival, candidate = (
        host(rivals.associations.event),
        host(rivals.associations.arrival),
        host(rivals.candidate),
    )
    event, held = host(every.associations.event), host(every.associations.arrival)
    remains, is_kept, taken = np.ones(len(every), bool), np.zeros(len(wins), bool), np.full(n_arrivals, -1)
    is_done = np.zeros(len(every), bool)
    for each in host(where(wins)[rivals.log_odds[wins].argsort(descending=True, stable=True)]):
        own = arrival[(front == each) & (taken[arrival] < 0)]
        remains[candidate[each]] &= 2 * len(own) > (front == each).sum()
        if remains[candidate[each]]:
            taken[own], is_kept[each], is_done[candidate[each]] = each, True, True
            remains &= is_done | (
                2 * np.bincount(event, taken[held] >= 0, len(every)) <= np.bincount(event, minlength=len(every))
            )
    remains &= host(stands)
    taken[held[remains[event]]] = -1
    return tuple(tensor(each, wins.device, torch.bool) for each in (remains, is_kept, taken[arrival] == front))  # type: ignore[return-value]


def _as_rows(rivals: Rivals, listed: Tensor, holds: Tensor, log_odds: Tensor) -> tuple[Candidates, Prediction]:
    """A wave's row has the middle of its stations for a place, the time that it passed there, and no depth."""
    fronts, holds = rivals.fronts, holds & listed[rivals.associations.event]
    listed = listed & (torch.bincount(rivals.associations.event[holds], minlength=len(listed)) > 0)
    none = torch.full_like(log_odds, torch.nan)
    events = Events(
        fronts.middle,
        none,
        fronts.unknowns[:, TIME],
        none[:, None, None].expand(-1, 4, 4),
        rivals.strength,
        none,
        log_odds,
    )
    associations: Associations = rivals.associations[holds]
    return Candidates(events, associations, none[associations.event]).select(listed), rivals.predicted[holds]
