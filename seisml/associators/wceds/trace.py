"""The stack trace as the table that a run folder keeps."""

import numpy as np
import pandas as pd
import torch

from seisml.associators.wceds.associator import StackTrace, Wceds
from seisml.batching import host, tensor
from seisml.earth.geodesy import latitude_longitude
from seisml.tables.columns import Column, conform
from seisml.tables.times import from_epoch_s

STACK_COLUMNS = (Column("time", "time"), *map(Column, ("power", "threshold", "latitude", "longitude", "depth_km")))


def stack_table(wceds: Wceds, scanned: StackTrace, range_s: tuple[float, float], every_s: float) -> pd.DataFrame:
    """The best hypothesis in each ``every_s`` of the range where there are data."""
    device = wceds.place.device
    threshold = host(wceds.threshold(tensor(scanned.power, device, torch.float32), scanned.step_s))
    time_s = scanned.first_s + scanned.step_s * np.arange(len(scanned.power))
    table = pd.DataFrame({"power": scanned.power, "threshold": threshold}, dtype=float).round(4)
    table = table[(time_s >= range_s[0]) & (time_s < range_s[1]) & (scanned.power != 0)]
    table = table.loc[table["power"].groupby(time_s[table.index] // every_s).idxmax()]
    node = tensor(scanned.node[table.index], device, torch.long)
    latitude, longitude = (host(angle).round(4) for angle in latitude_longitude(wceds.place[node]))
    time, depth_km = from_epoch_s(time_s[table.index].round(2)).array, host(wceds.depth_km[node]).round(2)
    return conform(table.assign(time=time, latitude=latitude, longitude=longitude, depth_km=depth_km), STACK_COLUMNS)
