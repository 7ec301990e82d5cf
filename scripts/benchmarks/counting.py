"""Counting tensor operations, and the times that the host would have to wait for a GPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# These bring values to the host, or must know some to size their result.
_READS = {"cpu", "tolist", "item", "__bool__", "__int__", "__float__", "__index__", "equal"}
_SIZED_BY_VALUES = {"nonzero", "unique", "unique_consecutive", "bincount", "repeat_interleave", "masked_select"}


@dataclass
class Count:
    operations: int = 0  # views are free, and left out
    waits: int = 0


@contextmanager
def counted_work() -> Iterator[Count]:
    count = Count()

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            count.operations += not operation.is_view
            return operation(*args, **(kwargs or {}))

    class Waits(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            name = getattr(function, "__name__", "")
            if name in ("__getitem__", "__setitem__"):
                indices = args[1] if isinstance(args[1], tuple) else (args[1],)
                count.waits += any(isinstance(each, torch.Tensor) and each.dtype == torch.bool for each in indices)
            elif name != "repeat_interleave" or not isinstance(args[-1], int):
                count.waits += name in _READS or name in _SIZED_BY_VALUES
            return function(*args, **(kwargs or {}))

    with Operations(), Waits():
        yield count
