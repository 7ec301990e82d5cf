"""Matching a bulletin with a reference, one to one: by shared arrivals, or by time and place."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy  # loads a part when it is first used; these are slow to load, and many runs need none
import torch

from seisml.batching import host
from seisml.earth.geodesy import distance_km
from seisml.earth.network import places
from seisml.errors import InputError, counted
from seisml.tables.bulletin import Bulletin
from seisml.tables.stations import with_listed_networks
from seisml.tables.times import epoch_s

ECS_KM, ECS_SECONDS, ECS_VALID = 1500.0, 120.0, 0.3  # the PEDAL poster's
_CPU = torch.device("cpu")
_SAME_PICK_S = 1.0


@dataclass(frozen=True)
class Comparison:
    """What ``seisml.compare`` returns.

    ``events`` is the bulletin with a ``class``: valid, merged (valid, but it also covers a reference event that
    nothing else found), split (part of a reference event that another matches better) or false. ``reference`` is the
    reference, each event found or missed. Both have ``match``, the other's id, and ``ecs``, ``offset_km`` and
    ``offset_s``. ``scores`` holds the totals.
    """

    events: pd.DataFrame
    reference: pd.DataFrame
    scores: dict[str, Any]

    def __str__(self) -> str:
        s = self.scores
        how = (
            "shared arrivals (ECS)"
            if s["match"] == "ecs"
            else f"time and place ({s['max_seconds']:g} s, {s['max_km']:g} km)"
        )
        lines = [
            f"Matched {s['matched']:,} of {s['reference']:,} reference events (recall {s['recall']:.3f}), by {how}",
            f"Of {counted(int(s['found']), 'event')}: {s['valid']:,} valid, {s['merged']:,} merged, "
            f"{s['split']:,} split, {s['false']:,} false or not in the reference "
            f"(unmatched share {s['unmatched_share']:.3f})",
        ]
        units = {
            "median_km": "km",
            "median_depth_km": "km in depth",
            "median_seconds": "s",
            "median_magnitude": "in magnitude",
        }
        if offsets := [f"{s[name]:g} {unit}" for name, unit in units.items() if s[name] is not None]:
            lines.append(f"Median offsets: {', '.join(offsets)}")
        return "\n".join(lines)


def compare_bulletins(
    ours: Bulletin, theirs: Bulletin, match: str = "auto", max_seconds: float | None = None, max_km: float | None = None
) -> Comparison:
    events, reference = ours.events.reset_index(drop=True), theirs.events.reset_index(drop=True)
    if match == "ecs" and (theirs.associations.empty or (len(events) and ours.associations.empty)):
        raise InputError("match=ecs needs associations in both bulletins; use match=place")
    if match == "auto":
        match = "ecs" if not (max_seconds or max_km) and _made_from_same_arrivals(ours, theirs) else "place"
    is_worldwide = len(reference) > 0 and float(places(reference, _CPU).mean(0).norm()) < 0.95
    max_seconds, max_km = max_seconds or (30.0 if is_worldwide else 3.0), max_km or (300.0 if is_worldwide else 15.0)

    pairs = _sharing_pairs(ours, theirs) if match == "ecs" else _close_pairs(events, reference, max_seconds)
    found, true = events.iloc[pairs["row"]], reference.iloc[pairs["column"]]
    pairs["offset_s"] = epoch_s(found["time"]) - epoch_s(true["time"])
    pairs["offset_km"] = host(distance_km(places(found, _CPU), places(true, _CPU)))
    if match == "ecs":
        place = np.exp(-((pairs["offset_km"] / ECS_KM) ** 2) - (pairs["offset_s"] / ECS_SECONDS) ** 2)
        pairs["ecs"] = pairs["quality"] = place + pairs["share_of_ours"] + pairs["share_of_theirs"]
        # Shares alone can pass 0.3 for an event on the wrong side of the Earth, which nobody would call found.
        good = pairs[(pairs["ecs"] > ECS_VALID) & (place > ECS_VALID) & (pairs["n_shared"] >= 2)]
    else:
        pairs = pairs[pairs["offset_km"] <= max_km].assign(ecs=np.nan)
        good = pairs.assign(quality=10 - pairs["offset_s"].abs() / max_seconds - pairs["offset_km"] / max_km)
    matches = _one_to_one(good)

    kind = np.full(len(events), "false", object)
    kind[good["row"]] = "split"
    kind[matches["row"]] = "valid"
    kind[np.intersect1d(good["row"][~good["column"].isin(matches["column"])], matches["row"])] = "merged"
    events = _with_matches(events, matches, pairs, "row", reference["event_id"], "column").assign(**{"class": kind})
    reference = _with_matches(reference, matches, pairs, "column", events["event_id"], "row")
    reference["class"] = np.where(reference["match"] != "", "found", "missed")
    scores = {"match": match, "max_seconds": max_seconds, "max_km": max_km, **_totals(events, reference, matches)}
    return Comparison(events, reference, scores)


def _totals(events: pd.DataFrame, reference: pd.DataFrame, matches: pd.DataFrame) -> dict[str, Any]:
    """Finding a reference event that is not ``required`` is neither right nor wrong."""
    required = reference.get("required", pd.Series(1, reference.index)).fillna(1).to_numpy(bool)
    wanted = matches[required[matches["column"]]]
    found, true = events.iloc[wanted["row"]], reference.iloc[wanted["column"]]
    n_unmatched = len(events) - len(matches)

    def median(offsets: Any) -> float | None:
        sizes = np.abs(np.asarray(offsets, float))
        return round(float(np.nanmedian(sizes)), 2) if np.isfinite(sizes).any() else None

    return {
        "reference": int(required.sum()),
        "found": len(events),
        "matched": len(wanted),
        "missed": int(required.sum()) - len(wanted),
        **{kind: int((events["class"] == kind).sum()) for kind in ("valid", "merged", "split", "false")},
        "recall": round(len(wanted) / max(int(required.sum()), 1), 3),
        "unmatched_share": round(n_unmatched / max(n_unmatched + len(wanted), 1), 3),
        "median_km": median(wanted["offset_km"]),
        "median_depth_km": median(found["depth_km"].to_numpy() - true["depth_km"].to_numpy()),
        "median_seconds": median(wanted["offset_s"]),
        "median_magnitude": median(found["magnitude"].to_numpy() - true["magnitude"].to_numpy()),
    }


def _made_from_same_arrivals(ours: Bulletin, theirs: Bulletin) -> bool:
    if theirs.associations.empty or ours.associations.empty:
        return False
    keys = ["arrival_id", "station", "time"]
    return len(ours.arrivals[keys].merge(theirs.arrivals[keys])) > min(len(ours.arrivals), len(theirs.arrivals)) / 2


def _sharing_pairs(ours: Bulletin, theirs: Bulletin) -> pd.DataFrame:
    """Two arrivals are the same if their ids are or, between bulletins with their own picks, if they are close."""

    def numbered(bulletin: Bulletin, table: pd.DataFrame, name: str) -> pd.DataFrame:
        return table.assign(**{name: pd.Index(bulletin.events["event_id"]).get_indexer(table["event_id"])})

    left, right = numbered(ours, ours.associations, "row"), numbered(theirs, theirs.associations, "column")
    right["timed"] = right["time_defining"].fillna(1).astype(float)
    if ours.arrivals.empty or theirs.arrivals.empty or _made_from_same_arrivals(ours, theirs):
        both = left[["row", "arrival_id"]].merge(right[["column", "arrival_id", "timed"]])
    else:
        keys = ["arrival_id", "network", "station", "time"]
        their_picks = with_listed_networks(theirs.arrivals[keys], ours.arrivals)
        our_picks = with_listed_networks(ours.arrivals[keys], their_picks)
        both = pd.merge_asof(
            right[["column", "arrival_id", "timed"]].merge(their_picks).sort_values("time"),
            left[["row", "arrival_id"]].merge(our_picks).sort_values("time"),
            on="time",
            by=["network", "station"],
            direction="nearest",
            tolerance=pd.Timedelta(seconds=_SAME_PICK_S),
        )
        both = both.dropna(subset="row").astype({"row": int}).drop_duplicates("arrival_id_y")
    pairs = both.groupby(["row", "column"], as_index=False).agg(n_shared=("timed", "size"), timed=("timed", "sum"))
    pairs["share_of_ours"] = pairs["n_shared"] / pairs["row"].map(left.groupby("row").size())
    pairs["share_of_theirs"] = pairs["timed"] / pairs["column"].map(right.groupby("column")["timed"].sum()).clip(
        lower=1
    )
    return pairs


def _close_pairs(events: pd.DataFrame, reference: pd.DataFrame, max_seconds: float) -> pd.DataFrame:
    order = np.argsort(epoch_s(reference["time"]), kind="stable")
    true_s, found_s = epoch_s(reference["time"])[order], epoch_s(events["time"])
    first = np.searchsorted(true_s, found_s - max_seconds)
    count = np.searchsorted(true_s, found_s + max_seconds, side="right") - first
    place = np.arange(count.sum()) + np.repeat(first - count.cumsum() + count, count)
    return pd.DataFrame({"row": np.repeat(np.arange(len(events)), count), "column": order[place]})


def _one_to_one(pairs: pd.DataFrame) -> pd.DataFrame:
    """The pairs of highest total quality, solved in each group of events that compete."""
    if pairs.empty:
        return pairs
    row, column, quality = (pairs[name].to_numpy() for name in ("row", "column", "quality"))
    n_nodes = row.max() + column.max() + 2
    group = scipy.sparse.csgraph.connected_components(
        scipy.sparse.coo_array((quality, (row, row.max() + 1 + column)), (n_nodes, n_nodes)), directed=False
    )[1][row]
    chosen = np.bincount(group)[group] == 1
    contested = np.flatnonzero(~chosen)
    for members in pd.Series(contested).groupby(group[contested]).indices.values():
        some = contested[members]
        i, j = (np.unique(index[some], return_inverse=True)[1] for index in (row, column))
        gain, which = np.zeros((i.max() + 1, j.max() + 1)), np.full((i.max() + 1, j.max() + 1), -1)
        gain[i, j], which[i, j] = quality[some], some
        best = which[scipy.optimize.linear_sum_assignment(gain, maximize=True)]
        chosen[best[best >= 0]] = True
    return pairs[chosen]


def _with_matches(
    table: pd.DataFrame, matches: pd.DataFrame, pairs: pd.DataFrame, key: str, other_ids: pd.Series, other_key: str
) -> pd.DataFrame:
    own = matches.set_index(key)
    best_ecs = own["ecs"].reindex(table.index).fillna(pairs.groupby(key)["ecs"].max())
    match = own[other_key].map(other_ids).reindex(table.index).astype(object).fillna("").astype(str)
    return table.assign(
        match=match, ecs=best_ecs.round(3), offset_km=own["offset_km"].round(3), offset_s=own["offset_s"].round(3)
    )
