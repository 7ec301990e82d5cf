"""Where the work runs: the device, its threads, and the C allocator."""

import ctypes
import platform
from functools import cache

import torch

from seisml.errors import InputError
from seisml.settings import Compute

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@cache
def keep_freed_memory() -> None:
    """By default glibc hands blocks of a few megabytes back to the system, and faulting them in again costs a quarter
    of the time."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def choose_device(settings: Compute) -> torch.device:
    keep_freed_memory()
    if settings.threads:
        torch.set_num_threads(settings.threads)
    if settings.device == "cuda" and not torch.cuda.is_available():
        raise InputError("device=cuda, but PyTorch sees no GPU here")
    return torch.device("cuda" if settings.device != "cpu" and torch.cuda.is_available() else "cpu")
