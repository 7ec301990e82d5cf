"""Predictions for the search: exact at nodes, and as envelopes over the cells that hold them.

Nothing is stored per node and station. A prediction depends only on distance and depth, so cells of like radius
and depth range share one table over distance, which holds the extremes within that radius.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from seisml.associators.parameters import FITNESS
from seisml.batching import host, tensor
from seisml.earth.geodesy import EARTH_RADIUS_KM
from seisml.earth.grid import Grid
from seisml.earth.predictions import Predictor
from seisml.earth.tree import nest


class Envelope(NamedTuple):
    """Middles, and the slack to either side. Variances are those of the prediction and the grid."""

    time_s: Tensor
    time_slack_s: Tensor
    slowness_s_deg: Tensor
    slowness_slack_s_deg: Tensor
    azimuth_slack_deg: Tensor
    azimuth_variance: Tensor
    least_time_variance: Tensor
    most_time_variance: Tensor
    detection: Tensor


@dataclass(frozen=True)
class Cells:
    n_nodes: int
    children: Int[Tensor, "8 cell"]
    level: Int[Tensor, " cell"]
    centre: Float[Tensor, "3 cell"]
    prior: Float[Tensor, " cell"]
    first_row: Int[Tensor, " cell"]  # of its table
    tables: Float[Tensor, "9 row"]
    n_bins: int
    bin_km: float
    lead_s: Float[Tensor, " node"]  # taken off every time from this node: it cancels in pairs, and slackens bounds
    static_s: Float[Tensor, "station curve"]  # what each station's elevation adds
    longest_s: Float[Tensor, " curve"]
    typical_sigma_s: float
    lateral_s: Float[Tensor, "cell station curve 2"] | None  # what a 3-D model adds: its middle and slack

    @property
    def root(self) -> int:
        return len(self.level) - 1

    def centres(self, cell: Int[Tensor, "*n"]) -> Float[Tensor, "*n 3"]:
        return self.centre.index_select(1, cell.flatten()).view(3, *cell.shape).movedim(0, -1)

    def envelope(self, cell: Tensor, station: Tensor, curve: Tensor, distance_km: Float[Tensor, "*n"]) -> Envelope:
        row = (distance_km / self.bin_km).clamp_(max=self.n_bins - 1).int()
        row += self.first_row.index_select(0, cell.flatten()).view(cell.shape) + (curve * self.n_bins).int()
        band = Envelope(*self.tables.index_select(1, row.flatten()).view(len(self.tables), *row.shape))
        if self.lateral_s is None:
            return band
        delay_s, slack_s = self.lateral_s[cell, station, curve].unbind(-1)
        return band._replace(time_s=band.time_s + delay_s, time_slack_s=band.time_slack_s + FITNESS.rounding * slack_s)


def build_cells(grid: Grid, predictor: Predictor, use_detection: bool = True) -> Cells:
    device = predictor.network.device
    farthest_km = grid.farthest_km(predictor.network)
    n_bins = min(
        max(round(FITNESS.bins_per_spacing * farthest_km / grid.spacing_km), FITNESS.fewest_bins), FITNESS.most_bins
    )
    bin_km = farthest_km / n_bins
    distance_km = (np.arange(n_bins) + 0.5) * bin_km
    depths_km, depth_index = np.unique(host(grid.depth_km), return_inverse=True)
    curves = _Curves.of(grid, predictor, depths_km, distance_km, use_detection)

    tree = nest(host(grid.place), host(grid.depth_km), depth_weight=FITNESS.depth_weight)
    steps = np.ceil(np.log(np.maximum(tree.radius_km / bin_km, 1)) / math.log(FITNESS.radius_step))
    # One bin more covers the rounding of both distances to bins.
    reach = np.where(np.arange(len(steps)) < len(grid), 0, np.ceil(FITNESS.radius_step**steps) + 1).astype(int)
    shape = (int(reach.max()) + 1, len(depths_km), len(depths_km))
    key = np.ravel_multi_index((reach, -tree.largest(-depth_index), tree.largest(depth_index)), shape)
    keys, kind = np.unique(key, return_inverse=True)
    tables = [
        curves.envelope(n_reached, top, bottom, distance_km)
        for n_reached, top, bottom in zip(*np.unravel_index(keys, shape), strict=True)
    ]
    prior = host(grid.seismicity.at(grid.place).relative_rate) ** FITNESS.prior_power
    lateral_s = predictor.lateral.over_cells(grid.place, grid.depth_km, tree.largest) if predictor.lateral else None
    return Cells(
        n_nodes=len(grid),
        children=tensor(tree.children.T, device, torch.long),
        level=tensor(tree.level, device, torch.long),
        centre=tensor(tree.centre.T, device, torch.float32),
        prior=tensor(tree.largest(prior), device, torch.float32),
        first_row=tensor(kind * tables[0].shape[1], device, torch.int),
        tables=torch.from_numpy(np.concatenate(tables, axis=1)).to(device),
        n_bins=n_bins,
        bin_km=bin_km,
        lead_s=tensor(curves.lead_s[depth_index], device),
        static_s=curves.static_s,
        longest_s=tensor(curves.time_s.max(axis=(0, 2)), device)
        + (0 if lateral_s is None else lateral_s[-1].sum(-1).amax(0)),
        typical_sigma_s=float(np.sqrt(np.median(curves.time_variance))),
        lateral_s=lateral_s,
    )


@dataclass(frozen=True)
class _Curves:
    """By depth x curve x distance, for a station at the network's median elevation.

    The globe has one curve, the first arrival; a regional grid has P and S.
    """

    time_s: np.ndarray
    slowness_s_deg: np.ndarray
    time_variance: np.ndarray
    azimuth_variance: np.ndarray
    detection: np.ndarray
    lead_s: np.ndarray
    static_s: Tensor

    @classmethod
    def of(
        cls, grid: Grid, predictor: Predictor, depths_km: np.ndarray, distance_km: np.ndarray, use_detection: bool
    ) -> "_Curves":
        network, device = predictor.network, predictor.network.device
        distance, depth = tensor(distance_km, device), tensor(depths_km, device)[:, None, None]
        if "PKP" in (names := [phase.name for phase in predictor.phases]):
            phase = torch.where(
                distance < FITNESS.core_shadow_deg * math.pi / 180 * EARTH_RADIUS_KM,
                names.index("P"),
                names.index("PKP"),
            )[None]
        else:
            phase = torch.arange(2, device=device)[:, None]
        middle = network.depth_km.argsort()[len(network) // 2][None]
        # Corrections by source region are left to the locator: the search keeps the model's wider tolerances.
        predicted = predictor.uncorrected.along(distance, torch.zeros_like(distance), depth, middle, phase)

        stations = torch.arange(len(network), device=device)[:, None]
        typical = (
            distance[len(distance) // FITNESS.typical_distance_part][None],
            distance[:1],
            depth[len(depth) // FITNESS.typical_depth_part, 0],
        )
        at_each = predictor.along(*typical, stations, phase[:, 0]).time_s
        time_s, per_depth = host(predicted.time_s), host(predicted.time_per_depth_s_km)
        lead_s = (time_s - time_s[0]).mean(axis=(1, 2))
        height_km = np.gradient(depths_km) if len(depths_km) > 1 else np.array([grid.core_bottom_km - grid.top_km])
        unshared_per_depth = per_depth - per_depth.mean(axis=(1, 2), keepdims=True)
        # An event lies anywhere in the box about its node: the variance of a uniform offset is a twelfth.
        across_s, down_s = (
            host(predicted.slowness_s_km) * grid.spacing_km,
            unshared_per_depth * height_km[:, None, None],
        )
        time_variance = FITNESS.tolerance_variances * (host(predicted.sigma_s) ** 2 + (across_s**2 + down_s**2) / 12)
        off_axis_km = EARTH_RADIUS_KM * np.sin(distance_km / EARTH_RADIUS_KM)
        azimuth_variance = FITNESS.tolerance_variances / 12 * np.degrees(grid.spacing_km / off_axis_km) ** 2
        attenuation = host(predicted.attenuation)
        excess = attenuation - np.median(attenuation, axis=2, keepdims=True)
        detection = (
            FITNESS.least_detection
            + (1 - FITNESS.least_detection) / (1 + np.exp((excess - FITNESS.detection_loss) / FITNESS.detection_width))
            if use_detection
            else np.ones_like(excess)
        )
        return cls(
            time_s - lead_s[:, None, None],
            host(predicted.slowness_s_deg),
            time_variance,
            np.broadcast_to(azimuth_variance, time_s.shape),
            detection,
            lead_s,
            at_each - predictor.uncorrected.along(*typical, middle, phase[:, 0]).time_s,
        )

    def envelope(self, reach: int, top: int, bottom: int, distance_km: np.ndarray) -> np.ndarray:
        """The fields of ``Envelope`` for cells that reach this many bins from their centre, over these depths."""

        def most(values: np.ndarray, sign: int = 1) -> np.ndarray:
            over_depth = (sign * values[top : bottom + 1]).max(axis=0)
            return sign * maximum_filter1d(over_depth, 2 * reach + 1, mode="nearest")

        def middle_and_slack(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            low, high = most(values, -1), most(values)
            return (low + high) / 2, (high - low) / 2 * FITNESS.rounding

        radius_rad, distance_rad = reach * 2 * distance_km[0] / EARTH_RADIUS_KM, distance_km / EARTH_RADIUS_KM
        holds_station_or_antipode = np.minimum(distance_rad, np.pi - distance_rad) <= radius_rad
        subtended_deg = np.degrees(np.arcsin((math.sin(radius_rad) / np.sin(distance_rad)).clip(-1, 1)))
        fields = (
            *middle_and_slack(self.time_s),
            *middle_and_slack(self.slowness_s_deg),
            np.where(holds_station_or_antipode, 180, subtended_deg),
            most(self.azimuth_variance),
            most(self.time_variance, -1),
            most(self.time_variance),
            most(self.detection),
        )
        return np.stack(np.broadcast_arrays(*fields), dtype=np.float32).reshape(len(fields), -1)
