"""The live database. A cycle's changes are one transaction, so a kill at any moment leaves a whole state."""

import json
import os
import re
from typing import Any

import pandas as pd

from seisml.io.files import read_bytes, writing
from seisml.store.bulletin_file import PER_EVENT, BulletinFile
from seisml.tables.arrivals import ARRIVAL_COLUMNS, AVAILABILITY_COLUMNS
from seisml.tables.bulletin import EVENT_COLUMNS, Bulletin, flagged
from seisml.tables.columns import Column, conform

FILE_NAME, RECEIPTS_FILE = "live.sqlite", "live.alerts-delivered"
SCHEMA_VERSION = 3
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
    **PER_EVENT,
}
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


class Database(BulletinFile):
    version, columns, journal_mode = SCHEMA_VERSION, TABLES, "WAL"
    first_schema, later_schema = _OTHER_SCHEMA, _SINCE_VERSION_2

    def state(self, name: str, default: Any = None) -> Any:
        text = self.one("SELECT value FROM state WHERE name = ?", name)
        return default if text is None else json.loads(text)

    def set_state(self, **values: Any) -> None:
        self.sql.executemany(
            "REPLACE INTO state VALUES (?, ?)", [(name, json.dumps(value)) for name, value in values.items()]
        )

    def unsent_alerts(self) -> set[str]:
        queued = {row[0] for row in self.sql.execute("SELECT alert_id FROM alerts WHERE sent_s IS NULL")}
        return queued and queued - set(self.receipts())

    def receipts(self) -> dict[str, float]:
        """When each alert was answered. They lie in a file of their own, which takes no lock."""
        path = self.path.with_name(RECEIPTS_FILE)
        lines = read_bytes(path).decode(errors="replace").splitlines() if path.exists() else []
        return {found[2]: float(found[1]) for line in lines if (found := re.fullmatch(r"(\d+\.\d+) (.+);", line))}

    def add_receipt(self, alert_id: str, sent_s: float) -> None:
        """On a new line and with an end mark, so that one cut short by a kill is no receipt and spoils no other."""
        with writing(path := self.path.with_name(RECEIPTS_FILE)), path.open("a", encoding="utf-8") as file:
            print(f"\n{sent_s:.3f} {alert_id};", end="", file=file, flush=True)
            os.fsync(file.fileno())

    def with_verdicts(self, events: pd.DataFrame) -> pd.DataFrame:
        """Each event's latest, as a flag."""
        verdict = events["event_id"].map(dict(self.sql.execute("SELECT event_id, verdict FROM reviews ORDER BY rowid")))
        for name in ("confirmed", "rejected"):
            events = events.assign(flags=flagged(events["flags"], verdict == name, name))
        return events

    def whole_bulletin(self) -> Bulletin:
        """All that is published, with reviews as flags, and the unassociated arrivals too."""
        bulletin = self.bulletin(f"{PUBLISHED} ORDER BY time")
        events = self.with_verdicts(conform(bulletin.events, EVENT_COLUMNS))
        arrivals = pd.concat([self.table("arrivals"), bulletin.arrivals]).drop_duplicates("arrival_id")
        return Bulletin(
            events,
            bulletin.associations,
            arrivals.sort_values(["time", "network", "station", "phase"], ignore_index=True),
            bulletin.sizes,
        )
