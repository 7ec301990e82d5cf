"""Which of a run's events and arrivals are the reviewed ones, when a rerun or an edit has changed ids and times."""

import json
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from obspy.geodetics import degrees2kilometers, locations2degrees

from seisml.store.reviews import Reviews
from seisml.tables.arrivals import label_classes
from seisml.tables.bulletin import Bulletin
from seisml.tables.stations import station_ids
from seisml.tables.times import epoch_s

SAME_ONSET_S = 0.3  # two detectors' picks of one onset mostly agree this well
SAME_PICK_S = 0.75  # and seldom differ by more
MOVED = "~"  # in a manual pick's id, before the seconds by which it was moved from an arrival
_SHARP_TRAVEL_S = 60.0  # onsets are less sharp after a longer travel time, so the tolerances grow with it
_SAME_MANUAL_PICK_S = 0.1
SEARCHED_S = 120.0  # between origin times; only limits how many picks are compared
_LEAST_ERROR_S, _LEAST_ERROR_KM = 0.5, 2.5  # of an origin, since stated errors may be absent or optimistic
_MOST_ERRORS_APART, _FEWEST_SHARED = 1.5, 3  # a few wrong picks can pull an origin beyond its stated errors


class Automatic(Protocol):
    """What the run made by itself."""

    def bulletin(self, event_ids: Sequence[str]) -> Bulletin:
        """These events, with their own arrivals alone."""

    def arrivals_near(self, time_s: np.ndarray, reach_s: float) -> pd.DataFrame:
        """Those within reach of any of these times, each with the ``event_id`` that holds it, or an empty one."""


def is_near(time_s: np.ndarray, others_s: np.ndarray, reach_s: float) -> np.ndarray:
    others_s = np.sort(others_s)
    return np.searchsorted(others_s, time_s + reach_s) > np.searchsorted(others_s, time_s - reach_s)


def tolerance_scale(travel_s: np.ndarray) -> np.ndarray:
    return np.maximum(travel_s / _SHARP_TRAVEL_S, 1)


def moved_s(arrival_ids: pd.Series) -> np.ndarray:
    """
    >>> moved_s(pd.Series(["manual.XX.A.20210301T000001.500P~-0.410", "7"])).tolist()
    [-0.41, 0.0]
    """
    return arrival_ids.str.extract(rf"{MOVED}(-?\d+\.\d{{3}})$")[0].astype(float).fillna(0).to_numpy()


def timed_picks(bulletin: Bulletin) -> pd.DataFrame:
    """One row for each association, with the ``scale`` of its tolerances."""
    picks = bulletin.picks()
    time_s = epoch_s(picks["time"])
    origin_s = picks["event_id"].map(pd.Series(epoch_s(bulletin.events["time"]), bulletin.events["event_id"]))
    return picks[["event_id", "arrival_id"]].assign(
        station_id=station_ids(picks),
        wave=label_classes(picks["phase"]),
        time_s=time_s,
        scale=tolerance_scale(time_s - origin_s.to_numpy(float)),
    )


def nearest_arrivals(station_id: pd.Series, time_s: np.ndarray, arrivals: pd.DataFrame) -> pd.DataFrame:
    """For each time, the ``arrival_id`` and ``event_id`` of its station's nearest arrival, and ``apart_s``."""
    wanted = pd.DataFrame({"station_id": station_id.astype(str).array, "time_s": time_s}).sort_values("time_s")
    known = arrivals[["arrival_id", "event_id"]].assign(
        station_id=station_ids(arrivals).astype(str), arrival_s=epoch_s(arrivals["time"])
    )
    found = pd.merge_asof(
        wanted,
        known.sort_values("arrival_s"),
        left_on="time_s",
        right_on="arrival_s",
        by="station_id",
        direction="nearest",
    )
    found["apart_s"] = (found["time_s"] - found["arrival_s"]).abs().fillna(np.inf)
    return found[["arrival_id", "event_id", "apart_s"]].set_axis(wanted.index).sort_index()


def with_onsets(picks: pd.DataFrame, automatic: Automatic) -> pd.DataFrame:
    """``timed_picks`` with the ``onset`` that each marks, the automatic ``holder`` of that, and ``is_arrival``.

    An onset is named by the run's nearest arrival or, if none is near, by the arrival that the pick was moved from.
    """
    picks = picks.reset_index(drop=True)
    if picks.empty:
        return picks.assign(onset=picks["arrival_id"], holder=picks["event_id"], is_arrival=False)
    time_s, tolerance_s = picks["time_s"].to_numpy(), SAME_ONSET_S * picks["scale"]
    source_s = time_s - moved_s(picks["arrival_id"])
    arrivals = automatic.arrivals_near(np.union1d(time_s, source_s), float(tolerance_s.max()))
    nearest, source = (nearest_arrivals(picks["station_id"], each_s, arrivals) for each_s in (time_s, source_s))
    # A detector may give a P and an S at the same instant, which only their ids tell apart.
    named = arrivals.drop_duplicates("arrival_id").set_index("arrival_id", drop=False).reindex(picks["arrival_id"])
    named = named.reset_index(drop=True)
    is_named = (station_ids(named) == picks["station_id"]) & (abs(epoch_s(named["time"]) - time_s) < 1e-3)
    found = nearest.where(nearest["apart_s"] < tolerance_s, source.where(source["apart_s"] < tolerance_s), axis=0)
    found = found[["arrival_id", "event_id"]].mask(is_named, named[["arrival_id", "event_id"]], axis=0)

    others = picks[found["arrival_id"].isna()].sort_values(["station_id", "time_s"])
    is_first = ~(others.groupby("station_id")["time_s"].diff() < _SAME_MANUAL_PICK_S * others["scale"])
    return picks.assign(
        onset=found["arrival_id"].fillna("pick " + is_first.cumsum().astype(str)).astype(str),
        holder=found["event_id"].fillna("").astype(str),
        is_arrival=nearest["apart_s"] < 1e-3,
    )


def matched(
    events: pd.DataFrame, fetch: Callable[[list[str]], Bulletin], reviews: Reviews
) -> tuple[dict[str, str], list[str]]:
    """Each review's automatic event, one to one, and the ids of further automatic events that repeat a reviewed one."""
    versions, saved = reviews.versions.set_index("event_id"), (reviews.solutions, reviews.originals)
    same = pd.concat([each.events[["event_id", "time"]] for each in saved]).merge(events)["event_id"].tolist()
    same += versions.index[
        (versions["is_unfinished"] == 1).fillna(False) & versions.index.isin(events["event_id"])
    ].tolist()
    matches = dict(zip(same, same, strict=True))
    repeats: list[str] = []
    if versions.index.isin(same).all():
        return matches, repeats
    old = [each.select(~each.events["event_id"].isin(same)) for each in saved]
    old_s = np.concatenate([epoch_s(each.events["time"]) for each in old])
    is_candidate = is_near(epoch_s(events["time"]), old_s, SEARCHED_S) & ~events["event_id"].isin(same)
    if not is_candidate.any():
        return matches, repeats

    new = fetch(events["event_id"][is_candidate].tolist())
    pairs = pd.concat(
        [_pairs(each, new).assign(is_solution=each is old[0]) for each in old if len(each.events)], ignore_index=True
    )
    made = old[0].events[old[0].events["event_id"].map(versions["original"]) == ""]
    neighbours = dict(zip(made["event_id"], made["neighbours"], strict=True))
    pairs["has_same_id"] = pairs["review_id"] == pairs["event_id"]
    pairs = pairs[pairs["is_match"] | (pairs["has_same_id"] & (pairs["origins_agree"] | (pairs["n_near"] > 0)))]
    pairs = pairs.sort_values(["has_same_id", "overlap", "apart_s"], ascending=[False, False, True], kind="stable")
    taken = set(same)
    for pair in pairs.itertuples():
        if pair.event_id in taken or _was_neighbour(pair, neighbours.get(pair.review_id, "{}")):
            continue
        if pair.review_id not in matches:
            matches[pair.review_id] = pair.event_id
            taken.add(pair.event_id)
        elif pair.is_solution and pair.origins_agree and 2 * pair.n_shared > pair.n_new:
            repeats.append(pair.event_id)
    return matches, [event_id for event_id in repeats if event_id not in taken]


def _was_neighbour(pair: Any, neighbours: str) -> bool:
    """An event that a person made is distinct from those that were beside it then, though it took their picks.

    Format 1 does not list them, so there any event may have been one.
    """
    if not neighbours:
        return True
    times_s = json.loads(neighbours)
    return pair.event_id in times_s or any(abs(pair.new_s - each) < pair.apart_s for each in times_s.values() if each)


def _pairs(old: Bulletin, new: Bulletin) -> pd.DataFrame:
    """The pairs that are close in time, with the evidence that each is one event.

    In a swarm, distinct events have origins within each other's errors. So origins that agree make a match only if
    the picks of the phases that both have at a station do not contradict it.
    """
    new_events = new.events.sort_values("time")
    old_s, new_s = epoch_s(old.events["time"]), epoch_s(new_events["time"])
    first, last = np.searchsorted(new_s, old_s - SEARCHED_S), np.searchsorted(new_s, old_s + SEARCHED_S)
    old_row = np.repeat(np.arange(len(old_s)), last - first)
    new_row = np.concatenate([np.empty(0, int), *map(np.arange, first, last)])
    both = one, other = old.events.iloc[old_row], new_events.iloc[new_row]
    pairs = pd.DataFrame({"review_id": one["event_id"].array, "event_id": other["event_id"].array})

    old_picks, new_picks = timed_picks(old).rename(columns={"event_id": "review_id"}), timed_picks(new)
    met = pairs.reset_index().merge(old_picks).merge(new_picks, on=["event_id", "station_id"], suffixes=("", "_new"))
    off_s, is_common = (met["time_s"] - met["time_s_new"]).abs() / met["scale"], met["wave"] == met["wave_new"]
    evidence = pd.DataFrame(
        {
            "n_shared": off_s < SAME_ONSET_S,
            "n_common": is_common,
            "n_close": is_common & (off_s < SAME_ONSET_S),
            "n_near": is_common & (off_s < SAME_PICK_S),
            "overlap": is_common * (1 - off_s / SAME_PICK_S).clip(lower=0),
        }
    ).astype(float)
    sums = evidence.groupby([met["index"], met["arrival_id"]]).max().groupby(level=0).sum()
    pairs = pairs.join(sums.reindex(pairs.index, fill_value=0.0))
    n_old, n_new = (
        pairs[name].map(picks[name].value_counts()).fillna(0)
        for name, picks in (("review_id", old_picks), ("event_id", new_picks))
    )

    apart_s = abs(old_s[old_row] - new_s[new_row])
    angles = (each[name].to_numpy() for each in both for name in ("latitude", "longitude"))
    error_s = sum(np.fmax(each["time_error_s"].to_numpy(), _LEAST_ERROR_S) for each in both)
    error_km = np.array([np.fmax(each["semi_major_km"].to_numpy(), _LEAST_ERROR_KM) for each in both])
    apart_km = degrees2kilometers(locations2degrees(*angles))
    errors_apart = np.maximum(apart_s / error_s, apart_km / error_km.sum(axis=0))
    agree, n_close, n_common = errors_apart < 1, pairs["n_close"], pairs["n_common"]
    is_match = 2 * pairs["n_shared"] > np.minimum(n_old, n_new)
    is_match |= (errors_apart < _MOST_ERRORS_APART) & (n_close >= _FEWEST_SHARED) & (2 * n_close >= n_common)
    is_match |= agree & (n_close > 1) & (3 * n_close > n_common)
    # With no shared onset the origins must coincide by the smaller errors, or a vague event would match any neighbour.
    coincide = (apart_s < np.maximum(error_s / 4, _LEAST_ERROR_S)) & (apart_km < 2 * error_km.min(axis=0))
    is_match |= coincide & (2 * pairs["n_near"] >= n_common)
    return pairs.assign(n_new=n_new, new_s=new_s[new_row], apart_s=apart_s, origins_agree=agree, is_match=is_match)
