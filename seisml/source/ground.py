"""The ground or sea floor, as far as the stations show it."""

from functools import lru_cache

import torch
from jaxtyping import Float
from torch import Tensor

from seisml.batching import tensor
from seisml.earth.geodesy import EARTH_RADIUS_KM
from seisml.earth.grid import Grid
from seisml.earth.network import Network
from seisml.source.parameters import GROUND


def ceiling_km(network: Network, grid: Grid, place: Float[Tensor, "event 3"]) -> Float[Tensor, " event"]:
    """The least depth of an event at each place: the stations' ground, by inverse distance (Shepard, 1968)."""
    ground_km = _at_stations_km(network)
    chord2 = torch.addmm(place.new_tensor(2.0), place, network.place.T, alpha=-2)
    weight = chord2.clamp_(min=1e-14).square_().reciprocal_()
    at_sea_level = (EARTH_RADIUS_KM / GROUND.reach_km) ** 4
    return (weight @ ground_km / (weight.sum(1) + at_sea_level)).clamp(grid.top_km, grid.bottom_km)


@lru_cache(maxsize=4)
def _at_stations_km(network: Network) -> Float[Tensor, " station"]:
    """A sensor that lies far below its neighbours is in a borehole or a mine, whether or not the list says so."""
    stated_km = network.ground_km
    parts = (
        (stated_km + GROUND.steepest_slope * EARTH_RADIUS_KM * torch.cdist(some, network.place)).amin(1)
        for some in network.place.split(1024)
    )
    is_stated = tensor(network.table["ground_m"].notna(), network.device, torch.bool)
    return torch.where(is_stated, stated_km, torch.cat(list(parts)))
