"""What the Earth's flattening adds to teleseismic times (Dziewonski and Gilbert, 1976).

    delay = Σ over m from 0 to 2 of  σ_m(phase, depth, distance) · P_2m(cos colatitude) · cos(m · azimuth)

Colatitude and azimuth are the source's. ``scripts/tabulate_ellipticity.py`` writes the coefficients σ.
"""

from functools import cache

import numpy as np
import scipy  # loads a part when it is first used; these are slow to load, and many runs need none
import torch
from jaxtyping import Float, Int
from safetensors.numpy import load_file
from torch import Tensor

from seisml.batching import tensor
from seisml.earth.geodesy import EARTH_RADIUS_KM, KM_PER_DEG
from seisml.earth.travel_times import TravelTimes
from seisml.resources import shipped

# physics: the correction fades in between these distances; nearer, it is a tenth of the crust's own variations
_FADE_IN_KM = (5 * KM_PER_DEG, 10 * KM_PER_DEG)


class Ellipticity:
    """Constant within each cell of a table's depths and distances."""

    def __init__(self, table: TravelTimes, device: torch.device) -> None:
        depth_km, distance_km = ((x[1:] + x[:-1]) / 2 for x in (table.depth_km, table.distance_km))
        stored, sigma_s = _stored(), np.zeros((len(table.phases), len(depth_km), len(distance_km), 3))
        for index, phase in enumerate(table.phases):
            if phase.name in stored:
                by_depth = scipy.interpolate.make_interp_spline(stored["depth_km"], stored[phase.name], k=1)(depth_km)
                sigma_s[index] = scipy.interpolate.make_interp_spline(stored["distance_deg"], by_depth, k=1, axis=1)(
                    distance_km / KM_PER_DEG
                )
        sigma_s *= np.interp(distance_km, _FADE_IN_KM, (0, 1))[:, None]
        self._nearest_km = table.distance_km[np.argmax(distance_km > _FADE_IN_KM[0])]
        self._sigma_s = tensor(sigma_s.reshape(-1, 3) * [0.5, 3**0.5, 3**0.5 / 2], device, torch.float32)

    @staticmethod
    def matters_to(table: TravelTimes) -> bool:
        return bool(table.distance_km[-2] > _FADE_IN_KM[0])

    def reaches(self, distance_km: Tensor) -> bool:
        return bool((distance_km >= self._nearest_km).any())

    def __call__(
        self,
        cell: Int[Tensor, "*n"],  # of phase x depth x distance
        distance_km: Float[Tensor, "*n"],
        source_z: Float[Tensor, "*n"],  # the cosine of the colatitude
        station_z: Float[Tensor, "*n"],
    ) -> Float[Tensor, "*n"]:
        angle = distance_km / EARTH_RADIUS_KM
        # The sine of the colatitude times the cosine of the azimuth.
        poleward = ((station_z - source_z * angle.cos()) / angle.sin().clamp(min=1e-6)).clamp(-1, 1).float()
        z = source_z.float()
        zonal, tesseral, sectoral = self._sigma_s.index_select(0, cell.flatten()).view(*cell.shape, 3).unbind(-1)
        return (zonal * (3 * z**2 - 1)).addcmul_(tesseral, z * poleward).addcmul_(sectoral, 2 * poleward**2 + z**2 - 1)


@cache
def _stored() -> dict[str, np.ndarray]:
    return load_file(shipped("checkpoints") / "ellipticity" / "weights.safetensors")
