"""ML and mb at single stations, from waveforms or from the amplitudes in an arrival table."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from seisml.detectors.measure import peak_and_period
from seisml.earth.attenuation import AttenuationTable
from seisml.earth.geodesy import KM_PER_DEG
from seisml.source.size.motion import (
    CLIPPED,
    GAIN_ONLY,
    IN_NOISE,
    Reader,
    Sensors,
    Trace,
    covering,
    high_pass,
    low_pass,
    traces_of_s,
    wood_anderson,
)
from seisml.source.size.paths import READING, s_window_end_s
from seisml.tables.waveforms import Segment

ML_FARTHEST_KM = 1000.0
MB_RANGE_DEG = (20.0, 100.0)
LEAST_SNR = 1.5
UNFINISHED = "unfinished"  # the record ends inside the window; such a reading only shows how loud the event is at least
_APART_S = 120.0  # events farther apart than this are cut out separately
_OF_PATH = [*READING, "distance_km", "origin_s", "p_s", "s_s", "n_picked"]
_MEASURED = ["channel", "magnitude_type", "magnitude", "amplitude_nm", "period_s", "excluded", "snr", "peak_s", "end_s"]


@dataclass(frozen=True)
class Scales:
    ml_terms: tuple[float, ...]
    mb_table: AttenuationTable

    def ml(self, amplitude_nm: np.ndarray, hypocentral_km: np.ndarray) -> np.ndarray:
        spreading, absorption, constant = self.ml_terms
        distance_km = np.maximum(hypocentral_km, 0.01)
        return np.log10(amplitude_nm) + spreading * np.log10(distance_km) + absorption * distance_km + constant

    def mb(
        self, amplitude_nm: np.ndarray, period_s: np.ndarray, distance_deg: np.ndarray, depth_km: np.ndarray
    ) -> np.ndarray:
        return np.log10(amplitude_nm / period_s) + self.mb_table(distance_deg, depth_km)


def from_arrivals(picks: pd.DataFrame, scales: Scales) -> pd.DataFrame:
    """``picks`` has the event's mb_depth_km and hypocentral_km beside each arrival."""
    picks = picks[picks["amplitude_nm"] > 0]
    is_direct = picks["phase"].isin(["P", "Pdiff"]) & picks["period_s"].between(0.05, 3)
    far = picks[is_direct & picks["distance_deg"].between(*MB_RANGE_DEG)]
    mb = far.assign(
        magnitude_type="mb",
        magnitude=scales.mb(far["amplitude_nm"], far["period_s"], far["distance_deg"], far["mb_depth_km"]),
    )
    # With no period, the signal is taken to lie where the seismograph is flat.
    near = picks[picks["phase"].isin(["S", "Sg", "Sn", "Lg"]) & (picks["distance_km"] <= ML_FARTHEST_KM)]
    gain = np.abs(high_pass(2j * np.pi / near["period_s"].where(near["period_s"] > 0, 0.01).to_numpy(), 1.25, 0.7))
    near = near.assign(amplitude_nm=near["amplitude_nm"] * gain)
    ml = near.assign(magnitude_type="ML", magnitude=scales.ml(near["amplitude_nm"], near["hypocentral_km"]))
    both = pd.concat([mb, ml]).dropna(subset="magnitude").sort_values("magnitude", kind="stable")
    return both.drop_duplicates(["event_id", "network", "station", "magnitude_type"], keep="last")


def from_waveforms(paths: pd.DataFrame, read: Reader, scales: Scales) -> pd.DataFrame:
    """A reading for each path that has a record, with when its peak came and its window ended."""
    is_near = paths["distance_km"] <= ML_FARTHEST_KM
    end_s = s_window_end_s(paths["origin_s"], paths["s_s"]) + paths["rupture_s"]
    paths = paths.assign(end_s=end_s.where(is_near, paths["p_s"] + 1) + 11)
    paths = paths[is_near | (paths["distance_km"] / KM_PER_DEG).between(*MB_RANGE_DEG)].dropna(subset="end_s")
    rows = []
    for name, own in paths.sort_values("p_s", kind="stable").groupby("name"):
        runs = [run for _, run in own.groupby((own["p_s"] > own["end_s"].cummax().shift() + _APART_S).cumsum())]
        ranges_s = [(run["p_s"].min() - 20, run["end_s"].max()) for run in runs]
        for run, sensors in zip(runs, read(name, ranges_s), strict=True):
            record = StationRecord(sensors)
            for path in run.itertuples():
                if row := (record.ml if path.distance_km <= ML_FARTHEST_KM else record.mb)(path, scales):
                    rows.append({key: getattr(path, key) for key in _OF_PATH} | row)
    return pd.DataFrame(rows, columns=[*_OF_PATH, *_MEASURED])


class StationRecord:
    """One station's waveforms over a run of events. Each simulated record is made once.

    A ``path`` is a row of the sizer's table: origin_s, p_s, s_s, rupture_s, distances and depth.
    """

    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        self._simulated: dict[tuple[int, str], Segment] = {}

    def ml(self, path: Any, scales: Scales) -> dict | None:
        """The mean over the horizontals, or the vertical if there are none, of the first sensor that is not clipped."""
        start_s = path.s_s - min(1.0, (path.s_s - path.p_s) / 2)
        end_s, fallback = s_window_end_s(path.origin_s, path.s_s) + path.rupture_s, None
        for sensor in self._sensors:
            if traces := traces_of_s(sensor, path.p_s, end_s):
                row = self._ml(traces, path, (start_s, end_s), scales)
                if not row["excluded"]:
                    return row
                fallback = fallback or row
        if fallback is None:
            for sensor in self._sensors:
                if traces := traces_of_s(sensor, path.p_s, path.p_s + 0.1):
                    return self._ml(traces, path, (path.p_s, end_s), scales) | {"excluded": UNFINISHED}
        return fallback

    def _ml(self, traces: list[Trace], path: Any, window_s: tuple[float, float], scales: Scales) -> dict:
        records = [self._simulate(trace, "ML") for trace in traces]
        peaks, times_s = zip(*(_peak(record, *window_s) for record in records), strict=True)
        amplitude_nm = 1e9 * math.prod(peak + 1e-30 for peak in peaks) ** (1 / len(peaks))
        noise = max(_peak(record, path.p_s - 3, path.p_s - 0.3)[0] for record in records)
        excluded = _faults(traces, path.p_s, window_s[1], max(peaks), noise)
        if path.rupture_s and traces[0].hides_long_periods:
            excluded = excluded or GAIN_ONLY
        return {
            "channel": traces[0].channel.channel[:-1],
            "magnitude_type": "ML",
            "magnitude": float(scales.ml(np.array(amplitude_nm), np.array(path.hypocentral_km))),
            "amplitude_nm": amplitude_nm,
            "excluded": excluded,
            "snr": max(peaks) / (noise + 1e-30),
            "peak_s": max(times_s),
            "end_s": window_s[1],
        }

    def mb(self, path: Any, scales: Scales) -> dict | None:
        """The IDC's reading: the largest swing at 0.8 to 4.5 Hz in the first seconds of P."""
        window_s = (path.p_s - 0.5, path.p_s + 5) if path.is_picked else (path.p_s - 3, path.p_s + 8)
        trace = next(
            (t for vertical, *_ in self._sensors if (t := covering(vertical, window_s[0] - 10, window_s[1]))), None
        )
        if trace is None:
            return None
        record = self._simulate(trace, "mb")
        peak, period_samples = (
            float(value) for value in peak_and_period(torch.from_numpy(record.cut(*window_s).samples)[None])
        )
        period_s = min(period_samples / record.rate_hz, 3.0)
        amplitude_nm = 1e9 * peak / float(abs(_mb_band(np.array(2j * np.pi / period_s))))
        magnitude = scales.mb(
            np.array(amplitude_nm),
            np.array(period_s),
            np.array(path.distance_km / KM_PER_DEG),
            np.array(path.mb_depth_km),
        )
        noise = _peak(record, window_s[0] - 8, window_s[0] - 2)[0]
        return {
            "channel": trace.channel.channel,
            "magnitude_type": "mb",
            "magnitude": float(magnitude),
            "amplitude_nm": amplitude_nm,
            "period_s": period_s,
            "excluded": _faults([trace], *window_s, peak, noise),
            "snr": peak / (noise + 1e-30),
            "peak_s": _peak(record, *window_s)[1],
            "end_s": window_s[1],
        }

    def _simulate(self, trace: Trace, scale: str) -> Segment:
        if (id(trace), scale) not in self._simulated:
            # The extra corner keeps an accelerometer's or a geophone's long-period noise from being blown up.
            response = (
                (lambda s: wood_anderson(s) * high_pass(s, 0.08)) if scale == "ML" else (lambda s: _mb_band(s) / s)
            )
            self._simulated[id(trace), scale] = trace.through(response)
        return self._simulated[id(trace), scale]


def _mb_band(s: np.ndarray) -> np.ndarray:
    return high_pass(s, 0.8, 0.5) * s / (s + 2 * np.pi * 0.8) * low_pass(s, 4.5)


def _peak(record: Segment, start_s: float, end_s: float) -> tuple[float, float]:
    """Its height and its time."""
    part = record.cut(start_s, end_s)
    if not len(part.samples):
        return 0.0, start_s
    index = int(np.abs(part.samples).argmax())
    return abs(float(part.samples[index])), part.start_s + index / part.rate_hz


def _faults(traces: list[Trace], start_s: float, end_s: float, peak: float, noise: float) -> str:
    if peak <= LEAST_SNR * noise:  # if it is clipped too, that was an earlier event's doing
        return IN_NOISE
    return CLIPPED if any(trace.is_clipped(start_s, end_s) for trace in traces) else ""
