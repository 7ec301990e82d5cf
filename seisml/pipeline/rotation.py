"""Tilted triaxial sensors, turned into a vertical and two horizontals."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from seisml.detectors.conditioning import joined, runs
from seisml.tables.channels import by_sensor, is_usable, sensor_code
from seisml.tables.waveforms import Channel, Instrument, Instruments, Segment, Transfer, cut_all, instrument_at

_GALPERIN_DIP_DEG = -35.26  # of the three axes of a symmetric triaxial sensor
_LEAST_VOLUME = 0.5  # of the three unit axes; flatter ones would amplify the noise
_FLAT_SAMPLES, _STEEP_COUNTS, _STUCK_S = 4, 100.0, 3.0  # budget: such flats come by chance once in days
_UNKNOWN = Instrument(-math.inf, math.inf, None, None, None, False)


@dataclass(frozen=True)
class Rotation:
    """Of one sensor, during a time in which its metadata do not change."""

    start_s: float
    end_s: float
    recorded: tuple[Channel, ...]
    rotated: tuple[Channel, ...]
    matrix: tuple[tuple[float, ...], ...]  # rotated x recorded; it evens out the gains too

    def __call__(self, segments: list[Segment]) -> list[Segment]:
        """Where all three components have a signal they are rotated. Elsewhere they stay, to be picked as they are."""
        own = [segment for segment in segments if segment.channel in self.recorded]
        result = [segment for segment in segments if segment.channel not in self.recorded]
        result += cut_all(own, -math.inf, self.start_s) + cut_all(own, self.end_s, math.inf)
        own = cut_all(own, self.start_s, self.end_s)
        rows = [
            [part for piece in joined([s for s in own if s.channel == channel])[0] for part in _with_signal(piece)]
            for channel in self.recorded
        ]
        edges_s = [-math.inf]
        for parts in _simultaneous(rows):
            rotated = np.array(self.matrix) @ np.stack([part.samples for part in parts])
            result += [replace(parts[0], channel=c, samples=row) for c, row in zip(self.rotated, rotated, strict=True)]
            edges_s += [parts[0].start_s, parts[0].end_s]
        if set(self.recorded) & set(self.rotated):  # what is left would pass for rotated
            return result
        between_s = zip(edges_s[::2], [*edges_s[1::2], math.inf], strict=True)
        return result + [part for range_s in between_s for part in cut_all(own, *range_s) if len(part.samples) > 1]


def rotations(channels: Collection[Channel], instruments: Instruments) -> Iterator[tuple[Rotation, Instruments]]:
    """Each with the instruments that take the place of the sensor's own during its time."""
    for sensor in by_sensor(_candidates(channels, instruments)):
        if len(sensor) != 3:
            continue
        edges_s = {t for c in sensor for e in instruments.get(c, []) for t in (e.start_s, e.end_s)}
        for start_s, end_s in pairwise(sorted(edges_s | {-math.inf, math.inf})):
            epochs = [instrument_at(instruments, channel, start_s) for channel in sensor]
            if any(epochs) or not edges_s:
                during = [replace(epoch or _UNKNOWN, start_s=start_s, end_s=end_s) for epoch in epochs]
                if found := _rotation(sensor, during, channels, instruments):
                    yield found


def _candidates(channels: Collection[Channel], instruments: Instruments) -> set[Channel]:
    """Those of stations with a tilted component, less the upright ones that a tilted sensor may record too."""
    usable = {channel for channel in channels if is_usable(channel.channel, math.inf)}
    tilted = {c for c in usable if c.channel[-1:] in tuple("UVW") or any(e.is_tilted for e in instruments.get(c, []))}
    whole = [sensor for sensor in by_sensor(tilted) if len(sensor) == 3]
    beside = {(*c[:3], sensor_code(c.channel)) for sensor in whole for c in sensor}
    stations = {channel[:2] for channel in tilted}
    return tilted | {c for c in usable if c[:2] in stations and (*c[:3], sensor_code(c.channel)) not in beside}


def _rotation(
    sensor: list[Channel], epochs: list[Instrument], channels: Collection[Channel], instruments: Instruments
) -> tuple[Rotation, Instruments] | None:
    first, is_oriented = epochs[0], all(e.azimuth_deg is not None and e.dip_deg is not None for e in epochs)
    if is_oriented and any(epoch.is_tilted for epoch in epochs):
        angles_deg, names = [(epoch.azimuth_deg, epoch.dip_deg) for epoch in epochs], "ZNE"
    elif sorted(c.channel[-1:] for c in sensor) == list("UVW") and (
        all(e.dip_deg is None or e.is_tilted for e in epochs)
        or all(not (e.dip_deg or e.azimuth_deg) for e in epochs)  # zeros that stand for blanks
    ):
        # Makers differ in the azimuths, so only the vertical's direction is known.
        angles_deg, names = [(120.0 * n, e.dip_deg or _GALPERIN_DIP_DEG) for n, e in enumerate(epochs)], "Z12"
    else:
        return None
    azimuth, dip = np.radians(np.array(angles_deg, float)).T
    axes = np.stack([-np.sin(dip), np.cos(dip) * np.cos(azimuth), np.cos(dip) * np.sin(azimuth)], axis=1)
    rotated = [sensor[0]._replace(channel=sensor_code(sensor[0].channel) + name) for name in names]
    beside = (c for c in rotated if c in channels and c not in sensor)  # some loggers record those too
    is_needless = any(c not in instruments or instrument_at(instruments, c, first.start_s) for c in beside)
    if is_needless or abs(np.linalg.det(axes)) < _LEAST_VOLUME:
        return None
    gains, transfer = np.array([float(epoch.polarity) for epoch in epochs]), None
    if first.counts_per_m_s and len(known := [e.counts_per_m_s for e in epochs if e.counts_per_m_s]) == 3:
        gains *= [abs(each(np.array(1.0)) / first.counts_per_m_s(np.array(1.0))) for each in known]
        transfer = partial(_signed, first.counts_per_m_s, first.polarity)
    matrix = tuple(map(tuple, (np.linalg.inv(axes) / gains).round(9).tolist()))
    own: Instruments = {
        channel: [replace(epoch, dip_deg=dip_deg, counts_per_m_s=None)]
        for channel, epoch, (_, dip_deg) in zip(sensor, epochs, angles_deg, strict=True)
    }
    for channel, name, azimuth_deg, dip_deg in zip(rotated, names, (0.0, 0.0, 90.0), (-90.0, 0.0, 0.0), strict=True):
        known_deg = None if name.isdigit() else azimuth_deg
        own[channel] = [replace(first, azimuth_deg=known_deg, dip_deg=dip_deg, counts_per_m_s=transfer, polarity=1)]
    return Rotation(first.start_s, first.end_s, tuple(sensor), tuple(rotated), matrix), own


def _signed(transfer: Transfer, sign: int, frequency_hz: np.ndarray) -> np.ndarray:
    return sign * transfer(frequency_hz)


def _with_signal(piece: Segment) -> list[Segment]:
    """Without NaN, zero fill, stuck values and clipped peaks, which no later test could find in a sum of components."""
    samples = piece.samples.astype(float)
    good, step = np.isfinite(samples), np.abs(np.diff(samples))
    flats = runs(step == 0)
    for first, last in flats[np.diff(flats)[:, 0] >= _FLAT_SAMPLES - 1]:
        if step[max(first - 1, 0) : last + 1].max() > _STEEP_COUNTS or last - first > _STUCK_S * piece.rate_hz:
            good[first : last + 1] = False
    return [piece.part(first, end) for first, end in runs(good)]


def _simultaneous(rows: list[list[Segment]]) -> Iterator[list[Segment]]:
    """In time order, the equally long parts of the rows for each time that all of them cover."""
    rests = [iter(row) for row in rows]
    heads = [next(rest, None) for rest in rests]
    while len(pieces := [head for head in heads if head]) == len(rows):
        start_s = max(piece.start_s for piece in pieces)
        firsts = [round((start_s - piece.start_s) * piece.rate_hz) for piece in pieces]
        n = min(len(piece.samples) - first for piece, first in zip(pieces, firsts, strict=True))
        if n > 0 and all(math.isclose(piece.rate_hz, pieces[0].rate_hz, rel_tol=0.01) for piece in pieces):
            yield [piece.part(first, first + n) for piece, first in zip(pieces, firsts, strict=True)]
        ended = min(range(len(rows)), key=lambda row: pieces[row].end_s)
        heads[ended] = next(rests[ended], None)
