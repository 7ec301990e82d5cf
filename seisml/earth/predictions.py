"""What a station should record of an event: time, direction, their errors, and how likely it is to be seen."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seisml.batching import Rows, host, tensor
from seisml.earth import geodesy
from seisml.earth.ellipticity import Ellipticity
from seisml.earth.lateral import LateralDelays
from seisml.earth.network import Network
from seisml.earth.parameters import MODEL
from seisml.earth.travel_times import TravelTimes


@dataclass(frozen=True)
class Prediction(Rows):
    distance_km: Tensor
    azimuth_deg: Tensor  # at the station, toward the event; reversed for a ray that comes round the far side
    time_s: Tensor
    slowness_s_km: Tensor  # change of time with distance
    slowness_s_deg: Tensor  # as a station would measure it
    time_per_depth_s_km: Tensor
    slowness_per_distance: Tensor  # s/km²
    sigma_s: Tensor
    attenuation: Tensor
    detection_probability: Tensor  # 0 where the phase does not exist
    # What a 3-D model adds to the change of time with the source's east and north. A 1-D model carries nothing.
    lateral_s_km: Float[Tensor, "*n 2"] | None = None

    def columns(self) -> list[Tensor]:
        return [column for column in super().columns() if column is not None]

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if any(part.lateral_s_km is not None for part in parts):
            parts = [
                replace(part, lateral_s_km=part.time_s.new_zeros((*part.time_s.shape, 2)))
                if part.lateral_s_km is None
                else part
                for part in parts
            ]
        return super().concatenate(parts)


class Correction(Protocol):
    def __call__(
        self, predicted: Prediction, source: tuple[Tensor, Tensor] | None, station: Tensor, phase: Tensor
    ) -> Prediction:
        """``source`` is the place and depth. With none, only what holds for events anywhere is applied."""


@dataclass(frozen=True)
class StationTerms:
    """A correction that depends on station and phase alone."""

    delay_s: Float[Tensor, "station phase"]
    sigma_factor: Float[Tensor, "station phase"]
    attenuation: Float[Tensor, "station phase"]
    detection_factor: Float[Tensor, "station phase"]

    def __call__(
        self, predicted: Prediction, source: tuple[Tensor, Tensor] | None, station: Tensor, phase: Tensor
    ) -> Prediction:
        return replace(
            predicted,
            time_s=predicted.time_s + self.delay_s[station, phase],
            sigma_s=predicted.sigma_s * self.sigma_factor[station, phase],
            attenuation=predicted.attenuation + self.attenuation[station, phase],
            detection_probability=(predicted.detection_probability * self.detection_factor[station, phase]).clamp(
                max=MODEL.most_detection_probability
            ),
        )


@dataclass(frozen=True)
class TermsNear:
    """Station terms that hold for sources about one place, and fade out beyond ``radius_km``."""

    terms: Correction
    centre: Float[Tensor, " 3"]
    radius_km: float

    def __call__(
        self, predicted: Prediction, source: tuple[Tensor, Tensor] | None, station: Tensor, phase: Tensor
    ) -> Prediction:
        if source is None:
            return predicted
        weight = torch.exp(
            -((geodesy.distance_km(source[0], self.centre) / (MODEL.fade_radii * self.radius_km)) ** MODEL.fade_power)
        )
        near = self.terms(predicted, source, station, phase)
        changed = ("time_s", "sigma_s", "attenuation", "detection_probability")
        return replace(
            predicted, **{name: getattr(predicted, name).lerp(getattr(near, name), weight) for name in changed}
        )


@dataclass(frozen=True)
class _KnownDelays:
    """Where a delay is known, it takes the place of the shift in time that ``learned`` would make."""

    delay_s: Float[Tensor, "station phase"]
    is_known: Bool[Tensor, "station phase"]
    learned: tuple[Correction, ...]

    def __call__(
        self, predicted: Prediction, source: tuple[Tensor, Tensor] | None, station: Tensor, phase: Tensor
    ) -> Prediction:
        time_s = predicted.time_s + self.delay_s[station, phase]
        for correction in self.learned:
            predicted = correction(predicted, source, station, phase)
        return replace(predicted, time_s=torch.where(self.is_known[station, phase], time_s, predicted.time_s))


class Predictor:
    """Travel-time tables joined to a network.

    A 3-D model's delays and the Earth's ellipticity belong to the model, and are no corrections. They depend on
    where the source is, so ``along`` applies them only if it is told.
    """

    def __init__(self, network: Network, table: TravelTimes) -> None:
        device = network.device
        self.network, self.table, self.phases = network, table, table.phases
        cells = table.cells()
        self._shape = cells.shape[:-1]
        self._cells = torch.from_numpy(cells).flatten(0, -2).to(device)
        self._depth_km, self._distance_km = tensor(table.depth_km, device), tensor(table.distance_km, device)
        station_depth_km = host(network.depth_km)
        level = np.abs(station_depth_km[:, None] - table.receiver_depth_km).argmin(axis=1)
        level_km = table.receiver_depth_km[level]
        self._level = tensor(level, device, torch.long)
        self._above_level_km = tensor(level_km - station_depth_km, device)
        speed = np.stack([table.model.speed(p.wave, (level_km + station_depth_km) / 2) for p in self.phases], axis=1)
        self.receiver_slowness = tensor(1 / speed, device)
        self.is_s = tensor([p.wave == "S" for p in self.phases], device, torch.bool)
        self.is_first = tensor([p.is_first for p in self.phases], device, torch.bool)
        volume = table.model.volume
        self.lateral = LateralDelays(volume, network, table.model.name) if volume else None
        self._ellipticity = Ellipticity(table, device) if Ellipticity.matters_to(table) else None
        self.known_delay_s = torch.full_like(self.receiver_slowness, torch.nan)
        self._corrections: tuple[Correction, ...] = ()

    @property
    def uncorrected(self) -> "Predictor":
        other = copy(self)
        other._corrections = ()
        return other

    def corrected(self, correction: Correction) -> "Predictor":
        """A predictor that applies this after any corrections that it has already."""
        other = copy(self)
        other._corrections = (*self._corrections, correction)
        return other

    def without_ellipticity(self) -> "Predictor":
        other = copy(self)
        other._ellipticity = None
        return other

    def with_delays(self, delay_s: Float[Tensor, "station phase"]) -> "Predictor":
        """NaN where none is known."""
        other = self.uncorrected.corrected(_KnownDelays(delay_s.nan_to_num(), delay_s.isfinite(), self._corrections))
        other.known_delay_s = delay_s
        return other

    def __call__(
        self,
        place: Float[Tensor, "*n 3"],
        depth_km: Float[Tensor, "*n"],
        station: Int[Tensor, "*n"],
        phase: Int[Tensor, "*n"],
    ) -> Prediction:
        """The arguments broadcast against each other."""
        return self.along(
            *geodesy.seen_from(self.network.frame[station], place), depth_km, station, phase, (place, depth_km)
        )

    def everywhere(self, place: Float[Tensor, "event 3"], depth_km: Float[Tensor, " event"]) -> Prediction:
        """Every phase at every station: event x station x phase."""
        station = torch.arange(len(self.network), device=place.device)[:, None]
        phase = torch.arange(len(self.phases), device=place.device)
        return self(place[:, None, None], depth_km[:, None, None], station, phase)

    def along(
        self,
        distance_km: Tensor,
        azimuth_deg: Tensor,
        depth_km: Tensor,
        station: Tensor,
        phase: Tensor,
        source: tuple[Tensor, Tensor] | None = None,
    ) -> Prediction:
        """The same for paths of known length."""
        _, n_levels, n_depths, n_distances = self._shape
        column = ((distance_km / self._distance_km[-1]).sqrt() * n_distances).long().clamp(0, n_distances - 1)
        row = (torch.bucketize(depth_km.contiguous(), self._depth_km, right=True) - 1).clamp(0, n_depths - 1)
        index = ((phase * n_levels + self._level[station]) * n_depths + row) * n_distances + column
        cell = self._cells.index_select(0, index.flatten()).T.to(
            distance_km.dtype, memory_format=torch.contiguous_format
        )
        corner_s, slowness, per_depth, twist, bend, sigma_s, attenuation, detection_probability = cell.view(
            len(cell), *index.shape
        )
        across_km, down_km = distance_km - self._distance_km[column], depth_km - self._depth_km[row]
        slowness = slowness + twist * down_km
        vertical_slowness = (self.receiver_slowness[station, phase] ** 2 - slowness**2).clamp(min=0).sqrt()
        time_s = (
            corner_s + slowness * across_km + per_depth * down_km + vertical_slowness * self._above_level_km[station]
        )
        per_depth, lateral_s_km = per_depth + twist * across_km, None
        if source is not None and self._ellipticity and self._ellipticity.reaches(distance_km):
            cell_index = (phase * n_depths + row) * n_distances + column
            time_s = time_s + self._ellipticity(
                cell_index, distance_km, source[0][..., 2], self.network.place[station, 2]
            )
        if source is not None and self.lateral:
            delay_s, gradient = self.lateral(*source, station, self.is_s[phase])
            time_s, per_depth, lateral_s_km = time_s + delay_s, per_depth + gradient[..., 2], gradient[..., :2]
        predicted = Prediction(
            distance_km.expand(index.shape),
            torch.where(slowness < -1e-3, azimuth_deg + 180, azimuth_deg),
            time_s,
            slowness,
            slowness.abs() * geodesy.KM_PER_DEG,
            per_depth,
            bend,
            sigma_s,
            attenuation,
            detection_probability,
            lateral_s_km,
        )
        for correction in self._corrections:
            predicted = correction(predicted, source, station, phase)
        return predicted
