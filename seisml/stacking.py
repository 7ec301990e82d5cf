"""Delay and sum: the kernel of array beams and of WCEDS."""

import torch
import torch.nn.functional as F
from jaxtyping import Float, Int
from torch import Tensor

ROW = 64


def dense_stack(
    traces: Float[Tensor, "trace time"], shift: Int[Tensor, "node trace"], length: int
) -> Float[Tensor, "node length"]:
    """The specification: ``stack[node, t] = Σ traces[c, t + shift[node, c]]``."""
    step = torch.arange(length, device=traces.device)
    return torch.stack([trace[delay[:, None] + step] for trace, delay in zip(traces, shift.T, strict=True)]).sum(0)


class Stacker:
    """The same sum, ``width`` samples at a time.

    Each trace is unfolded into one row per shift. A node's stack is then the sum of one row per trace, which is what
    ``embedding_bag`` computes, and the rows are few enough to stay in cache.

    With ``in_pairs``, a row is the sum of two consecutive traces, for each pair of shifts that some node has. That
    halves the work where one shift nearly fixes the other, as a station's S time does its P time.
    """

    def __init__(self, shift: Int[Tensor, "node trace"], in_pairs: bool = False) -> None:
        least = shift.amin(0).long()
        n_rows = shift.amax(0) - least + 1
        zero_row = n_rows.cumsum(0) - n_rows - least
        self._trace = torch.repeat_interleave(n_rows)
        self._shift = torch.arange(len(self._trace), device=shift.device) - zero_row[self._trace]
        self.row: Int[Tensor, "node term"] = shift.int() + zero_row.int()
        self._pairs = None
        if in_pairs:
            self._pairs, self.row = _distinct_pairs(self.row, len(self._trace))
        self.longest = int(shift.max())

    def table(self, traces: Float[Tensor, "trace time"], start: int, width: int = ROW) -> Float[Tensor, "row width"]:
        """``traces`` is contiguous, and reaches ``longest + width`` samples past ``start``."""
        first = self._trace * traces.shape[1] + self._shift + start
        rows = traces.view(-1).unfold(0, width, 1).index_select(0, first)
        return rows if self._pairs is None else F.embedding_bag(self._pairs, rows, mode="sum")

    def stack(self, table: Float[Tensor, "row width"]) -> Float[Tensor, "node width"]:
        return F.embedding_bag(self.row, table, mode="sum")

    def padded(
        self, traces: Float[Tensor, "trace time"], length: int, width: int = ROW
    ) -> Float[Tensor, "trace longer"]:
        """With zeros, so that stacks of ``length`` samples can be taken in whole rows."""
        return F.pad(traces, (0, max(length + self.longest + width - traces.shape[1], 0))).contiguous()


def _distinct_pairs(
    row: Int[Tensor, "node trace"], n_rows: int
) -> tuple[Int[Tensor, "pair 2"], Int[Tensor, "node term"]]:
    """The pairs of rows that occur, in order, so that like shifts stay close together; and which each node has."""
    codes: list[Tensor] = []
    which = torch.empty_like(row[:, ::2])
    for term, (first, second) in enumerate(row.T.unflatten(0, (-1, 2))):
        code, index = (second.long() * n_rows + first).unique(return_inverse=True)
        which[:, term] = index + sum(map(len, codes))
        codes.append(code)
    code = torch.cat(codes)
    return torch.stack((code % n_rows, code // n_rows), 1).int(), which
