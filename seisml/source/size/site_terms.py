"""How much each station amplifies, from the other events that are sized with an event.

Bounds need this most: a borehole hears little of a coda and little of the event in it, and would seem to show that
the event is small.
"""

import numpy as np
import pandas as pd

_LEAST_SNR = 4.0  # so that noise does not inflate a reading
_LEAST_STATIONS = 4
_SHRINKAGE = 1.0  # paths scatter about as much as sites differ, so "no term" counts as one event
_LARGEST = 1.0  # more than this is a wrong gain, which is left to stand out
_N_ROUNDS = 4


def site_terms(readings: pd.DataFrame) -> pd.Series:
    """For each reading of ML, its station's mean residual in the other events. The median station's is zero."""
    is_ml = readings["magnitude_type"] == "ML"
    is_clear = is_ml & (readings["excluded"] == "") & (readings["snr"] >= _LEAST_SNR) & (readings["read_on"] != "P")
    is_clear &= is_clear.groupby(readings["event_id"]).transform("sum") >= _LEAST_STATIONS
    if not is_clear.any():
        return pd.Series(np.nan, readings.index)
    station = readings.groupby(["network", "station"]).ngroup()
    value, n_events = readings["magnitude"].astype(float).where(is_clear), is_clear.groupby(station).sum()
    terms = pd.Series(0.0, n_events.index)
    for _ in range(_N_ROUNDS):  # an event's median depends on which stations have it
        residual = value - (value - station.map(terms)).groupby(readings["event_id"]).transform("median")
        residual -= residual.groupby(station).mean().median()
        total = (residual := residual.clip(-_LARGEST, _LARGEST).fillna(0)).groupby(station).sum()
        terms = total / (n_events + _SHRINKAGE)
    return ((station.map(total) - residual) / (station.map(n_events) - is_clear + _SHRINKAGE)).where(is_ml)
