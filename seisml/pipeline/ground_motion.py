"""Records that are no longer counts, whose response must not be removed a second time."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from seisml.errors import Notes, listing
from seisml.tables.waveforms import (
    DERIVATIVE_OF_UNIT,
    METRES_OF_LENGTH,
    OVER_SENSITIVITY,
    UNKNOWN_UNIT,
    Channel,
    Instrument,
    Instruments,
    Segment,
    Transfer,
    Waveforms,
    instrument_at,
    outside,
    transfer_for,
)

_PROBE_S = 120.0  # budget: of each channel, at the start of its data and, if they are longer than a day, at their end
_LEAST_SAMPLES = 100  # budget: to show their levels
_MOST_NAMED = 30
_COUNTS = "counts"
_SCALE_OF_UNIT = {OVER_SENSITIVITY: 1.0} | {f"{OVER_SENSITIVITY}, times 1e{n}": 10.0**n for n in (2, 3, 6, 9)}
_LENGTH_AND_DERIVATIVE = {
    length + unit[1:]: (metres, derivative)
    for length, metres in METRES_OF_LENGTH.items()
    for unit, derivative in DERIVATIVE_OF_UNIT.items()
}
_UNLISTED = Instrument(-math.inf, math.inf, None, None, None, False)


def in_recorded_units(
    instruments: Instruments, waveforms: Waveforms, channels: Collection[Channel], stated: str, notes: Notes
) -> Instruments:
    """Each channel's response to the samples that it really has. Where their unit is unknown, it has none."""
    if stated == _COUNTS:
        return instruments
    result = dict(instruments)
    if stated != "auto":  # ground motion needs no response
        for channel in channels:
            epochs = instruments.get(channel, [])
            result[channel] = [_recording(stated, epoch) for epoch in (*epochs, *outside(_UNLISTED, epochs))]
        return result
    seen: dict[Channel, set[str]] = defaultdict(set)
    for segment, instrument in _probes(instruments, waveforms, channels):
        seen[segment.channel].add(_evident_unit(segment, instrument))
    by_unit = defaultdict(list)
    for channel, units in sorted(seen.items()):
        if (unit := units.pop() if len(units) == 1 else UNKNOWN_UNIT) != _COUNTS:
            result[channel] = [_recording(unit, epoch) for epoch in instruments[channel]]
            by_unit[unit].append(channel)
    for unit, own in by_unit.items():
        if unit == UNKNOWN_UNIT:
            notes.add(
                f"no amplitudes or magnitudes from {listing(own, _MOST_NAMED)}: the samples are not whole numbers, so "
                "they may be filtered counts or ground motion. State their unit, as in waveform_unit=counts or "
                "waveform_unit=nm/s",
                is_urgent=True,
            )
        else:
            notes.add(f"{listing(own, 4)}: already corrected, so the samples are taken as {unit}")
    return result


def _probes(
    instruments: Instruments, waveforms: Waveforms, channels: Collection[Channel]
) -> Iterator[tuple[Segment, Instrument]]:
    known = {channel for channel in channels if any(epoch.counts_per_m_s for epoch in instruments.get(channel, []))}
    if not known or "start_s" not in waveforms.extents:  # a live database lists only its channels
        return
    extents = waveforms.extents
    extents = extents[np.isfinite(extents["start_s"])]  # a live feed has nothing to show yet
    spans = extents.groupby(list(Channel._fields)).agg({"start_s": "min", "end_s": "max"})
    starts_s: dict[tuple[str, str], set[float]] = defaultdict(set)
    for codes, start_s, end_s in spans.itertuples():
        if codes in known:
            starts_s[codes[:2]] |= {start_s, end_s - _PROBE_S} if end_s - start_s > 86400 else {start_s}
    for codes, own_s in starts_s.items():
        read_s = -math.inf
        for start_s in sorted(own_s):
            if start_s < read_s + _PROBE_S / 2:
                continue
            read_s = start_s
            for segment in waveforms.read(*codes, start_s, start_s + _PROBE_S):
                instrument = instrument_at(instruments, segment.channel, segment.start_s)
                samples = segment.samples[np.isfinite(segment.samples) & (segment.samples != 0)]
                if (
                    segment.channel in known
                    and instrument
                    and instrument.counts_per_m_s
                    and len(samples) >= _LEAST_SAMPLES
                ):
                    yield replace(segment, samples=samples), instrument


def _evident_unit(segment: Segment, instrument: Instrument) -> str:
    """The size of samples does not show it: a common sensor gives about one count for each nm/s."""
    samples = segment.samples.astype(float)
    if segment.unit not in ("", UNKNOWN_UNIT):
        return segment.unit
    if abs(instrument.sensitivity) == 1:  # the metadata describe ground motion
        return _COUNTS
    if not segment.unit and (samples == samples.round()).all():
        return _COUNTS
    return _unit_by_levels(samples, instrument.sensitivity) or UNKNOWN_UNIT


def _unit_by_levels(samples: np.ndarray, sensitivity: float) -> str:
    """Counts that were only scaled still lie on even levels. Second differences show them under any trend."""
    spacings = {_COUNTS: 1.0} | {unit: scale / abs(sensitivity) for unit, scale in _SCALE_OF_UNIT.items()}
    for unit, spacing in sorted(spacings.items(), key=lambda item: -item[1]):
        counts = np.diff(samples, 2) / spacing
        if np.mean(np.abs(counts - counts.round()) < 0.05) > 0.9 and np.mean(counts.round() != 0) > 0.3:
            return unit
    return ""


def _recording(unit: str, epoch: Instrument) -> Instrument:
    """Whoever divided by the response or the sensitivity has divided by its sign. The dip still holds."""
    if unit in _LENGTH_AND_DERIVATIVE:
        flat = transfer_for(*_LENGTH_AND_DERIVATIVE[unit])
        return replace(epoch, counts_per_m_s=flat, has_shape=True, polarity=1, sensitivity=1.0)
    if unit in _SCALE_OF_UNIT and epoch.counts_per_m_s:
        rest = partial(_divided, epoch.counts_per_m_s, epoch.sensitivity / _SCALE_OF_UNIT[unit])
        polarity = epoch.polarity * int(np.sign(epoch.sensitivity))
        return replace(epoch, counts_per_m_s=rest, polarity=polarity, sensitivity=1.0)
    return replace(epoch, counts_per_m_s=None, has_shape=False, polarity=1, is_bypassed=True)


def _divided(transfer: Transfer, by: float, frequency_hz: np.ndarray) -> np.ndarray:
    return transfer(frequency_hz) / by
