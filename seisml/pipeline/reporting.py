"""Choosing what goes into a run's report, and writing a comparison's files."""

import json
import shutil
from pathlib import Path

import pandas as pd
import torch

from seisml.associators.pedal.maps import fitness_maps
from seisml.associators.wceds.associator import Wceds
from seisml.associators.wceds.power import power_about
from seisml.errors import Notes
from seisml.evaluate.compare import Comparison, compare_bulletins
from seisml.io.bulletins import load_bulletin
from seisml.io.csv_table import rows_with, write_table
from seisml.io.files import atomic, write_text
from seisml.pipeline.job import Job
from seisml.pipeline.spans import between
from seisml.pipeline.world import World
from seisml.report import figures
from seisml.report.drawing import png, styled
from seisml.report.fitness import value_maps
from seisml.report.maps import Chart
from seisml.report.mechanisms import mechanism_figure
from seisml.report.page import Chapter, largest_first
from seisml.report.sections import Records, section
from seisml.settings import flat_config
from seisml.source.observations import Hypocentres
from seisml.tables.arrivals import ARRIVAL_COLUMNS
from seisml.tables.bulletin import Bulletin
from seisml.tables.columns import typed
from seisml.tables.times import epoch_s, iso

_COMPARISON_CAPTIONS = {"missed": "Reference events", "false": "This bulletin's events", "ecs": "How well they match"}


def overview_chapter(world: World, events: pd.DataFrame) -> tuple[Chart, Chapter]:
    stations, chapter = world.predictor.network.table, Chapter("Where and when")
    chart = Chart(None, 0) if world.grid.is_global else Chart.around(stations, events)
    with styled():
        chapter.add("Epicentres and stations", figures.event_map(chart, events, stations))
        if len(events):
            chapter.add("Depth section", figures.depth_section(chart, events))
            chapter.add("Events in time", figures.time_line(events))
    return chart, chapter


def chapters(
    job: Job, events: pd.DataFrame, featured: Bulletin, comparison: Comparison | None, folder: Path
) -> list[Chapter]:
    assert job.association is not None
    chart, overview = overview_chapter(job.association.world, events)
    if events.empty:
        return [overview]
    with styled():
        result = [overview, _largest_events(job, featured), *mechanism_chapter(featured)]
        associator = job.association.associator
        result.append(
            _stack(job, associator, chart, events, folder)
            if isinstance(associator, Wceds)
            else _iterations(job, chart, events, featured, folder)
        )
        if comparison is not None:
            result.append(Chapter("Against the reference", str(comparison)))
            for name, figure in figures.comparison_figures(comparison).items():
                result[-1].add(_COMPARISON_CAPTIONS[name], figure)
    return result


def _largest_events(job: Job, featured: Bulletin) -> Chapter:
    assert job.association is not None
    world, records = job.association.world, None
    if job.detection is not None:
        codes = {site.name: site.recorded_as[0] for site in job.detection.sites}
        records = Records(job.detection.waveforms, codes, job.detection.speed)
    chapter, picks = Chapter("The largest events"), featured.picks()
    for row in largest_first(featured.events).index:
        event = featured.events.loc[[row]]
        own, origin_s = picks[picks["event_id"] == event.at[row, "event_id"]], epoch_s(event["time"])[0]
        nearby = (
            own if job.arrivals is None else between(job.arrivals, (origin_s, origin_s + 1.3 * world.timing.duration_s))
        )
        chapter.add(_caption(event.loc[row]), section(event, own, nearby, world.predictor, records))
    return chapter


def _iterations(job: Job, chart: Chart, events: pd.DataFrame, featured: Bulletin, folder: Path) -> Chapter:
    assert job.association is not None
    world, largest = job.association.world, largest_first(featured.events)[:1]
    origin_s, first_s = epoch_s(largest["time"])[0], world.timing.first_s
    window_s = (origin_s - 0.3 * first_s, origin_s + 1.15 * first_s)
    near = events[pd.Series(epoch_s(events["time"]) - origin_s, events.index).between(-0.6 * first_s, 0.6 * first_s)]
    near = near.sort_values("n_associated", ascending=False, kind="stable")[:3]
    arrivals = typed(
        rows_with(folder / "arrivals.csv", "time", lambda text: text.between(*map(iso, window_s))), ARRIVAL_COLUMNS
    )
    associations = rows_with(folder / "associations.csv", "event_id", lambda ids: ids.isin(near["event_id"])).cells
    removed = [associations["arrival_id"][associations["event_id"] == event_id] for event_id in near["event_id"]]
    chapter = Chapter(
        "How PEDAL sees it",
        "The spatial fitness about the time of the largest event. Each iteration removes the ringed event's arrivals.",
    )
    if len(arrivals) > 1:
        place, maps = fitness_maps(
            world.grid,
            world.predictor,
            world.timing,
            arrivals.reset_index(drop=True),
            removed,
            largest["depth_km"].iloc[0],
        )
        panels = [
            (f"Iteration {n + 1}" if n < len(near) else "What is left", values, near[n : n + 1])
            for n, values in enumerate(maps)
        ]
        chapter.add("Fitness by iteration", value_maps(chart, place, panels, world.predictor.network.table, "Fitness"))
    return chapter


def _stack(job: Job, wceds: Wceds, chart: Chart, events: pd.DataFrame, folder: Path) -> Chapter:
    assert job.association is not None and job.detection is not None
    chapter = Chapter(
        "How WCEDS sees it",
        "The best hypothesis's power before any energy is removed, and the power about the largest event.",
    )
    with pd.read_csv(folder / "stack.csv", chunksize=200_000, parse_dates=["time"]) as chunks:
        n_pooled = max(
            round((job.reported_s[1] - job.reported_s[0]) / job.association.world.timing.first_s * 20 / 4000), 1
        )
        trace = pd.concat([chunk.loc[chunk["power"].groupby(chunk.index // n_pooled).idxmax()] for chunk in chunks])
    chapter.add("The stack in time", figures.stack_trace(trace, events))

    largest, world = largest_first(events)[:1], job.association.world
    origin_s = float(epoch_s(largest["time"])[0])
    window_s = (origin_s // 1 - 20, (origin_s + world.timing.duration_s) // 1 + 20)
    onsets = job.detection.over([window_s], window_s).onsets
    assert onsets is not None
    place = world.grid.sheet(70)
    trials = Hypocentres(
        place, torch.full_like(place[:, 0], largest["depth_km"].iloc[0]), torch.zeros_like(place[:, 0])
    )
    traces = wceds.coarse_traces(onsets, origin_s) if world.grid.is_global else wceds.fine_traces(onsets, origin_s)
    power = power_about(traces, world.predictor, trials, 4).amax(1)
    chapter.add(
        "Power map",
        value_maps(chart, place, [(_caption(largest.iloc[0]), power, largest)], world.predictor.network.table, "Power"),
    )
    return chapter


def mechanism_chapter(bulletin: Bulletin) -> list[Chapter]:
    """None, if no event was large enough to try."""
    tensors = bulletin.sizes.get("tensors", pd.DataFrame())
    if tensors.empty:
        return []
    doubtful = tensors[tensors["constrained"] == 0]
    chapter = Chapter(
        "Mechanisms", "\n".join(f"{row.event_id}: unconstrained, since {row.reason}." for row in doubtful.itertuples())
    )
    fits = bulletin.sizes["waveform_fits"]
    with styled():
        for _, tensor in tensors[tensors["constrained"] == 1].nlargest(10, "mw").iterrows():
            chapter.add(
                f"Event {tensor['event_id']}", mechanism_figure(tensor, fits[fits["event_id"] == tensor["event_id"]])
            )
    return [chapter]


def _caption(event: pd.Series) -> str:
    size = "" if pd.isna(event["magnitude"]) else f", {event['magnitude_type']} {event['magnitude']:.1f}"
    return f"{event['time']:%Y-%m-%d %H:%M:%S}{size}, {event['depth_km']:.1f} km deep, {event['n_stations']} stations"


def score_run(folder: Path, settings: object, reference: Bulletin, notes: Notes) -> Comparison:
    comparison = compare_bulletins(load_bulletin(folder, notes), reference)
    write_comparison(folder / "comparison", comparison)
    log_scores(folder / "tensorboard", settings, comparison)
    return comparison


def write_comparison(folder: Path, comparison: Comparison) -> None:
    write_table(folder / "matched_events.csv", comparison.events)
    write_table(folder / "matched_reference.csv", comparison.reference)
    write_text(folder / "scores.json", json.dumps(comparison.scores, indent=2) + "\n")
    with styled():
        for name, figure in figures.comparison_figures(comparison).items():
            with atomic(folder / f"{name}.png") as scratch:
                scratch.write_bytes(png(figure))


def log_scores(folder: Path, settings: object, comparison: Comparison) -> None:
    """With the settings as hyperparameters, so that the runs of a sweep can be compared in TensorBoard."""
    from torch.utils.tensorboard import SummaryWriter  # slow to import, and only some runs need it

    shutil.rmtree(folder, ignore_errors=True)
    scores = {
        f"validation/{name}": value
        for name, value in comparison.scores.items()
        if isinstance(value, int | float) and not name.startswith("max_")
    }
    with SummaryWriter(str(folder)) as writer:
        writer.add_hparams(
            {name: value if isinstance(value, int | float) else str(value) for name, value in flat_config(settings)},
            scores,
            run_name=".",
        )
