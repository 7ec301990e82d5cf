"""Maps of how well each place explains the data: PEDAL's fitness, or WCEDS's power."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor

from seisml.batching import host
from seisml.report.maps import Chart


def value_maps(
    chart: Chart, place: Tensor, panels: list[tuple[str, Tensor, pd.DataFrame]], stations: pd.DataFrame, label: str
) -> Figure:
    """Each panel has a title, a value at each place, and the events to ring."""
    n_columns = min(len(panels), 2 if chart.centre is None else 4)
    n_rows = -(-len(panels) // n_columns)
    width_in = 11 if len(panels) > 1 else 7
    figure = Figure(
        (width_in, n_rows * width_in / n_columns * (0.5 if chart.centre is None else 0.85) + 0.2),
        dpi=110,
        layout="constrained",
    )
    x, y = chart.project_places(place)
    for number, (title, values, events) in enumerate(panels, 1):
        axes = figure.add_subplot(n_rows, n_columns, number)
        shown = host(values.double())
        levels = np.linspace(shown.min(), shown.max() + 1e-6, 24)
        figure.colorbar(axes.tricontourf(x, y, shown, levels, cmap="YlOrRd"), label=label, shrink=0.6, format="%.2g")
        chart.draw_ground(axes)
        axes.scatter(*chart.project(stations), 6, "black", marker="^", linewidths=0)
        axes.scatter(*chart.project(events), 120, facecolors="none", edgecolors="#1f6fb4", linewidths=1.3, zorder=4)
        axes.set(title=title, xlabel="", ylabel="") if len(panels) > 1 else axes.set(title=title)
    return figure
