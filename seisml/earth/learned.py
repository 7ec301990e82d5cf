"""What a network's own bulletin has taught: corrections to the predictions, and their tolerances.

Every term is a departure from the modelled value, held toward zero by a Gaussian prior. Where the history is thin,
far away, or lacks the station, the terms fade and the model is what remains.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from seisml.earth.geodesy import EARTH_RADIUS_KM
from seisml.earth.parameters import MODEL
from seisml.earth.predictions import Prediction

N_KNOTS = 24  # of the curves over distance, evenly spaced in its square root
N_NEAREST = 4  # regions that a place draws on, at each of two scales
_TYPICAL_SNR = 6.0


PER_STATION = (
    *(
        "time_by_station",
        "time_by_phase",
        "time_by_region",
        "slowness_vector",
        "azimuth_by_station",
        "slowness_by_station",
    ),
    *(
        "azimuth_by_region",
        "slowness_by_region",
        "sigma_by_station",
        "pick_by_station",
        "loss_by_station",
        "share_by_station",
    ),
)


def term_layout(n_stations: int, n_phases: int, n_regions: int) -> dict[str, tuple[tuple[int, ...], float]]:
    """Each term's shape and prior width. Times are in units of the modelled error, and tolerances are logs."""
    return {
        "time_by_station": ((n_stations, 2), 1.5),  # for P waves and for S waves
        "time_by_phase": ((n_stations, n_phases), 0.4),
        "time_by_distance": ((n_phases, N_KNOTS), 1.0),
        "time_by_region": ((n_stations, 2, n_regions), 0.5),
        "slowness_vector": ((n_stations, 2), 0.8),  # s/deg east and north: a dipping layer under the station
        "azimuth_by_station": ((n_stations,), 4.0),
        "slowness_by_station": ((n_stations,), 0.5),
        "azimuth_by_region": ((n_stations, n_regions), 1.5),
        "slowness_by_region": ((n_stations, n_regions), 0.2),
        "sigma_by_station": ((n_stations,), 0.3),
        "sigma_by_distance": ((n_phases, N_KNOTS), 0.25),
        "sigma_by_phase": ((n_phases,), 1.0),
        "pick_by_kind": ((2, 3), 1.0),  # single or array; time, azimuth and slowness
        "pick_by_station": ((n_stations, 3), 0.3),
        "pick_by_snr": ((3,), 0.3),
        "loss_by_station": ((n_stations,), 0.3),
        "loss_by_phase": ((n_phases,), 0.4),
        "loss_by_distance": ((n_phases, N_KNOTS), 0.2),
        "share_by_station": ((n_stations, 2), 1.0),  # logits
        "share_by_distance": ((n_phases, N_KNOTS), 1.5),
        "share_by_phase": ((n_phases,), 2.5),
    }


class Tolerances(nn.Module):
    """A ``Correction`` for a ``Predictor``. The parameters are the terms over their prior widths."""

    centre_km: Tensor
    width_km: Tensor
    is_array: Tensor
    is_s: Tensor

    def __init__(
        self,
        centre_km: Float[Tensor, "2 region 4"],
        width_km: Float[Tensor, "2 region"],
        is_array: Tensor,
        is_s: Tensor,
        farthest_km: float,
    ) -> None:
        super().__init__()
        for name, values in {"centre_km": centre_km, "width_km": width_km, "is_array": is_array, "is_s": is_s}.items():
            self.register_buffer(name, values)
        self.farthest_km = farthest_km
        layout = term_layout(len(is_array), len(is_s), width_km.numel())
        self._widths = {name: width for name, (_, width) in layout.items()}
        self.terms = nn.ParameterDict({name: centre_km.new_zeros(shape) for name, (shape, _) in layout.items()})

    def term(self, name: str) -> Tensor:
        return self.terms[name] * self._widths[name]

    def penalty(self) -> Tensor:
        return torch.stack([values.square().sum() for values in self.terms.values()]).sum() / 2

    def regions(
        self, place: Float[Tensor, "*n 3"], depth_km: Float[Tensor, "*n"]
    ) -> tuple[Int[Tensor, "*n 8"], Float[Tensor, "*n 8"]]:
        """The nearest regions and their weights, which sum to about 1 per scale inside the history and to 0 far
        from it."""
        points_km = hypocentre_km(place, depth_km.expand(place.shape[:-1])).reshape(-1, 4)
        # Links come grouped by event, so most rows repeat the one before.
        is_new = torch.cat(
            (torch.ones_like(points_km[:1, 0], dtype=torch.bool), (points_km[1:] != points_km[:-1]).any(1))
        )
        apart = torch.cdist(points_km[is_new].expand(2, -1, -1), self.centre_km) / self.width_km[:, None]
        nearest, region = apart.topk(min(N_NEAREST, apart.shape[2]), dim=2, largest=False)
        weight = torch.exp(-nearest.square() / 2)
        weight = weight / (weight.sum(2, keepdim=True) + 0.02)
        region = region + apart.shape[2] * torch.arange(2, device=place.device)[:, None, None]
        row = is_new.cumsum(0) - 1
        return tuple(x.transpose(0, 1).flatten(1)[row].unflatten(0, place.shape[:-1]) for x in (region, weight))

    def forward(
        self, predicted: Prediction, source: tuple[Tensor, Tensor] | None, station: Tensor, phase: Tensor
    ) -> Prediction:
        wave, along = self.is_s[phase].long(), self._curves(predicted.distance_km, phase)
        late = (
            self.term("time_by_station")[station, wave]
            + self.term("time_by_phase")[station, phase]
            + along("time_by_distance")
        )
        toward = predicted.azimuth_deg.deg2rad()
        east, north = self.term("slowness_vector")[station].unbind(-1)
        sideways = (east * toward.cos() - north * toward.sin()) / predicted.slowness_s_deg.clamp(min=2)
        turn_deg = self.term("azimuth_by_station")[station] + sideways.rad2deg()
        slower = self.term("slowness_by_station")[station] + east * toward.sin() + north * toward.cos()
        if source is not None:
            region, weight = self.regions(*source)
            for_p, for_s = (
                (self.term("time_by_region")[station[..., None], each, region] * weight).sum(-1) for each in range(2)
            )
            late = late + torch.where(wave == 0, for_p, for_s)
            turn_deg = turn_deg + (self.term("azimuth_by_region")[station[..., None], region] * weight).sum(-1)
            slower = slower + (self.term("slowness_by_region")[station[..., None], region] * weight).sum(-1)
        looser = (
            self.term("sigma_by_station")[station] + self.term("sigma_by_phase")[phase] + along("sigma_by_distance")
        )
        return replace(
            self.detectability(predicted, station, phase),
            time_s=predicted.time_s + late * time_unit_s(predicted.sigma_s),
            azimuth_deg=predicted.azimuth_deg + turn_deg,
            slowness_s_deg=predicted.slowness_s_deg + slower,
            sigma_s=predicted.sigma_s * looser.exp(),
        )

    def detectability(self, predicted: Prediction, station: Tensor, phase: Tensor) -> Prediction:
        """Only attenuation and detection probability are corrected."""
        along = self._curves(predicted.distance_km, phase)
        loss = self.term("loss_by_station")[station] + self.term("loss_by_phase")[phase] + along("loss_by_distance")
        odds = self.term("share_by_station")[station, self.is_s[phase].long()] + self.term("share_by_phase")[phase]
        raised = predicted.detection_probability * (odds + along("share_by_distance")).clamp(max=3).exp()
        return replace(
            predicted,
            attenuation=predicted.attenuation + loss,
            detection_probability=(raised / (raised + 1 - predicted.detection_probability)).clamp(
                max=MODEL.most_detection_probability
            ),
        )

    def pick_factors(
        self, station: Int[Tensor, " arrival"], snr: Float[Tensor, " arrival"]
    ) -> Float[Tensor, "arrival 3"]:
        """What multiplies an arrival's own variances of time, azimuth and slowness."""
        by_station = self.term("pick_by_kind")[self.is_array[station].long()] + self.term("pick_by_station")[station]
        return (
            2
            * (
                by_station
                + self.term("pick_by_snr") * (snr / _TYPICAL_SNR).log().nan_to_num().clamp(-1.5, 2.5)[:, None]
            )
        ).exp()

    def _curves(self, distance_km: Tensor, phase: Tensor) -> Callable[[str], Tensor]:
        position = ((distance_km / self.farthest_km).sqrt() * (N_KNOTS - 1)).clamp(max=N_KNOTS - 1.001)
        left = phase * N_KNOTS + position.long()
        share = position.frac()
        return lambda name: torch.lerp(self.term(name).flatten()[left], self.term(name).flatten()[left + 1], share)


def time_unit_s(modelled_sigma_s: Tensor) -> Tensor:
    """The modelled error, with a floor: the ground under a station delays even the shortest path."""
    return torch.hypot(modelled_sigma_s, modelled_sigma_s.new_tensor(0.1))


def hypocentre_km(place: Float[Tensor, "*n 3"], depth_km: Float[Tensor, "*n"]) -> Float[Tensor, "*n 4"]:
    return torch.cat((place * EARTH_RADIUS_KM, depth_km[..., None]), -1)
