"""The map in which a 3-D model is laid out. The kinds and their constants are NonLinLoc's."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from seisml.batching import host, tensor
from seisml.earth import geodesy

_SPHERE_KM = 6371.0087714
_SDC_RADIUS_KM, _SDC_FLATTENING, _SDC_AXIS_RATIO_SQUARED = 6378.135, 1 / 298.26, 0.99330647
_NOWHERE_KM = 1e5  # where the places that a map cannot show are put
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Projection:
    """``kind`` is SIMPLE, SDC, or a definition for PROJ that gives km."""

    kind: str
    latitude: float  # of the origin
    longitude: float
    rotation_deg: float = 0.0  # of north, clockwise from the y axis

    def xy_km(self, place: Float[Tensor, "*n 3"]) -> Float[Tensor, "*n 2"]:
        east, north = self._unturned_km(*(host(angle) for angle in geodesy.latitude_longitude(place.double())))
        east, north = (np.nan_to_num(x, nan=_NOWHERE_KM, posinf=_NOWHERE_KM, neginf=_NOWHERE_KM) for x in (east, north))
        cosine, sine = math.cos(math.radians(self.rotation_deg)), math.sin(math.radians(self.rotation_deg))
        return tensor(np.stack((east * cosine + north * sine, north * cosine - east * sine), -1), place.device)

    def axes(self, place: Float[Tensor, " 3"]) -> Float[Tensor, "2 2"]:
        """The change of x and y with a km east, and with a km north."""
        stepped = geodesy.displaced(geodesy.frame(place), place.new_ones(2).diag())
        return self.xy_km(stepped) - self.xy_km(place)

    def places(self, xy_km: Float[Tensor, "*n 2"], near: Float[Tensor, " 3"]) -> Float[Tensor, "*n 3"]:
        """The inverse of ``xy_km``, within a thousand km or so of a known place."""
        per_xy, frame, offset_km = self.axes(near).inverse(), geodesy.frame(near), torch.zeros_like(xy_km)
        for _ in range(_NEWTON_STEPS):
            offset_km = offset_km + (xy_km - self.xy_km(geodesy.displaced(frame, offset_km))) @ per_xy
        return geodesy.displaced(frame, offset_km)

    def _unturned_km(self, latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.kind not in ("SIMPLE", "SDC"):
            return _proj(self.kind)(longitude, latitude)
        east_rad = np.radians((longitude - self.longitude + 180) % 360 - 180)
        if self.kind == "SIMPLE":
            return _SPHERE_KM * east_rad * np.cos(np.radians(latitude)), _SPHERE_KM * np.radians(
                latitude - self.latitude
            )
        # The short distance conversion: degrees are as long as at the origin, but for the cosine halfway.
        origin_rad = _geocentric_rad(self.latitude)
        radius_km = _SDC_RADIUS_KM * (1 - _SDC_FLATTENING * np.sin(origin_rad) ** 2)
        return (
            radius_km * east_rad * np.cos(_geocentric_rad((latitude + self.latitude) / 2)),
            radius_km * (_geocentric_rad(self.latitude + 1) - origin_rad) * (latitude - self.latitude),
        )


def _geocentric_rad(latitude: Any) -> Any:
    return np.arctan(_SDC_AXIS_RATIO_SQUARED * np.tan(np.radians(latitude)))


@cache
def _proj(definition: str) -> Any:
    from pyproj import Proj  # not needed by any other run

    return Proj(definition)
