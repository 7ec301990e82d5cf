"""Waveforms for the screen: filtered, and thinned to what its pixels can show."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat
from scipy import signal

from seisml.detectors.conditioning import best_rate_hz, joined, sensors
from seisml.errors import InputError
from seisml.pipeline.sites import Site
from seisml.tables.channels import is_usable
from seisml.tables.waveforms import Segment, Waveforms
from seisml.web.run_inputs import RunInputs

LONGEST_S = 7200.0
_SETTLE_PERIODS, _LONGEST_SETTLE_S = 4, 600.0


class Window(BaseModel):
    station: str
    start_s: FiniteFloat
    end_s: FiniteFloat
    components: list[int] = Field(max_length=3)  # 0 is the vertical, and 1 and 2 the horizontals


class TraceRequest(BaseModel):
    windows: list[Window] = Field(max_length=400)
    low_hz: FiniteFloat | None = Field(None, gt=0)
    high_hz: FiniteFloat | None = Field(None, gt=0)
    n_pixels: int = Field(1000, ge=10, le=4000)


def traces(inputs: RunInputs, request: TraceRequest) -> list[list[dict[str, Any]]]:
    """For each window, those of its components that there are. Where none is there, the sensor's first stands in."""
    if request.low_hz and request.high_hz and request.low_hz >= request.high_hz:
        raise InputError("the filter's low corner must be under its high one")
    waveforms, sites, answer = inputs.waveforms(), inputs.sites(), []
    lead_s = min(_SETTLE_PERIODS / request.low_hz, _LONGEST_SETTLE_S) if request.low_hz else 0
    for window in request.windows:
        if not 0 < window.end_s - window.start_s <= LONGEST_S:
            raise InputError(f"at most {LONGEST_S / 3600:g} hours of waveforms are shown at once; zoom in")
        by_row = best_sensor(waveforms, sites.get(window.station), window.start_s - lead_s, window.end_s)
        filled = [row for row, own in enumerate(by_row) if own]
        shown = [row for row in window.components if row in filled] or filled[:1]
        answer.append(
            [
                {"component": row, "channel": by_row[row][0].channel.channel, **_line(by_row[row], window, request)}
                for row in shown
            ]
        )
    return answer


def best_sensor(waveforms: Waveforms | None, site: Site | None, start_s: float, end_s: float) -> list[list[Segment]]:
    """Its segments by component, the vertical first."""
    if waveforms is None or site is None:
        return []
    segments = waveforms.read(*site.recorded_as[0], start_s, end_s)
    segments = [each for each in segments if is_usable(each.channel.channel, each.rate_hz)]
    return sensors(segments, {})[0][1] if segments else []


def _line(segments: list[Segment], window: Window, request: TraceRequest) -> dict[str, Any]:
    """Milliseconds since the window's start, and thousandths of the peak. A gap is a null."""
    step = max(int((window.end_s - window.start_s) * best_rate_hz(segments) / request.n_pixels), 1)
    times, values = [np.empty(0)], [np.empty(0)]
    for whole in joined(segments)[0]:
        part = _filtered(whole, request).cut(window.start_s, window.end_s)
        at = np.arange(len(part.samples))
        if step > 2 and len(at):  # each pixel's least and greatest, in their order
            pixels = np.pad(part.samples, (0, -len(at) % step), "edge").reshape(-1, step)
            at = (np.sort([pixels.argmin(1), pixels.argmax(1)], 0) + at[::step]).T.ravel()
        times.append(np.append(part.start_s - window.start_s + at / part.rate_hz, np.nan))
        values.append(np.append(part.samples[at], np.nan))
    time_s, value = np.concatenate(times), np.concatenate(values)
    peak = float(np.nanmax(np.abs(value), initial=0))
    return {"peak": peak, "ms": listed((1000 * time_s).round(1)), "y": listed((1000 * value / (peak or 1)).round())}


def _filtered(segment: Segment, request: TraceRequest) -> Segment:
    """Forward only, so that no onset moves earlier."""
    samples = segment.samples.astype(float)
    is_known = np.isfinite(samples)
    samples = np.where(is_known, samples - (np.median(samples[is_known]) if is_known.any() else 0), 0)
    for kind, corner_hz in (("highpass", request.low_hz), ("lowpass", request.high_hz)):
        if corner_hz and corner_hz < 0.5 * segment.rate_hz:
            sections = _butterworth(kind, corner_hz / segment.rate_hz)
            samples = signal.sosfilt(sections, samples, zi=signal.sosfilt_zi(sections) * samples[0])[0]
    return Segment(segment.channel, segment.start_s, segment.rate_hz, samples)


@lru_cache(maxsize=64)
def _butterworth(kind: str, cycles_per_sample: float) -> np.ndarray:
    return signal.butter(3, cycles_per_sample, kind, fs=1, output="sos")


def listed(values: np.ndarray) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]
