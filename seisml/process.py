"""What belongs to the whole process: ours to set up on the command line, and the caller's to keep under Python."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """By default glibc hands blocks of a few megabytes back to the system, and faulting them in again costs a quarter
    of the time. This cannot be undone, so it is only for processes that run nothing but seisml."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)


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
