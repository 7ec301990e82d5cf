"""From the picks that a person has chosen to a located and sized event."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from pydantic import BaseModel, Field, FiniteFloat

from seisml.errors import InputError, Notes, listing
from seisml.pipeline.relocation import relocated
from seisml.source.screening import annotated, without_size_flags
from seisml.store.review_matching import MOVED, SAME_PICK_S, moved_s, tolerance_scale
from seisml.tables.arrivals import ARRIVAL_COLUMNS, MANUAL_ID, S_LABEL, is_evidence, label_classes
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, Bulletin, flagged, without_flags
from seisml.tables.columns import conform
from seisml.tables.stations import station_ids, with_listed_networks
from seisml.tables.times import epoch_s, from_epoch_s
from seisml.web.run_view import RunView
from seisml.web.traces import best_sensor

_MOVED_S, _MOVED_KM = 5e-4, 2e-3
_LONGEST_EVENT_S = 7200.0
NEW_ID = "new"


class DraftPick(BaseModel):
    station: str
    phase: str = Field(pattern=r"^[A-Za-z0-9'*?]{1,12}$")
    time_s: FiniteFloat = Field(gt=-9e9, lt=9e9)
    arrival_id: str | None = None  # that it is, or was moved from
    is_used: bool = True


class Draft(BaseModel):
    event_id: str | None = None  # None for a new event
    picks: list[DraftPick] = Field(max_length=20_000)
    fixed_depth_km: FiniteFloat | None = Field(None, ge=-10, le=700)


class NoSuchEvent(InputError):
    pass


def shown(view: RunView, event_id: str) -> Bulletin:
    """One that was merged into another still has its page, from which that can be undone."""
    event_id = view.listed_id(event_id)
    one, merged = view.bulletin([event_id]), view.catalog().standing.merged
    if one.events.empty:
        one = merged.select(merged.events["event_id"] == event_id).associated_only()
    if one.events.empty:
        raise NoSuchEvent(f"{event_id}: no such event")
    return one


def picked_twice(draft: Draft) -> str:
    """In words, or empty."""
    counts = Counter(f"{pick.phase} at {pick.station}" for pick in draft.picks if pick.is_used)
    twice = [name for name, count in counts.items() if count > 1]
    return f"{listing(twice)} is picked twice; drop or relabel one" if twice else ""


def located(view: RunView, draft: Draft, notes: Notes) -> Bulletin:
    """Its associations are in the order of the draft's picks. Its magnitudes are still the old ones."""
    old = Bulletin() if draft.event_id is None else shown(view, draft.event_id)
    network = view.inputs.space.predictor.network
    if len(draft.picks) < 3:
        raise InputError("it takes three picks to locate an event")
    picks = _as_arrivals(view, pd.DataFrame([pick.model_dump() for pick in draft.picks]), old)
    events = old.events
    if events.empty or events["depth_km"].isna().all():
        first = picks.loc[[picks["time"].idxmin()]]
        events = network.table.iloc[network.index_of(first).clip(min=0)].assign(time=first["time"].array)
        events = conform(events.assign(event_id=draft.event_id or NEW_ID), EVENT_COLUMNS)
    flags = without_flags(events["flags"], "distant|maybe_distant|manual")
    events = events.assign(flags=flagged(flags, np.ones(1, bool), "manual"))
    associations = picks.assign(event_id=events["event_id"].iloc[0], phase=picks["named"])
    given = Bulletin(events, conform(associations, ASSOCIATION_COLUMNS), conform(picks, ARRIVAL_COLUMNS), old.sizes)
    fixed_km = None if draft.fixed_depth_km is None else np.array([draft.fixed_depth_km])
    found = relocated(given, view.inputs.space, notes, fixed_km)
    if found.events["flags"].str.contains("not_located").any():
        raise InputError("it takes three picks in use, at two stations or more, to locate an event within the grid")
    if fixed_km is not None and abs((depth_km := found.events["depth_km"].iloc[0]) - fixed_km[0]) > _MOVED_KM:
        limit = "the run's grid ends" if fixed_km[0] > depth_km else "the ground, or the top of the grid, is"
        advice = "; run with a larger grid.max_depth_km" if fixed_km[0] > depth_km else ""
        raise InputError(f"the depth cannot be fixed at {fixed_km[0]:g} km, since {limit} at {depth_km:.1f} km{advice}")
    return found


def _as_arrivals(view: RunView, wanted: pd.DataFrame, old: Bulletin) -> pd.DataFrame:
    """An arrival that is moved keeps its amplitude, and becomes a person's pick."""
    table, time_s = view.inputs.space.predictor.network.table, wanted["time_s"].to_numpy()
    if np.ptp(time_s) > _LONGEST_EVENT_S:
        raise InputError("these picks lie hours apart, and cannot be one event's")
    reach_s = view.inputs.space.timing.duration_s
    pool = pd.concat([old.arrivals, view.arrivals((time_s.min() - reach_s, time_s.max() + reach_s))])
    # A weight stays with its pick, even if that is moved or comes from another event. Using one overrules a 0.
    holders = pool["event_id"][pool["arrival_id"].isin(wanted["arrival_id"])].dropna()
    given = pd.concat([one.weighted_picks() for one in (old, view.bulletin(sorted(set(holders) - {""})))])
    weight = wanted["arrival_id"].map(given.drop_duplicates("arrival_id").set_index("arrival_id")["time_weight"])
    weight = weight.astype(float).where(wanted["is_used"] & (weight != 0))
    pool = with_listed_networks(pool.drop_duplicates("arrival_id"), table).set_index("arrival_id", drop=False)
    picks = conform(pool.reindex(wanted["arrival_id"].fillna("")), ARRIVAL_COLUMNS)
    is_kept = (station_ids(picks) == wanted["station"]) & (abs(epoch_s(picks["time"]) - time_s) < _MOVED_S)
    is_kept &= is_evidence(picks) | ~wanted["is_used"]  # to give one a say, a person must stand for it
    codes = (
        table[["network", "station"]].set_index(station_ids(table)).groupby(level=0).first().reindex(wanted["station"])
    )
    if (is_unknown := codes["station"].isna().to_numpy() & ~is_kept).any():
        raise InputError(f"{listing(wanted['station'][is_unknown].unique())}: not in the run's station list")
    times, origin_s = from_epoch_s(time_s.round(3)), min([time_s.min(), *epoch_s(old.events["time"])])
    # A pick that was moved only a little still marks its arrival's onset, which no other event may then hold.
    offset_s = pd.Series(time_s - epoch_s(picks["time"]) + moved_s(picks["arrival_id"]))
    is_same_onset = offset_s.abs().between(_MOVED_S, SAME_PICK_S * tolerance_scale(time_s - origin_s))
    source = offset_s.map(f"{MOVED}{{:.3f}}".format).where(is_same_onset, "")
    stamps = times.dt.strftime("%Y%m%dT%H%M%S.%f").str[:-3]
    for row in np.flatnonzero(~is_kept & (picks["channel"] == "")):
        picks.loc[row, ["location", "channel"]] = _channel(view, wanted.iloc[row], pool)
    manual = picks.assign(
        arrival_id=MANUAL_ID + wanted["station"] + "." + stamps + wanted["phase"] + source,
        network=codes["network"].array,
        station=codes["station"].array,
        time=times,
        phase=wanted["phase"],
        probability=np.nan,
        time_sigma_s=np.nan,
        second_look=0,
        evaluation_status="",
        prior_weight=np.nan,
    )
    picks = pd.concat([picks[is_kept], conform(manual, ARRIVAL_COLUMNS)[~is_kept]]).sort_index()
    if (is_twice := picks["arrival_id"].duplicated()).any():
        raise InputError(f"the same pick is there twice, at {listing(wanted['station'][is_twice])}")
    return picks.assign(named=wanted["phase"], time_defining=wanted["is_used"].astype(int), time_weight=weight)


def _channel(view: RunView, pick: pd.Series, arrivals: pd.DataFrame) -> tuple[str, str]:
    """The location and channel codes of a new pick: the vertical for a P, and a horizontal for an S.

    With no waveforms they are those of the station's nearest arrival, of the same wave if it has one.
    """
    (wave,) = label_classes(pd.Series([pick["phase"]]))
    site = view.inputs.sites().get(pick["station"])
    by_row = best_sensor(view.inputs.waveforms(), site, pick["time_s"] - 1, pick["time_s"] + 1)
    if filled := [own for own in (by_row[1:] + by_row[:1] if wave == S_LABEL else by_row) if own]:
        return filled[0][0].channel.location, filled[0][0].channel.channel
    own = arrivals[(station_ids(arrivals) == pick["station"]) & (arrivals["channel"] != "")]
    order = np.lexsort([abs(epoch_s(own["time"]) - pick["time_s"]), label_classes(own["phase"]) != wave])
    return next(zip(own["location"].iloc[order], own["channel"].iloc[order], strict=True), ("", ""))


@torch.inference_mode()
def sized_again(view: RunView, one: Bulletin, gone_ids: list[str]) -> Bulletin:
    """Measured again from its new place. It keeps its old size where none can be, or the run withheld it."""
    if one.events["flags"].str.contains("impossible_size|doubtful_units").any():
        return one
    (origin_s,), origins, reach_s = (
        epoch_s(one.events["time"]),
        view.catalog().origins,
        view.inputs.space.timing.duration_s,
    )
    is_near = (abs(epoch_s(origins["time"]) - origin_s) < 2 * reach_s) & origins["depth_km"].notna()
    is_near &= ~origins["event_id"].isin(gone_ids) & (origins["status"] != "withdrawn")
    around = view.bulletin(origins["event_id"][is_near & ~origins["flags"].str.contains("rejected")].tolist())
    bare = one.events.assign(flags=without_size_flags(one.events["flags"]), magnitude=np.nan, magnitude_type="")
    sized = view.inputs.sizer()(
        replace(one, events=bare, sizes={}), Notes(), around, one.sizes.get("station_magnitudes")
    )
    return annotated(sized) if sized.events["magnitude"].notna().any() else one
