"""Maps of how well each place explains the data: PEDAL's score or fitness, or WCEDS's power."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from seisml.batching import host
from seisml.report.maps import Chart


def value_maps(
    chart: Chart, place: Tensor, panels: list[tuple[str, Tensor, pd.DataFrame]], stations: pd.DataFrame, label: str
) -> Figure:
    """Each panel has a title, a value at each place, and the events to ring. All have one scale of colours."""
    n_columns = min(len(panels), 2 if chart.centre is None else 4)
    n_rows = -(-len(panels) // n_columns)
    width_in = 11 if len(panels) > 1 else 7
    figure = Figure(
        (width_in, n_rows * width_in / n_columns * (0.5 if chart.centre is None else 0.85) + 0.2),
        dpi=110,
        layout="constrained",
    )
    x, y = chart.project_places(place)
    maps = [host(values.double()) for _, values, _ in panels]
    levels = MaxNLocator(30, steps=[1, 2, 5, 10]).tick_values(min(map(min, maps)), max(map(max, maps)) + 1e-6)
    for number, ((title, _, events), shown) in enumerate(zip(panels, maps, strict=True), 1):
        axes = figure.add_subplot(n_rows, n_columns, number)
        colours = axes.tricontourf(x, y, shown, levels, cmap="YlOrRd")
        chart.draw_ground(axes)
        axes.scatter(*chart.project(stations), 6, "black", marker="^", linewidths=0)
        axes.scatter(*chart.project(events), 120, facecolors="none", edgecolors="#1f6fb4", linewidths=1.3, zorder=4)
        axes.set(title=title, xlabel="", ylabel="") if len(panels) > 1 else axes.set(title=title)
    figure.colorbar(colours, ax=figure.axes, label=label, shrink=0.6, ticks=MaxNLocator(6))
    return figure
