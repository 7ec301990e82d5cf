"""Mw from the S spectrum at local and regional distances, with Brune's source.

    displacement(f) = M0 · radiation · 2 · site(f) · exp(-π f t*) / (4π ρ β³ · spreading · (1 + (f / corner)²))

M0 is the moment, ρ and β are the density and S speed at the source, and 2 is the free surface. The moment, the
corner and the path's attenuation t* are fitted at each station, so no regional Q is assumed.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.fft import next_fast_len, rfft, rfftfreq

from seisml.earth.velocity import VelocityModel
from seisml.source.size.long_period import moment_magnitude
from seisml.source.size.motion import CLIPPED, GAIN_ONLY, IN_NOISE, OTHERS_WAVES, Reader, Sensors, Trace, traces_of_s
from seisml.source.size.paths import READING, rupture_s, s_window_end_s

LONGEST_RUPTURE_S = 150.0  # budget: that of magnitude 8.4, from where Mwpd serves
NO_PLATEAU = "corner below the band"
_RADIATION = np.sqrt(2 / 5)  # physics: the rms of a double couple's S over the focal sphere
_GUIDED_FROM_KM = 100.0  # beyond about this, the S of a crustal source is Lg and spreads in two dimensions
_CRUSTAL_KM = (35.0, 70.0)  # sources above the first feed Lg, and those below the second do not
_LEAST_SNR = 3.0  # physics: noise then adds 5% to a spectrum
_LEAST_BINS, _MOST_BINS, _PER_DECADE = 6, 14, 6  # budget: a decade for three unknowns; more says nothing of the moment
_NOISE_S = 60.0  # budget: the most that is read before P
_LEAD_S = 0.5  # the window opens this long before P, in case P is late


def moment_magnitudes(paths: pd.DataFrame, read: Reader, model: VelocityModel) -> list[dict]:
    """Station readings. Each path has the event's least ``size``, and in ``rival_s`` when another event takes over.

    The window follows the size. Since ML saturates, an event whose Mw calls for a longer one is measured again.
    """
    rows: dict[tuple, dict] = {}
    while len(paths):
        paths = paths.assign(rupture_s=np.minimum(rupture_s(paths["size"]), LONGEST_RUPTURE_S))
        least_s = s_window_end_s(paths["origin_s"], paths["s_s"]) + paths["rupture_s"]
        paths = paths.assign(least_s=least_s, end_s=least_s + paths["rupture_s"] + 2)
        found = []
        for name, own in paths.groupby("name"):
            noise_s = (own["end_s"] - own["p_s"]).clip(upper=_NOISE_S)
            ranges_s = list(zip(own["p_s"] - noise_s - 2, own["end_s"] + 1, strict=True))
            for path, sensors in zip(own.itertuples(), read(name, ranges_s), strict=True):
                key = tuple(getattr(path, column) for column in READING)
                rows.pop(key, None)
                if row := _reading(sensors, path, model):
                    rows[key] = dict(zip(READING, key, strict=True)) | row
                    found.append(rows[key])
        table = pd.DataFrame(found, columns=["event_id", "magnitude", "excluded"])
        size = paths["event_id"].map(
            table[table["excluded"].isin(["", NO_PLATEAU])].groupby("event_id")["magnitude"].median()
        )
        # The window holds twice the rupture, so it is short only for one that is half as long again.
        needs_more = np.minimum(rupture_s(size.astype(float)), LONGEST_RUPTURE_S) > np.maximum(
            1.5 * paths["rupture_s"], 2
        )
        paths = paths.assign(size=size)[needs_more]
    return list(rows.values())


def _reading(sensors: Sensors, path: Any, model: VelocityModel) -> dict | None:
    """From the first sensor that gives a moment. The window opens before P, while the ground is still at rest."""
    fallback = None
    for sensor in sensors:
        if traces := traces_of_s(sensor, path.p_s - 3, path.least_s):
            row = {"channel": traces[0].channel.channel[:-1], "magnitude_type": "Mw", "distance_km": path.distance_km}
            row |= _measured(traces, path, model)
            if row["excluded"] in ("", IN_NOISE):  # a later sensor is noisier
                return row
            fallback = fallback or row
    return fallback


def _measured(traces: list[Trace], path: Any, model: VelocityModel) -> dict:
    start_s = path.p_s - _LEAD_S
    end_s = min(np.fmin(path.end_s, path.rival_s), *(trace.segment.end_s for trace in traces))
    if end_s < path.least_s:
        return {"excluded": OTHERS_WAVES}
    if any(trace.is_clipped(start_s, end_s) for trace in traces):
        return {"excluded": CLIPPED}
    if traces[0].hides_long_periods:
        return {"excluded": GAIN_ONLY}
    speed_km_s = float(model.speed("S", np.array(path.depth_km)))
    # Below two radians along the path, the near field outweighs the S wave.
    lowest_hz = max(1 / (end_s - start_s), speed_km_s / (np.pi * max(path.hypocentral_km, 0.01)))
    if traces[0].channel.channel[1:2] != "N" and not traces[0].instrument.has_shape:
        lowest_hz = max(lowest_hz, 1 / 30)  # the corner of the narrowest broadband sensors
    n_edges = int(_PER_DECADE * np.log10(0.4 * traces[0].segment.rate_hz / lowest_hz)) + 1
    if n_edges <= _LEAST_BINS:
        return {"excluded": NO_PLATEAU}
    edges_hz = lowest_hz * 10 ** (np.arange(n_edges) / _PER_DECADE)
    # One component stands for both horizontals.
    signal, noise = 2 * np.mean([_powers(trace, start_s, end_s, edges_hz) for trace in traces], axis=0)
    band = _clear_band(signal > _LEAST_SNR**2 * noise)
    if band is None:
        return {"excluded": IN_NOISE}
    frequency_hz = np.sqrt(edges_hz[:-1] * edges_hz[1:])[band]
    spectrum_m_s = np.sqrt(signal[band] - noise[band]) / _site_gain(model, path.depth_km, frequency_hz)
    plateau_m_s, corner_hz = brune_fit(frequency_hz, spectrum_m_s)
    stiffness = 4 * np.pi * _density(model, np.array(path.depth_km)) * (1e3 * speed_km_s) ** 3
    moment_n_m = float(plateau_m_s * stiffness * 1e3 * _spreading_km(path) / (2 * _RADIATION))
    return {
        "magnitude": moment_magnitude(moment_n_m),
        "period_s": 1 / corner_hz,
        "duration_s": end_s - start_s,
        "excluded": NO_PLATEAU if corner_hz < frequency_hz[0] else "",
    }


def _powers(trace: Trace, start_s: float, end_s: float, edges_hz: np.ndarray) -> np.ndarray:
    """The squared displacement spectrum in each band: of the window, and of as long a stretch of the noise before."""
    segment, rate_hz = trace.segment, trace.segment.rate_hz
    signal = segment.cut(start_s, end_s).samples
    noise = segment.cut(start_s - min(end_s - start_s, _NOISE_S), start_s).samples
    length = next_fast_len(3 * len(signal), real=True)  # so that the narrowest band holds a frequency
    frequency_hz = rfftfreq(length, 1 / rate_hz)
    edges = np.searchsorted(frequency_hz, edges_hz)
    frequency_hz = frequency_hz[edges[0] : edges[-1]]
    assert trace.instrument.counts_per_m_s is not None
    counts_per_m = 2 * np.pi * frequency_hz * np.abs(trace.instrument.counts_per_m_s(frequency_hz))
    powers = []
    for samples, n_in in ((signal, round(_LEAD_S / 2 * rate_hz)), (noise, len(noise) // 5)):
        index = np.arange(len(samples)) + 0.5
        ramp = np.minimum(np.minimum(index / max(n_in, 1), index[::-1] / (len(samples) / 5)), 1)
        spectrum = rfft((samples - noise.mean()) * np.sin(np.pi / 2 * ramp) ** 2, length)[edges[0] : edges[-1]]
        power = (np.abs(spectrum) / rate_hz / counts_per_m) ** 2 * len(signal) / len(samples)
        powers.append(np.add.reduceat(power, edges[:-1] - edges[0]) / np.diff(edges))
    # A short stretch of noise says nothing of periods longer than itself, where it is taken to rise as 1/f².
    n_unknown = min(int(np.searchsorted(edges_hz[1:], rate_hz / len(noise))), len(powers[1]) - 1)
    rising = powers[1][n_unknown] * (edges_hz[n_unknown] / edges_hz[:n_unknown]) ** 4
    powers[1][:n_unknown] = np.maximum(powers[1][:n_unknown], rising)
    return np.array(powers)


def _clear_band(is_clear: np.ndarray) -> slice | None:
    """The longest unbroken run of bands above the noise, from its low end."""
    edges = np.flatnonzero(np.diff(is_clear, prepend=False, append=False)).reshape(-1, 2)
    first, end = max(edges, key=lambda run: run[1] - run[0], default=(0, 0))
    return slice(first, min(end, first + _MOST_BINS)) if end - first >= _LEAST_BINS else None


def brune_fit(frequency_hz: np.ndarray, spectrum: np.ndarray) -> tuple[float, float]:
    """The plateau and the corner. For each trial corner, the plateau and t* are a straight line in the logarithm."""
    corner_hz = np.geomspace(frequency_hz[0] / 2, 2 * frequency_hz[-1], 60)
    level = np.log(spectrum) + np.log1p((frequency_hz / corner_hz[:, None]) ** 2)
    centred_hz = frequency_hz - frequency_hz.mean()
    slope = np.minimum(level @ centred_hz / (centred_hz @ centred_hz), 0)  # -π t*, and no path amplifies
    level -= slope[:, None] * frequency_hz
    best = level.var(axis=1).argmin()
    return float(np.exp(level[best].mean())), float(corner_hz[best])


def _spreading_km(path: Any) -> float:
    guided_share = np.interp(path.depth_km, _CRUSTAL_KM, (1, 0))
    return max(path.hypocentral_km, 0.01) * min(_GUIDED_FROM_KM / max(path.distance_km, 1), 1) ** (guided_share / 2)


def _density(model: VelocityModel, depth_km: np.ndarray) -> np.ndarray:
    """Gardner's rule, in kg/m³."""
    return 1741 * model.speed("P", depth_km) ** 0.25


def _site_gain(model: VelocityModel, source_km: float, frequency_hz: np.ndarray) -> np.ndarray:
    """The root of the impedance at the source over that of the top quarter wavelength, as a ray keeps its energy."""
    top_km = min(0.0, source_km - 0.01)
    depth_km = top_km + (source_km - top_km) * np.linspace(0, 1, 40) ** 2
    speed, density, step_km = model.speed("S", depth_km), _density(model, depth_km), np.gradient(depth_km)
    time_s = np.cumsum(step_km / speed)
    impedance = np.interp(0.25 / frequency_hz, time_s, np.cumsum(density * step_km) / time_s)
    return np.sqrt(density[-1] * speed[-1] / impedance)
