"""A bulletin from wherever it is kept: a folder of tables, a table of events, CSS tables, or a bulletin file."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import obspy
import pandas as pd

from seisml.errors import InputError, Notes, counted
from seisml.io.archive import find_files
from seisml.io.catalogs import catalog_tables, is_table, read_catalog
from seisml.io.css import origin_file, read_css
from seisml.io.csv_table import read_table
from seisml.io.inputs import as_path, load_arrivals, table_in, table_meant_by
from seisml.io.many_files import id_prefixes, is_many, read_each
from seisml.tables.arrivals import ARRIVAL_COLUMNS, check_arrivals, ids_of_first_copies, in_time_order, is_rejected_pick
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, REQUIRED, WEIGHT_COLUMNS, Bulletin, check_events
from seisml.tables.columns import Column, RawTable, conform, typed
from seisml.tables.layouts import pick_time_key
from seisml.tables.sizes import SIZE_TABLES

_EVENT_ID = Column("event_id", "text", synonyms=("event_index", "evid", "event_idx", "eventid"))
_EVENT_TABLES = ("events", "reference_events", "event", "catalog")
_EVENT_GAP_S = 20.0


def load_bulletin(source: Any, notes: Notes, what: str = "bulletin") -> Bulletin:
    if all(isinstance(getattr(source, name, None), pd.DataFrame) for name in ("events", "associations", "arrivals")):
        given = source._bulletin() if hasattr(source, "_bulletin") else source  # a Result's has its magnitudes
        return Bulletin(
            conform(given.events, (*EVENT_COLUMNS, *[REQUIRED] * (REQUIRED.name in given.events))),
            conform(given.associations, ASSOCIATION_COLUMNS),
            conform(given.arrivals, ARRIVAL_COLUMNS),
            getattr(given, "sizes", {}),
        )
    if isinstance(source, pd.DataFrame):
        return Bulletin(check_events(RawTable.of(source, what), notes))
    if isinstance(source, obspy.Catalog):
        return _checked(*catalog_tables(source, f"the {what}", notes), notes)
    path = as_path(source, what)
    if path.is_dir() and (events_path := table_meant_by(path, notes, *_EVENT_TABLES)):
        bulletin = _read_folder(path, events_path, notes)
        n_lacking = int(bulletin.events["n_associated"].sum()) - len(bulletin.associations)
        if n_lacking > 0 and (path / "run.json").is_file() and events_path.name == "events.csv":
            notes.add(f"{path}: associations.csv lacks {counted(n_lacking, 'pick')} that events.csv counts")
        return bulletin
    if css_path := origin_file(path):
        return _checked(*read_css(css_path), notes)
    if not is_many(path):
        return _read_file(path, notes)
    if (path / "run.json").is_file():
        raise InputError(f"{path}: not a bulletin; it has no events.csv, reference_events.csv or CSS origin table")
    return _joined(read_each(path, _read_file, notes))


def _read_file(path: Path, notes: Notes) -> Bulletin:
    if not is_table(path) and (catalog := read_catalog(path, notes)) is not None:
        return _checked(*catalog_tables(catalog, str(path), notes), notes)
    raw = read_table(path, EVENT_COLUMNS, "events")
    id_key = raw.key_among((EVENT_COLUMNS[0].name, *EVENT_COLUMNS[0].synonyms))
    if not (id_key and pick_time_key(raw)):
        return Bulletin(check_events(raw, notes))
    # Each pick stands beside its event, and each of the two readings would name the other's columns as passed over.
    events = check_events(raw.aside().rows(~raw.column(id_key).duplicated()))
    picks = check_arrivals(
        raw.aside().replacing([id_key], event_id=raw.column(id_key)), Notes(), (_EVENT_ID, *WEIGHT_COLUMNS)
    )
    notes.add(f"{path}: read as {counted(len(events), 'event')} with {counted(len(picks), 'pick')}, a row for each")
    return Bulletin(events, conform(picks, ASSOCIATION_COLUMNS), conform(picks, ARRIVAL_COLUMNS))


def _joined(bulletins: dict[Path, Bulletin]) -> Bulletin:
    for key, table in (("event_id", "events"), ("arrival_id", "arrivals")):
        prefixes = id_prefixes({path: getattr(own, table)[key] for path, own in bulletins.items()})
        bulletins = {
            path: Bulletin.of_tables(
                {
                    name: t.assign(
                        **{c: (prefixes[path] + t[c]).where(t[c] != "", "") for c in (key, f"parent_{key}") if c in t}
                    )
                    for name, t in own.tables().items()
                }
            )
            for path, own in bulletins.items()
        }
    whole = Bulletin.join(list(bulletins.values()))
    events = whole.events.sort_values("time", kind="stable", ignore_index=True)
    return Bulletin(events, whole.associations, in_time_order(whole.arrivals))


def load_picks(source: Any, notes: Notes) -> pd.DataFrame:
    """The picks of tables or bulletins that are not rejected, with their event_id."""
    if isinstance(source, str | PathLike):
        path = as_path(source, "picks")
        source = table_meant_by(path, notes, "picks", "reference_picks") or path
    if not (_holds_tables(source) if isinstance(source, Path) else isinstance(source, pd.DataFrame)):
        picks = load_bulletin(source, notes, "picks").picks()
    else:
        picks = _with_event_ids(source, notes)
    return picks[~is_rejected_pick(picks)].reset_index(drop=True)


def _with_event_ids(source: Any, notes: Notes) -> pd.DataFrame:
    """With no ids, picks close in time count as one event."""
    picks = load_arrivals(source, notes, (_EVENT_ID, *WEIGHT_COLUMNS))
    by_time = "t" + (picks["time"].diff() > pd.Timedelta(seconds=_EVENT_GAP_S)).cumsum().astype(str)
    is_loose = picks["event_id"].str.fullmatch(r"(.*:)?-1(\.0)?")  # GaMMA's mark of no event
    if is_loose.any():
        notes.add(f"{counted(int(is_loose.sum()), 'pick')} with the event id -1, which is taken for none")
    return picks.assign(event_id=picks["event_id"].mask(is_loose | (picks["event_id"] == ""), by_time))


def _holds_tables(path: Path) -> bool:
    if origin_file(path) or table_in(path, *_EVENT_TABLES):
        return False
    return any(map(is_table, find_files(str(path), Notes()))) if is_many(path) else is_table(path)


def _read_folder(folder: Path, events_path: Path, notes: Notes) -> Bulletin:
    events = read_table(events_path, EVENT_COLUMNS)
    if associations_path := table_in(folder, "associations", "reference_associations"):
        arrivals_path = table_in(folder, "arrivals")
        arrivals = read_table(arrivals_path, ARRIVAL_COLUMNS) if arrivals_path else None
        bulletin = _checked(events, read_table(associations_path, ASSOCIATION_COLUMNS), arrivals, notes)
        return replace(bulletin, sizes=read_sizes(folder))
    bulletin = Bulletin(check_events(events, notes))
    names = ("reference_picks", "picks") if events_path.name.startswith("reference") else ("picks", "reference_picks")
    if not (picks_path := table_in(folder, *names)):
        return bulletin
    picks = _with_event_ids(picks_path, notes)
    associations = picks[picks["event_id"].isin(bulletin.events["event_id"])]
    if n_loose := len(picks) - len(associations):
        notes.add(f"{picks_path}: {counted(n_loose, 'pick')} with no event_id of {events_path.name} stay unassociated")
    return Bulletin(bulletin.events, conform(associations, ASSOCIATION_COLUMNS), conform(picks, ARRIVAL_COLUMNS))


def read_sizes(folder: Path) -> dict[str, pd.DataFrame]:
    """The size tables of one of our own runs."""
    paths = {name: folder / f"{name}.csv" for name in SIZE_TABLES}
    if not all(path.is_file() for path in paths.values()):
        return {}
    return {
        name: conform(typed(read_table(paths[name], columns), columns), columns)
        for name, columns in SIZE_TABLES.items()
    }


def _checked(
    raw_events: RawTable, raw_associations: RawTable | None, raw_arrivals: RawTable | None, notes: Notes
) -> Bulletin:
    events = check_events(raw_events, notes)
    if raw_associations is None:
        return Bulletin(events)
    associations = typed(raw_associations, ASSOCIATION_COLUMNS)
    known = associations["event_id"].isin(events["event_id"])
    if not known.all():
        notes.add(
            f"{raw_associations.source}: {counted(int((~known).sum()), 'row')} of events that are not listed left out"
        )
    associations = conform(associations[known], ASSOCIATION_COLUMNS)
    if raw_arrivals is None:
        return Bulletin(events, associations)
    arrivals = check_arrivals(raw_arrivals, notes, in_any_order=True)
    if len(arrivals) < len(raw_arrivals.cells):
        ids = associations["arrival_id"]
        associations = associations.assign(arrival_id=ids.map(ids_of_first_copies(raw_arrivals)).fillna(ids))
        associations = conform(associations.drop_duplicates(["event_id", "arrival_id"]), ASSOCIATION_COLUMNS)
    if n_unlisted := int((~associations["arrival_id"].isin(arrivals["arrival_id"])).sum()):
        notes.add(f"{raw_associations.source}: {counted(n_unlisted, 'row')} of arrivals that are not listed")
    return Bulletin(events, associations, arrivals)
