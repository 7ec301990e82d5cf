"""The windows that a detector is given: tiles with their margins, less what holds no data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from scipy.fft import next_fast_len

from seisml.detectors.detector import RATE_HZ
from seisml.pipeline.spans import Range
from seisml.tables.waveforms import Segment

TILE_S, BEFORE_S, AFTER_S = 600.0, 44.0, 11.36  # at speed 1; together 65,536 samples
_EDGE_S = 0.25  # no detector trusts the first moments of a record, so a tile with no more than these is skipped
_STRIDE = 64  # samples: a window moved by so many gives every network the same frames
_PADDING = 512  # samples to either side of the data, so that the filters do not carry their end round to their start
_FEWEST_SAMPLES = 6144


@dataclass(frozen=True)
class Window:
    tile_s: Range  # picks outside it are another window's
    data_s: Range
    start_s: float
    n_samples: int
    speed: float


def windows_over(
    segments: list[Segment], tile_s: Range, speed: float, within_s: Range, trims: bool
) -> Iterator[Window]:
    """A faster detector has shorter tiles. Those with nothing ``within_s`` are left out."""
    step_s = TILE_S / math.ceil(speed) if speed > 1 else math.inf
    edges_s = [tile_s[0]]
    while edges_s[-1] < tile_s[1] - 1e-3:
        start_s, end_s = edges_s[-1], min(edges_s[-1] + step_s, tile_s[1])
        edges_s.append(end_s)
        if end_s > within_s[0] and start_s < within_s[1]:
            yield from _windows(segments, (start_s, end_s), speed, trims)


def _windows(segments: list[Segment], tile_s: Range, speed: float, trims: bool) -> Iterator[Window]:
    rate_hz, start_s, end_s = RATE_HZ * speed, tile_s[0] - BEFORE_S / speed, tile_s[1] + AFTER_S / speed
    n_whole = _quick(round((end_s - start_s) * rate_hz))
    if trims:  # neighbouring tiles then share their frames, and agree on which of them has a pick at their border
        start_s += -round(start_s * rate_hz) % _STRIDE / rate_hz
    for first_s, last_s in _groups(segments, (start_s, end_s), (BEFORE_S + AFTER_S) / speed if trims else math.inf):
        if first_s >= tile_s[1] - _EDGE_S / speed or last_s <= tile_s[0]:
            continue
        n_skipped = max(int((first_s - start_s) * rate_hz - _PADDING) // _STRIDE * _STRIDE, 0)
        n_needed = math.ceil((last_s - start_s) * rate_hz) + _PADDING - n_skipped
        n_samples = max(_quick(2048 * math.ceil(n_needed / 2048)), _FEWEST_SAMPLES)
        if n_samples >= n_whole or not trims:
            n_skipped, n_samples = 0, n_whole
        yield Window(tile_s, (first_s, last_s), start_s + n_skipped / rate_hz, n_samples, speed)


def _groups(segments: list[Segment], range_s: Range, apart_s: float) -> list[Range]:
    """The stretches that have data, parted where a gap is longer than a detector's reach."""
    groups: list[Range] = []
    for start_s, end_s in sorted((max(s.start_s, range_s[0]), min(s.end_s, range_s[1])) for s in segments):
        if end_s <= start_s:
            continue
        if groups and start_s - groups[-1][1] < apart_s:
            groups[-1] = groups[-1][0], max(groups[-1][1], end_s)
        else:
            groups.append((start_s, end_s))
    return groups


def _quick(n_samples: int) -> int:
    """The next length in whole frames whose Fourier transforms are quick."""
    return 32 * next_fast_len(math.ceil(n_samples / 32), real=True)
