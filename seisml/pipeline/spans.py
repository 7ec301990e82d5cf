"""What the feeds hand to the loop: all that the stations gave during one stretch of time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seisml.tables.arrivals import AVAILABILITY_COLUMNS
from seisml.tables.columns import conform
from seisml.tables.onsets import Onsets
from seisml.tables.times import epoch_s, from_epoch_s

Range = tuple[float, float]


@dataclass(frozen=True)
class Span:
    range_s: Range
    arrivals: pd.DataFrame  # in time order
    availability: pd.DataFrame | None  # None when only arrivals were given
    notes: tuple[str, ...] = ()
    onsets: Onsets | None = None


def between(arrivals: pd.DataFrame, range_s: Range) -> pd.DataFrame:
    """From a table in time order."""
    return arrivals[slice(*np.searchsorted(epoch_s(arrivals["time"]), range_s))]


def available_between(availability: pd.DataFrame, range_s: Range) -> pd.DataFrame:
    """Cut to the range, with the stretches of a station that touch made one."""
    start_s, end_s = (epoch_s(availability[edge]).clip(*range_s) for edge in ("start", "end"))
    table = availability.assign(start=start_s, end=end_s)[end_s > start_s].sort_values(["network", "station", "start"])
    reached_s = (
        table.groupby(["network", "station"])["end"].cummax().groupby([table["network"], table["station"]]).shift()
    )
    stretch = (~(table["start"] <= reached_s + 1e-3)).cumsum()
    table = table.groupby(stretch).agg({"network": "first", "station": "first", "start": "min", "end": "max"})
    times = {edge: from_epoch_s(table[edge]).array for edge in ("start", "end")}
    return conform(table.assign(**times), AVAILABILITY_COLUMNS)


def spans_with_data(start_s: np.ndarray, end_s: np.ndarray, length_s: float, within_s: Range) -> list[Range]:
    """The spans, aligned to the epoch, that some stretch of data touches. Empty years between them cost nothing."""
    start_s, end_s = np.maximum(start_s, within_s[0]), np.minimum(end_s, np.nextafter(within_s[1], -np.inf))
    ends = np.stack([start_s, end_s], axis=1)[end_s >= start_s] // length_s
    touched = {index for first, last in np.unique(ends.astype(int), axis=0) for index in range(first, last + 1)}
    return [(index * length_s, (index + 1) * length_s) for index in sorted(touched)]


def arrival_spans(arrivals: pd.DataFrame, ranges_s: list[Range]) -> Iterator[Span]:
    time_s = epoch_s(arrivals["time"])
    for range_s in ranges_s:
        yield Span(range_s, arrivals[slice(*np.searchsorted(time_s, range_s))], None)
