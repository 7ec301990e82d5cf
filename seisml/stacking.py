"""Delay and sum: the kernel of array beams and of WCEDS."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from jaxtyping import Float, Int
from torch import Tensor

from seisml.batching import batch_elements

ROW = 64


def dense_stack(
    traces: Float[Tensor, "trace time"], shift: Int[Tensor, "node trace"], length: int
) -> Float[Tensor, "node length"]:
    """The specification: ``stack[node, t] = Σ traces[c, t + shift[node, c]]``."""
    step = torch.arange(length, device=traces.device)
    return torch.stack([trace[delay[:, None] + step] for trace, delay in zip(traces, shift.T, strict=True)]).sum(0)


class Stacker:
    """The same sum, 64 samples at a time.

    Each trace is unfolded into one row per shift. A node's stack is then the sum of one row per trace, which is what
    ``embedding_bag`` computes, and the rows are few enough to stay in cache.
    """

    def __init__(self, shift: Int[Tensor, "node trace"]) -> None:
        self._least = shift.amin(0).long()
        n_rows = shift.amax(0) - self._least + 1
        self._row = shift.int() + (n_rows.cumsum(0) - n_rows - self._least).int()
        self._trace = torch.repeat_interleave(n_rows)
        self._shift = (
            torch.arange(len(self._trace), device=shift.device) - (n_rows.cumsum(0) - n_rows - self._least)[self._trace]
        )
        self.longest = int(shift.max())
        self.n_nodes = len(shift)

    def table(self, traces: Float[Tensor, "trace time"], start: int | Tensor) -> Float[Tensor, "row 64"]:
        """``traces`` is contiguous, and reaches ``longest + 64`` samples past ``start``."""
        return traces.view(-1).unfold(0, ROW, 1).index_select(0, self._trace * traces.shape[1] + self._shift + start)

    def stack(self, table: Float[Tensor, "row 64"], nodes: slice | Tensor = slice(None)) -> Float[Tensor, "node 64"]:
        return F.embedding_bag(self._row[nodes], table, mode="sum")

    def batches(self, device: torch.device) -> Iterator[slice]:
        size = batch_elements(device) // ROW * 2
        return (slice(first, first + size) for first in range(0, self.n_nodes, size))

    def padded(self, traces: Float[Tensor, "trace time"], length: int) -> Float[Tensor, "trace longer"]:
        """With zeros, so that stacks of ``length`` samples can be taken in whole rows."""
        return F.pad(traces, (0, max(length + self.longest + ROW - traces.shape[1], 0))).contiguous()
