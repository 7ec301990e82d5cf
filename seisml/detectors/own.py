"""A user's own detector behind the interface of ours: NumPy windows out, probability traces back, picks from them."""

import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from seisml.batching import host, tensor
from seisml.detectors.detector import FRAME_HZ, HOP, RATE_HZ, Batch, Picks, Scan, local_peaks, windows
from seisml.detectors.functions import moving_max
from seisml.detectors.neural import AHEAD_S
from seisml.errors import InputError
from seisml.own_detector import Detector, failure_of

_REACH = round(0.5 * FRAME_HZ)  # a pick is the highest peak of its phase this near
_WIDTH_IN_SIGMAS = 2.355  # of a bell, at half its height
_ROUNDING = 1e-3  # how far outside 0 to 1 a trace may stray


class OwnScanner:
    _folders: list[str]  # only on a Dask worker

    def __init__(
        self, detector: Detector, threshold: float, faint: float, speed: float, longest_settle_s: float
    ) -> None:
        """Tries the detector on noise, so that a broken one is refused before anything is written."""
        self._detector: Detector | bytes = detector
        self._least = min(threshold, faint)
        self._name, self._threshold, self._rate_hz = type(detector).__name__, threshold, RATE_HZ * speed
        if not (isinstance(detector.settle_s, int | float) and 0 < detector.settle_s <= longest_settle_s / speed):
            raise InputError(
                f"{self._name}.settle_s is {detector.settle_s!r}; it must be above 0 and at most "
                f"{longest_settle_s / speed:g} seconds"
            )
        self._settle_s = max(detector.settle_s * speed, 1 / FRAME_HZ)
        noise = np.random.default_rng(0).normal(0, 100, (3, round(60 * RATE_HZ)))
        self._traces(noise, np.ones(noise.shape[1], bool))

    def scan(self, batch: Batch) -> Scan:
        usable = batch.usable(self._settle_s, AHEAD_S)
        samples = host(batch.samples * batch.counts[:, None, None])
        traces = [
            self._traces(rows - rows.mean(1, keepdims=True), trusted.repeat(HOP))
            for rows, trusted in zip(samples, host(usable), strict=True)
        ]
        peaks = pick_peaks(tensor(np.stack(traces), usable.device, torch.float32), usable, self._least)
        return peaks.above(self._threshold)

    def _traces(self, samples: np.ndarray, trusted: np.ndarray) -> np.ndarray:
        """P and S, as 2 x sample. In and beside gaps they may hold anything."""
        n_samples, method = len(trusted), f"{self._name}.probabilities"
        if not trusted.any():
            return np.zeros((2, n_samples))
        detector = self._unpacked()
        try:
            given = detector.probabilities(samples, self._rate_hz)
        except Exception as error:
            raise InputError(f"{method} failed: {failure_of(error)}") from error
        try:
            traces = np.array([host(row) if isinstance(row, Tensor) else row for row in given], float)
        except (TypeError, ValueError):
            traces = np.empty(0)
        if traces.shape != (2, n_samples):
            raise InputError(
                f"{method} gave {_described(given)}; it must give two traces, P and S, each of {n_samples} "
                "numbers like its input"
            )
        if (is_wrong := trusted & ~(np.abs(traces - 0.5) <= 0.5 + _ROUNDING)).any():
            hint = "" if samples.any(1).all() else "; the rows of this station's missing components are zeros"
            raise InputError(f"{method} gave {traces[is_wrong][0]:g}, and a probability is from 0 to 1{hint}")
        return np.nan_to_num(traces).clip(0, 1)

    def __getstate__(self) -> dict[str, Any]:
        """For Dask's workers, which have neither the user's script or notebook nor its search path."""
        import cloudpickle

        try:
            packed = cloudpickle.dumps(self._unpacked())
        except Exception as error:
            raise InputError(f"{self._name} cannot be sent to Dask's workers: {error}") from error
        return vars(self) | {"_detector": packed, "_folders": [str(Path(folder).absolute()) for folder in sys.path]}

    def _unpacked(self) -> Detector:
        """At the first use and not on arrival, so that a failure comes back as the message of a task."""
        if isinstance(self._detector, bytes):
            sys.path += [folder for folder in self._folders if folder not in sys.path]
            try:
                detector: Detector = pickle.loads(self._detector)
            except Exception as error:
                raise InputError(f"{self._name} cannot be loaded on a Dask worker: {error}") from error
            self._detector = detector
        return self._detector


def pick_peaks(traces: Float[Tensor, "record 2 sample"], usable: Bool[Tensor, "record frame"], least: float) -> Scan:
    """Each peak above ``least`` is a pick, as probable as it is high and as uncertain as it is wide."""
    height, within = traces.unflatten(2, (-1, HOP)).max(3)
    record, phase, frame = (local_peaks(height, _REACH, least) & usable[:, None]).nonzero().unbind(1)
    pick, probability = torch.arange(len(record), device=record.device), height[record, phase, frame]
    sample = frame * HOP + within[record, phase, frame]
    near = windows(traces, record, sample - _REACH * HOP, 2 * _REACH * HOP + 1)[pick, phase]
    sigma = (near > probability[:, None] / 2).sum(1) / _WIDTH_IN_SIGMAS
    picks = Picks(record, sample.double(), phase == 1, probability, sigma.clamp(min=HOP / 2))

    # One onset is not both P and S: the likelier reading stands, and P wins a tie.
    other = windows(height, record, frame - 2, 5)[pick, 1 - phase].amax(1)
    stands = torch.where(phase == 0, probability >= other, probability > other)
    # A stack's nodes are too far apart to line up narrow peaks, so these get the width that our networks' have.
    return Scan(picks[stands], moving_max(height * usable[:, None], _REACH) * usable[:, None], usable)


def _described(given: Any) -> str:
    if hasattr(given, "shape"):
        return f"an array of shape {tuple(given.shape)}"
    if isinstance(given, list | tuple) and 0 < len(given) <= 3:
        return " and ".join(map(_described, given))
    return "None" if given is None else f"a {type(given).__name__}"
