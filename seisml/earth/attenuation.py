"""How amplitudes fall off with distance, as log10 of the loss: size = log10(amplitude) + attenuation."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator

# Past the core's shadow the curve is that of PKP, which is focused near its caustic.
_PAST_100_DEG = ((100, 4.7), (105, 4.9), (110, 4.7), (116, 4.3), (125, 4.1), (138, 4.15), (143, 3.8), (146, 3.6),
                 (152, 3.8), (160, 4.1), (180, 4.1))  # fmt: skip


@dataclass(frozen=True)
class AttenuationTable:
    """The mb correction q by distance and depth, for zero-to-peak nanometres over seconds."""

    distance_deg: np.ndarray
    depth_km: np.ndarray
    q: np.ndarray

    def __call__(self, distance_deg: np.ndarray, depth_km: np.ndarray) -> np.ndarray:
        """Bilinear, and NaN beyond the table's distances."""
        depth_km = np.clip(depth_km, self.depth_km[0], self.depth_km[-1])
        table = RegularGridInterpolator((self.distance_deg, self.depth_km), self.q, bounds_error=False)
        return table(tuple(np.broadcast_arrays(distance_deg, depth_km)))


def global_attenuation(table: AttenuationTable, distance_deg: np.ndarray, depth_km: np.ndarray) -> np.ndarray:
    """The first P at any distance: the table to 100°, and PKP beyond with the table's dependence on depth."""
    at_edge = table(np.array(100.0), depth_km) - table(np.array(100.0), np.array(15.0))
    beyond = np.interp(distance_deg, [x for x, _ in _PAST_100_DEG], [q for _, q in _PAST_100_DEG]) + at_edge
    return np.where(distance_deg <= 100, table(distance_deg.clip(1, 100), depth_km), beyond)


def local_attenuation(hypocentral_km: np.ndarray) -> np.ndarray:
    """High-frequency peak motion, which falls somewhat faster than a Wood-Anderson record does."""
    return 1.5 * np.log10(hypocentral_km + 0.1) + 0.0015 * hypocentral_km
