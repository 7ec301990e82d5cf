"""IASPEI's reading of an amplitude: half of the step from a peak to the trough beyond the next zero crossing."""

from typing import NamedTuple

import numpy as np

from seisml.tables.waveforms import Segment


class Swing(NamedTuple):
    amplitude: float
    period_s: float
    time_s: float  # of the larger of its two extremes


class Swings:
    """All those of a record, since many windows are read from it.

    >>> Swings(Segment(None, 0.0, 1.0, np.array([1.0, 5, 3, 4, -1, -3, 2]))).largest(0, 7)
    Swing(amplitude=4.0, period_s=8.0, time_s=1.0)
    """

    def __init__(self, record: Segment) -> None:
        self.record, samples = record, record.samples
        crossings = np.flatnonzero(np.diff(samples > 0)) + 1
        self._edges = np.r_[0, crossings if len(crossings) else len(samples) // 2, len(samples)]  # of half cycles
        peaks = np.maximum.reduceat(np.abs(samples), self._edges[:-1])
        self._amplitudes = (peaks[:-1] + peaks[1:]) / 2
        self._crossings_s = record.start_s + self._edges[1:-1] / record.rate_hz

    def largest(self, start_s: float, end_s: float) -> Swing:
        """Of those that cross zero in the window. If none does, the one before."""
        first, end = self._crossings_s.searchsorted((start_s, end_s)).tolist()
        index = first + int(self._amplitudes[first:end].argmax()) if end > first else max(end - 1, 0)
        offset = int(self._edges[index])
        samples, rate_hz = self.record.samples[offset : self._edges[index + 2]], self.record.rate_hz
        high, low = int(samples.argmax()), int(samples.argmin())
        time_s = self.record.start_s + (offset + (high if samples[high] >= -samples[low] else low)) / rate_hz
        return Swing(float(self._amplitudes[index]), 2 * max(abs(high - low), 1) / rate_hz, time_s)

    def before(self, end_s: float, *lengths_s: float) -> list[float]:
        """The largest amplitude in each length of time up to then. The last swing may run on into an onset, so it is
        cut off there."""
        *firsts, end = self._crossings_s.searchsorted([*(end_s - each for each in lengths_s), end_s]).tolist()
        last = max(end - 1, 0)
        end_sample = max(round((end_s - self.record.start_s) * self.record.rate_hz), self._edges[last] + 1)
        samples = self.record.samples[self._edges[last] : end_sample]
        cut_off = float(samples.max() - samples.min()) / 2
        return [float(self._amplitudes[max(first - 1, 0) : last].max(initial=cut_off)) for first in firsts]
