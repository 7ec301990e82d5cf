"""Faults of recording that would look like onsets, or spoil an amplitude."""

import numpy as np

from seisml.tables.waveforms import Channel, Instrument

_FULL_SCALE_COUNTS = 2**23
_SEISMOMETER_LIMIT_M_S = 0.008  # feedback sensors saturate softly at about a centimetre per second
_SPIKE_RATIO = 6.0
_SPIKE_NEIGHBOURS = 12


def stuck_runs(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """(first, end) of each stretch of one value that is too long to be chance. Clipped peaks are signal, and stay."""
    same = np.flatnonzero(samples[1:] == samples[:-1])
    if len(same) < 3:
        return np.empty((0, 2), int)
    breaks = np.flatnonzero(np.diff(same) > 1)
    first, end = same[np.append(0, breaks + 1)], same[np.append(breaks, -1)] + 2
    length = end - first
    long = length > 3 * rate_hz
    # A quiet channel of few counts repeats itself often, and needs a longer run to convince.
    by_chance = (np.minimum(length[~long], 10) - 1).sum() / max(len(samples) - length[long].sum(), 1)
    unlikely = (length >= 4) & ((length - 1) * np.log(np.clip(by_chance, 1e-3, 0.5) ** 0.5) < -12)
    if not (unlikely | long).any():
        return np.empty((0, 2), int)
    value, (low, high) = samples[first], (np.nanmin(samples), np.nanmax(samples))
    clipped = (value != 0) & (np.minimum(value - low, high - value) < 0.02 * (high - low))
    return np.stack([first, end], axis=1)[long | (unlikely & ~clipped)]


def despiked(samples: np.ndarray) -> None:
    """Mends, in place, one to three samples that leap out and back while those around them stay calm."""
    step = np.abs(np.diff(samples))
    reach = _SPIKE_NEIGHBOURS + 4
    if len(step) <= 2 * reach:
        return
    # Cheap tests first: a leap well beyond the usual, and beyond the steps just before and after.
    leap = np.flatnonzero(step[reach:-reach] > _SPIKE_RATIO * step[::7].mean() / 4) + reach
    leap = leap[step[leap] > _SPIKE_RATIO * np.maximum(step[leap - 2], step[leap + 5])]
    around = np.concatenate([np.arange(-_SPIKE_NEIGHBOURS, 0), np.arange(4, reach)])
    calm = step[leap[:, None] + around].max(axis=1, initial=step[step > 0].min(initial=np.inf) if len(leap) else 0)
    for index in leap[step[leap] > _SPIKE_RATIO * calm]:
        before, after = samples[index], samples[index + 4]
        if abs(after - before) < step[index] / 2:
            samples[index : index + 5] = np.linspace(before, after, 5)
        else:  # it never came back: the digitiser's offset jumped
            samples[index + 1 :] -= samples[index + 1] - before


def is_clipped(counts: np.ndarray, channel: Channel, instrument: Instrument) -> np.ndarray:
    """Of each row: near the limit of a seismometer or a 24-bit digitiser, or flat-topped at any other."""
    assert instrument.counts_per_m_s is not None
    high, low = counts.max(-1), counts.min(-1)
    near = 1e-4 * (high - low)
    at_limit = np.maximum((high - near <= counts.T).sum(0), (near + low >= counts.T).sum(0))
    is_coarse = (high - low < 1000) & (counts == counts.round()).all(-1)
    largest = np.maximum(high, -low)
    speed_m_s = largest / float(np.abs(instrument.counts_per_m_s(np.ones(1)))[0])
    # Past a metre per second it is the gain that is wrong, which the magnitude's own check reports.
    is_saturated = (channel.channel[1:2] == "H") & (speed_m_s > _SEISMOMETER_LIMIT_M_S) & (speed_m_s < 1)
    at_full_scale = (largest > 0.8 * _FULL_SCALE_COUNTS) & (largest <= 1.05 * _FULL_SCALE_COUNTS)
    return is_saturated | at_full_scale | ((at_limit >= 5) & ~is_coarse)
