"""Arrivals drawn as traces, so that what an arrival at a predicted time is worth takes one look-up.

    worth(t) = log(1 + odds of being seen · label · Student's t(t - arrival time) / rate of noise)

There is a trace for each station, wave and width of that bell. Worths are whole numbers, so that their sums are the
same in any order, on any device.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from seisml.associators.parameters import NEAR
from seisml.batching import Rows, batch_elements
from seisml.earth.seismicity import student_log_density
from seisml.source.parameters import RESIDUALS

UNIT = 1 / 8  # of log odds


@dataclass(frozen=True)
class Marks(Rows):
    """Arrivals in time order. One that may be P or S has a row for each."""

    arrival: Int[Tensor, " mark"]
    channel: Int[Tensor, " mark"]  # its station and wave
    time_s: Float[Tensor, " mark"]
    rarity_s: Float[Tensor, " mark"]  # all that multiplies the bell


@dataclass(frozen=True)
class Widths:
    """The bells' sigmas: a geometric series."""

    least_s: float
    count: int

    @classmethod
    def covering(cls, least_s: float, most_s: float) -> "Widths":
        least_s = NEAR.width_step ** math.floor(math.log(least_s, NEAR.width_step))
        return cls(least_s, max(math.ceil(math.log(most_s / least_s, NEAR.width_step)), 0) + 1)

    def nearest(self, variance_s2: Tensor) -> Tensor:
        steps = (variance_s2.log() / 2 - math.log(self.least_s)) / math.log(NEAR.width_step)
        return steps.round_().clamp_(0, self.count - 1).int()

    def sigma_s(self, width: Tensor) -> Tensor:
        return self.least_s * NEAR.width_step ** width.double()

    def per_s(self, width: Tensor) -> Tensor:
        """Samples of the traces."""
        return (NEAR.samples_per_sigma / self.sigma_s(width)).float()


def worth(off_s: Tensor, sigma_s: Tensor, rarity_s: Tensor) -> Tensor:
    return torch.log1p(rarity_s * student_log_density(off_s, sigma_s**2, RESIDUALS.tail).exp())


def best_prefix(gains: Int[Tensor, "slot *n"]) -> Int[Tensor, "*n"]:
    """``gains.cumsum(0).amax(0)``, several times as fast: neighbouring runs of slots are joined until one is left."""
    total = best = gains
    while (n_runs := len(total)) > 1:
        step = next(factor for factor in range(2, n_runs + 1) if n_runs % factor == 0)
        totals, bests = total.unflatten(0, (-1, step)).unbind(1), best.unflatten(0, (-1, step)).unbind(1)
        total, best = totals[0], bests[0]
        for next_total, next_best in zip(totals[1:], bests[1:], strict=True):
            total, best = total + next_total, torch.maximum(best, total + next_best)
    return best[0]


class Traces:
    def __init__(self, marks: Marks, widths: Widths, n_channels: int, range_s: tuple[float, float]) -> None:
        """Times within the range can be looked up, as seconds since its start."""
        device, n_each_side = marks.time_s.device, round(NEAR.reach_sigmas * NEAR.samples_per_sigma)
        marks = marks[(marks.time_s >= range_s[0]) & (marks.time_s < range_s[1])]
        width = torch.arange(widths.count, device=device)
        per_s, sigma_s = widths.per_s(width).double()[:, None], widths.sigma_s(width)[:, None]
        self._per_s = widths.per_s(width)
        length = ((range_s[1] - range_s[0]) * per_s).long() + 2 * n_each_side + 2
        start = n_channels * (length.cumsum(0) - length) + n_each_side
        self._first = (start + length * torch.arange(n_channels, device=device)).flatten().int()
        self._values = torch.zeros(int(n_channels * length.sum()), dtype=torch.int8, device=device)
        steps = torch.arange(-n_each_side, n_each_side + 1, device=device)
        bell = student_log_density(steps.double() / NEAR.samples_per_sigma, sigma_s**0, RESIDUALS.tail).exp() / sigma_s
        size = max(2 * batch_elements(device) // bell.numel(), 1)
        for some in (marks[at : at + size] for at in range(0, len(marks), size)):
            values = (torch.log1p(some.rarity_s.float()[:, None] * bell.float()[:, None]) / UNIT).round_()
            values = values.clamp_(max=torch.iinfo(torch.int8).max).flatten().to(torch.int8)
            sample = start + length * some.channel + ((some.time_s - range_s[0]) * per_s).long()
            self._values.scatter_reduce_(0, (sample[..., None] + steps).flatten(), values, "amax")

    def first(self, trace: Int[Tensor, "*n"]) -> Int[Tensor, "*n"]:
        """Where each starts. They are numbered by width and then by channel."""
        return self._first.index_select(0, trace.flatten()).view_as(trace)

    def per_s(self, width: Int[Tensor, "*n"]) -> Float[Tensor, "*n"]:
        return self._per_s.index_select(0, width.flatten()).view_as(width)

    def at(self, first: Int[Tensor, "*n"], sample: Float[Tensor, "*n"]) -> Int[Tensor, "*n"]:
        index = sample.int().add_(first)
        return self._values.index_select(0, index.flatten()).view_as(index)
