"""The stations as tensors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from seisml.batching import tensor
from seisml.earth import geodesy
from seisml.tables.stations import sites, station_ids
from seisml.tables.times import epoch_s


def places(table: pd.DataFrame, device: torch.device) -> Float[Tensor, "row 3"]:
    return geodesy.unit_vector(tensor(table["latitude"], device), tensor(table["longitude"], device))


@dataclass(frozen=True, eq=False)
class Network:
    table: pd.DataFrame  # one row per station, an array counting as one
    frame: Float[Tensor, "station 3 3"]
    depth_km: Float[Tensor, " station"]
    is_array: Bool[Tensor, " station"]

    @classmethod
    def of(cls, stations: pd.DataFrame, device: torch.device) -> "Network":
        table = sites(stations)
        depth_km = tensor(-table["elevation_m"] / 1000, device)
        is_array = tensor(table["kind"] == "array", device, torch.bool)
        return cls(table, geodesy.frame(places(table, device)), depth_km, is_array)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def device(self) -> torch.device:
        return self.frame.device

    @property
    def place(self) -> Float[Tensor, "station 3"]:
        return self.frame[:, 2]

    @cached_property
    def ground_km(self) -> Float[Tensor, " station"]:
        """The depth of the ground or sea floor at each station; that of its sensor, unless the list gives it."""
        return tensor(-self.table["ground_m"] / 1000, self.device).fmin(self.depth_km)

    @cached_property
    def ids(self) -> pd.Index:
        return pd.Index(station_ids(self.table))

    @cached_property
    def aperture_km(self) -> float:
        chord = max(float(torch.cdist(part, self.place).max()) for part in self.place.split(1024))
        return 2 * geodesy.EARTH_RADIUS_KM * float(np.arcsin(min(chord / 2, 1)))

    @cached_property
    def spacing_km(self) -> float:
        """From a station to its nearest neighbour, at the median."""
        if len(self) < 2:
            return 0.0
        chords = [torch.cdist(part, self.place).kthvalue(2).values for part in self.place.split(1024)]
        return geodesy.EARTH_RADIUS_KM * float(torch.cat(chords).median())

    def index_of(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's station, or -1. One that moved counts as a station for each place, and the row's time chooses."""
        first = np.flatnonzero(~self.ids.duplicated())
        index = np.append(first, -1)[self.ids[first].get_indexer(station_ids(table))]
        for later in np.flatnonzero(self.ids.duplicated()):
            index[(index == later - 1) & (table["time"] >= self.table["start"][later]).to_numpy()] = later
        return index

    def is_in_place(self, time_s: np.ndarray) -> np.ndarray:
        """By time and station: false for a moved station's other places."""
        start_s, end_s = (
            np.where(self.table[edge].isna(), bound, epoch_s(self.table[edge]))
            for edge, bound in (("start", -np.inf), ("end", np.inf))
        )
        return (time_s[..., None] >= start_s) & (time_s[..., None] < end_s)
