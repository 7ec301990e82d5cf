"""How much each station amplifies, from the other events that are sized with an event.

Bounds need this most: a borehole hears little of a coda and little of the event in it, and would seem to show that
the event is small.
"""

import numpy as np
import pandas as pd

from seisml.source.size.motion import IN_NOISE
from seisml.source.size.scales import CLEAR_SNR

_LEAST_STATIONS = 4
_SHRINKAGE = 1.0  # paths scatter about as much as sites differ, so "no term" counts as one event
FAULTY_FROM = 1.0  # no site differs by more, so such a term is a wrong gain or a dead sensor
_N_ROUNDS = 4


def site_terms(readings: pd.DataFrame) -> pd.Series:
    """For each reading of ML, its station's mean residual in the other events. The median station's is zero."""
    is_ml = readings["magnitude_type"] == "ML"
    is_clear = is_ml & (readings["excluded"] == "") & (readings["snr"] >= CLEAR_SNR) & (readings["read_on"] != "P")
    is_clear &= is_clear.groupby(readings["event_id"]).transform("sum") >= _LEAST_STATIONS
    if not is_clear.any():
        return pd.Series(np.nan, readings.index)
    station = readings.groupby(["network", "station"]).ngroup()
    magnitude, event = readings["magnitude"].astype(float), readings["event_id"]
    n_events, terms = is_clear.groupby(station).sum(), pd.Series(0.0, station.unique())
    for _ in range(_N_ROUNDS):  # an event's median depends on which stations have it
        every = magnitude - (magnitude - station.map(terms)).where(is_clear).groupby(event).transform("median")
        every -= every.where(is_clear).groupby(station).median().median()
        residual = every.where(is_clear).clip(-FAULTY_FROM, FAULTY_FROM).fillna(0)
        total = residual.groupby(station).sum()
        terms = total / (n_events + _SHRINKAGE)
    others = (station.map(total) - residual) / (station.map(n_events) - is_clear + _SHRINKAGE)
    # A dead sensor is never clear, but its noise is far under what the events must have brought.
    is_far_under = is_ml & (readings["excluded"] == IN_NOISE) & (every < -FAULTY_FROM)
    usual = every.where(is_clear | is_far_under).groupby(station)
    is_faulty = (usual.transform("median").abs() > FAULTY_FROM) & (usual.transform("count") > 1)
    return others.mask(is_faulty, usual.transform("median")).where(is_ml)


def kept_site_terms(readings: pd.DataFrame, earlier: pd.DataFrame) -> np.ndarray:
    keys = ["network", "station", "magnitude_type"]
    terms = earlier[[*keys, "site_term"]].drop_duplicates(keys)
    return readings[keys].astype(str).merge(terms, how="left")["site_term"].to_numpy()
