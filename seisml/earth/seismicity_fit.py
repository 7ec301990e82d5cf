"""Fitting a seismicity map to a catalog."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree
from torch import Tensor

from seisml.batching import host, tensor
from seisml.earth.geodesy import EARTH_RADIUS_KM
from seisml.earth.seismicity import Seismicity

_DEPTH_NEIGHBOURS = 24
_WIDTH_NEIGHBOUR = 4


def fit_raster(
    pixels: Float[Tensor, "north east 3"],
    place: Float[Tensor, "event 3"],
    depth_km: Float[Tensor, " event"],
    fallback: Seismicity,
    fallback_share: float,
    area_km2: float,
    width_range_km: tuple[float, float],
) -> Float[Tensor, "north east 4"]:
    """Smooth the events onto the pixels, and lean on ``fallback`` wherever there are few.

    Each event is spread over the distance to its fourth neighbour, so that dense zones stay sharp and lone events
    stand for a wide area. ``fallback_share`` of the rate is the floor: no place is ever ruled out.
    """
    pixel_km, event_km = (EARTH_RADIUS_KM * host(points).reshape(-1, 3) for points in (pixels, place))
    depths_km = host(depth_km)
    base = fallback.at(pixels.reshape(-1, 3))
    events, pixel_tree = KDTree(event_km), KDTree(pixel_km)

    width_km = events.query(event_km, [_WIDTH_NEIGHBOUR + 1])[0][:, 0].clip(*width_range_km)
    density = np.zeros(len(pixel_km))
    deepest_km = np.zeros(len(pixel_km))
    for centre, width, depth in zip(event_km, width_km, depths_km, strict=True):
        near = np.array(pixel_tree.query_ball_point(centre, 3.5 * width), dtype=int)
        apart_km = np.linalg.norm(pixel_km[near] - centre, axis=1)
        density[near] += np.exp(-((apart_km / width) ** 2) / 2) / (2 * np.pi * width**2)
        reached = near[apart_km < 3 * width_range_km[0]]
        deepest_km[reached] = np.maximum(deepest_km[reached], 1.15 * depth + width_range_km[0] / 2)
    rate = fallback_share * host(base.relative_rate) + (1 - fallback_share) * area_km2 * density / len(event_km)

    apart_km, neighbour = events.query(pixel_km, list(range(1, min(_DEPTH_NEIGHBOURS, len(event_km)) + 1)))
    weight = np.exp(-((apart_km / (2 * width_range_km[0])) ** 2) / 2)
    total = weight.sum(axis=1) + 0.3  # the fallback counts as a third of an event
    centre_km = ((weight * depths_km[neighbour]).sum(axis=1) + 0.3 * host(base.depth_km)) / total
    deviation_km = (weight * np.abs(depths_km[neighbour] - centre_km[:, None])).sum(axis=1)
    base_scale_km = host(base.depth_scale_km)
    scale_km = np.maximum((deviation_km + 0.3 * base_scale_km) / total, 0.5 * base_scale_km)
    raster = np.stack([rate, centre_km, scale_km, np.maximum(deepest_km, host(base.deepest_km))], axis=-1)
    return tensor(raster, pixels.device).view(*pixels.shape[:2], 4)
