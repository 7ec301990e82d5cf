"""Whether a station reports a phase, and how large. Association, station corrections and training all use this.

``excess`` is the level that the event's size predicts there: log10 of the amplitude over the station's threshold.
``probability`` is the chance of a report when the excess is large, dead time included.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from jaxtyping import Bool, Float
from torch import Tensor

from seisml.associators.parameters import DETECTION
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

    def log_seen(self, excess: Tensor, probability: Tensor, level: Tensor) -> Tensor:
        """Log of the chance of a report, per unit of level where that is measured and not NaN."""
        variance = excess.new_ones(()) * self.level_scale**2
        at_level = student_log_density(level.nan_to_num() - excess, variance, RESIDUALS.tail)
        # A site that rings, or a lucky lull in the noise, can show an event that is far too weak.
        chance = torch.sigmoid(excess / self.threshold_width) + DETECTION.lucky * F.softplus(excess + 1)
        seen = torch.where(level.isnan(), chance.clamp(1e-30, 1).log(), at_level)
        return seen + probability.clamp(min=1e-9).log()

    def gain(self, excess: Tensor, probability: Tensor, level: Tensor) -> Tensor:
        """Log of a phase's being seen at this level over its being missed."""
        return self.log_seen(excess, probability, level) - self.missed(excess, probability).log()


def log_silence(
    all_missed: Float[Tensor, "*station"], uptime: Float[Tensor, "*station"], is_heard: Bool[Tensor, "*station"]
) -> Float[Tensor, "*station"]:
    """A station that reported nothing of an event may have been off; one that reported anything was not."""
    return torch.where(is_heard, all_missed, 1 - uptime + uptime * all_missed).clamp(min=1e-30).log()
