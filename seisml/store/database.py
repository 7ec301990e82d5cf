"""The live database. A cycle's changes are one transaction, so a kill at any moment leaves a whole state."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from seisml.errors import InputError
from seisml.tables.arrivals import ARRIVAL_COLUMNS, AVAILABILITY_COLUMNS
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, Bulletin, flagged
from seisml.tables.columns import Column, conform
from seisml.tables.sizes import SIZE_TABLES
from seisml.tables.times import epoch_s, from_epoch_s

FILE_NAME = "live.sqlite"
SCHEMA_VERSION = 2
PUBLISHED = "status IN ('preliminary', 'trusted', 'completed')"
VERDICT = "(SELECT verdict FROM reviews WHERE event_id = origins.event_id ORDER BY rowid DESC)"  # the latest
ORIGIN_COLUMNS = (
    *EVENT_COLUMNS,
    Column("status", "text"),
    Column("version", "count"),
    Column("first_written_s"),
    Column("written_s"),
)
TABLES: dict[str, tuple[Column, ...]] = {
    "origins": ORIGIN_COLUMNS,  # the paper's ORIGIN
    "origin_versions": ORIGIN_COLUMNS,  # and its ORIGIN_EWS
    "arrivals": ARRIVAL_COLUMNS,
    "availability": AVAILABILITY_COLUMNS,
    "associations": ASSOCIATION_COLUMNS,
    # Each event keeps its own copy, since a first look's arrivals are replaced when more data come.
    "picks": (Column("event_id", "text"), *ARRIVAL_COLUMNS),
    **SIZE_TABLES,
}
PER_EVENT = ("associations", "picks", *SIZE_TABLES)
_SQL_TYPES = {"text": "TEXT", "number": "REAL", "count": "INTEGER", "time": "REAL"}  # times are epoch seconds
_OTHER_SCHEMA = (
    "CREATE TABLE state (name TEXT PRIMARY KEY, value TEXT)",
    "CREATE TABLE latencies (station TEXT PRIMARY KEY, newest_s REAL, latency_s REAL)",
    "CREATE TABLE reviews (event_id TEXT, verdict TEXT, written_s REAL)",
    "CREATE TABLE alerts (alert_id TEXT PRIMARY KEY, event_id TEXT, body TEXT, sent_s REAL)",
    "CREATE TABLE packets (network TEXT, station TEXT, location TEXT, channel TEXT, start_s REAL, end_s REAL, "
    "rate_hz REAL, dtype TEXT, samples BLOB, UNIQUE (network, station, start_s, location, channel, end_s))",
    "CREATE INDEX packets_by_end ON packets (end_s)",
    "CREATE UNIQUE INDEX origins_by_id ON origins (event_id)",
    "CREATE UNIQUE INDEX versions_by_id ON origin_versions (event_id, version)",
    "CREATE INDEX origins_by_time ON origins (time)",
    "CREATE INDEX arrivals_by_time ON arrivals (time)",
    'CREATE INDEX availability_by_end ON availability ("end")',
    *(f"CREATE INDEX {name}_by_event ON {name} (event_id)" for name in (*PER_EVENT, "reviews", "alerts")),
)
_SINCE_VERSION_2 = (
    "CREATE TABLE IF NOT EXISTS stretches (channel TEXT, start_s REAL, end_s REAL)",
    "CREATE INDEX IF NOT EXISTS stretches_by_end ON stretches (channel, end_s)",
)


class Database:
    def __init__(self, path: Path, create: bool = False) -> None:
        """Only the run that owns a database creates or migrates it. To others, an older one's new columns are empty."""
        self.path = path
        with self._explained():
            address = f"{path.absolute().as_uri()}?mode={'rwc' if create else 'rw'}"
            self.sql = sqlite3.connect(address, timeout=60, isolation_level=None, uri=True)
            version = self.one("PRAGMA user_version")
            if version == 0 and create:
                self.sql.execute("PRAGMA journal_mode = WAL")
                with self.transaction():
                    for name, columns in TABLES.items():
                        self.sql.execute(
                            f"CREATE TABLE {name} ({', '.join(f'[{c.name}] {_SQL_TYPES[c.kind]}' for c in columns)})"
                        )
                    for statement in _OTHER_SCHEMA:
                        self.sql.execute(statement)
                    self._migrate()
            elif create and 0 < version < SCHEMA_VERSION:
                with self.transaction():
                    self._migrate()
            elif not 0 < version <= SCHEMA_VERSION:
                cause = (
                    f"written in format {version} by a newer seisml; upgrade to open it"
                    if version
                    else "not a seisml database"
                )
                raise InputError(f"{path}: {cause}")

    def _migrate(self) -> None:
        for name, columns in TABLES.items():
            had = {row["name"] for row in self.records(f"PRAGMA table_info({name})")}
            for column in columns:
                if column.name not in had:
                    blank = " DEFAULT ''" if column.kind == "text" else ""
                    self.sql.execute(f"ALTER TABLE {name} ADD COLUMN [{column.name}] {_SQL_TYPES[column.kind]}{blank}")
        for statement in (*_SINCE_VERSION_2, f"PRAGMA user_version = {SCHEMA_VERSION}"):
            self.sql.execute(statement)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.sql.close()

    @contextmanager
    def transaction(self, writes: bool = True) -> Iterator[None]:
        with self._explained():
            self.sql.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            try:
                yield
                self.sql.execute("COMMIT")
            finally:
                if self.sql.in_transaction:
                    self.sql.execute("ROLLBACK")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorname", "") == "SQLITE_FULL":
                raise InputError(
                    f"{self.path}: the disk is full. Nothing is lost: free some space and start again"
                ) from error
            raise InputError(f"{self.path}: {error}") from error

    def one(self, query: str, *values: Any) -> Any:
        row = self.sql.execute(query, values).fetchone()
        return None if row is None else row[0]

    def records(self, query: str, *values: Any) -> list[dict[str, Any]]:
        cursor = self.sql.execute(query, values)
        return [dict(zip((column[0] for column in cursor.description), row, strict=True)) for row in cursor]

    def state(self, name: str, default: Any = None) -> Any:
        text = self.one("SELECT value FROM state WHERE name = ?", name)
        return default if text is None else json.loads(text)

    def set_state(self, **values: Any) -> None:
        self.sql.executemany(
            "REPLACE INTO state VALUES (?, ?)", [(name, json.dumps(value)) for name, value in values.items()]
        )

    def n_unsent_alerts(self) -> int:
        return self.one("SELECT count(*) FROM alerts WHERE sent_s IS NULL")

    def insert(self, name: str, table: pd.DataFrame) -> None:
        if len(table):
            columns = [
                epoch_s(table[c.name]).tolist()
                if c.kind == "time"
                else table[c.name].to_numpy(object, na_value=None).tolist()
                for c in TABLES[name]
            ]
            names = ", ".join(f"[{column.name}]" for column in TABLES[name])
            self.sql.executemany(
                f"REPLACE INTO {name} ({names}) VALUES ({', '.join('?' * len(columns))})", zip(*columns, strict=True)
            )

    def table(self, name: str, condition: str = "1", *values: Any) -> pd.DataFrame:
        """``condition`` is our own SQL; anything from outside goes in ``values``."""
        cursor = self.sql.execute(f"SELECT * FROM {name} WHERE {condition}", values)
        rows, columns = cursor.fetchall(), {}
        stored = dict(zip((about[0] for about in cursor.description), zip(*rows, strict=True), strict=False))
        for column in TABLES[name]:
            cells = stored.get(column.name, ("" if column.kind == "text" else None,) * len(rows))
            plain = pd.array(cells, dtype=str) if column.kind == "text" else np.array(cells, float)
            columns[column.name] = (
                from_epoch_s(plain)
                if column.kind == "time"
                else pd.array(plain, dtype="Int64")
                if column.kind == "count"
                else plain
            )
        return pd.DataFrame(columns)

    def bulletin(self, condition: str, *values: Any) -> Bulletin:
        """The origins that meet the condition, with their own picks and sizes."""
        chosen = f"event_id IN (SELECT event_id FROM origins WHERE {condition}) ORDER BY rowid"
        parts = {name: self.table(name, chosen, *values) for name in PER_EVENT}
        arrivals = conform(parts.pop("picks").drop_duplicates("arrival_id"), ARRIVAL_COLUMNS)
        return Bulletin(self.table("origins", condition, *values), parts.pop("associations"), arrivals, parts)

    def whole_bulletin(self) -> Bulletin:
        """All that is published, with reviews as flags, and the unassociated arrivals too."""
        bulletin = self.bulletin(f"{PUBLISHED} ORDER BY time")
        events = conform(bulletin.events, EVENT_COLUMNS)
        verdict = events["event_id"].map(dict(self.sql.execute("SELECT event_id, verdict FROM reviews ORDER BY rowid")))
        for name in ("confirmed", "rejected"):
            events["flags"] = flagged(events["flags"], verdict == name, name)
        arrivals = pd.concat([self.table("arrivals"), bulletin.arrivals]).drop_duplicates("arrival_id")
        return Bulletin(
            events,
            bulletin.associations,
            arrivals.sort_values(["time", "network", "station", "phase"], ignore_index=True),
            bulletin.sizes,
        )

    def replace_details(self, event_ids: Sequence[str], bulletin: Bulletin) -> None:
        for name in PER_EVENT:
            self.sql.executemany(f"DELETE FROM {name} WHERE event_id = ?", [(event_id,) for event_id in event_ids])
        picks = bulletin.associations[["event_id", "arrival_id"]].merge(bulletin.arrivals)
        for name, table in {"associations": bulletin.associations, "picks": picks, **bulletin.sizes}.items():
            self.insert(name, table)
