"""Input that can be used but looks like a mistake, named before the work begins."""

import numpy as np
import pandas as pd
import torch

from seisml.batching import host
from seisml.earth.geodesy import distance_km
from seisml.earth.network import places
from seisml.errors import Notes, listing
from seisml.tables.channels import SLOWEST_RATE_HZ, names_vertical
from seisml.tables.stations import station_ids
from seisml.tables.times import iso

_FAR_FACTOR, _YEARS_S = 10.0, 2 * 365 * 86400.0


def note_far_stations(stations: pd.DataFrame, notes: Notes) -> None:
    """A flipped sign puts a station far from the rest, and stretches the grid to reach it."""
    place = places(stations, torch.device("cpu"))
    middle = place[(place - place.median(0)[0]).norm(dim=1).argmin()]
    apart_km = host(distance_km(place, middle))
    is_far = apart_km > max(_FAR_FACTOR * np.quantile(apart_km, 0.75, method="lower"), 100)
    if len(stations) >= 4 and is_far.any():
        names = listing(station_ids(stations[is_far]))
        notes.add(f"check the coordinates of {names}: up to {apart_km.max():,.0f} km from the other stations")


def note_unusable_stations(extents: pd.DataFrame, usable: pd.DataFrame, notes: Notes) -> None:
    skipped = extents[~station_ids(extents).isin(station_ids(usable))].drop_duplicates(
        ["network", "station", "channel"]
    )
    kinds = skipped["channel"] + " at " + skipped["rate_hz"].map("{:g} Hz".format).astype(str)
    if names := [f"{name} ({listing(own, 3)})" for name, own in kinds.groupby(station_ids(skipped))]:
        notes.add(f"skipped stations with no ground-motion channel of {SLOWEST_RATE_HZ:g} Hz or more: {listing(names)}")


def note_odd_waveforms(extents: pd.DataFrame, notes: Notes) -> None:
    if extents.empty:
        return
    has_vertical = extents["channel"].map(names_vertical).groupby(station_ids(extents)).any()
    if not has_vertical.all():
        notes.add(
            f"no channel is named as the vertical at {listing(has_vertical.index[~has_vertical])}; "
            "of numbered ones, the dip decides, or else the 0, the 3 of 1, 2 and 3, or the 2 of 2, 3 and 4 is taken"
        )
    # A clock that was never set, or a GPS week that rolled over, leaves a few records years from the rest.
    extents = extents.sort_values("start_s")
    era = (extents["start_s"] - extents["end_s"].cummax().shift() > _YEARS_S).cumsum()
    sizes = era.value_counts()
    for _, stray in extents[era.map(sizes) < 0.1 * sizes.max()].groupby(era):
        first = stray.iloc[0]
        name = first.get("path", f"{first['network']}.{first['station']}")
        notes.add(f"check the clock of {name}: it starts at {iso(first['start_s'])}, years from the other data")
