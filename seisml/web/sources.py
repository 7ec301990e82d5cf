"""What a run made by itself, from the tables of a finished one or from a live one's database."""

import json
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from seisml.errors import InputError, Notes, log
from seisml.io.bulletins import load_bulletin
from seisml.io.csv_table import read_table
from seisml.io.inputs import table_in
from seisml.pipeline.spans import Range
from seisml.store.database import ORIGIN_COLUMNS, Database
from seisml.store.review_matching import Automatic, is_near
from seisml.tables.arrivals import AVAILABILITY_COLUMNS, in_time_order
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, Bulletin
from seisml.tables.columns import Column, conform, empty, typed
from seisml.tables.sizes import SIZE_TABLES
from seisml.tables.times import epoch_s

_FEW_EVENTS = 5000  # whose picks are read in a second or two


class Source(Automatic, Protocol):
    def stamp(self) -> str:
        """Changes when the origins do."""

    def origins(self) -> pd.DataFrame:
        """Of ``ORIGIN_COLUMNS``, whatever their status."""

    def magnitudes(self) -> pd.DataFrame: ...

    def arrivals(self, range_s: Range) -> pd.DataFrame:
        """In time order, each with the ``event_id`` that holds it, or an empty one."""

    def availability(self, range_s: Range) -> pd.DataFrame | None: ...

    def versions(self, event_id: str) -> list[dict[str, Any]]: ...


@dataclass(frozen=True)
class _Details:
    whole: Bulletin
    arrival_s: np.ndarray
    arrival_ids: pd.Index
    holder: np.ndarray  # each arrival's event
    rows: dict[str, dict[Any, np.ndarray]]  # by table and event


class FinishedRun:
    """The events at once, and their picks while the catalog is already up, since there may be millions."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._events_path = table_in(folder, "events", "reference_events")
        if self._events_path is None:
            raise InputError(f"{folder}: holds no events; serve takes the folder of a finished run, or of a live one")
        self._loaded, self._are_picks_wanted = "", threading.Event()
        self.origins()

    def stamp(self) -> str:
        """A rerun is taken up once it has written its events."""
        assert self._events_path is not None
        try:
            return str(self._events_path.stat().st_mtime_ns)
        except OSError:
            return self._loaded

    def origins(self) -> pd.DataFrame:
        with self._lock:
            if (stamp := self.stamp()) != self._loaded:
                events = load_bulletin(self._events_path, Notes()).events.assign(status="completed")
                screened = self._table("screened", EVENT_COLUMNS).assign(status="screened")
                self._origins = conform(pd.concat([events, screened]).assign(version=1), ORIGIN_COLUMNS)
                self._loaded, self._details = stamp, Future[_Details]()
                threading.Thread(target=self._load_details, args=(self._details,), daemon=True).start()
                if len(events) < _FEW_EVENTS:
                    self.read_ahead()
            return self._origins

    def read_ahead(self) -> None:
        """Reading many picks slows all else in the process, so it waits until the catalog is out or they are needed."""
        self._are_picks_wanted.set()

    def _loaded_details(self) -> _Details:
        self.read_ahead()
        return self._details.result()

    def _table(self, name: str, columns: tuple[Column, ...]) -> pd.DataFrame:
        path = self._folder / f"{name}.csv"
        return typed(read_table(path, columns), columns) if path.exists() else empty(columns)

    def _load_details(self, details: Future[_Details]) -> None:
        self._are_picks_wanted.wait()
        try:
            whole = load_bulletin(self._folder, Notes())
            associations = pd.concat([whole.associations, self._table("screened_associations", ASSOCIATION_COLUMNS)])
            whole = replace(whole, associations=associations, arrivals=in_time_order(whole.arrivals))
            holder = associations.drop_duplicates("arrival_id").set_index("arrival_id")["event_id"]
            ids = pd.Index(whole.arrivals["arrival_id"])
            tables = {"associations": associations, **whole.sizes}
            rows = {name: table.groupby("event_id").indices for name, table in tables.items()}
            details.set_result(
                _Details(whole, epoch_s(whole.arrivals["time"]), ids, holder.reindex(ids).fillna("").to_numpy(), rows)
            )
        except Exception as error:  # raised again for each request that needs them
            log.warning("%s", error)
            details.set_exception(error)

    def bulletin(self, event_ids: Sequence[str]) -> Bulletin:
        origins, details, none = self.origins(), self._loaded_details(), np.empty(0, int)
        tables = {
            name: details.whole.tables()[name]
            .iloc[np.concatenate([none, *(rows.get(event_id, none) for event_id in event_ids)])]
            .reset_index(drop=True)
            for name, rows in details.rows.items()
        }
        row = details.arrival_ids.get_indexer(tables["associations"]["arrival_id"])
        tables["arrivals"] = details.whole.arrivals.iloc[np.unique(row[row >= 0])].reset_index(drop=True)
        return Bulletin.of_tables(
            tables | {"events": conform(origins[origins["event_id"].isin(event_ids)], EVENT_COLUMNS)}
        )

    def magnitudes(self) -> pd.DataFrame:
        return self._loaded_details().whole.sizes.get("magnitudes", empty(SIZE_TABLES["magnitudes"]))

    def arrivals(self, range_s: Range) -> pd.DataFrame:
        return self._held(slice(*np.searchsorted(self._loaded_details().arrival_s, range_s)))

    def arrivals_near(self, time_s: np.ndarray, reach_s: float) -> pd.DataFrame:
        return self._held(is_near(self._loaded_details().arrival_s, time_s, reach_s))

    def _held(self, some: slice | np.ndarray) -> pd.DataFrame:
        details = self._loaded_details()
        return details.whole.arrivals[some].assign(event_id=pd.array(details.holder[some], str))

    @cached_property
    def _availability(self) -> pd.DataFrame:
        return self._table("availability", AVAILABILITY_COLUMNS)

    def availability(self, range_s: Range) -> pd.DataFrame | None:
        table = self._availability
        overlaps = (epoch_s(table["end"]) > range_s[0]) & (epoch_s(table["start"]) < range_s[1])
        return table[overlaps] if len(table) else None

    def versions(self, event_id: str) -> list[dict[str, Any]]:
        return []


class LiveRun:
    def __init__(self, path: Path) -> None:
        self._path = path

    @contextmanager
    def open(self, writes: bool = False) -> Iterator[Database]:
        with Database(self._path) as database, database.transaction(writes):
            yield database

    def stamp(self) -> str:
        with self.open() as database:
            return "-".join(str(database.one(f"SELECT max(rowid) FROM {t}")) for t in ("origin_versions", "reviews"))

    def origins(self) -> pd.DataFrame:
        with self.open() as database:
            return database.with_verdicts(database.table("origins"))

    def bulletin(self, event_ids: Sequence[str]) -> Bulletin:
        with self.open() as database:
            listed = pd.Series(list(event_ids), dtype=str).to_json(orient="values")
            found = database.bulletin("event_id IN (SELECT value FROM json_each(?))", listed)
            return replace(found, events=conform(database.with_verdicts(found.events), EVENT_COLUMNS))

    def magnitudes(self) -> pd.DataFrame:
        with self.open() as database:
            return database.table("magnitudes")

    def arrivals(self, range_s: Range) -> pd.DataFrame:
        standing = (
            "event_id IN (SELECT event_id FROM origins WHERE status != 'withdrawn' AND time BETWEEN ?1 - 3600 AND ?2)"
        )
        with self.open() as database:
            free = database.table("arrivals", "time BETWEEN ? AND ?", *range_s).assign(event_id="")
            held = database.table("picks", f"{standing} AND time BETWEEN ?1 AND ?2", *range_s)
        return in_time_order(pd.concat([held, free]).drop_duplicates("arrival_id"))

    def arrivals_near(self, time_s: np.ndarray, reach_s: float) -> pd.DataFrame:
        near = "rowid IN (SELECT a.rowid FROM json_each(?1) JOIN arrivals a ON time BETWEEN value - ?2 AND value + ?2)"
        standing = (
            "event_id IN (SELECT event_id FROM json_each(?1) JOIN origins ON time BETWEEN value - 3600 AND value + 60 "
            "WHERE status != 'withdrawn')"
        )
        with self.open() as database:
            free = database.table("arrivals", near, json.dumps(time_s.tolist()), reach_s).assign(event_id="")
            held = database.table("picks", standing, json.dumps(np.unique(60 * np.ceil(time_s / 60)).tolist()))
        held = held[is_near(epoch_s(held["time"]), time_s, reach_s)]
        return pd.concat([held, free]).drop_duplicates("arrival_id")

    def availability(self, range_s: Range) -> pd.DataFrame | None:
        with self.open() as database:
            table = database.table("availability", '"end" > ? AND start < ?', *range_s)
        return table if len(table) else None

    def versions(self, event_id: str) -> list[dict[str, Any]]:
        with self.open() as database:
            return database.records("SELECT * FROM origin_versions WHERE event_id = ? ORDER BY version", event_id)
