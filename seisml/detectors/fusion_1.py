"""The first generation of ``detector=fusion``, kept so that its checkpoints give the picks that they always gave."""

import torch
import torch.nn.functional as F
from jaxtyping import Float
from torch import Tensor, nn

from seisml.detectors.detector import FRAME_HZ, HOP, RATE_HZ, Batch
from seisml.detectors.functions import decimating_response, frame_means, moving_sum
from seisml.detectors.fusion import time_convolution

BANDS_HZ = ((0.8, 2.0), (2.0, 4.5), (4.5, 10.0), (10.0, 20.0), (20.0, 45.0))
_DECIMATION = (4, 4, 2, 1, 1)  # low bands need few samples
_N_LONG, _N_LONGEST, _N_KURTOSIS, _N_MOTION = (round(seconds * FRAME_HZ) for seconds in (8, 32, 1.28, 0.32))
N_FEATURES = 24
_QUIET = 1e-7  # far below the noise, to which a batch is scaled


class FirstFusionNetwork(nn.Module):
    """A U-Net over frames: sharp at 25 Hz for timing, and about five seconds wide at 3 Hz for context."""

    label_sigma_s = 0.1
    settle_s = 1.2  # after a channel starts, before a pick is trusted

    def __init__(self) -> None:
        super().__init__()
        self.fine = time_convolution(N_FEATURES, 16, 5)
        self.middle = time_convolution(16, 32, 6, stride=2)
        self.coarse = time_convolution(32, 40, 8, stride=4)
        self.context = nn.ModuleList(time_convolution(40, 40, 3, dilation=step) for step in (1, 2, 4, 8))
        self.from_coarse = time_convolution(40, 32, 1)
        self.from_middle = time_convolution(32, 16, 3)
        self.blend = time_convolution(16, 16, 5)
        self.phases = time_convolution(16, 2, 1)
        assert self.phases.bias is not None
        nn.init.constant_(self.phases.bias, -5.0)  # onsets are rare

    def features(self, batch: Batch) -> Float[Tensor, "record 24 frame"]:
        return fusion_features(batch)

    def forward(self, features: Float[Tensor, "record 24 frame"]) -> Float[Tensor, "record 2 frame"]:
        """Logits for P and S."""
        n_frames = features.shape[-1]
        strip = F.pad(features, (0, -n_frames % 8))[:, :, None].contiguous(memory_format=torch.channels_last)
        fine = self.fine(strip).relu_()
        middle = self.middle(fine).relu_()
        coarse = self.coarse(middle).relu_()
        for layer in self.context:
            coarse = coarse + layer(coarse).relu_()
        middle = (middle + F.interpolate(self.from_coarse(coarse), scale_factor=(1, 4))).relu_()
        fine = (fine + F.interpolate(self.from_middle(middle), scale_factor=(1, 2))).relu_()
        return self.phases(self.blend(fine).relu_())[:, :, 0, :n_frames].contiguous()


def fusion_features(batch: Batch) -> Float[Tensor, "record 24 frame"]:
    """Log STA/LTA by band for vertical and horizontal (10), their ratio by band (5), the level against the last half
    minute (2), kurtosis (2), polarisation (2), and which kinds of channel have data (3)."""
    n_samples, valid = batch.samples.shape[-1], batch.valid
    spectrum = batch.spectrum.to(torch.complex64)
    bands = []
    for band_hz, step in zip(BANDS_HZ, _DECIMATION, strict=True):
        response = decimating_response(n_samples, RATE_HZ, band_hz, step, spectrum.device)
        bands.append(torch.fft.irfft(spectrum[..., : len(response)] * response, n_samples // step))
    by_row = torch.stack(
        [frame_means(band * band, HOP // step) for band, step in zip(bands, _DECIMATION, strict=True)], 1
    )

    n_horizontal = valid[:, 1] + valid[:, 2]
    has = torch.stack((valid[:, 0], n_horizontal.clamp(max=1)), 1)
    horizontal = (by_row[:, :, 1] * valid[:, None, 1] + by_row[:, :, 2] * valid[:, None, 2]) / n_horizontal.clamp(
        min=1
    )[:, None]
    energy = torch.stack((by_row[:, :, 0], horizontal), 2)  # record x band x 2 x frame
    # Low bands swing through zero slowly enough to show in single frames.
    energy[:, 0] = moving_sum(energy[:, 0], 4) / 4
    energy[:, 1] = moving_sum(energy[:, 1], 2) / 2
    recorded = (batch.nyquist_hz[:, None] > 1.15 * energy.new_tensor([low for low, _ in BANDS_HZ])).float()[
        ..., None, None
    ]
    log_energy = (energy + _QUIET).log_()

    # A mean of logs, so that the long window forgets a large event as soon as it has left.
    rise = log_energy - _recent_mean(log_energy, has[:, None], _N_LONG)
    rise *= recorded * has[:, None]
    both = has[:, :1] * has[:, 1:]
    tilt = (log_energy[:, :, 1] - log_energy[:, :, 0]) * recorded[:, :, 0] * both
    broad = (log_energy[:, 1:4] * recorded[:, 1:4]).sum(1) / recorded[:, 1:4].sum(1).clamp(min=1)
    level = (broad - _recent_mean(broad, has, _N_LONGEST)) * has

    power = (energy[:, 1:4] * recorded[:, 1:4]).sum(1)
    peakedness = (_N_KURTOSIS * moving_sum(power * power, _N_KURTOSIS) + _QUIET**2) / (
        moving_sum(power, _N_KURTOSIS) ** 2 + _QUIET**2
    )
    motion = _polarisation(bands[1] + bands[2][..., ::2]) * valid.amin(1, keepdim=True)
    ratios = torch.cat((rise.flatten(1, 2), tilt, level), 1)
    # Squashed, so that a mainshock's inputs are not far outside those of small events.
    ratios = ratios / (1.5 + 0.2 * ratios.abs())
    return torch.cat((ratios, peakedness.float().log_() * has, motion, has, both), 1)


def _polarisation(motion: Float[Tensor, "record 3 frame"]) -> Float[Tensor, "record 2 frame"]:
    """How near the motion is to a line, and how well vertical and horizontal move together. Both ignore rotation."""
    z, x, y = motion.unbind(1)
    products = moving_sum(torch.stack((z * z, x * x, y * y, z * x, z * y, x * y), 1), _N_MOTION)
    zz, xx, yy, zx, zy, xy = (products / (products[:, :1] + products[:, 1:2] + products[:, 2:3] + _QUIET)).unbind(1)
    together = zx * zx + zy * zy
    line = zz * zz + xx * xx + yy * yy + 2 * (together + xy * xy)
    return 3 * torch.stack((line - 0.6, together / (zz * (xx + yy) + 1e-6) - 0.25), 1)


def _recent_mean(values: Float[Tensor, "*batch frame"], has: Float[Tensor, "*batch frame"], n_frames: int) -> Tensor:
    """Over the frames with data in the long window before each one, renewed every eight frames."""
    total, count = (
        F.avg_pool1d(x.flatten(0, -2), 8, ceil_mode=True).unflatten(0, x.shape[:-1]) for x in (values * has, has)
    )
    mean = moving_sum(total, n_frames // 8) / moving_sum(count, n_frames // 8).clamp_(min=1e-3)
    return F.interpolate(mean.flatten(1, -2), scale_factor=8)[..., : values.shape[-1]].view_as(values)
