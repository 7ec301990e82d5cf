"""The best node at each origin time, and its power, without stacking the nodes that a bound rules out."""

import math
from copy import copy
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Self

import torch
import torch.nn.functional as F
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seisml.associators.parameters import STACK
from seisml.associators.wceds.power import Traces
from seisml.batching import Rows, batch_elements, where
from seisml.stacking import Stacker


class Sweep:
    """Nodes come in the order of ``earth.tree.nest``, so that neighbours follow one another.

    A power of 0 or more is the highest of all nodes. Where every node is below the background, none can be a peak, and
    the power is the lowest of a fixed set: the probes, or on a grid too small for bounds, all nodes.
    """

    def __init__(self, shift: Int[Tensor, "node trace"], n_phases: int, bounded: bool | None = None) -> None:
        self._stacker = Stacker(shift, in_pairs=n_phases == 2)
        row = self._stacker.row
        bounded = row.numel() >= STACK.least_row_uses * int(row.max() + 1) if bounded is None else bounded
        self._width = STACK.bounded_samples if bounded else STACK.dense_samples
        self._all = _Groups.every(1, row)
        self._probes = _Groups.every(STACK.probe_nodes, row) if bounded else None
        self._cells = _Cells(row) if bounded else None

    def dense_twin(self) -> Self:
        """The specification: it stacks every node, and gives the same powers and nodes, bit for bit."""
        twin = copy(self)
        twin._cells = None
        return twin

    def scan(self, traces: Traces) -> tuple[Float[Tensor, " time"], Int[Tensor, " time"]]:
        power = traces.values.new_zeros(math.ceil(traces.values.shape[1] / self._width) * self._width)
        node = torch.zeros_like(power, dtype=torch.long)
        self.update(power, node, traces, traces.valid.amax(0) > 0)
        return power, node

    def update(
        self, power: Float[Tensor, " time"], node: Int[Tensor, " time"], traces: Traces, changed: Bool[Tensor, " time"]
    ) -> None:
        """Stacks again, in place, each run of origin times that reads a changed sample."""
        stacker, width, length = self._stacker, self._width, len(changed)
        # Half precision halves the memory traffic; the sums are still made in single.
        values, valid = (stacker.padded(x.half(), length, width) for x in (traces.values, traces.valid))
        reach = stacker.longest + width
        starts = torch.arange(0, length, width, device=changed.device)
        starts = starts[_any_within(changed, starts, reach)]
        # Where no trace starts or stops within reach, every node has the same count, and the sums can be compared.
        is_ragged = _any_within(F.pad(traces.valid, (0, 1)).diff(dim=1).abs_().amax(0) > 0, starts, reach - 1)
        n_traces = traces.valid[:, starts].sum(0).clamp(min=STACK.fewest_traces).masked_fill(is_ragged, 1)
        for start, ragged, divisor in zip(starts.tolist(), is_ragged.tolist(), n_traces.tolist(), strict=True):
            counts = stacker.table(valid, start, width) if ragged else None
            highest, best = self._best(stacker.table(values, start, width), counts)
            power[start : start + width], node[start : start + width] = highest.float() / divisor, best

    def _best(
        self, table: Float[Tensor, "row time"], counts: Float[Tensor, "row time"] | None
    ) -> tuple[Float[Tensor, " time"], Int[Tensor, " time"]]:
        if self._probes is None:
            return self._all.best(table, counts)
        probed, probe = self._probes.best(table, counts)
        groups = self._cells.contenders(table, probe) if self._cells and counts is None else self._all
        highest, node = groups.best(table, counts)
        return torch.where(highest < 0, probed, highest), torch.where(highest < 0, probe, node)


@dataclass(frozen=True)
class _Groups(Rows):
    """Nodes, in order, with the rows of the table that each sums. A group with too few repeats its last."""

    node: Int[Tensor, "group member"]
    row: Int[Tensor, "group member term"]

    @classmethod
    def every(cls, step: int, row: Int[Tensor, "node term"]) -> Self:
        node = torch.arange(math.ceil(len(row) / step / 64) * 64, device=row.device).view(-1, 64) * step
        return cls(node.clamp_(max=len(row) - 1), row[node])

    def best(
        self, table: Float[Tensor, "row time"], counts: Float[Tensor, "row time"] | None
    ) -> tuple[Float[Tensor, " time"], Int[Tensor, " time"]]:
        """The highest sum, or with ``counts`` the highest mean, and the first node that has it."""
        time, found = torch.arange(table.shape[1], device=table.device), []
        size = max(4 * batch_elements(table.device) // (self.node.shape[1] * len(time)), 1)
        for node, row in zip(self.node.split(size), self.row.split(size), strict=True):
            stack = F.embedding_bag(row.flatten(0, 1), table, mode="sum")
            if counts is not None:
                stack /= F.embedding_bag(row.flatten(0, 1), counts, mode="sum").clamp_(min=STACK.fewest_traces)
            # Indices are slow to track, so they are sought only in the best group.
            bits = _bits(stack).unflatten(0, node.shape)
            highest, group = bits.amax(1).max(0)
            found.append((highest, node[group, bits[group, :, time].argmax(1)]))
        bits, node = map(torch.stack, zip(*found, strict=True))
        highest, batch = bits.max(0)
        return highest.view(torch.half), node[batch, time]


class _Cells:
    """Neighbouring nodes read neighbouring rows of the table, so for each node of a cell

    ``stack[node, t] ≤ bound[cell, t] = Σ over terms of the largest table[row, t] in a run that holds the cell's rows``.

    Rounding keeps that order, as both sums are made alike.
    """

    def __init__(self, row: Int[Tensor, "node term"]) -> None:
        n_nodes, device = len(row), row.device
        n_cells = 2 ** max(math.ceil(math.log2(n_nodes / STACK.cell_nodes)), 0)
        cuts = torch.arange(n_cells + 1, device=device)[:, None] * n_nodes // n_cells  # where the tree halves them
        node = (cuts[:-1] + torch.arange(math.ceil(n_nodes / n_cells), device=device)).minimum(cuts[1:] - 1)
        self._row, self.groups = row, _Groups(node, row[node])
        self._about = torch.arange(-STACK.probe_neighbours, STACK.probe_neighbours, device=device)

        first, last = (end // STACK.bundle_rows for end in self.groups.row.aminmax(dim=1))
        self._lengths, longest = [1], int((last - first).max()) + 1
        while self._lengths[-1] < longest:
            self._lengths.append(math.ceil(STACK.run_growth * self._lengths[-1]))
        level = torch.bucketize(last - first + 1, first.new_tensor(self._lengths), out_int32=True)
        self._run = level * (int(last.max()) + 1) + first

    def contenders(self, table: Float[Tensor, "row time"], probe: Int[Tensor, " time"]) -> _Groups:
        """The cells whose bound at some time reaches both 0 and the best sum found about the best probes."""
        near = (probe[:, None] + self._about).clamp_(0, len(self._row) - 1).flatten()
        to_beat = _bits(F.embedding_bag(self._row.index_select(0, near), table, mode="sum")).amax(0).clamp_(min=0)
        margin = _bits(self.bounds(table)).clamp_(min=-1).sub_(to_beat).amax(1)  # unclamped, it could overflow
        margin[0] = 0  # so that one is left
        return self.groups[where(margin >= 0)]

    def bounds(self, table: Float[Tensor, "row time"]) -> Float[Tensor, "cell time"]:
        """``maxima[level, b]`` is the largest row in the run of ``lengths[level]`` bundles from bundle ``b`` on."""
        padded = F.pad(table, (0, 0, 0, -len(table) % STACK.bundle_rows), value=-torch.inf)
        bundles = reduce(torch.maximum, padded.unflatten(0, (-1, STACK.bundle_rows)).unbind(1))
        maxima = bundles.new_empty((len(self._lengths), *bundles.shape))
        maxima[0] = bundles
        for level, (shorter, longer) in enumerate(pairwise(self._lengths)):
            step = longer - shorter
            torch.maximum(maxima[level, :-step], maxima[level, step:], out=maxima[level + 1, :-step])
            maxima[level + 1, -step:] = maxima[level, -step:]
        return F.embedding_bag(self._run, maxima.flatten(0, 1), mode="sum")


def _bits(halves: Float[Tensor, "*shape"]) -> Int[Tensor, "*shape"]:
    """These compare many times faster. From 0 up they sort as the halves do; negative ones sort below, in reverse."""
    return halves.view(torch.int16)


def _any_within(marked: Bool[Tensor, " time"], starts: Int[Tensor, " run"], length: int) -> Bool[Tensor, " run"]:
    count = F.pad(marked.cumsum(0), (1, 0))
    return count[(starts + length).clamp(max=len(marked))] > count[starts]
