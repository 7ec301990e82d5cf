"""Tables of travel time, its error, attenuation and detectability, by phase, depth and distance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from seisml.earth.attenuation import AttenuationTable, global_attenuation, local_attenuation
from seisml.earth.cache import cached
from seisml.earth.empirical import EmpiricalTimes
from seisml.earth.geodesy import HALF_CIRCLE_KM, KM_PER_DEG
from seisml.earth.global_rays import phase_times_s
from seisml.earth.local_rays import first_arrivals_s
from seisml.earth.parameters import MODEL
from seisml.earth.phases import CRUSTAL_PHASES, GLOBAL_PHASES, LOCAL_PHASES, Phase, bulletin_names
from seisml.earth.velocity import VelocityModel, standard_model

_METHOD_VERSION = 2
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
    core_km: tuple[float, float] = (HALF_CIRCLE_KM, np.inf)  # the longest and deepest path from the grid's core
    remoteness: float = 0.0  # of the network; see ``scale``

    @property
    def has_teleseismic_phases(self) -> bool:
        return self.phases is GLOBAL_PHASES

    @cached_property
    def least_attenuation(self) -> np.ndarray:
        """By phase, wherever it exists."""
        return np.where(np.isfinite(self.time_s), self.attenuation, np.inf).min(axis=(1, 2, 3))

    def names(self, phase: np.ndarray, distance_km: np.ndarray, depth_km: np.ndarray) -> np.ndarray:
        """IASPEI's where the table tells crustal waves from mantle waves, and else plain P and S."""
        own = [each.name for each in self.phases]
        if "Pg" not in own:
            return np.array(own)[phase]
        has_parted = _has_parted(self.time_s[own.index("Pg"), 0], self.time_s[0, 0])
        moho_km = self.depth_km[has_parted.any(axis=1)].max()
        crossover_km = self.distance_km[has_parted.argmax(axis=1)][self.depth_km <= moho_km]
        crossover_deg = np.interp(depth_km, self.depth_km[self.depth_km <= moho_km], crossover_km) / KM_PER_DEG
        return bulletin_names(np.array(own)[phase], distance_km / KM_PER_DEG, depth_km, moho_km, crossover_deg)

    def cells(self) -> np.ndarray:
        """One row for each cell between four table nodes, holding all that a prediction in it needs."""
        n_phases, n_levels, n_depths, n_distances = self.time_s.shape
        cells = np.empty((n_phases, n_levels, n_depths - 1, n_distances - 1, 8), np.float32)
        for level in range(n_levels):  # all at once would take several times the room
            cells[:, level] = self._cells_at(level)
        return cells

    def _cells_at(self, level: int) -> np.ndarray:
        time_s = self.time_s[:, level]
        near_top, far_top = time_s[..., :-1, :-1], time_s[..., :-1, 1:]
        near_bottom, far_bottom = time_s[..., 1:, :-1], time_s[..., 1:, 1:]
        width_km, height_km = np.diff(self.distance_km), np.diff(self.depth_km)[:, None]
        slowness = (far_top - near_top) / width_km
        twist = ((far_bottom - near_bottom) / width_km - slowness) / height_km
        bend = np.nan_to_num(np.gradient(slowness, self.distance_km[:-1], axis=-1))
        sigma_s, attenuation, detection_probability = (
            np.broadcast_to(values, self.time_s.shape)[:, level, :-1, :-1]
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


class Reach(NamedTuple):
    """Of a grid, past its core."""

    farthest_km: float = 0.0
    bottom_km: float = -np.inf
    aperture_km: float = 0.0  # of the network
    remoteness: float = 0.0


def local_travel_times(
    model: VelocityModel,
    station_depth_km: np.ndarray,
    depth_range_km: tuple[float, float],
    farthest_km: float,
    empirical: EmpiricalTimes | None = None,
    reach: Reach = Reach(),  # noqa: B008  (it is frozen)
) -> TravelTimes:
    """First P and S, from the model or from ``empirical`` curves, and the crustal waves that follow them on a wide
    network. Stations share a receiver level when their elevations are close."""
    quantum_km = max(float(np.ptp(station_depth_km)) / (_MOST_RECEIVER_LEVELS - 1), 0.01)
    levels_km = np.unique((np.round(station_depth_km / quantum_km) * quantum_km).round(4))
    top_km, bottom_km = depth_range_km
    depth_km = top_km + (bottom_km - top_km) * np.linspace(0, 1, 64) ** 1.6
    if reach.bottom_km > bottom_km:
        depth_km = np.append(depth_km, top_km + np.geomspace(bottom_km - top_km, reach.bottom_km - top_km, 24))
    breaks_km = model.depth_km[:-1][np.diff(model.depth_km) == 0]
    breaks_km = breaks_km[(breaks_km > top_km) & (breaks_km < depth_km[-1])]
    depth_km = np.unique(np.concatenate([depth_km, breaks_km]).round(4))
    longest_km = max(farthest_km, reach.farthest_km)
    distance_km = longest_km * np.linspace(0, 1, round(192 * (longest_km / farthest_km) ** 0.5)) ** 2
    hypocentral_km = np.hypot(distance_km, depth_km[:, None] - levels_km[:, None, None])
    phases: tuple[Phase, ...] = LOCAL_PHASES
    time_s = empirical(hypocentral_km) if empirical else _first_arrivals_s(model, levels_km, depth_km, distance_km)
    # A 1-D model is off by a few percent of the time, until long paths average that out. A stand-in is worse.
    relative = MODEL.stand_in_error if model.is_standard and not empirical else MODEL.relative_error
    crustal_s = None if empirical else _crustal_s(model, levels_km, depth_km, distance_km, time_s)
    if crustal_s is not None:
        late_s = np.nan_to_num(crustal_s - time_s)[0, -1, np.searchsorted(depth_km, levels_km[-1])]
        if np.interp(reach.aperture_km, distance_km, late_s) > MODEL.parted_sigmas * MODEL.most_error_s[0]:
            from_deg = (distance_km[(late_s > MODEL.parted_share * time_s[0, -1, 0]).argmax()] / KM_PER_DEG, 180)
            phases += tuple(replace(phase, range_deg=from_deg) for phase in CRUSTAL_PHASES)
            time_s = np.concatenate([time_s, crustal_s])
    sigma_s = _error_s(time_s, relative, _per_phase([MODEL.most_error_s[phase.wave == "S"] for phase in phases]))
    probability = _per_phase([phase.detection_probability for phase in phases]) * np.ones_like(time_s)
    if len(phases) > 2:
        probability[:2] = np.where(np.isfinite(time_s[2:]), _per_phase(list(MODEL.mantle_probability)), probability[:2])
    return TravelTimes(
        model,
        phases,
        levels_km,
        depth_km,
        distance_km,
        time_s,
        sigma_s,
        local_attenuation(hypocentral_km),
        probability,
        (farthest_km, bottom_km),
        reach.remoteness,
    )


def _first_arrivals_s(model: VelocityModel, *axes_km: np.ndarray) -> np.ndarray:
    return cached(
        "local-travel-times",
        (_METHOD_VERSION, model.fingerprint, *axes_km),
        lambda: np.stack([first_arrivals_s(model, wave, *axes_km) for wave in "PS"]),
    )


def _crustal_s(
    model: VelocityModel, levels_km: np.ndarray, depth_km: np.ndarray, distance_km: np.ndarray, first_s: np.ndarray
) -> np.ndarray | None:
    """Pg and Lg, where they are not the first arrivals. Trapped in the crust, they go no faster than its mean speed."""
    fine_km = np.arange(0, depth_km[-1], 0.1)
    is_mantle = model.speed("P", fine_km) >= MODEL.mantle_km_s
    if not is_mantle.any() or (moho_km := fine_km[is_mantle.argmax()]) < MODEL.thinnest_crust_km:
        return None
    vp, vs = (model.speed(wave, fine_km[fine_km < moho_km]).mean() for wave in "PS")
    crust = VelocityModel(model.name, model.depth_km, model.vp.clip(max=vp), model.vs.clip(max=vs))
    time_s, n_crustal = np.full_like(first_s, np.nan), np.searchsorted(depth_km, moho_km + 0.1)
    time_s[:, :, :n_crustal] = _first_arrivals_s(crust, levels_km, depth_km[:n_crustal], distance_km)
    # From just before the crossover, so that a Pg there need not be taken for a Pn that comes sooner. Nearer, a source
    # in the fast lower crust is early too, but by its direct ray.
    has_parted = _has_parted(time_s, first_s) & (np.gradient(first_s, depth_km, axis=2) < 0) & (distance_km > moho_km)
    has_parted = np.logical_or.accumulate(has_parted, axis=-1)
    soon = np.searchsorted(distance_km, MODEL.before_crossover * distance_km).clip(max=len(distance_km) - 1)
    return np.where(has_parted[..., soon], time_s, np.nan)


def _has_parted(crustal_s: np.ndarray, first_s: np.ndarray) -> np.ndarray:
    return crustal_s > (1 + MODEL.parted_share) * first_s


def _error_s(time_s: np.ndarray, relative: float, ceiling_s: np.ndarray) -> np.ndarray:
    return ceiling_s * np.tanh(relative * time_s / ceiling_s)


def global_travel_times(model: VelocityModel, mb_table: AttenuationTable, remoteness: float = 1.0) -> TravelTimes:
    """A dense network, whose ``remoteness`` is small, picks at high frequencies: sharply, and not from far."""
    phases, depth_km = GLOBAL_PHASES, _GLOBAL_DEPTHS_KM.astype(float)
    distance_km = HALF_CIRCLE_KM * np.linspace(0, 1, 1024) ** 2
    rays = [(p.rays, p.range_deg, p.deepest_km, p.guided_km_s, p.guided_delay_s) for p in phases]
    earth = model if model.is_standard else standard_model("iasp91")
    time_s = cached(
        f"{earth.name}-travel-times",
        (_METHOD_VERSION, rays, depth_km, distance_km),
        lambda: phase_times_s(earth.name, phases, depth_km, distance_km),
    )[:, None].copy()
    if not model.is_standard:
        time_s[:2] += _later_in_s(model.over(earth), earth, depth_km, distance_km)
    distance_deg = distance_km / KM_PER_DEG
    # Paths that stay in the crust and upper mantle, where the Earth varies the most, are predicted the worst.
    sigma_s = _per_phase([p.sigma_s for p in phases]) * np.interp(
        distance_deg, MODEL.error_distances_deg, MODEL.error_factors
    )
    sigma_s = sigma_s + (1 - remoteness) * (_error_s(time_s, MODEL.stand_in_error, sigma_s) - sigma_s)
    loss = np.stack([np.interp(distance_deg, [x for x, _ in p.loss], [y for _, y in p.loss]) for p in phases])[
        :, None, None
    ]
    as_mb = global_attenuation(mb_table, distance_deg, depth_km[:, None])
    as_local = local_attenuation(np.hypot(distance_km, depth_km[:, None])) + MODEL.local_to_mb
    attenuation = as_mb + (1 - remoteness) * (as_local - as_mb).clip(max=MODEL.short_period_loss) + loss
    apart_from_p = np.interp(depth_km, MODEL.depth_phase_km, (0, 1))[:, None]  # shallower, a depth phase merges with P
    detection_probability = _per_phase([p.detection_probability for p in phases]) * np.where(
        _per_phase([p.is_depth_phase for p in phases]), apart_from_p, 1
    )
    return TravelTimes(
        model,
        phases,
        np.zeros(1),
        depth_km,
        distance_km,
        time_s,
        sigma_s,
        attenuation,
        detection_probability,
        remoteness=remoteness,
    )


def _later_in_s(own: VelocityModel, earth: VelocityModel, depth_km: np.ndarray, distance_km: np.ndarray) -> np.ndarray:
    """By how much first P and S come later in a network's own model. It fades on paths that leave its region."""
    share = np.interp(distance_km, MODEL.own_model_km, (1, 0))
    axes_km = (np.zeros(1), depth_km, distance_km[share > 0])
    later_s = _first_arrivals_s(own, *axes_km) - _first_arrivals_s(earth, *axes_km)
    return share * np.pad(later_s, ((0, 0), (0, 0), (0, 0), (0, (share == 0).sum())))


def _per_phase(values: list[float] | list[bool]) -> np.ndarray:
    return np.array(values)[:, None, None, None]
