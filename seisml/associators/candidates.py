"""Candidate events, each with the arrivals that it would take."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from seisml.batching import Rows, best_by, sum_by, where
from seisml.earth.predictions import Prediction
from seisml.source.observations import Associations, Hypocentres


@dataclass(frozen=True)
class Events(Rows):
    place: Float[Tensor, "event 3"]
    depth_km: Float[Tensor, " event"]
    time_s: Float[Tensor, " event"]
    covariance: Float[Tensor, "event 4 4"]
    size: Float[Tensor, " event"]
    level_doubt: Float[Tensor, " event"]  # the chance that its levels say nothing of its size
    log_odds: Float[Tensor, " event"]

    @property
    def hypocentres(self) -> Hypocentres:
        return Hypocentres(self.place, self.depth_km, self.time_s)


@dataclass(frozen=True)
class Candidates:
    events: Events
    associations: Associations  # in order of event
    gain: Float[Tensor, " association"]  # what each adds to its event's log odds

    def __len__(self) -> int:
        return len(self.events)

    def select(self, keep: Bool[Tensor, " event"]) -> "Candidates":
        kept = where(keep[self.associations.event])
        associations = self.associations[kept]
        return Candidates(
            self.events[keep], replace(associations, event=(keep.cumsum(0) - 1)[associations.event]), self.gain[kept]
        )

    def mean_of(self, values: Float[Tensor, " association"]) -> Float[Tensor, " event"]:
        event = self.associations.event
        return sum_by(event, values.double(), len(self)) / sum_by(event, torch.ones_like(event), len(self)).clamp(min=1)

    @classmethod
    def join(cls, parts: list["Candidates"]) -> "Candidates":
        associations, n_before = [], 0
        for part in parts:
            associations.append(replace(part.associations, event=part.associations.event + n_before))
            n_before += len(part)
        return cls(
            Events.concatenate([p.events for p in parts]),
            Associations.concatenate(associations),
            torch.cat([p.gain for p in parts]),
        )


def best_of(every: Candidates, n_events: int) -> Candidates:
    """The likeliest version of each event, from attempts that each list the same events in the same order."""
    event = torch.arange(len(every), device=every.gain.device) % max(n_events, 1)
    return every.select(best_by(event, every.events.log_odds, n_events))


@dataclass(frozen=True)
class Past:
    """In a live feed, the events that have come to rest. They teach the present ones, and keep their arrivals."""

    found: Candidates
    taken: Bool[Tensor, " arrival"]


@dataclass(frozen=True)
class Chosen:
    """What an associator gives back. No two rows share an arrival."""

    found: Candidates
    flags: dict[str, Bool[Tensor, " event"]]
    waves: Candidates | None = None  # from far outside the grid
    wave_predictions: Prediction | None = None  # for their associations

    @classmethod
    def of(cls, found: Candidates) -> "Chosen":
        return cls(found, {})
