"""Where events are expected, and how deep."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from seisml.batching import Rows
from seisml.earth import geodesy


@dataclass(frozen=True)
class Expectation(Rows):
    relative_rate: Tensor  # of epicentres; 1 is the mean over the grid
    depth_km: Tensor  # centre of the depth prior
    depth_scale_km: Tensor
    deepest_km: Tensor  # how far down the grid has nodes


@dataclass(frozen=True)
class Seismicity:
    """A map of ``Expectation``: over latitude and longitude, or over a square about ``centre`` if there is one."""

    raster: Float[Tensor, "north east 4"]
    centre: Float[Tensor, "3 3"] | None = None
    half_width_km: float = 0.0

    @classmethod
    def uniform(cls, depth_km: float, depth_scale_km: float, deepest_km: float, device: torch.device) -> "Seismicity":
        values = [1.0, depth_km, depth_scale_km, deepest_km]
        return cls(torch.tensor(values, dtype=torch.float64, device=device).view(1, 1, 4))

    def without_rates(self) -> "Seismicity":
        """The same depths, with every epicentre equally likely."""
        raster = self.raster.clone()
        raster[..., 0] = 1
        return Seismicity(raster, self.centre, self.half_width_km)

    def at(self, place: Float[Tensor, "*n 3"]) -> Expectation:
        n_north, n_east, _ = self.raster.shape
        if n_north == n_east == 1:
            return Expectation(*self.raster[0, 0].expand(*place.shape[:-1], -1).unbind(-1))
        if self.centre is None:
            latitude, longitude = geodesy.latitude_longitude(place)
            east, north = longitude / 360 + 0.5, latitude / 180 + 0.5
        else:
            east, north = (geodesy.offset_km(self.centre, place) / (2 * self.half_width_km) + 0.5).unbind(-1)
        row, column = (north * n_north).long().clamp(0, n_north - 1), (east * n_east).long().clamp(0, n_east - 1)
        return Expectation(*self.raster[row, column].unbind(-1))


def global_pixels(n_north: int, device: torch.device) -> Float[Tensor, "north east 3"]:
    """The centres of a global raster's pixels."""
    steps = (torch.arange(2 * n_north, dtype=torch.float64, device=device) + 0.5) * 180 / n_north
    return geodesy.unit_vector(*torch.meshgrid(steps[:n_north] - 90, steps - 180, indexing="ij"))


def student_log_density(residual: Tensor, variance: Tensor, tail: float) -> Tensor:
    """Student's t with ``tail`` degrees of freedom, whose scale is the root of ``variance``."""
    constant = math.lgamma((tail + 1) / 2) - math.lgamma(tail / 2) - math.log(tail * math.pi) / 2
    return constant - variance.log() / 2 - (tail + 1) / 2 * torch.log1p(residual**2 / (tail * variance))
