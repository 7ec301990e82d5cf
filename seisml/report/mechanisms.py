"""An event's beach ball and the waveform fits behind it."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from obspy.imaging.beachball import beach

from seisml.report.drawing import INK, RED
from seisml.tables.sizes import TENSOR_PARTS

_MOST_FITS, _COLUMNS = 12, 4


def mechanism_figure(tensor: pd.Series, fits: pd.DataFrame) -> Figure:
    stations = fits.drop_duplicates(["network", "station"]).sort_values("event_to_station_deg")
    stations = stations.iloc[np.unique(np.linspace(0, len(stations) - 1, _MOST_FITS).round().astype(int))]
    n_rows = -(-len(stations) // _COLUMNS)
    figure = Figure((11, max(1.3 * n_rows + 0.5, 3.8)), dpi=110, layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=(1, 3))
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])

    ball = left.add_subplot(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect=1)
    parts = tensor[list(TENSOR_PARTS)].to_numpy(float)
    ball.add_collection(beach(parts / np.abs(parts).max(), width=2, facecolor=RED, linewidth=0.8))
    toward = np.radians(fits["event_to_station_deg"].unique())
    ball.scatter(1.08 * np.sin(toward), 1.08 * np.cos(toward), 14, INK, marker="^", linewidths=0)
    planes = (
        f"{tensor[f'strike{n}_deg']:.0f} / {tensor[f'dip{n}_deg']:.0f} / {tensor[f'rake{n}_deg']:.0f}" for n in (1, 2)
    )
    ball.text(0, -1.25, "strike / dip / rake\n" + "\n".join(planes), ha="center", va="top")
    ball.set_title(
        f"Mw {tensor['mw']:.1f}, {tensor['variance_reduction']:.0%} explained, ±{tensor['kagan_90_deg']:.0f}°",
        loc="center",
    )
    ball.set_axis_off()

    panels = right.subplots(n_rows, _COLUMNS, sharex=True, sharey=True, squeeze=False).flatten()
    for axes, station in zip(panels, stations.itertuples(), strict=False):
        own = fits[(fits["network"] == station.network) & (fits["station"] == station.station)]
        axes.plot(own["time_s"], own["observed_nm"] / 1e3, color=INK, linewidth=1)
        axes.plot(own["time_s"], own["synthetic_nm"] / 1e3, color=RED, linewidth=1)
        axes.set_title(f"{station.network}.{station.station}, {station.event_to_station_deg:.0f}°", fontsize=8)
    for axes in panels[len(stations) :]:
        axes.set_axis_off()
    right.supxlabel("Seconds after P; µm, observed in black and synthetic in red", fontsize=9)
    return figure
