"""Saving a review as a new version, and undoing one."""

import sqlite3
import threading
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from obspy.core.event.header import EventType
from pydantic import BaseModel, Field

from seisml.associators.convert import event_ids
from seisml.errors import InputError, Notes, listing
from seisml.pipeline.live.verdicts import copy_verdicts
from seisml.store.review_matching import SEARCHED_S, is_near, timed_picks, with_onsets
from seisml.store.reviewed import saved_picks
from seisml.store.reviews import REVIEWS_FILE, Change, Conflict, ReviewFile, has_reviews
from seisml.store.work import digest
from seisml.tables.bulletin import Bulletin, without_flags
from seisml.tables.evaluation import event_type
from seisml.tables.times import epoch_s
from seisml.web.drafts import NEW_ID, Draft, located, picked_twice, shown, sized_again
from seisml.web.run_view import Catalog, RunView
from seisml.web.sources import LiveRun

_LONGEST_WAIT_S = 2.0
EVENT_TYPES = tuple(name for name in EventType if name != "not existing" and name.replace(" ", "").isalpha())


class Merged(BaseModel):
    event_id: str
    version: int


class Save(BaseModel):
    event_id: str | None = None
    version: int = 0  # the one that the person had open
    author: str = Field(default="", max_length=100)
    draft: Draft | None = None
    verdict: Literal["confirmed", "rejected", ""] | None = None
    event_type: str | None = None
    comment: str | None = Field(default=None, max_length=100_000)  # the page sends a source's back, however long
    merged: list[Merged] = []
    attempt: str = Field(default="", pattern=r"^\w{0,64}$")  # the page keeps it until it has had an answer

    @property
    def request(self) -> str:
        return self.attempt and f"{self.attempt}:{digest(self.model_dump())}"


def save(view: RunView, given: Save) -> str:
    """Returns the event's id. A request that is sent again, or changes nothing, writes no version."""
    with view.saving:
        resumed, is_done = _resumed(view, given)
        event_id = resumed.event_id if is_done and resumed.event_id else _save(view, resumed, given.request)
    _tell_live_run(view)
    return event_id


def _resumed(view: RunView, given: Save) -> tuple[Save, bool]:
    """A request on top of what the page has saved without hearing so, and whether that was this very request."""
    event_id = given.event_id and view.listed_id(given.event_id)
    if given.attempt and has_reviews(view.folder):
        with ReviewFile(view.folder / REVIEWS_FILE) as file, file.transaction(writes=False):
            versions = file.table("versions")
        if len(written := versions[versions["request"].str.startswith(f"{given.attempt}:")]):
            event_id, latest = event_id or written["event_id"].iloc[0], written.groupby("event_id")["version"].max()
            update = {
                "event_id": event_id,
                "version": max(int(latest.get(event_id, 0)), given.version),
                "merged": [each for each in given.merged if each.event_id not in latest],
            }
            return given.model_copy(update=update), written["request"].iloc[-1] == given.request
    return given.model_copy(update={"event_id": event_id}), False


def _save(view: RunView, given: Save, request: str) -> str:
    if given.event_type and given.event_type not in EVENT_TYPES:
        raise InputError(f"{given.event_type} is not one of QuakeML's event types")
    if given.draft is None and (given.event_id is None or given.merged):
        raise InputError("a new or merged event needs its picks")
    gone_ids, solution = [each.event_id for each in given.merged], None
    if len({given.event_id, *gone_ids}) <= len(gone_ids):
        raise InputError("an event cannot be merged with itself, or twice")
    event_id = given.event_id or NEW_ID
    for name in (event_id, *gone_ids):
        if _latest(view, name).get("verdict") == "merged":
            refusal = InputError if name == event_id else Conflict
            raise refusal(f"{name} is now part of another event; undo brings it back")
    last, notes = _latest(view, event_id), given.model_dump(include={"verdict", "event_type", "comment"})
    if last and given.draft is None:
        now = last | {"comment": view.comment(shown(view, event_id))}
        if all(value in (None, now[name]) for name, value in notes.items()):
            return event_id
        if given.verdict == "confirmed" and event_id in view.catalog().standing.unsupported_ids:
            raise InputError(f"other events have taken too many of the picks of {event_id}; take some back first")
    if given.draft is not None:
        if twice := picked_twice(given.draft):
            raise InputError(twice)
        solution = located(view, given.draft.model_copy(update={"event_id": given.event_id}), Notes())
        solution = sized_again(view, solution, [event_id, *gone_ids])
        if given.event_id is None:
            event_id = _unused_id(view, event_ids(solution.events["time"]).iloc[0])
            solution = solution.renamed({NEW_ID: event_id})
    words = ["new" if given.event_id is None else "merged" if gone_ids else "edited"] * (solution is not None)
    action = ", ".join(filter(None, [*words, given.verdict])) or "noted"
    old = Bulletin() if given.event_id is None else shown(view, event_id)
    if not last and notes["event_type"] is None:
        notes["event_type"] = _given_type(old)
    if notes["comment"] is None:
        notes["comment"] = view.comment(old)
    is_new = not last["original"] if last else given.event_id is None
    neighbours_s = _neighbours_s(view, solution) if solution is not None and is_new else {}
    changes = [
        Change(event_id, given.version, action, old, solution, **notes, neighbours_s=neighbours_s),
        *(
            Change(e.event_id, e.version, f"merged into {event_id}", shown(view, e.event_id), verdict="merged")
            for e in given.merged
        ),
    ]
    clocks = view.inputs.clock_record
    changes = [replace(each, clocks=clocks, is_unfinished=_is_unfinished(view, each.event_id)) for each in changes]
    with ReviewFile(view.folder / REVIEWS_FILE, create=True) as file, file.transaction():
        before = view.catalog()
        file.save([_kept_verdict(file, change) for change in changes], given.author, request)
        if solution is not None or last.get("verdict") == "rejected":
            _refuse_shared_onsets(view, before, file, [event_id, *gone_ids])
    return event_id


def _latest(view: RunView, event_id: str) -> dict[str, Any]:
    """Empty if the event has no review, or all were undone."""
    history = view.history(event_id)
    return history[-1] if history and history[-1]["solution"] else {}


def _neighbours_s(view: RunView, solution: Bulletin) -> dict[str, float | None]:
    origins = view.source.origins()
    around = origins[is_near(epoch_s(origins["time"]), epoch_s(solution.events["time"]), SEARCHED_S)]
    n_taken = around["event_id"].map(with_onsets(timed_picks(solution), view.source)["holder"].value_counts())
    is_replaced = (2 * n_taken > around["n_associated"]).to_numpy(bool, na_value=False)
    return dict(zip(around["event_id"], np.where(is_replaced, np.array(None), epoch_s(around["time"])), strict=True))


def _given_type(one: Bulletin) -> str:
    """The type that an event came with, which its first review keeps unless it names another."""
    return next(map(event_type, without_flags(one.events["flags"], "rejected")), "")


def refuse_placeless(view: RunView, given: Save) -> None:
    """A distant wave's place is only the middle of the stations, which must not be published as an epicentre."""
    if given.verdict != "confirmed" or not given.event_id or given.draft is not None:
        return
    if shown(view, given.event_id).events["flags"].str.contains(r"\bdistant\b").any():
        raise InputError("a distant wave has no place to publish; if it is a local event, locate it first with R")


def _is_unfinished(view: RunView, event_id: str) -> bool:
    origins = view.catalog().origins
    return bool(origins["status"][origins["event_id"] == event_id].isin(["preliminary", "trusted"]).any())


def _unused_id(view: RunView, stem: str) -> str:
    names = (f"{stem}-m{number}" for number in range(1, 1_000_000))
    return next(name for name in names if not view.history(name))


def _kept_verdict(file: ReviewFile, change: Change) -> Change:
    """A live database may hold a verdict from before there were versions. It becomes the first, to undo to."""
    verdict = next(
        (flag for flags in change.shown.events["flags"] for flag in flags.split() if flag in ("confirmed", "rejected")),
        None,
    )
    if verdict is None or change.version or file.history(change.event_id):
        return change
    kept = replace(
        change, action=verdict, solution=None, verdict=verdict, comment=change.shown.events["comment"].iloc[0]
    )
    file.save([replace(kept, event_type=_given_type(change.shown))], "")
    return replace(change, version=1)


def _refuse_shared_onsets(view: RunView, before: Catalog, file: ReviewFile, changed_ids: list[str]) -> None:
    """Events that have just been changed in the file may gain no onset that another reviewed event holds."""
    holding = before.reviews.versions.query("verdict in ('', 'confirmed')")["event_id"]
    if holding.isin(changed_ids).all():
        return
    after = view.on_present_clocks(file.latest(changed_ids))
    versions = after.versions.query("verdict in ('', 'confirmed')")
    gaining = versions["event_id"][(versions["solution"] != versions["original"]) | ~versions["event_id"].isin(holding)]
    own = saved_picks(after.solutions.select(after.solutions.events["event_id"].isin(gaining)))
    held = timed_picks(before.reviewed.select(before.reviewed.events["event_id"].isin(holding)))
    held = held[is_near(held["time_s"].to_numpy(), own["time_s"].to_numpy(), SEARCHED_S)]
    onsets = with_onsets(pd.concat([own, held]), view.source)
    own, held = onsets[: len(own)], onsets[len(own) :]
    gained = set(own["onset"]) - set(held["onset"][held["event_id"].isin(changed_ids)])
    if len(shared := held[held["onset"].isin(gained)]):
        raise Conflict(
            f"the reviewed event {listing(shared['event_id'].unique())} has the same onset at "
            f"{listing(shared['station_id'].unique())}; merge the two, or drop the pick from one"
        )


def undo(view: RunView, given: Save) -> None:
    with view.saving:
        resumed, is_done = _resumed(view, given)
        if not is_done:
            with ReviewFile(view.folder / REVIEWS_FILE, create=True) as file, file.transaction():
                before = view.catalog()
                rows = file.undo(resumed.event_id or "", resumed.version, given.author, given.request)
                _refuse_shared_onsets(view, before, file, [row["event_id"] for row in rows])
    _tell_live_run(view)


def _tell_live_run(view: RunView) -> None:
    """A cycle may hold its database for long, and the person need not wait for that."""

    def tell(live: LiveRun) -> None:
        with suppress(InputError, sqlite3.Error), live.open(writes=True) as database:  # the run then does it itself
            copy_verdicts(database)

    if view.live is not None:
        telling = threading.Thread(target=tell, args=(view.live,), daemon=True)
        telling.start()
        telling.join(_LONGEST_WAIT_S)
