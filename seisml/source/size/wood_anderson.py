"""ML at one station: which sensor, components, band and phase it is read on."""

import math
from collections import Counter
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from seisml.source.size.amplitudes import Swing, Swings
from seisml.source.size.motion import (
    CLIPPED,
    DEAD_RATIO,
    GAIN_ONLY,
    IN_NOISE,
    UNFINISHED,
    Range,
    Sensors,
    Trace,
    covering,
    filtered,
    high_pass,
    wood_anderson,
)
from seisml.source.size.paths import rupture_s, s_window_end_s
from seisml.source.size.scales import CLEAR_SNR, LEAST_SNR
from seisml.tables.waveforms import Channel

# scripts/fit_amplitude_ratios.py measures the ratios and losses here, on other networks than those we score on.
HORIZONTAL_OVER_VERTICAL = 10**0.28
S_OVER_P = 10**0.71  # horizontal S over vertical P, close to the (vp / vs)³ of theory
P_SCATTER = 0.29  # of the logarithm of that ratio
_TO_HORIZONTAL_S = {"S": 1.0, "vertical S": HORIZONTAL_OVER_VERTICAL, "P": S_OVER_P}
LONGEST_NOISE_S = 120.0
LOWEST_HZ = 0.08  # keeps an accelerometer's or a geophone's long-period noise from being blown up
# High passes lift a small event out of the microseism and other events' codas. By corner in Hz: what one costs a
# magnitude beyond its gain at the period of the swing.
HIGH_PASS_LOSS = {1.0: 0.0, 2.0: 0.01, 4.0: 0.05, 8.0: 0.10}
_LOW_Q = 300.0  # of the crust: a path passes frequencies up to Q / (π · travel time)
_JUST_BEFORE_S, P_WINDOW_S = 2.7, 2.0
_CODA_S = (2.0, 10.0)  # after the window: long enough for the microseism's periods
_BRIEF_NOISE_SHORTFALL = 1.5  # the least by which a second or two of faded-in noise peaks under a whole window of it
_SEEN_BY_ALL_SNR = CLEAR_SNR * LEAST_SNR  # an event so clear on one component shows on every live one
_TINY = 1e-30


class _Reading(NamedTuple):
    amplitude_m: float
    period_s: float
    snr: float  # against as long a window of noise
    rise: float  # against the moments before P
    peak_s: float


def _mean(readings: list[_Reading]) -> _Reading:
    """Of one component or two: geometric, but for the later of their peaks."""
    one, other = readings[0], readings[-1]
    means = [math.sqrt(a * b) for a, b in zip(one[:-1], other[:-1], strict=True)]
    return _Reading._make([*means, max(one.peak_s, other.peak_s)])


class WoodAnderson:
    """One station's waveforms over a run of events. Each simulated record is made once.

    A ``path`` is a row of the sizer's table: origin_s, p_s, s_s, rupture_s, slack_s, picked and ml_of_1_nm.
    """

    def __init__(self, sensors: Sensors, dead: Container[Channel] = ()) -> None:
        self._sensors, self._dead = sensors, dead
        self.blanks: Counter[Channel] = Counter()  # the clear events that a horizontal missed, less those it showed
        self._simulated: dict[tuple[Trace, float], Swings] = {}

    def of_s(self, path: Any) -> list[dict]:
        """A later sensor is noisier, so it stands in only where those before it cannot have recorded the peak."""
        start_s = s_start_s(path.p_s, path.s_s) - path.slack_s
        window_s = (start_s, s_window_end_s(path.origin_s, path.s_s) + path.rupture_s + path.slack_s)
        first: list[dict] = []
        for sensor in self._sensors:
            if not (rows := self._of_sensor(sensor, path, window_s, window_s[1])):
                continue
            if first and first[-1]["excluded"] == IN_NOISE:  # which stands, unless it is dead
                is_far_louder = rows[0]["standard_nm"] > DEAD_RATIO * first[0]["standard_nm"]
                return rows if is_far_louder and rows[-1]["snr"] > CLEAR_SNR else first
            if rows[-1]["excluded"] == "" or (first and rows[-1]["excluded"] == IN_NOISE):
                return rows
            first = first or rows
        for sensor in () if first else self._sensors:
            if rows := self._of_sensor(sensor, path, (path.p_s, window_s[1]), path.p_s + 0.1):
                return [rows[0] | {"excluded": UNFINISHED}]
        return first

    def of_p(self, path: Any) -> list[dict]:
        """On the vertical, up to S or the next event's P."""
        end_s = np.fmin(min(s_start_s(path.p_s, path.s_s), path.p_s + P_WINDOW_S), path.next_p_s - 0.1)
        window_s = (path.p_s - 0.1, end_s)
        first: list[dict] = []
        for vertical, *_ in self._sensors if end_s > path.p_s + 0.2 else ():
            if trace := covering(vertical, path.p_s, end_s):
                rows = self._by_band({trace: self._read(trace, path, window_s, LOWEST_HZ)}, "P", path, window_s)
                if rows[-1]["excluded"] != CLIPPED:
                    return rows
                first = first or rows
        return first

    def _of_sensor(self, sensor: list[list[Trace]], path: Any, window_s: Range, until_s: float) -> list[dict]:
        """On the live horizontals that reach ``until_s``, or else on the vertical."""
        vertical, *horizontals = (covering(row, path.p_s, until_s) for row in sensor)
        readings = {
            trace: self._read(trace, path, window_s, LOWEST_HZ)
            for trace in horizontals
            if trace and trace.channel not in self._dead
        }
        if len(readings) == 2 and _is_sound(*readings.values()):  # which spares simulating the vertical
            self.blanks.subtract(trace.channel for trace, own in readings.items() if own.snr >= CLEAR_SNR)
            return self._by_band(readings, "S", path, window_s)
        upright = self._read(vertical, path, window_s, LOWEST_HZ) if vertical else None
        if upright and upright.snr > _SEEN_BY_ALL_SNR:
            self.blanks.update({trace.channel: 1 if own.snr < LEAST_SNR else -1 for trace, own in readings.items()})
        if live := _live(readings, upright):
            return self._by_band(live, "S", path, window_s)
        return self._by_band({vertical: upright}, "vertical S", path, window_s) if vertical and upright else []

    def _by_band(self, readings: dict[Trace, _Reading], read_on: str, path: Any, window_s: Range) -> list[dict]:
        """A row for the standard band, which ``readings`` are of, and for higher ones until the event stands clear."""
        traces, factor, code = list(readings), _TO_HORIZONTAL_S[read_on], next(iter(readings)).channel.channel

        def magnitude(reading: _Reading) -> float:
            return math.log10(1e9 * factor * reading.amplitude_m) + path.ml_of_1_nm

        lower = standard = _mean(list(readings.values()))
        bands, travel_s = {LOWEST_HZ: standard}, (path.p_s if read_on == "P" else path.s_s) - path.origin_s
        highest_hz = min(_LOW_Q / (np.pi * max(travel_s, 1e-3)), traces[0].segment.rate_hz / 8)
        # The lowest corner is under the seismograph's own, so it suits any path. It is spared where the next will do.
        for corner_hz in [each for each in HIGH_PASS_LOSS if 1 < each <= highest_hz] or [1.0]:
            if lower.snr >= CLEAR_SNR:
                break
            higher = _mean([self._read(trace, path, window_s, corner_hz) for trace in traces])
            # Too high a band loses waves that a lower one shows and a pick bears out, or those of a source so large.
            is_lost = path.picked and lower.snr >= LEAST_SNR and higher.amplitude_m < lower.amplitude_m / LEAST_SNR**2
            if is_lost or corner_hz > highest_corner_hz(magnitude(higher)):
                break
            # The loss is an average, and a band cannot hold more of the event than a wider one.
            bands[corner_hz] = lower = higher._replace(amplitude_m=min(higher.amplitude_m, lower.amplitude_m))
        fault = GAIN_ONLY if path.rupture_s and traces[0].hides_long_periods else ""
        if any(each.snr >= LEAST_SNR for each in bands.values()):  # or else any clipping is an earlier event's doing
            fault = CLIPPED if any(trace.is_clipped(path.p_s, window_s[1]) for trace in traces) else fault
        return [
            {
                "channel": code if len(traces) == 1 else code[:-1],
                "magnitude_type": "ML",
                "magnitude": magnitude(reading),
                "amplitude_nm": 1e9 * reading.amplitude_m,
                "period_s": reading.period_s,
                "excluded": IN_NOISE if reading.snr < LEAST_SNR else fault,
                "snr": reading.snr,
                "read_on": read_on,
                "corner_hz": corner_hz,
                "standard_nm": 1e9 * factor * standard.amplitude_m,
                "rise": reading.rise,
                "peak_s": reading.peak_s,
                "end_s": window_s[1],
            }
            for corner_hz, reading in bands.items()
        ]

    def _read(self, trace: Trace, path: Any, window_s: Range, corner_hz: float) -> _Reading:
        swings = self._simulate(trace, corner_hz)
        swing = swings.largest(*window_s)
        length_s = min(max(window_s[1] - window_s[0], 1.0), LONGEST_NOISE_S)
        if (quiet_until_s := path.p_s - path.slack_s - 0.3) >= trace.segment.start_s + _JUST_BEFORE_S:
            alike, last = (each + _TINY for each in swings.before(quiet_until_s, length_s, _JUST_BEFORE_S))
        else:  # The moment of noise that is recorded may be far too quiet, and the coda far too loud.
            (coda,) = swings.before(min(window_s[1] + _CODA_S[1], trace.segment.end_s), _CODA_S[1] - _CODA_S[0])
            (moment,) = swings.before(path.p_s - 0.3, _JUST_BEFORE_S)
            alike = last = float(np.clip(coda, _BRIEF_NOISE_SHORTFALL * moment, DEAD_RATIO * moment)) + _TINY
        amplitude_m = peak_m = swing.amplitude + _TINY
        if corner_hz in HIGH_PASS_LOSS:
            amplitude_m = unfiltered(swing, corner_hz) * 10 ** HIGH_PASS_LOSS[corner_hz] + _TINY
        # Steady noise peaks less than twice as high in a long window. What is higher is an event that has passed.
        return _Reading(amplitude_m, swing.period_s, peak_m / min(alike, 2 * last), peak_m / last, swing.time_s)

    def _simulate(self, trace: Trace, corner_hz: float) -> Swings:
        if (trace, corner_hz) not in self._simulated:
            self._simulated[trace, corner_hz] = Swings(
                trace.through(lambda s: wood_anderson(s) * high_pass(s, LOWEST_HZ))
                if corner_hz == LOWEST_HZ
                else filtered(self._simulate(trace, LOWEST_HZ).record, lambda s: high_pass(s, corner_hz))
            )
        return self._simulated[trace, corner_hz]


def highest_corner_hz(magnitude: Any) -> Any:
    """A high pass an octave under the source's own corner frequency leaves its peak alone."""
    return 0.5 / rupture_s(magnitude)


def s_start_s(p_s: float, s_s: float) -> float:
    return s_s - min(1.0, (s_s - p_s) / 2)


def unfiltered(swing: Swing, corner_hz: float) -> float:
    """Over the high pass's gain at the swing's period, but by no more than two: a slower swing is leaked noise."""
    return swing.amplitude * min(math.sqrt(1 + (corner_hz * swing.period_s) ** 4), 2.0)


def _is_sound(one: _Reading, other: _Reading) -> bool:
    return min(one.snr, other.snr) >= LEAST_SNR and not _are_far_apart(one, other)


def _are_far_apart(one: _Reading, other: _Reading) -> bool:
    return max(one.amplitude_m, other.amplitude_m) > DEAD_RATIO * min(one.amplitude_m, other.amplitude_m)


def _live(horizontals: dict[Trace, _Reading], vertical: _Reading | None) -> dict[Trace, _Reading]:
    """Without those that are dead, or have a wrong gain beside the other components."""
    every = [*horizontals.values(), *[vertical] * bool(vertical)]
    is_seen = any(each and each.snr > _SEEN_BY_ALL_SNR for each in every)
    floor_m = vertical.amplitude_m / DEAD_RATIO if vertical else 0
    live = {
        trace: own
        for trace, own in horizontals.items()
        if own.snr >= LEAST_SNR or not (is_seen or own.amplitude_m < floor_m)
    }
    if len(live) < 2 or not _are_far_apart(*live.values()):
        return live
    if vertical:
        best = min(live, key=lambda trace: abs(math.log(live[trace].amplitude_m / vertical.amplitude_m)))
    else:
        best = max(live, key=lambda trace: live[trace].snr)
    return {best: live[best]}
