"""What people have made of a run's events. Rows are only ever added, in a file that no run writes to or removes."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from seisml.errors import InputError
from seisml.store.bulletin_file import PER_EVENT, BulletinFile
from seisml.tables.bulletin import EVENT_COLUMNS, Bulletin
from seisml.tables.columns import Column, conform, empty

REVIEWS_FILE = "reviews.sqlite"
FORMAT_VERSION = 2
VERSION_COLUMNS = (
    Column("event_id", "text"),
    Column("version", "count"),
    Column("save", "count"),  # shared by the events that one save changed, which are undone together
    Column("written_s"),
    *(Column(name, "text") for name in ("author", "action", "verdict", "event_type", "comment")),
    # Keys in ``origins``. With no solution, the event is back to what the run made of it.
    Column("solution", "text"),
    Column("original", "text"),  # the automatic event when it was first reviewed, by which a rerun's is known
    Column("is_unfinished", "count"),  # a verdict on a live event, whose later versions it follows
    Column("undoes_to", "count"),  # a version; 0 is the automatic event, and NULL that nothing is left to undo
)
_LATEST = "rowid IN (SELECT max(rowid) FROM versions GROUP BY event_id) AND solution != ''"


class Conflict(InputError):
    """Someone else has saved first."""


@dataclass(frozen=True)
class Change:
    """Of one event, by someone who had ``version`` before them. What is None stays as it was."""

    event_id: str
    version: int
    action: str
    shown: Bulletin  # the event as it stands
    solution: Bulletin | None = None
    verdict: str | None = None  # confirmed, rejected, merged, or empty
    event_type: str | None = None
    comment: str | None = None
    is_unfinished: bool = False


@dataclass(frozen=True)
class Reviews:
    """The latest version of each reviewed event, and its solutions under the event's own id."""

    versions: pd.DataFrame = field(default_factory=lambda: empty(VERSION_COLUMNS))
    solutions: Bulletin = field(default_factory=Bulletin)
    originals: Bulletin = field(default_factory=Bulletin)


class ReviewFile(BulletinFile):
    version, journal_mode = FORMAT_VERSION, "DELETE"  # one file, which can be copied
    columns = {"versions": VERSION_COLUMNS, "origins": EVENT_COLUMNS, **PER_EVENT}  # noqa: RUF012
    first_schema = (
        "CREATE UNIQUE INDEX versions_by_id ON versions (event_id, version)",
        *(f"CREATE INDEX {name}_by_event ON {name} (event_id)" for name in ("origins", *PER_EVENT)),
    )

    def latest(self) -> Reviews:
        versions = self.table("versions", _LATEST)
        solutions, originals = (
            self.bulletin(f"event_id IN (SELECT {key} FROM versions WHERE {_LATEST})").renamed(
                dict(zip(versions[key], versions["event_id"], strict=True))
            )
            for key in ("solution", "original")
        )
        return Reviews(versions, solutions, originals)

    def history(self, event_id: str) -> list[dict[str, Any]]:
        """Each version beside its solution, the first one first."""
        query = (
            "SELECT origins.*, versions.* FROM versions LEFT JOIN origins ON origins.event_id = solution "
            "WHERE versions.event_id = ? ORDER BY version"
        )
        return self.records(query, event_id)

    def rivals_of(self, event_id: str) -> list[str]:
        """The other standing events that hold a pick of this one, if it stands."""
        query = f"""
            WITH standing AS (SELECT event_id, solution FROM versions WHERE {_LATEST} AND verdict IN ('', 'confirmed')),
            held AS (SELECT standing.event_id, arrival_id, time FROM standing JOIN picks ON picks.event_id = solution)
            SELECT DISTINCT event_id FROM held
            WHERE event_id != ?1 AND (arrival_id, time) IN (SELECT arrival_id, time FROM held WHERE event_id = ?1)"""
        return [row["event_id"] for row in self.records(query, event_id)]

    def save(self, changes: Sequence[Change], author: str) -> None:
        """Within a transaction."""
        rows = []
        for change in changes:
            old = self._expecting(change.event_id, change.version)
            row = (old if old.get("solution") else {}) | {"event_id": change.event_id}
            row |= {"version": change.version + 1, "undoes_to": change.version, "action": change.action}
            if not row.get("solution") and len(change.shown.events):
                row["original"] = row["solution"] = self._stored(change.shown)
                row["is_unfinished"] = int(change.is_unfinished)
            if change.solution is not None:
                row |= {"solution": self._stored(change.solution), "is_unfinished": 0}
            given = {name: getattr(change, name) for name in ("verdict", "event_type", "comment")}
            rows.append(row | {name: value for name, value in given.items() if value is not None})
        self._append(rows, author)

    def undo(self, event_id: str, version: int, author: str) -> list[dict[str, Any]]:
        """New versions that repeat those before the last save, for every event that it changed."""
        last = self._expecting(event_id, version)
        if last.get("undoes_to") is None:
            raise InputError(f"{event_id} has no review to undo")
        # The save that made this state, which an undo since may only have brought back.
        made = self._version(event_id, last["undoes_to"] + 1)
        rows = []
        for undone in self.records("SELECT * FROM versions WHERE save = ?", made["save"]):
            now = self._version(undone["event_id"])
            if now["undoes_to"] != undone["undoes_to"]:
                raise Conflict(f"{now['event_id']} was changed by the same save and again since; undo that first")
            before = self._version(now["event_id"], now["undoes_to"])
            rows.append(before | {"event_id": now["event_id"], "version": now["version"] + 1, "action": "undo"})
        self._append(rows, author)
        return rows

    def _version(self, event_id: str, version: int | None = None) -> dict[str, Any]:
        query = "SELECT * FROM versions WHERE event_id = ?1 AND version = coalesce(?2, version) ORDER BY version DESC"
        return next(iter(self.records(query, event_id, version)), {})

    def _expecting(self, event_id: str, version: int) -> dict[str, Any]:
        last = self._version(event_id)
        if last.get("version", 0) != version:
            raise Conflict(
                f"{last.get('author') or 'Someone'} saved version {last.get('version', 0)} of {event_id} "
                f"while you had version {version} open"
            )
        return last

    def _stored(self, one: Bulletin) -> str:
        key = str(self.one("SELECT count(*) FROM origins") + 1)
        one = one.renamed({one.events["event_id"].iloc[0]: key})
        self.insert("origins", one.events)
        self.replace_details([], one)
        return key

    def _append(self, rows: list[dict[str, Any]], author: str) -> None:
        save = self.one("SELECT coalesce(max(save), 0) + 1 FROM versions")
        table = pd.DataFrame(rows).assign(save=save, author=author, written_s=time.time())
        self.insert("versions", conform(table, VERSION_COLUMNS))


def read_reviews(folder: Path) -> Reviews:
    if not has_reviews(folder):
        return Reviews()
    with ReviewFile(folder / REVIEWS_FILE) as file, file.transaction(writes=False):
        return file.latest()


def has_reviews(folder: Path) -> bool:
    """A kill during the very first save leaves an empty file."""
    path = folder / REVIEWS_FILE
    return path.is_file() and path.stat().st_size > 0
