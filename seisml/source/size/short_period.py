"""ML and mb at single stations, from waveforms or from the amplitudes in an arrival table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from seisml.detectors.measure import peak_and_period
from seisml.earth.attenuation import AttenuationTable
from seisml.earth.geodesy import KM_PER_DEG
from seisml.source.size.motion import Trace, high_pass, low_pass, wood_anderson
from seisml.tables.waveforms import Segment

ML_FARTHEST_KM = 1000.0
MB_RANGE_DEG = (20.0, 100.0)
_LEAST_SNR = 1.5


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


class StationRecord:
    """One station's waveforms over a run of events. Each simulated record is made once.

    A ``path`` is a row of the sizer's table: origin_s, p_s, s_s, distances and depth.
    """

    def __init__(self, sensors: list[list[list[Trace]]]) -> None:
        self._sensors = sensors
        self._simulated: dict[tuple[int, str], Segment] = {}

    def ml(self, path: Any, rupture_s: float, scales: Scales) -> dict | None:
        """The mean over the horizontals, or the vertical if there are none, of the first sensor that is not clipped."""
        window_s = (
            path.s_s - min(1.0, (path.s_s - path.p_s) / 2),
            path.s_s + 1 + 0.35 * (path.s_s - path.origin_s) + rupture_s,
        )
        fallback = None
        for vertical, *horizontals in self._sensors:
            traces = [trace for row in horizontals if (trace := _covering(row, path.p_s, window_s[1]))]
            traces = traces or [trace for trace in [_covering(vertical, path.p_s, window_s[1])] if trace]
            if not traces:
                continue
            records = [self._simulate(trace, "ML") for trace in traces]
            peaks = [_peak(record, *window_s) for record in records]
            amplitude_nm = 1e9 * float(np.exp(np.mean(np.log(np.add(peaks, 1e-30)))))
            excluded = _faults(
                traces, path.p_s, window_s[1], max(peaks), max(_peak(r, path.p_s - 3, path.p_s - 0.3) for r in records)
            )
            # A geophone whose corner is unknown under-reads the long periods of a large event.
            if rupture_s and not (traces[0].instrument.has_shape or traces[0].channel.channel[:1] not in "ESDG"):
                excluded = excluded or "short-period sensor with gain only"
            magnitude = float(scales.ml(np.array(amplitude_nm), np.array(path.hypocentral_km)))
            row = {
                "channel": traces[0].channel.channel[:-1],
                "magnitude_type": "ML",
                "magnitude": magnitude,
                "amplitude_nm": amplitude_nm,
                "excluded": excluded,
            }
            if not excluded:
                return row
            fallback = fallback or row
        return fallback

    def mb(self, path: Any, scales: Scales) -> dict | None:
        """The IDC's reading: the largest swing at 0.8 to 4.5 Hz in the first seconds of P."""
        window_s = (path.p_s - 0.5, path.p_s + 5) if path.is_picked else (path.p_s - 3, path.p_s + 8)
        trace = next(
            (t for vertical, *_ in self._sensors if (t := _covering(vertical, window_s[0] - 10, window_s[1]))), None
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
        excluded = _faults([trace], *window_s, peak, _peak(record, window_s[0] - 8, window_s[0] - 2))
        return {
            "channel": trace.channel.channel,
            "magnitude_type": "mb",
            "magnitude": float(magnitude),
            "amplitude_nm": amplitude_nm,
            "period_s": period_s,
            "excluded": excluded,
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


def _covering(traces: list[Trace], start_s: float, end_s: float) -> Trace | None:
    return next(
        (trace for trace in traces if trace.segment.start_s <= start_s - 1 and trace.segment.end_s >= end_s), None
    )


def _peak(record: Segment, start_s: float, end_s: float) -> float:
    return float(np.abs(record.cut(start_s, end_s).samples).max(initial=0))


def _faults(traces: list[Trace], start_s: float, end_s: float, peak: float, noise: float) -> str:
    if any(trace.is_clipped(start_s, end_s) for trace in traces):
        return "clipped"
    return "below the noise" if peak <= _LEAST_SNR * noise else ""
