"""Whole-Earth travel times, interpolated along TauP's phase curves instead of asking it for each distance."""

from collections.abc import Sequence

import numpy as np

from seisml.earth.geodesy import EARTH_RADIUS_KM, KM_PER_DEG
from seisml.earth.phases import Phase


def phase_times_s(
    model_name: str, phases: Sequence[Phase], depth_km: np.ndarray, distance_km: np.ndarray
) -> np.ndarray:
    """The earliest time of each phase by source depth and distance; NaN where it has no ray."""
    from obspy.taup import TauPyModel  # slow to import, and not needed once the table is cached
    from obspy.taup.seismic_phase import SeismicPhase

    model = TauPyModel(model_name).model
    angle_rad = distance_km / EARTH_RADIUS_KM
    times_s = np.full((len(phases), len(depth_km), len(distance_km)), np.nan)
    for j, depth in enumerate(depth_km):
        corrected = model.depth_correct(max(depth, 1e-3))  # upgoing rays need a source below the surface
        for i, phase in enumerate(phases):
            if phase.guided_km_s:
                times_s[i, j] = np.hypot(distance_km, depth) / phase.guided_km_s + phase.guided_delay_s
            for name in phase.rays:
                curve = SeismicPhase(name.split(":")[0], corrected)
                points = _branch(np.stack([curve.dist, curve.time, curve.ray_param]), name)
                times_s[i, j] = np.fmin(times_s[i, j], _earliest_s(points[0], points[1], points[2], angle_rad))
    for i, phase in enumerate(phases):
        near_deg, far_deg = phase.range_deg
        times_s[i][:, (distance_km < near_deg * KM_PER_DEG) | (distance_km > far_deg * KM_PER_DEG + 1e-6)] = np.nan
        times_s[i][depth_km > phase.deepest_km] = np.nan
    return times_s


def _branch(points: np.ndarray, name: str) -> np.ndarray:
    """The ab or bc side of a core phase's caustic, where the name asks for one."""
    if ":" not in name or not points.size:
        return points
    caustic = int(points[0].argmin())
    return points[:, : caustic + 1] if name.endswith("ab") else points[:, caustic:]


def _earliest_s(dist_rad: np.ndarray, time_s: np.ndarray, slope_s_rad: np.ndarray, angle_rad: np.ndarray) -> np.ndarray:
    """Cubic Hermite interpolation in every stretch of the curve that covers a distance, then the earliest."""
    width = np.diff(dist_rad)
    start = np.flatnonzero(width != 0)[:, None]
    if not len(start):
        return np.full_like(angle_rad, np.nan)
    width = width[start]
    if dist_rad.min() > np.pi:  # PKKP comes round the far side
        angle_rad = 2 * np.pi - angle_rad
    x = (angle_rad - dist_rad[start]) / width
    stretch, column = np.nonzero((x >= -1e-9) & (x <= 1 + 1e-9))
    x, width, first = x[stretch, column], width[stretch, 0], start[stretch, 0]
    rise = time_s[first + 1] - time_s[first]
    bend = (1 - x) * (slope_s_rad[first] * width - rise) - x * (slope_s_rad[first + 1] * width - rise)
    earliest_s = np.full_like(angle_rad, np.nan)
    np.fmin.at(earliest_s, column, time_s[first] + x * rise + x * (1 - x) * bend)
    return earliest_s
