"""Maps: the whole Earth in degrees, or a region in km about its centre, which suits the poles too."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from torch import Tensor

from seisml.batching import host
from seisml.earth import geodesy
from seisml.earth.network import places
from seisml.report.drawing import FAINT, INK, coastlines, new_axes

_CPU = torch.device("cpu")
_LABEL_PT = 7


@dataclass(frozen=True)
class Chart:
    centre: Tensor | None  # a frame; None for the globe
    half_width_km: float

    @classmethod
    def around(cls, *tables: pd.DataFrame) -> "Chart":
        place = torch.cat([places(table, _CPU) for table in tables])
        if not len(place) or float(place.mean(0).norm()) < 0.9:
            return cls(None, 0)
        middle = geodesy.frame(geodesy.normalised(place.mean(0)))
        low_km, high_km = geodesy.offset_km(middle, place).aminmax(dim=0)
        centre = geodesy.frame(geodesy.displaced(middle, (low_km + high_km) / 2))
        return cls(centre, max(0.56 * float((high_km - low_km).max()), 0.2))

    def project(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return self.project_places(places(table, _CPU))

    def project_places(self, place: Tensor) -> tuple[np.ndarray, np.ndarray]:
        x, y = (
            geodesy.latitude_longitude(place)[::-1]
            if self.centre is None
            else geodesy.offset_km(self.centre, place.cpu()).T
        )
        return host(x), host(y)

    def shores(self) -> np.ndarray:
        if self.centre is None:
            return coastlines("c").T
        middle_deg = float(geodesy.latitude_longitude(self.centre[2])[0])
        reach_deg = (3 * self.half_width_km + 75) / geodesy.KM_PER_DEG
        detail = "i" if self.half_width_km < 500 else "l"
        longitude, latitude = coastlines(detail, middle_deg - reach_deg, middle_deg + reach_deg).T
        shore = np.stack(self.project(pd.DataFrame({"latitude": latitude, "longitude": longitude})))
        shore[:, np.abs(shore).max(axis=0) > 2 * self.half_width_km + 50] = np.nan
        return shore[:, np.convolve(np.isfinite(shore[0]), np.ones(3), "same") > 0]

    def new_map(self, scale: float = 1.0) -> tuple[Figure, Axes]:
        figure, axes = new_axes(*(scale * side for side in ((10, 5) if self.centre is None else (6.4, 5.6))))
        self.draw_ground(axes)
        return figure, axes

    def draw_ground(self, axes: Axes) -> None:
        axes.plot(*self.shores(), color=FAINT, linewidth=0.5, zorder=1.5)
        if self.centre is None:
            axes.set(xlim=(-180, 180), ylim=(-90, 90), xticks=range(-180, 181, 60), yticks=range(-90, 91, 30), aspect=1)
            return
        limits, (east, north) = (-self.half_width_km, self.half_width_km), self.axis_titles()
        axes.set(xlim=limits, ylim=limits, aspect=1, xlabel=east, ylabel=north)

    def axis_titles(self) -> tuple[str, str]:
        if self.centre is None:
            return "Longitude", "Latitude"
        latitude, longitude = (float(angle) for angle in geodesy.latitude_longitude(self.centre[2]))
        return f"km east of {longitude:.3f}°", f"km north of {latitude:.3f}°"

    def draw_stations(self, axes: Axes, stations: pd.DataFrame) -> None:
        x, y = self.project(stations)
        axes.scatter(x, y, 34 if len(x) < 60 else 14, "white", marker="^", edgecolors=INK, linewidths=0.7, zorder=2)
        if len(x) <= 40:
            _label(axes, stations["station"].tolist(), np.column_stack((x, y)))


def _label(axes: Axes, names: list[str], at: np.ndarray) -> None:
    """Each at the first corner of its marker where it covers no marker or label. With no such corner it is left out."""
    axes.apply_aspect()
    at_pt = axes.transData.transform(at) * 72 / axes.figure.dpi
    taken = [Bbox([point - 3, point + 3]) for point in at_pt]
    for name, place, point in zip(names, at, at_pt, strict=True):
        size_pt = np.array([0.68 * len(name), 1]) * _LABEL_PT
        for right, up in ((1, 1), (-1, 1), (1, -1), (-1, -1)):
            offset_pt = np.array([4 * right, 3 * up]) + size_pt * np.minimum([right, up], 0)
            if not (box := Bbox([point + offset_pt, point + offset_pt + size_pt])).count_overlaps(taken):
                axes.annotate(name, place, tuple(offset_pt), textcoords="offset points", fontsize=_LABEL_PT, color=INK)
                taken.append(box)
                break
