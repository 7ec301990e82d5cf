"""Every number that shapes the grid and the errors of predictions. ``associators.parameters`` explains the origins."""

from dataclasses import dataclass


@dataclass(frozen=True)
class _Grid:
    """The search space and its prior on depth."""

    depth_tail: int = 3  # fitted (all sets): degrees of freedom of the depth prior's Student t
    # physics: a wider network records the whole Earth better than the ground beneath it
    global_aperture_km: float = 2500.0
    most_nodes: int = 4_000_000  # budget: memory
    # budget: of the nodes
    global_depths_km: tuple[float, ...] = (15.0, 60.0, 110.0, 170.0, 240.0, 320.0, 400.0, 480.0, 560.0, 640.0)
    nodes_per_column: float = 1.3  # budget: on the globe, to foresee a grid's size
    advice_margin: float = 1.1  # budget: on the spacing that a refusal suggests
    smallest_aperture_km: float = 0.2  # budget: so that stations at one place still get a grid
    # fitted (regional sets): of the grid's height: the depth prior's centre and scale
    typical_depth_share: float = 0.25
    nodes_across: int = 14  # fitted (regional sets): a regional grid
    global_spacing_deg: float = 0.5  # budget: about 200,000 nodes
    edge_depth_parts: int = 10  # budget: the bottom edge is no thicker than half of one such part of the height
    deepest_km: float = 700.0  # physics: no earthquake is deeper
    margin_share: float = 0.25  # fitted (regional sets): of the aperture, beyond the stations
    small_margin_km: float = 15.0  # fitted (regional sets): a small network gets its aperture, up to this
    depth_share: float = 0.5  # fitted (regional sets): of the aperture, below the stations
    crust_km: float = 30.0  # physics: a small network gets twice its aperture, down to about the Moho
    typical_depth_km: float = 9.0  # physics: most earthquakes lie in the upper crust
    crustal_depth_scale_km: float = 7.0  # physics: and spread by about this
    least_depth_scale: float = 0.1  # fitted (regional sets): of the height, so that a deep grid is used
    depth_spacings: float = 1.8  # fitted (regional sets): between depths, on average


@dataclass(frozen=True)
class _Model:
    """How far the Earth model is trusted. What is expected of each phase stands in ``phases``."""

    # fitted (regional sets): of the travel time, where a global model stands in for a local one
    stand_in_error: float = 0.035
    relative_error: float = 0.025  # fitted (regional sets): the same with the network's own model
    most_error_s: tuple[float, ...] = (1.5, 2.7)  # physics: of P and S; long paths average the Earth's variations out
    # physics: between the middle two, rays stay in the upper mantle
    error_distances_deg: tuple[float, ...] = (0, 3, 18, 28)
    # fitted (global sets): on each phase's error, at those distances
    error_factors: tuple[float, ...] = (0.8, 1.5, 1.5, 1)
    depth_phase_km: tuple[float, ...] = (4, 20)  # physics: between these depths a depth phase parts from P
    spreading_q: float = -0.6  # fitted (mb table): q less log10 of the km travelled, for deep sources at 20°
    spreading: float = 1.5  # fitted (regional sets): peak motion falls as this power of distance
    nearest_km: float = 0.1  # budget: keeps that finite at a station
    loss_per_km: float = 0.0015  # fitted (regional sets): and by this much more, in log10
    fade_radii: float = 1.5  # fitted (global sets): a sequence's corrections fade out at so many of its radii
    fade_power: int = 4  # fitted (global sets): and how sharply
    most_detection_probability: float = 0.995  # budget: no phase is ever certain to be reported
    level_scale: float = 0.3  # fitted (all sets): scatter of log10 amplitudes about the attenuation curve


GRID = _Grid()
MODEL = _Model()
