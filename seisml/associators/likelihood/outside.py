"""The odds that a candidate's arrivals are a wave from outside the grid, on the same terms as its own odds."""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seisml.associators.candidates import Candidates
from seisml.associators.likelihood.fronts import DELAY, TIME, FrontModel, Fronts, Kind
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import FRONTS, ODDS, SELECTION
from seisml.batching import batch_elements, best_by, sum_by, tensor, unroll, where
from seisml.earth.predictions import Prediction
from seisml.source.observations import Associations, residuals


@dataclass(frozen=True)
class Rivals:
    """Fronts, each with the candidate that it was tried for. Their associations may be shared."""

    candidate: Int[Tensor, " front"]
    fronts: Fronts
    associations: Associations
    predicted: Prediction  # by association
    log_odds: Float[Tensor, " front"]
    strength: Float[Tensor, " front"]  # its size above the smallest that is seen
    is_distant: Bool[Tensor, " front"]  # and not under the grid, or just beside it


class Outside:
    def __init__(self, likelihood: Likelihood, candidates: Candidates, free: Bool[Tensor, " arrival"]) -> None:
        """The candidates share no arrival. A front that takes one from another candidate pays what it was worth."""
        self._likelihood, self._candidates, self._free = likelihood, candidates, free
        self._observed, held = likelihood.evidence.observed, candidates.associations
        self._model = FrontModel(likelihood.predictor, likelihood.grid, self._observed)
        self._holder = torch.full_like(self._observed.station, -1).index_put_((held.arrival,), held.event)
        self._worth = torch.zeros_like(self._observed.time_s).index_put_((held.arrival,), candidates.gain.clamp(min=0))

    def rivals(self) -> Rivals:
        likelihood, model = self._likelihood, self._model
        candidate, fronts = self._first_guesses()
        for is_last in (False, True):
            associations = self._gathered(candidate, fronts, seeks_s=is_last)
            fronts, associations = self._with_delay(fronts, associations) if is_last else (fronts, associations)
            fronts = model.fit(fronts, associations)
        predicted, agreement = self._agreement(candidate, fronts, associations)
        size = max(batch_elements(candidate.device) // (len(ODDS.sizes) * len(likelihood.predictor.network)), 1)
        everywhere = (
            (model.everywhere(fronts[first : first + size]), likelihood.predictor.is_first[:2])
            for first in range(0, max(len(fronts), 1), size)
        )
        time_s = fronts.unknowns[:, TIME]
        sized = likelihood.over_sizes(time_s, everywhere, associations, predicted, agreement, FRONTS.strongest)
        log_ratio = sized.log_ratio + fronts.log_volume + self._period_log_ratio(fronts, associations)
        is_seen = likelihood.count_stations(associations, len(fronts))[0] >= ODDS.fewest_stations
        log_ratio = torch.where(is_seen, log_ratio.nan_to_num(-torch.inf), -torch.inf)

        per_s, strength = self._first_fronts_per_s(fronts), sized.size - sized.smallest
        is_known = log_ratio + per_s.log() > self._candidates.events.log_odds[candidate].clamp(min=0)
        is_known &= (log_ratio + per_s.log() > SELECTION.reference_log_odds) & (fronts.kind != Kind.BENEATH)
        is_known &= best_by(candidate, log_ratio + per_s.log(), len(self._candidates))
        per_s += _later_phases_per_s(fronts, candidate, is_known, strength)
        has_s = sum_by(associations.event, associations.phase, len(fronts)) >= 2
        is_beside = has_s & (fronts.kind == Kind.REGIONAL)
        is_beside &= fronts.unknowns[:, DELAY] < FRONTS.beside * fronts.least_delay_s
        is_distant = (fronts.kind != Kind.BENEATH) & ~is_beside
        return Rivals(candidate, fronts, associations, predicted, log_ratio + per_s.log(), strength, is_distant)

    def _first_guesses(self) -> tuple[Int[Tensor, " front"], Fronts]:
        """A locator that is given a front takes some of its arrivals for P and the rest for S, or all for either."""
        held, n_candidates = self._candidates.associations[self._candidates.gain > 0], len(self._candidates)
        observed = self._observed[held.arrival]
        at_station = (held.event * len(self._likelihood.predictor.network) + observed.station).unique(
            return_inverse=True
        )[1]
        earliest, is_p = best_by(at_station, -observed.time_s, len(held)), ~self._likelihood.predictor.is_s[held.phase]
        trials = (
            (Kind.TELESEISMIC, earliest),
            (Kind.TELESEISMIC, ~is_p),
            (Kind.SLOW, earliest),
            (Kind.SLOW, ~is_p),
            (Kind.TRAIN, is_p),
            (Kind.REGIONAL, is_p),
            (Kind.BENEATH, is_p),
        )
        trial = torch.cat([held.event[used] + n * n_candidates for n, (_, used) in enumerate(trials)])
        arrival = torch.cat([held.arrival[used] for _, used in trials])
        enough = torch.bincount(trial, minlength=1)[trial] >= ODDS.fewest_stations
        trial, front = trial[enough].unique(return_inverse=True)
        seeds, n_candidates = Associations(front, arrival[enough], torch.zeros_like(front)), max(n_candidates, 1)
        fronts = self._model.through(trial.new_tensor([kind for kind, _ in trials])[trial // n_candidates], seeds)
        # Most local events are plainly no front, and are spared the rest.
        observed = self._observed[seeds.arrival]
        predicted = self._model.predict(fronts[front], observed.station, seeds.phase)
        off_s = observed.time_s - fronts.unknowns[front, TIME] - predicted.time_s
        fits = off_s**2 < FRONTS.fitting_sigmas**2 * (observed.variance[:, 0] + predicted.sigma_s**2)
        is_possible = 2 * sum_by(front, fits.long(), len(fronts)) > torch.bincount(front, minlength=len(fronts))
        return trial[is_possible] % n_candidates, fronts[is_possible]

    def _gathered(self, candidate: Tensor, fronts: Fronts, seeks_s: bool) -> Associations:
        """The best arrival near each first front at each station, and every one that could be of the second."""
        size, parts = max(batch_elements(candidate.device) // (4 * len(self._likelihood.predictor.network)), 1), []
        for first in range(0, max(len(fronts), 1), size):
            some = self._gathered_for(candidate[first : first + size], fronts[first : first + size], seeks_s)
            parts.append(replace(some, event=first + some.event))
        return Associations.concatenate(parts)

    def _gathered_for(self, candidate: Tensor, fronts: Fronts, seeks_s: bool) -> Associations:
        predicted = self._model.everywhere(fronts)
        due_s = fronts.unknowns[:, TIME, None, None] + predicted.time_s
        reach_s = ODDS.gate_sigmas * (predicted.sigma_s**2 + self._observed.variance[:, 0].median()).sqrt()
        # Seeds at one small array say little of the front's time far away, so the first round looks widely.
        unsure_s2 = self._model.unsure_s2(fronts) * (not seeks_s)
        first = self._near(due_s[..., 0], (reach_s[..., 0] ** 2 + FRONTS.fitting_sigmas**2 * unsure_s2).sqrt(), 0)
        unsure_s2 = unsure_s2[first.event, self._observed.station[first.arrival]]
        gain = (
            self._agreement(candidate, fronts, first, unsure_s2)[1]
            + self._likelihood.evidence.log_noise_level[first.arrival]
        )
        first = self._likelihood.assign(first[gain > 0], gain[gain > 0], len(fronts), compete=False)
        if not seeks_s:
            return first
        longest_s = fronts.least_delay_s * FRONTS.farthest
        longest_s = longest_s.minimum(due_s.new_tensor(FRONTS.longest_delay_s)[fronts.kind])
        half_s = ((longest_s - fronts.least_delay_s) / 2).clamp(min=0)[:, None].expand_as(due_s[..., 1])
        later = self._near(due_s[..., 1] + longest_s[:, None] - half_s, half_s, 1)
        label = self._likelihood.evidence.label_likelihood[later.arrival]
        return Associations.concatenate(
            [first, later[(label[:, 1] >= label[:, 0]) | (fronts.kind[later.event] == Kind.TRAIN)]]
        )

    def _near(self, due_s: Float[Tensor, "front station"], reach_s: Tensor, phase: int) -> Associations:
        front, station = (reach_s > 0).nonzero().unbind(1)
        which, arrival = self._likelihood.arrivals_near(station, due_s[front, station], reach_s[front, station])
        return Associations(front[which], arrival, torch.full_like(arrival, phase))[self._free[arrival]]

    def _with_delay(self, fronts: Fronts, associations: Associations) -> tuple[Fronts, Associations]:
        """The second front's delay on which the most arrivals agree, if three do, and those arrivals."""
        first, later = associations[associations.phase == 0], associations[associations.phase == 1]
        observed = self._observed[later.arrival]
        predicted = self._model.predict(fronts[later.event], observed.station, later.phase)
        delay_s = observed.time_s - fronts.unknowns[later.event, TIME] - predicted.time_s
        key_s, order = (delay_s + later.event * 1e6).sort(stable=True)
        reach_s = FRONTS.fitting_sigmas * (observed.variance[:, 0] + predicted.sigma_s**2).sqrt()[order]
        later, delay_s, start = later[order], delay_s[order], torch.searchsorted(key_s, key_s - reach_s)
        count = torch.searchsorted(key_s, key_s + reach_s) - start
        best = where(best_by(later.event, count.double(), len(fronts)) & (count >= ODDS.fewest_stations))
        which, agreeing = unroll(start[best], count[best])
        unknowns = fronts.unknowns.clone()
        unknowns[:, DELAY] = (FRONTS.beside * fronts.least_delay_s).nan_to_num(posinf=0)
        unknowns[later.event[best], DELAY] = delay_s[best]
        gain = torch.cat((torch.ones_like(first.arrival).double(), -(delay_s[agreeing] - delay_s[best[which]]).abs()))
        both = self._likelihood.assign(Associations.concatenate([first, later[agreeing]]), gain, len(fronts), False)
        return replace(fronts, unknowns=unknowns), both[both.event.argsort(stable=True)]

    def _agreement(
        self, candidate: Tensor, fronts: Fronts, associations: Associations, unsure_s2: Tensor | float = 0
    ) -> tuple[Prediction, Tensor]:
        likelihood, arrival, own = self._likelihood, associations.arrival, fronts[associations.event]
        observed, label = self._observed[arrival], likelihood.evidence.label_likelihood[arrival]
        predicted = self._model.predict(own, observed.station, associations.phase)
        residual = residuals(likelihood.predictor, observed, associations.phase, own.unknowns[:, TIME], predicted)
        residual.variance[:, 0] += unsure_s2
        # A picker that learned on local records names a distant wave poorly, and a slow front may be any wave.
        is_s = (associations.phase == 1) & (own.kind >= Kind.REGIONAL)
        either = torch.lerp(
            label[:, 0], label[:, 1], label.new_tensor(FRONTS.taken_for_s)[own.kind].masked_fill(is_s, 1)
        )
        agreement = (
            likelihood.agreement(associations, residual)
            + (either / label.gather(1, associations.phase[:, None])[:, 0]).log()
        )
        return predicted, agreement - self._prices(candidate, associations)

    def _prices(self, candidate: Tensor, associations: Associations) -> Float[Tensor, " association"]:
        """What each arrival was worth to the other candidate that holds it, and all together no more than it is."""
        holder = self._holder[associations.arrival]
        worth = self._worth[associations.arrival] * (holder != candidate[associations.event])
        pair = (associations.event * (len(self._candidates) + 1) + holder).unique(return_inverse=True)[1]
        total = sum_by(pair, worth, len(pair))[pair].clamp(min=1e-9)
        return worth * (self._candidates.events.log_odds[holder] / total).clamp(0, 1)

    def _period_log_ratio(self, fronts: Fronts, associations: Associations) -> Float[Tensor, " front"]:
        """A long path takes away the high frequencies. Stations agree on that, so it counts once for them all."""
        period_s = tensor(self._likelihood.evidence.arrivals["period_s"], fronts.kind.device)[associations.arrival]
        total, count = (
            sum_by(associations.event, x, len(fronts))
            for x in (period_s.log().nan_to_num(0, 0, 0), (period_s > 0).double())
        )
        is_long = torch.sigmoid((total / count - math.log(FRONTS.least_period_s)) / FRONTS.period_width)
        log_ratio = (FRONTS.short_period_odds + FRONTS.long_period_odds * is_long).log()
        return torch.where((count > 0) & (fronts.kind < Kind.REGIONAL), log_ratio, 0)

    def _first_fronts_per_s(self, fronts: Fronts) -> Float[Tensor, " front"]:
        """As many as events in the grid, until the Earth has no more to give."""
        evidence = self._likelihood.evidence
        about = torch.searchsorted(self._observed.time_s, fronts.unknowns[:, TIME].contiguous())
        inside_per_s = ODDS.events_per_arrival * evidence.arrivals_per_s[about.clamp(max=len(self._observed) - 1)]
        per_s = inside_per_s.new_tensor(FRONTS.shares)[fronts.kind] / (1 / inside_per_s + 1 / FRONTS.most_per_s)
        along_crust = torch.sigmoid((fronts.slowness_s_km - FRONTS.crustal_s_km) / FRONTS.least_slowness_s_km)
        has_room = fronts.least_delay_s < FRONTS.longest_delay_s[Kind.BENEATH]
        return per_s * torch.where(fronts.kind == Kind.REGIONAL, along_crust, (fronts.kind != Kind.BENEATH) | has_room)


def _later_phases_per_s(
    fronts: Fronts, candidate: Tensor, is_known: Bool[Tensor, " front"], strength: Float[Tensor, " front"]
) -> Float[Tensor, " front"]:
    """A front is followed by others from the same side, the more the stronger it is."""
    known = fronts[is_known]
    lag_s = fronts.unknowns[:, TIME, None] - known.unknowns[:, TIME]
    per_s = (1 + strength[is_known].clamp(min=0)) * FRONTS.later_s / (FRONTS.later_s + lag_s) ** 2
    turn = (fronts.heading @ known.heading.T).clamp(-1, 1).acos() / math.radians(FRONTS.later_turn_deg)
    same_side = 360 / FRONTS.later_turn_deg * torch.exp(-(turn**2) / 2) / math.sqrt(2 * math.pi)
    follows = (lag_s > 0) & (candidate[:, None] != candidate[is_known]) & (fronts.kind[:, None] < Kind.REGIONAL)
    return torch.where(follows, per_s * (1 + same_side) / 2, 0).sum(1) / 3  # half from anywhere; three kinds
