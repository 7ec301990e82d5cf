"""Learning a block's conditions from its own reference events, before the doubtful ones are judged.

A 1-D model is late at one station and early at another, and some stations see more than others. Reference events show
by how much. Where there are none, as in scrambled picks, nothing is learned and nothing changes.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from seisml.associators.candidates import Events
from seisml.associators.likelihood.detection import log_silence
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import BELL_AREA, CORRECTIONS
from seisml.batching import sum_by
from seisml.earth.geodesy import distance_km, normalised
from seisml.earth.parameters import MODEL
from seisml.earth.predictions import Prediction, Predictor, StationTerms, TermsNear
from seisml.earth.seismicity import student_log_density
from seisml.source.parameters import RESIDUALS


def corrected(predictor: Predictor, likelihood: Likelihood, reference: Events) -> Predictor:
    """``predictor`` has learned nothing from the stream; ``likelihood`` is the one that found the reference events."""
    best = reference[reference.log_odds.argsort(descending=True, stable=True)]
    if likelihood.grid.is_global:
        # Paths from far-apart sources share little, so on the globe only a sequence teaches, and only for its place.
        best, centre = _largest_sequence(best)
        if len(best) < CORRECTIONS.fewest_in_sequence:
            return predictor
        best = best[: CORRECTIONS.most_in_sequence]
        terms = _station_terms(likelihood, best, predictor.everywhere(best.place, best.depth_km))
        return predictor.corrected(TermsNear(terms, centre, CORRECTIONS.sequence_km))
    if len(best) < CORRECTIONS.fewest_events:
        return predictor
    best = best[: CORRECTIONS.most_events]
    return predictor.corrected(_station_terms(likelihood, best, predictor.everywhere(best.place, best.depth_km)))


def _largest_sequence(events: Events) -> tuple[Events, Float[Tensor, " 3"]]:
    is_near = distance_km(events.place[:, None], events.place) < CORRECTIONS.sequence_km
    members = events[is_near[is_near.sum(1).argmax()]]
    return members, normalised(members.place.mean(0))


def _station_terms(likelihood: Likelihood, events: Events, predicted: Prediction) -> StationTerms:
    evidence, observed = likelihood.evidence, likelihood.evidence.observed
    _, n_stations, n_phases = predicted.time_s.shape
    due_s = events.time_s[:, None, None] + predicted.time_s
    sigma_s = (predicted.sigma_s**2 + observed.variance[:, 0].median()).sqrt().flatten()
    slot, arrival = likelihood.arrivals_near(
        torch.arange(due_s.numel(), device=due_s.device) // n_phases % n_stations,
        due_s.flatten(),
        CORRECTIONS.reach_sigmas * sigma_s,
    )
    channel, n_channels = slot % (n_stations * n_phases), n_stations * n_phases
    is_s = likelihood.predictor.is_s[slot % n_phases].long()
    label = (evidence.label_likelihood / evidence.label_likelihood.sum(1, keepdim=True))[arrival, is_s]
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
    for _ in range(CORRECTIONS.fit_rounds):
        off = late - shift[channel]
        odds = (
            label
            * student_log_density(off, scale[channel] ** 2, RESIDUALS.tail).exp()
            * (share / (1 - share) / stray)[channel]
        )
        belongs = odds / (1 + sum_by(slot, odds, due_s.numel())[slot])
        weight = belongs * (RESIDUALS.tail + 1) / (RESIDUALS.tail + (off / scale[channel]) ** 2)
        count = sum_by(channel, belongs, n_channels)
        shift = sum_by(channel, weight * late, n_channels) / (sum_by(channel, weight, n_channels) + 1 / (1 + shift**2))
        # Residuals of located events are smaller than errors of prediction, hence the floor.
        scale = (
            (
                (sum_by(channel, weight * off**2, n_channels) + CORRECTIONS.prior_events)
                / (count + CORRECTIONS.prior_events)
            )
            .sqrt()
            .clamp(CORRECTIONS.least_sigma_factor, CORRECTIONS.most_sigma_factor)
        )
        share = ((count + 0.5) / (len(events) + 1)).clamp(max=CORRECTIONS.most_seen)

    seen = sum_by(slot, belongs, due_s.numel()).view_as(due_s)
    level, log_noise_level = (
        sum_by(slot, belongs * values[arrival], due_s.numel()).view_as(due_s) / seen.clamp(min=1e-9)
        for values in (evidence.level, evidence.log_noise_level)
    )
    attenuation, detection_factor = _sensitivity(likelihood, events, predicted, seen, level, log_noise_level)
    typical_s = (sum_by(channel, belongs * sigma_s[slot], n_channels) / count.clamp(min=1e-9)).view(
        n_stations, n_phases
    )
    return StationTerms(shift.view_as(typical_s) * typical_s, scale.view_as(typical_s), attenuation, detection_factor)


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
    uptime = evidence.uptime_at(due_s[..., 0])[..., None, None, None]
    excess = likelihood.expected_levels(events, predicted)[..., None, None] - losses
    probability = (predicted.detection_probability[..., None, None] * factors).clamp(
        max=MODEL.most_detection_probability
    )
    probability = probability * evidence.outside_dead_time_at(due_s, station[:, None])[..., None, None]
    is_heard = (seen.sum(2) > 0.5)[..., None, None, None]
    level, log_noise_level, seen = (values[..., None, None] for values in (level, log_noise_level, seen))
    if_seen = model.log_seen(excess, probability, level, log_noise_level, events.level_doubt.view(-1, 1, 1, 1, 1))
    if_missed = log_silence(model.missed(excess, probability), uptime, is_heard)
    total = (seen * if_seen + (1 - seen) * if_missed).sum(0)
    belief = (
        (total - (losses / CORRECTIONS.loss_scale) ** 2 / 2 + CORRECTIONS.factor_power * factors.log())
        .flatten(2)
        .softmax(2)
        .view_as(total)
    )
    return (belief * losses).sum((2, 3)), (belief * factors).sum((2, 3))
