"""The odds that a candidate is an event rather than noise, and which arrivals make that case best.

    odds = ∫ rate(place, depth, size) · Π associated (P(seen) · density / noise density) · Π others P(not seen)

The integral over place, depth and time is Laplace's approximation; that over size is a sum. Size is a magnitude
without a zero point, so no unit is assumed: the rate of events is tied to the rate of arrivals instead.
"""

import math
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seisml.associators.candidates import Candidates, Events, Past
from seisml.associators.likelihood.assignment import assigned
from seisml.associators.likelihood.clusters import Clusters
from seisml.associators.likelihood.detection import (
    DetectionModel,
    log_prior_of_readings,
    log_silence,
    shown_and_hidden,
    smallest_seen,
)
from seisml.associators.likelihood.evidence import Evidence
from seisml.associators.parameters import CLUSTERS, DETECTION, ODDS
from seisml.batching import batch_elements, max_by, sum_by, unroll, where
from seisml.earth import geodesy
from seisml.earth.grid import Grid
from seisml.earth.predictions import Prediction, Predictor
from seisml.earth.seismicity import student_log_density
from seisml.source.locate import locate, sensitivities
from seisml.source.observations import Associations, Hypocentres, Residuals, direction_log_density, residuals
from seisml.source.parameters import LOCATOR, RESIDUALS


@dataclass(frozen=True)
class Sized:
    log_ratio: Float[Tensor, " event"]  # over noise, for a source of which one event is expected above ``smallest``
    smallest: Float[Tensor, " event"]  # the size that three stations see
    size: Float[Tensor, " event"]
    level_doubt: Float[Tensor, " event"]


class Likelihood:
    def __init__(self, predictor: Predictor, grid: Grid, evidence: Evidence) -> None:
        self.predictor, self.grid, self.evidence = predictor, grid, evidence
        self.past: Past | None = None
        self._clusters: Clusters | None = None
        self._events_per_arrival = ODDS.events_per_arrival
        observed = evidence.observed
        self._n_measures = observed.n_measures()
        self._is_crustal = observed.time_s.new_tensor([phase.name in ("Pg", "Lg") for phase in predictor.phases])
        self._sizes = observed.time_s.new_tensor(ODDS.sizes)
        gutenberg_richter = (ODDS.beta * torch.gradient(self._sizes)[0]).log() - ODDS.beta * self._sizes
        self._log_size_prior = gutenberg_richter[:, None, None] + log_prior_of_readings(self._sizes)
        # Without amplitudes the thresholds are guesses, and so softer.
        threshold_width = evidence.calibration.threshold_width or (
            DETECTION.threshold_width
            if float(evidence.level.isfinite().double().mean()) > 0.5
            else DETECTION.guessed_threshold_width
        )
        self.detection = DetectionModel(threshold_width, evidence.calibration.level_scale)
        self._station_stride_s = 4 * float(observed.time_s.max() + predictor.table.distance_km[-1])
        self._by_station_s, self._by_station = (observed.station * self._station_stride_s + observed.time_s).sort(
            stable=True
        )
        self._usual_variance_s2 = float(observed.variance[:, 0].median())
        stations = len(predictor.network)
        self._pick_variance_s2 = max_by(observed.station, observed.variance[:, 0], stations).clamp(min=0)

        self._least_size = observed.time_s.new_tensor(predictor.table.least_attenuation) + evidence.thresholds.min()
        self._least_size[:3] = -torch.inf  # P and S, and PKP where there is one, are always looked for
        nodes, weight = grid.sample(predictor.network)
        firsts, station = where(predictor.is_first), torch.arange(stations, device=nodes.device)[:, None]
        predicted = predictor(grid.place[nodes, None, None], grid.depth_km[nodes, None, None], station, firsts)
        smallest = self._smallest_seen(predicted, evidence.thresholds.median(0)[0][:, None], predictor.is_first[firsts])
        self._usual_smallest = -(weight.log() - ODDS.beta * smallest).logsumexp(0) / ODDS.beta

    @property
    def remoteness(self) -> float:
        return self.predictor.table.remoteness

    def knowing(self, predictor: Predictor, evidence: Evidence, known: Events) -> "Likelihood":
        """For the same arrivals. More events are expected near the ``known`` ones."""
        other = copy(self)
        other.predictor, other.evidence = predictor, evidence
        other._clusters = Clusters.of(known, predictor.network, self.grid) if len(known) else None
        return other

    def with_evidence(self, evidence: Evidence) -> "Likelihood":
        """For the same arrivals."""
        other = copy(self)
        other.evidence = evidence
        return other

    def having_found(self, log_odds: Float[Tensor, " event"], may_rise: bool = False) -> "Likelihood":
        """Where many arrivals have yielded few events, few are expected: the doubtful ones are then less likely.

        With ``may_rise`` the reverse holds too.
        """
        other, shift = copy(self), 0.0
        most = math.log(ODDS.most_events_per_arrival / self._events_per_arrival) if may_rise else 0
        n_expected = self._events_per_arrival * len(self._by_station)
        for _ in range(ODDS.rate_rounds):
            probability = (log_odds + shift).sigmoid()
            # A doubtful event is judged by the others, and cannot vouch for itself.
            doubt = probability * (1 - probability)
            n_others = float(probability.sum() - probability @ doubt / (doubt.sum() + 1e-9))
            shift = min(math.log((n_others + ODDS.prior_events) / (n_expected + ODDS.prior_events)), most)
        other._events_per_arrival = self._events_per_arrival * math.exp(shift)
        return other

    def expects_more_than(self, other: "Likelihood") -> bool:
        return self._events_per_arrival > ODDS.least_rate_rise * other._events_per_arrival

    def no_candidates(self) -> Candidates:
        none, index = self.evidence.level[:0], self.evidence.observed.station[:0]
        events = Events(none.view(0, 3), none, none, none.view(0, 4, 4), none, none, none)
        return Candidates(events, Associations(index, index, index), none)

    def fit(self, start: Hypocentres, associations: Associations, n_steps: int, blur_s: float = 0) -> Candidates:
        """Locate each event from these associations, and judge it. ``blur_s`` eases in from a rough start."""
        if not len(start):
            return self.no_candidates()
        placed, predicted = self._placed(start, associations, n_steps, blur_s)
        events, associations = placed.events, placed.associations
        log_volume = 2 * math.log(2 * math.pi) + torch.linalg.slogdet(events.covariance)[1] / 2
        # Who saw it, and how large, holds only about as far from here as the stations are, whatever the times allow.
        reach_km = placed.mean_of(predicted.distance_km) + self.grid.seismicity.at(events.place).depth_km.abs()
        beyond = events.covariance[:, :2, :2] / reach_km[:, None, None].clamp(min=1e-3) ** 2
        log_volume -= torch.linalg.slogdet(beyond + torch.eye(2, device=beyond.device))[1] / 2
        log_odds = events.log_odds + (self._log_rate(events.hypocentres, events.covariance, events.size) + log_volume)
        log_odds += self._chance_of_fix(associations, len(events)).log()
        size, doubt = events.size[associations.event], events.level_doubt[associations.event]
        return Candidates(
            replace(events, log_odds=log_odds.nan_to_num(-torch.inf, neginf=-torch.inf)),
            associations,
            placed.gain + self.detection_gain(associations, predicted, size, doubt),
        )

    def from_seeds(
        self, start: Hypocentres, seeds: Associations, free: Bool[Tensor, " arrival"], n_steps: int
    ) -> Candidates:
        """Locate each from its seeds, and refine. Those that are left with too few stations are dropped."""
        if not len(start):
            return self.no_candidates()
        events = self._placed(start, seeds, LOCATOR.quick_steps)[0].events
        held = self._chosen(events, free)
        kept = Candidates(events, held, torch.zeros_like(held.event)).select(self._chance_of_fix(held, len(events)) > 0)
        return self.fit(kept.events.hypocentres, kept.associations, n_steps)

    def _chance_of_fix(self, associations: Associations, n_events: int) -> Float[Tensor, " event"]:
        """Three stations fix an epicentre. Two do if both give an azimuth, which near a source is seldom enough."""
        n_seen, n_aimed = self.count_stations(associations, n_events)
        return torch.where(n_seen >= ODDS.fewest_stations, 1, torch.where(n_aimed >= 2, self.remoteness, 0.0))

    def _placed(
        self, start: Hypocentres, associations: Associations, n_steps: int, blur_s: float = 0
    ) -> tuple[Candidates, Prediction]:
        """Located and sized. The odds still lack the rate of events, and the gains the amplitudes."""
        observed = self.evidence.observed
        while blur_s**2 > ODDS.least_blur_sigmas**2 * self._usual_variance_s2:
            blurred = replace(observed, variance=observed.variance + observed.variance.new_tensor([blur_s**2, 0, 0]))
            start, _ = locate(self.predictor, self.grid, start, blurred, associations, LOCATOR.quick_steps)
            blur_s /= ODDS.blur_step
        at, covariance = locate(self.predictor, self.grid, start, observed, associations, n_steps)
        source = at[associations.event]
        station = self.evidence.observed.station[associations.arrival]
        predicted = self.predictor(source.place, source.depth_km, station, associations.phase)
        if not (exists := predicted.detection_probability > 0).all():  # the event has moved out of a phase's range
            associations, source, predicted = associations[exists], source[exists], predicted[exists]
        agreement = self.agreement(associations, self._residuals(associations, source.time_s, predicted))
        # Well above the size that its arrivals ask for, the first arrivals that it lacks already rule an event out.
        level = self.evidence.level[associations.arrival].nan_to_num()
        asked = predicted.attenuation + self.evidence.arrival_threshold[associations.arrival] + level
        largest = max_by(associations.event, asked, len(at)) + ODDS.size_margin
        everywhere = (
            (predicted, self.predictor.is_first[phases])
            for _, phases, predicted in self._in_reach(at, largest, width=8)
        )
        sized = self.over_sizes(at.time_s, everywhere, associations, predicted, agreement)
        log_odds = sized.log_ratio - ODDS.beta * (sized.smallest - self._usual_smallest)
        events = Events(at.place, at.depth_km, at.time_s, covariance, sized.size, sized.level_doubt, log_odds)
        return Candidates(events, associations, agreement), predicted

    def over_sizes(
        self,
        origin_s: Float[Tensor, " event"],
        everywhere: Iterable[tuple[Prediction, Bool[Tensor, " phase"]]],
        associations: Associations,
        predicted: Prediction,
        agreement: Float[Tensor, " association"],
        rarer_above: float = math.inf,
    ) -> Sized:
        """What was seen and missed, summed over sizes. ``everywhere`` gives the events in order, some at a time,
        and which of its phases are first arrivals.

        Sizes that are ``rarer_above`` the smallest seen become rare three times as fast.
        """
        evidence, event, arrival = self.evidence, associations.event, associations.arrival
        smallest, silence = self._all_missed(origin_s, everywhere, associations)
        log_prior = self._log_size_prior - 2 * ODDS.beta * (self._sizes - rarer_above).clamp(min=0)[:, None, None]
        sizes, unseen = smallest[:, None] + self._sizes, silence[:, :, None] + log_prior
        columns = (
            self._probability(associations, predicted).float(),
            self.predictor.is_first[associations.phase],
            evidence.level[arrival].float(),
            evidence.log_noise_level[arrival].float(),
        )
        needed = predicted.attenuation + evidence.arrival_threshold[arrival]
        n_at_once = 2 * batch_elements(event.device) // self._log_size_prior.numel()
        held, maybe_held = unseen.new_zeros((2, *unseen.shape), dtype=torch.float32)
        for own, agrees, needs, *rest in zip(
            *(each.split(n_at_once) for each in (event, agreement, needed, *columns)), strict=True
        ):
            gains = self.detection.gains_by_reading((sizes[own] - needs[:, None]).float(), *rest)
            gains = gains.add_(agrees[:, None, None, None].float()).contiguous()
            held.index_add_(0, own, gains)
            # For the size each may be a stray: a loud one would otherwise make the event large, and so stay.
            maybe_held.index_add_(0, own, F.softplus(gains))
        belief, log_ratio = (
            (unseen + maybe_held).flatten(1).softmax(1).view_as(unseen),
            (unseen + held).logsumexp((1, 2, 3)),
        )
        return Sized(log_ratio, smallest, (belief.sum((2, 3)) * sizes).sum(1), belief[:, :, 1].sum((1, 2)))

    def refine(
        self,
        candidates: Candidates,
        free: Bool[Tensor, " arrival"],
        n_steps: int = LOCATOR.steps,
        compete: bool = False,
        blur_s: float = 0,
    ) -> Candidates:
        """Choose each event's associations afresh from the free arrivals, then fit. Those that compete share none."""
        if not len(candidates):
            return candidates
        associations = self._chosen(candidates.events, free, compete, blur_s)
        return self.fit(candidates.events.hypocentres, associations, n_steps, blur_s)

    def _chosen(
        self, events: Events, free: Bool[Tensor, " arrival"], compete: bool = False, blur_s: float = 0
    ) -> Associations:
        associations, gain = self.options(events, free, blur_s)
        gaining = where(gain > 0)
        return self.assign(associations[gaining], gain[gaining], len(events), compete)

    def options(
        self, events: Events, free: Bool[Tensor, " arrival"], blur_s: float = 0
    ) -> tuple[Associations, Float[Tensor, " association"]]:
        """Every free arrival that lies near a predicted phase, with the gain of associating it."""
        found, gains = [], []
        for first, phases, predicted in self._in_reach(events, events.size - ODDS.least_expected_level):
            some = events[first : first + len(predicted.time_s)]
            spread = some.covariance.diagonal(dim1=1, dim2=2)[:, None, None]
            unsure_s2 = predicted.slowness_s_km**2 * (spread[..., 0] + spread[..., 1])
            if self.remoteness:  # origin time makes up for depth in a far P, but not in the depth phases
                per_depth_s_km = predicted.time_per_depth_s_km + ODDS.first_p_per_depth_s_km
                unsure_s2 += self.remoteness * per_depth_s_km**2 * spread[..., 2]
            variance_s2 = predicted.sigma_s**2 + self._pick_variance_s2[:, None]
            gate_s = (
                ODDS.gate_sigmas**2 * variance_s2
                + (ODDS.gate_location_sigmas**2 * unsure_s2).minimum(ODDS.widest_gate_sigmas**2 * variance_s2)
                + ODDS.gate_blurs**2 * blur_s**2
            ).sqrt()
            in_reach = (predicted.detection_probability > 0) & (
                self.expected_levels(some, predicted) > ODDS.least_expected_level
            )
            event, station, phase = in_reach.nonzero().unbind(1)
            slot = where(in_reach.flatten())
            due_s = some.time_s[event] + predicted.time_s.flatten()[slot]
            which, arrival = self.arrivals_near(station, due_s, gate_s.flatten()[slot])
            is_free = where(free[arrival])
            which, arrival = which[is_free], arrival[is_free]
            near = Associations(event[which], arrival, phases[phase[which]])
            gains.append(self._gains(some, near, predicted[near.event, station[which], phase[which]], blur_s))
            found.append(replace(near, event=first + near.event))
        return Associations.concatenate(found), torch.cat(gains)

    def _gains(self, events: Events, associations: Associations, predicted: Prediction, blur_s: float) -> Tensor:
        """With the errors of the events' places."""
        source = events[associations.event]
        residual = self._residuals(associations, source.time_s, predicted)
        station, frame = self.evidence.observed.station[associations.arrival], geodesy.frame(events.place)
        slope = sensitivities(self.predictor, frame[associations.event], station, predicted, self._n_measures)
        residual = replace(residual, variance=residual.variance + ((slope @ source.covariance) * slope).sum(-1))
        residual.variance[:, 0] += blur_s**2
        return self.agreement(associations, residual) + self.detection_gain(
            associations, predicted, source.size, source.level_doubt
        )

    def expected_levels(self, events: Events, everywhere: Prediction) -> Float[Tensor, "event station phase"]:
        return events.size[:, None, None] - everywhere.attenuation - self.evidence.thresholds_at(events.time_s)

    def arrivals_near(self, station: Tensor, time_s: Tensor, reach_s: Tensor) -> tuple[Tensor, Tensor]:
        """Every arrival within reach of each time at its station, as (which time, the arrival)."""
        key_s = station * self._station_stride_s + time_s
        start = torch.searchsorted(self._by_station_s, key_s - reach_s)
        which, position = unroll(start, torch.searchsorted(self._by_station_s, key_s + reach_s) - start)
        return which, self._by_station[position]

    def count_stations(self, associations: Associations, n_events: int) -> tuple[Tensor, Tensor]:
        """Those that saw each event, and those of them that gave an azimuth."""
        observed, n_stations = self.evidence.observed, len(self.predictor.network)
        key = associations.event * n_stations + observed.station[associations.arrival]
        marks = torch.stack((torch.ones_like(key), observed.azimuth_deg[associations.arrival].isfinite()), 1)
        pairs, pair = key.unique(return_inverse=True)
        seen, aimed = sum_by(pairs // n_stations, sum_by(pair, marks, len(pairs)).clamp(max=1), n_events).unbind(1)
        return seen, aimed

    def _in_reach(
        self, events: Hypocentres | Events, size: Float[Tensor, " event"], width: int = 1
    ) -> Iterator[tuple[int, Int[Tensor, " phase"], Prediction]]:
        """Some events at a time, by the first one's index, at every station: the phases that their sizes may show."""
        station = torch.arange(len(self.predictor.network), device=size.device)[:, None]
        n_at_once = max(batch_elements(size.device) // (len(station) * len(self._least_size) * width), 1)
        for first in range(0, max(len(events), 1), n_at_once):
            some = slice(first, first + n_at_once)
            phases = where((self._least_size < size[some, None]).any(0) | (self._least_size == -torch.inf))
            place, depth_km = events.place[some, None, None], events.depth_km[some, None, None]
            yield first, phases, self.predictor(place, depth_km, station, phases)

    def _residuals(self, associations: Associations, origin_s: Tensor, predicted: Prediction) -> Residuals:
        observed = self.evidence.observed[associations.arrival]
        return residuals(self.predictor, observed, associations.phase, origin_s, predicted, self._n_measures)

    def agreement(self, associations: Associations, residual: Residuals) -> Float[Tensor, " association"]:
        """Log of an arrival's density as this phase over its density as noise, leaving out its amplitude."""
        is_array = self.predictor.network.is_array[self.evidence.observed.station[associations.arrival]]
        label = self.evidence.label_likelihood[associations.arrival, self.predictor.is_s[associations.phase].long()]
        timing = student_log_density(residual.value[:, 0], residual.variance[:, 0], RESIDUALS.tail)
        return (
            timing
            + direction_log_density(residual, is_array)
            + label.log()
            + self.evidence.crustal_hint[associations.arrival] * self._is_crustal[associations.phase]
            - self.evidence.log_noise[associations.arrival]
        )

    def detection_gain(self, associations: Associations, predicted: Prediction, size: Tensor, doubt: Tensor) -> Tensor:
        """Log of the phase being seen, at this amplitude, over its being missed."""
        evidence, arrival = self.evidence, associations.arrival
        excess = size - predicted.attenuation - evidence.arrival_threshold[arrival]
        probability = self._probability(associations, predicted)
        is_first = self.predictor.is_first[associations.phase]
        return self.detection.gain(
            excess, probability, evidence.level[arrival], evidence.log_noise_level[arrival], doubt, is_first
        )

    def _probability(self, associations: Associations, predicted: Prediction) -> Float[Tensor, " association"]:
        observed, arrival = self.evidence.observed, associations.arrival
        awake = self.evidence.outside_dead_time_at(observed.time_s[arrival], observed.station[arrival])
        return predicted.detection_probability * awake

    def _smallest_seen(self, predicted: Prediction, threshold: Tensor, is_first: Tensor) -> Float[Tensor, " event"]:
        opens_record = (predicted.detection_probability > 0) & is_first
        return smallest_seen(predicted.attenuation, threshold, opens_record)

    def _all_missed(
        self,
        origin_s: Float[Tensor, " event"],
        everywhere: Iterable[tuple[Prediction, Bool[Tensor, " phase"]]],
        associations: Associations,
    ) -> tuple[Float[Tensor, " event"], Float[Tensor, "event size hidden"]]:
        """The smallest size that is seen, and at each size above it the log chance that no station sees any phase."""
        evidence, first = self.evidence, 0
        heard = torch.zeros((len(origin_s), len(self.predictor.network)), dtype=torch.bool, device=origin_s.device)
        heard[associations.event, evidence.observed.station[associations.arrival]] = True
        station = torch.arange(heard.shape[1], device=heard.device)
        # Filled in place: small results that are kept between the large temporaries keep glibc from reusing their room.
        all_smallest = self._sizes.new_empty(len(origin_s))
        all_missed = self._sizes.new_empty((len(origin_s), len(self._sizes), self._log_size_prior.shape[-1]))
        for predicted, is_first in everywhere:
            some, first = slice(first, first + len(predicted.time_s)), first + len(predicted.time_s)
            threshold, due_s = evidence.thresholds_at(origin_s[some]), origin_s[some, None, None] + predicted.time_s
            smallest = self._smallest_seen(predicted, threshold, is_first)
            excess = (smallest[:, None, None] - predicted.attenuation - threshold).float()
            probability = predicted.detection_probability * evidence.outside_dead_time_at(due_s, station[:, None])
            if evidence.heard_until_s is not None:
                probability = probability * (due_s < evidence.heard_until_s[:, None])
            probability = shown_and_hidden(probability.float(), is_first)
            # As hidden x size x phase x event x station, where the product over phases is quick.
            excess, probability = excess.movedim(2, 0).contiguous(), probability.movedim(3, 1).contiguous()
            missed = self.detection.missed(excess + self._sizes.float()[:, None, None, None], probability[:, None])
            uptime = evidence.uptime_at(torch.where(predicted.detection_probability > 0, due_s, torch.inf).amin(2))
            all_smallest[some] = smallest
            all_missed[some] = log_silence(missed.prod(2), uptime.float(), heard[some]).sum(3).permute(2, 1, 0)
        return all_smallest, all_missed

    def _log_rate(self, at: Hypocentres, covariance: Tensor, size: Tensor) -> Float[Tensor, " event"]:
        """Events per km³ and second, averaged over the error ellipse."""
        axes_km = torch.linalg.cholesky_ex(covariance[:, :2, :2])[0].nan_to_num().mT * ODDS.prior_offset_sigmas
        offsets_km = torch.cat((torch.zeros_like(axes_km[:, :1]), axes_km, -axes_km), dim=1)
        around = geodesy.displaced(geodesy.frame(at.place)[:, None], offsets_km)
        in_depth = self.grid.depth_density(around, at.depth_km[:, None])
        here = (self.grid.seismicity.at(around).relative_rate * in_depth).mean(1) / self.grid.area_km2
        about = torch.searchsorted(self.evidence.observed.time_s, at.time_s.contiguous()).clamp(
            max=len(self._by_station) - 1
        )
        per_arrival = self._events_per_arrival * here
        if self._clusters is not None:
            # Known events vouch for sizes like their own, and less and less for smaller ones.
            smaller = (self._clusters.known.size.quantile(CLUSTERS.small_quantile) - size).clamp(min=0)
            vouched = torch.exp(-CLUSTERS.smaller_power * ODDS.beta * smaller)
            per_arrival = per_arrival + vouched * self._near_known(at, covariance.diagonal(dim1=1, dim2=2))
            # Many known events, of which none comes near this size, show that the picker does not report such.
            doubted = CLUSTERS.doubting_events / (CLUSTERS.doubting_events + len(self._clusters.known))
            unheard = torch.exp(-CLUSTERS.smaller_power * ODDS.beta * (smaller - CLUSTERS.unsure_sizes).clamp(min=0))
            per_arrival = per_arrival - (1 - doubted) * (1 - unheard) * self._events_per_arrival * here
        return (per_arrival * self.evidence.arrivals_per_s[about]).log()

    def log_rise(self, at: Hypocentres, spread: Float[Tensor, "event 4"]) -> Float[Tensor, " event"]:
        """How much likelier the known events make one about each place."""
        in_depth = self.grid.depth_density(at.place, at.depth_km, spread[:, 2].sqrt())
        usual = self._events_per_arrival * self.grid.seismicity.at(at.place).relative_rate * in_depth
        return torch.log1p(self._near_known(at, spread) * self.grid.area_km2 / usual)

    def _near_known(self, at: Hypocentres, spread: Tensor) -> Float[Tensor, " event"]:
        """Events per km³ and per arrival that the known ones imply, with the smaller ones that must come with them."""
        if self._clusters is None:
            return torch.zeros_like(at.time_s)
        known = self._clusters.known
        with_smaller = (ODDS.beta * (known.size.median() - self._usual_smallest)).exp()
        n_events = len(known) * with_smaller.clamp(1, ODDS.most_smaller_events) / ODDS.known_discount
        per_arrival = (n_events / len(self._by_station)).clamp(max=ODDS.most_events_per_arrival)
        return per_arrival * self._clusters.per_km3(at, spread)

    def assign(self, associations: Associations, gain: Tensor, n_events: int, compete: bool) -> Associations:
        return associations[assigned(self.predictor, self.evidence.observed, associations, gain, n_events, compete)]
