"""Write checkpoints/ellipticity: the coefficients of each teleseismic phase, by EllipticiPy along TauP's rays."""

import numpy as np
import torch
from ellipticipy.tools import ellipticity_coefficients
from obspy.taup import TauPyModel

from seisml.earth.phases import GLOBAL_PHASES, Phase
from seisml.store.checkpoints import save_checkpoint, shipped_checkpoint

DEPTHS_KM = np.array([1.0, 100, 300, 700])
DISTANCES_DEG = np.arange(0.0, 181, 4)
MODEL = TauPyModel("ak135")


def coefficients_s(phase: Phase, depth_km: float, distance_deg: float) -> list[float]:
    rays = MODEL.get_ray_paths(depth_km, distance_deg, [name.split(":")[0] for name in phase.rays])
    if not rays:
        return [np.nan] * 3
    is_ab, is_bc = (phase.rays[0].endswith(branch) for branch in (":ab", ":bc"))
    by_slowness = sorted(rays, key=lambda ray: ray.ray_param)
    ray = by_slowness[-1] if is_ab else by_slowness[0] if is_bc else rays[0]
    zonal, tesseral, sectoral = ellipticity_coefficients(ray)
    # A ray round the far side sets out away from the station.
    return [zonal, -tesseral if ray.purist_distance % 360 > 180.01 else tesseral, sectoral]


def curves_s(phase: Phase, depth_km: float) -> np.ndarray:
    """Past the ends of a phase, they go on straight for one step, and then level."""
    low_deg, high_deg = phase.range_deg
    wanted = DISTANCES_DEG[(low_deg - 4 <= DISTANCES_DEG) & (high_deg + 4 >= DISTANCES_DEG)].clip(0.1, 179.9)
    values = np.array([coefficients_s(phase, depth_km, degrees) for degrees in wanted])
    known = np.isfinite(values).all(axis=1)
    at, values = wanted[known], values[known]
    at = np.r_[2 * at[0] - at[1], at, 2 * at[-1] - at[-2]]
    values = np.vstack([2 * values[0] - values[1], values, 2 * values[-1] - values[-2]])
    return np.stack([np.interp(DISTANCES_DEG, at, column) for column in values.T], axis=1)


if __name__ == "__main__":
    tables = {p.name: np.stack([curves_s(p, depth_km) for depth_km in DEPTHS_KM]) for p in GLOBAL_PHASES if p.rays}
    tables |= {"depth_km": DEPTHS_KM, "distance_deg": DISTANCES_DEG}
    card = {
        "description": "Ellipticity coefficients in s, by phase, source depth, distance and order",
        "data": "Rays in ak135, by ObsPy's TauP",
        "credit": "Computed with EllipticiPy, by S. Russell and others",
    }
    tensors = {name: torch.from_numpy(values).float() for name, values in tables.items()}
    save_checkpoint(shipped_checkpoint("ellipticity"), "ellipticity", tensors, card)
