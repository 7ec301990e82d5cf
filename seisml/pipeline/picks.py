"""A bulletin's events and picks as the locator takes them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from seisml.batching import host, tensor
from seisml.earth import geodesy
from seisml.earth.network import places
from seisml.earth.phases import phase_index
from seisml.earth.predictions import Prediction, Predictor
from seisml.source.observations import Hypocentres
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s


@dataclass(frozen=True)
class Picks:
    """One row for each association whose arrival is listed. A station or phase that is not known is -1."""

    table: pd.DataFrame  # ``row`` is the place among the bulletin's associations
    event: np.ndarray
    station: np.ndarray
    phase: np.ndarray

    @classmethod
    def of(cls, bulletin: Bulletin, predictor: Predictor) -> "Picks":
        associations = bulletin.associations.assign(row=np.arange(len(bulletin.associations)))
        table, network = Bulletin(bulletin.events, associations, bulletin.arrivals).picks(), predictor.network
        event, station = pd.Index(bulletin.events["event_id"]).get_indexer(table["event_id"]), network.index_of(table)
        distance_km = geodesy.distance_km(places(bulletin.events, network.device)[event], network.place[station])
        names = table["phase"].mask(table["phase"].isin(["", "?"]), table["label"])
        named = zip(names.tolist(), (host(distance_km) / geodesy.KM_PER_DEG).tolist(), strict=True)
        phase = np.array([phase_index(predictor.phases, *pick) for pick in named], int)
        picks = cls(table.assign(phase=names), event, station, phase)
        # Bulletins call a wave Pg or Sg also where it comes first, and the table has no later one.
        given = hypocentres(bulletin.events.fillna({"depth_km": 0}), network.device)
        is_absent = host(picks.predicted(predictor, given).detection_probability == 0) & (phase >= 0)
        is_crustal = np.array([each.name in ("Pg", "Lg") for each in predictor.phases])[phase]
        return replace(picks, phase=np.where(is_absent & is_crustal, host(predictor.is_s)[phase], phase))

    def __getitem__(self, keep: np.ndarray) -> "Picks":
        return Picks(self.table[keep].reset_index(drop=True), self.event[keep], self.station[keep], self.phase[keep])

    def predicted(self, predictor: Predictor, at: Hypocentres) -> Prediction:
        event, station, phase = (tensor(x, at.place.device, torch.long) for x in (self.event, self.station, self.phase))
        return predictor(at.place[event], at.depth_km[event], station, phase.clamp(min=0))


def hypocentres(events: pd.DataFrame, device: torch.device) -> Hypocentres:
    """With epoch times."""
    return Hypocentres(
        places(events, device), tensor(events["depth_km"], device), tensor(epoch_s(events["time"]), device)
    )
