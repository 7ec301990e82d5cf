"""Places are unit vectors from the Earth's centre, so the antimeridian and the poles are like anywhere else.

Latitudes are geographic outside this module and geocentric inside it, as global travel times assume.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

EARTH_RADIUS_KM = 6371.0
KM_PER_DEG = EARTH_RADIUS_KM * math.pi / 180
HALF_CIRCLE_KM = 180 * KM_PER_DEG
_AXIS_RATIO_SQUARED = (1 - 1 / 298.257223563) ** 2  # WGS 84


def unit_vector(latitude_deg: Float[Tensor, "*n"], longitude_deg: Float[Tensor, "*n"]) -> Float[Tensor, "*n 3"]:
    latitude, longitude = latitude_deg.deg2rad(), longitude_deg.deg2rad()
    vector = (latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), _AXIS_RATIO_SQUARED * latitude.sin())
    return normalised(torch.stack(vector, -1))


def latitude_longitude(place: Float[Tensor, "*n 3"]) -> tuple[Float[Tensor, "*n"], Float[Tensor, "*n"]]:
    x, y, z = place.unbind(-1)
    return torch.atan2(z, _AXIS_RATIO_SQUARED * torch.hypot(x, y)).rad2deg(), torch.atan2(y, x).rad2deg()


def normalised(vector: Float[Tensor, "*n 3"]) -> Float[Tensor, "*n 3"]:
    return vector / vector.norm(dim=-1, keepdim=True)


def frame(place: Float[Tensor, "*n 3"]) -> Float[Tensor, "*n 3 3"]:
    """East, north and up at each place, as rows."""
    longitude = torch.atan2(place[..., 1], place[..., 0])
    east = torch.stack((-longitude.sin(), longitude.cos(), torch.zeros_like(longitude)), -1)
    return torch.stack((east, torch.linalg.cross(place, east), place), -2)


def seen_from(observer: Float[Tensor, "*n 3 3"], target: Float[Tensor, "*n 3"]) -> tuple[Tensor, Tensor]:
    """Distance in km, and azimuth in degrees from -180 to 180, from each observer's frame to the target."""
    x, y, z = target.unbind(-1)
    rows = (row.unbind(-1) for row in observer.unbind(-2))
    east, north, up = ((of_x * x).addcmul_(of_y, y).addcmul_(of_z, z) for of_x, of_y, of_z in rows)
    return EARTH_RADIUS_KM * torch.atan2(torch.hypot(east, north), up), torch.atan2(east, north).rad2deg()


def distance_km(one: Float[Tensor, "*n 3"], other: Float[Tensor, "*n 3"]) -> Float[Tensor, "*n"]:
    return 2 * EARTH_RADIUS_KM * torch.atan2((one - other).norm(dim=-1), (one + other).norm(dim=-1))


def displaced(origin: Float[Tensor, "*n 3 3"], east_north_km: Float[Tensor, "*n 2"]) -> Float[Tensor, "*n 3"]:
    """The place reached from each frame along the great circle that sets out this way."""
    step = (east_north_km / EARTH_RADIUS_KM)[..., None]
    tangent = (step * origin[..., :2, :]).sum(-2)
    angle = step.norm(dim=-2)
    return angle.cos() * origin[..., 2, :] + torch.sinc(angle / math.pi) * tangent


def offset_km(origin: Float[Tensor, "*n 3 3"], place: Float[Tensor, "*n 3"]) -> Float[Tensor, "*n 2"]:
    """East and north of each frame in its azimuthal equidistant projection: the inverse of ``displaced``."""
    distance, azimuth_deg = seen_from(origin, place)
    azimuth = azimuth_deg.deg2rad()
    return distance[..., None] * torch.stack((azimuth.sin(), azimuth.cos()), -1)


def wrapped_deg(angle_deg: Float[Tensor, "*n"]) -> Float[Tensor, "*n"]:
    """The same angle, from -180 to 180."""
    return angle_deg - 360 * torch.round(angle_deg / 360)


def even_sphere(spacing_km: float, device: torch.device) -> Float[Tensor, "node 3"]:
    """A Fibonacci lattice in which each node has an area of ``spacing_km`` squared to itself."""
    n_nodes = max(round(4 * math.pi * (EARTH_RADIUS_KM / spacing_km) ** 2), 12)
    index = torch.arange(n_nodes, dtype=torch.float64, device=device)
    z = 1 - (2 * index + 1) / n_nodes
    longitude = index * math.pi * (3 - math.sqrt(5))
    radius = (1 - z * z).sqrt()
    return torch.stack((radius * longitude.cos(), radius * longitude.sin(), z), -1)
