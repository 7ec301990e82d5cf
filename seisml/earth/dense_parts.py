"""The groups of stations that stand too close together for a grid's even lattice."""

import math
from dataclasses import replace

import numpy as np
import scipy  # loads a part when it is first used; these are slow to load, and many runs need none
import torch
from jaxtyping import Int
from torch import Tensor

from seisml.batching import host, tensor, where
from seisml.earth.geodesy import EARTH_RADIUS_KM
from seisml.earth.grid import Fineness, Grid, regional_grid
from seisml.earth.network import Network
from seisml.earth.parameters import GRID
from seisml.earth.scale import nearest_km
from seisml.settings import GridSettings


def dense_parts(network: Network, grid: Grid, fineness: Fineness) -> list[tuple[Grid, Int[Tensor, " station"]]]:
    """Each with a finer lattice and its stations, and then the dense parts of that in turn."""
    if grid.widest_cell_km < math.inf:  # the user has chosen the spacing
        return []
    link_km = GRID.dense_spacings * grid.spacing_km
    close, parts = where(nearest_km(network.place, network.place) < link_km), []
    is_linked = EARTH_RADIUS_KM * torch.cdist(network.place[close], network.place[close]) < link_km
    n_groups, group = scipy.sparse.csgraph.connected_components(host(is_linked), directed=False)
    for number in range(n_groups):
        station = close[tensor(np.flatnonzero(group == number), close.device, torch.long)]
        own = Network(
            network.table.iloc[host(station)],
            *(x[station] for x in (network.frame, network.depth_km, network.is_array)),
        )
        if len(station) < GRID.fewest_in_dense_part or own.aperture_km > 2 * GRID.global_aperture_km:
            continue
        finer = regional_grid(own, GridSettings("regional"), fineness)
        if finer.core_bottom_km > grid.bottom_km > finer.top_km:
            finer = regional_grid(own, GridSettings("regional", max_depth_km=grid.bottom_km), fineness)
        if finer.spacing_km * GRID.least_refinement < grid.spacing_km:
            finer = replace(finer, place=grid.inside(finer.place))
            parts += [(finer, station), *((part, station[some]) for part, some in dense_parts(own, finer, fineness))]
    return parts
