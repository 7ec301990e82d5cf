"""The reviewed bulletin: the automatic one, with each reviewed event in the place of the one that it came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from seisml.store.review_matching import Automatic, is_near, matched, timed_picks, with_onsets
from seisml.store.reviews import Reviews, stored_ids
from seisml.tables.arrivals import ARRIVAL_COLUMNS, MANUAL_ID, in_time_order, is_second_look
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, Bulletin, without_flags
from seisml.tables.columns import conform
from seisml.tables.stations import station_ids
from seisml.tables.times import epoch_s

_FEWEST_STATIONS, _FEWEST_PICKS = 3, 4  # that an event which has lost picks needs for its hypocentre
_REVIEW_FLAGS = r"confirmed|rejected|type:\w+"
Relocate = Callable[[Bulletin], Bulletin]


@dataclass(frozen=True)
class Standing:
    """What the reviews change in a run's bulletin."""

    changed: Bulletin = field(default_factory=Bulletin)  # the reviewed events, and those that they took picks from
    merged: Bulletin = field(default_factory=Bulletin)  # as they were before they became part of others
    replaced_ids: list[str] = field(default_factory=list)  # of the automatic events that no longer stand as they are
    review_ids: dict[str, str] = field(default_factory=dict)  # by the id that the run now gives the same event
    unsupported_ids: list[str] = field(default_factory=list)  # of events that others have left with too few picks
    repicked_ids: list[str] = field(default_factory=list)  # of a rerun's arrivals that repeat a reviewed pick


@dataclass(frozen=True)
class InMemory:
    whole: Bulletin

    def bulletin(self, event_ids: Sequence[str]) -> Bulletin:
        return self.whole.select(self.whole.events["event_id"].isin(event_ids)).associated_only()

    def arrivals_near(self, time_s: np.ndarray, reach_s: float) -> pd.DataFrame:
        near = self.whole.arrivals[is_near(epoch_s(self.whole.arrivals["time"]), time_s, reach_s)]
        return near.merge(self.whole.associations[["arrival_id", "event_id"]], how="left").fillna({"event_id": ""})


def with_reviews(automatic: Bulletin, reviews: Reviews, relocate: Relocate) -> Bulletin:
    reviewed = automatic
    if len(reviews.versions):
        found = standing(automatic.events, InMemory(automatic), reviews, relocate)
        reviewed = together(automatic.select(~automatic.events["event_id"].isin(found.replaced_ids)), found.changed)
        is_repeat = reviewed.arrivals["arrival_id"].isin(found.repicked_ids)
        is_repeat &= ~reviewed.arrivals["arrival_id"].isin(reviewed.associations["arrival_id"])
        reviewed = replace(reviewed, arrivals=reviewed.arrivals[~is_repeat].reset_index(drop=True))
    return replace(reviewed, events=with_notes(reviewed.events, reviews))


def with_notes(events: pd.DataFrame, reviews: Reviews) -> pd.DataFrame:
    """A review's author follows the source's, and its comment replaces the source's only if the person changed that."""
    given = events.reindex(columns=["author", "comment"]).astype(object).fillna("")  # which a table may lack
    is_reviewed = events["event_id"].isin(reviews.versions["event_id"]).to_numpy()
    ids, notes = events["event_id"][is_reviewed], given.to_numpy(copy=True)
    versions = reviews.versions.set_index("event_id").reindex(ids).fillna({"author": ""})
    seen = reviews.solutions.events.set_index("event_id")["comment"].reindex(ids)
    for row, author, comment, old in zip(
        np.flatnonzero(is_reviewed), versions["author"], versions["comment"], seen, strict=True
    ):
        if f", {author}, " not in f", {notes[row, 0]}, ":
            notes[row, 0] = ", ".join(filter(None, [notes[row, 0], author]))
        if comment != old:
            notes[row, 1] = comment
    return events.assign(author=pd.array(notes[:, 0], str), comment=pd.array(notes[:, 1], str))


def together(automatic: Bulletin, changed: Bulletin) -> Bulletin:
    whole = Bulletin.join([changed, replace(automatic, events=conform(automatic.events, EVENT_COLUMNS))])
    return replace(
        whole,
        events=whole.events.sort_values("time", kind="stable", ignore_index=True),
        arrivals=in_time_order(whole.arrivals.drop_duplicates("arrival_id")),
    )


def standing(events: pd.DataFrame, automatic: Automatic, reviews: Reviews, relocate: Relocate) -> Standing:
    """A review with no edit follows its automatic event. An edited event, or one that the run has lost, is as saved.

    An onset belongs to one event: a saved one before an automatic one, and a rejected one last.
    """
    versions = reviews.versions.set_index("event_id")
    if versions.empty:
        return Standing()
    matches, repeats = matched(events, automatic.bulletin, reviews)
    is_followed = versions.index.isin(matches) & (versions["solution"] == versions["original"])
    saved = reviews.solutions.select(reviews.solutions.events["event_id"].isin(versions.index[~is_followed]))
    saved, claims = _in_terms_of_the_run(saved, automatic)
    if (is_shifted := saved.events["event_id"].isin(reviews.shifted_ids)).any():
        each = (saved.select(saved.events["event_id"] == name) for name in saved.events["event_id"][is_shifted])
        saved = _joined([saved.select(~is_shifted), *(relocate(one.associated_only()) for one in each)])
    verdict = claims["event_id"].map(versions["verdict"])
    kept, given_up = claims[verdict.isin(["", "confirmed"])], claims[verdict == "rejected"]

    # Where ids are row numbers, a rerun can give a review's id to another event.
    free_ids = events["event_id"][~events["event_id"].isin([*matches.values(), *repeats])]
    shown_ids = {name: name for name in free_ids[free_ids.isin(kept["holder"])]}
    shown_ids |= {name: f"{name}-2" for name in free_ids[free_ids.isin(versions.index)]}
    shown_ids |= {matches[name]: name for name in versions.index[is_followed]}
    present = _joined([saved, automatic.bulletin(list(shown_ids)).renamed(shown_ids)])
    is_merged = present.events["event_id"].map(versions["verdict"]) == "merged"
    merged, present = present.select(is_merged).associated_only(), present.select(~is_merged)

    links = present.associations
    is_lost = links["arrival_id"].isin(kept["onset"]) & ~links["event_id"].isin(saved.events["event_id"])
    holders = [*free_ids, *(matches[name] for name in versions.index[is_followed & (versions["verdict"] != "merged")])]
    given_up = given_up[given_up["onset"].isin(kept["onset"]) | given_up["holder"].isin(holders)]
    is_lost |= _keys(links).isin(_keys(given_up))
    changed, unsupported_ids = _without_picks(present, is_lost)
    changed = changed.select(~changed.events["event_id"].isin(set(unsupported_ids) - set(versions.index)))
    is_repick = ~kept["is_arrival"] & ~kept["arrival_id"].str.startswith(MANUAL_ID)
    return Standing(
        _flagged(changed, versions).associated_only(),
        merged,
        [*versions.index, *matches.values(), *repeats, *shown_ids],
        {new: old for old, new in matches.items() if new not in versions.index},
        unsupported_ids,
        kept["onset"][is_repick].tolist(),
    )


def _keys(links: pd.DataFrame) -> pd.Series:
    return links["event_id"] + "/" + links["arrival_id"]


def _joined(parts: list[Bulletin]) -> Bulletin:
    whole = Bulletin.join([replace(part, events=conform(part.events, EVENT_COLUMNS)) for part in parts])
    return replace(whole, arrivals=whole.arrivals.drop_duplicates("arrival_id", ignore_index=True))


def saved_picks(saved: Bulletin) -> pd.DataFrame:
    """``timed_picks`` of some of ``Reviews.solutions``, under the arrival ids that they were saved with."""
    picks = timed_picks(saved)
    return picks.assign(key=picks["arrival_id"], arrival_id=stored_ids(picks["arrival_id"]))


def _in_terms_of_the_run(saved: Bulletin, automatic: Automatic) -> tuple[Bulletin, pd.DataFrame]:
    """With the run's present id for each pick that is one of its arrivals, and those picks ``with_onsets``."""
    if saved.associations.empty:
        return saved.associated_only(), with_onsets(timed_picks(saved), automatic)
    picks = with_onsets(saved_picks(saved), automatic)
    ids = picks["arrival_id"].mask(picks["is_arrival"] & ~picks["arrival_id"].str.startswith(MANUAL_ID), picks["onset"])
    # A row number that no longer names this arrival may name another.
    ids = ids.mask(~picks["is_arrival"] & ids.str.isdigit(), ids + "-" + picks["event_id"])
    new_ids = pd.Series(ids.array, picks["key"])
    associations, arrivals = (
        conform(table.assign(arrival_id=table["arrival_id"].map(new_ids)).dropna(subset="arrival_id"), columns)
        for table, columns in ((saved.associations, ASSOCIATION_COLUMNS), (saved.arrivals, ARRIVAL_COLUMNS))
    )
    saved = replace(saved, associations=associations, arrivals=arrivals.drop_duplicates("arrival_id"))
    return saved, picks.assign(arrival_id=ids)


def _without_picks(bulletin: Bulletin, is_lost: pd.Series) -> tuple[Bulletin, list[str]]:
    """With the counts brought up to date, and the ids of the events that are left with too few picks."""
    if not is_lost.any():
        return bulletin, []
    left, events = bulletin.with_associations(~is_lost), bulletin.events.set_index("event_id")
    ids, picks = bulletin.associations["event_id"][is_lost].unique(), left.picks()
    own = picks[~is_second_look(picks)]
    by_event = own.assign(station_id=station_ids(own)).groupby("event_id")
    totals = {
        "n_associated": picks.groupby("event_id").size(),
        "n_defining": by_event["time_defining"].sum(),
        "n_stations": by_event["station_id"].nunique(),
        "n_own": by_event.size(),
    }
    now = pd.DataFrame(totals).reindex(ids).fillna(0).astype(int)
    fewest_stations = events["n_stations"][ids].fillna(_FEWEST_STATIONS).clip(upper=_FEWEST_STATIONS).astype(int)
    is_unsupported = (now["n_stations"] < fewest_stations) | (now.pop("n_own") < _FEWEST_PICKS)
    for name, values in now.items():
        events.loc[ids, name] = values
    return replace(left, events=events.reset_index()), now.index[is_unsupported].tolist()


def _flagged(bulletin: Bulletin, versions: pd.DataFrame) -> Bulletin:
    """Verdicts and types become flags."""
    events = bulletin.events
    own = versions.reindex(events["event_id"]).set_axis(events.index)
    kind = ("type:" + own["event_type"].str.replace(" ", "_")).where(own["event_type"] != "", "")
    flags = (without_flags(events["flags"], _REVIEW_FLAGS) + " " + own["verdict"] + " " + kind).fillna(events["flags"])
    return replace(bulletin, events=events.assign(flags=flags.str.replace(" +", " ", regex=True).str.strip()))
