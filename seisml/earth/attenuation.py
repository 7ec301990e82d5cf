"""How amplitudes fall off with distance, as log10 of the loss: size = log10(amplitude) + attenuation."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads a part when it is first used; these are slow to load, and many runs need none

from seisml.earth.geodesy import KM_PER_DEG
from seisml.earth.parameters import GRID, MODEL
from seisml.errors import InputError
from seisml.tables.columns import Column, RawTable, typed

MB_COLUMNS = (
    Column("distance_deg", required=True, filled=True, low=0, high=180),
    Column("depth_km", required=True, filled=True),
    Column("q", required=True),
)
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
        table = scipy.interpolate.RegularGridInterpolator(
            (self.distance_deg, self.depth_km), self.q, bounds_error=False
        )
        return table(tuple(np.broadcast_arrays(distance_deg, depth_km)))


def check_mb_table(raw: RawTable) -> AttenuationTable:
    rows = typed(raw, MB_COLUMNS)
    raw.refuse(
        rows.duplicated(["distance_deg", "depth_km"]),
        "distance_deg",
        rows["distance_deg"],
        "is listed twice at this depth",
    )
    table = rows.pivot(index="distance_deg", columns="depth_km", values="q")
    if min(table.shape) < 2:
        raise InputError(f"{raw.source}: the table needs at least two distances and two depths")
    if (at_60_deg := table.iloc[np.abs(table.index - 60).argmin(), 0]) > 5:
        raise InputError(
            f"{raw.source}: q is {at_60_deg:g} near 60°, as in tables for "
            "micrometres; subtract 3, since amplitudes are in nm"
        )
    return AttenuationTable(table.index.to_numpy(), table.columns.to_numpy(), table.to_numpy())


def global_attenuation(table: AttenuationTable, distance_deg: np.ndarray, depth_km: np.ndarray) -> np.ndarray:
    """The first P at any distance: the table to 100°, and PKP beyond with the table's dependence on depth."""
    at_edge = table(np.array(100.0), depth_km) - table(np.array(100.0), np.array(15.0))
    beyond = np.interp(distance_deg, [x for x, _ in _PAST_100_DEG], [q for _, q in _PAST_100_DEG]) + at_edge
    # Near a deep source the table has far less loss than spreading alone gives, and so tiny events seem audible.
    spreading = np.log10(np.hypot(distance_deg * KM_PER_DEG, depth_km).clip(1, GRID.deepest_km)) + MODEL.spreading_q
    return np.where(distance_deg <= 100, np.maximum(table(distance_deg.clip(1, 100), depth_km), spreading), beyond)


def local_attenuation(hypocentral_km: np.ndarray) -> np.ndarray:
    """High-frequency peak motion, which falls somewhat faster than a Wood-Anderson record does."""
    return MODEL.spreading * np.log10(hypocentral_km + MODEL.nearest_km) + MODEL.loss_per_km * hypocentral_km
