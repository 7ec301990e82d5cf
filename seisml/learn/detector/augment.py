"""Training batches: real examples, mixed and altered until they stand for networks that were never seen."""

import math
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from jaxtyping import Float
from scipy.signal import butter, sosfilt, sosfilt_zi
from torch import Tensor
from torch.utils.data import Dataset

from seisml.detectors.detector import FRAME_HZ, HOP, RATE_HZ, Batch
from seisml.learn.detector.examples import UNSURE, Example
from seisml.learn.detector.simulated import SOURCE as SIMULATED
from seisml.learn.detector.simulated import bursts

N_SAMPLES = 3072
_GUARD = 30  # samples kept clear of a pick, which may be a little late
_LEAST_NOISE = 150
_VISIBLE = 1.3  # an onset must lift the energy over that beneath it by this much, or it is not judged
_SIMULATED_SHARE = 0.25  # of the events drawn, where there are any
_CODA_WEIGHT = 0.5  # real codas hold small events that nobody picked
_NOISE_SHARE, _NOISE_WEIGHT = 0.25, 4.0  # real days are far emptier than these windows
_LOWEST_BAND = butter(2, (0.8, 2.0), "bandpass", fs=RATE_HZ, output="sos")
_LOW_PASSES = [butter(3, corner_hz, fs=RATE_HZ, output="sos") for corner_hz in np.linspace(0.5, 2.0, 16)]
_HIGH_PASS = butter(2, 0.5, "highpass", fs=RATE_HZ, output="sos")


@dataclass(frozen=True)
class TrainingBatch:
    batch: Batch
    target: Float[Tensor, "record 2 frame"]
    weight: Float[Tensor, "record 2 frame"]  # 0 where the truth is not known


class _Cut:
    """An example made ready for mixing: drift removed, and scaled so that its noise is 1."""

    def __init__(self, example: Example) -> None:
        record, self.example = example.record, example
        start = sosfilt_zi(_HIGH_PASS)[:, None] * record.samples[None, :, :1]
        samples = sosfilt(_HIGH_PASS, record.samples, zi=start)[0] * record.valid
        self.rows: np.ndarray = np.asarray(record.valid.any(axis=1))
        self.first = samples.shape[1] if example.is_noise else int(np.fmin(example.p, example.s))
        self.n_quiet = int(min([self.first, *(at for _, at in example.others if at > 0)])) - _GUARD
        sharp = np.diff(samples[self.rows], axis=1) ** 2
        noise = math.sqrt(sharp[:, : max(self.n_quiet, 20)].mean()) or 1.0
        self.samples = (samples / noise).astype(np.float32)
        self.valid: np.ndarray = np.asarray(record.valid.any(axis=0))
        self.peak = (
            1.0 if example.is_noise else max(math.sqrt(sharp[:, self.first - 1 : self.first + 150].mean()) / noise, 1.0)
        )


class TrainingSet(Dataset):
    """Item ``i`` is a batch that depends only on the seed, the epoch and ``i``, so a resumed training sees the same."""

    def __init__(
        self,
        examples: list[Example],
        n_batches: int,
        batch_size: int,
        label_sigma_s: float,
        seed: int,
        augment: bool = True,
    ) -> None:
        cuts = [_Cut(example) for example in examples]
        self._events = [cut for cut in cuts if not cut.example.is_noise]
        self._noise = [
            cut
            for cut in cuts
            if cut.example.is_noise or (cut.n_quiet > 800 and not (np.isnan(cut.example.p) or cut.example.is_rough))
        ] or cuts
        self._bumps = [(cut, *bump) for cut in self._noise for bump in _bumps(cut)]
        self._bump_odds = np.cumsum([size * (1 + 2 * cut.example.is_noise) for cut, _, size in self._bumps])
        self._clear = [
            cut for cut in self._events if cut.peak > 8 and cut.rows.all() and cut.example.s - cut.example.p > 200
        ] or self._events
        self._event_odds, self._noise_odds = _balanced(self._events), _balanced(self._noise)
        self._n_batches, self._batch_size, self._seed, self._augment = n_batches, batch_size, seed, augment
        self._sigma_samples = label_sigma_s * RATE_HZ
        self.epoch = 0

    def __len__(self) -> int:
        return self._n_batches

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        """The fields of a ``TrainingBatch``, flat, as Lightning moves them to the device."""
        if index >= self._n_batches:
            raise IndexError(index)
        random = np.random.default_rng((self._seed, self.epoch, index))
        columns = zip(*(self._draw(random) for _ in range(self._batch_size)), strict=True)
        samples, valid, nyquist_hz, target, weight, is_far = (
            torch.from_numpy(np.array(c, np.float32)) for c in columns
        )
        # The filters join a record's ends, so both are faded out, and count as having no data.
        samples *= (torch.arange(N_SAMPLES).float().minimum(torch.arange(N_SAMPLES).flip(0)) / 40).clamp(max=1)
        valid[..., :10], valid[..., -10:] = 0, 0
        if self._augment:
            samples = _recoloured(samples, is_far[:, None] > 0, random)
        return (
            samples / samples.diff().abs().mean(1).median(1)[0].clamp(min=1e-3)[:, None, None],
            valid,
            nyquist_hz,
            target,
            weight,
        )

    def _draw(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float, np.ndarray, np.ndarray, bool]:
        def chance(share: float) -> bool:
            return self._augment and random.random() < share

        target, weight = np.zeros((2, N_SAMPLES // HOP)), np.ones((2, N_SAMPLES // HOP))
        # Reviewed picks are mostly of near events, so far ones are made from them: slow, emergent and narrow-band.
        is_far = chance(0.2)
        stretch = (
            math.exp(random.uniform(0.4 if is_far else -0.8, 1.4 if is_far else 1.0)) if is_far or chance(0.45) else 1.0
        )
        if random.random() < _NOISE_SHARE:
            cut, about = _choose(random, self._noise, self._noise_odds), None
            if self._bumps and random.random() < 0.75:  # steady noise teaches little
                cut, about, _ = self._bumps[np.searchsorted(self._bump_odds, random.random() * self._bump_odds[-1])]
            samples, valid = _quiet(cut, random, stretch, about), np.ones(N_SAMPLES, bool)
            weight *= _NOISE_WEIGHT if cut.example.is_noise else 1
        elif chance(0.07):
            is_far, stretch = False, 1.0
            cut = _choose(random, self._noise, self._noise_odds)
            samples, valid = self._teleseism(cut, random, target), np.ones(N_SAMPLES, bool)
        else:
            cut = _choose(random, self._events, self._event_odds)
            is_simulated = cut.example.source == SIMULATED
            if is_simulated or cut.example.record.nyquist_hz < 30:  # these are as far as they need be
                is_far, stretch = False, stretch**0.3
            anchor = cut.example.s if random.random() < 0.35 and not np.isnan(cut.example.s) else cut.first
            start = anchor - random.uniform(0.08, 0.93) * N_SAMPLES / stretch
            samples, valid = _placed(cut, start, stretch)
            layers = [(cut, start, samples.copy())]
            if chance(0.6 if is_far else 0.05):
                samples = _scattered(samples, random)
            if chance(0.7 if is_far else 0.03):
                since = np.arange(N_SAMPLES) - (cut.first - start) * stretch
                # It starts just above the noise: an analyst picks what can be seen, and so must the network.
                ramp = (since / random.uniform(50, 400)).clip(0, 1) ** random.uniform(1, 2.5)
                kept = np.where(since < 0, 1, ramp.clip(min=min(random.uniform(1.5, 6) / cut.peak, 1)))
                samples = (kept * samples + np.sqrt(1 - kept**2) * _quiet(cut, random, stretch)).astype(np.float32)
            beneath = np.zeros_like(samples)
            if is_simulated or chance(0.7 if is_far else 0.5):
                other = _choose(random, self._noise, self._noise_odds)
                gain = max(cut.peak * math.exp(-0.4 - random.exponential(2)), 0.3)
                beneath += gain * _with_rows(_quiet(other, random, stretch), other.rows, random)
            samples = samples + beneath
            while chance(0.5 if len(layers) < 5 else 0):
                other = _choose(random, self._events, self._event_odds)
                if (other.rows >= cut.rows).all() and other.peak > 4:
                    start = other.first - random.uniform(-0.4, 0.95) * N_SAMPLES / stretch
                    gain = min(max(cut.peak * math.exp(random.normal(0, 1.3)), 3) / other.peak, 30)
                    layers.append((other, start, gain * _faded(other, start, stretch)))
                    samples = samples + layers[-1][2]
            for layer, start, own in layers:
                self._label(layer, start, stretch, own, samples, cut.rows, target, weight, 2 if is_far else 1)
            weight[(weight > 0) & (target > 0.01)] = 1

        if chance(0.2):
            samples = samples + bursts(random, N_SAMPLES) * _calm_level(samples[cut.rows])
        rows = cut.rows.copy()
        if rows.all() and chance(0.3):
            rows = np.array(random.choice([(1, 0, 0), (0, 1, 1), (1, 1, 0)], p=(0.8, 0.1, 0.1)), bool)
        if rows[1] and rows[2] and self._augment:
            turn = random.uniform(0, 2 * math.pi)
            samples[1:] = (
                np.array([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]], np.float32)
                @ samples[1:]
            )
            samples[1:] *= math.exp(random.normal(0, 0.3))
        if chance(0.05):
            limit = np.abs(samples).max() * random.uniform(0.02, 0.6)
            samples = samples.clip(-max(limit, 30), max(limit, 30))
        if chance(0.15):
            first = random.integers(-800, N_SAMPLES)
            valid[max(first, 0) : max(first + random.integers(20, 1200), 0)] = False
        nyquist_hz = min(min(cut.example.record.nyquist_hz, 50) / stretch, 50)
        if chance(0.15):
            nyquist_hz = min(nyquist_hz, random.choice((10, 20, 25)))
        has = rows[:, None] & valid
        return (
            samples * has,
            has.reshape(3, -1, HOP).all(axis=2),
            max(nyquist_hz, 20 if is_far and chance(0.5) else 10),
            target,
            weight,
            is_far,
        )

    def _teleseism(self, noise: _Cut, random: np.random.Generator, target: np.ndarray) -> np.ndarray:
        """A P wave slowed down and stripped of all above a hertz or two, on noise that is left as it was."""
        cut, stretch = self._clear[random.integers(len(self._clear))], random.uniform(3, 9)
        at = random.uniform(0.25, 0.85) * N_SAMPLES
        signal = _faded(cut, cut.first - at / stretch, stretch)
        signal = _scattered(signal, random) if random.random() < 0.5 else signal
        signal = sosfilt(_LOW_PASSES[random.integers(len(_LOW_PASSES))], signal)
        signal *= ((np.arange(N_SAMPLES) - at) / random.uniform(10, 300)).clip(0, 1)
        background = _quiet(noise, random, 1.0)
        row = int(noise.rows.argmax())
        loud, quiet = (
            sosfilt(_LOWEST_BAND, signal[row])[int(at) : int(at) + 400].std(),
            sosfilt(_LOWEST_BAND, background[row])[300:].std(),
        )
        target[0] = self._bell(at, 2.5)
        return (background + signal * math.exp(random.uniform(1.0, 4.5)) * quiet / (loud + 1e-9)).astype(np.float32)

    def _bell(self, at: float, width: float) -> np.ndarray:
        """A wide one is lower, so that the area under the network's output stays a probability."""
        sigmas = (np.arange(0, N_SAMPLES, HOP) - at) / (width * self._sigma_samples)
        return np.exp(-np.square(sigmas).clip(max=100) / 2) / width**0.5

    def _label(
        self,
        cut: _Cut,
        start: float,
        stretch: float,
        own: np.ndarray,
        total: np.ndarray,
        rows: np.ndarray,
        target: np.ndarray,
        weight: np.ndarray,
        width: float,
    ) -> None:
        example, frames = cut.example, np.arange(0, N_SAMPLES, HOP)
        width = 2 if example.is_rough else width
        for phase, onset in ((0, example.p), (1, example.s), *example.others):
            at = (onset - start) * stretch
            if not -50 < at < N_SAMPLES + 50:
                continue
            if phase == UNSURE:
                weight[:, (np.abs(frames - at) < 50) & (target.max(axis=0) < 0.01)] = 0
                continue
            after = slice(max(int(at), 0), max(int(at + 80 * stretch), 2))
            signal, rest = (np.square(np.diff(part[rows, after])).sum() for part in (own, total - own))
            if signal + rest >= _VISIBLE * rest:
                if example.source == SIMULATED and phase == 0 and after.start < N_SAMPLES:
                    at += _hidden_for(own[rows, after.start :], rest / (after.stop - after.start))
                target[phase] = np.maximum(target[phase], self._bell(at, width))
            else:
                weight[phase, np.abs(frames - at) < 50] = 0
        # A phase that nobody picked is there all the same, somewhere.
        first = (cut.first - start) * stretch
        if example.source != SIMULATED:
            coda = frames > (np.fmax(example.p, example.s) - start + 200) * stretch
            weight[:, coda] = weight[:, coda].clip(max=_CODA_WEIGHT)
        if np.isnan(example.s):
            weight[1, (frames > first + 20) & (target[1] < 0.01)] = 0
        if np.isnan(example.p):
            weight[0, (frames < first - 20) & (target[0] < 0.01)] = 0


def training_batch_of(fields: tuple[Tensor, ...]) -> TrainingBatch:
    samples, valid, nyquist_hz, target, weight = fields
    batch = Batch(samples, valid, nyquist_hz, torch.ones_like(nyquist_hz))
    return TrainingBatch(batch, target, weight * batch.usable(0.6, 10 / FRAME_HZ)[:, None])


def _balanced(cuts: list[_Cut]) -> np.ndarray:
    """Cumulative odds that favour small sources and rare stations: variety teaches more than number."""
    keys = [(cut.example.source, next(c for c in cut.example.record.channels if c)[:2]) for cut in cuts]
    _, station, count = np.unique([str(key) for key in keys], return_inverse=True, return_counts=True)
    _, source = np.unique([cut.example.source for cut in cuts], return_inverse=True)
    odds = count[station] ** -0.35
    odds *= np.bincount(source, odds)[source] ** -0.3 * [0.4 if cut.example.is_rough else 1 for cut in cuts]
    is_simulated = np.array([cut.example.source == SIMULATED for cut in cuts])
    if is_simulated.any():
        odds[is_simulated] = odds[~is_simulated].sum() * _SIMULATED_SHARE / (1 - _SIMULATED_SHARE) / is_simulated.sum()
    odds = np.cumsum(odds)
    return odds / odds[-1]


def _calm_level(samples: np.ndarray) -> float:
    """The size of the steps from sample to sample, in the calmer part of a window."""
    return float(np.sort(np.diff(samples, prepend=0).reshape(len(samples), 12, -1).std(axis=(0, 2)))[2])


def _hidden_for(samples: np.ndarray, noise_power: float) -> int:
    """The samples for which a slow onset stays under the noise."""
    excess = np.square(np.diff(samples[:, :150], prepend=samples[:, :1])).sum(axis=0) - noise_power / 2
    return int(excess.cumsum().argmin())


def _choose(random: np.random.Generator, cuts: list[_Cut], odds: np.ndarray) -> _Cut:
    return cuts[min(int(np.searchsorted(odds, random.random())), len(cuts) - 1)]


def _read(samples: np.ndarray, position: np.ndarray, is_whole: bool) -> np.ndarray:
    left = position.astype(int).clip(0, samples.shape[1] - 2)
    if is_whole:
        return samples.take(left, axis=1)
    share = (position - left).clip(0, 1).astype(np.float32)
    return samples.take(left, axis=1) * (1 - share) + samples.take(left + 1, axis=1) * share


def _bounced(position: np.ndarray, length: int) -> np.ndarray:
    """Positions folded back and forth into 0 .. length."""
    return length - np.abs(position % (2 * length) - length)


def _bumps(cut: _Cut) -> list[tuple[int, float]]:
    """Where the noise is furthest above its usual level, in each stretch of ten seconds, and by how much."""
    n_steps = cut.n_quiet // 1000 * 20
    if not n_steps:
        return []
    energy = np.square(np.diff(cut.samples[:, : 50 * n_steps + 1])).sum(axis=0).reshape(-1, 20, 50).mean(axis=2)
    rise = np.log(energy / (np.median(energy) + 1e-9) + 1e-9)
    return [(1000 * n + 50 * int(row.argmax()), float(row.max().clip(0.1, 2)) ** 2) for n, row in enumerate(rise)]


def _quiet(cut: _Cut, random: np.random.Generator, stretch: float, about: int | None = None) -> np.ndarray:
    length, n_read = max(cut.n_quiet, 20), N_SAMPLES / stretch
    start = random.uniform(0, max(length - n_read, length / 4))
    if about is not None:
        start = about - random.uniform(0.15, 0.85) * n_read
    position = start + np.arange(N_SAMPLES) / stretch
    return _read(cut.samples, _bounced(position, length), stretch == 1)


def _placed(cut: _Cut, start: float, stretch: float) -> tuple[np.ndarray, np.ndarray]:
    """Before the record begins, its own noise runs on backward: an onset must not be told by a nearby start."""
    position = start + 0.5 * (stretch == 1) + np.arange(N_SAMPLES) / stretch
    inside = position < len(cut.valid) - 1
    if cut.n_quiet > _LEAST_NOISE:
        position = np.where(position < 0, _bounced(position, cut.n_quiet), position)
    valid = inside & (position >= 0) & cut.valid[position.astype(int).clip(0, len(cut.valid) - 1)]
    return _read(cut.samples, position, stretch == 1), valid


def _faded(cut: _Cut, start: float, stretch: float) -> np.ndarray:
    """The event alone: in just before its onset, and out slowly toward the record's end."""
    position = start + 0.5 * (stretch == 1) + np.arange(N_SAMPLES) / stretch
    fade = ((position - cut.first + 10) / 10).clip(0, 1) * ((len(cut.valid) - position) / 800).clip(0, 1) ** 2
    return _read(cut.samples, position, stretch == 1) * fade.astype(np.float32)


def _with_rows(noise: np.ndarray, rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Rows that the noise lacks are filled from one that it has, backward or moved."""
    for row in np.flatnonzero(~rows):
        noise[row] = np.roll(noise[rows.argmax(), :: random.choice((-1, 1))], random.integers(100, N_SAMPLES))
    return noise


def _scattered(samples: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """As after a long path through the crust: the onset stays, but most of its energy comes later."""
    n_taps = int(random.uniform(50, 400))
    kernel = random.normal(size=n_taps) * np.linspace(0.3, 1, n_taps) * np.hanning(2 * n_taps)[n_taps:]
    kernel[0] = random.uniform(0.15, 0.8) * np.linalg.norm(kernel)
    spectrum = np.fft.rfft(np.pad(samples, ((0, 0), (1024, 0)), "reflect")) * np.fft.rfft(
        kernel / np.linalg.norm(kernel), N_SAMPLES + 1024
    )
    return np.fft.irfft(spectrum)[:, 1024:].astype(np.float32)


def _recoloured(
    samples: Float[Tensor, "record 3 sample"], is_far: Tensor, random: np.random.Generator
) -> Float[Tensor, "record 3 sample"]:
    """Through other instruments and filters, all causal, and onto a digitiser's own faint noise."""
    n_records = len(samples)
    s = 1j * torch.fft.rfftfreq(N_SAMPLES + 512, 1 / RATE_HZ)

    def sometimes(share: float, low_hz: float, high_hz: float) -> tuple[Tensor, Tensor]:
        corner_hz = np.exp(random.uniform(math.log(low_hz), math.log(high_hz), (n_records, 1)))
        return torch.from_numpy(random.random((n_records, 1)) < share), s / torch.from_numpy(corner_hz).float()

    response = torch.ones(n_records, len(s), dtype=torch.complex64)
    used, x = sometimes(0.2, 8, 30)  # an accelerometer
    response *= torch.where(used, x / (1 + x), 1)
    narrow, _ = sometimes(0.6, 1, 1)
    used, x = sometimes(0.12, 0.8, 3)  # a short-period sensor, or a band-pass
    response *= torch.where(used | (narrow & is_far), (x * x / (1 + 1.41 * x + x * x)) ** 2, 1)
    used, x = sometimes(0.08, 5, 16)
    response *= torch.where(used | (narrow & is_far), (1 + 1.41 * x + x * x) ** -2, 1)
    used, x = sometimes(0.4, 1, 25)  # soft ground, which rings more across than up
    gain = torch.from_numpy(np.exp(random.normal((0, 0.4), 0.6, (n_records, 2))[:, [0, 1, 1], None])).float()
    ringing = (0.7 * x / (1 + 0.7 * x + x * x) * used)[:, None]
    response = response[:, None] * (1 + (gain - 1) * ringing)
    filtered = torch.fft.irfft(torch.fft.rfft(F.pad(samples, (0, 512))) * response)[..., :N_SAMPLES]
    floor = torch.from_numpy(
        random.standard_normal(samples.shape, np.float32)
        * 10 ** random.uniform(-3, -1, (n_records, 1, 1)).astype(np.float32)
    )
    return filtered + floor * filtered.abs().amax(1, keepdim=True).median(2, keepdim=True)[0] * (samples != 0)
