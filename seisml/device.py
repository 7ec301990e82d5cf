"""Where the work runs: the device and its threads."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from seisml.errors import InputError
from seisml.settings import Compute

# Below these, device=auto leaves a stage on the CPU. They are estimates from the sizes of its tensors, and not timings.
_LARGE_STATIONS = 8  # that a detector reads as one batch
_LARGE_CHANNEL_HOURS = 150  # take a core about as long as a GPU takes to start
LARGE_ARRIVALS = 5000  # worked on at once; with fewer, a GPU waits for its next instruction
_USUAL_ARRIVALS_PER_HOUR = 50  # at one station


def tf32_switches() -> list[tuple[Any, str, object]]:
    """Each one's owner, its name, and the value that turns it off. Newer releases of PyTorch have renamed them."""
    cudnn: Any = torch.backends.cudnn
    matmul = torch.backends.cuda.matmul
    if hasattr(cudnn, "conv"):
        return [(owner, "fp32_precision", "ieee") for owner in (matmul, cudnn.conv, cudnn.rnn)]
    return [(owner, "allow_tf32", False) for owner in (matmul, cudnn)]


def without_tf32() -> None:
    """By default a GPU convolves with ten bits of mantissa, which would move marginal picks."""
    for owner, name, off in tf32_switches():
        setattr(owner, name, off)


@contextmanager
def threads(n_threads: int) -> Iterator[None]:
    def set_to(count: int) -> None:
        if torch.get_num_threads() != count:  # setting it at all also fixes MKL's own number
            torch.set_num_threads(count)

    before = torch.get_num_threads()
    set_to(n_threads)
    try:
        yield
    finally:
        set_to(before)


def choose_device(settings: Compute, is_large: bool = True) -> torch.device:
    """Of this process, for one stage. One that only drives another cluster's workers needs no GPU of its own."""
    without_tf32()
    if settings.threads:
        torch.set_num_threads(settings.threads)
    executor = getattr(settings, "executor", None)
    only_drives = executor is not None and executor.name == "dask" and executor.address
    return device_for("auto" if only_drives and settings.device == "cuda" else settings.device, "here", is_large)


def device_for(choice: str, where: str, is_large: bool = True) -> torch.device:
    if choice == "cuda" and not torch.cuda.is_available():
        raise InputError(f"device=cuda, but PyTorch sees no GPU {where}")
    wants_gpu = choice == "cuda" or (choice == "auto" and is_large)
    return torch.device("cuda" if wants_gpu and torch.cuda.is_available() else "cpu")


def is_large_detection(n_stations: int, channel_hours: float) -> bool:
    return n_stations >= _LARGE_STATIONS and channel_hours >= _LARGE_CHANNEL_HOURS


def is_large_association(n_stations: int, time_s: np.ndarray | None) -> bool:
    """By the hour in which a usual arrival lies. Where the arrivals are still to be detected, by the stations."""
    if time_s is None:
        return n_stations * _USUAL_ARRIVALS_PER_HOUR >= LARGE_ARRIVALS
    _, hour, count = np.unique(time_s // 3600, return_inverse=True, return_counts=True)
    return len(time_s) > 0 and bool(np.median(count[hour]) >= LARGE_ARRIVALS)
