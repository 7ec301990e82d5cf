"""The figures of a bulletin as a whole."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from seisml.evaluate.compare import ECS_VALID, Comparison
from seisml.report.drawing import BLUE, FAINT, RED, new_axes
from seisml.report.maps import Chart


def event_map(chart: Chart, events: pd.DataFrame, stations: pd.DataFrame) -> Figure:
    figure, axes = chart.new_map()
    draw_event_map(axes, chart, events, stations)
    return figure


def draw_event_map(axes: Axes, chart: Chart, events: pd.DataFrame, stations: pd.DataFrame) -> None:
    chart.draw_stations(axes, stations)
    if len(events):
        low_km, high_km = np.nanpercentile(events["depth_km"], (2, 98))
        dots = axes.scatter(
            *chart.project(events),
            _areas(events),
            events["depth_km"],
            cmap=_DEPTH_COLOURS,
            vmin=low_km,
            vmax=high_km + 0.1,
            **_DOT,
        )
        axes.figure.colorbar(dots, label="Depth, km", shrink=0.7).ax.invert_yaxis()


def depth_section(chart: Chart, events: pd.DataFrame) -> Figure:
    figure, axes = new_axes(*((10, 2.6) if chart.centre is None else (6.4, 5.6)))
    draw_depth_section(axes, chart, events)
    return figure


def draw_depth_section(axes: Axes, chart: Chart, events: pd.DataFrame) -> None:
    """A region is cut along the line that its events spread along the most; the globe along the equator."""
    x, y = chart.project(events)
    label = "Longitude"
    if chart.centre is not None:
        from_middle_km = np.hypot(x - np.median(x), y - np.median(y))
        is_near = from_middle_km <= 4 * np.quantile(from_middle_km, 0.9)  # one stray event must not turn the cut
        x, y, events = x[is_near], y[is_near], events[is_near]
        left_out = f"; {(~is_near).sum()} far from the rest not shown" if not is_near.all() else ""
        east, north = np.linalg.eigh(np.cov(x, y))[1][:, 1] if len(x) > 2 else (1.0, 0.0)
        strike = np.arctan2(east, north) % np.pi
        x, label = x * np.sin(strike) + y * np.cos(strike), f"km along N{np.degrees(strike):.0f}°E{left_out}"
    # Bars longer than the section is tall would only hide the events.
    if (
        len(x) <= 300
        and chart.centre is not None
        and events["depth_error_km"].median() < np.ptp(events["depth_km"]) / 3
    ):
        axes.errorbar(x, events["depth_km"], events["depth_error_km"].fillna(0), fmt="none", color=FAINT, linewidth=0.4)
    axes.scatter(x, events["depth_km"], _areas(events), BLUE, **_DOT)
    deepest_km, shallowest_km = events["depth_km"].max(), min(events["depth_km"].min(), 0)
    margin_km = 0.08 * (deepest_km - shallowest_km) + 0.1
    axes.set(xlabel=label, ylabel="Depth, km", ylim=(deepest_km + 2 * margin_km, shallowest_km - margin_km))


def time_line(events: pd.DataFrame) -> Figure:
    figure, axes = new_axes(11, 2.6)
    draw_time_line(axes, events)
    return figure


def draw_time_line(axes: Axes, events: pd.DataFrame) -> None:
    sized = events["magnitude"].notna().mean() > 0.5
    values = events["magnitude"] if sized else events["n_stations"].astype(float)
    axes.scatter(events["time"], values, _areas(events), BLUE, **_DOT)
    axes.margins(y=0.1)  # room for the largest dot
    axes.set(ylabel="Magnitude" if sized else "Stations", xlabel="UTC")
    if len(events) == 1:
        axes.set_xlim(*(events["time"].iloc[0] + pd.Timedelta(minutes=side) for side in (-1, 1)))
    total = axes.twinx()
    total.step(events["time"].sort_values(), np.arange(1, len(events) + 1), where="post", color=FAINT)
    total.set(ylabel="Events so far", ylim=(0, None))
    total.spines["right"].set_visible(True)


def stack_trace(trace: pd.DataFrame, events: pd.DataFrame) -> Figure:
    figure, axes = new_axes(11, 2.8)
    axes.plot(trace["time"], trace["power"], color=BLUE, linewidth=0.5, label="power")
    axes.plot(trace["time"], trace["threshold"], color=RED, linewidth=1, label="threshold")
    axes.scatter(
        events["time"], np.full(len(events), 1.08 * trace["power"].max()), 12, FAINT, marker="|", label="events"
    )
    axes.set(xlabel="UTC", ylabel="Power")
    figure.legend(loc="outside upper right", ncols=3)
    return figure


def comparison_figures(comparison: Comparison) -> dict[str, Figure]:
    """By file name: the missed and the false events among the matched ones, and the commonality scores."""
    events, reference = comparison.events, comparison.reference
    reference = reference[reference.get("required", pd.Series(1, reference.index)).fillna(1) == 1]
    chart, figures = Chart.around(events, reference), {}
    for name, table, kinds in (("missed", reference, ["missed"]), ("false", events, ["false", "split"])):
        figures[name], axes = chart.new_map(0.9)
        wrong = table["class"].isin(kinds)
        axes.scatter(*chart.project(table[~wrong]), 10, FAINT, label=f"{(~wrong).sum():,} matched", **_DOT)
        axes.scatter(*chart.project(table[wrong]), 22, RED, label=f"{wrong.sum():,} {' or '.join(kinds)}", **_DOT)
        figures[name].legend(loc="outside upper center", ncols=2)
    if comparison.scores["match"] == "ecs":
        figures["ecs"], axes = new_axes(6, 3.2)
        missed = reference["class"] == "missed"
        scores = [reference["ecs"][which].fillna(0) for which in (~missed, missed)]
        axes.hist(scores, np.linspace(0, 3, 31).tolist(), stacked=True, color=[BLUE, RED], label=["found", "missed"])
        axes.axvline(ECS_VALID, color=FAINT, linestyle="--")
        axes.set(xlabel="Event Commonality Score", ylabel="Reference events")
        axes.legend()
    return figures


_DEPTH_COLOURS = LinearSegmentedColormap.from_list("depth", ["#f08c00", "#c8372d", "#7b2d9e", "#14306b"])
_DOT: dict = {"alpha": 0.8, "edgecolors": "white", "linewidths": 0.3, "zorder": 3}


def _areas(events: pd.DataFrame) -> np.ndarray:
    size = (
        events["magnitude"]
        if events["magnitude"].notna().mean() > 0.5
        else np.log2(events["n_associated"].astype(float))
    )
    return (14 if len(events) < 3000 else 4) * 2 ** (size - size.median()).fillna(0).clip(-1.5, 4).to_numpy()
