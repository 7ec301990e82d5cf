"""Arrivals as tensors, and how far each is from what an event predicts."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seisml.batching import Rows, host, tensor
from seisml.earth import geodesy
from seisml.earth.predictions import Prediction, Predictor
from seisml.earth.scale import blend
from seisml.earth.seismicity import student_log_density
from seisml.source.parameters import RESIDUALS
from seisml.tables.times import epoch_s


@dataclass(frozen=True)
class Observations(Rows):
    station: Int[Tensor, " arrival"]
    time_s: Float[Tensor, " arrival"]  # since the start of the block, in float64
    azimuth_deg: Float[Tensor, " arrival"]  # NaN where not measured
    slowness_s_deg: Float[Tensor, " arrival"]
    variance: Float[Tensor, "arrival 3"]  # of time, azimuth and slowness; the predicted time's own is added later

    def n_measures(self) -> int:
        """1 if there are times alone, which spares half the work of locating, and else 3."""
        return 3 if (self.azimuth_deg.isfinite() | self.slowness_s_deg.isfinite()).any() else 1


@dataclass(frozen=True)
class Hypocentres(Rows):
    place: Float[Tensor, "event 3"]
    depth_km: Float[Tensor, " event"]
    time_s: Float[Tensor, " event"]


@dataclass(frozen=True)
class Associations(Rows):
    """Each row reads one arrival as one phase of one event."""

    event: Int[Tensor, " association"]
    arrival: Int[Tensor, " association"]
    phase: Int[Tensor, " association"]


@dataclass(frozen=True)
class Residuals(Rows):
    """Observed less predicted time, azimuth and slowness. What was not measured is 0."""

    value: Float[Tensor, "association measure"]
    variance: Float[Tensor, "association measure"]
    measured: Bool[Tensor, "association measure"]


def observe(arrivals: pd.DataFrame, predictor: Predictor, zero_s: float) -> Observations:
    network, table = predictor.network, predictor.table
    station = network.index_of(arrivals)
    slowness = arrivals["slowness_s_deg"].to_numpy()
    ground = np.where(
        host(network.is_array)[station], RESIDUALS.array_slowness_error_s_deg, RESIDUALS.single_slowness_error_s_deg
    )
    # A steep ray has a short slowness vector, which the same error turns through a wider angle.
    ground_deg = np.degrees(
        ground
        / np.nan_to_num(slowness, nan=RESIDUALS.usual_slowness_s_deg).clip(
            RESIDUALS.least_slowness_s_deg, RESIDUALS.most_slowness_s_deg
        )
    )
    # Onsets are as sharp as the frequencies that survive the network's paths.
    near_s = min(RESIDUALS.pick_sigma_s_per_root_km * math.sqrt(table.core_km[0]), RESIDUALS.most_pick_sigma_s)
    usual_pick_s = blend((near_s, RESIDUALS.global_pick_sigma_s), table.remoteness)
    # The last term: slow rays have run shallow, where the Earth is least like the model.
    variance = (
        np.nan_to_num(arrivals["time_sigma_s"].to_numpy(), nan=usual_pick_s) ** 2
        + (usual_pick_s / RESIDUALS.sharpest_pick) ** 2,
        _or_else(arrivals["azimuth_sigma_deg"], ground_deg) ** 2 + ground_deg**2,
        _or_else(arrivals["slowness_sigma_s_deg"], ground) ** 2
        + ground**2
        + (RESIDUALS.shallow_ray_error * np.nan_to_num(slowness - RESIDUALS.shallow_ray_s_deg).clip(min=0)) ** 2,
    )
    columns = (epoch_s(arrivals["time"]) - zero_s, arrivals["azimuth_deg"], slowness, np.stack(variance, axis=1))
    return Observations(tensor(station, network.device, torch.long), *(tensor(c, network.device) for c in columns))


def residuals(
    predictor: Predictor,
    observed: Observations,
    phase: Tensor,
    origin_s: Tensor,
    predicted: Prediction,
    n_measures: int = 3,
) -> Residuals:
    """Every argument has one row per association."""
    late_s = observed.time_s - origin_s - predicted.time_s
    variance_s2 = observed.variance[:, :1] + predicted.sigma_s[:, None] ** 2
    if n_measures == 1:
        return Residuals(late_s[:, None].nan_to_num(), variance_s2, late_s[:, None].isfinite())
    value = torch.stack(
        (
            late_s,
            geodesy.wrapped_deg(observed.azimuth_deg - predicted.azimuth_deg),
            observed.slowness_s_deg - predicted.slowness_s_deg,
        ),
        dim=1,
    )
    is_single = ~predictor.network.is_array[observed.station]
    single_s = predictor.is_s[phase] & is_single
    directions = observed.variance[:, 1:] * torch.where(single_s, RESIDUALS.single_station_s_factor**2, 1.0)[:, None]
    # Polarisation gives slowness only up to the speed of the ground under the station, which sediments lower.
    shallow_s_deg = (predicted.slowness_s_deg - RESIDUALS.usual_slowness_s_deg).clamp(min=0)
    directions[:, 1] += (RESIDUALS.unknown_ground * shallow_s_deg) ** 2 * is_single
    variance = torch.cat((variance_s2, directions), dim=1)
    return Residuals(value.nan_to_num(), variance, value.isfinite())


def direction_log_density(residual: Residuals, is_array: Bool[Tensor, " association"]) -> Float[Tensor, " association"]:
    """Of azimuth and slowness, where measured. Some azimuths have nothing to do with the event."""
    if residual.value.shape[1] == 1:
        return torch.zeros_like(residual.value[:, 0])
    log_density = student_log_density(residual.value[:, 1:], residual.variance[:, 1:], RESIDUALS.tail)
    wild = torch.where(is_array, RESIDUALS.wild_at_array, RESIDUALS.wild_at_single)
    azimuth = torch.logaddexp(log_density[:, 0] + (1 - wild).log(), (wild / 360).log())
    return azimuth * residual.measured[:, 1] + log_density[:, 1] * residual.measured[:, 2]


def _or_else(values: pd.Series, fallback: np.ndarray) -> np.ndarray:
    return np.where(values.isna(), fallback, values)
