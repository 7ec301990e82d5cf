"""``detector=fusion``: classical functions, fused by a small network everywhere and by a larger one where that sees
something."""

import torch
import torch.nn.functional as F
from jaxtyping import Bool, Float
from torch import Tensor, nn

from seisml.detectors.bands import BLOCK, N_COARSE, N_FINE, Bands
from seisml.detectors.detector import Batch
from seisml.detectors.functions import delayed, moving_max

_OPENS_ABOVE = 0.06  # fitted (picked records): the highest that costs no F1
_CONTEXT_BLOCKS = 9  # to either side of an open block: all that the second stage can see from it
_BLOCKS_AT_ONCE = 48
_SLOWING = 4
_SLOW_BELOW_BAND, _SLOW_OVER_BANDS = 1.7, 0.25  # fitted (picked records, as they are and sampled 2 and 5 times as fast)
_SLOW_HEIGHT = 0.35  # a bell four times as wide keeps about its area within a pick's reach
_NEGLIGIBLE = 0.1  # budget: a view with a smaller share is not computed


class FusionNetwork(nn.Module):
    """The second stage is a U-Net: sharp at 25 Hz for timing, and five seconds wide to either side at 1.6 Hz."""

    label_sigma_s = 0.1
    settle_s = 0.8  # after a channel starts, before a pick is trusted

    def __init__(self) -> None:
        super().__init__()
        self.gate = nn.Sequential(
            time_convolution(N_COARSE, 16, 8, stride=4),
            nn.ReLU(inplace=True),
            time_convolution(16, 16, 5),
            nn.ReLU(inplace=True),
            time_convolution(16, 1, 3),
        )
        self.fine = time_convolution(N_FINE, 24, 3)
        self.to_middle = time_convolution(24, 48, 8, stride=4)
        self.middle = time_convolution(48, 48, 3)
        self.to_coarse = time_convolution(48, 64, 8, stride=4)
        self.context = nn.ModuleList(time_convolution(64, 64, 3, dilation=step) for step in (1, 2, 4))
        self.from_coarse = time_convolution(64, 48, 1)
        self.middle_blend = time_convolution(48, 48, 5)
        self.from_middle = time_convolution(48, 24, 1)
        self.blend = time_convolution(24, 16, 5)
        self.phases = time_convolution(16, 2, 3)
        for last, logit in ((self.gate[-1], -3.0), (self.phases, -5.0)):  # onsets are rare
            assert isinstance(last.bias, Tensor)
            nn.init.constant_(last.bias, logit)

    def forward(self, features: Float[Tensor, "record 46 frame"]) -> Float[Tensor, "record 2 frame"]:
        """The second stage's logits for P and S."""
        fine = self.fine(_strip(features)).relu_()
        middle = self.to_middle(fine).relu_()
        middle = middle + self.middle(middle).relu_()
        coarse = self.to_coarse(middle).relu_()
        for layer in self.context:
            coarse = coarse + layer(coarse).relu_()
        middle = middle + F.interpolate(self.from_coarse(coarse), scale_factor=(1, 4))
        middle = middle + self.middle_blend(middle.relu()).relu_()
        fine = (fine + F.interpolate(self.from_middle(middle), scale_factor=(1, 4))).relu_()
        return self.phases(self.blend(fine).relu_())[:, :, 0].contiguous()

    def first_stage(self, features: Float[Tensor, "record 24 step"]) -> Float[Tensor, "record block"]:
        """The logit of an onset in each block."""
        return self.gate(_strip(features))[:, 0, 0]

    def density(self, batch: Batch, is_gated: bool = True) -> Float[Tensor, "record 2 frame"]:
        """Bells of height 1 at the onsets. A signal that is too slow for the bands is read at a quarter of the rate.

        The twin without the gate is the specification: in the open blocks the two agree.
        """
        spectrum, n_frames = torch.fft.rfft(batch.samples.float()), batch.valid.shape[-1]
        bands = Bands.of(spectrum, batch.valid, batch.nyquist_hz)
        opened = self._opened(bands)
        slow_share = ((_SLOW_BELOW_BAND - bands.signal_band()) / _SLOW_OVER_BANDS).sigmoid()
        slow_share = ((slow_share - _NEGLIGIBLE) / (1 - 2 * _NEGLIGIBLE)).clamp(0, 1)
        density = self._view(bands, opened if is_gated else None)
        if (is_slow := opened & (moving_max(slow_share, 1) > 0)).any() or not is_gated:
            slow = Bands.slowed(spectrum, batch.valid, batch.nyquist_hz, _SLOWING)
            is_slow = F.max_pool1d(moving_max(is_slow.float(), _SLOWING), _SLOWING, ceil_mode=True) > 0
            found = F.interpolate(self._view(slow, is_slow if is_gated else None), None, _SLOWING, "linear")
            # A frame's time is that of its start, and not of its middle as interpolation has it.
            found = delayed(found, -(_SLOWING // 2))[..., : density.shape[-1]] * _SLOW_HEIGHT
            density = density.lerp(found, F.interpolate(slow_share[:, None], scale_factor=BLOCK, mode="linear"))
        return density[..., :n_frames]

    def _opened(self, bands: Bands) -> Bool[Tensor, "record block"]:
        return moving_max(self.first_stage(bands.coarse()).sigmoid(), 1) > _OPENS_ABOVE

    def _view(self, bands: Bands, opened: Bool[Tensor, "record block"] | None) -> Float[Tensor, "record 2 frame"]:
        if opened is None:
            return self(bands.fine()).sigmoid()
        density = bands.energy.new_zeros((2, *opened.shape, BLOCK))
        if opened.any():
            kept = (moving_max(opened.float(), _CONTEXT_BLOCKS) > 0).flatten().nonzero()[:, 0]
            # PyTorch compiles a convolution anew for each length, so there are few: the last block is repeated.
            filled = torch.cat((kept, kept[-1].expand(-len(kept) % _BLOCKS_AT_ONCE)))
            found = self(bands.joined(filled).fine())[0].unflatten(1, (-1, BLOCK))[:, : len(kept)]
            density[:, opened] = found[:, opened.flatten()[kept]].sigmoid()
        return density.flatten(2).transpose(0, 1)


def time_convolution(n_in: int, n_out: int, width: int, stride: int = 1, dilation: int = 1) -> nn.Conv2d:
    """As a 2-D one of height 1 it can keep its channels last, which is faster on a CPU."""
    padding = (dilation * (width - 1) + 1 - stride) // 2
    return nn.Conv2d(n_in, n_out, (1, width), (1, stride), (0, padding), (1, dilation))


def _strip(features: Float[Tensor, "record channel time"]) -> Float[Tensor, "record channel 1 time"]:
    return features[:, :, None].contiguous(memory_format=torch.channels_last)
