"""Learning a block's conditions from its own reference events, before the doubtful ones are judged.

A 1-D model is late at one station and early at another, and some stations see more than others. Reference events show
by how much. Where there are none, as in scrambled picks, nothing is learned and nothing changes.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from seisml.associators.candidates import Events
from seisml.associators.likelihood.detection import log_silence
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import BELL_AREA, CORRECTIONS
from seisml.batching import batch_elements, sum_by
from seisml.earth.geodesy import distance_km, normalised
from seisml.earth.parameters import MODEL
from seisml.earth.predictions import Prediction, Predictor, StationTerms, TermsNear
from seisml.earth.scale import blend
from seisml.earth.seismicity import student_log_density
from seisml.source.parameters import RESIDUALS


def corrected(predictor: Predictor, likelihood: Likelihood, reference: Events) -> Predictor:
    """``predictor`` has learned nothing from the stream; ``likelihood`` is the one that found the reference events."""
    radius_km, fewest, most = (
        blend(pair, likelihood.remoteness)
        for pair in (CORRECTIONS.sequence_km, CORRECTIONS.fewest_events, CORRECTIONS.most_events)
    )
    # Paths from far-apart sources share little, so only the largest sequence teaches, and only for its place.
    best = reference[reference.log_odds.argsort(descending=True, stable=True)]
    is_near = distance_km(best.place[:, None], best.place) < radius_km
    best = best[is_near[is_near.sum(1).argmax()]]
    if len(best) < fewest:
        return predictor
    centre, best = normalised(best.place.mean(0)), best[: round(most)]
    terms = _station_terms(likelihood, best, predictor.everywhere(best.place, best.depth_km))
    return predictor.corrected(terms if likelihood.grid.width_km < radius_km else TermsNear(terms, centre, radius_km))


def _station_terms(likelihood: Likelihood, events: Events, predicted: Prediction) -> "BlockTerms":
    evidence, observed = likelihood.evidence, likelihood.evidence.observed
    _, n_stations, n_phases = predicted.time_s.shape
    due_s = events.time_s[:, None, None] + predicted.time_s
    sigma_s = (predicted.sigma_s**2 + observed.variance[:, 0].median()).sqrt().flatten()
    slot, arrival = likelihood.arrivals_near(
        torch.arange(due_s.numel(), device=due_s.device) // n_phases % n_stations,
        due_s.flatten(),
        CORRECTIONS.reach_sigmas * sigma_s,
    )
    # An arrival is no news of one phase's delay if another phase of that wave is due nearer to it.
    is_s, off_s = (
        likelihood.predictor.is_s,
        (observed.time_s[arrival, None] - due_s.flatten(0, 1)[slot // n_phases]).abs(),
    )
    is_rival = (predicted.detection_probability.flatten(0, 1)[slot // n_phases] > 0) & (
        is_s == is_s[slot % n_phases, None]
    )
    is_nearest = off_s.masked_fill(~is_rival, torch.inf).argmin(1) == slot % n_phases
    slot, arrival = slot[is_nearest], arrival[is_nearest]
    channel, n_channels = slot % (n_stations * n_phases), n_stations * n_phases
    label = (evidence.label_likelihood / evidence.label_likelihood.sum(1, keepdim=True))[
        arrival, is_s[slot % n_phases].long()
    ]
    late = (observed.time_s[arrival] - due_s.flatten()[slot]) / sigma_s[slot]  # in sigmas, like all below

    # Start from the fullest stretch of residuals, which need not be the one about zero.
    shifts = torch.arange(
        -CORRECTIONS.reach_sigmas / 2, CORRECTIONS.reach_sigmas, CORRECTIONS.shift_step_sigmas, device=late.device
    )
    crowd = sum_by(channel, label[:, None] * torch.exp(-((late[:, None] - shifts) ** 2) / 2), n_channels)
    crowd += CORRECTIONS.prior_events * torch.exp(-((shifts / CORRECTIONS.prior_shift_sigmas) ** 2) / 2)
    shift = shifts[crowd.argmax(1)].double()
    scale = torch.ones_like(shift)
    # The rest of the stretch shows how many strays to expect under the peak.
    stray = (crowd.median(1)[0] + CORRECTIONS.prior_strays) / (BELL_AREA * len(events))
    share = torch.full_like(shift, 0.5)
    law = _Law(slot, is_s[slot % n_phases].long(), predicted, observed.variance[arrival, 0], sigma_s[slot] ** 2)
    for _ in range(CORRECTIONS.steps):
        off, variance = late - shift[channel], law.variance(scale[channel])
        density = student_log_density(off, variance, RESIDUALS.tail).exp()
        odds = label * density * (share / (1 - share) / stray)[channel]
        belongs = odds / (1 + sum_by(slot, odds, due_s.numel())[slot])
        weight = belongs * (RESIDUALS.tail + 1) / (RESIDUALS.tail + off**2 / variance)
        count = sum_by(channel, belongs, n_channels)
        shift = sum_by(channel, weight * late, n_channels) / (sum_by(channel, weight, n_channels) + 1 / (1 + shift**2))
        # Residuals are smaller than errors of prediction: an event takes four unknowns from them, a channel one.
        event = slot // n_channels
        freedom = 1 + 4 / sum_by(event, belongs, len(events)).clamp(min=4)[event] + 1 / count.clamp(min=1)[channel]
        misfit = weight * freedom * off**2 / variance
        law.fit(misfit, belongs, scale[channel])
        ratio = (sum_by(channel, misfit, n_channels) + CORRECTIONS.prior_scatters / scale**2) / (
            count + CORRECTIONS.prior_scatters
        )
        scale = (scale * ratio.sqrt()).clamp(CORRECTIONS.least_sigma_factor, CORRECTIONS.most_sigma_factor)
        share = ((count + 0.5) / (len(events) + 1)).clamp(max=CORRECTIONS.most_seen)

    shift *= (count - 1).clamp(0, 1)  # one arrival may be a stray, and would prove itself right
    seen = sum_by(slot, belongs, due_s.numel()).view_as(due_s)
    level, log_noise_level = (
        sum_by(slot, belongs * values[arrival], due_s.numel()).view_as(due_s) / seen.clamp(min=1e-9)
        for values in (evidence.level, evidence.log_noise_level)
    )
    attenuation, detection_factor = _sensitivity(likelihood, events, predicted, seen, level, log_noise_level)
    typical_s = (sum_by(channel, belongs * sigma_s[slot], n_channels) / count.clamp(min=1e-9)).view(
        n_stations, n_phases
    )
    terms = StationTerms(shift.view_as(typical_s) * typical_s, scale.view_as(typical_s), attenuation, detection_factor)
    return BlockTerms(terms, law.floor_s2[is_s.long()], law.factor[is_s.long()])


@dataclass(frozen=True)
class BlockTerms:
    """The error of a predicted time is a floor and a multiple of the model's, and then the station's own factor."""

    stations: StationTerms
    floor_s2: Float[Tensor, " phase"]
    factor: Float[Tensor, " phase"]  # on the variance

    def __call__(
        self, predicted: Prediction, source: tuple[Tensor, Tensor] | None, station: Tensor, phase: Tensor
    ) -> Prediction:
        sigma_s = (self.floor_s2[phase] + self.factor[phase] * predicted.sigma_s**2).sqrt()
        return self.stations(replace(predicted, sigma_s=sigma_s), source, station, phase)


class _Law:
    """That floor and multiple, for P and for S, fitted by multiplicative steps."""

    def __init__(self, slot: Tensor, wave: Tensor, predicted: Prediction, pick_s2: Tensor, unit_s2: Tensor) -> None:
        self._wave, self._pick_s2, self._unit_s2 = wave, pick_s2, unit_s2
        self._model_s2 = predicted.sigma_s.flatten()[slot] ** 2
        self.floor_s2 = (
            CORRECTIONS.first_floor * sum_by(wave, self._model_s2, 2) / torch.bincount(wave, minlength=2).clamp(min=1)
        )
        self.factor = torch.ones_like(self.floor_s2)

    def _parts(self, scale: Tensor) -> tuple[Tensor, Tensor]:
        return scale**2 * self.floor_s2[self._wave], scale**2 * self.factor[self._wave] * self._model_s2

    def variance(self, scale: Tensor) -> Tensor:
        """Of each residual, in its unit."""
        return (self._pick_s2 + torch.add(*self._parts(scale))) / self._unit_s2

    def fit(self, misfit: Tensor, belongs: Tensor, scale: Tensor) -> None:
        whole_s2, prior = self.variance(scale) * self._unit_s2, CORRECTIONS.prior_residuals
        floor, factor = (
            (sum_by(self._wave, misfit * part / whole_s2, 2) + prior)
            / (sum_by(self._wave, belongs * part / whole_s2, 2) + prior)
            for part in self._parts(scale)
        )
        self.floor_s2, self.factor = (
            self.floor_s2 * floor,
            (self.factor * factor).clamp(min=CORRECTIONS.least_model_share**2),
        )


def _sensitivity(
    likelihood: Likelihood,
    events: Events,
    predicted: Prediction,
    seen: Float[Tensor, "event station phase"],
    level: Tensor,
    log_noise_level: Tensor,
) -> tuple[Tensor, Tensor]:
    """The extra attenuation and the factor on the detection probability that best explain what each station saw."""
    losses = torch.linspace(-1, 1, CORRECTIONS.n_losses, device=seen.device, dtype=seen.dtype)[:, None]
    factors = seen.new_tensor(CORRECTIONS.detection_factors)
    evidence, model = likelihood.evidence, likelihood.detection
    due_s, station = events.time_s[:, None, None] + predicted.time_s, torch.arange(seen.shape[1], device=seen.device)
    awake = evidence.outside_dead_time_at(due_s, station[:, None])
    by_station = (evidence.uptime_at(due_s[..., 0])[..., None], seen.sum(2, keepdim=True) > 0.5)
    by_phase = (likelihood.expected_levels(events, predicted), predicted.detection_probability, awake)
    columns = [each[..., None, None] for each in (*by_station, *by_phase, seen, level, log_noise_level)]
    doubt, is_first = events.level_doubt.view(-1, 1, 1, 1, 1), likelihood.predictor.is_first[:, None, None]
    n_at_once = max(batch_elements(seen.device) // (seen[:, 0].numel() * len(losses) * len(factors)), 1)
    totals = []
    for some in zip(*(each.split(n_at_once, 1) for each in columns), strict=True):
        uptime, is_heard, excess, usual, awake, share, level, log_noise_level = some
        excess, probability = excess - losses, (usual * factors).clamp(max=MODEL.most_detection_probability) * awake
        if_seen = model.log_seen(excess, probability, level, log_noise_level, doubt, is_first)
        if_missed = log_silence(model.missed(excess, probability), uptime, is_heard)
        totals.append((share * if_seen + (1 - share) * if_missed).sum(0))
    total = torch.cat(totals)
    belief = (
        (total - (losses / CORRECTIONS.loss_scale) ** 2 / 2 + CORRECTIONS.factor_power * factors.log())
        .flatten(2)
        .softmax(2)
        .view_as(total)
    )
    return (belief * losses).sum((2, 3)), (belief * factors).sum((2, 3))
