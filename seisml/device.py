"""Where the work runs: the device and its threads."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch

from seisml import __version__
from seisml.earth.cache import cached
from seisml.errors import InputError, log
from seisml.settings import Compute

# Below these, device=auto leaves a stage on the CPU. They are estimates from the sizes of its tensors, and not timings.
_LARGE_STATIONS = 8  # that a detector reads as one batch
_LARGE_CHANNEL_HOURS = 150  # take a core about as long as a GPU takes to start
LARGE_ARRIVALS = 5000  # worked on at once; with fewer, a GPU waits for its next instruction
_USUAL_ARRIVALS_PER_HOUR = 50  # at one station
_SELF_TEST_LIMIT_S = 600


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


def choose_device(settings: Compute, is_large: bool = True, stage: str = "associate") -> torch.device:
    """Of this process, for one stage. One that only drives another cluster's workers needs no GPU of its own."""
    without_tf32()
    if settings.threads:
        torch.set_num_threads(settings.threads)
    executor = getattr(settings, "executor", None)
    only_drives = executor is not None and executor.name == "dask" and executor.address
    return device_for("auto" if only_drives and settings.device == "cuda" else settings.device, "here", is_large, stage)


def device_for(choice: str, where: str, is_large: bool = True, stage: str = "associate") -> torch.device:
    if choice == "cuda" and not torch.cuda.is_available():
        raise InputError(f"device=cuda, but PyTorch sees no GPU {where}")
    may_use_gpu = choice == "auto" and is_large and torch.cuda.is_available()
    return torch.device("cuda" if choice == "cuda" or (may_use_gpu and _suits_gpu(stage)) else "cpu")


def _suits_gpu(stage: str) -> bool:
    """A stage on the GPU gives up the worker processes, so it must beat all cores. A training has none to give up."""
    if stage.startswith("train "):
        return _self_test(stage.removeprefix("train "))[2]
    cpu_s, gpu_s, agrees = _self_test(stage)
    agrees = agrees and (stage != "associate" or _self_test("scan")[2])
    return agrees and gpu_s * torch.get_num_threads() < cpu_s


@cache
def _self_test(stage: str) -> tuple[float, float, bool]:
    """The seconds of one core and of the GPU, and whether they agree. Only a test that came to its end is kept."""
    inputs = (stage, torch.cuda.get_device_name(), torch.__version__, torch.version.cuda, __version__)
    try:
        cpu_s, gpu_s, agrees = cached("a-test-of-the-GPU", inputs, lambda: run_self_test(stage, "cuda"))
    except subprocess.SubprocessError as error:
        cause = (getattr(error, "stderr", None) or "").strip().splitlines()[-1:] or ["it did not finish"]
        log.warning("the GPU is not used, because its test of the stage %s failed: %s", stage, cause[0])
        return 0, 0, False
    if not agrees:
        log.warning("the GPU is not used, because its results for the stage %s differ from the CPU's", stage)
    return cpu_s, gpu_s, bool(agrees)


def run_self_test(stage: str, device: str) -> np.ndarray:
    """In a process of its own, since an error on a GPU can leave it unusable to the process that met it."""
    command = [sys.executable, "-P", "-m", "seisml.commands.self_test", stage, device]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=_SELF_TEST_LIMIT_S)
    return np.array(json.loads(done.stdout.splitlines()[-1]), float)


def is_large_detection(n_stations: int, channel_hours: float) -> bool:
    return n_stations >= _LARGE_STATIONS and channel_hours >= _LARGE_CHANNEL_HOURS


def is_large_association(n_stations: int, time_s: np.ndarray | None) -> bool:
    """By the hour in which a usual arrival lies. Where the arrivals are still to be detected, by the stations."""
    if time_s is None:
        return n_stations * _USUAL_ARRIVALS_PER_HOUR >= LARGE_ARRIVALS
    _, hour, count = np.unique(time_s // 3600, return_inverse=True, return_counts=True)
    return len(time_s) > 0 and bool(np.median(count[hour]) >= LARGE_ARRIVALS)
