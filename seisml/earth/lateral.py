"""What a 3-D model adds to the travel times of its 1-D mean."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from tqdm import tqdm

from seisml.batching import host, tensor, where
from seisml.earth import geodesy
from seisml.earth.cache import cache_path, mapped, trim_cache
from seisml.earth.eikonal import METHOD_VERSION, extra_slowness_s_km
from seisml.earth.network import Network
from seisml.earth.volume import Volume
from seisml.errors import InputError, log

MOST_TABLE_GIB = 16  # budget: disk
_MOST_NODES_AT_ONCE = 10_000_000  # budget: the solver takes about 70 bytes a node
_LEAST_WEIGHT = 0.01  # budget: a station farther out than this gets no table


class LateralDelays:
    """Outside the model, a source or station has the delay of the nearest point inside, fading with distance."""

    stays_on_host = True  # with its tables, when a stage moves to a GPU

    def __init__(self, volume: Volume, network: Network, name: str) -> None:
        self.volume, place = volume, network.place.cpu()
        position_km = volume.position_km(place, network.depth_km.cpu())
        self.station_beyond_km = host(volume.beyond_km(position_km).norm(dim=1))
        if self.station_beyond_km.min() > volume.fade_km:
            raise InputError(
                f"{name}: the model is far from the stations: the nearest, "
                f"{network.ids[self.station_beyond_km.argmin()]}, is {self.station_beyond_km.min():,.0f} km outside "
                "it; check the header's origin and TRANSFORM line, and the signs of the coordinates"
            )
        weight = np.exp(-((self.station_beyond_km / volume.fade_km) ** 2))
        self._weight = tensor((weight - _LEAST_WEIGHT).clip(min=0) / (1 - _LEAST_WEIGHT), place.device)
        self._solved = where(self._weight > 0).tolist()
        if (gib := 2 * volume.slowness_s_km.size * len(self._solved) / 2**30) > MOST_TABLE_GIB:
            raise InputError(
                f"{name}: travel times for {len(self._solved):,} stations would take {gib:.0f} GiB, over the limit of "
                f"{MOST_TABLE_GIB}; make the model's cells larger"
            )
        self._cell_km, self._last = tensor(volume.cell_km, place.device), tensor(volume.shape, place.device) - 1
        at = (position_km / self._cell_km - 0.5).clamp(min=0).minimum(self._last)
        self._node, self._shift = at.round(), (at - at.round()).round(decimals=4)
        self._near = place[int((position_km - self._cell_km * self._last / 2).norm(dim=1).argmin())]
        self._axes = volume.projection.axes(self._near)
        self._strides = torch.tensor([volume.shape[1] * volume.shape[2], volume.shape[2], 1])
        self._corners = (torch.cartesian_prod(*[torch.arange(2)] * 3) * self._strides).sum(1)

    def __getstate__(self) -> dict[str, Any]:
        """Another process maps the tables for itself."""
        return {name: value for name, value in vars(self).items() if name != "tables"}

    def __call__(
        self,
        place: Float[Tensor, "*n 3"],
        depth_km: Float[Tensor, "*n"],
        station: Int[Tensor, "*n"],
        is_s: Bool[Tensor, "*n"],
    ) -> tuple[Float[Tensor, "*n"], Float[Tensor, "*n 3"]]:
        """The delay in s, and its change with a km east, north and down. The tables stay on the host."""
        volume, device = self.volume, place.device
        position_km, station, is_s = volume.position_km(place.cpu(), depth_km.cpu()), station.cpu(), is_s.cpu()
        free = position_km / self._cell_km - 0.5 - self._shift[station]
        at = free.clamp(min=0).minimum(self._last)
        low = at.floor().minimum(self._last - 1)
        index = (low.long() * self._strides).sum(-1) + is_s * (0 if volume.vp_vs else int(np.prod(volume.shape)))
        extra, per_cell = _trilinear(self._corner_values(station, index), at - low)

        path_km = (at - self._node[station]) * self._cell_km
        length_km = path_km.norm(dim=-1, keepdim=True).clamp(min=1e-9)
        delay_s = extra[..., None] * length_km
        gradient = (per_cell / self._cell_km * length_km + extra[..., None] * path_km / length_km) * (at == free)
        beyond = volume.beyond_km(position_km) / volume.fade_km
        gradient -= 2 * delay_s * beyond / volume.fade_km
        weight = self._weight[station] * torch.exp(-beyond.square().sum(-1)) * torch.where(is_s, volume.vp_vs or 1, 1)
        gradient[..., :2] = gradient[..., :2] @ self._axes.T
        return (weight * delay_s[..., 0]).to(device, place.dtype), (weight[..., None] * gradient).to(
            device, place.dtype
        )

    def over_cells(
        self,
        place: Float[Tensor, "node 3"],
        depth_km: Float[Tensor, " node"],
        largest: Callable[[np.ndarray], np.ndarray],
    ) -> Float[Tensor, "cell station wave 2"]:
        """For a pruned search, the middle of the delays in each cell and the slack to either side.

        ``largest`` takes values at the nodes, along the first axis, to their maxima in the cells.
        """
        station, is_s = torch.arange(len(self._weight))[:, None], torch.tensor([False, True])
        delay_s, n_at_once = np.empty((len(place), len(station), 2), np.float32), max(2**15 // len(station), 1)
        for first in range(0, len(place), n_at_once):
            some = slice(first, first + n_at_once)
            delay_s[some] = host(self(place[some, None, None], depth_km[some, None, None], station, is_s)[0])
        most_s, least_s = largest(delay_s), -largest(-delay_s)
        return torch.from_numpy(np.stack((most_s + least_s, most_s - least_s), -1) / 2).to(place.device)

    @cached_property
    def tables(self) -> dict[int, Tensor]:
        """By station. Each is solved once for a model and a place, whatever the other stations are."""
        paths = {
            each: cache_path(
                "eikonal",
                (METHOD_VERSION, self.volume.fingerprint, host(self._node[each]), host(self._shift[each])),
                "float16",
            )
            for each in self._solved
        }
        if n_missing := sum(not path.exists() for path in paths.values()):
            log.info("Computing 3-D travel times for %d stations (kept for next time)", n_missing)

        def table(station: int) -> Tensor:
            return mapped(paths[station], self.volume.slowness_s_km.size, lambda: self._solve(station))

        n_threads = min(torch.get_num_threads(), max(_MOST_NODES_AT_ONCE // int(np.prod(self.volume.shape)), 1))
        pool = ThreadPoolExecutor(n_threads)
        try:
            solved = pool.map(table, paths)
            shown = tqdm(solved, "3-D travel times", len(paths), unit="station", delay=1, leave=False, disable=None)
            return dict(zip(paths, shown, strict=True))
        finally:
            pool.shutdown(cancel_futures=True)
            if n_missing:
                trim_cache()

    def _solve(self, station: int) -> np.ndarray:
        volume, node, shift = self.volume, host(self._node[station]).astype(int), host(self._shift[station])
        columns = np.moveaxis(np.indices(volume.shape[:2]), 0, -1) + 0.5 + shift[:2]
        xy_km = tensor(volume.corner_km[:2] + volume.cell_km[:2] * columns, self._near.device)
        place = volume.projection.places(xy_km, self._near)
        return extra_slowness_s_km(volume, node, shift, host(geodesy.distance_km(place, place[node[0], node[1]])))

    def _corner_values(self, station: Int[Tensor, "*n"], index: Int[Tensor, "*n"]) -> Float[Tensor, "*n 2 2 2"]:
        by_station, order = station.expand(index.shape).flatten().sort()
        stations, counts = (x.tolist() for x in by_station.unique_consecutive(return_counts=True))
        corners = (index.flatten()[order, None] + self._corners).flatten()
        values, sizes = torch.zeros(len(corners), dtype=torch.float16), [len(self._corners) * n for n in counts]
        for each, wanted, out in zip(stations, corners.split(sizes), values.split(sizes), strict=True):
            if each in self.tables:
                out.copy_(self.tables[each].index_select(0, wanted))
        values = values.view(-1, 2, 2, 2)
        return torch.empty_like(values).index_copy_(0, order, values).double().view(*index.shape, 2, 2, 2)


def _trilinear(
    corners: Float[Tensor, "*n 2 2 2"], share: Float[Tensor, "*n 3"]
) -> tuple[Float[Tensor, "*n"], Float[Tensor, "*n 3"]]:
    """The value inside a cell, and its change across the cell along each axis."""

    def between(values: Tensor, axis: int) -> Tensor:
        return torch.lerp(
            values[..., 0], values[..., 1], share[(..., axis, *[None] * (values.ndim - corners.ndim + 2))]
        )

    by_xy, z_rise = between(corners, 2), corners.diff()[..., 0]
    by_x = between(by_xy, 1)
    slopes = (by_x.diff()[..., 0], between(by_xy.diff()[..., 0], 0), between(between(z_rise, 1), 0))
    return between(by_x, 0), torch.stack(slopes, -1)
