"""From segments as they were recorded to three clean rows on one sample grid, aligned to the epoch."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from seisml.detectors.glitches import despiked, stuck_runs
from seisml.tables.channels import by_sensor, is_usable, named_row, sensor_merit
from seisml.tables.timing import stretches, without_tears
from seisml.tables.waveforms import STEEP_DEG, Channel, Instruments, Segment, instrument_at

_LEAST_HOLE = 200  # samples; no detector could trust a pick in fewer
_NODE_ROWS = {"2": 0, "3": 1, "4": 2}  # Fairfield's numbers


@dataclass(frozen=True)
class Record:
    """Rows are vertical and two horizontals. Where a row has no data it is a straight line, so filters do not ring."""

    samples: np.ndarray  # 3 x sample
    valid: np.ndarray  # 3 x sample
    channels: tuple[Channel | None, ...]
    start_s: float
    rate_hz: float
    nyquist_hz: float  # of the data as recorded


def condition(
    segments: list[Segment], start_s: float, n_samples: int, rate_hz: float, instruments: Instruments
) -> Record | None:
    """The station's best sensor that has data in this stretch."""
    return next(sensor_records(segments, start_s, n_samples, rate_hz, instruments), None)


def sensor_records(
    segments: list[Segment], start_s: float, n_samples: int, rate_hz: float, instruments: Instruments
) -> Iterator[Record]:
    """The station's best sensor, then each other one that reaches into the holes left by those before it."""
    missing = np.ones(n_samples, bool)
    for channels, rows in sensors([s for s in segments if is_usable(s.channel.channel, s.rate_hz)], instruments):
        own = [segment for row_segments in rows for segment in row_segments]
        if not missing.all():
            reached = np.zeros(n_samples, bool)
            for segment in own:
                reached[slice(*(max(round((t - start_s) * rate_hz), 0) for t in (segment.start_s, segment.end_s)))] = 1
            if (reached & missing).sum() < _LEAST_HOLE:
                continue
        samples, valid = np.zeros((3, n_samples)), np.zeros((3, n_samples), bool)
        for row, row_segments in enumerate(rows):
            for piece in clean_pieces(row_segments):
                _place(piece, start_s, rate_hz, samples[row], valid[row])
            _bridge(samples[row], valid[row])
        if valid.any():
            missing &= ~valid.any(axis=0)
            yield Record(samples, valid, channels, start_s, rate_hz, min(s.rate_hz for s in own) / 2)


def best_rate_hz(segments: list[Segment]) -> float:
    """Of the sensor that would be read first."""
    usable = [segment for segment in segments if is_usable(segment.channel.channel, segment.rate_hz)] or segments
    if len({segment.rate_hz for segment in usable}) > 1:
        usable = [segment for row in sensors(usable, {})[0][1] for segment in row] or usable
    return max(segment.rate_hz for segment in usable)


def sensors(
    segments: list[Segment], instruments: Instruments
) -> list[tuple[tuple[Channel | None, ...], list[list[Segment]]]]:
    """Each sensor's channels and their segments by row, the best sensor first: fullest, then most sensitive."""
    recorded: dict[Channel, list[Segment]] = defaultdict(list)
    for segment in segments:
        recorded[segment.channel].append(segment)
    # Components that could not be rotated are no part of the sensor that the rotated ones make.
    tilted = {c for c, own in recorded.items() if (e := instrument_at(instruments, c, own[0].start_s)) and e.is_tilted}
    ranked = []
    for components in (*by_sensor(recorded.keys() - tilted), *by_sensor(tilted)):
        by_channel = {channel: own for channel, own in recorded.items() if channel in components}
        first = next(iter(by_channel.values()))[0]
        channels = _rows(sorted(components, key=lambda channel: channel.channel), instruments, first.start_s)
        covered_s = max(sum(s.end_s - s.start_s for s in some) for some in by_channel.values())
        merit = sensor_merit(first.channel.channel, len(by_channel), first.rate_hz)
        ranked.append((covered_s, merit, channels, [by_channel[c] if c else [] for c in channels]))
    longest_s = max((covered_s for covered_s, *_ in ranked), default=0)
    ranked.sort(key=lambda sensor: (sensor[0] > 0.8 * longest_s, sensor[1]), reverse=True)
    return [(channels, rows) for _, _, channels, rows in ranked]


def _rows(channels: list[Channel], instruments: Instruments, time_s: float) -> tuple[Channel | None, ...]:
    """Numbered channels fill the rows that named ones leave. Of 1, 2 and 3, the dip or else the 3 is vertical; a 0
    comes before it. Of 2, 3 and 4 it is the 2."""
    rows: list[Channel | None] = [None] * 3
    unnamed, endings = [], {channel.channel[-1:] for channel in channels}
    is_node = "4" in endings and endings <= _NODE_ROWS.keys()
    epochs = {channel: instrument_at(instruments, channel, time_s) for channel in channels}
    steep = [channel for channel, epoch in epochs.items() if epoch and abs(epoch.dip_deg or 0) > STEEP_DEG]
    for channel in channels:
        row = _NODE_ROWS[channel.channel[-1]] if is_node and not steep else named_row(channel.channel)
        if channel in steep:
            row = 0
        if row is not None and rows[row] is None:
            rows[row] = channel
        else:
            unnamed.append(channel)
    if rows[0] is None and unnamed and unnamed[0].channel.endswith("0"):
        rows[0] = unnamed.pop(0)
    if rows[0] is None and (
        len(unnamed) == 3 or len(channels) == len(unnamed) == 1 or any(c.channel.endswith("3") for c in unnamed)
    ):
        rows[0] = unnamed.pop()
    for row in (1, 2):
        if rows[row] is None and unnamed:
            rows[row] = unnamed.pop(0)
    return tuple(rows)


def clean_pieces(segments: list[Segment]) -> list[Segment]:
    """Joined where they touch or overlap, and split where none holds a signal: NaN, zero fill or a stuck value."""
    pieces: list[Segment] = []
    while segments:
        chains, overlaps = joined(segments)
        alive = [piece for chain in chains for piece in _with_signal(chain)]
        pieces = joined(pieces + alive)[0] if pieces else alive
        # What was recovered later often lies over the zeros that stood in for it.
        segments = overlaps if sum(len(s.samples) for s in alive) < sum(len(s.samples) for s in chains) else []
    for piece in pieces:
        despiked(piece.samples)
    return pieces


def _with_signal(segment: Segment) -> list[Segment]:
    """Copies, as floats."""
    samples = segment.samples.astype(float)
    good = np.isfinite(samples)
    for first, end in stuck_runs(samples, segment.rate_hz):
        good[first:end] = False
    whole = Segment(segment.channel, segment.start_s, segment.rate_hz, samples)
    return [whole.part(first, end) for first, end in runs(good) if end - first > 8]


def joined(segments: list[Segment]) -> tuple[list[Segment], list[Segment]]:
    """At the rate that their starts show. Of overlaps the earlier samples stand, and the others are returned too."""
    segments = [segment for segment in segments if len(segment.samples)]
    if len(segments) < 2:
        return segments, []
    segments = sorted(segments, key=lambda s: (s.start_s, -len(s.samples)))
    kept: list[Segment] = []
    overlaps = []
    for segment, start_s, rate_hz in zip(segments, *without_tears(*_stamps(segments)), strict=True):
        if rate_hz != segment.rate_hz:
            segment = replace(segment, start_s=float(start_s), rate_hz=float(rate_hz))
        if kept and (n_covered := round((kept[-1].end_s - segment.start_s) * segment.rate_hz)) > 0:
            overlaps.append(segment.part(0, n_covered))
            segment = segment.part(n_covered, len(segment.samples))
        if len(segment.samples):
            kept.append(segment)
    samples, found = np.concatenate([s.samples for s in kept]), stretches(*_stamps(kept), 0.5)
    parts = np.split(samples, np.cumsum([each.n_samples for each in found[:-1]], dtype=int))
    return [
        Segment(kept[0].channel, each.start_s, each.rate_hz, part) for each, part in zip(found, parts, strict=True)
    ], overlaps


def _stamps(segments: list[Segment]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    start_s, rate_hz, n_samples = np.array([(s.start_s, s.rate_hz, len(s.samples)) for s in segments], float).T
    return start_s, rate_hz, n_samples


def runs(mask: np.ndarray) -> np.ndarray:
    """The first index and the end of each run of True.

    >>> runs(np.array([True, True, False, True])).tolist()
    [[0, 2], [3, 4]]
    """
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _place(piece: Segment, start_s: float, rate_hz: float, samples: np.ndarray, valid: np.ndarray) -> None:
    ratio = Fraction(rate_hz / piece.rate_hz).limit_denominator(50)
    if ratio != 1:
        from scipy.signal import resample_poly  # slow to import, and data at 100 Hz never need it

        # Begin on the sample that lies best on the new grid, so that where the record starts does not matter.
        positions = (piece.start_s - start_s + np.arange(ratio.denominator) / piece.rate_hz) * rate_hz
        piece = piece.part(int(np.abs(positions - positions.round() - 0.01).argmin()), len(piece.samples))
        if len(piece.samples) < 2:
            return
        level = (
            piece.samples.mean()
        )  # the filter's phases differ slightly in gain, which would make a tone of an offset
        values = resample_poly(
            piece.samples - level, ratio.numerator, ratio.denominator, window=("kaiser", 8.0), padtype="edge"
        )
        piece = Segment(piece.channel, piece.start_s, piece.rate_hz * float(ratio), values + level)
    offset = (piece.start_s - start_s) * rate_hz
    values, stretch = piece.samples, rate_hz / piece.rate_hz
    if abs(stretch - 1) * len(values) > 0.25:  # a clock that runs slightly off its nominal rate
        from scipy.ndimage import map_coordinates

        wanted = np.arange(math.ceil(offset), offset + len(values) * stretch)
        values = map_coordinates(values, [(wanted - offset) / stretch], order=5, mode="nearest")
        offset = math.ceil(offset)
    first = math.floor(offset + 0.51)
    target = slice(max(first, 0), max(min(first + len(values), len(samples)), 0))
    samples[target], valid[target] = values[target.start - first :][: len(samples[target])], True


def _bridge(samples: np.ndarray, valid: np.ndarray) -> None:
    if not valid.any():
        return
    for first, end in runs(~valid):
        left, right = samples[first - 1 if first else end], samples[end if end < len(samples) else first - 1]
        samples[first:end] = np.linspace(left, right, end - first + 2)[1:-1]
    samples -= np.linspace(samples[0], samples[-1], len(samples))  # the filters see the two ends as joined
