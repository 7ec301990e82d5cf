"""What TensorBoard gets at the end of learning tolerances."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from seisml.batching import host
from seisml.earth.predictions import Predictor
from seisml.errors import counted
from seisml.learn.tolerances.module import TolerancesModule
from seisml.report.drawing import BLUE, FAINT, INK, new_axes, styled
from seisml.report.maps import Chart
from seisml.source.observations import Residuals

_MAPPED_STATIONS = 4


def log_fit(
    writer: Any, module: TolerancesModule, before: Residuals, after: Residuals, events: pd.DataFrame | None
) -> None:
    for step, residual in enumerate((before, after)):
        for column, name in enumerate(("time_s", "azimuth_deg", "slowness_s_deg")):
            values = host(residual.value[:, column][residual.measured[:, column]])
            if len(values):
                limit = np.quantile(np.abs(host(before.value[:, column][before.measured[:, column]])), 0.98) + 1e-6
                writer.add_histogram(
                    f"residuals/{name}_{('before', 'after')[step]}",
                    values.clip(-limit, limit),
                    bins=np.linspace(-limit, limit, 61),
                )
    with styled():
        writer.add_figure("corrections/first_arrival_s", correction_maps(module), close=False)
        if events is not None and len(events):
            writer.add_figure("validation/reliability", reliability(events), close=False)


@torch.no_grad()
def correction_maps(module: TolerancesModule) -> Figure:
    """For the busiest stations: the correction to the first arrival from each of their events."""
    history, plain = module.history, module.predictor
    associations = history.associations_of(0, module.n_train)
    associations = associations[plain.is_first[associations.phase]]
    station = history.evidence.observed.station[associations.arrival]
    chart = Chart.around(history.bulletin.events, plain.network.table)
    figure = Figure((11, 6 if chart.centre is None else 9), dpi=100, layout="constrained")
    for number, index in enumerate(
        torch.bincount(station).argsort(descending=True, stable=True)[:_MAPPED_STATIONS].tolist(), 1
    ):
        own = associations[station == index]
        source, where = history.at[own.event], torch.full_like(own.event, index)
        predictors: tuple[Predictor, ...] = (plain.corrected(module.tolerances), plain)
        delay_s = host(
            torch.sub(*(each(source.place, source.depth_km, where, own.phase).time_s for each in predictors))
        )
        axes, limit_s = figure.add_subplot(2, 2, number), np.abs(delay_s).max(initial=0.01)
        chart.draw_ground(axes)
        dots = axes.scatter(
            *chart.project_places(source.place), 10, delay_s, cmap="coolwarm", vmin=-limit_s, vmax=limit_s, zorder=2
        )
        axes.scatter(*chart.project(plain.network.table.iloc[[index]]), 70, INK, marker="^", zorder=3)
        axes.set_title(plain.network.ids[index])
        figure.colorbar(dots, label="Later than the model, s", shrink=0.7)
    return figure


def reliability(events: pd.DataFrame) -> Figure:
    bins = (events["match"] != "").groupby(
        pd.cut(events["probability"], np.linspace(0, 1, 6), include_lowest=True), observed=True
    )
    stated = events["probability"].groupby(bins.ngroup()).mean()
    figure, axes = new_axes(4.6, 4.4)
    axes.plot((0, 1), (0, 1), color=FAINT, linestyle="--")
    axes.plot(stated, bins.mean(), "o-", color=BLUE)
    for x, y, count in zip(stated, bins.mean(), bins.size(), strict=True):
        axes.annotate(
            counted(int(count), "event"), (x, y), (0, -14), textcoords="offset points", ha="center", fontsize=8
        )
    axes.set(xlabel="Stated probability", ylabel="Share that is in the bulletin", xlim=(-0.05, 1.1), ylim=(-0.1, 1.05))
    return figure
