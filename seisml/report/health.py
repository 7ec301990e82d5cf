"""The report's chapter on the stations."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisml.errors import counted
from seisml.report.drawing import BLUE, FAINT, INK, P_COLOUR, S_COLOUR, new_axes, styled
from seisml.report.page import Chapter
from seisml.tables.stations import station_ids
from seisml.tables.times import from_epoch_s

_MOST_PICTURES, _MOST_STATIONS = 5, 40
_FAULTY = "#e0a100"


class Lags(NamedTuple):
    """Of a station's arrivals behind the times that the other stations' events predict."""

    station: str
    every: np.ndarray  # rows of predicted time, lag, and wave
    fitted: np.ndarray  # those that the fault explains


def health_chapter(table: pd.DataFrame, lags: list[Lags]) -> Chapter:
    table = table.assign(name=station_ids(table).str.lstrip("."))
    lines = [f"{row.name}: {row.problem}." for row in table.itertuples() if row.problem]
    verdict = f"A problem at {len(lines):,} of" if lines else "No problem was found at the"
    opening = f"{verdict} {counted(len(table), 'station')}. station_health.csv has the figures."
    chapter = Chapter("Station health", "\n".join([opening, *lines]))
    with styled():
        if table["n_arrivals"].any():
            chapter.add("Arrivals that belong to an event", _shares(table))
        for each in lags[:_MOST_PICTURES]:
            chapter.add(f"{each.station.lstrip('.')}: its arrivals against the others' events", _lag_figure(each))
    return chapter


def _shares(table: pd.DataFrame) -> Figure:
    """Of a large network, the faulty stations and the busiest."""
    table = table.assign(is_faulty=table["problem"] != "").sort_values(["is_faulty", "n_arrivals"], ascending=False)
    shown = table[:_MOST_STATIONS].sort_values("name")
    figure, axes = new_axes(5.5, 3.6)
    at = np.arange(len(shown))
    axes.bar(at, shown["n_arrivals"].to_numpy(float), color=FAINT, alpha=0.5, label="All arrivals")
    axes.bar(at, shown["n_associated"].to_numpy(float), color=BLUE, label="Associated")
    axes.set_xticks(at, shown["name"].tolist(), rotation=90, fontsize=7)
    for label, is_faulty in zip(axes.get_xticklabels(), shown["is_faulty"], strict=True):
        if is_faulty:
            label.set(fontweight="bold", bbox={"facecolor": _FAULTY, "alpha": 0.4, "pad": 1, "linewidth": 0})
    axes.set_ylabel("Arrivals" + (f", at {len(shown)} of {len(table):,} stations" if len(shown) < len(table) else ""))
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return figure


def _lag_figure(lags: Lags) -> Figure:
    figure, axes = new_axes(5.5, 3.6)
    axes.axhline(0, color=INK, linewidth=0.8, label="A sound station")
    p, s = (lags.fitted[lags.fitted[:, 2] == wave] for wave in range(2))
    layers = ((lags.every, 4, FAINT, "Any arrival"), (s, 22, S_COLOUR, "S that fits"), (p, 12, P_COLOUR, "P that fits"))
    for rows, size, colour, label in layers:
        time = from_epoch_s(rows[:, 0]).dt.tz_localize(None)
        axes.scatter(time, rows[:, 1], size, colour, linewidths=0, label=label)
    axes.set(xlabel="Predicted time, UTC", ylabel="Arrival less predicted time, s")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, columnspacing=0.8, handletextpad=0.3)
    return figure
