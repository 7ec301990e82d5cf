"""A network's size as numbers, for what differs between a dense one and a sparse one."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from seisml.batching import batch_elements
from seisml.earth import geodesy
from seisml.earth.network import Network
from seisml.earth.parameters import GRID


def nearest_km(stations: Float[Tensor, "station 3"], place: Float[Tensor, "n 3"]) -> Float[Tensor, " n"]:
    """From each place to the farthest of its few nearest stations."""
    rank = min(GRID.neighbours, len(stations))
    size = max(batch_elements(place.device) // len(stations), 1)
    parts = (torch.cdist(some, stations).topk(rank, largest=False)[0][:, -1] for some in place.split(size))
    return geodesy.EARTH_RADIUS_KM * torch.cat(list(parts))


def neighbourhood_km(network: Network) -> float:
    """How far the nearest few stations lie from a station, at the median."""
    return float(nearest_km(network.place, network.place).median())


def remoteness(network: Network) -> float:
    """0 where events are recorded through the crust, 1 where stations lie so far apart that most are teleseisms."""
    near_km, far_km = GRID.remote_km
    share = math.log(min(max(neighbourhood_km(network), near_km), far_km) / near_km) / math.log(far_km / near_km)
    return share**2 * (3 - 2 * share)


def blend(near_and_far: tuple[float, ...], remoteness: float) -> float:
    """A parameter that was fitted on dense networks and on the globe, for a network in between."""
    near, far = near_and_far
    return near + remoteness * (far - near)
