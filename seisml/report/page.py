"""``report.html``: one file that needs nothing from outside."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from seisml import __version__
from seisml.io.files import write_text
from seisml.report.drawing import data_uri
from seisml.tables.times import iso_times

_MOST_ROWS = 500
_COLUMNS = {
    "time": ("Origin time, UTC", "{}"),
    "latitude": ("Latitude", "{:.4f}"),
    "longitude": ("Longitude", "{:.4f}"),
    "depth_km": ("Depth, km", "{:.1f}"),
    "magnitude": ("Magnitude", "{:.1f}"),
    "magnitude_type": ("Type", "{}"),
    "probability": ("Probability", "{:.2f}"),
    "n_stations": ("Stations", "{}"),
    "n_associated": ("Arrivals", "{}"),
    "rms_s": ("RMS, s", "{:.2f}"),
    "semi_major_km": ("90% error, km", "{:.1f}"),
    "region": ("Region", "{}"),
    "flags": ("Flags", "{}"),
}


@dataclass
class Chapter:
    title: str
    text: str = ""
    pictures: list[tuple[str, str, bool]] = field(default_factory=list)  # caption, data URI, is wide

    def add(self, caption: str, figure: Figure) -> None:
        self.pictures.append((caption, data_uri(figure), figure.get_figwidth() > 9.5))


def largest_first(events: pd.DataFrame) -> pd.DataFrame:
    return events.sort_values(["magnitude", "n_associated"], ascending=False, kind="stable")


def write_report(
    path: Path, summary: list[str], notes: list[str], chapters: list[Chapter], events: pd.DataFrame
) -> None:
    shown = largest_first(events)[:_MOST_ROWS].sort_values("time")
    shown = shown.assign(time=iso_times(shown["time"]).str[:22].str.replace("T", " "))
    names = [name for name in _COLUMNS if (shown[name].notna() & (shown[name] != "")).any()]
    rows = [
        ["" if pd.isna(row[name]) else _COLUMNS[name][1].format(row[name]) for name in names]
        for row in shown.to_dict("records")
    ]
    template = Environment(loader=PackageLoader("seisml.report", ""), autoescape=True).get_template("report.html.j2")
    headers = [_COLUMNS[name][0] for name in names]
    page = template.render(
        summary=summary,
        notes=notes,
        chapters=chapters,
        headers=headers,
        rows=rows,
        n_events=len(events),
        version=__version__,
    )
    write_text(path, page)
