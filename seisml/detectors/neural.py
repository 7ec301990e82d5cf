"""From a network's output to picks, and the networks' checkpoints."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from seisml.choices import choices_of
from seisml.detectors.detector import FRAME_HZ, HOP, Batch, Picks, Scan, local_peaks, windows
from seisml.detectors.functions import delayed, moving_sum
from seisml.detectors.fusion import FusionNetwork
from seisml.detectors.fusion_1 import FirstFusionNetwork
from seisml.detectors.fusion_mlp import FusionMlp
from seisml.errors import InputError, first_line
from seisml.store.checkpoints import load_checkpoint, shipped_checkpoint

OnsetNetwork = FusionNetwork | FirstFusionNetwork | FusionMlp
DEFAULT_THRESHOLD = 0.35  # for traces of probability, and the first networks
_REACH = round(0.5 * FRAME_HZ)  # a pick's probability is that of an onset this near
AHEAD_S = 0.6


@dataclass(frozen=True)
class NeuralDetector:
    network: OnsetNetwork
    threshold: float
    faint: float = 1.0  # peaks from here to the threshold are kept for the second look

    def scan(self, batch: Batch) -> Scan:
        usable = batch.usable(self.network.settle_s, AHEAD_S)
        if isinstance(self.network, FusionNetwork):
            density = self.network.density(batch) * usable[:, None]
        else:
            density = self.network(self.network.features(batch)).sigmoid() * usable[:, None]
        least = min(self.threshold, self.faint)
        return pick_onsets(density, usable, self.network.label_sigma_s, least).above(min(self.threshold, 1 - 1e-6))


def pick_onsets(
    density: Float[Tensor, "record 2 frame"],
    usable: Bool[Tensor, "record frame"],
    label_sigma_s: float,
    threshold: float,
) -> Scan:
    """A network is trained to draw a bell of height 1 at each onset, so the area under its output is a probability.

    An emergent onset gives a low, wide hump. Judged by height it would be lost, and by area it is not.
    """
    bell_frames = label_sigma_s * FRAME_HZ
    mass = delayed(moving_sum(density, 2 * _REACH + 1), -_REACH) / (math.sqrt(2 * math.pi) * bell_frames)
    record, phase, frame = (local_peaks(density, 2 * _REACH, 0.01) & (mass > threshold)).nonzero().unbind(1)
    pick = torch.arange(len(record), device=record.device)
    near = windows(density, record, frame - _REACH, 2 * _REACH + 1)[pick, phase]
    offset = torch.arange(-_REACH, _REACH + 1, device=record.device)
    # The middle of the hump's top half, which is finer than a frame and steadier than its peak.
    top = (near - near[:, _REACH, None] / 2).clamp(min=0) * (offset.abs() <= 2 * bell_frames)
    shift = (top * offset).sum(1) / top.sum(1)
    spread = (near * (offset - shift[:, None]) ** 2).sum(1) / near.sum(1)
    sigma = (spread - bell_frames**2).clamp(min=0.5**2).sqrt()
    probability = mass[record, phase, frame].clamp(max=1)
    picks = Picks(record, (frame + shift.double()) * HOP, phase == 1, probability, sigma * HOP)

    # One onset is not both P and S: the likelier reading stands.
    other = windows(density, record, frame - 2, 5)[pick, 1 - phase].amax(1)
    return Scan(picks[density[record, phase, frame] >= other], mass.clamp(max=1), usable)


def threshold_of(network: OnsetNetwork) -> float:
    """For the card of a new checkpoint."""
    is_fusion = isinstance(network, FusionNetwork)
    return choices_of("detector")["fusion"]["detector.threshold"] if is_fusion else DEFAULT_THRESHOLD


def build_network(architecture: dict[str, Any]) -> OnsetNetwork:
    if architecture["name"] != "fusion":
        return FusionMlp(architecture["functions"], architecture["scaling"])
    return FusionNetwork() if architecture.get("generation", 1) == 2 else FirstFusionNetwork()


def load_network(name: str, path: str | Path | None, device: torch.device) -> tuple[OnsetNetwork, dict[str, Any]]:
    """The network and its card, from the shipped checkpoint if no other is named."""
    checkpoint = load_checkpoint(Path(path).expanduser() if path else shipped_checkpoint(name), "detector", device)
    try:
        architecture = checkpoint.card["architecture"]
        network = build_network(architecture)
        network.load_state_dict(checkpoint.tensors)
    except (KeyError, TypeError, RuntimeError) as error:
        raise checkpoint.damaged(f"its weights do not fit its card ({first_line(error)})") from error
    if architecture["name"] != name:
        raise InputError(f"{path}: these weights are for detector={architecture['name']}, not detector={name}")
    return network.to(device).eval().requires_grad_(False), checkpoint.card
