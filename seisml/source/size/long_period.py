"""Moment magnitudes from the P wave: Mwp, and Mwpd, which integrates for as long as the rupture lasts."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from seisml.source.size.motion import Trace, high_pass, low_pass

QUIET_S = 30.0  # of record before P, at least
_MWP_WINDOW_S = 120.0
_LONGEST_PERIOD_S = 400.0
_MEAN_RADIATION = np.sqrt(4 / 15)
_GREAT_MW, _GREAT_GAIN = 7.2, 0.45


@dataclass(frozen=True)
class PWave:
    """One station's vertical record of one event."""

    network: str
    station: str
    trace: Trace
    origin_s: float  # epoch time, like the next
    p_s: float
    until_s: float  # seconds after P at which S comes or the record ends
    pp_s: float  # seconds after P at which PP comes
    distance_km: float
    azimuth_deg: float  # from the event
    slowness_s_km: float
    bend: float  # change of slowness with distance


def moment_magnitude(moment_n_m: float) -> float:
    return (np.log10(max(moment_n_m, 1.0)) - 9.1) / 1.5


def displacement_m(wave: PWave, longest_period_s: float) -> tuple[np.ndarray, float]:
    """From P on, and the largest of the noise before it. A sensor with a known response is widened to this period."""

    def response(s: np.ndarray) -> np.ndarray:
        return (
            (
                high_pass(s, 1 / longest_period_s)
                if wave.trace.instrument.has_shape
                else s / (s + np.pi / longest_period_s)
            )
            * low_pass(s, 0.3)
            / s
        )

    record = wave.trace.through(response, quiet_until_s=wave.p_s - 5)
    before = record.cut(wave.p_s - QUIET_S, wave.p_s - 5).samples
    return record.cut(wave.p_s - 5, wave.p_s + wave.until_s).samples - before[-1], float(np.ptp(before))


def mwp(wave: PWave, duration_s: float) -> tuple[float, float, float]:
    """Tsuboi's Mwp with Whitmore's correction, the peak displacement in metres, and the noise.

    The window closes soon after the rupture does, so that drift and pP are not taken for moment.
    """
    motion_m, noise_m = displacement_m(wave, _LONGEST_PERIOD_S)
    rate_hz = wave.trace.segment.rate_hz
    motion_m = motion_m[: round((5 + min(max(duration_s, 20), _MWP_WINDOW_S)) * rate_hz)]
    moment = np.abs(motion_m.cumsum() / rate_hz).max() * 4 * np.pi * 3400 * 7900.0**3 * 1e3 * wave.distance_km
    return (moment_magnitude(moment) + 0.2 - 1.03) / 0.843, float(np.abs(motion_m).max()), noise_m


def first_motion(wave: PWave) -> float:
    """1 for up, -1 for down, and 0 if nothing stands clear of the noise soon after P."""
    motion_m, noise_m = displacement_m(wave, 100.0)
    early_m = motion_m[: round(25 * wave.trace.segment.rate_hz)]
    clear = np.flatnonzero(np.abs(early_m) > max(3 * noise_m, 0.1 * np.abs(early_m).max()))
    return float(np.sign(early_m[clear[0]])) if len(clear) else 0.0


def rupture_duration_s(wave: PWave) -> float:
    """How long the P wave's highest frequencies last; later phases have lost theirs to attenuation."""
    top_hz = min(2.0, 0.4 * wave.trace.segment.rate_hz)
    record = wave.trace.through(lambda s: high_pass(s, top_hz / 2) ** 3 * low_pass(s, top_hz))
    power = uniform_filter1d(record.samples**2, round(10 * record.rate_hz))
    first, end = (round((wave.p_s + after_s - record.start_s) * record.rate_hz) for after_s in (0, wave.until_s))
    power = power[first:end] - np.median(power[: max(first - round(10 * record.rate_hz), 1)])
    # The last time that the power is above half, and above a fifth, of its peak: the first is early, the second in the
    # coda.
    return (
        float(np.mean([np.flatnonzero(power >= min(share * power.max(), power.max()))[-1] for share in (0.5, 0.2)]))
        / record.rate_hz
    )


def mwpd(wave: PWave, duration_s: float, metres_per_moment_rate: float) -> float:
    """The duration-amplitude magnitude of Lomax and Michelini: the area under the swings of one sign, over the rupture.

    In a great shallow earthquake P and its reflections overlap and cancel, which their empirical gain makes up for.
    """
    rate_hz = wave.trace.segment.rate_hz
    motion_m = displacement_m(wave, 200.0)[0][: round((5 + duration_s) * rate_hz)]
    area = max(motion_m.clip(min=0).sum(), -motion_m.clip(max=0).sum()) / rate_hz
    magnitude = moment_magnitude(1.2 * area / (_MEAN_RADIATION * metres_per_moment_rate))
    return magnitude + _GREAT_GAIN * max(magnitude - _GREAT_MW, 0) * float(np.interp(duration_s, (50, 100), (0, 1)))
