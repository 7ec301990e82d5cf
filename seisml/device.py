"""Where the work runs: the device and its threads."""

import torch

from seisml.errors import InputError
from seisml.settings import Compute


def choose_device(settings: Compute) -> torch.device:
    if settings.threads:
        torch.set_num_threads(settings.threads)
    if settings.device == "cuda" and not torch.cuda.is_available():
        raise InputError("device=cuda, but PyTorch sees no GPU here")
    return torch.device("cuda" if settings.device != "cpu" and torch.cuda.is_available() else "cpu")
