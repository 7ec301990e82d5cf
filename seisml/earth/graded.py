"""The grid's whole reach in cells that are small among close stations, and grow with the distance from them."""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from seisml.batching import Rows
from seisml.earth import geodesy
from seisml.earth.grid import Grid
from seisml.earth.parameters import GRID
from seisml.earth.scale import nearest_km


@dataclass(frozen=True)
class Boxes(Rows):
    place: Float[Tensor, "box 3"]
    depth_km: Float[Tensor, " box"]
    width_km: Float[Tensor, " box"]
    height_km: Float[Tensor, " box"]


@dataclass(frozen=True)
class _Tiles(Rows):
    """Squares on a plane that touches the Earth, seen from its centre. Six such planes cover the globe."""

    plane: Float[Tensor, "tile 3 3"]
    middle: Float[Tensor, "tile 2"]  # in Earth radii
    side: Float[Tensor, " tile"]
    depth_km: Float[Tensor, " tile"]
    height_km: Float[Tensor, " tile"]

    def boxes(self) -> Boxes:
        point = self.plane[:, 2] + (self.middle[..., None] * self.plane[:, :2]).sum(1)
        width_km = geodesy.EARTH_RADIUS_KM * self.side / point.norm(dim=1)
        return Boxes(geodesy.normalised(point), self.depth_km, width_km, self.height_km)

    def quartered(self) -> "_Tiles":
        corners = self.middle.new_tensor([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 4
        parts = (replace(self, middle=self.middle + self.side[:, None] * c, side=self.side / 2) for c in corners)
        return _Tiles.concatenate(list(parts))

    def halved_in_depth(self) -> "_Tiles":
        height_km = self.height_km / 2
        parts = (replace(self, depth_km=self.depth_km + up * height_km / 2, height_km=height_km) for up in (-1, 1))
        return _Tiles.concatenate(list(parts))


def graded_boxes(grid: Grid, stations: Float[Tensor, "station 3"], ground_km: Float[Tensor, ""]) -> Boxes:
    """Each is a fixed share as wide as its nearest stations are far, so that its times are straight lines in place.

    They end where those stations are so far that the lattice serves as well.
    """
    tiles, done = _roots(grid), []
    narrowest_km = max(GRID.narrowest_share * grid.spacing_km, GRID.narrowest_km)
    while len(tiles):
        boxes = tiles.boxes()
        reach_km = torch.hypot(nearest_km(stations, boxes.place), boxes.depth_km - ground_km)
        is_wanted = reach_km - boxes.width_km < (GRID.near_field_km if grid.centre is None else math.inf)
        wanted_km = GRID.box_share * reach_km
        if grid.centre is not None:
            offset_km = geodesy.offset_km(grid.centre, boxes.place).abs() - boxes.width_km[:, None] / 2
            is_wanted &= (offset_km < grid.sides_km).all(1)
            in_core = (offset_km < grid.sides_km - grid.beyond_km).all(1)
            in_core &= boxes.depth_km - boxes.height_km / 2 < grid.core_bottom_km
            wanted_km = torch.where(in_core, wanted_km.clamp(max=grid.widest_cell_km), wanted_km)
        wanted_km = wanted_km.clamp(min=min(narrowest_km, grid.widest_cell_km))
        is_wide, is_tall = boxes.width_km > wanted_km, boxes.height_km > GRID.box_tallness * wanted_km
        # The longer side first: halving the other would be wasted on the half that is far from the stations.
        is_tall &= ~is_wide | (boxes.height_km > boxes.width_km)
        done.append(boxes[is_wanted & ~is_wide & ~is_tall])
        tiles = _Tiles.concatenate(
            [tiles[is_wanted & is_wide & ~is_tall].quartered(), tiles[is_wanted & is_tall].halved_in_depth()]
        )
    boxes = Boxes.concatenate(done)
    return replace(boxes, place=grid.inside(boxes.place))


def _roots(grid: Grid) -> _Tiles:
    if grid.centre is None:
        axes = torch.eye(3, dtype=grid.place.dtype, device=grid.place.device)
        plane, side = geodesy.frame(torch.cat((axes, -axes))), 2.0
    else:
        plane, side = grid.centre[None], 2 * math.tan(float(grid.sides_km.max()) / geodesy.EARTH_RADIUS_KM)
    ones = grid.place.new_ones(len(plane))
    middle_km, height_km = (grid.top_km + grid.bottom_km) / 2, grid.bottom_km - grid.top_km
    return _Tiles(plane, 0 * plane[:, 0, :2], side * ones, middle_km * ones, height_km * ones)
