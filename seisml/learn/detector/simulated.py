"""Simulated seismograms, for what picked records lack: regional S, emergent onsets and strong motion.

The method is the stochastic one: each wave is noise with a source's spectrum, under an envelope. The ranges are wide
on purpose, and fitted to nothing. Noise, instruments and clipping are added later, as to real records.
"""

import math

import numpy as np

from seisml.detectors.conditioning import Record
from seisml.detectors.detector import RATE_HZ
from seisml.learn.detector.examples import Example
from seisml.tables.waveforms import Channel

SOURCE = "simulated"
_LEAD = 400  # samples before P


def simulated_examples(n_examples: int, seed: int) -> list[Example]:
    return [_example(np.random.default_rng((seed, index)), index) for index in range(n_examples)]


def bursts(random: np.random.Generator, n_samples: int) -> np.ndarray:
    """What people and machines do near a station, on three rows and against noise of 1: swells and knocks, mostly
    high and narrow in frequency. Unlike an earthquake, each fades as fast as it came."""
    frequency_hz, time_s = np.fft.rfftfreq(n_samples, 1 / RATE_HZ) + 1e-3, np.arange(n_samples) / RATE_HZ
    centre_hz, octaves = 45 * math.exp(-random.exponential(0.7)), random.uniform(0.05, 0.5)
    spectrum = np.exp(-(np.log2(frequency_hz / max(centre_hz, 3)) ** 2) / (2 * octaves**2))
    carrier = np.fft.irfft(random.standard_normal((3, 2 * len(spectrum))).view(complex) * spectrum)
    width_s, envelope = math.exp(random.uniform(-3, 1)), np.zeros(n_samples)
    for at_s in random.uniform(0, time_s[-1], random.geometric(0.3)):
        apart = np.abs(time_s - at_s) / (width_s * math.exp(random.normal(0, 0.4)))
        envelope += math.exp(random.normal(1, 0.8)) * np.exp(-(apart ** random.uniform(1, 3)).clip(max=30))
    return (carrier / carrier.std() * envelope * np.exp(random.normal(0, 0.5, (3, 1)))).astype(np.float32)


def _example(random: np.random.Generator, index: int) -> Example:
    def between(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    s_minus_p_s = between(0.35, 40)
    n_samples = 512 * math.ceil((_LEAD + (1.3 * s_minus_p_s + 22) * RATE_HZ) / 512)
    time_s = (np.arange(n_samples, dtype=np.float32) - _LEAD) / np.float32(RATE_HZ)
    frequency_hz = np.fft.rfftfreq(n_samples, 1 / RATE_HZ).astype(np.float32)
    is_large = random.random() < 0.15
    corner_hz = between(0.3, 3) if is_large else between(3, 40)
    loss_s = between(0.003, 0.04) + s_minus_p_s * between(0.0005, 0.005)  # t*, of the site and of the path
    site = 1 + between(0.2, 4) * np.exp(-(np.log((frequency_hz + 1e-3) / between(1.5, 25)) ** 2) / 0.1)
    # Scattering and a long rupture both spread a wave's energy out after its onset.
    rise_s = between(0.01, 0.15) * s_minus_p_s + (between(0.1, 1) / corner_hz if is_large else 0.01)
    coda_s = between(0.5, 2.5) * (1 + s_minus_p_s) ** 0.7 + 1 / corner_hz

    def wave(is_s: bool, at_s: float, rise_s: float, direction: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        corner, loss = (corner_hz / between(1, 1.8), loss_s * between(1, 2.5)) if is_s else (corner_hz, loss_s)
        spectrum = site * frequency_hz / (1 + (frequency_hz / corner) ** 2) * np.exp(-np.pi * frequency_hz * loss)
        noise = random.standard_normal((4, 2 * len(spectrum)), np.float32).view(np.complex64) * spectrum
        early = np.fft.irfft(noise)
        late = np.fft.irfft(noise * np.exp(-frequency_hz / between(5, 60)))  # a coda loses its high frequencies
        since_s = (time_s - at_s).clip(min=0)
        ageing = np.exp(-since_s / (2 * coda_s))
        carrier = (ageing * early + (1 - ageing) * late) / early.std()
        growth = 1 - np.exp(-since_s / rise_s) * (1 - between(0.03, 0.5) * (since_s / 0.03).clip(max=1))
        direct = np.exp(-since_s / (rise_s + between(0.1, 0.8)))
        knots = np.arange(-5, time_s[-1] + 5, between(0.3, 1.5) * (1 + rise_s))
        lumps = np.exp(np.interp(time_s, knots, random.normal(0, random.uniform(0.05, 0.3), len(knots))))
        coda = between(0.15, 1.2) * lumps * (1 + since_s / (coda_s * between(1, 2.5) * 2)) ** -3.0
        return growth * (direction[:, None] * direct * carrier[3] + scatter[:, None] * coda * carrier[:3])

    incidence, turn = random.uniform(0.1, 0.9), random.uniform(0, 2 * math.pi)
    along = np.array([math.cos(incidence), math.sin(incidence), 0.05])
    across = np.array([random.uniform(-0.4, 0.4), math.cos(turn), math.sin(turn)])
    p_scatter, s_scatter = np.array([1, *[between(0.4, 1.1)] * 2]) * 0.6, np.array([between(0.4, 1), 1, 1]) * 0.6
    s_gain = between(0.9, 8)
    samples = wave(False, 0, rise_s, along, p_scatter)
    samples += s_gain * wave(True, s_minus_p_s, rise_s * between(1, 2.5), across, s_scatter)
    if s_minus_p_s > 15 and random.random() < 0.6:  # past the crossover, Pg and Lg follow Pn and Sn
        delay_s = random.uniform(0.1, 0.3) * (s_minus_p_s - 13)
        samples += between(0.5, 3) * wave(False, delay_s, 2 * rise_s, along, p_scatter)
        samples += s_gain * between(0.7, 3) * wave(True, s_minus_p_s + 1.7 * delay_s, 2 * rise_s, across, s_scatter)
    elif random.random() < 0.3:  # a conversion under the station, which is not S
        at_s = s_minus_p_s * random.uniform(0.1, 0.85)
        samples += between(0.3, 1) * wave(False, at_s, 2 * rise_s, random.normal(0, 0.6, 3), p_scatter / 2)
    onset = np.diff(samples[:, _LEAD : _LEAD + 150]).std()
    samples += random.standard_normal(samples.shape, np.float32) * onset / between(30, 3000)
    channels = tuple(Channel("", SOURCE, "", name) for name in ("HHZ", "HHN", "HHE"))
    record = Record(samples.astype(np.float32), np.ones(samples.shape, bool), channels, 0.0, RATE_HZ, RATE_HZ / 2)
    return Example(f"{SOURCE} {index}", record, _LEAD, _LEAD + s_minus_p_s * RATE_HZ, source=SOURCE)
