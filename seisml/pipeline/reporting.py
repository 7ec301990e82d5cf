"""Choosing what goes into a run's report, and writing a comparison's files."""

import json
from pathlib import Path

import pandas as pd

from seisml.evaluate.compare import Comparison
from seisml.io.csv_table import write_table
from seisml.io.files import atomic, write_text
from seisml.pipeline.job import Job
from seisml.pipeline.spans import between
from seisml.report import figures
from seisml.report.drawing import png, styled
from seisml.report.maps import Chart
from seisml.report.page import Chapter, largest_first
from seisml.report.sections import Records, section
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s

_COMPARISON_CAPTIONS = {"missed": "Reference events", "false": "This bulletin's events", "ecs": "How well they match"}


def chapters(job: Job, events: pd.DataFrame, featured: Bulletin, comparison: Comparison | None) -> list[Chapter]:
    assert job.association is not None
    stations = job.association.setting.predictor.network.table
    chart = Chart(None, 0) if job.association.setting.grid.is_global else Chart.around(stations, events)
    with styled():
        overview = Chapter("Where and when")
        overview.add("Epicentres and stations", figures.event_map(chart, events, stations))
        if events.empty:
            return [overview]
        overview.add("Depth section", figures.depth_section(chart, events))
        overview.add("Events in time", figures.time_line(events))
        result = [overview, _largest_events(job, featured)]
        if comparison is not None:
            result.append(Chapter("Against the reference", str(comparison)))
            for name, figure in figures.comparison_figures(comparison).items():
                result[-1].add(_COMPARISON_CAPTIONS[name], figure)
    return result


def _largest_events(job: Job, featured: Bulletin) -> Chapter:
    assert job.association is not None
    setting, records = job.association.setting, None
    if job.detection is not None:
        codes = {f"{site.network}.{site.station}": site.recorded_as for site in job.detection.sites}
        records = Records(job.detection.waveforms, codes, job.detection.speed)
    chapter, picks = Chapter("The largest events"), featured.picks()
    for row in largest_first(featured.events).index:
        event = featured.events.loc[[row]]
        own, origin_s = picks[picks["event_id"] == event.at[row, "event_id"]], epoch_s(event["time"])[0]
        nearby = own if job.arrivals is None else between(job.arrivals, (origin_s, origin_s + 1.3 * setting.schedule.duration_s))
        chapter.add(_caption(event.loc[row]), section(event, own, nearby, setting.predictor, records))
    return chapter


def _caption(event: pd.Series) -> str:
    size = "" if pd.isna(event["magnitude"]) else f", {event['magnitude_type']} {event['magnitude']:.1f}"
    return f"{event['time']:%Y-%m-%d %H:%M:%S}{size}, {event['depth_km']:.1f} km deep, {event['n_stations']} stations"


def write_comparison(folder: Path, comparison: Comparison) -> None:
    write_table(folder / "matched_events.csv", comparison.events)
    write_table(folder / "matched_reference.csv", comparison.reference)
    write_text(folder / "scores.json", json.dumps(comparison.scores, indent=2) + "\n")
    with styled():
        for name, figure in figures.comparison_figures(comparison).items():
            with atomic(folder / f"{name}.png") as scratch:
                scratch.write_bytes(png(figure))
