"""Keeping each event's id from its first version to its last, and writing a version whenever it changes."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from obspy.geodetics import degrees2kilometers, locations2degrees

from seisml.pipeline.live.alerts import AlertRule, doubts, network_size, queue_alerts
from seisml.pipeline.live.verdicts import copy_verdicts
from seisml.source.screening import screened_reasons, without_size_flags
from seisml.store.database import Database
from seisml.store.review_matching import SAME_PICK_S
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s

_ELLIPSES_APART = 3.0


@dataclass(frozen=True)
class Revision:
    found: Bulletin  # with a status for each event
    old: Bulletin
    ids: dict[str, str]  # see same_events
    is_answerable: pd.Series  # marks the old events that should have been found again


def same_events(new: Bulletin, old: Bulletin) -> dict[str, str]:
    """New ids to old ones, by the most shared picks. It takes two, or one and places that agree."""
    if not len(old.events) or not len(new.events):
        return {}
    earlier = defaultdict(list)
    old_picks, new_picks = old.picks(), new.picks()
    for pick, time_s in zip(old_picks.itertuples(), epoch_s(old_picks["time"]), strict=True):
        earlier[pick.network, pick.station].append((time_s, pick.event_id))
    shared = Counter(
        (pick.event_id, old_id)
        for pick, time_s in zip(new_picks.itertuples(), epoch_s(new_picks["time"]), strict=True)
        for old_s, old_id in earlier[pick.network, pick.station]
        if abs(old_s - time_s) < SAME_PICK_S
    )

    def agree(new_id: str, old_id: str) -> bool:
        one, other = new.events[new.events["event_id"] == new_id], old.events[old.events["event_id"] == old_id]
        return _apart_km(one, other)[0] < _ELLIPSES_APART * (one["semi_major_km"].sum() + other["semi_major_km"].sum())

    pairs: dict[str, str] = {}
    for (new_id, old_id), count in shared.most_common():
        if new_id not in pairs and old_id not in pairs.values() and (count >= 2 or agree(new_id, old_id)):
            pairs[new_id] = old_id
    return pairs


def publish(
    database: Database,
    revision: Revision,
    finish: Callable[[Bulletin, Bulletin], Bulletin],
    clock_s: Callable[[], float],
    alerts: AlertRule | None,
) -> None:
    """Write the events that are new or changed, and withdraw the old ones that should have been found again.

    ``finish`` sizes some events beside all that were found, and is spent only on those that get a version.
    """
    found, old = revision.found, revision.old
    if found.events.empty and not revision.is_answerable.any():
        return
    ids = {new_id: revision.ids[new_id] for new_id in found.events["event_id"] if new_id in revision.ids}
    lost = old.events[
        revision.is_answerable
        & ~old.events["event_id"].isin(ids.values())
        & ~old.events["status"].isin(["withdrawn", "screened"])
    ]
    for event_id in found.events["event_id"]:
        if event_id not in ids:
            taken = database.one(
                "SELECT count(*) FROM origins WHERE event_id = ?1 OR event_id GLOB ?1 || '-v*'", event_id
            )
            ids[event_id] = f"{event_id}-v{taken + 1}" if taken else event_id
    found = found.renamed(ids)

    # Before the others are sized, which these could otherwise still rob of their waves.
    if len(lost):
        withdrawn = lost.assign(status="withdrawn", probability=np.nan, version=lost["version"] + 1)
        _write(database, withdrawn.assign(written_s=clock_s()), alerts)

    before = old.events.set_index("event_id").reindex(found.events["event_id"])
    news = found.select(pd.Series(_has_changed(before, found.events, network_size(database)), found.events.index))
    if len(news.events):
        status = news.events["status"].to_numpy()
        news = finish(news.associated_only(), found)
        events = news.events.assign(status=np.where(screened_reasons(news.events) == "", status, "screened"))
        earlier = old.events.set_index("event_id").reindex(events["event_id"])
        # A first look that is screened out is not worth a version, unless it takes back a published one.
        worth = (
            (events["status"] != "screened")
            | (status == "completed")
            | earlier["status"].isin(["preliminary", "trusted"]).to_numpy()
        )
        now_s = clock_s()
        events = events.assign(
            version=earlier["version"].fillna(0).to_numpy() + 1,
            first_written_s=earlier["first_written_s"].fillna(now_s).to_numpy(),
            written_s=now_s,
        )
        write_versions(database, replace(news, events=events).select(worth), alerts)


def write_versions(database: Database, news: Bulletin, alerts: AlertRule | None) -> None:
    database.replace_details(news.events["event_id"].tolist(), news)
    _write(database, news.events, alerts)


def _has_changed(before: pd.DataFrame, now: pd.DataFrame, n_in_network: int) -> np.ndarray:
    def origin_doubts(events: pd.DataFrame) -> np.ndarray:
        events = events.assign(flags=without_size_flags(events["flags"].fillna("")))
        rows = events.astype(object).where(events.notna(), None).to_dict("records")
        return np.array([" ".join(doubts(row, n_in_network)) for row in rows], object)

    counted = ["status", "n_associated"]
    differs = (before[counted].astype(str).to_numpy() != now[counted].astype(str).to_numpy()).any(axis=1)
    differs |= origin_doubts(before) != origin_doubts(now)  # an alert may be waiting for just that
    return differs | (_apart_km(before, now) > now["semi_major_km"].to_numpy() / 2)


def _apart_km(one: pd.DataFrame, other: pd.DataFrame) -> np.ndarray:
    angles = (table[name].to_numpy() for table in (one, other) for name in ("latitude", "longitude"))
    return degrees2kilometers(locations2degrees(*angles))


def _write(database: Database, origins: pd.DataFrame, alerts: AlertRule | None) -> None:
    database.insert("origins", origins)
    database.insert("origin_versions", origins)
    copy_verdicts(database)
    if alerts is not None:
        queue_alerts(database, origins["event_id"].tolist(), alerts)
