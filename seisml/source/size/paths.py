"""The paths from each event to each station, and the windows in which its waves are measured."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from seisml.batching import host, tensor
from seisml.earth import geodesy
from seisml.earth.network import places
from seisml.earth.predictions import Predictor
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s

READING = ["event_id", "network", "station"]
LONG_RUPTURE_FROM = 4.5  # physics: from this magnitude on, a rupture outlasts the period of a short-period reading


def rupture_s(magnitude: Any) -> Any:
    """How long a source radiates: about one period of Brune's corner at a stress drop of 1 MPa."""
    return 10 ** (magnitude / 2 - 2)


def s_window_end_s(origin_s: Any, s_s: Any) -> Any:
    """Of a brief source. Scattering and the crust's reverberations draw S out in proportion to its travel time."""
    return s_s + 1 + 0.35 * (s_s - origin_s)


def depths(events: pd.DataFrame) -> pd.DataFrame:
    """As at the IDC, mb takes an event to be at the surface unless its depth is resolved."""
    unresolved = events["depth_error_km"] > events["depth_km"] / 2
    return events[["event_id", "depth_km"]].assign(mb_depth_km=events["depth_km"].mask(unresolved, 0))


def paths_of(bulletin: Bulletin, predictor: Predictor, globe: Callable[[], Predictor]) -> pd.DataFrame:
    """A row for each event and station. P is the pick's time where there is one."""
    events, network = bulletin.events, predictor.network
    place, depth_km = places(events, network.device), tensor(events["depth_km"], network.device)
    station = torch.arange(len(network), device=network.device)[:, None]
    distance_km, azimuth_deg = geodesy.seen_from(geodesy.frame(place)[:, None], network.place)
    source = (place[:, None, None], depth_km[:, None, None], station, torch.arange(2, device=network.device))
    predicted = predictor(*source)
    time_s = torch.where(predicted.detection_probability > 0, predicted.time_s, torch.nan)
    table = predictor.table
    beyond = (distance_km > table.distance_km[-1]) | (depth_km[:, None] > table.depth_km[-1] + 5)
    if beyond.any():
        far = globe()(*source)
        time_s = torch.where(
            beyond[..., None], torch.where(far.detection_probability > 0, far.time_s, torch.nan), time_s
        )
    origin_s = np.repeat(epoch_s(events["time"]), len(network))
    paths = depths(events).merge(network.table[["network", "station"]], how="cross")
    columns = {
        "distance_km": distance_km,
        "azimuth_deg": azimuth_deg % 360,
        "hypocentral_km": torch.hypot(distance_km, depth_km[:, None] - network.depth_km),
    }
    paths = paths.assign(**{name: host(values.flatten()) for name, values in columns.items()}, origin_s=origin_s)
    paths["p_s"], paths["s_s"] = origin_s + host(time_s.flatten(0, 1)).T
    paths = paths[network.is_in_place(epoch_s(events["time"])).flatten()]
    picks = bulletin.picks()
    paths = paths.merge(picks[READING].drop_duplicates().assign(picked=1), how="left").fillna({"picked": 0})
    picks = picks[picks["phase"].isin(["P", "Pg", "Pn"])].sort_values("time").drop_duplicates(READING)
    paths = paths.merge(picks[READING].assign(picked_s=epoch_s(picks["time"])), how="left")
    paths = paths.assign(
        p_s=paths["picked_s"].fillna(paths["p_s"]),
        is_picked=paths["picked_s"].notna(),
        name=paths["network"] + "." + paths["station"],
    )
    paths["n_picked"] = paths.groupby("event_id")["is_picked"].transform("sum")
    return paths[paths["p_s"].notna()]
