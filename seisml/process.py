"""What belongs to the whole process: ours to set up on the command line, and the caller's to keep under Python."""

import ctypes
import gc
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
ONE_NUMPY_THREAD = ("OPENBLAS_NUM_THREADS", "1")  # its products are small here, and its other threads only spin
OBJECTS_PER_COLLECTION = 20_000  # at Python's 700, garbage collection is a fifth of the time of our imports
_is_ours = False


def keep_freed_memory() -> None:
    """By default glibc hands blocks of a few megabytes back to the system, and faulting them in again costs a quarter
    of the time. This cannot be undone, so it is only for processes that run nothing but seisml."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def take_over() -> None:
    """For the command line. PyTorch's threads spin while they wait, which on a busy machine takes the cores from the
    one that has work. That setting is read once, when PyTorch is imported."""
    global _is_ours
    if "torch" not in sys.modules:  # or else another program has called us
        _is_ours = True
        gc.set_threshold(OBJECTS_PER_COLLECTION)
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        os.environ.setdefault(*ONE_NUMPY_THREAD)
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # a box is drawn, which says as much


def may_fork() -> bool:
    """A copy of a process is safe only if all that runs in it is known, and macOS's libraries never allow one."""
    return _is_ours and sys.platform == "linux"


@contextmanager
def environment_kept() -> Iterator[None]:
    """Dask and Lightning set variables for the processes that they start, and leave them set."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before.items() - os.environ.items())


@contextmanager
def script_hidden() -> Iterator[None]:
    """A process that Python spawns first runs the caller's script, which without a main guard would start the work
    again. Ours need nothing from it, and Python finds it by these two names alone."""
    script = vars(sys.modules["__main__"])
    before: dict[str, object] = {name: script.pop(name) for name in ("__file__", "__spec__") if name in script}
    script["__spec__"] = None
    try:
        yield
    finally:
        script.update(before)


def free_memory_bytes() -> int:
    """The least of what the system, this process's own limit and its container leave. Where none is known, no limit."""
    limits = [1 << 62]
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int(re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0]))
    with suppress(OSError, ValueError, IndexError):
        cap = re.findall(r"Max address space\s+(\d+)", Path("/proc/self/limits").read_text())[0]
        limits.append(int(cap) - 1024 * int(re.findall(r"VmSize:\s*(\d+)", Path("/proc/self/status").read_text())[0]))
    with suppress(OSError, ValueError, IndexError):
        held = re.findall(r"(?m)^anon (\d+)", Path("/sys/fs/cgroup/memory.stat").read_text())[0]
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - int(held))
    return max(min(limits), 0)
