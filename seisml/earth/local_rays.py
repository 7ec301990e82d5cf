"""First-arrival times in a layered model, for any depth of source and receiver.

The model is flattened (so the Earth's curvature counts) and cut into thin uniform layers. The first arrival is
then the direct ray or a wave along one of the layers, and both follow from the delay time
``tau(p) = sum of thickness * sqrt(slowness² - p²)``. Low-velocity layers need no special care: a layer carries a
wave only if it is faster than all that the ray crosses to reach it.
"""

import numpy as np

from seisml.earth.geodesy import EARTH_RADIUS_KM
from seisml.earth.velocity import VelocityModel

_N_THIN_LAYERS = 300
_DIRECT_SINES = np.sin(np.linspace(0, np.pi / 2, 96))


def first_arrivals_s(
    model: VelocityModel, wave: str, receiver_depth_km: np.ndarray, depth_km: np.ndarray, distance_km: np.ndarray
) -> np.ndarray:
    """Travel time by receiver depth, source depth and distance."""
    faces_km = _layer_faces_km(model, np.concatenate([receiver_depth_km, depth_km]), float(distance_km.max()))
    middle_km = (faces_km[:-1] + faces_km[1:]) / 2
    thickness_km = np.diff(-EARTH_RADIUS_KM * np.log1p(-faces_km / EARTH_RADIUS_KM))
    slowness = (1 - middle_km / EARTH_RADIUS_KM) / model.speed(wave, middle_km)

    # Row k: delay and offset, summed from the top to each face, of the ray that runs level in layer k.
    vertical = np.sqrt((slowness**2 - slowness[:, None] ** 2).clip(min=0))
    blocks = vertical == 0
    delay_s = _running_sum(thickness_km * vertical)
    offset_km = _running_sum(np.where(blocks, 0, thickness_km * slowness[:, None] / np.where(blocks, 1, vertical)))
    n_blocking = _running_sum(blocks)
    layer = np.arange(len(slowness))

    def nearest_face(depths_km: np.ndarray) -> np.ndarray:
        return np.abs(faces_km - depths_km[:, None]).argmin(axis=1)

    times_s = np.empty((len(receiver_depth_km), len(depth_km), len(distance_km)))
    for i, receiver in enumerate(nearest_face(receiver_depth_km)):
        for j, source in enumerate(nearest_face(depth_km)):
            top, bottom = sorted((receiver, source))
            near_face = np.where(layer < top, layer + 1, layer)

            def both_legs(summed: np.ndarray, faces: np.ndarray = near_face, ends: tuple = (top, bottom)) -> np.ndarray:
                return np.abs(summed[layer, faces, None] - summed[:, ends]).sum(axis=1)

            carries = ((layer < top) | (layer >= bottom)) & (both_legs(n_blocking) == 0)
            along_s = slowness[carries, None] * distance_km + both_legs(delay_s)[carries, None]
            along_s[distance_km < both_legs(offset_km)[carries, None]] = np.inf
            direct_s = _direct_s(slowness[top:bottom], thickness_km[top:bottom], distance_km)
            times_s[i, j] = np.minimum(direct_s, along_s.min(axis=0, initial=np.inf))
    return times_s


def _direct_s(slowness: np.ndarray, thickness_km: np.ndarray, distance_km: np.ndarray) -> np.ndarray:
    """The direct ray's curve is convex, and so is the upper envelope of its tangents ``tau(p) + p x``."""
    if not len(slowness):
        return np.full_like(distance_km, np.inf)
    ray_parameter = slowness.min() * _DIRECT_SINES[:, None]
    delay_s = np.sqrt((slowness**2 - ray_parameter**2).clip(min=0)) @ thickness_km
    return (delay_s[:, None] + ray_parameter * distance_km).max(axis=0)


def _layer_faces_km(model: VelocityModel, needed_km: np.ndarray, farthest_km: float) -> np.ndarray:
    top_km = min(needed_km.min(), model.depth_km[0])
    bottom_km = min(needed_km.max() + farthest_km / 3, 2800)  # no first arrival dives deeper
    # Thinnest at the top, where gradients are steep.
    thin_km = top_km + (bottom_km - top_km) * np.linspace(0, 1, _N_THIN_LAYERS) ** 2
    return np.unique(np.concatenate([thin_km, needed_km, model.depth_km[model.depth_km < bottom_km]]).round(5))


def _running_sum(values: np.ndarray) -> np.ndarray:
    return np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
