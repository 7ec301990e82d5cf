"""Waveforms and instruments as the rest of seisml sees them, whatever file or feed they came from."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from seisml.errors import InputError

EXTENT_FIELDS = ("network", "station", "location", "channel", "start_s", "end_s", "rate_hz", "stamp")
APART_KM = 1.0  # physics: the sensors of one station stand closer to it than this
STEEP_DEG = 60.0  # a channel that dips by more is the vertical
_TILTED_DEG = 10.0  # budget: a smaller tilt costs a component under 2% of the motion along its own axis
Transfer = Callable[[np.ndarray], np.ndarray]  # complex, at frequencies in Hz


METRES_OF_LENGTH = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
DERIVATIVE_OF_UNIT = {"m": 0, "m/s": 1, "m/s**2": 2}
OVER_SENSITIVITY, UNKNOWN_UNIT = "counts over the sensitivity", "unknown"
UNNAMED = (
    "traces without a station code, or several at once without a channel code, cannot be told apart. Name them, as "
    'with trace.id = "XX.STA..HHZ" in ObsPy, and give that Stream or write it as miniSEED'
)


class Channel(NamedTuple):
    network: str
    station: str
    location: str
    channel: str

    def __str__(self) -> str:
        return ".".join(self)


@dataclass(frozen=True)
class Segment:
    """Evenly spaced samples of one channel."""

    channel: Channel
    start_s: float
    rate_hz: float
    samples: np.ndarray
    unit: str = ""  # one of those above, where the source says that the samples are no longer counts

    @property
    def end_s(self) -> float:
        """When the sample after the last is due."""
        return self.start_s + len(self.samples) / self.rate_hz

    def cut(self, start_s: float, end_s: float) -> "Segment":
        # A hundredth of a sample of leeway, since epoch times are rounded.
        first, last = (
            math.ceil(min(max((t - self.start_s) * self.rate_hz - 0.01, 0), len(self.samples)))
            for t in (start_s, end_s)
        )
        return self.part(first, last)

    def part(self, first: int, end: int) -> "Segment":
        return replace(self, start_s=self.start_s + first / self.rate_hz, samples=self.samples[first:end])


def cut_all(segments: list[Segment], start_s: float, end_s: float) -> list[Segment]:
    cuts = (segment.cut(start_s, end_s) for segment in segments if segment.start_s < end_s and segment.end_s > start_s)
    return [cut for cut in cuts if len(cut.samples)]


class Waveforms(Protocol):
    @property
    def extents(self) -> pd.DataFrame:
        """One row, of ``EXTENT_FIELDS``, for each stretch of data. The stamp changes if its samples do."""

    def read(self, network: str, station: str, start_s: float, end_s: float) -> list[Segment]: ...

    def began_s(self, channel: Channel, time_s: float) -> float | None:
        """The start of the unbroken data that run through this time, if any do."""

    def take_notes(self) -> tuple[str, ...]:
        """What could not be read since this was last asked."""


def is_unnamed(extents: pd.DataFrame) -> pd.Series:
    together = extents.duplicated([*Channel._fields, "start_s"], keep=False)
    return (extents["station"] == "") | ((extents["channel"] == "") & together)


def unbroken(extents: pd.DataFrame) -> dict[Channel, list[tuple[float, float]]]:
    """Each channel's stretches of data, with those that touch or overlap made one."""
    stretches: dict[Channel, list[tuple[float, float]]] = {}
    for *codes, start_s, end_s, rate_hz in sorted(extents[list(EXTENT_FIELDS[:-1])].itertuples(index=False)):
        own = stretches.setdefault(Channel(*codes), [])
        if own and start_s <= own[-1][1] + 0.5 / rate_hz:
            own[-1] = own[-1][0], max(own[-1][1], end_s)
        else:
            own.append((start_s, end_s))
    return stretches


class KnownExtents:
    """For waveforms whose extents are all there are."""

    extents: pd.DataFrame

    @cached_property
    def _unbroken(self) -> dict[Channel, list[tuple[float, float]]]:
        return unbroken(self.extents)

    def began_s(self, channel: Channel, time_s: float) -> float | None:
        return next((start_s for start_s, end_s in self._unbroken.get(channel, []) if start_s <= time_s < end_s), None)


class WaveformsInMemory(KnownExtents):
    def __init__(self, segments: list[Segment]) -> None:
        self._by_station: dict[tuple[str, str], list[Segment]] = {}
        for segment in segments:
            self._by_station.setdefault(segment.channel[:2], []).append(segment)
        if not all(s.channel.station and s.channel.channel for s in segments) and is_unnamed(self.extents).any():
            raise InputError(f"in the stream, {UNNAMED}")

    @cached_property
    def extents(self) -> pd.DataFrame:
        rows = [
            (*s.channel, s.start_s, s.end_s, s.rate_hz, zlib.crc32(np.ascontiguousarray(s.samples).data))
            for some in self._by_station.values()
            for s in some
        ]
        return pd.DataFrame(rows, columns=list(EXTENT_FIELDS))

    def read(self, network: str, station: str, start_s: float, end_s: float) -> list[Segment]:
        return cut_all(self._by_station.get((network, station), []), start_s, end_s)

    def take_notes(self) -> tuple[str, ...]:
        return ()


@dataclass(frozen=True)
class Instrument:
    """One channel during one epoch."""

    start_s: float
    end_s: float
    azimuth_deg: float | None
    dip_deg: float | None
    counts_per_m_s: Transfer | None  # of motion in the direction of the azimuth and dip, with its sign
    has_shape: bool  # the response is known at all frequencies, not only the gain
    apart_km: float = 0.0  # from where its station is listed
    polarity: int = 1  # the sign of the response in its pass band
    sensitivity: float = 1.0  # as stated, in its own units
    is_bypassed: bool = False  # the samples are no longer counts, and the response says nothing of them
    is_reported: bool = False  # it has no response, and a note has said why

    @property
    def is_tilted(self) -> bool:
        return _TILTED_DEG < abs(self.dip_deg or 0) < 90 - _TILTED_DEG

    @property
    def points_down(self) -> bool:
        return self.dip_deg is not None and self.dip_deg > STEEP_DEG

    @property
    def is_reversed(self) -> bool:
        """Whether the counts fall as the ground moves up, or along a horizontal's azimuth."""
        return self.points_down != (self.polarity < 0)


Instruments = dict[Channel, list[Instrument]]  # the epochs of a channel do not overlap


def transfer_for(metres: float, derivative: int, gain: float = 1.0, shape: Transfer | None = None) -> Transfer:
    """Counts per m/s, from the gain to a unit of this length and derivative, and its shape if it has one."""
    return partial(_counts_per_m_s, gain / metres, derivative, shape)


def _counts_per_m_s(gain: float, derivative: int, shape: Transfer | None, frequency_hz: np.ndarray) -> np.ndarray:
    flat = gain * (2j * np.pi * np.maximum(frequency_hz, 1e-9)) ** (derivative - 1)
    return flat * shape(frequency_hz) if shape else flat


def outside(epoch: Instrument, others: list[Instrument]) -> list[Instrument]:
    """The parts of an epoch that none of the others covers."""
    parts, start_s = [], epoch.start_s
    for other in sorted(others, key=lambda other: other.start_s):
        if other.start_s < epoch.end_s and other.end_s > max(start_s, other.start_s):
            if other.start_s > start_s:
                parts.append(replace(epoch, start_s=start_s, end_s=other.start_s))
            start_s = other.end_s
    return [*parts, replace(epoch, start_s=start_s)] if start_s < epoch.end_s else parts


def described(instruments: Instruments) -> list[tuple]:
    """As plain values, which differ if any epoch, orientation or response does."""
    rows = []
    for channel, epochs in sorted(instruments.items()):
        for epoch in epochs:
            gains = epoch.counts_per_m_s(np.array([0.02, 0.7, 9.0])) if epoch.counts_per_m_s else np.empty(0)
            response = [f"{abs(gain):.4e} {round(np.angle(gain, deg=True)) % 360}" for gain in np.nan_to_num(gains)]
            rows.append((str(channel), epoch.start_s, epoch.end_s, epoch.azimuth_deg, epoch.dip_deg, *response))
    return rows


def instrument_at(instruments: Instruments, channel: Channel, time_s: float) -> Instrument | None:
    return next((epoch for epoch in instruments.get(channel, []) if epoch.start_s <= time_s < epoch.end_s), None)


def upright(segments: list[Segment], instruments: Instruments) -> list[Segment]:
    """With the sign changed wherever an instrument is reversed."""
    turned = []
    for segment in segments:
        epochs = instruments.get(segment.channel, [])
        if not any(epoch.is_reversed for epoch in epochs):
            turned.append(segment)
            continue
        edges_s = {t for e in epochs for t in (e.start_s, e.end_s) if segment.start_s < t < segment.end_s}
        for start_s, end_s in pairwise([segment.start_s, *sorted(edges_s), segment.end_s]):
            part, epoch = segment.cut(start_s, end_s), instrument_at(instruments, segment.channel, start_s)
            if len(part.samples):
                turned.append(
                    replace(part, samples=-part.samples.astype(float)) if epoch and epoch.is_reversed else part
                )
    return turned
