"""What every detector is given and gives back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from seisml.batching import Rows, tensor
from seisml.detectors.conditioning import Record
from seisml.detectors.functions import band_pass, delayed, frame_means, moving_max, moving_sum

RATE_HZ = 100.0  # all data are brought to this rate, times the detector's speed
HOP = 4  # samples in a frame
FRAME_HZ = RATE_HZ / HOP


@dataclass(frozen=True)
class Batch:
    """Records of one length. Frequencies and durations are nominal: real ones differ by the detector's speed."""

    samples: Float[Tensor, "record 3 sample"]
    valid: Float[Tensor, "record 3 frame"]  # 1 or 0
    nyquist_hz: Float[Tensor, " record"]
    counts: Float[Tensor, " record"]  # in one unit of ``samples``

    @classmethod
    def of(cls, records: list[Record], device: torch.device) -> "Batch":
        # Scaled to the noise, so that counts and metres per second alike stay well inside float32.
        steps = (np.abs(np.diff(r.samples[:, ::16]))[r.valid[:, 16::16] & r.valid[:, :-16:16]] for r in records)
        counts = np.array([np.median(step[step > 0]) if step.any() else 1.0 for step in steps])
        samples = np.stack([r.samples for r in records]) / counts[:, None, None]
        valid = np.stack([r.valid for r in records]).view(np.uint32) == 0x01010101  # all four samples of a frame
        nyquist_hz = [r.nyquist_hz * RATE_HZ / r.rate_hz for r in records]
        scaled = torch.from_numpy(samples).to(device)
        return cls(
            scaled,
            tensor(valid, device, torch.float32),
            tensor(nyquist_hz, device, torch.float32),
            tensor(counts, device),
        )

    @cached_property
    def spectrum(self) -> Complex[Tensor, "record 3 frequency"]:
        return torch.fft.rfft(self.samples)

    def band(self, band_hz: tuple[float, float]) -> Float[Tensor, "record 3 sample"]:
        return band_pass(self.spectrum, self.samples.shape[-1], RATE_HZ, band_hz).float()

    def usable(self, settle_s: float, ahead_s: float) -> Bool[Tensor, "record frame"]:
        """Frames where a pick can be trusted: there are data, and no channel starts or stops close by."""
        edges = (self.valid != delayed(self.valid, 1)).any(1).float()
        edges[:, -1] = 1
        before, after = round(settle_s * FRAME_HZ), round(ahead_s * FRAME_HZ)
        near_edge = moving_sum(edges, before) + moving_sum(edges.flip(-1), after + 1).flip(-1)
        return (near_edge == 0) & (self.valid.amax(1) > 0)

    def vertical_and_horizontal(self, band: Float[Tensor, "record 3 sample"]) -> tuple[Tensor, Tensor]:
        """Energy per frame and its validity, as record x 2 x frame. If one kind is missing the other stands in."""
        energy = frame_means(band.square(), HOP) * self.valid
        n_horizontal = self.valid[:, 1:].sum(1)
        energy = torch.stack((energy[:, 0], energy[:, 1:].sum(1) / n_horizontal.clamp(min=1)), 1)
        valid = torch.stack((self.valid[:, 0], n_horizontal.clamp(max=1)), 1)
        absent = valid.amax(2, keepdim=True) == 0
        return torch.where(absent, energy.flip(1), energy), torch.where(absent, valid.flip(1), valid)


@dataclass(frozen=True)
class Picks(Rows):
    record: Int[Tensor, " pick"]
    sample: Float[Tensor, " pick"]
    is_s: Bool[Tensor, " pick"]
    probability: Float[Tensor, " pick"]  # NaN from a detector that has none
    sigma_samples: Float[Tensor, " pick"]


@dataclass(frozen=True)
class Scan:
    picks: Picks
    onsets: Float[Tensor, "record 2 frame"]  # for P and S: 0 in noise, about 1 at a clear onset
    usable: Bool[Tensor, "record frame"]
    faint: Picks | None = None  # peaks under the threshold, for the second look

    def above(self, threshold: float) -> "Scan":
        is_pick = self.picks.probability > threshold
        return Scan(self.picks[is_pick], self.onsets, self.usable, self.picks[~is_pick])

    def outside(self, covered: Bool[Tensor, "record frame"]) -> "Scan":
        def new(picks: Picks) -> Picks:
            return picks[~covered[picks.record, (picks.sample / HOP).long()]]

        return Scan(
            new(self.picks), self.onsets, self.usable & ~covered, None if self.faint is None else new(self.faint)
        )


class Scanner(Protocol):
    def scan(self, batch: Batch) -> Scan: ...


def local_peaks(values: Float[Tensor, "*batch frame"], reach: int, least: float) -> Bool[Tensor, "*batch frame"]:
    """Above ``least`` and the highest within reach; of a flat top, the first."""
    return (values > least) & (values == moving_max(values, reach)) & (values > delayed(values, 1))


def windows(
    traces: Float[Tensor, "record *row time"], record: Tensor, first: Tensor, length: int
) -> Float[Tensor, "pick *row length"]:
    """A stretch of each pick's record, moved inside the record if it would overhang."""
    first = first.long().clamp(0, traces.shape[-1] - length)
    return traces.unfold(-1, length, 1).movedim(-2, 1)[record, first]
