"""Tables of travel time, its error, attenuation and detectability, by phase, depth and distance."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from seisml.earth.attenuation import AttenuationTable, global_attenuation, local_attenuation
from seisml.earth.cache import cached
from seisml.earth.empirical import EmpiricalTimes
from seisml.earth.geodesy import HALF_CIRCLE_KM, KM_PER_DEG
from seisml.earth.global_rays import phase_times_s
from seisml.earth.local_rays import first_arrivals_s
from seisml.earth.parameters import MODEL
from seisml.earth.phases import GLOBAL_PHASES, LOCAL_PHASES, Phase
from seisml.earth.velocity import VelocityModel

_METHOD_VERSION = 1
_GLOBAL_DEPTHS_KM = np.concatenate(
    [[0, 4, 8, 12, 16, 20, 25, 30, 35, 42], np.arange(50, 200, 15), np.arange(200, 701, 25)]
)
_MOST_RECEIVER_LEVELS = 24


@dataclass(frozen=True)
class TravelTimes:
    """The four arrays broadcast to phase x receiver level x depth x distance.

    Distances grow with the square of their index, so that they are densest where curves bend the most.
    """

    model: VelocityModel
    phases: tuple[Phase, ...]
    receiver_depth_km: np.ndarray
    depth_km: np.ndarray
    distance_km: np.ndarray
    time_s: np.ndarray  # NaN where the phase does not exist
    sigma_s: np.ndarray
    attenuation: np.ndarray
    detection_probability: np.ndarray

    @property
    def is_global(self) -> bool:
        return self.phases is GLOBAL_PHASES

    def cells(self) -> np.ndarray:
        """One row for each cell between four table nodes, holding all that a prediction in it needs."""
        time_s = self.time_s
        near_top, far_top = time_s[..., :-1, :-1], time_s[..., :-1, 1:]
        near_bottom, far_bottom = time_s[..., 1:, :-1], time_s[..., 1:, 1:]
        width_km, height_km = np.diff(self.distance_km), np.diff(self.depth_km)[:, None]
        slowness = (far_top - near_top) / width_km
        twist = ((far_bottom - near_bottom) / width_km - slowness) / height_km
        bend = np.nan_to_num(np.gradient(slowness, self.distance_km[:-1], axis=-1))
        sigma_s, attenuation, detection_probability = (
            np.broadcast_to(values, time_s.shape)[..., :-1, :-1]
            for values in (self.sigma_s, self.attenuation, self.detection_probability)
        )
        columns = (
            near_top,
            slowness,
            (near_bottom - near_top) / height_km,
            twist,
            uniform_filter1d(bend, 15, axis=-1),  # triplications make the raw curvature spiky
            sigma_s,
            attenuation,
            np.where(np.isfinite(twist), detection_probability, 0),
        )
        return np.nan_to_num(np.stack(columns, axis=-1, dtype=np.float32))


def local_travel_times(
    model: VelocityModel,
    station_depth_km: np.ndarray,
    depth_range_km: tuple[float, float],
    farthest_km: float,
    empirical: EmpiricalTimes | None = None,
) -> TravelTimes:
    """First P and S, from the model or from ``empirical`` curves. Stations share a receiver level when their
    elevations are close."""
    quantum_km = max(float(np.ptp(station_depth_km)) / (_MOST_RECEIVER_LEVELS - 1), 0.01)
    levels_km = np.unique((np.round(station_depth_km / quantum_km) * quantum_km).round(4))
    top_km, bottom_km = depth_range_km
    depth_km = top_km + (bottom_km - top_km) * np.linspace(0, 1, 64) ** 1.6
    breaks_km = model.depth_km[:-1][np.diff(model.depth_km) == 0]
    depth_km = np.unique(np.concatenate([depth_km, breaks_km[(breaks_km > top_km) & (breaks_km < bottom_km)]]).round(4))
    distance_km = farthest_km * np.linspace(0, 1, 192) ** 2
    hypocentral_km = np.hypot(distance_km, depth_km[:, None] - levels_km[:, None, None])
    time_s = (
        empirical(hypocentral_km)
        if empirical
        else cached(
            "local-travel-times",
            (_METHOD_VERSION, model.fingerprint, levels_km, depth_km, distance_km),
            lambda: np.stack([first_arrivals_s(model, wave, levels_km, depth_km, distance_km) for wave in "PS"]),
        )
    )
    # A 1-D model is off by a few percent of the time, until long paths average that out. A stand-in is worse.
    relative = MODEL.stand_in_error if model.is_standard and not empirical else MODEL.relative_error
    ceiling_s = _per_phase(list(MODEL.most_error_s))
    sigma_s = ceiling_s * np.tanh(relative * time_s / ceiling_s)
    attenuation = local_attenuation(hypocentral_km)
    detection_probability = _per_phase([phase.detection_probability for phase in LOCAL_PHASES])
    return TravelTimes(
        model, LOCAL_PHASES, levels_km, depth_km, distance_km, time_s, sigma_s, attenuation, detection_probability
    )


def global_travel_times(model: VelocityModel, mb_table: AttenuationTable) -> TravelTimes:
    phases, depth_km = GLOBAL_PHASES, _GLOBAL_DEPTHS_KM.astype(float)
    distance_km = HALF_CIRCLE_KM * np.linspace(0, 1, 1024) ** 2
    rays = [(p.rays, p.range_deg, p.deepest_km, p.guided_km_s, p.guided_delay_s) for p in phases]
    time_s = cached(
        f"{model.name}-travel-times",
        (_METHOD_VERSION, rays, depth_km, distance_km),
        lambda: phase_times_s(model.name, phases, depth_km, distance_km),
    )[:, None]
    distance_deg = distance_km / KM_PER_DEG
    # Paths that stay in the crust and upper mantle, where the Earth varies the most, are predicted the worst.
    sigma_s = _per_phase([p.sigma_s for p in phases]) * np.interp(
        distance_deg, MODEL.error_distances_deg, MODEL.error_factors
    )
    loss = np.stack([np.interp(distance_deg, [x for x, _ in p.loss], [y for _, y in p.loss]) for p in phases])[
        :, None, None
    ]
    attenuation = global_attenuation(mb_table, distance_deg, depth_km[:, None]) + loss
    apart_from_p = np.interp(depth_km, MODEL.depth_phase_km, (0, 1))[:, None]  # shallower, a depth phase merges with P
    detection_probability = _per_phase([p.detection_probability for p in phases]) * np.where(
        _per_phase([p.is_depth_phase for p in phases]), apart_from_p, 1
    )
    return TravelTimes(
        model, phases, np.zeros(1), depth_km, distance_km, time_s, sigma_s, attenuation, detection_probability
    )


def _per_phase(values: list[float] | list[bool]) -> np.ndarray:
    return np.array(values)[:, None, None, None]
