"""Teleseismic P in ray theory: how a source's moment rate becomes vertical displacement at a station."""

from dataclasses import dataclass

import numpy as np

from seisml.earth.geodesy import EARTH_RADIUS_KM
from seisml.earth.velocity import VelocityModel

T_STAR_S = 1.0  # P travel time over Q
# Five tensors, in north, east and down, that span all with no change of volume.
BASIS = np.array(
    [
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        np.diag([-1, -1, 2]) / np.sqrt(3),
    ]
)


@dataclass(frozen=True)
class Rock:
    vp_km_s: float
    vs_km_s: float

    @classmethod
    def at(cls, model: VelocityModel, depth_km: float) -> "Rock":
        """Averaged over 30 km: a wave hundreds of km long does not feel which side of the Moho the source is on."""
        depths_km = np.linspace(depth_km - 15, depth_km + 15, 31).clip(min=0)
        return cls(*(float(model.speed(wave, depths_km).mean()) for wave in "PS"))

    @property
    def density_kg_m3(self) -> float:
        return 320 * self.vp_km_s + 770  # Berteussen's rule, within a few percent down to 700 km


def free_surface(slowness_s_km: np.ndarray, rock: Rock) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An upgoing P wave of unit displacement, and the P and S waves that the surface sends back down.

    Gives each one's displacement and slowness vector as station x wave x (along, down), and the surface's upward
    motion.
    """
    vp, vs, p = rock.vp_km_s, rock.vs_km_s, slowness_s_km
    eta_p, eta_s = np.sqrt(1 / vp**2 - p**2), np.sqrt(1 / vs**2 - p**2)
    slowness = np.moveaxis(np.array([[p, -eta_p], [p, eta_p], [p, eta_s]]), -1, 0)
    motion = np.moveaxis(np.array([[vp * p, -vp * eta_p], [vp * p, vp * eta_p], [vs * eta_s, -vs * p]]), -1, 0)
    shear = motion[..., 0] * slowness[..., 1] + motion[..., 1] * slowness[..., 0]
    normal = (vp**2 - 2 * vs**2) * (motion * slowness).sum(-1) + 2 * vs**2 * motion[..., 1] * slowness[..., 1]
    traction = np.stack([shear, normal], axis=1)
    reflected = np.linalg.solve(traction[..., 1:], -traction[..., :1])
    motion[:, 1:] *= reflected
    return motion, slowness, -motion[..., 1].sum(1)


def metres_per_moment_rate(
    model: VelocityModel, depth_km: float, distance_km: np.ndarray, slowness_s_km: np.ndarray, bend: np.ndarray
) -> np.ndarray:
    """Displacement for 1 N m/s along a radiation maximum. ``bend`` is the change of slowness with distance, in
    s/km²."""
    source, ground = Rock.at(model, depth_km), Rock.at(model, 0)
    radius_share = 1 - depth_km / EARTH_RADIUS_KM
    sin_source, sin_ground = slowness_s_km * source.vp_km_s / radius_share, slowness_s_km * ground.vp_km_s
    turn = (
        np.abs(bend) * EARTH_RADIUS_KM * source.vp_km_s / radius_share / np.sqrt(1 - sin_source**2)
    )  # of the take-off angle, per radian
    impedances = source.density_kg_m3 * source.vp_km_s / (ground.density_kg_m3 * ground.vp_km_s)
    spreading = np.sqrt(
        impedances * sin_source * turn / (np.sin(distance_km / EARTH_RADIUS_KM) * np.sqrt(1 - sin_ground**2))
    )
    upward = free_surface(slowness_s_km, ground)[2]
    return upward * spreading / (4 * np.pi * source.density_kg_m3 * (1e3 * source.vp_km_s) ** 3 * 1e3 * EARTH_RADIUS_KM)


def radiation(
    model: VelocityModel, depth_km: float, slowness_s_km: np.ndarray, azimuth_deg: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weight of P, pP and sP for each of ``BASIS`` (station x wave x 5), and their delays (station x wave).

    By reciprocity, a tensor excites the ray as much as it strains the waves that would come back along it.
    """
    rock, local = Rock.at(model, depth_km), slowness_s_km / (1 - depth_km / EARTH_RADIUS_KM)
    motion, slowness, _ = free_surface(local, rock)
    toward = np.radians(azimuth_deg)
    axes = np.zeros((len(toward), 2, 3))
    axes[:, 0, 0], axes[:, 0, 1], axes[:, 1, 2] = -np.cos(toward), -np.sin(toward), 1
    weights = rock.vp_km_s * np.einsum("swi,bij,swj->swb", motion @ axes, BASIS, slowness @ axes)
    above_km = np.linspace(0, depth_km, 50)
    p_s, s_s = (
        depth_km * np.sqrt((model.speed(wave, above_km) ** -2 - slowness_s_km[:, None] ** 2).clip(min=0)).mean(1)
        for wave in "PS"
    )
    return weights, np.stack([np.zeros_like(p_s), 2 * p_s, p_s + s_s], axis=1)


def attenuation(s: np.ndarray) -> np.ndarray:
    """Futterman's causal operator, with arrival times taken at 1 Hz."""
    frequency_hz = np.maximum(s.imag / (2 * np.pi), 1e-9)
    return np.exp(-np.pi * frequency_hz * T_STAR_S + s * T_STAR_S / np.pi * np.log(frequency_hz))
