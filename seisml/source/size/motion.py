"""From counts to ground motion, as a chosen standard instrument would have recorded it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from seisml.detectors.conditioning import clean_pieces, sensors
from seisml.detectors.glitches import is_clipped
from seisml.tables.channels import is_usable
from seisml.tables.waveforms import Channel, Instrument, Instruments, Segment, cut_all, instrument_at

Response = Callable[[np.ndarray], np.ndarray]  # of s = 2πif, from ground velocity in m/s to the output
Range = tuple[float, float]
CLIPPED, IN_NOISE, GAIN_ONLY = "clipped", "below the noise", "short-period sensor with gain only"
OTHERS_WAVES = "another event's waves"
DEAD_RATIO = 10.0  # radiation and scattering never leave one component of S so far under another
UNFINISHED = "unfinished"  # the record ends inside the window; such a reading only shows how loud the event is at least


@dataclass(frozen=True, eq=False)
class Trace:
    """An unbroken stretch of one channel whose gain is known."""

    segment: Segment
    instrument: Instrument

    @property
    def channel(self) -> Channel:
        return self.segment.channel

    @property
    def is_broadband(self) -> bool:
        """Whether it can be trusted at periods of a minute."""
        band, sensor = self.channel.channel[:1], self.channel.channel[1:2]
        return band not in "ESDG" and sensor not in ("N", "G", "P")

    @property
    def hides_long_periods(self) -> bool:
        """A short-period seismometer or geophone whose corner is unknown. An accelerometer has none."""
        code = self.channel.channel
        return not self.instrument.has_shape and code[1:2] != "N" and (code[:1] in "ESDG" or code[1:2] == "P")

    def through(self, response: Response, quiet_until_s: float | None = None) -> Segment:
        """A vertical comes out with up positive.

        With ``quiet_until_s`` the offset is taken from before then, as a long signal's own mean is not zero.
        """
        segment = self.segment
        quiet = segment.samples if quiet_until_s is None else segment.cut(segment.start_s, quiet_until_s).samples
        samples = (segment.samples - quiet.mean()) * (-1 if self.instrument.points_down else 1)
        n_fade = max(min(len(quiet) // 10, round((20 if quiet_until_s else 1) * segment.rate_hz)), 1)
        samples[:n_fade] *= np.linspace(0, 1, n_fade)
        length = next_fast_len(
            len(samples) + min(3 * len(samples), round((2000 if quiet_until_s else 10) * segment.rate_hz)), real=True
        )
        frequency_hz = rfftfreq(length, 1 / segment.rate_hz)[1:]
        assert self.instrument.counts_per_m_s is not None
        spectrum = rfft(samples, length)
        spectrum[0], spectrum[1:] = (
            0,
            spectrum[1:] * response(2j * np.pi * frequency_hz) / self.instrument.counts_per_m_s(frequency_hz),
        )
        output = irfft(spectrum, length)[: len(samples)]
        # The mean was lost with the zero frequency; the ground was at rest before the event.
        return Segment(self.channel, segment.start_s, segment.rate_hz, output - output[: len(quiet)].mean())

    def range_m_s(self, start_s: float, end_s: float) -> float:
        """From the lowest to the highest, by the gain at 1 Hz."""
        assert self.instrument.counts_per_m_s is not None
        gain = np.abs(self.instrument.counts_per_m_s(np.ones(1)))[0]
        return float(np.ptp(self.segment.cut(start_s, end_s).samples) / gain)

    def is_clipped(self, start_s: float, end_s: float) -> bool:
        samples = self.segment.cut(start_s, end_s).samples
        return bool(len(samples) and is_clipped(samples, self.channel, self.instrument))


Sensors = list[list[list[Trace]]]  # for each sensor, best first: the traces of its vertical and of its two horizontals
Reader = Callable[[str, list[Range]], Iterator[Sensors]]  # a station's sensors over each of some ranges of time


def covering(traces: list[Trace], start_s: float, end_s: float) -> Trace | None:
    return next(
        (trace for trace in traces if trace.segment.start_s <= start_s - 1 and trace.segment.end_s >= end_s), None
    )


def traces_of_s(sensor: list[list[Trace]], start_s: float, end_s: float) -> list[Trace]:
    """The live horizontals that span this time, or else the vertical."""
    vertical, *horizontals = traces = [covering(row, start_s, end_s) for row in sensor]
    motion = {trace: trace.range_m_s(start_s, end_s) for trace in traces if trace}
    live = [trace for trace in horizontals if trace and DEAD_RATIO * motion[trace] >= max(motion.values())]
    return live or ([vertical] if vertical else [])


def traces_by_sensor(segments: list[Segment], range_s: Range, instruments: Instruments, slowest_hz: float) -> Sensors:
    usable = [
        segment
        for segment in cut_all(segments, *range_s)
        if is_usable(segment.channel.channel, segment.rate_hz, slowest_hz)
    ]
    return [[_with_gains(row, instruments) for row in rows] for _, rows in sensors(usable, instruments)]


def _with_gains(segments: list[Segment], instruments: Instruments) -> list[Trace]:
    """Cut at the ends of epochs, since the gain may change there."""
    traces = []
    for piece in clean_pieces(segments):
        for epoch in instruments.get(piece.channel, []):
            part = (
                piece.cut(max(epoch.start_s, piece.start_s), min(epoch.end_s, piece.end_s))
                if epoch.start_s < piece.end_s and epoch.end_s > piece.start_s
                else None
            )
            if (
                part
                and len(part.samples) > 8
                and epoch.counts_per_m_s
                and epoch is instrument_at(instruments, piece.channel, (part.start_s + part.end_s) / 2)
            ):
                traces.append(Trace(part, epoch))
    return traces


def filtered(record: Segment, response: Response) -> Segment:
    """For a response that rings for less than a few seconds. Single precision halves the time."""
    length = next_fast_len(len(record.samples) + round(5 * record.rate_hz), real=True)
    s = (2j * np.pi * rfftfreq(length, 1 / record.rate_hz)).astype(np.complex64)
    spectrum = rfft(record.samples.astype(np.float32), length) * response(s)
    return replace(record, samples=irfft(spectrum, length)[: len(record.samples)])


def high_pass(s: np.ndarray, corner_hz: float, damping: float = 0.707) -> np.ndarray:
    """Two poles, causal."""
    corner = 2 * np.pi * corner_hz
    return s * s / (s * s + 2 * damping * corner * s + corner**2)


def low_pass(s: np.ndarray, corner_hz: float) -> np.ndarray:
    corner = 2 * np.pi * corner_hz
    return corner**2 / (s * s + 1.414 * corner * s + corner**2)


def wood_anderson(s: np.ndarray) -> np.ndarray:
    """Displacement through IASPEI's Wood-Anderson seismograph (0.8 s, damping 0.7), at a magnification of 1."""
    return high_pass(s, 1.25, 0.7) / s
