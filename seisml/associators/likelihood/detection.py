"""Whether a station reports a phase, and how large. Association, station corrections and training all use this.

``excess`` is the level that the event's size predicts there: log10 of the amplitude over the station's threshold.
``probability`` is the chance of a report when the excess is large, dead time included.

Some things go wrong at all stations at once. A large event's levels may say nothing of its size, and its shaking may
hide its later phases. An emergent event is picked only here and there, near or far. Each is another reading of the
whole event, summed with the first, so that it costs a fixed amount however many stations there are.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from jaxtyping import Bool, Float
from torch import Tensor

from seisml.associators.parameters import DETECTION, ODDS
from seisml.earth.seismicity import student_log_density
from seisml.source.parameters import RESIDUALS


@dataclass(frozen=True)
class DetectionModel:
    """Training passes tensors, to fit them. The methods' arguments broadcast against each other."""

    threshold_width: float | Tensor
    level_scale: float | Tensor

    def missed(self, excess: Tensor, probability: Tensor) -> Tensor:
        """The chance of no report."""
        return 1 - probability * torch.sigmoid(excess / self.threshold_width)

    def log_seen(
        self,
        excess: Tensor,
        probability: Tensor,
        level: Tensor,
        log_noise_level: Tensor,
        doubt: Tensor,
        is_first: Tensor,
    ) -> Tensor:
        """Log of the chance of a report, per unit of level where that is measured and not NaN.

        ``doubt`` is the chance that the event's levels say nothing. Such a one is as likely as it would be in noise.
        """
        # Sensors clip and ratios saturate, so a strong signal's level is the less sure.
        variance = self.level_scale**2 + (DETECTION.saturation * F.relu(excess - DETECTION.linear_to)) ** 2
        at_level = student_log_density(level.nan_to_num() - excess, variance, RESIDUALS.tail)
        # A site that rings, or a lucky lull in the noise, can show an event that is far too weak.
        chance = torch.sigmoid(excess / self.threshold_width) + DETECTION.lucky * F.softplus(excess + 1)
        at_any_level = chance.clamp(1e-30, 1).log()
        # A strong event's later phase is measured against the coda of its first, so its level may say nothing.
        in_coda = DETECTION.odd_in_coda * torch.sigmoid((excess - DETECTION.linear_to) / DETECTION.shaking_width)
        odd = torch.maximum(doubt, in_coda * ~is_first).clamp(DETECTION.odd_level, 1 - 1e-7)
        either = torch.logaddexp(at_level + torch.log1p(-odd), at_any_level + log_noise_level + odd.log())
        return torch.where(level.isnan(), at_any_level, either) + probability.clamp(min=1e-9).log()

    def gain(
        self,
        excess: Tensor,
        probability: Tensor,
        level: Tensor,
        log_noise_level: Tensor,
        doubt: Tensor,
        is_first: Tensor,
    ) -> Tensor:
        """Log of a phase's being seen at this level over its being missed."""
        log_seen = self.log_seen(excess, probability, level, log_noise_level, doubt, is_first)
        return log_seen - self.missed(excess, probability).log()

    def gains_by_reading(
        self,
        excess: Float[Tensor, "association size"],
        probability: Float[Tensor, " association"],
        is_first: Bool[Tensor, " association"],
        level: Float[Tensor, " association"],
        log_noise_level: Float[Tensor, " association"],
    ) -> Float[Tensor, "association size doubted hidden"]:
        # With the associations last, where loops are long.
        doubt, probability = (
            excess.new_tensor([0, 1]).view(2, 1, 1, 1),
            shown_and_hidden(probability, is_first)[:, None],
        )
        gains = self.gain(excess.T.contiguous(), probability, level, log_noise_level, doubt, is_first)
        return gains.permute(3, 2, 0, 1)


def shown_and_hidden(probability: Float[Tensor, "*n"], is_first: Bool[Tensor, "*n"]) -> Float[Tensor, "hidden *n"]:
    """With nothing hidden, with the later phases hidden, and with all hidden in part."""
    later_hidden = torch.where(is_first, probability, DETECTION.hidden_factor * probability)
    return torch.stack((probability, later_hidden, DETECTION.patchy_factor * probability))


def log_prior_of_readings(strength: Float[Tensor, "*n"]) -> Float[Tensor, "*n doubted hidden"]:
    """``strength`` is the event's size above the smallest that would be seen there."""
    shaking = torch.sigmoid((strength - DETECTION.strong_shaking) / DETECTION.shaking_width)
    hidden = DETECTION.hidden_if_weak + (DETECTION.hidden_if_strong - DETECTION.hidden_if_weak) * shaking
    doubted = strength.new_tensor([[math.log1p(-DETECTION.odd_event)], [math.log(DETECTION.odd_event)]])
    patchy = torch.full_like(hidden, DETECTION.patchy_share)
    return torch.stack((1 - hidden - patchy, hidden, patchy), -1).log()[..., None, :] + doubted


def smallest_seen(
    attenuation: Float[Tensor, "event station phase"],
    threshold: Tensor,
    opens_record: Bool[Tensor, "event station phase"],
) -> Float[Tensor, " event"]:
    """The size at which a third station sees an event's first arrival."""
    needed = torch.where(opens_record, attenuation + threshold, 1e3).amin(2)
    return needed.kthvalue(min(ODDS.fewest_stations, needed.shape[1]), dim=1)[0]


def log_silence(
    all_missed: Float[Tensor, "*station"], uptime: Float[Tensor, "*station"], is_heard: Bool[Tensor, "*station"]
) -> Float[Tensor, "*station"]:
    """A station that reported nothing of an event may have been off; one that reported anything was not."""
    uptime = uptime.masked_fill(is_heard, 1)
    return torch.addcmul(1 - uptime, uptime, all_missed).clamp(min=1e-30).log()
