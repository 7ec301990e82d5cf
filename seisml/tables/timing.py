"""The times of samples, from the stamps of their records and from sample intervals that were stored rounded."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

STEADY_SAMPLES = 0.25  # budget: stamps that stay this near to the stated rate confirm it
_MOST_DRIFT = 0.02  # physics: even an oscillator without a crystal keeps its rate better
_LONGEST_TEAR_SAMPLES = 10.0  # budget: a longer time tear is a gap or an overlap, however regular
_FEWEST_TEARS = 3  # budget: to show that they recur
_STAMP_ERROR_S = 2e-6  # a microsecond for each of two stamps
_SINGLE_PRECISION = 1.5e-7  # one unit in the last place, since some writers truncate


class Stretch(NamedTuple):
    """Evenly spaced samples."""

    start_s: float
    rate_hz: float
    n_samples: int

    @property
    def end_s(self) -> float:
        return self.start_s + self.n_samples / self.rate_hz


def unrounded_rate_hz(interval_s: float) -> float:
    """The rate or interval with the fewest digits that single precision, or whole microseconds, would store as this.

    >>> [round(unrounded_rate_hz(interval_s), 9) for interval_s in (0.0099999998, 0.007812, 0.003, 0.010001)]
    [100.0, 128.0, 333.333333333, 99.99]
    """
    interval_us = 1e6 * interval_s
    is_whole_us = abs(interval_us - round(interval_us)) < _SINGLE_PRECISION * interval_us
    for n_digits in range(1, 6):
        rate_hz, short_s = (float(f"{value:.{n_digits}g}") for value in (1 / interval_s, interval_s))
        for candidate_hz in (rate_hz, 1 / short_s):
            if abs(candidate_hz * interval_s - 1) < _SINGLE_PRECISION:
                return candidate_hz
        if is_whole_us and rate_hz.is_integer() and -0.51 < 1e6 / rate_hz - interval_us < 0.9:
            return rate_hz
    return 1 / interval_s


def without_tears(start_s: np.ndarray, rate_hz: np.ndarray, n_samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and rates of a channel's records, with each time tear that drift caused spread over those before it.

    Such tears recur in proportion to the samples between them. Lost or repeated samples leave whole intervals.
    """
    misfit = _misfit_samples(start_s, rate_hz, n_samples)
    ends = np.flatnonzero(np.abs(misfit) > 0.5) + 1
    if len(ends) < _FEWEST_TEARS:
        return start_s, rate_hz
    firsts, count, tears = np.r_[0, ends[:-1]], np.r_[0, n_samples.cumsum()], misfit[ends - 1]
    drift = (start_s[ends] - start_s[firsts]) * rate_hz[firsts] / np.maximum(count[ends] - count[firsts], 1) - 1
    is_drift = (np.abs(tears) <= _LONGEST_TEAR_SAMPLES) & (np.abs(drift) < _MOST_DRIFT)
    usual = np.median(drift[is_drift]) if is_drift.any() else 0.0
    is_drift &= np.abs(drift - usual) < 0.2 * abs(usual)
    is_whole = np.abs(tears - tears.round()) < _STAMP_ERROR_S * rate_hz[firsts]
    if is_drift.sum() < _FEWEST_TEARS or is_whole[is_drift].all():
        return start_s, rate_hz
    # The records before a gap or the end have no tear to show their rate, and keep that of the ones before them.
    firsts, ends, drift = np.r_[0, ends], np.r_[ends, len(start_s)], np.r_[np.where(is_drift, drift, usual), usual]
    lengths, is_drift = count[ends] - count[firsts], np.r_[is_drift, False]
    is_drift |= np.r_[False, is_drift[:-1]] & (lengths < 2 * lengths[is_drift].max())
    start_s, rate_hz = start_s.copy(), rate_hz.copy()
    for first, end, own in zip(firsts[is_drift], ends[is_drift], drift[is_drift], strict=True):
        rate_hz[first:end] = rate_hz[first] / (1 + own)
        start_s[first:end] = start_s[first] + (count[first:end] - count[first]) / rate_hz[first]
    return start_s, rate_hz


def stretches(start_s: np.ndarray, rate_hz: np.ndarray, n_samples: np.ndarray, within_samples: float) -> list[Stretch]:
    """A channel's records joined, at rates that keep every stamp so near to its sample. No sample is lost or added."""
    is_break = np.abs(_misfit_samples(start_s, rate_hz, n_samples)) > 0.5
    is_break |= np.abs(np.diff(rate_hz)) > _MOST_DRIFT * rate_hz[1:]
    found = []
    for first, end in pairwise([0, *(np.flatnonzero(is_break) + 1), len(start_s)]):
        count, stated_hz = np.r_[0, n_samples[first:end].cumsum()], float(rate_hz[first])
        since_s = start_s[first:end] - start_s[first]
        since_s = np.r_[since_s, since_s[-1] + n_samples[end - 1] / rate_hz[end - 1]]
        if np.abs(since_s * stated_hz - count).max() <= STEADY_SAMPLES:
            found.append(Stretch(float(start_s[first]), stated_hz, int(count[-1])))
            continue
        for a, b in _straight_parts(count, since_s, within_samples / stated_hz):
            n = int(count[b] - count[a])
            found.append(Stretch(float(start_s[first + a]), n / float(since_s[b] - since_s[a]), n))
    return found


def _misfit_samples(start_s: np.ndarray, rate_hz: np.ndarray, n_samples: np.ndarray) -> np.ndarray:
    """How much later each record begins than the one before it ends."""
    return np.diff(start_s) * rate_hz[:-1] - n_samples[:-1]


def _straight_parts(count: np.ndarray, time_s: np.ndarray, within_s: float) -> Iterator[tuple[int, int]]:
    """Douglas and Peucker's method: a line is split at the point that lies farthest from it."""
    pending = [(0, len(count) - 1)]
    while pending:
        a, b = pending.pop()
        off_s = np.abs(time_s[a:b] - np.interp(count[a:b], count[[a, b]], time_s[[a, b]]))
        if off_s.max() <= within_s:
            yield a, b
        else:
            pending += [(knot := a + int(off_s.argmax()), b), (a, knot)]
