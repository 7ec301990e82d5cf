"""One station's first arrivals through a 3-D model, by factored fast marching (Treister and Haber, 2016).

What is kept is the difference from the same solver's times in the model's 1-D mean, over the straight distance.
The solver's own errors at sharp interfaces largely cancel in that difference, and it is smooth even at the station.
"""

import numpy as np
from jaxtyping import Float

from seisml.earth.volume import Volume

METHOD_VERSION = 1
_ORDER = 2


def extra_slowness_s_km(
    volume: Volume, node: np.ndarray, shift: np.ndarray, distance_km: Float[np.ndarray, "x y"]
) -> Float[np.ndarray, "wave x y z"]:
    """On the cells' centres moved by ``shift`` cells, which puts ``node`` exactly at the station.

    ``distance_km`` leads from there to each column over the Earth, as the 1-D times take it, and not over the map.
    """
    from eikonalfm import factored_fast_marching

    x_km, y_km, z_km = ((np.arange(n) - at) * km for n, at, km in zip(volume.shape, node, volume.cell_km, strict=True))
    straight_km = np.sqrt((x_km[:, None] ** 2 + y_km**2)[..., None] + z_km**2, dtype=np.float32)
    stretch = np.hypot(distance_km[..., None], z_km, dtype=np.float32) / straight_km.clip(min=1e-9)
    stretch[tuple(node)] = 1
    step_km = volume.cell_km[:2].min()
    ring, outward = np.divmod(distance_km / step_km, 1)
    ring, outward = ring.astype(int), outward[..., None].astype(np.float32)

    extra = np.empty(volume.slowness_s_km.shape, np.float16)  # good to a millisecond in 100 km
    for wave, (slowness, mean) in enumerate(zip(volume.slowness_s_km, volume.mean_slowness_s_km, strict=True)):
        section = np.tile(1 / _shifted(mean, shift[2:]), (ring.max() + 2, 1))
        layered = factored_fast_marching(section, (0, int(node[2])), (step_km, volume.cell_km[2]), _ORDER)
        layered = layered.astype(np.float32)
        whole = factored_fast_marching(1 / _shifted(slowness, shift), node.tolist(), volume.cell_km.tolist(), _ORDER)
        extra[wave] = whole - stretch * (layered[ring] * (1 - outward) + layered[ring + 1] * outward)
    return extra


def _shifted(values: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Linear between cells, and constant past the ends."""
    for axis, share in enumerate(shift.tolist()):
        beside = np.arange(values.shape[axis]) + (1 if share > 0 else -1)
        values = values + abs(share) * (values.take(beside, axis, mode="clip") - values)
    return values
