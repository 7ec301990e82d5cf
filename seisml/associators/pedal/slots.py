"""What the near search expects of an event in each box: a P and an S at each of the nearest stations."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seisml.associators.parameters import NEAR
from seisml.associators.pedal.traces import UNIT
from seisml.batching import Rows, batch_elements, unroll, where
from seisml.earth import geodesy
from seisml.earth.graded import Boxes
from seisml.earth.grid import Grid
from seisml.earth.predictions import Prediction, Predictor


@dataclass(frozen=True)
class Slots(Rows):
    """A slot is a phase at a station. The nearest stations come first."""

    station: Int[Tensor, "box slot"]
    phase: Int[Tensor, "box slot"]
    time_s: Float[Tensor, "box slot"]  # from the middle of the box
    across_s: Float[Tensor, "box 3 slot"]  # how that changes from side to side: east, north and down
    variance_s2: Float[Tensor, "box slot"]  # of the prediction
    log_prior: Float[Tensor, " box"]


@dataclass(frozen=True)
class Sheaves:
    """The slots that an arrival on each channel may fill, in rows of one length."""

    box: Int[Tensor, "sheaf entry"]
    slot: Int[Tensor, "sheaf entry"]
    is_filler: Bool[Tensor, "sheaf entry"]  # at the end of a channel's last row
    first: Int[Tensor, " channel"]
    count: Int[Tensor, " channel"]

    @classmethod
    def of(cls, channel: Int[Tensor, "box slot"], n_channels: int) -> "Sheaves":
        order, n_entries = channel.flatten().argsort(stable=True), channel.flatten().bincount(minlength=n_channels)
        count, end = -(-n_entries // NEAR.sheaf), n_entries.cumsum(0)
        owner, row = unroll(torch.zeros_like(count), count)
        place = ((end - n_entries)[owner] + NEAR.sheaf * row)[:, None] + torch.arange(NEAR.sheaf, device=end.device)
        entry, n_slots = order[place.minimum(end[owner, None] - 1)], channel.shape[1]
        return cls(entry // n_slots, entry % n_slots, place >= end[owner, None], count.cumsum(0) - count, count)


def boxes_and_slots(
    boxes: Boxes, grid: Grid, predictor: Predictor, heard: Int[Tensor, " station"]
) -> tuple[Boxes, Slots] | None:
    """For the ``heard`` stations alone, since the others cannot help to find an event.

    Where crustal waves have parted from mantle waves, a picker may report either. Such a box has a row for each
    usual pair: Pn and Sn, Pn and Lg, Pg and Lg.
    """
    size = batch_elements(heard.device) // max(4 * NEAR.stations, len(heard) // 4)
    parts = [
        part
        for first in range(0, len(boxes), size)
        for part in _versions(boxes[first : first + size], grid, predictor, heard)
    ]
    if not parts:
        return None
    return Boxes.concatenate([some for some, _ in parts]), Slots.concatenate([slots for _, slots in parts])


def _versions(boxes: Boxes, grid: Grid, predictor: Predictor, heard: Tensor) -> list[tuple[Boxes, Slots]]:
    # Stations at one distance must keep their order whatever the processor.
    nearness = (boxes.place @ predictor.network.place[heard].T).round(decimals=NEAR.tie_decimals) - 1e-15 * (heard % 64)
    station = heard[nearness.topk(min(NEAR.stations, len(heard)))[1]][..., None]

    def predict(box: Tensor | slice, phase: Tensor) -> Prediction:
        return predictor(boxes.place[box, None, None], boxes.depth_km[box, None, None], station[box], phase)

    first, every = torch.arange(2, device=heard.device), slice(None)
    predicted = predict(every, first)
    versions = [(boxes, _slots(boxes, grid, predictor, station, first, predicted))]
    names = [phase.name for phase in predictor.phases]
    if "Pg" in names:
        crustal = first.new_tensor([names.index("Pg"), names.index("Lg")])
        later = predict(every, crustal)
        has_parted = (later.detection_probability > 0) & (
            later.time_s - predicted.time_s > NEAR.parted_sigmas * predicted.sigma_s
        )
        for is_late in (has_parted & (first == 1), has_parted):
            box = where(is_late[:, : NEAR.parted_stations].sum((1, 2)) > NEAR.parted_slots)
            phase = torch.where(is_late[box], crustal, first)
            versions.append((boxes[box], _slots(boxes[box], grid, predictor, station[box], phase, predict(box, phase))))
    return versions


def _slots(boxes: Boxes, grid: Grid, predictor: Predictor, station: Tensor, phase: Tensor, at: Prediction) -> Slots:
    toward = geodesy.frame(boxes.place)[:, :2] @ predictor.network.place[station[..., 0]].mT
    toward = (toward / toward.norm(dim=1, keepdim=True).clamp(min=1e-9))[..., None]
    level_s = -toward * at.slowness_s_km[:, None] * boxes.width_km[:, None, None, None]
    if at.lateral_s_km is not None:
        level_s += at.lateral_s_km.movedim(-1, 1) * boxes.width_km[:, None, None, None]
    down_s = (at.time_per_depth_s_km * boxes.height_km[:, None, None])[:, None]
    in_depth = grid.depth_density(boxes.place, boxes.depth_km, boxes.height_km / 2) * boxes.height_km
    return Slots(
        station.expand_as(at.time_s).flatten(1),
        phase.expand_as(at.time_s).flatten(1),
        at.time_s.flatten(1).float(),
        torch.cat((level_s, down_s), 1).flatten(2).float(),
        at.sigma_s.flatten(1).float() ** 2,
        (in_depth.log().clamp(NEAR.least_log_prior, 0) / UNIT).round().float() * UNIT,
    )
