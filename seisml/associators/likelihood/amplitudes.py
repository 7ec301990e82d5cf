"""What arrivals say of a signal's size, read so that units and gains do not matter."""

import numpy as np
import pandas as pd
from scipy.ndimage import percentile_filter

from seisml.associators.parameters import LEVELS
from seisml.tables.arrivals import S_LABEL


def levels(
    arrivals: pd.DataFrame,
    station: np.ndarray,
    time_s: np.ndarray,
    at_s: np.ndarray,
    is_array: np.ndarray,
    label: np.ndarray,
    remoteness: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each arrival's log10 amplitude above its station's threshold (NaN if unknown), the thresholds at the given
    times, and the one that held for each arrival.

    They follow the stream, because in a coda or a storm a station sees far less than it usually does.
    """
    log_snr = _log10(arrivals["snr"])
    displacement = _log10(arrivals["amplitude_nm"])
    velocity = displacement - np.nan_to_num(_log10(arrivals["period_s"]))
    amplitude = max((velocity, _log10(arrivals["peak_velocity_m_s"])), key=lambda x: np.isfinite(x).sum())
    # In a region, site effects and doubtful gains blur amplitudes more than they do SNR, which then comes first.
    n_amplitudes, n_snr = np.isfinite(amplitude).sum(), np.isfinite(log_snr).sum()
    if n_snr > LEVELS.enough_of_preferred ** (1 - 2 * remoteness) * n_amplitudes:
        amplitude = log_snr
    known = np.isfinite(amplitude)
    if not known.any():
        return amplitude, np.tile(np.where(is_array, LEVELS.array_threshold, 0.0), (len(at_s), 1)), amplitude

    is_s = label == S_LABEL
    if (known & is_s).any() and (known & ~is_s).any():  # far away, each phase has its own curve instead
        louder = np.median(amplitude[known & is_s]) - np.median(amplitude[known & ~is_s])
        amplitude = amplitude - is_s * (1 - remoteness) * louder
    floor = amplitude - log_snr
    if np.isfinite(floor).sum() > known.sum() / 2:
        # Amplitude over SNR is the noise itself, which even a station's one large arrival gives away.
        floor, quantile = floor + np.nanquantile(log_snr, LEVELS.threshold_quantile), 0.5
    else:
        floor, quantile = amplitude, LEVELS.threshold_quantile
    by_station = pd.Series(floor).groupby(station)
    every = range(len(is_array))
    own, count = by_station.quantile(quantile).reindex(every), by_station.count().reindex(every, fill_value=0)
    usual = own.groupby(is_array).transform("median").fillna(own.median())
    trust = count / (count + (LEVELS.prior_noise_readings if quantile == 0.5 else LEVELS.prior_amplitudes))
    threshold = (usual + trust * (own - usual).fillna(0)).to_numpy()
    thresholds, level = np.tile(threshold, (len(at_s), 1)), amplitude - threshold[station]
    n_near = LEVELS.running_noise_readings if quantile == 0.5 else LEVELS.running_amplitudes
    measured = np.flatnonzero(np.isfinite(floor))
    for index, rows in pd.Series(measured).groupby(station[measured]).indices.items():
        rows = measured[rows]
        if len(rows) >= 2 * n_near:
            running = percentile_filter(floor[rows], 100 * quantile, n_near, mode="mirror")
            thresholds[:, index] = np.interp(at_s, time_s[rows], running)
            level[rows] = amplitude[rows] - running
    return level, thresholds, amplitude - level


def _log10(values: pd.Series) -> np.ndarray:
    return np.log10(values.where(values > 0).to_numpy(float))
