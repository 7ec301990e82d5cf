"""A reviewed bulletin as tensors: what each event's stations saw, and what they could have."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seisml.associators.likelihood.evidence import Evidence, gather_evidence
from seisml.batching import Rows, host, tensor
from seisml.earth.geodesy import KM_PER_DEG, distance_km
from seisml.earth.network import places
from seisml.earth.phases import phase_index
from seisml.errors import InputError, Notes, counted, listing
from seisml.learn.labels import labelled
from seisml.pipeline.search_space import SearchSpace
from seisml.source.observations import Associations, Hypocentres
from seisml.tables.arrivals import at_known_stations, is_second_look
from seisml.tables.bulletin import Bulletin
from seisml.tables.stations import station_ids
from seisml.tables.times import duration_text, epoch_s

FEWEST_EVENTS, FEWEST_PICKS, MOST_EVENTS = 20, 150, 20_000


@dataclass(frozen=True)
class Conditions(Rows):
    """At each event's time."""

    uptime: Float[Tensor, "event station"]
    threshold: Float[Tensor, "event station"]
    outside_dead_time: Float[Tensor, "event station"]


@dataclass(frozen=True)
class History:
    bulletin: Bulletin  # events in time order, and all arrivals at listed stations
    evidence: Evidence
    at: Hypocentres
    associations: Associations  # in order of event
    conditions: Conditions
    snr: Float[Tensor, " arrival"]

    @property
    def has_noise(self) -> bool:
        """Whether it lists the arrivals that no event explains. Only then are its labels a detector's own."""
        return len(self.bulletin.arrivals) > 1.15 * len(self.bulletin.associations)

    def associations_of(self, first: int, end: int) -> Associations:
        bounds: Int[Tensor, " 2"] = torch.searchsorted(
            self.associations.event, self.associations.event.new_tensor([first, end])
        )
        return self.associations[slice(*bounds.tolist())]


def read_history(given: Bulletin, space: SearchSpace, source: str, notes: Notes) -> History:
    predictor, grid = space.predictor, space.grid
    network, device = predictor.network, predictor.network.device
    if given.associations.empty or given.arrivals.empty:
        raise InputError(f"{source}: this bulletin has no picks, and tolerances are learned from picks")
    arrivals = at_known_stations(given.arrivals[~is_second_look(given.arrivals)], network.table, notes)
    if len(arrivals) < 0.05 * len(given.arrivals):
        theirs = listing(sorted(set(station_ids(given.arrivals))), 4)
        raise InputError(
            f"{source}: this bulletin is from other stations ({theirs}) than those listed ({listing(network.ids, 4)})"
        )

    events = given.events.sort_values("time", kind="stable")
    place = places(events, device)
    left_out = {
        "with no depth": events["depth_km"].isna(),
        "outside the grid": host(distance_km(grid.inside(place), place) > 0.01) | (events["depth_km"] > grid.bottom_km),
    }
    accepted = given.select(given.is_accepted)
    is_enough = len(accepted.events) >= FEWEST_EVENTS and len(accepted.associations) >= FEWEST_PICKS
    usable = labelled(given, is_enough, source, notes)[events.index]
    for reason, which in left_out.items():
        if n_events := int((usable & which).sum()):
            notes.add(f"{source}: the training leaves out {counted(n_events, 'event')} {reason}")
        usable &= ~which
    picks = given.associations[given.associations["arrival_id"].isin(arrivals["arrival_id"])]
    events = events[usable & (events["event_id"].map(picks["event_id"].value_counts()) >= 3)]
    if len(events) > MOST_EVENTS:
        notes.add(f"{source}: the latest {MOST_EVENTS:,} of {len(events):,} events are used, to bound memory")
    events = events[-MOST_EVENTS:].reset_index(drop=True)
    picks = picks[picks["event_id"].isin(events["event_id"])]
    if len(events) < FEWEST_EVENTS or len(picks) < FEWEST_PICKS:
        have = f"{counted(len(events), 'usable event')} with {counted(len(picks), 'pick')}"
        raise InputError(f"{source}: too small to learn from: {have}, and it takes {FEWEST_EVENTS} with {FEWEST_PICKS}")

    time_s, origin_s = epoch_s(arrivals["time"]), epoch_s(events["time"])
    range_s = (min(time_s[0], origin_s[0]), time_s[-1] + 1)
    evidence = gather_evidence(arrivals, None, predictor, range_s, space.timing.usual_s, at_s=origin_s - range_s[0])
    depth_km = tensor(events["depth_km"], device).clamp(grid.top_km, grid.bottom_km)
    at = Hypocentres(places(events, device), depth_km, tensor(origin_s - range_s[0], device))
    event = tensor(pd.Index(events["event_id"]).get_indexer(picks["event_id"]), device, torch.long)
    arrival = tensor(pd.Index(arrivals["arrival_id"]).get_indexer(picks["arrival_id"]), device, torch.long)
    station = evidence.observed.station[arrival]
    distance_deg = host(distance_km(at.place[event], network.place[station])) / KM_PER_DEG
    phase = tensor(
        [phase_index(predictor.phases, *pick) for pick in zip(picks["phase"], distance_deg, strict=True)],
        device,
        torch.long,
    )
    predicted = predictor(at.place[event], at.depth_km[event], station, phase.clamp(min=0))
    known = (phase >= 0) & (predicted.detection_probability > 0)
    if not known.all():
        names = listing(picks["phase"][~host(known)].replace("", "no name").value_counts().index)
        if known.sum() < FEWEST_PICKS:
            raise InputError(
                f"{source}: fewer than {FEWEST_PICKS} picks are of phases that seisml predicts; the others have {names}"
            )
        notes.add(
            f"{source}: the training leaves out {counted(int((~known).sum()), 'pick')} of unpredicted phases: {names}"
        )
    off_s = float((evidence.observed.time_s[arrival] - at.time_s[event] - predicted.time_s)[known].abs().median())
    if off_s > predicted.time_s[known].median():
        raise InputError(
            f"{source}: its picks are {duration_text(off_s)} from the predicted times at the median, more than "
            "their travel time; check that origins and picks are both in UTC, and the stations' places"
        )
    slot = (event * len(network) + station) * len(predictor.phases) + phase
    first_of_slot = tensor(np.unique(host(slot[known]), return_index=True)[1], device, torch.long)
    associations = Associations(event, arrival, phase)[known][first_of_slot]
    # The picks of a rejected event count as noise, and those of an unreviewed one as neither.
    held = given.select(~given.is_rejected).associations
    bulletin = Bulletin(events, held[held["arrival_id"].isin(arrivals["arrival_id"])], arrivals)
    return History(
        bulletin,
        evidence,
        at,
        associations,
        Conditions(evidence.uptime, evidence.thresholds, evidence.outside_dead_time),
        tensor(arrivals["snr"], device),
    )
