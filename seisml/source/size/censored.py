"""A network magnitude by maximum likelihood, from readings of which many are only bounds (Ringdal's method).

A station's own magnitude is Gaussian about the event's. What it reads is the larger of that and its noise, so

    likelihood = P(signal = reading) · P(noise < reading) + P(signal < reading) · P(noise = reading)

Far above the noise this is a plain Gaussian, and within it an upper bound. A clipped reading is a lower bound.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, stdtr

USUAL_SCATTER = 0.3  # of station magnitudes with no station corrections
_SCATTERS = USUAL_SCATTER * 1.4 ** np.arange(-4, 3)  # the event's own is summed over, as few stations cannot show it
_SCATTER_LOG_PRIOR = -0.5 * (np.log(_SCATTERS / USUAL_SCATTER) / 0.5) ** 2
# The peaks of two windows of steady noise differ by Student's t with 3 degrees of freedom, whose tails are its bursts.
_NOISE_SCALE = 0.1
_NOISE_POWER = 0.75  # this share of the square of Gaussian noise's own peak adds to that of a signal's
_FAULTY_SHARE = 0.03  # of readings: a wrong gain or a dead sensor puts them anywhere
_FAULTY_RANGE = 5.0  # within so many magnitude units
_PICKED_UNDER = 0.5  # an onset is picked down to about the noise's rms, which is a third of its peak
_FALSE_PICKS = 0.1
_COARSE, _FINE = 0.2 * np.arange(-25, 26), 0.025 * np.arange(-40, 41)  # trial magnitudes, about a first guess
_READINGS_AT_ONCE = 2000


class Readings(NamedTuple):
    """One value for each, sorted by ``group``, which counts from 0."""

    group: np.ndarray
    magnitude: np.ndarray
    snr: np.ndarray  # infinite for a plain measurement, and 0 for a plain upper bound
    is_lower_bound: np.ndarray
    is_picked: np.ndarray  # so the event's waves are not far under the noise there
    own_scatter: np.ndarray  # beyond the event's, as of a reading that was converted from P


class Estimates(NamedTuple):
    magnitude: np.ndarray  # by group
    uncertainty: np.ndarray
    signal_share: np.ndarray  # by reading: the probability that it is the event's own amplitude
    fault_share: np.ndarray  # and that it says nothing of the event


def estimate(readings: Readings, first_guess: np.ndarray, least: np.ndarray) -> Estimates:
    """No group's is under its ``least``. In parts, so that memory does not grow with the bulletin."""
    firsts = np.flatnonzero(np.diff(readings.group, prepend=-1))
    cuts = np.unique([*firsts[np.unique(firsts // _READINGS_AT_ONCE, return_index=True)[1]], len(readings.group)])
    parts = []
    for first, end in pairwise(cuts):
        part = Readings(*(values[first:end] for values in readings))
        own = slice(part.group[0], part.group[-1] + 1)
        parts.append(_estimate(part._replace(group=part.group - part.group[0]), first_guess[own], least[own]))
    return Estimates(*map(np.concatenate, zip(*parts, strict=True))) if parts else Estimates(*np.empty((4, 0)))


def _estimate(readings: Readings, guess: np.ndarray, least: np.ndarray) -> Estimates:
    firsts, groups = np.flatnonzero(np.diff(readings.group, prepend=-1)), np.arange(len(guess))

    def log_likelihood(trials: np.ndarray, scatters: np.ndarray) -> np.ndarray:
        """By group, trial and scatter."""
        as_signal, as_bound, as_fault = _terms(readings, trials[readings.group], scatters)
        total = np.add.reduceat(np.log(as_signal + as_bound + as_fault), firsts)
        return total - 1e6 * (least[:, None] - trials).clip(0)[..., None] ** 2

    coarse = log_likelihood(guess[:, None] + _COARSE, np.array([USUAL_SCATTER]))[..., 0]
    trials = (guess + _COARSE[(coarse - 1e-6 * np.abs(_COARSE)).argmax(1)])[:, None] + _FINE
    joint = log_likelihood(trials, _SCATTERS) + _SCATTER_LOG_PRIOR
    marginal = logsumexp(joint, axis=2)
    best = marginal.argmax(1).clip(1, len(_FINE) - 2)
    below, at, above = (marginal[groups, best + step] for step in (-1, 0, 1))
    vertex = (0.5 * (above - below) / np.maximum(2 * at - below - above, 1e-12)).clip(-1, 1)
    magnitude = trials[groups, best] + vertex * (_FINE[1] - _FINE[0])
    weight = np.exp(marginal - marginal.max(1, keepdims=True))
    uncertainty = np.sqrt((weight * (trials - magnitude[:, None]) ** 2).sum(1) / weight.sum(1))
    terms = np.array(_terms(readings, magnitude[readings.group, None], np.array([USUAL_SCATTER]))).reshape(3, -1)
    signal_share, _, fault_share = terms / terms.sum(0)
    return Estimates(magnitude, uncertainty, signal_share, fault_share)


def _noise(log_snr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distribution and the density of the noise's peak in the window, over its peak before P, in log10."""
    t = log_snr / _NOISE_SCALE
    return stdtr(3, t), 2 / (np.pi * np.sqrt(3) * _NOISE_SCALE) / (1 + t * t / 3) ** 2


def _terms(readings: Readings, trials: np.ndarray, scatters: np.ndarray) -> tuple[np.ndarray, ...]:
    """The likelihood of each reading, trial and scatter: as the event's amplitude, as a bound on it, and as a fault."""
    sigma = np.hypot(scatters, readings.own_scatter[:, None, None])
    z = (readings.magnitude[:, None] - trials)[..., None] / sigma
    is_bound = (readings.snr == 0) | readings.is_lower_bound
    noise_is_less, noise_is_equal = _noise(np.log10(np.where(is_bound, 1, readings.snr)))
    noise_is_less, noise_is_equal = np.where(is_bound, 0, noise_is_less), np.where(is_bound, 1, noise_is_equal)
    side = np.where(readings.is_lower_bound, -1, 1)[:, None, None]
    inflation = -0.5 * np.log10(1 - _NOISE_POWER / np.maximum(readings.snr**2, 2 * _NOISE_POWER))
    own_z = z - inflation[:, None, None] / sigma
    as_signal = noise_is_less[:, None, None] * np.exp(-0.5 * own_z**2) / (np.sqrt(2 * np.pi) * sigma)
    is_beyond, picked = ndtr(side * z), np.flatnonzero(readings.is_picked & ~is_bound)
    is_beyond[picked] -= (1 - _FALSE_PICKS) * ndtr(z[picked] - _PICKED_UNDER / sigma[picked])
    as_bound = noise_is_equal[:, None, None] * is_beyond
    return as_signal, as_bound, _FAULTY_SHARE * (noise_is_less / _FAULTY_RANGE + noise_is_equal / 2)[:, None, None]
