"""Tensor plumbing that the kernels share: ragged rows, and dataclasses whose fields are parallel tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

CPU_BATCH, GPU_BATCH = 1 << 18, 1 << 24


@dataclass(frozen=True)
class Rows:
    """A table whose columns are tensors with the same first dimension."""

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*(change(column) for column in self.columns()))

    def columns(self) -> list[Tensor]:
        return [getattr(self, name) for name in self.__dataclass_fields__]

    def __len__(self) -> int:
        return getattr(self, next(iter(self.__dataclass_fields__))).shape[0]

    def __getitem__(self, index: Any) -> Self:
        if isinstance(index, Tensor) and index.dtype == torch.bool:
            index = where(index)  # once, not once per column
        if isinstance(index, Tensor) and index.ndim == 1:
            return self._map(lambda column: column.index_select(0, index))
        return self._map(lambda column: column[index])

    def to(self, device: torch.device) -> Self:
        return self._map(lambda column: column.to(device))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*(torch.cat(columns) for columns in zip(*(part.columns() for part in parts), strict=True)))


def tensor(values: Any, device: torch.device, dtype: torch.dtype = torch.float64) -> Tensor:
    """A copy of host values on the device; pandas hands out read-only arrays, which torch will not share."""
    return torch.from_numpy(np.array(values, order="C")).to(device, dtype)


def host(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def where(mask: Bool[Tensor, " row"]) -> Int[Tensor, " chosen"]:
    return mask.nonzero().squeeze(1)


def unroll(start: Int[Tensor, " range"], count: Int[Tensor, " range"]) -> tuple[Tensor, Tensor]:
    """Every member of the ranges ``start .. start + count``, as (which range, the member).

    >>> [part.tolist() for part in unroll(torch.tensor([5, 9, 2]), torch.tensor([2, 0, 1]))]
    [[0, 0, 2], [5, 6, 2]]
    """
    owner = torch.repeat_interleave(count)
    shift = start - (count.cumsum(0) - count)
    return owner, torch.arange(len(owner), device=start.device) + shift.index_select(0, owner)


def sum_by(group: Int[Tensor, " row"], values: Tensor, n_groups: int) -> Tensor:
    return values.new_zeros((n_groups, *values.shape[1:])).index_add_(0, group, values)


def max_by(group: Int[Tensor, " row"], values: Float[Tensor, " row"], n_groups: int) -> Float[Tensor, " group"]:
    """The largest value of each group, or -inf where it has none."""
    return values.new_full((n_groups,), -torch.inf).scatter_reduce_(0, group, values, "amax")


def best_by(group: Int[Tensor, " row"], values: Float[Tensor, " row"], n_groups: int) -> Bool[Tensor, " row"]:
    """Marks the one row with the largest value in each group; the first wins a tie."""
    row = torch.arange(len(group), device=group.device)
    contender = torch.where(values == max_by(group, values, n_groups)[group], row, len(row))
    return row == group.new_full((n_groups,), len(row)).scatter_reduce_(0, group, contender, "amin")[group]


def rank_by(group: Int[Tensor, " row"], values: Float[Tensor, " row"]) -> Int[Tensor, " row"]:
    """Each row's place within its group, from 0 for the largest value."""
    by_value = values.argsort(descending=True, stable=True)
    sorted_group, by_group = group[by_value].sort(stable=True)
    count = torch.bincount(sorted_group)
    place = torch.arange(len(group), device=group.device) - (count.cumsum(0) - count)[sorted_group]
    return torch.empty_like(place).index_copy_(0, by_value[by_group], place)


def least_between(values: Tensor, start: Int[Tensor, " range"], end: Int[Tensor, " range"]) -> Tensor:
    """The least of each ``values[start:end]``, none of them empty, in no more memory than the values take.

    >>> least_between(torch.tensor([4, 1, 7, 5, 6]), torch.tensor([0, 2, 2]), torch.tensor([5, 3, 5])).tolist()
    [1, 7, 5]
    """
    least, length, count = values[start], 1, end - start
    for _ in range(int(count.max()).bit_length() - 1 if len(count) else 0):
        # Each is now the least of so many from it on. Two such runs cover any range up to twice as long.
        values, length = torch.minimum(values[:-length], values[length:]), 2 * length
        first, last = (values[index.clamp(0, len(values) - 1)] for index in (start, end - length))
        least = torch.where(count >= length, torch.minimum(first, last), least)
    return least


def affordable(cost: Int[Tensor, " row"]) -> tuple[Int[Tensor, " some"], ...]:
    """The rows' numbers, in runs whose costs add up to about one batch. With no rows there is one empty run."""
    sizes = (cost.cumsum(0) // batch_elements(cost.device)).unique_consecutive(return_counts=True)[1].tolist()
    return torch.arange(len(cost), device=cost.device).split(sizes or 1)


def batch_elements(device: torch.device) -> int:
    """Elements in one working tensor: on a CPU few enough to stay in cache, on a GPU enough to fill it."""
    return CPU_BATCH if device.type == "cpu" else GPU_BATCH
