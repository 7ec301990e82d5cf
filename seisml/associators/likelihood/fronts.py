"""A wave from outside a regional grid, as a front that crosses the stations.

    time = t + s · x + (k_across · across² + k_along · along²) / 2

``x`` is a station's offset from the middle of those that saw the front, ``s`` the slowness vector, and ``across`` and
``along`` the parts of ``x`` beside it and with it. A second front is a copy of the first, after a delay, and slower if
it is S. The times are linear in these six unknowns, whose priors are Gaussian, so they integrate out however few the
stations are.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from seisml.associators.parameters import FRONTS
from seisml.batching import Rows, sum_by
from seisml.earth import geodesy
from seisml.earth.grid import Grid
from seisml.earth.predictions import Prediction, Predictor
from seisml.source.observations import Associations, Observations
from seisml.source.parameters import RESIDUALS

TIME, SLOWNESS, ACROSS, ALONG, DELAY = 0, slice(1, 3), 3, 4, 5


class Kind(IntEnum):
    TELESEISMIC = 0  # a P wave, first or later: P, PKP, PcP, PP
    SLOW = 1  # any other lone front: S, Lg, surface waves
    TRAIN = 2  # a teleseismic P and a second like it: pP, sP, or a later pulse
    REGIONAL = 3  # P and S that run along the crust, from beyond the grid's side
    BENEATH = 4  # P and S from under the grid's bottom


@dataclass(frozen=True)
class Fronts(Rows):
    kind: Int[Tensor, " front"]
    middle: Float[Tensor, "front 3"]
    unknowns: Float[Tensor, "front 6"]
    covariance: Float[Tensor, "front 6 6"]
    least_delay_s: Float[Tensor, " front"]  # of the second front, if any; for S, from the nearest source outside
    log_volume: Float[Tensor, " front"]  # the prior's density at the fit, times the volume that the arrivals allow

    @property
    def slowness_s_km(self) -> Float[Tensor, " front"]:
        return self.unknowns[:, SLOWNESS].norm(dim=1).clamp(min=1e-9)

    @property
    def heading(self) -> Float[Tensor, "front 2"]:
        return self.unknowns[:, SLOWNESS] / self.slowness_s_km[:, None]


class FrontModel:
    def __init__(self, predictor: Predictor, grid: Grid, observed: Observations) -> None:
        self.predictor, self.grid, self.observed = predictor.uncorrected, grid, observed

    def through(self, kind: Int[Tensor, " front"], seeds: Associations) -> Fronts:
        """Fitted to these arrivals, from no first guess."""
        observed, count = self.observed[seeds.arrival], torch.bincount(seeds.event, minlength=len(kind))
        middle = geodesy.normalised(sum_by(seeds.event, self.predictor.network.place[observed.station], len(kind)))
        unknowns = middle.new_zeros((len(kind), 6))
        unknowns[:, TIME] = sum_by(seeds.event, observed.time_s, len(kind)) / count
        none = unknowns[:, DELAY]
        unknown = torch.diag_embed(torch.full_like(unknowns, 1e6))
        return self.fit(Fronts(kind, middle, unknowns, unknown, none, none), seeds)

    def fit(self, fronts: Fronts, associations: Associations) -> Fronts:
        """By least squares, reweighted so that a pick pulls less the farther it is from where the fit so far allows."""
        front, observed, tail = associations.event, self.observed[associations.arrival], RESIDUALS.tail
        own, station, phase = fronts[front], observed.station, associations.phase
        offset_km = self._offset_km(own, station)
        variance_s2 = observed.variance[:, 0] + self._sigma_s(own, offset_km, phase) ** 2
        for _ in range(FRONTS.steps):
            own = replace(own, unknowns=fronts.unknowns[front])
            design = _design(own, offset_km, phase)
            residual_s = observed.time_s - own.unknowns[:, TIME] - self._time_s(own, design, station, phase)
            allowed_s2 = variance_s2 + ((design[:, None] @ fronts.covariance[front])[:, 0] * design).sum(1)
            weight = (tail + 1) / (tail + residual_s**2 / allowed_s2) / variance_s2
            mean, precision = self._prior(fronts)
            normal = sum_by(front, weight[:, None, None] * design[:, :, None] * design[:, None], len(fronts))
            downhill = sum_by(front, (weight * residual_s)[:, None] * design, len(fronts))
            downhill += precision * (mean - fronts.unknowns)
            change = torch.linalg.solve_ex(normal + torch.diag_embed(precision), downhill)[0].nan_to_num()
            curvature = normal * (tail + 1) / (tail + 3) + torch.diag_embed(precision)
            fronts = replace(fronts, unknowns=fronts.unknowns + change, covariance=torch.linalg.inv_ex(curvature)[0])
        # Time has no prior of its own: the rate of fronts per second stands for it.
        log_prior = (precision.log() - precision * (fronts.unknowns - mean) ** 2)[:, 1:].sum(1) / 2
        log_volume = log_prior + (math.log(2 * math.pi) - torch.linalg.slogdet(curvature)[1]) / 2
        # No ray but from the antipode comes straight up, as the P of an event amid a ring of stations seems to.
        unsure = fronts.covariance.diagonal(dim1=1, dim2=2)[:, SLOWNESS].sum(1)
        steepness = ((fronts.slowness_s_km**2 + unsure) / FRONTS.steepest_s_km**2).clamp(max=1)
        log_volume += torch.where(fronts.kind == Kind.BENEATH, 0, 2 * steepness.log())
        return replace(fronts, log_volume=log_volume, least_delay_s=self._least_delay_s(fronts))

    def predict(self, fronts: Fronts, station: Int[Tensor, "*n"], phase: Int[Tensor, "*n"]) -> Prediction:
        """Times count from the front's own. The arguments broadcast, the fronts' columns with them."""
        offset_km, slowness = self._offset_km(fronts, station), fronts.unknowns[..., SLOWNESS]
        time_s = self._time_s(fronts, _design(fronts, offset_km, phase), station, phase)
        distance_km, sigma_s = torch.hypot(*offset_km.unbind(-1)), self._sigma_s(fronts, offset_km, phase)
        slowness_s_km = _slower(fronts, phase) * slowness.norm(dim=-1)
        usual = time_s.new_tensor([each.detection_probability for each in self.predictor.phases])[phase]
        usual = torch.where(fronts.kind < Kind.REGIONAL, FRONTS.detection_probability, usual)
        zero = torch.zeros_like(time_s)
        return Prediction(
            distance_km + zero,
            torch.atan2(-slowness[..., 0], -slowness[..., 1]).rad2deg() + zero,
            time_s,
            slowness_s_km + zero,
            slowness_s_km * geodesy.KM_PER_DEG + zero,
            zero,
            zero,
            sigma_s + zero,
            zero,  # from afar, it is about as strong at every station
            usual * ((phase == 0) | (fronts.kind >= Kind.TRAIN)) + zero,
        )

    def everywhere(self, fronts: Fronts) -> Prediction:
        """Front x station x phase."""
        station = torch.arange(len(self.predictor.network), device=fronts.kind.device)[:, None]
        return self.predict(fronts[:, None, None], station, torch.arange(2, device=station.device))

    def unsure_s2(self, fronts: Fronts) -> Float[Tensor, "front station"]:
        """The variance of the first front's time at each station, for what the fit leaves open."""
        station = torch.arange(len(self.predictor.network), device=fronts.kind.device)
        design = _design(fronts[:, None], self._offset_km(fronts[:, None], station), torch.zeros_like(station))
        return ((design @ fronts.covariance) * design).sum(2).nan_to_num().clamp(min=0)

    def _offset_km(self, fronts: Fronts, station: Tensor) -> Float[Tensor, "*n 2"]:
        return geodesy.offset_km(geodesy.frame(fronts.middle), self.predictor.network.place[station])

    def _time_s(self, fronts: Fronts, design: Float[Tensor, "*n 6"], station: Tensor, phase: Tensor) -> Tensor:
        slowness_s_km = _slower(fronts, phase) * fronts.unknowns[..., SLOWNESS].norm(dim=-1)
        ground_s_km = self.predictor.receiver_slowness[station, _is_s(fronts, phase).long()]
        upward_s_km = (ground_s_km**2 - slowness_s_km**2).clamp(min=0).sqrt()
        return (design * fronts.unknowns)[..., 1:].sum(-1) - upward_s_km * self.predictor.network.depth_km[station]

    def _sigma_s(self, fronts: Fronts, offset_km: Float[Tensor, "*n 2"], phase: Tensor) -> Tensor:
        scatter = torch.where(fronts.kind == Kind.SLOW, FRONTS.slow_scatter, _slower(fronts, phase))
        blunt_s = FRONTS.least_sigma_s * (fronts.kind < Kind.REGIONAL)
        return scatter * (blunt_s**2 + FRONTS.sigma_s_per_root_km**2 * torch.hypot(*offset_km.unbind(-1))).sqrt()

    def _prior(self, fronts: Fronts) -> tuple[Float[Tensor, "front 6"], Float[Tensor, "front 6"]]:
        """Means, and inverse variances. The nearest source outside the grid bends a front the most."""
        mean, sigma = torch.zeros_like(fronts.unknowns), torch.full_like(fronts.unknowns, 1e6)
        mean[:, TIME], mean[:, DELAY] = fronts.unknowns[:, TIME], fronts.unknowns[:, DELAY]
        sigma[:, DELAY] = FRONTS.delay_spread * fronts.unknowns[:, DELAY].abs() + 1e-6
        sigma[:, SLOWNESS] = mean.new_tensor(FRONTS.slowness_s_km)[fronts.kind, None]
        is_beneath = fronts.kind == Kind.BENEATH
        from_side = (fronts.slowness_s_km + FRONTS.least_slowness_s_km) / self.grid.to_side_km(
            fronts.middle, -fronts.heading
        )
        from_below = self._straight_up.time_per_depth_s_km[0] / (self.grid.bottom_km - self.grid.top_km)
        bend = torch.where(is_beneath, from_below, from_side)
        mean[:, ACROSS], sigma[:, ACROSS] = FRONTS.bend_share * bend, FRONTS.bend_share * bend
        mean[:, ALONG] = torch.where(is_beneath, mean[:, ACROSS], -FRONTS.slowness_change_s_km2 / 2)
        sigma[:, ALONG] = torch.where(is_beneath, sigma[:, ACROSS], FRONTS.slowness_change_s_km2)
        return mean, sigma**-2

    def _least_delay_s(self, fronts: Fronts) -> Float[Tensor, " front"]:
        distance_km = self.grid.to_side_km(fronts.middle, -fronts.heading)[:, None]
        side = self._from(distance_km, self.grid.seismicity.at(fronts.middle).depth_km[:, None])
        delay_s = torch.where(fronts.kind == Kind.BENEATH, self._straight_up.time_s.diff(), side.time_s.diff()[:, 0])
        return delay_s.masked_fill(fronts.kind == Kind.TRAIN, FRONTS.least_train_s).masked_fill(
            fronts.kind < Kind.TRAIN, torch.inf
        )

    @cached_property
    def _straight_up(self) -> Prediction:
        return self._from(self.grid.place.new_zeros(1), self.grid.place.new_tensor([self.grid.bottom_km]))

    def _from(self, distance_km: Tensor, depth_km: Tensor) -> Prediction:
        """P and S, along the last dimension."""
        phase = torch.arange(2, device=distance_km.device)
        return self.predictor.along(distance_km, torch.zeros_like(distance_km), depth_km, phase[:1], phase)


def _is_s(fronts: Fronts, phase: Tensor) -> Tensor:
    return (phase == 1) & (fronts.kind >= Kind.REGIONAL)


def _slower(fronts: Fronts, phase: Tensor) -> Tensor:
    return torch.where(_is_s(fronts, phase), FRONTS.vp_over_vs, 1.0)


def _design(fronts: Fronts, offset_km: Float[Tensor, "*n 2"], phase: Tensor) -> Float[Tensor, "*n 6"]:
    """The change of each time with each unknown."""
    east_km, north_km = offset_km.unbind(-1)
    azimuth = torch.atan2(*fronts.unknowns[..., SLOWNESS].unbind(-1))
    east, north = azimuth.sin(), azimuth.cos()
    along_km, across_km = east_km * east + north_km * north, east_km * north - north_km * east
    is_second, slower = (phase == 1).to(east_km), _slower(fronts, phase)
    moveout = (slower * part for part in (east_km, north_km, across_km**2 / 2, along_km**2 / 2))
    return torch.stack(torch.broadcast_tensors(torch.ones_like(is_second), *moveout, is_second), -1)
