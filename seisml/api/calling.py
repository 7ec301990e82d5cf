"""Calling a command from inside somebody else's program, which is left as it was found."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import TypeVar

import numpy as np
import torch

from seisml.commands.fetching import with_local_inputs
from seisml.device import tf32_switches, threads
from seisml.process import environment_kept
from seisml.result import Result
from seisml.settings import Output

AnyOutput = TypeVar("AnyOutput", bound=Output)


@contextmanager
def torch_kept() -> Iterator[None]:
    """Its threads, its precision, and its random numbers, which building a network draws on even to load weights."""
    switches = [(owner, name, getattr(owner, name)) for owner, name, _ in tf32_switches()]
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    try:
        with torch.random.fork_rng(gpus), threads(torch.get_num_threads()):
            yield
    finally:
        for switch in switches:
            setattr(*switch)


@contextmanager
def seeds_kept() -> Iterator[None]:
    """A training seeds every global generator, and tells its processes the seed through the environment."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch_kept(), environment_kept():
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def result_of(command: Callable[[AnyOutput], object], settings: AnyOutput) -> Result:
    """What a command writes to its folder. With no ``out``, that is a scratch folder, and the tables are in memory."""
    with torch_kept():
        if settings.out is not None:
            command(with_local_inputs(settings))
            return Result(settings.out)
        with TemporaryDirectory(prefix="seisml-") as scratch:
            command(with_local_inputs(replace(settings, out=scratch)))
            return Result(scratch)._detached()
