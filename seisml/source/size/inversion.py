"""A deviatoric moment tensor from long-period P, by linear inversion over a grid of depths and durations."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy  # loads a part when it is first used; these are slow to load, and many runs need none
from scipy.fft import irfft, rfftfreq

from seisml.earth.velocity import VelocityModel
from seisml.source.size.long_period import PWave, first_motion
from seisml.source.size.mechanism import kagan_angle_deg
from seisml.source.size.motion import high_pass, low_pass
from seisml.source.size.rays import BASIS, attenuation, metres_per_moment_rate, radiation

RANGE_DEG = (30.0, 90.0)  # nearer, the upper mantle splits the ray; farther, the core bends it
FEWEST_STATIONS, WIDEST_GAP_DEG, WORST_CONDITION, WORST_FIT, WIDEST_KAGAN_DEG = 5, 220.0, 60.0, 0.4, 45.0
_N_FFT, _N_SAMPLES, _LEAD = 1024, 90, 6
_N_RESAMPLES, _N_PULSES = 100, 9


@dataclass(frozen=True)
class Band:
    """Periods and window, which grow with the source so that it still looks like a point."""

    longest_s: float
    shortest_s: float
    window_s: float

    @classmethod
    def for_half_duration(cls, half_s: float) -> "Band":
        shortest_s = float(np.clip(2.5 * half_s, 20, 100))
        # Past three minutes the W phase outgrows P, and these synthetics lack it.
        return cls(4 * shortest_s, shortest_s, float(np.clip(5 * half_s, 80, 180)))

    @property
    def step_s(self) -> float:
        return self.window_s / (_N_SAMPLES - _LEAD)

    @property
    def times_s(self) -> np.ndarray:
        return (np.arange(_N_SAMPLES) - _LEAD) * self.step_s

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return (
            high_pass(s, 1 / self.longest_s)
            * s
            / (s + 2 * np.pi / self.longest_s)
            * low_pass(s, 1 / self.shortest_s) ** 2
        )


@dataclass(frozen=True)
class Solution:
    waves: list[PWave]
    gap_deg: float
    reason: str  # why the mechanism is not to be trusted; empty if it is
    tensor: np.ndarray | None = None
    condition: float = np.nan
    variance_reduction: float = np.nan
    kagan_90_deg: float = np.nan
    depth_km: float = np.nan
    duration_s: float = np.nan
    times_s: np.ndarray | None = None
    observed_m: np.ndarray | None = None  # station x time, NaN outside each window
    synthetic_m: np.ndarray | None = None


def kernels(
    model: VelocityModel, waves: list[PWave], depth_km: float, half_s: float, band: Band, start_s: float = 0
) -> np.ndarray:
    """Displacement by station, time and each of ``BASIS``, for 1 N m released in a triangle from ``start_s`` after
    P."""
    distance_km, azimuth_deg, slowness, bend = np.array(
        [(w.distance_km, w.azimuth_deg, w.slowness_s_km, w.bend) for w in waves]
    ).T
    weights, delays_s = radiation(model, depth_km, slowness, azimuth_deg)
    frequency_hz = rfftfreq(_N_FFT, band.step_s)
    s = 2j * np.pi * frequency_hz
    pulse = (
        np.sinc(frequency_hz * half_s) ** 2
        * np.exp(-s * (start_s + half_s + _LEAD * band.step_s))
        * attenuation(s)
        * band(s)
    )
    rays = irfft(pulse * np.exp(-s * delays_s[..., None]))[..., :_N_SAMPLES] / band.step_s
    return np.einsum(
        "swt,swb,s->stb", rays, weights, metres_per_moment_rate(model, depth_km, distance_km, slowness, bend)
    )


def invert(model: VelocityModel, waves: list[PWave], depth_km: float, magnitude: float) -> Solution:
    """``magnitude`` is a first guess, which sets the band."""
    usual_half_s = 2.26e-6 * (10 ** (1.5 * magnitude + 9.1)) ** (1 / 3)  # Global CMT's scaling
    band = Band.for_half_duration(usual_half_s)
    waves = [wave for wave in waves if wave.until_s >= band.window_s / 2]
    if reason := _poor_coverage(waves):
        return Solution(waves, azimuthal_gap_deg(waves), reason)

    observed = np.array([_observed(wave, band) for wave in waves])
    inside = band.times_s <= np.array([min(wave.until_s, max(wave.pp_s, band.window_s / 3)) for wave in waves])[:, None]
    # A channel with a wrong gain or a fault stands far from the others in size.
    size = np.abs(observed * inside).max(axis=1)
    sound = (size > np.median(size) / 20) & (size < 5 * np.median(size))
    waves, observed, inside = (
        [w for w, keep in zip(waves, sound, strict=True) if keep],
        observed[sound] * inside[sound],
        inside[sound],
    )
    if reason := _poor_coverage(waves):
        return Solution(waves, azimuthal_gap_deg(waves), reason)

    # Stations that crowd one azimuth share its weight.
    azimuth_deg = np.array([wave.azimuth_deg for wave in waves])
    crowd = np.exp(-((((azimuth_deg[:, None] - azimuth_deg + 180) % 360 - 180) / 20) ** 2)).sum(axis=1)
    depths_km = np.unique(np.clip(depth_km + np.array([-20, -10, 0, 10, 20]), 12, 700))
    fits = []
    for depth, half_s in product(depths_km, min(usual_half_s, 60) * np.geomspace(0.4, 2.5, 12)):
        kernel = kernels(model, waves, depth, half_s, band) * inside[..., None]
        fits.append((*_robust_fit(kernel, observed, 1 / crowd), depth, half_s, kernel))
    # At long periods the opposite tensor, released half a period later, fits nearly as well. First motions decide.
    direct = radiation(model, depth_km, np.array([wave.slowness_s_km for wave in waves]), azimuth_deg)[0][:, 0]
    agreement = np.array([first_motion(wave) for wave in waves]) / crowd @ direct
    _, parts, weight, depth, half_s, kernel = min(fits, key=lambda fit: (agreement @ fit[1] < 0, fit[0]))

    # Few ruptures are one smooth pulse. From the best one, the tensor and the moment rate are improved in turn.
    width_s = min(4 * half_s, band.window_s) / (_N_PULSES + 1)
    pulses = (
        np.stack([kernels(model, waves, depth, width_s, band, n * width_s) for n in range(_N_PULSES)], -1)
        * inside[..., None, None]
    )
    shares, root = np.ones(_N_PULSES), np.sqrt(weight)[:, None]
    for _ in range(8):
        design = np.einsum("stbp,b->stp", pulses, parts) * root[..., None]
        shares = (
            scipy.optimize.nnls(
                design.reshape(-1, _N_PULSES) / np.abs(design).max(), (observed * root).ravel() / np.abs(design).max()
            )[0]
            + 1e-9
        )
        kernel = pulses @ (shares / shares.sum())
        _, parts, weight = _robust_fit(kernel, observed, 1 / crowd)
        root = np.sqrt(weight)[:, None]
    duration_s = width_s * (2 + int(np.searchsorted(shares.cumsum() / shares.sum(), 0.9)))

    normal, target = np.einsum("sta,stb->sab", kernel, kernel), np.einsum("sta,st->sa", kernel, observed)
    tensor, synthetic = np.tensordot(parts, BASIS, 1), kernel @ parts
    reduction = 1 - (weight @ ((observed - synthetic) ** 2).sum(1)) / (weight @ (observed**2).sum(1))
    draws = np.random.default_rng(0).dirichlet(np.ones(len(waves)), _N_RESAMPLES) * weight
    others = np.linalg.solve(np.tensordot(draws, normal, 1), (draws @ target)[..., None])[..., 0]
    kagan_deg = float(np.quantile([kagan_angle_deg(tensor, np.tensordot(other, BASIS, 1)) for other in others], 0.9))
    condition = float(np.sqrt(np.linalg.cond(np.tensordot(weight, normal, 1))))
    doubts = {
        f"the stations' geometry leaves part of the tensor free (condition {condition:.0f})": condition
        > WORST_CONDITION,
        f"the synthetics explain only {max(reduction, 0):.0%} of the variance": reduction < WORST_FIT,
        f"it turns by {kagan_deg:.0f}° when the stations are resampled": kagan_deg > WIDEST_KAGAN_DEG,
    }
    reason = next((text for text, applies in doubts.items() if applies), "")
    shown = (np.where(inside, values, np.nan) for values in (observed, synthetic))
    return Solution(
        waves,
        azimuthal_gap_deg(waves),
        reason,
        tensor,
        condition,
        reduction,
        kagan_deg,
        depth,
        duration_s,
        band.times_s,
        *shown,
    )


def azimuthal_gap_deg(waves: list[PWave]) -> float:
    azimuth_deg = np.sort([wave.azimuth_deg % 360 for wave in waves])
    return float(np.diff(azimuth_deg, append=azimuth_deg[0] + 360).max()) if waves else 360.0


def _poor_coverage(waves: list[PWave]) -> str:
    if len(waves) < FEWEST_STATIONS:
        return (
            f"{len(waves)} long enough records from {RANGE_DEG[0]:.0f} to "
            f"{RANGE_DEG[1]:.0f}°, and it takes {FEWEST_STATIONS}"
        )
    gap_deg = azimuthal_gap_deg(waves)
    return f"the stations lie within {360 - gap_deg:.0f}° of azimuth" if gap_deg > WIDEST_GAP_DEG else ""


def _observed(wave: PWave, band: Band) -> np.ndarray:
    record = wave.trace.through(lambda s: band(s) / s, quiet_until_s=wave.p_s - 5)
    return np.interp(
        wave.p_s + band.times_s, record.start_s + np.arange(len(record.samples)) / record.rate_hz, record.samples
    )


def _robust_fit(kernel: np.ndarray, observed: np.ndarray, share: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The misfit, the five parts and the stations' weights. A station that fits far worse than most counts less."""
    normal, target = np.einsum("sta,stb->sab", kernel, kernel), np.einsum("sta,st->sa", kernel, observed)
    weight, usual = share, np.median((observed**2).sum(1))
    for _ in range(5):
        parts = np.linalg.lstsq(np.tensordot(weight, normal, 1), weight @ target)[0]
        misfit = ((observed - kernel @ parts) ** 2).sum(1) / usual
        weight = share / (1 + misfit / 0.3)
    return float(share @ np.log1p(misfit / 0.3)), parts, weight
