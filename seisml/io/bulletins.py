"""A bulletin from wherever it is kept: a folder of tables, a table of events, or a bulletin file."""

from pathlib import Path
from typing import Any

import pandas as pd

from seisml.errors import InputError, Notes, counted
from seisml.io.csv_table import read_table
from seisml.io.inputs import as_path, raw_table, table_in
from seisml.tables.arrivals import ARRIVAL_COLUMNS, check_arrivals
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, Bulletin, check_events, with_picks
from seisml.tables.columns import Column, conform, typed

_EVENT_GAP_S = 20.0


def load_bulletin(source: Any, notes: Notes, what: str = "bulletin") -> Bulletin:
    if all(isinstance(getattr(source, name, None), pd.DataFrame) for name in ("events", "associations", "arrivals")):
        return Bulletin(source.events, source.associations, source.arrivals)
    if not isinstance(source, pd.DataFrame) and as_path(source, what).is_dir():
        return _read_folder(as_path(source, what), notes)
    return Bulletin(check_events(raw_table(source, what, EVENT_COLUMNS)))


def load_picks(source: Any, notes: Notes) -> pd.DataFrame:
    """Picks with their event_id, from a table or a bulletin. With no ids, picks close in time count as one event."""
    path = as_path(source, "picks")
    if path.is_dir() and (own := table_in(path, "picks", "reference_picks")):
        path = own
    if path.is_dir():
        return load_bulletin(path, notes).picks()
    picks = check_arrivals(
        read_table(path, ARRIVAL_COLUMNS), notes, (Column("event_id", "text", synonyms=("event_index", "evid")),)
    )
    by_time = "t" + (picks["time"].diff() > pd.Timedelta(seconds=_EVENT_GAP_S)).cumsum().astype(str)
    return picks.assign(event_id=picks["event_id"].mask(picks["event_id"] == "", by_time))


def _read_folder(folder: Path, notes: Notes) -> Bulletin:
    events_path = table_in(folder, "events", "reference_events", "event", "catalog")
    if events_path is None:
        raise InputError(f"{folder}: not a bulletin; it has neither events.csv nor reference_events.csv")
    events = check_events(read_table(events_path, EVENT_COLUMNS))
    associations_path = table_in(folder, "associations", "reference_associations")
    if associations_path is None:
        picks_path = table_in(folder, "picks", "reference_picks")
        return with_picks(events, read_table(picks_path, ARRIVAL_COLUMNS), notes) if picks_path else Bulletin(events)

    associations = typed(read_table(associations_path, ASSOCIATION_COLUMNS), ASSOCIATION_COLUMNS)
    known = associations["event_id"].isin(events["event_id"])
    if not known.all():
        notes.add(
            f"{associations_path}: {counted(int((~known).sum()), 'row')} of events not in {events_path.name} left out"
        )
    associations = conform(associations[known], ASSOCIATION_COLUMNS)
    arrivals_path = table_in(folder, "arrivals")
    if arrivals_path is None:
        return Bulletin(events, associations)
    return Bulletin(events, associations, check_arrivals(read_table(arrivals_path, ARRIVAL_COLUMNS), notes))
