"""Travel times read off a time-against-distance stack, in place of a velocity model."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

_FASTEST_P_KM_S, _SLOWEST_P_KM_S = 9.0, 1.4
_VP_VS = (1.45, 2.6)


@dataclass(frozen=True)
class EmpiricalTimes:
    """P and S against hypocentral distance."""

    distance_km: np.ndarray
    time_s: np.ndarray  # 2 x distance

    def __call__(self, hypocentral_km: np.ndarray) -> np.ndarray:
        """2 x the shape of the argument. Past the last distance the far third's slope goes on."""
        far = 2 * len(self.distance_km) // 3
        slope = (self.time_s[:, -1] - self.time_s[:, far - 1]) / (self.distance_km[-1] - self.distance_km[far - 1])
        beyond_km = np.maximum(hypocentral_km - self.distance_km[-1], 0)
        return np.stack(
            [
                np.interp(hypocentral_km, self.distance_km, t) + s * beyond_km
                for t, s in zip(self.time_s, slope, strict=True)
            ]
        )


def trace_ridges(image: np.ndarray, n_paths: np.ndarray, bin_km: float, step_s: float) -> EmpiricalTimes:
    """The strongest P and S curves through ``image`` (2 x distance bin x time), which holds mean detector functions."""
    distance_km = (np.arange(image.shape[1]) + 0.5) * bin_km
    smooth = gaussian_filter1d(image, max(0.04 * bin_km / step_s, 2), axis=2) * np.sqrt(n_paths)[:, None]
    time_s = np.arange(image.shape[2]) * step_s
    # A plain detector fires on both waves, so what the other function sees as well counts for less.
    p_s = (
        _ridge(smooth[0] - 0.5 * smooth[1], n_paths, bin_km / step_s, 1 / _FASTEST_P_KM_S, 1 / _SLOWEST_P_KM_S) * step_s
    )
    behind_p = (time_s > _VP_VS[0] * p_s[:, None]) & (time_s < _VP_VS[1] * p_s[:, None] + step_s)
    s_s = (
        _ridge(
            np.where(behind_p, smooth[1] - 0.3 * smooth[0], -1),
            n_paths,
            bin_km / step_s,
            _VP_VS[0] / _FASTEST_P_KM_S,
            _VP_VS[1] / _SLOWEST_P_KM_S,
        )
        * step_s
    )
    curves = [_smoothed(distance_km, ridge_s, n_paths) for ridge_s in (p_s, s_s)]
    return EmpiricalTimes(curves[0][0], np.stack([curve for _, curve in curves]))


def _ridge(
    score: np.ndarray, n_paths: np.ndarray, km_steps_per_s: float, least_s_km: float, most_s_km: float
) -> np.ndarray:
    """The path of greatest total score that rises from the origin at an allowed slowness, by dynamic programming."""
    rises = np.arange(max(int(0.3 * least_s_km * km_steps_per_s), 0), int(most_s_km * km_steps_per_s) + 2)
    n_steps = score.shape[1]
    total, came_from = np.where(np.arange(n_steps) <= rises[-1], score[0], -np.inf), []
    for row in score[1:]:
        earlier = np.arange(n_steps) - rises[:, None]
        options = np.where(earlier >= 0, total[earlier.clip(min=0)], -np.inf)
        came_from.append(np.arange(n_steps) - rises[options.argmax(axis=0)])
        total = options.max(axis=0) + row
    path = [int(total.argmax())]
    for back in reversed(came_from):
        path.append(back[path[-1]])
    return np.array(path[::-1], float)


def _smoothed(distance_km: np.ndarray, ridge_s: np.ndarray, n_paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A robust fit by a few straight pieces from the origin, which irons out single stations' delays."""
    knots_km = np.linspace(0, distance_km[n_paths > 0][-1], 7)
    basis = np.stack([np.interp(distance_km, knots_km, unit) for unit in np.eye(len(knots_km))[1:]], axis=1)
    bending = np.diff(np.eye(len(knots_km)), 2, axis=0)[:, 1:]
    weight = np.sqrt(n_paths / n_paths.max())
    for _ in range(4):
        fit = np.linalg.lstsq(
            np.vstack([basis * weight[:, None], 0.5 * bending]), np.append(ridge_s * weight, np.zeros(len(bending)))
        )[0]
        off_s = np.abs(basis @ fit - ridge_s)
        weight = np.sqrt(n_paths / n_paths.max() / (1 + (off_s / (2 * np.median(off_s[n_paths > 0]) + 1e-6)) ** 2))
    return knots_km, np.maximum.accumulate(np.append(0, fit))
