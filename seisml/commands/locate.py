"""``locate``: the events of a bulletin located again, from its own associations."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from seisml.batching import host
from seisml.device import LARGE_ARRIVALS, choose_device
from seisml.earth import geodesy
from seisml.earth.network import Network, places
from seisml.earth.parameters import GRID
from seisml.errors import InputError, Notes, counted, listing
from seisml.io import quakeml
from seisml.io.inputs import as_path, load_stations, load_velocity, velocity_of_run
from seisml.pipeline.bulletins import open_bulletin
from seisml.pipeline.chapters import overview_chapter
from seisml.pipeline.clocks import Clocks
from seisml.pipeline.delays import DelayTally
from seisml.pipeline.health.channels import displaced_channels
from seisml.pipeline.health.tally import HealthTally
from seisml.pipeline.job import corrected_space
from seisml.pipeline.relocation import relocated
from seisml.pipeline.search_space import SearchSpace
from seisml.pipeline.spans import range_of
from seisml.pipeline.writer import location_lines
from seisml.report.page import write_report
from seisml.report.shifts import shifts_chapter
from seisml.result import Result
from seisml.settings import LocateSettings, plain_config
from seisml.source.parameters import RELOCATION
from seisml.store.run_folder import GrowingFiles, fresh_folder
from seisml.tables.arrivals import is_rejected_pick, is_second_look
from seisml.tables.bulletin import SHIFT_COLUMNS, Bulletin
from seisml.tables.colocated import Colocated
from seisml.tables.columns import conform
from seisml.tables.stations import sites, station_ids, with_given_networks, with_listed_networks
from seisml.tables.times import epoch_s

_MOST_LISTED = 3


def run_location(settings: LocateSettings, tables_only: bool = False) -> str:
    notes, out, source = Notes(), as_path(settings.out, "out"), plain_config(settings)["bulletin"]
    stations, instruments = load_stations(settings.stations, notes)
    if settings.velocity is None and (own := _own_model(settings.bulletin)) is not None:
        notes.add(f"no velocity model was given, so {own if isinstance(own, str) else 'that of the run'} is used")
        settings = replace(settings, velocity=own)
    given = open_bulletin(settings.bulletin, notes)
    _refuse_without_picks(given, stations, source)
    clocks = Clocks.of(settings.corrections, stations, notes, settings.bulletin)
    colocated = Colocated.of(stations, given.arrivals, notes)
    stations, given = colocated.stations, colocated.bulletin(replace(given, arrivals=clocks.arrivals(given.arrivals)))
    picks = given.weighted_picks()
    is_unused = (picks["time_weight"] == 0) & ~is_second_look(picks) & ~is_rejected_pick(picks)
    if settings.all_picks:
        is_lifted = _are_among(given.associations, picks[is_unused])
        weight = given.associations["time_weight"].mask(is_lifted, 1)
        given = replace(given, associations=given.associations.assign(time_weight=weight))
    elif n_unused := int(is_unused.sum()):
        notes.add(f"{counted(n_unused, 'pick')} given with weight 0 have no say; all_picks=true gives them one")
    if settings.corrections is not None:
        notes.add("errors leave out those of the corrections; with delays from these events they are relative")
    space = _space_for(given, stations, settings, notes)
    fixed_km = _fixed_depths_km(given.events, settings.fixed_depth, notes)

    with fresh_folder(settings, **clocks.identity) as outcome:
        bulletin = relocated(given, space, notes, fixed_km)
        shifts, delays = _shifts(given, bulletin), DelayTally(space.predictor)
        delays.add(bulletin)
        if fixed_km is not None and (n_moved := int((abs(bulletin.events["depth_km"] - fixed_km) > 0.001).sum())):
            notes.add(f"{counted(n_moved, 'event')} not at the fixed depth, which is above the ground or off the grid")
        if bulletin.events["magnitude"].notna().any():
            notes.add("magnitudes are as they were given; seisml size measures them from the new places")
        health = HealthTally.of(bulletin, space.predictor).finish(
            displaced_channels(instruments, range_of(bulletin.arrivals))
        )
        summary = [*_summary(bulletin, shifts), *location_lines(bulletin.events, space), *health.lines()]
        events = bulletin.events.sort_values("time", kind="stable", ignore_index=True)
        bulletin = replace(bulletin, events=events, arrivals=with_given_networks(bulletin.arrivals, given.arrivals))
        with GrowingFiles(outcome.folder) as files:
            files.add_earth(stations, space.predictor.table.model)
            for name, table in (bulletin.tables() | {"shifts": shifts, "corrections": delays.table()}).items():
                files.add_rows(f"{name}.csv", table)
            health.write(files, clocks.given)
            if not tables_only:
                files.add_text("bulletin.xml", "".join(quakeml.document(bulletin)))
        if not tables_only:
            chapters = [overview_chapter(space, events)[1], shifts_chapter(shifts), health.chapter()]
            write_report(outcome.folder / "report.html", summary, list(notes), chapters, events)
        outcome.summary, outcome.notes = summary, list(notes)
    return "\n".join([*summary, *notes.lines(), f"See {out / 'report.html'}"])


def _own_model(bulletin: Any) -> str | pd.DataFrame | None:
    if isinstance(bulletin, Result):
        return bulletin._velocity
    return velocity_of_run(as_path(bulletin, "bulletin")) if isinstance(bulletin, str) else None


def _are_among(associations: pd.DataFrame, picks: pd.DataFrame) -> np.ndarray:
    keys = ["event_id", "arrival_id"]
    return pd.MultiIndex.from_frame(associations[keys]).isin(pd.MultiIndex.from_frame(picks[keys]))


def _refuse_without_picks(given: Bulletin, stations: pd.DataFrame, source: str) -> None:
    arrivals, listed = given.associated_only().arrivals, sites(stations)
    if arrivals.empty:
        raise InputError(f"{source}: this bulletin has no associated picks, and events are located from picks")
    if not (ids := station_ids(with_listed_networks(arrivals, listed))).isin(station_ids(listed)).any():
        raise InputError(
            f"{source}: its picks are from other stations ({listing(ids.unique(), 4)}) than those listed "
            f"({listing(station_ids(listed), 4)})"
        )


def _space_for(given: Bulletin, stations: pd.DataFrame, settings: LocateSettings, notes: Notes) -> SearchSpace:
    """What the user left open of the grid makes room for the events as they were given."""
    device = choose_device(settings, len(given.associations) >= LARGE_ARRIVALS, "associate")
    events, grid = given.events, settings.grid
    model, place = load_velocity(settings.velocity, notes, settings.vp_vs), places(events, device)
    network = Network.of(stations, device)
    nearest = torch.cat([torch.cdist(some, network.place).argmin(1) for some in place.split(1024)])
    away_km = host(geodesy.distance_km(place, network.place[nearest]))
    if grid.name == "auto" and not model.volume and np.median(away_km) > RELOCATION.farthest_km:
        grid = replace(grid, name="global")
    space = SearchSpace.of(stations, model, grid, device)
    usual, wanted, is_near = space.grid, grid, away_km < RELOCATION.farthest_km
    is_cramped = host(usual.on_edge(place, torch.full_like(place[:, 0], usual.top_km))) & is_near
    if grid.margin_km is None and is_cramped.any():
        wanted = replace(wanted, margin_km=RELOCATION.room * float(away_km[is_cramped].max()))
    fixed_km = 0 if settings.fixed_depth in (None, "given") else float(settings.fixed_depth or 0)
    deepest_km = events["depth_km"][is_near].fillna(0).to_numpy().max(initial=fixed_km)
    if grid.max_depth_km is None and RELOCATION.room * deepest_km > usual.bottom_km:
        wanted = replace(wanted, max_depth_km=min(RELOCATION.room * float(deepest_km), GRID.deepest_km))
    return corrected_space(
        space if wanted == grid else SearchSpace.of(stations, model, wanted, device), settings, notes
    )


def _fixed_depths_km(events: pd.DataFrame, fixed_depth: str | None, notes: Notes) -> np.ndarray | None:
    if fixed_depth != "given":
        return None if fixed_depth is None else np.full(len(events), float(fixed_depth))
    if n_unknown := int(events["depth_km"].isna().sum()):
        notes.add(f"{counted(n_unknown, 'event')} with no depth to keep, so it is free")
    return events["depth_km"].to_numpy()


def _shifts(given: Bulletin, bulletin: Bulletin) -> pd.DataFrame:
    before, after, cpu = given.events, bulletin.events, torch.device("cpu")
    east_km, north_km = host(geodesy.offset_km(geodesy.frame(places(before, cpu)), places(after, cpu))).T
    picks = bulletin.picks()
    is_outlier = (picks["time_defining"] == 0) & picks["time_residual_s"].notna()
    is_outlier &= (picks["time_weight"] != 0) & ~is_second_look(picks)
    table = pd.DataFrame(
        {
            "event_id": after["event_id"],
            "offset_km": np.hypot(east_km, north_km),
            "east_km": east_km,
            "north_km": north_km,
            "down_km": after["depth_km"].to_numpy() - before["depth_km"].to_numpy(),
            "later_s": epoch_s(after["time"]) - epoch_s(before["time"]),
            "n_outliers": after["event_id"].map(is_outlier.groupby(picks["event_id"]).sum()),
        }
    )
    return conform(table[~after["flags"].str.contains("not_located")].round(3), SHIFT_COLUMNS)


def _summary(bulletin: Bulletin, shifts: pd.DataFrame) -> list[str]:
    events = bulletin.events
    lines = [f"Located {len(shifts):,} of {counted(len(events), 'event')}"]
    if len(left := events["event_id"][events["flags"].str.contains("not_located")]):
        lines.append(
            f"{counted(len(left), 'event')} flagged not_located and left as given, with too few usable picks or from "
            f"beyond the grid: {listing(left, _MOST_LISTED)}"
        )
    if shifts.empty:
        return lines
    farthest = shifts.nlargest(_MOST_LISTED, "offset_km").itertuples()
    down = f", and depths {shifts['down_km'].abs().median():.2f} km" if shifts["down_km"].notna().any() else ""
    n_outliers, rms_s = int(shifts["n_outliers"].sum()), events["rms_s"][events["event_id"].isin(shifts["event_id"])]
    n_used = n_outliers + int(events["n_defining"][events["event_id"].isin(shifts["event_id"])].sum())
    return [
        *lines,
        f"At the median, epicentres moved {shifts['offset_km'].median():.2f} km{down}; shifts.csv has each event",
        "Farthest: " + ", ".join(f"{row.event_id} by {row.offset_km:.1f} km" for row in farthest),
        f"{n_outliers:,} of the {counted(n_used, 'pick')} used are outliers, with time_defining 0; "
        f"the median rms is {rms_s.median():.2f} s",
    ]
