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


def batch_elements(device: torch.device) -> int:
    """Elements in one working tensor: on a CPU few enough to stay in cache, on a GPU enough to fill it."""
    return CPU_BATCH if device.type == "cpu" else GPU_BATCH
