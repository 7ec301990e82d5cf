"""``size``: magnitudes and mechanisms of events that the user already has."""

from dataclasses import replace

import numpy as np
import pandas as pd
from tqdm import tqdm

from seisml.device import choose_device
from seisml.errors import Notes, counted
from seisml.io import quakeml
from seisml.io.inputs import as_path, load_stations, load_velocity, load_waveforms
from seisml.pipeline.bulletins import open_bulletin
from seisml.pipeline.chapters import mechanism_chapter
from seisml.pipeline.magnitudes import build_sizer
from seisml.pipeline.metadata import resolve
from seisml.pipeline.search_space import SearchSpace
from seisml.pipeline.sites import match_sites
from seisml.report.page import largest_first, write_report
from seisml.settings import SizeSettings
from seisml.source.screening import annotated, without_size_flags
from seisml.source.size import units
from seisml.store.run_folder import GrowingFiles, fresh_folder
from seisml.tables.bulletin import Bulletin
from seisml.tables.colocated import Colocated
from seisml.tables.stations import with_given_networks, with_listed_networks
from seisml.tables.times import epoch_s

_USUAL_DEPTH_KM = 10.0
_MOST_LISTED = 10
_NEIGHBOURS_S = 450.0  # the end of the ML window at 1,000 km


def run_sizing(settings: SizeSettings) -> str:
    notes, out = Notes(settings.fetch_notes), as_path(settings.out, "out")
    stations, instruments = load_stations(settings.stations, notes)
    given = open_bulletin(settings.events, notes, "events")
    waveforms = load_waveforms(settings.waveforms, notes)
    sites, colocated = match_sites(waveforms.extents, stations, notes), Colocated.of(stations, waveforms.extents, notes)
    stations, given = colocated.stations, colocated.bulletin(given)
    space = SearchSpace.of(
        stations,
        load_velocity(settings.velocity, notes, settings.vp_vs),
        settings.grid,
        choose_device(settings, is_large=False),
    )
    sizer = build_sizer(settings, space, resolve(waveforms, instruments, sites, settings.waveform_unit, notes), sites)
    sizer = replace(sizer, least_for_mw=-np.inf)  # sizes are all that is asked for here
    if n_unknown := int(given.events["depth_km"].isna().sum()):
        notes.add(f"{counted(n_unknown, 'event')} with no depth, taken to be {_USUAL_DEPTH_KM:g} km deep")
    events = (
        given.events.drop(columns="required", errors="ignore")
        .fillna({"depth_km": _USUAL_DEPTH_KM})
        .sort_values("time", kind="stable")
    )
    flags = without_size_flags(events["flags"])
    given = replace(
        given, events=events.assign(flags=flags, magnitude=np.nan, magnitude_type="").reset_index(drop=True)
    )
    if given.arrivals.empty:
        given = Bulletin(given.events)
    arrivals = given.arrivals
    given = replace(given, arrivals=with_listed_networks(arrivals, stations))

    with fresh_folder(settings) as outcome:
        hour = pd.Series(epoch_s(given.events["time"]) // 3600)
        parts = [
            annotated(sizer(given.select(hour == each).associated_only(), notes, given.during(_around_s(each))))
            for each in tqdm(hour.unique(), "Sizing", leave=False, delay=2, disable=None)
        ]
        sized = replace(Bulletin.join(parts), arrivals=with_given_networks(given.arrivals, arrivals))
        tallied = units.tally(sized)
        sized = units.under(units.verdict_on(tallied), sized)
        for note in (*waveforms.take_notes(), *units.notes_on(tallied)):
            notes.add(note)
        with GrowingFiles(outcome.folder) as files:
            files.add_earth(stations, space.predictor.table.model)
            for name, table in sized.tables().items():
                files.add_rows(f"{name}.csv", table)
            files.add_text("bulletin.xml", "".join(quakeml.document(sized)))
        summary = [
            f"Sized {sized.events['magnitude'].notna().sum():,} of {counted(len(sized.events), 'event')}",
            *size_lines(sized),
        ]
        write_report(outcome.folder / "report.html", summary, list(notes), mechanism_chapter(sized), sized.events)
        outcome.summary, outcome.notes = summary, list(notes)
    return "\n".join([*summary, *notes.lines(), f"See {out / 'report.html'}"])


def _around_s(hour: float) -> tuple[float, float]:
    """The origin times whose waves may meet those of an hour's events."""
    return 3600 * hour - _NEIGHBOURS_S, 3600 * (hour + 1) + _NEIGHBOURS_S


def size_lines(bulletin: Bulletin) -> list[str]:
    lines = []
    for event in largest_first(bulletin.events.dropna(subset="magnitude"))[:_MOST_LISTED].itertuples():
        magnitudes, tensors = (
            bulletin.sizes[name][bulletin.sizes[name]["event_id"] == event.event_id]
            for name in ("magnitudes", "tensors")
        )
        parts = [
            f"{m.magnitude_type} {m.magnitude:.2f} ± {m.uncertainty:.2f} ({m.n_stations})"
            for m in magnitudes.itertuples()
        ]
        for tensor in tensors.itertuples():
            plane = f"{tensor.strike1_deg:.0f}/{tensor.dip1_deg:.0f}/{tensor.rake1_deg:.0f}"
            parts.append(
                f"tensor Mw {tensor.mw:.2f}, plane {plane}"
                if tensor.constrained
                else f"mechanism unconstrained: {tensor.reason}"
            )
        lines.append(
            f"{event.event_id}, {event.region}: {'; '.join(parts)}"
            + (f"; {event.magnitude_type} is preferred" if len(magnitudes) > 1 else "")
        )
    return lines
