"""From candidates that compete for arrivals to the events of a bulletin: the best first, and the rest judged again."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from seisml.associators.adapt import adapted
from seisml.associators.likelihood import Candidates, Events, Judge, best_of
from seisml.associators.mergers import held_by_outliers, without_mergers
from seisml.associators.repeats import repeats
from seisml.batching import host, sum_by, tensor, unroll, where
from seisml.source.locate import reported_covariance
from seisml.source.observations import residuals

_ROUNDS = 5
_TEACHING_LOG_ODDS = 4.0
_FEWEST_TEACHERS = 2
_SAME_EVENT_SIGMAS = 5.0
_CHEAP = 8.0  # a later phase that adds less than this to its event's log odds may be tried as another's first


@dataclass(frozen=True)
class Claims:
    """What it costs, in log odds, to take each arrival from the event that holds it."""

    price: Float[Tensor, " arrival"]

    @classmethod
    def none(cls, judge: Judge) -> "Claims":
        """Before any candidate has claimed."""
        price = torch.zeros_like(judge.evidence.level)
        return cls(price if judge.past is None else price.masked_fill(judge.past.taken, torch.inf))

    @property
    def free(self) -> Bool[Tensor, " arrival"]:
        return self.price < _CHEAP


def claim(
    judge: Judge, candidates: Candidates, claims: Claims, least_log_odds: float
) -> tuple[Bool[Tensor, " event"], Bool[Tensor, " event"], Claims]:
    """Let the candidates take their arrivals, best first: the winners, the others that lost some, and the claims.

    The arrivals that locate an event are never given up. A later phase on the globe is, to an event that is likely
    even after paying for it: in a sequence, one event's pP is easily the next one's P.
    """
    links, device = candidates.links, claims.price.device
    log_odds, arrival, gain = host(candidates.events.log_odds), host(links.arrival), host(candidates.gain).clip(min=0)
    asking = np.where(host(judge.predictor.is_first[links.phase]) | (not judge.grid.is_global), np.inf, gain)
    bounds = np.searchsorted(host(links.event), np.arange(len(log_odds) + 1))
    price, wins = host(claims.price).copy(), np.zeros(len(log_odds), bool)
    for event in np.argsort(-log_odds, kind="stable")[: (log_odds > least_log_odds).sum()]:
        own = slice(bounds[event], bounds[event + 1])
        paid, margin = np.minimum(gain[own], price[arrival[own]]), log_odds[event] - least_log_odds
        if paid.sum() < margin and paid[np.isinf(price[arrival[own]]) & np.isinf(asking[own])].sum() <= 0.2 * margin:
            wins[event], price[arrival[own]] = True, np.maximum(price[arrival[own]], asking[own])
    robbed = ~wins & (np.bincount(host(links.event), price[arrival] >= _CHEAP, len(wins)) > 0)
    return tensor(wins, device, torch.bool), tensor(robbed, device, torch.bool), Claims(tensor(price, device))


def decide(judge: Judge, candidates: Candidates, least_log_odds: float) -> Candidates:
    """Events above the odds, no two of which share an arrival."""
    plain, everything = judge, Claims.none(judge).free
    slope, offset = judge.evidence.experience.calibration
    least_log_odds = (least_log_odds - offset) / slope
    past = judge.past.found if judge.past else candidates.select(candidates.events.log_odds > torch.inf)
    past_teachers, n_taught = past.select(past.events.log_odds > _TEACHING_LOG_ODDS), _FEWEST_TEACHERS - 1
    sure, _, claims = claim(judge, candidates, Claims.none(judge), _TEACHING_LOG_ODDS)
    if len(past_teachers) + int(sure.sum()) < _FEWEST_TEACHERS:
        # With few stations and many events none is sure, yet together they show that most arrivals are no noise.
        rivals, _, _ = claim(judge, candidates, Claims.none(judge), -_TEACHING_LOG_ODDS)
        hopeful = judge.having_found(candidates.events.log_odds[rivals], may_rise=True)
        if hopeful.expects_more_than(judge):
            plain = judge = hopeful
            candidates = judge.refine(candidates, everything, n_steps=1)
            sure, _, claims = claim(judge, candidates, Claims.none(judge), _TEACHING_LOG_ODDS)
    for _ in range(_ROUNDS):
        teachers = Candidates.join([past_teachers, candidates.select(sure)])
        if len(teachers) <= 1.08 * n_taught:  # little was gained by the last round
            break
        n_taught, judge = len(teachers), adapted(plain, judge, teachers)
        candidates = judge.refine(candidates, everything, n_steps=2)
        sure, robbed, claims = claim(judge, candidates, Claims.none(judge), _TEACHING_LOG_ODDS)
        if len(known := Events.concatenate([past_teachers.events, candidates.events[sure]])):
            is_copy = robbed & (_link_mean(candidates, ~claims.free[candidates.links.arrival]) > 0.7)
            offered = claims.free | held_by_outliers(judge, candidates.select(sure), known)
            candidates = Candidates.join([candidates.select(~is_copy), repeats(judge, known, offered)])
            sure, _, claims = claim(judge, candidates, Claims.none(judge), _TEACHING_LOG_ODDS)

    if not judge.grid.is_global:
        candidates = without_mergers(candidates, sure, _TEACHING_LOG_ODDS)
    events = _second_opinions(judge, without_splits(plain, _best_first(judge, candidates, least_log_odds)))
    judge = judge.having_found(torch.cat((past.events.log_odds, events.events.log_odds)))
    # Taking turns lets a large event keep arrivals that suit a smaller one better, so now all bid at once.
    for n_steps in (2, 5):
        events = judge.refine(events, everything, n_steps, compete=True)
        events = events.select(events.events.log_odds > least_log_odds)
    # Terms from the stream sharpen events against each other, but say nothing of where the whole group lies.
    doubt = torch.sigmoid(3 - events.gain).clamp(min=0.1)
    covariance = reported_covariance(
        plain.predictor, plain.grid, events.events.hypocentres, plain.evidence.observed, events.links, doubt
    )
    return replace(
        events, events=replace(events.events, covariance=covariance, log_odds=slope * events.events.log_odds + offset)
    )


def _best_first(judge: Judge, candidates: Candidates, least_log_odds: float) -> Candidates:
    accepted, claims = [], Claims.none(judge)
    for _ in range(_ROUNDS):
        wins, robbed, claims = claim(judge, candidates, claims, least_log_odds)
        accepted.append(candidates.select(wins))
        candidates = candidates.select(robbed & (candidates.events.log_odds > least_log_odds))
        if not len(candidates):
            break
        candidates = judge.refine(candidates, claims.free)
    return Candidates.join(accepted)


def _second_opinions(judge: Judge, events: Candidates) -> Candidates:
    """Each event is found again from a shallow start and from a deep one, its arrivals chosen loosely at first.

    Layers give the misfit several minima in depth, and at a wrong depth the true S picks look like strays.
    """
    grid, links, n_events = judge.grid, events.links, len(events)
    expected, everything = grid.seismicity.at(events.events.place), Claims.none(judge).free
    trials = Candidates.join([events, events])
    depth_km = torch.cat([expected.depth_km + side * expected.depth_scale_km for side in (-0.6, 1)]).clamp(
        grid.top_km, grid.bottom_km
    )
    source, observed = (
        replace(trials.events, depth_km=depth_km)[trials.links.event],
        judge.evidence.observed[trials.links.arrival],
    )
    predicted = judge.predictor(source.place, source.depth_km, observed.station, trials.links.phase)
    origin_s = _link_mean(trials, observed.time_s - predicted.time_s)
    trials = replace(trials, events=replace(trials.events, depth_km=depth_km, time_s=origin_s))
    if grid.is_global or not n_events:
        return best_of(
            [
                events,
                judge.fit(replace(trials.events.hypocentres, time_s=events.events.time_s.repeat(2)), trials.links, 5),
            ],
            n_events,
        )
    trials = judge.refine(
        judge.refine(trials, everything, 2, blur_s=4 * float(predicted.sigma_s.median())), everything, 2
    )
    # A trial that has wandered off to a neighbour's arrivals is another event.
    n_arrivals = len(everything)
    kept = torch.isin(
        trials.links.event % n_events * n_arrivals + trials.links.arrival, links.event * n_arrivals + links.arrival
    )
    is_same = sum_by(trials.links.event, kept.long(), 2 * n_events) >= 0.6 * torch.bincount(
        links.event, minlength=n_events
    ).repeat(2)
    holder = torch.full_like(everything, -1, dtype=torch.long).index_put_((links.arrival,), links.event)
    is_same &= _link_mean(trials, ~kept & (holder[trials.links.arrival] >= 0)) < 0.15
    trials = replace(
        trials, events=replace(trials.events, log_odds=trials.events.log_odds.masked_fill(~is_same, -torch.inf))
    )
    return best_of([events, trials], n_events)


def _link_mean(candidates: Candidates, by_link: Tensor) -> Float[Tensor, " event"]:
    """The mean over each candidate's links."""
    event = candidates.links.event
    return sum_by(event, by_link.double(), len(candidates)) / torch.bincount(event, minlength=len(candidates)).clamp(
        min=1
    )


def without_splits(judge: Judge, events: Candidates) -> Candidates:
    """Drops each event whose arrivals a likelier one predicts about as well: it is made of that one's leftovers."""
    time_s, order = events.events.time_s.sort()
    reach_s = judge.grid.width_km / 40 if not judge.grid.is_global else 120.0
    first = torch.searchsorted(time_s, events.events.time_s[events.links.event] - reach_s)
    link, position = unroll(
        first, torch.searchsorted(time_s, events.events.time_s[events.links.event] + reach_s) - first
    )
    links, rival = events.links[link], order[position]
    likelier = where(events.events.log_odds[rival] > events.events.log_odds[links.event])
    links, rival = links[likelier], rival[likelier]
    source, observed = events.events[rival], judge.evidence.observed[links.arrival]
    predicted = judge.predictor(source.place, source.depth_km, observed.station, links.phase)
    # Against the model's tolerances: learned ones are too tight to recognise an event's own bad picks.
    modelled = judge.predictor.uncorrected(source.place, source.depth_km, observed.station, links.phase)
    predicted = replace(predicted, sigma_s=torch.maximum(predicted.sigma_s, modelled.sigma_s))
    residual = residuals(judge.predictor, observed, links.phase, source.time_s, predicted)
    fits = (
        residual.value[:, 0] ** 2
        < (_SAME_EVENT_SIGMAS / (2 if judge.grid.is_global else 1)) ** 2 * residual.variance[:, 0]
    ) & (predicted.share > 0)
    pair, n_fitting = (links.event * len(events) + rival)[fits].unique(return_counts=True)
    n_links = torch.bincount(events.links.event, minlength=len(events))
    is_split = torch.zeros_like(n_links, dtype=torch.bool)
    is_split[(pair // max(len(events), 1))[n_fitting >= 0.5 * n_links[pair // max(len(events), 1)]]] = True
    return events.select(~is_split)
