"""Events come where others have come: some at the very place, and the rest as widely as those lie apart."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from seisml.associators.candidates import Events
from seisml.associators.parameters import CLUSTERS
from seisml.batching import batch_elements
from seisml.earth import geodesy
from seisml.earth.grid import Grid
from seisml.earth.network import Network
from seisml.earth.scale import nearest_km
from seisml.earth.seismicity import student_log_density
from seisml.source.observations import Hypocentres
from seisml.source.parameters import RESIDUALS


@dataclass(frozen=True)
class Clusters:
    known: Events
    across_km2: Float[Tensor, "2 known"]  # the narrow kernel about each, and the wide one
    down_km2: Float[Tensor, "2 known"]

    @classmethod
    def of(cls, known: Events, network: Network, grid: Grid) -> "Clusters":
        reach_km = nearest_km(network.place, known.place)
        narrow_km = CLUSTERS.narrow_share * reach_km
        thin_km = (CLUSTERS.thin_share * reach_km).clamp(max=grid.core_bottom_km / CLUSTERS.thin_parts)
        apart_km = geodesy.EARTH_RADIUS_KM * torch.cdist(known.place, known.place)
        apart_km, neighbour = apart_km.topk(min(CLUSTERS.neighbours + 1, len(known)), largest=False)
        wide_km = CLUSTERS.wide_share * apart_km[:, -1].minimum(reach_km)
        thick_km = CLUSTERS.wide_share * (known.depth_km[neighbour] - known.depth_km[:, None]).abs().mean(1)
        spread = known.covariance.diagonal(dim1=1, dim2=2)
        across_km2 = narrow_km**2 + torch.stack((0 * wide_km, wide_km)) ** 2 + spread[:, :2].mean(1)
        return cls(known, across_km2, thin_km**2 + torch.stack((0 * thick_km, thick_km)) ** 2 + spread[:, 2])

    def per_km3(self, at: Hypocentres, spread: Float[Tensor, "event 4"]) -> Float[Tensor, " event"]:
        """Sums to 1 over all places. ``spread`` holds the variances of east, north, depth and time."""
        size = max(batch_elements(spread.device) // len(self.known), 1)
        firsts = range(0, max(len(at), 1), size)
        return torch.cat([self._per_km3(at[first : first + size], spread[first : first + size]) for first in firsts])

    def _per_km3(self, at: Hypocentres, spread: Tensor) -> Tensor:
        known, tail, spread = self.known, RESIDUALS.tail, spread.float()
        # Differences are taken in double precision, and the rest in single.
        apart_km2 = (geodesy.EARTH_RADIUS_KM * torch.cdist(at.place, known.place)).float().square_()
        across_km2 = self.across_km2[:, None].float() + spread[:, :2].mean(1, keepdim=True)
        across = (apart_km2 / across_km2).div_(tail).add_(1).pow_(-tail / 2 - 1).div_(2 * math.pi * across_km2)
        down_km2 = self.down_km2[:, None].float() + spread[:, 2, None]
        down = student_log_density((at.depth_km[:, None] - known.depth_km).float(), down_km2, tail).exp_()
        # An event is no reason to expect itself.
        apart_s2 = CLUSTERS.same_origin_sigmas**2 * (spread[:, 3, None] + known.covariance[:, 3, 3])
        return ((across * down).mean(0) * ((at.time_s[:, None] - known.time_s) ** 2 > apart_s2)).mean(1).double()
