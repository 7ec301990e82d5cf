"""Locating many events at once, off the grid.

The misfit is the negative log of Student's t for times, azimuths and slownesses, so a wrong pick pulls less the
farther off it is. It is minimised by reweighted Levenberg-Marquardt steps in east, north, depth and time.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from seisml.batching import Rows, sum_by
from seisml.earth import geodesy
from seisml.earth.grid import Grid
from seisml.earth.parameters import GRID
from seisml.earth.predictions import Prediction, Predictor
from seisml.earth.seismicity import Expectation
from seisml.source.ground import ceiling_km
from seisml.source.observations import Associations, Hypocentres, Observations, residuals
from seisml.source.parameters import LOCATOR, RESIDUALS

# What a t residual tells, beside a Gaussian one of the same scale.
INFORMATION = (RESIDUALS.tail + 1) / (RESIDUALS.tail + 3)


@dataclass(frozen=True)
class Trial(Rows):
    """The misfit of each event at one point, with its slope and curvature there."""

    place: Tensor
    depth_km: Tensor
    time_s: Tensor
    misfit: Tensor
    downhill: Float[Tensor, "event 4"]
    curvature: Float[Tensor, "event 4 4"]

    @property
    def hypocentres(self) -> Hypocentres:
        return Hypocentres(self.place, self.depth_km, self.time_s)


def locate(
    predictor: Predictor,
    grid: Grid,
    start: Hypocentres,
    observed: Observations,
    associations: Associations,
    n_steps: int,
) -> tuple[Hypocentres, Float[Tensor, "event 4 4"]]:
    """The hypocentres, kept inside the grid and under the ground, and their covariance in km and s."""
    best = descend(predictor, grid, start, observed, associations, n_steps)
    return best.hypocentres, torch.linalg.inv_ex(best.curvature * INFORMATION)[0]


def descend(
    predictor: Predictor,
    grid: Grid,
    start: Hypocentres,
    observed: Observations,
    associations: Associations,
    n_steps: int,
    is_fixed: Bool[Tensor, " event"] | None = None,
) -> Trial:
    """Where depth ``is_fixed``, it stays that of the start."""
    associated = observed[associations.arrival]
    expected, n_measures = grid.seismicity.at(start.place), associated.n_measures()
    top_km = ceiling_km(predictor.network, grid, start.place)
    start, bottom_km = replace(start, depth_km=start.depth_km.maximum(top_km)), torch.full_like(top_km, grid.bottom_km)
    if is_fixed is not None:
        top_km, bottom_km = (torch.where(is_fixed, start.depth_km, limit_km) for limit_km in (top_km, bottom_km))
    best = _try(predictor, grid, start, expected, associated, associations, n_measures)
    damping = torch.full_like(start.time_s, LOCATOR.first_damping)
    for _ in range(n_steps):
        stepped = _stepped(grid, best, damping, top_km, bottom_km)
        trial = _try(predictor, grid, stepped, expected, associated, associations, n_measures)
        better = trial.misfit < best.misfit
        pairs = zip(trial.columns(), best.columns(), strict=True)
        best = Trial(*(torch.where(better.view(-1, *[1] * (new.ndim - 1)), new, old) for new, old in pairs))
        damping = torch.where(
            better,
            damping / LOCATOR.damping_fall,
            (damping * LOCATOR.damping_rise).clamp(min=LOCATOR.damping_after_failure),
        )
    if not n_steps:
        return best
    # The ground was that over the start.
    return replace(best, depth_km=best.depth_km.maximum(ceiling_km(predictor.network, grid, best.place)))


def horizontal_prior(grid: Grid, like: Tensor) -> Float[Tensor, " 4"]:
    """The curvature that an event has with no arrivals, but for its depth."""
    return like.new_tensor([(LOCATOR.sigmas_across_grid / grid.width_km) ** 2] * 2 + [0, 1e-8])


def sensitivities(
    predictor: Predictor,
    event_frame: Float[Tensor, "association 3 3"],
    station: Tensor,
    predicted: Prediction,
    n_measures: int = 3,
) -> Float[Tensor, "association measure 4"]:
    """The change of predicted time, azimuth and slowness with the event's east, north, depth and time."""
    toward = (event_frame[:, :2] * predictor.network.place[station, None]).sum(-1)
    sine = torch.hypot(toward[:, :1], toward[:, 1:]).clamp(min=1e-7)  # of the distance
    toward = toward / sine
    result = toward.new_zeros((len(toward), n_measures, 4))
    result[:, 0, :2] = -predicted.slowness_s_km[:, None] * toward
    if predicted.lateral_s_km is not None:
        result[:, 0, :2] += predicted.lateral_s_km
    result[:, 0, 2] = predicted.time_per_depth_s_km
    result[:, 0, 3] = 1
    if n_measures == 1:
        return result
    result[:, 1, :2] = toward.flip(1) / (geodesy.KM_PER_DEG * sine)
    result[:, 1, 0] *= -1
    bend = predicted.slowness_per_distance * predicted.slowness_s_km.sign() * geodesy.KM_PER_DEG
    result[:, 2, :2] = -bend[:, None] * toward
    return result


def _try(
    predictor: Predictor,
    grid: Grid,
    at: Hypocentres,
    expected: Expectation,
    associated: Observations,
    associations: Associations,
    n_measures: int,
) -> Trial:
    source = at[associations.event]
    predicted = predictor(source.place, source.depth_km, associated.station, associations.phase)
    residual = residuals(predictor, associated, associations.phase, source.time_s, predicted, n_measures)
    # A phase that does not exist from here has no residual; it costs what a stray pick does.
    exists = predicted.detection_probability[:, None] > 0
    squared = (
        torch.where(exists, residual.value**2 / residual.variance, LOCATOR.absent_phase_misfit) * residual.measured
    )
    weight = (RESIDUALS.tail + 1) / (RESIDUALS.tail + squared) / residual.variance * (residual.measured & exists)
    slope = sensitivities(
        predictor, geodesy.frame(at.place)[associations.event], associated.station, predicted, n_measures
    )
    weighted = (slope * weight[..., None]).mT
    misfit = sum_by(
        associations.event, (RESIDUALS.tail + 1) / 2 * torch.log1p(squared / RESIDUALS.tail).sum(1), len(at)
    )
    downhill = sum_by(associations.event, (weighted * residual.value[:, None]).sum(-1), len(at))
    curvature = sum_by(associations.event, weighted @ slope, len(at))

    # The depth prior decides only where the arrivals cannot.
    off_km, spread_km2 = at.depth_km - expected.depth_km, GRID.depth_tail * expected.depth_scale_km**2
    depth_weight = (GRID.depth_tail + 1) / (spread_km2 + off_km**2)
    misfit += (GRID.depth_tail + 1) / 2 * torch.log1p(off_km**2 / spread_km2)
    downhill[:, 2] -= depth_weight * off_km
    curvature[:, 2, 2] += depth_weight
    curvature.diagonal(dim1=1, dim2=2).add_(horizontal_prior(grid, misfit))
    return Trial(at.place, at.depth_km, at.time_s, misfit, downhill, curvature)


def _stepped(grid: Grid, at: Trial, damping: Float[Tensor, " event"], top_km: Tensor, bottom_km: Tensor) -> Hypocentres:
    curvature = at.curvature + torch.diag_embed(damping[:, None] * at.curvature.diagonal(dim1=1, dim2=2))
    step = torch.linalg.solve_ex(curvature, at.downhill)[0].nan_to_num()
    # Where the step would leave by the top or bottom, stop the depth there and solve again for the rest.
    down_km = (at.depth_km + step[:, 2]).clamp(top_km, bottom_km) - at.depth_km
    held = 1e8 * curvature[:, 2, 2]
    curvature[:, 2, 2] += held
    downhill = at.downhill.clone()
    downhill[:, 2] += held * down_km
    step = torch.linalg.solve_ex(curvature, downhill)[0].nan_to_num()
    place = grid.inside(geodesy.displaced(geodesy.frame(at.place), step[:, :2]))
    return Hypocentres(place, (at.depth_km + down_km).clamp(top_km, bottom_km), at.time_s + step[:, 3])
