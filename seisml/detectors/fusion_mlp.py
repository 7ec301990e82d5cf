"""``detector=fusion_mlp``: the network of Merchant and others (2002). It reads the vertical, and picks P alone."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from jaxtyping import Float
from torch import Tensor, nn

from seisml.detectors.detector import FRAME_HZ, HOP, Batch
from seisml.detectors.functions import TINY, arc, kurtosis, sta_lta

WINDOW = 13
_BEST_SCALING = {"stalta": "max", "kurtosis": "max", "arc": "none"}  # as the paper found
_NEVER = -20.0


class FusionMlp(nn.Module):
    label_sigma_s = 0.15
    settle_s = 4.0

    def __init__(self, functions: Sequence[str], scaling: str) -> None:
        super().__init__()
        self.functions = tuple(functions)
        self.scalings = tuple(_BEST_SCALING[name] if scaling == "paper" else scaling for name in functions)
        output = nn.Linear(13, 1)
        nn.init.constant_(output.bias, -4.0)
        self.layers = nn.Sequential(
            nn.Linear(WINDOW * len(functions), 13), nn.Tanh(), nn.Linear(13, 13), nn.Tanh(), output
        )

    def features(self, batch: Batch) -> Float[Tensor, "record frame input"]:
        """For each frame, the 13 samples of each function about it, scaled."""
        row = (batch.valid.amax(2) > 0).int().argmax(1)
        record = torch.arange(len(row), device=row.device)
        trace, valid = batch.band((2.0, 8.0))[record, row, ::HOP], batch.valid[record, row]
        compute = {
            "stalta": lambda: sta_lta(trace * trace, valid, round(FRAME_HZ), round(10 * FRAME_HZ)),
            "kurtosis": lambda: kurtosis(trace, round(2.56 * FRAME_HZ)),
            "arc": lambda: arc(trace, round(4 * FRAME_HZ)),
        }
        windows = (F.pad(compute[name]() * valid, (WINDOW // 2,) * 2).unfold(-1, WINDOW, 1) for name in self.functions)
        return torch.cat([scaled(window, how) for window, how in zip(windows, self.scalings, strict=True)], -1)

    def forward(self, features: Float[Tensor, "record frame input"]) -> Float[Tensor, "record 2 frame"]:
        # Where its one channel has a gap the inputs are all zero, and the biases alone would make a pick.
        p = torch.where(features.any(-1), self.layers(features)[..., 0], _NEVER)
        return torch.stack((p, torch.full_like(p, _NEVER)), 1)


def scaled(window: Float[Tensor, "*batch 13"], how: str) -> Float[Tensor, "*batch 13"]:
    """The paper's four scalings, each of one window by itself."""
    if how == "max":
        return window / (window.abs().amax(-1, keepdim=True) + TINY)
    if how == "range":
        low, high = window.aminmax(dim=-1, keepdim=True)
        return (window - low) / (high - low + TINY)
    if how == "standard":
        return (window - window.mean(-1, keepdim=True)) / (window.std(-1, keepdim=True) + TINY)
    return window.clamp(max=1e3)  # tanh is flat long before
