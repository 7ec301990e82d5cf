"""Where events may lie: a core with an even lattice of nodes, and a reach about it in which they are still found."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seisml.batching import tensor
from seisml.earth import geodesy
from seisml.earth.network import Network
from seisml.earth.parameters import GRID
from seisml.earth.scale import nearest_km
from seisml.earth.seismicity import Seismicity, student_log_density
from seisml.errors import InputError
from seisml.settings import GridSettings


@dataclass(frozen=True)
class Fineness:
    nodes_across: int = GRID.nodes_across  # a regional grid
    global_spacing_deg: float = GRID.global_spacing_deg
    reaches_out: bool = True  # past its lattice


@dataclass(frozen=True)
class Grid:
    place: Float[Tensor, "node 3"]
    depth_km: Float[Tensor, " node"]
    spacing_km: float
    top_km: float
    core_bottom_km: float
    bottom_km: float
    seismicity: Seismicity
    centre: Float[Tensor, "3 3"] | None = None  # None on the globe, which has no sides
    half_widths_km: tuple[float, float] = (math.inf, math.inf)  # of the core: east, north
    beyond_km: float = 0.0  # from the core's sides to the grid's
    widest_cell_km: float = math.inf  # in the core, if the user has set a spacing
    crustal_share: float = 0.0  # of events, that keep to the upper crust however widely the others spread

    _samples: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.depth_km)

    @property
    def has_sides(self) -> bool:
        return self.centre is not None

    @property
    def kind(self) -> str:
        """As ``grid=`` names it."""
        return "regional" if self.has_sides else "global"

    @property
    def area_km2(self) -> float:
        return 4 * min(math.prod(self.half_widths_km), math.pi * geodesy.EARTH_RADIUS_KM**2)

    @property
    def width_km(self) -> float:
        return min(2 * max(self.half_widths_km), geodesy.HALF_CIRCLE_KM)

    @property
    def sides_km(self) -> Float[Tensor, " 2"]:
        """East and north of the centre."""
        return self.place.new_tensor(self.half_widths_km) + self.beyond_km

    def farthest_km(self, network: Network, of_core: bool = True) -> float:
        """No path to a station is longer."""
        if self.centre is None:
            return geodesy.HALF_CIRCLE_KM
        corner_km = math.hypot(*self.half_widths_km) if of_core else float(self.sides_km.norm())
        return float(geodesy.distance_km(self.centre[2], network.place).max()) + corner_km

    def inside(self, place: Float[Tensor, "n 3"]) -> Float[Tensor, "n 3"]:
        """Each place, or the nearest one within the grid's sides."""
        if self.centre is None:
            return place
        limit_km = self.sides_km
        return geodesy.displaced(self.centre, geodesy.offset_km(self.centre, place).clamp(-limit_km, limit_km))

    def on_edge(self, place: Float[Tensor, "n 3"], depth_km: Float[Tensor, " n"]) -> Bool[Tensor, " n"]:
        """Within half a spacing of a side or of the bottom, so that the true place may lie beyond."""
        edge = (
            depth_km > self.bottom_km - min(self.spacing_km, (self.bottom_km - self.top_km) / GRID.edge_depth_parts) / 2
        )
        if self.centre is None:
            return edge
        limit_km = self.sides_km - self.spacing_km / 2
        return edge | (geodesy.offset_km(self.centre, place).abs() > limit_km).any(-1)

    def to_side_km(self, place: Float[Tensor, "n 3"], heading: Float[Tensor, "n 2"]) -> Float[Tensor, " n"]:
        """From each place inside a regional grid to its side, along a unit vector of east and north."""
        assert self.centre is not None
        ahead_km = self.sides_km - heading.sign() * geodesy.offset_km(self.centre, place)
        return (ahead_km / heading.abs().clamp(min=1e-9)).amin(1).clamp(min=self.spacing_km)

    def usual_depth_km(self, place: Float[Tensor, "*n 3"]) -> Float[Tensor, "*n"]:
        """Of the events that keep to the crust, if any do. The globe's map may show only the slab beneath it."""
        depth_km = self.seismicity.at(place).depth_km
        return depth_km.clamp(max=GRID.crustal_depth_km) if self.crustal_share else depth_km

    def depth_density(self, place: Tensor, depth_km: Tensor, blur_km: Tensor | float = 0.0) -> Tensor:
        """Per km: most events lie about the usual depth, and a few at any other."""
        expected, below_km = self.seismicity.at(place), depth_km - self.top_km
        crustal_scale_km = expected.depth_scale_km.clamp(max=GRID.crustal_depth_scale_km)
        wide, crustal = (
            student_log_density(depth_km - middle_km, scale_km**2 + blur_km**2, GRID.depth_tail).exp()
            for middle_km, scale_km in (
                (expected.depth_km, expected.depth_scale_km),
                (self.usual_depth_km(place), crustal_scale_km),
            )
        )
        usual = wide.lerp(crustal, self.crustal_share)
        other = 1 / (below_km + expected.depth_scale_km) / torch.log1p(self.bottom_km / expected.depth_scale_km)
        return usual + GRID.deep_share * self.has_sides * other  # the globe's map knows where deep events are

    def sample(self, network: Network) -> tuple[Int[Tensor, " sample"], Float[Tensor, " sample"]]:
        """A few nodes, and their shares of all events. They are densest near the stations, which see the most there."""
        if len(network) not in self._samples:
            node = torch.arange(0, len(self), len(self) // GRID.most_considered + 1, device=self.place.device)
            reach_km = torch.hypot(nearest_km(network.place, self.place[node]), self.depth_km[node])
            rate = self.seismicity.at(self.place[node]).relative_rate
            favour = reach_km.clamp(self.spacing_km, GRID.global_aperture_km) ** -2
            n_samples = min(max(GRID.sampled_paths // len(network), GRID.fewest_samples), GRID.most_samples)
            steps = (torch.arange(n_samples, device=node.device) + 0.5) / n_samples
            chosen = torch.searchsorted((rate * favour).cumsum(0) / (rate * favour).sum(), steps)
            self._samples[len(network)] = node[chosen], 1 / favour[chosen] / (1 / favour[chosen]).sum()
        return self._samples[len(network)]

    def sheet(self, n_across: int) -> Float[Tensor, "pixel 3"]:
        """Evenly spread places that cover the grid, for a map."""
        if self.centre is None:
            return geodesy.even_sphere(self.width_km / n_across, self.place.device)
        axes_km = (
            torch.linspace(-half, half, n_across, device=self.place.device).double() for half in self.half_widths_km
        )
        return geodesy.displaced(self.centre, torch.cartesian_prod(*axes_km))

    def with_seismicity(self, seismicity: Seismicity) -> "Grid":
        return replace(self, seismicity=seismicity, crustal_share=0.0)

    def describe(self) -> str:
        depths = f"{len(self.depth_km.unique())} depths from {self.top_km:.3g} to {self.core_bottom_km:.3g} km"
        if self.centre is None:
            return f"global, {self.spacing_km / geodesy.KM_PER_DEG:.3g}° apart, up to {depths}, {len(self):,} nodes"
        latitude, longitude = (float(angle) for angle in geodesy.latitude_longitude(self.centre[2]))
        east_km, north_km = (2 * half for half in self.half_widths_km)
        beyond = f"{self.beyond_km:.3g} km further, and " * (self.beyond_km > 0)
        reach = f"; a coarser search goes {beyond}down to {self.bottom_km:.3g} km"
        return (
            f"regional, {east_km:.4g} by {north_km:.4g} km about {latitude:.3f}, {longitude:.3f}, "
            f"with {len(self):,} search nodes {self.spacing_km:.3g} km apart at {depths}"
        ) + reach * (self.beyond_km > 0 or self.bottom_km > self.core_bottom_km)


def wants_global(network: Network, settings: GridSettings) -> bool:
    return settings.name == "global" or (settings.name == "auto" and network.aperture_km > GRID.global_aperture_km)


def global_grid(settings: GridSettings, seismicity: Seismicity, usual_deg: float = Fineness.global_spacing_deg) -> Grid:
    """Even over the sphere, with nodes at depth only where ``seismicity`` reaches that far down."""
    device = seismicity.raster.device
    spacing_km = _given_spacing_km(settings) or usual_deg * geodesy.KM_PER_DEG
    _refuse_if_too_large(
        GRID.nodes_per_column * 4 * math.pi * (geodesy.EARTH_RADIUS_KM / spacing_km) ** 2, spacing_km, 2
    )
    bottom_km = settings.max_depth_km or GRID.deepest_km
    surface = geodesy.even_sphere(spacing_km, device)
    depths_km = tensor(GRID.global_depths_km, device).clamp(max=bottom_km).unique()
    has_node = depths_km <= seismicity.at(surface).deepest_km[:, None]
    has_node[:, 0] = True
    column, level = has_node.nonzero().unbind(1)
    return Grid(
        surface[column],
        depths_km[level],
        spacing_km,
        0.0,
        bottom_km,
        bottom_km,
        seismicity,
        crustal_share=GRID.global_crustal_share,
    )


def regional_grid(network: Network, settings: GridSettings, fineness: Fineness = Fineness()) -> Grid:
    """A box about the stations, whose margin, depth and spacing follow from their aperture."""
    device = network.device
    aperture_km = max(network.aperture_km, GRID.smallest_aperture_km)
    if aperture_km > 2 * GRID.global_aperture_km:
        raise InputError(f"grid=regional: the stations span {aperture_km:,.0f} km, which needs grid=global")
    middle = geodesy.frame(geodesy.normalised(network.place.mean(0)))
    low_km, high_km = geodesy.offset_km(middle, network.place).aminmax(dim=0)
    centre = geodesy.frame(geodesy.displaced(middle, (low_km + high_km) / 2))
    # Small networks are often set beside their target, so they get a wider margin for their size.
    margin_km = (
        max(GRID.margin_share * aperture_km, min(aperture_km, GRID.small_margin_km))
        if settings.margin_km is None
        else settings.margin_km
    )
    half_km = (high_km - low_km) / 2 + margin_km

    top_km = float(network.ground_km.min()) + 0.0  # not -0
    bottom_km = settings.max_depth_km or float(network.depth_km.max().clamp(min=0)) + min(
        max(GRID.depth_share * aperture_km, min(2 * aperture_km, GRID.crust_km)), GRID.deepest_km
    )
    if bottom_km <= top_km:
        raise InputError(f"grid.max_depth_km={bottom_km:g} is above the highest station, at {top_km:g} km")
    spacing_km = _given_spacing_km(settings) or float(f"{2 * float(half_km.max()) / fineness.nodes_across:.2g}")
    _refuse_if_too_large(
        float((2 * half_km / spacing_km + 1).prod()) * _n_depths(bottom_km - top_km, spacing_km), spacing_km, 3
    )

    n_east, n_north = (max(math.ceil(float(half) / spacing_km), 1) for half in half_km)
    east_km, north_km = (spacing_km * (torch.arange(-n, n, device=device).double() + 0.5) for n in (n_east, n_north))
    nodes = torch.cartesian_prod(east_km, north_km, tensor(_depths_km(top_km, bottom_km, spacing_km), device))
    # Most earthquakes lie in the upper crust, however far down a wide network lets the grid reach.
    height_km = bottom_km - top_km
    ground_km = float(network.depth_km.median())
    typical_km = min(ground_km + min(GRID.typical_depth_share * height_km, GRID.typical_depth_km), bottom_km)
    seismicity = Seismicity.uniform(
        typical_km,
        max(min(GRID.typical_depth_share * height_km, GRID.crustal_depth_scale_km), GRID.least_depth_scale * height_km),
        bottom_km,
        device,
    )
    half_widths_km = (n_east * spacing_km, n_north * spacing_km)
    place = geodesy.displaced(centre, nodes[:, :2])
    # What the user has set is a wall.
    reaches_out = fineness.reaches_out and settings.name == "auto"
    beyond_km = min(GRID.beyond_apertures * aperture_km, GRID.most_beyond_km) * (settings.margin_km is None)
    deepest_km = settings.max_depth_km or min(bottom_km + GRID.deeper_apertures * aperture_km, GRID.deepest_km)
    return Grid(
        place,
        nodes[:, 2].contiguous(),
        spacing_km,
        top_km,
        bottom_km,
        deepest_km if reaches_out else bottom_km,
        seismicity,
        centre,
        half_widths_km,
        beyond_km * reaches_out,
        _given_spacing_km(settings) or math.inf,
        GRID.crustal_share,
    )


def _n_depths(height_km: float, spacing_km: float) -> int:
    return max(math.ceil(height_km / (GRID.depth_spacings * spacing_km)), 2)


def _depths_km(top_km: float, bottom_km: float, spacing_km: float) -> np.ndarray:
    """About one spacing apart at the top and wider below, where depth is resolved less well."""
    n_depths = _n_depths(bottom_km - top_km, spacing_km)
    share = (np.arange(n_depths) + 0.5) / n_depths
    return top_km + (bottom_km - top_km) * (share + share**2) / 2


def _given_spacing_km(settings: GridSettings) -> float | None:
    return settings.spacing_deg * geodesy.KM_PER_DEG if settings.spacing_deg else settings.spacing_km


def _refuse_if_too_large(n_nodes: float, spacing_km: float, n_dimensions: int) -> None:
    if n_nodes > GRID.most_nodes:
        fits_km = GRID.advice_margin * spacing_km * (n_nodes / GRID.most_nodes) ** (1 / n_dimensions)
        raise InputError(
            f"a grid {spacing_km:.3g} km apart has {n_nodes:,.0f} nodes, over the limit of {GRID.most_nodes:,}; "
            f"grid.spacing_km={fits_km:.3g} would fit"
        )
