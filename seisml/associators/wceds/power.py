"""The power of each hypothesis: the mean, over stations with data, of their functions at its predicted arrivals."""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from jaxtyping import Float, Int
from torch import Tensor

from seisml.associators.parameters import STACK
from seisml.batching import host, tensor, where
from seisml.detectors.functions import moving_max
from seisml.earth.predictions import Predictor
from seisml.source.observations import Hypocentres
from seisml.tables.onsets import Onsets


@dataclass(frozen=True)
class Traces:
    """One row for each station and stacked phase. Sample ``k`` is centred on ``first_s + k * step_s``."""

    values: Float[Tensor, "trace time"]
    valid: Float[Tensor, "trace time"]
    first_s: float
    step_s: float

    @classmethod
    def of(cls, onsets: Onsets, paths: "Paths", n_pooled: int, zero_s: float) -> "Traces":
        """The largest of each ``n_pooled`` frames, on a grid aligned to the epoch."""
        skip = -onsets.first_frame % n_pooled
        n_steps = (onsets.levels.shape[2] - skip) // n_pooled
        network, station = paths.predictor.network, host(paths.station)
        ids, values = network.ids[station], np.full((len(station), paths.n_phases, n_steps), np.nan, np.float32)
        for name, functions in zip(onsets.stations, onsets.pooled(skip, n_steps, n_pooled), strict=True):
            values[ids == name] = functions[: paths.n_phases]
        middle_s = np.array((onsets.first_frame + onsets.end_frame) / 2 / onsets.rate_hz)
        values[~network.is_in_place(middle_s)[station]] = np.nan
        pooled = tensor(values.reshape(-1, n_steps), network.device, torch.float32)
        first_s = (onsets.first_frame + skip + (n_pooled - 1) / 2) / onsets.rate_hz - zero_s
        return cls(pooled.nan_to_num(), pooled.isfinite().float(), first_s, n_pooled / onsets.rate_hz)

    def index(self, time_s: Tensor) -> Tensor:
        return ((time_s - self.first_s) / self.step_s).round().long()

    def windowed(self, half_window_s: Float[Tensor, " phase"], background_s: float) -> "Traces":
        """The paper's window about each arrival, less the station's usual level, so that a restless one adds
        nothing."""
        by_phase = self.values.unflatten(0, (-1, len(half_window_s))).unbind(1)
        reaches = (half_window_s / self.step_s).round().long().tolist()
        wide = torch.stack([moving_max(rows, reach) for rows, reach in zip(by_phase, reaches, strict=True)], 1).flatten(
            0, 1
        )
        width = max(round(background_s / self.step_s), 1)
        usual = _sum_about(wide * self.valid, width) / _sum_about(self.valid, width).clamp(min=1)
        return Traces((wide - usual) * self.valid, self.valid, self.first_s, self.step_s)


def _sum_about(values: Float[Tensor, "trace time"], reach: int) -> Float[Tensor, "trace time"]:
    """Of the ``2 * reach`` about each, by a running sum, which in float64 is exact enough over a block."""
    running = (F.pad(row, (reach, reach)).cumsum(0, dtype=torch.float64) for row in values)
    return torch.stack([(row[2 * reach :] - row[: -2 * reach]).float() for row in running])


@dataclass(frozen=True)
class Paths:
    """What is stacked: P and S at each of these stations or, across the whole Earth, the first arrival alone."""

    predictor: Predictor
    station: Int[Tensor, " station"]
    n_phases: int

    def __len__(self) -> int:
        return len(self.station) * self.n_phases

    @property
    def phases(self) -> Int[Tensor, " phase"]:
        """The first arrival is one of two."""
        return where(self.predictor.is_first)[:2] if self.n_phases == 1 else torch.arange(2, device=self.station.device)

    def times_s(self, place: Float[Tensor, "node 3"], depth_km: Float[Tensor, " node"]) -> Float[Tensor, "node trace"]:
        parts = []
        for places, depths in zip(place.split(1024), depth_km.split(1024), strict=True):
            predicted = self.predictor(places[:, None, None], depths[:, None, None], self.station[:, None], self.phases)
            time_s = predicted.time_s.float()
            if self.n_phases == 1:
                time_s = torch.where(predicted.detection_probability[..., 0] > 0, time_s[..., 0], time_s[..., 1])
            parts.append(time_s.flatten(1))
        return torch.cat(parts).clamp_(min=0)


def power_about(traces: Traces, paths: Paths, trials: Hypocentres, n_each_side: int) -> Float[Tensor, "trial time"]:
    """The power of a few hypotheses, each at its own origin time and the steps about it."""
    due = traces.index(trials.time_s[:, None] + paths.times_s(trials.place, trials.depth_km))
    n_traces, length = traces.values.shape
    first = (due - n_each_side).clamp(0, length - 2 * n_each_side - 1) + length * torch.arange(
        n_traces, device=due.device
    )
    total, count = (x.flatten().unfold(0, 2 * n_each_side + 1, 1)[first].sum(1) for x in (traces.values, traces.valid))
    return total / count.clamp(min=STACK.fewest_traces)
