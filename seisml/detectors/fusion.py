"""``detector=fusion``: classical functions, fused by a small network everywhere and by a larger one where that sees
something."""

import torch
import torch.nn.functional as F
from jaxtyping import Bool, Float
from torch import Tensor, nn

from seisml.detectors.bands import BLOCK, N_COARSE, N_FINE, Bands
from seisml.detectors.detector import Batch
from seisml.detectors.functions import moving_max

_OPENS_ABOVE = 0.03  # fitted: see docs/detector.md
_CONTEXT_BLOCKS = 11  # to either side of an open block: all that the second stage can see from it


class FusionNetwork(nn.Module):
    """The second stage is a U-Net: sharp at 25 Hz for timing, and seven seconds wide to either side at 1.6 Hz."""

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
        self.context = nn.ModuleList(time_convolution(64, 64, 3, dilation=step) for step in (1, 2, 5))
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

    def opened(self, bands: Bands) -> Bool[Tensor, "record block"]:
        return moving_max(self.first_stage(bands.coarse()).sigmoid(), 1) > _OPENS_ABOVE

    def density(self, batch: Batch) -> Float[Tensor, "record 2 frame"]:
        """In the open blocks it is that of ``dense_density``, and elsewhere zero."""
        bands = Bands.of(batch)
        opened = self.opened(bands)
        density = batch.valid.new_zeros((2, *opened.shape, BLOCK))
        if opened.any():
            # Blank blocks part the records, so that none is read as the past of the next.
            kept = moving_max(opened.float(), _CONTEXT_BLOCKS) > 0
            found = self(bands.joined(kept).fine())[0].unflatten(1, (-1, BLOCK))
            density[:, opened] = found[:, opened[kept]].sigmoid()
        return density.flatten(2).transpose(0, 1)[..., : batch.valid.shape[-1]]

    def dense_density(self, batch: Batch) -> Float[Tensor, "record 2 frame"]:
        return self(Bands.of(batch).fine()).sigmoid()[..., : batch.valid.shape[-1]]


def time_convolution(n_in: int, n_out: int, width: int, stride: int = 1, dilation: int = 1) -> nn.Conv2d:
    """As a 2-D one of height 1 it can keep its channels last, which is faster on a CPU."""
    padding = (dilation * (width - 1) + 1 - stride) // 2
    return nn.Conv2d(n_in, n_out, (1, width), (1, stride), (0, padding), (1, dilation))


def _strip(features: Float[Tensor, "record channel time"]) -> Float[Tensor, "record channel 1 time"]:
    return features[:, :, None].contiguous(memory_format=torch.channels_last)
