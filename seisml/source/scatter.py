"""How far arrivals stray from the model, as the residuals of a set of events show it.

    time residual = slope · step of the hypocentre + σ · pattern(azimuth) + √(a · pick² + b · σ²) · Student's t

σ is the model's expected error, which grows with the path. The pattern is the part of that error which the rays of
one event share, and which more stations therefore do not average out: harmonics of the azimuth, each with a
variance c. The first harmonic looks just like a wrong epicentre, so the others speak for it.
a, b, c and a factor each for azimuths and slownesses are estimated by restricted maximum likelihood.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float, Int
from torch import Tensor

from seisml.batching import sum_by
from seisml.earth import geodesy
from seisml.earth.grid import Grid
from seisml.earth.predictions import Prediction, Predictor
from seisml.source.locate import INFORMATION, horizontal_prior, sensitivities
from seisml.source.observations import Associations, Hypocentres, Observations, residuals
from seisml.source.parameters import POSTERIOR, RESIDUALS

EAST, NORTH, DEPTH, TIME = range(4)  # the first unknowns; the pattern's terms follow


@dataclass(frozen=True)
class Linearised:
    """Each event's problem about its hypocentre. A row is a measured time, azimuth or slowness."""

    event: Int[Tensor, " row"]
    association: Int[Tensor, " row"]
    is_time: Tensor
    residual: Float[Tensor, " row"]
    design: Float[Tensor, "row unknown"]
    expected: Float[Tensor, "row 4"]  # the variance from the pick, the path, the azimuth and the slowness
    layering_s: Float[Tensor, "row effect"]  # what a wrong profile of speeds would do to a time
    prior: Float[Tensor, "event 4"]  # the curvature with no arrivals

    @classmethod
    def of(
        cls, predictor: Predictor, grid: Grid, at: Hypocentres, observed: Observations, associations: Associations
    ) -> "Linearised":
        event, source, associated = associations.event, at[associations.event], observed[associations.arrival]
        predicted = predictor(source.place, source.depth_km, associated.station, associations.phase)
        residual = residuals(predictor, associated, associations.phase, source.time_s, predicted)
        slope = sensitivities(predictor, geodesy.frame(source.place), associated.station, predicted)
        _, outward_deg = geodesy.seen_from(geodesy.frame(at.place)[event], predictor.network.place[associated.station])
        is_s = predictor.is_s[associations.phase]
        waves, sigma_s = torch.stack((~is_s, is_s), 1), predicted.sigma_s[:, None]
        angle = outward_deg.deg2rad()[:, None] * torch.arange(1, POSTERIOR.harmonics + 1, device=event.device)
        pattern_s = sigma_s * torch.cat((angle.cos(), angle.sin()), 1) / POSTERIOR.harmonics**0.5
        layering_s = sigma_s * torch.cat((waves, _ray_shapes(predicted)), 1) * POSTERIOR.layering_share
        variances = torch.cat((associated.variance[:, :1], sigma_s**2, residual.variance[:, 1:]), 1)

        row, kind = (residual.measured & (predicted.detection_probability > 0)[:, None]).nonzero().unbind(1)
        is_time = kind[:, None] == 0
        prior = horizontal_prior(grid, at.depth_km).repeat(len(at), 1)
        prior[:, DEPTH] = grid.seismicity.at(at.place).depth_scale_km ** -2
        return cls(
            event[row],
            row,
            is_time[:, 0],
            residual.value[row, kind],
            torch.cat((slope[row, kind], pattern_s[row] * is_time), 1),
            variances[row] * (kind[:, None] == kind.new_tensor([0, 0, 1, 2])),
            layering_s[row] * is_time,
            prior,
        )

    def curvature(self, weight: Float[Tensor, " row"], shared: Tensor) -> Float[Tensor, "event unknown unknown"]:
        outer = (weight[:, None] * self.design)[:, :, None] * self.design[:, None]
        curvature = sum_by(self.event, outer, len(self.prior))
        diagonal = curvature.diagonal(dim1=1, dim2=2)
        diagonal[:, : TIME + 1] += self.prior
        diagonal[:, TIME + 1 :] += 1 / shared
        return curvature

    def downhill(self, weight: Float[Tensor, " row"]) -> Float[Tensor, "event unknown"]:
        return sum_by(self.event, (weight * self.residual)[:, None] * self.design, len(self.prior))


@dataclass(frozen=True)
class Scatter:
    factors: Float[Tensor, " 4"]  # on the expected variances
    shared: Tensor  # c
    weight: Float[Tensor, " row"]  # what each measurement tells, as 1 / variance: little, if it is far off
    leverage: Float[Tensor, " row"]  # the share of that which no other could tell
    left: Float[Tensor, " row"]  # of its residual, once the event and the pattern are fitted

    @classmethod
    def of(cls, problem: Linearised, start: "Scatter | None" = None) -> "Scatter":
        event, design, tail, prior = problem.event, problem.design, RESIDUALS.tail, POSTERIOR.prior_residuals
        factors, shared = design.new_ones(4), design.new_tensor(POSTERIOR.usual_shared)
        left, checked = problem.residual, torch.ones_like(problem.residual)
        if start is not None:
            factors, shared, left, checked = start.factors, start.shared, start.left, 1 - start.leverage
        for _ in range(POSTERIOR.rounds):
            variance = problem.expected @ factors
            weight = (tail + 1) / (tail * variance + left**2 / checked)
            covariance = torch.linalg.inv_ex(problem.curvature(weight, shared))[0]
            step = (covariance * problem.downhill(weight)[:, None]).sum(2)
            left = problem.residual - (design * step[event]).sum(1)
            leverage = weight * (torch.bmm(covariance[event], design[..., None])[..., 0] * design).sum(1)
            checked = (1 - leverage).clamp(POSTERIOR.least_checked, 1)

            share = problem.expected * factors / variance[:, None]
            information = share.T @ (share * checked[:, None]) + prior * torch.ones_like(factors).diag()
            change = torch.linalg.solve(information, (weight * left**2) @ share + prior / factors)  # Fisher's scoring
            factors = factors * change.clamp(min=1 / 2)
            terms, spread = step[:, TIME + 1 :], covariance.diagonal(dim1=1, dim2=2)[:, TIME + 1 :]
            shared = _mean_square(terms, spread, shared, POSTERIOR.usual_shared)
        variance = problem.expected @ factors
        return cls(
            factors, shared, 1 / (variance * _widening(left**2 / checked / variance, checked)), 1 - checked, left
        )


def with_layering(problem: Linearised) -> tuple[Linearised, Scatter]:
    """With the errors of the profile among the pattern's terms, about the multiples that all events show.

    Some of them look just like a wrong depth, so however well the others are known, they keep their size.
    """
    scatter = Scatter.of(problem)
    multiples, size = common_multiples(problem, scatter, problem.layering_s)
    problem = replace(problem, residual=problem.residual - problem.layering_s @ multiples)
    scatter = Scatter.of(problem, scatter)
    design = torch.cat((problem.design, problem.layering_s * (size / scatter.shared).sqrt()), 1)
    return replace(problem, design=design), scatter


def common_multiples(
    problem: Linearised, scatter: Scatter, effect_s: Float[Tensor, "row effect"]
) -> tuple[Float[Tensor, " effect"], Tensor]:
    """How much of each effect the residuals of all events hold, beyond what moving the events would explain.

    The effects are given at the size that is expected of them. The second value is their mean square, as found.
    """
    pull = scatter.weight[:, None] * effect_s
    coupling = sum_by(problem.event, problem.design[:, :, None] * pull[:, None], len(problem.prior))
    mimic = torch.linalg.solve_ex(problem.curvature(scatter.weight, scatter.shared), coupling)[0].flatten(0, 1)
    curvature = pull.T @ effect_s - coupling.flatten(0, 1).T @ mimic
    downhill = problem.residual @ pull - problem.downhill(scatter.weight).flatten() @ mimic
    size, identity = pull.new_tensor(1.0), torch.ones_like(downhill).diag()
    for _ in range(POSTERIOR.rounds):
        covariance = torch.linalg.inv_ex(curvature + identity / size)[0]
        multiples = covariance @ downhill
        size = _mean_square(multiples, covariance.diagonal(), size, usual=1).clamp(max=POSTERIOR.most_layering)
    return multiples, size


def _mean_square(terms: Tensor, variance: Tensor, before: Tensor, usual: float) -> Tensor:
    """MacKay's (1992) update of a prior's variance, from the terms' posterior means and variances."""
    n_resolved = (1 - variance / before).sum()
    return (terms.square().sum() + POSTERIOR.prior_patterns * usual) / (n_resolved + POSTERIOR.prior_patterns)


def _widening(squared: Float[Tensor, " row"], checked: Float[Tensor, " row"]) -> Float[Tensor, " row"]:
    """The variance with which each measurement acts on its event, over its squared scale.

    One that others check acts by its weight, less what Huber's (1967) sandwich says of these residuals' true tails.
    One that nothing checks acts with the whole variance of the residuals, far ones included.
    """
    tail, prior = RESIDUALS.tail, POSTERIOR.prior_residuals
    weight = (tail + 1) / (tail + squared)
    stiffness = (weight * (tail - squared) / (tail + squared)) @ checked + prior * INFORMATION
    scatter = (weight**2 * squared) @ checked + prior * INFORMATION
    information = stiffness**2 / scatter / (weight @ checked + prior)
    whole = squared.clamp(max=POSTERIOR.farthest_sigmas**2) @ checked + prior * tail / (tail - 2)
    return torch.lerp(whole / (checked.sum() + prior), 1 / (information * weight), checked).maximum(1 / weight)


def _ray_shapes(predicted: Prediction) -> Float[Tensor, "association 4"]:
    """How steeply a ray sets out, how much of its time it spends going sideways, and slow swings with its length."""
    time_s, down_s_km = predicted.time_s.clamp(min=1e-3), predicted.time_per_depth_s_km
    steepness = down_s_km / down_s_km.hypot(predicted.slowness_s_km).clamp(min=1e-9)
    sideways = (predicted.slowness_s_km * predicted.distance_km / time_s).clamp(0, 1)
    return torch.stack((steepness, sideways, time_s.log().cos(), time_s.log().sin()), 1)
