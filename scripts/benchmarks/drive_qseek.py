"""Qseek's delay-and-sum with its maximum over nodes, in its own venv, on one thread.

drive_qseek.py ARRAYS.npz MAXIMA.npy     saves the highest sum at each origin time, and prints the CPU seconds
"""

import sys
import time
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType

import numpy as np

SAMPLES_AT_ONCE = (2048, 4096)  # its speed depends on this, and its better time counts


def extension() -> ModuleType:
    """The compiled kernel alone: the package imports dependencies that are not installed."""
    spec = PathFinder.find_spec("delay_sum", [str(Path(find_spec("qseek").origin).with_name("ext"))])
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def kernel(path: str, out: str) -> None:
    arrays, reduce = np.load(path), extension().delay_sum_reduce
    traces, length = list(arrays["traces"]), int(arrays["length"])
    delay = -arrays["shift"]  # it moves a trace later by its shift, where ours reads so far ahead
    offset, weight, times_s = np.zeros(len(traces), np.int32), np.ones(delay.shape, np.float32), []
    for size in SAMPLES_AT_ONCE:
        began_s = time.process_time()
        maxima = [
            reduce(traces, offset, delay, weight, shift_range=(start, min(start + size, length)), n_threads=1)[0]
            for start in range(0, length, size)
        ]
        times_s.append(time.process_time() - began_s)
    np.save(out, np.concatenate(maxima))
    print(min(times_s))


if __name__ == "__main__":
    kernel(*sys.argv[1:])
