"""Every number that steers location. ``associators.parameters`` explains the origins."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class _Residuals:
    """The errors of times, azimuths and slownesses."""

    defining_sigmas: float = 4.0  # physics: past this the misfit gives an arrival under a quarter of the usual weight
    tail: int = 4  # fitted (all sets): degrees of freedom of the residuals' Student t
    # fitted (global sets): what the ground under an array does to the slowness vector
    array_slowness_error_s_deg: float = 0.6
    single_slowness_error_s_deg: float = 1.6  # fitted (global sets): the same under a single station
    wild_at_array: float = 0.04  # fitted (global sets): the share of azimuths that have nothing to do with the event
    wild_at_single: float = 0.15  # fitted (global sets): the same at a single station
    global_pick_sigma_s: float = 0.6  # fitted (global sets): of a pick that states no error
    single_station_s_factor: float = 3.0  # physics: polarisation says little about where an S wave came from
    usual_slowness_s_deg: float = 8.0  # physics: of a teleseismic P, taken where none is measured
    least_slowness_s_deg: float = 1.5  # physics: of PKP
    most_slowness_s_deg: int = 10  # fitted (global sets): a slower ray has no better azimuth
    pick_sigma_s_per_root_km: float = 0.004  # fitted (regional sets): in a region, by the longest path
    most_pick_sigma_s: float = 0.3  # fitted (regional sets): and no more than this
    sharpest_pick: int = 3  # fitted (all sets): no stated error is believed to be so many times smaller
    unknown_ground: float = 0.6  # physics: of a crustal ray's slowness above a teleseism's, by polarisation
    shallow_ray_error: float = 0.12  # fitted (global sets): of the slowness that a shallow ray has above the next
    shallow_ray_s_deg: int = 5  # fitted (global sets): from which on rays count as shallow


@dataclass(frozen=True)
class _Locator:
    """Levenberg-Marquardt steps, and reported errors."""

    steps: int = 3  # budget: after the arrivals have been chosen again
    quick_steps: int = 2  # budget: where another pass will follow
    full_steps: int = 5  # budget: from a poor start, and for the bulletin
    widening: float = 1.55  # fitted (simulated coverage): few heavy-tailed arrivals give a heavy-tailed place
    first_damping: float = 1e-3  # Marquardt (1963): the usual start
    damping_fall: int = 4  # budget: after a step that helped
    damping_rise: int = 20  # budget: after one that did not
    damping_after_failure: float = 0.05  # budget: and then at least this
    absent_phase_misfit: float = 16.0  # physics: a phase that does not exist costs what a stray at 4 sigma does
    sigmas_across_grid: int = 4  # physics: with no data, an event is still inside the grid
    ellipse_sigmas: float = math.sqrt(-2 * math.log(0.1))  # physics: such an ellipse holds 90% of a Gaussian
    interval_sigmas: float = 1.6449  # physics: and such an interval
    most_leverage: float = 0.995  # budget: keeps the error finite where one arrival decides all


RESIDUALS = _Residuals()
LOCATOR = _Locator()
