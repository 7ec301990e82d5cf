"""Loud arrivals at several stations that belong to no event. A lost main shock looks like this, so the user is told."""

import numpy as np
import pandas as pd

from seisml.associators.likelihood.evidence import Evidence
from seisml.associators.parameters import LEVELS
from seisml.batching import host
from seisml.errors import counted, listing
from seisml.tables.columns import Column, conform
from seisml.tables.stations import station_ids
from seisml.tables.times import epoch_s, iso

LOUD_COLUMNS = (Column("time", "time"), Column("level"), Column("n_stations", "count"), Column("stations", "text"))


def loud_unexplained(evidence: Evidence, associated_ids: pd.Series, duration_s: float) -> pd.DataFrame:
    """A row for each moment, with the level of its second loudest station, since one alone may be a glitch."""
    table = evidence.arrivals[["time"]].assign(name=station_ids(evidence.arrivals), level=host(evidence.level))
    is_associated = evidence.arrivals["arrival_id"].isin(associated_ids)
    loud = table[~is_associated & (table["level"] > LEVELS.loud)]
    if len(loud) < 2:
        return conform(pd.DataFrame(), LOUD_COLUMNS)
    # One that follows an event's own loud arrival is of its coda.
    pairs = loud.reset_index().merge(
        table[is_associated & (table["level"] > LEVELS.loud - LEVELS.coda_rise)], on="name"
    )
    lag_s = epoch_s(pairs["time_x"]) - epoch_s(pairs["time_y"])
    is_coda = (np.abs(lag_s - duration_s / 2) <= duration_s / 2 + 1) & (
        pairs["level_x"] < pairs["level_y"] + LEVELS.coda_rise
    )
    loud = loud.drop(pairs["index"][is_coda].unique())
    moment = (np.diff(epoch_s(loud["time"]), prepend=-np.inf) > duration_s / 2).cumsum()
    rows = []
    for _, own in loud.groupby(moment):
        levels = own.groupby("name")["level"].max().sort_values(ascending=False, kind="stable")
        if len(levels) > 1:
            rows.append((own["time"].iloc[0], levels.iloc[1], len(levels), listing(levels.index, 4)))
    return conform(pd.DataFrame(rows, columns=[column.name for column in LOUD_COLUMNS]), LOUD_COLUMNS)


def loud_notes(loud: pd.DataFrame) -> list[str]:
    """The loudest first."""
    loudest = loud.nlargest(LEVELS.most_noted, "level")
    notes = [
        f"loud arrivals from {iso(time_s)} belong to no event: at {row.stations}; "
        f"two of them are at least {float(f'{10**row.level:.2g}'):,.0f} times the least that their stations detect"
        for row, time_s in zip(loudest.itertuples(), epoch_s(loudest["time"]), strict=True)
    ]
    if rest := len(loud) - len(loudest):
        times = listing(map(iso, epoch_s(loud["time"].drop(loudest.index))), LEVELS.most_timed)
        notes.append(f"less loud arrivals belong to no event at {counted(rest, 'more moment')}: {times}")
    return notes
