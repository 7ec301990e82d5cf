"""What an event's page is sent."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from seisml.associators.likelihood.evidence import gather_evidence
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.likelihood.reasons import reasons_for
from seisml.batching import host, tensor
from seisml.earth import geodesy
from seisml.earth.network import places
from seisml.errors import listing
from seisml.pipeline.picks import Picks, hypocentres
from seisml.source.observations import Associations
from seisml.source.screening import screened_table
from seisml.store.review_matching import SAME_ONSET_S, SAME_PICK_S
from seisml.tables.arrivals import MANUAL_ID, in_time_order, is_second_look
from seisml.tables.bulletin import Bulletin, without_flags
from seisml.tables.evaluation import event_type
from seisml.tables.stations import station_ids, with_listed_networks
from seisml.tables.times import epoch_s
from seisml.web.run_view import RunView

_MOST_ARRIVALS, _MOST_NEIGHBOURS = 3000, 12
_LEAST_SILENCE = 0.1  # in log odds, for a station to be named


def rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """With times as epoch seconds, and null for what is not known."""
    if "time" in table:
        table = table.assign(time_s=epoch_s(table["time"])).drop(columns="time")
    if "network" in table:
        table = table.assign(station=station_ids(table))
    return json.loads(table.to_json(orient="records", double_precision=6))


@torch.inference_mode()
def solution(view: RunView, one: Bulletin) -> dict[str, Any]:
    """The event with its picks, and what it predicts at every station."""
    predictor, event = view.inputs.space.predictor, one.events
    network, at = predictor.network, hypocentres(event.fillna({"depth_km": 0}), torch.device("cpu"))
    predicted = predictor.everywhere(at.place, at.depth_km)[0]
    is_due = host(predicted.detection_probability > 0) & bool(event["depth_km"].notna().all())
    due_s = np.where(is_due, host(at.time_s + predicted.time_s), np.nan)
    east_km, north_km = host(geodesy.offset_km(geodesy.frame(at.place), network.place)).T
    stations = pd.DataFrame(
        {"name": network.ids, "east_km": east_km, "north_km": north_km, "distance_km": np.hypot(east_km, north_km)}
    ).assign(due_s=due_s.tolist())
    picks = with_listed_networks(one.weighted_picks(), network.table)
    return {
        "event": rows(event)[0],
        "picks": rows(picks),
        "stations": rows(stations[network.is_in_place(host(at.time_s))[0]].sort_values("distance_km")),
        "magnitudes": rows(one.sizes.get("magnitudes", pd.DataFrame())),
        "station_magnitudes": rows(one.sizes.get("station_magnitudes", pd.DataFrame())),
        "tensors": rows(one.sizes.get("tensors", pd.DataFrame())),
    }


def surroundings(view: RunView, time_s: float, last_s: float) -> dict[str, Any]:
    """The arrivals and events from a little before ``time_s`` until well after ``last_s``."""
    space = view.inputs.space
    length_s = max(last_s - time_s, space.timing.usual_s / 2)
    range_s = (time_s - length_s, time_s + 3 * length_s)
    arrivals = with_listed_networks(view.arrivals(range_s), space.predictor.network.table)
    arrivals = arrivals.iloc[
        np.sort(np.argsort(abs(epoch_s(arrivals["time"]) - time_s - length_s / 2))[:_MOST_ARRIVALS])
    ]
    catalog = view.catalog()
    origins = catalog.origins[catalog.origins["status"] != "withdrawn"]
    apart_s = abs(epoch_s(origins["time"]) - time_s)
    nearest = np.sort(np.argsort(apart_s)[:_MOST_NEIGHBOURS])
    neighbours = origins.iloc[nearest[apart_s[nearest] < 2 * length_s]]
    return {
        "length_s": length_s,
        "arrivals": rows(arrivals[["arrival_id", "event_id", "network", "station", "time", "phase", "snr"]]),
        "neighbours": rows(neighbours[["event_id", "time", "magnitude", "n_associated", "flags"]]),
        "phases": [{"name": phase.name, "wave": phase.wave} for phase in space.predictor.phases],
        "with_waveforms": list(view.inputs.sites()),
        "notes": list(view.inputs.notes),
    }


def event_page(view: RunView, one: Bulletin) -> dict[str, Any]:
    (event_id,), (flags,) = one.events["event_id"], one.events["flags"]
    origins, history = view.catalog().origins, view.history(event_id)
    (time_s,), pick_s = epoch_s(one.events["time"]), epoch_s(one.arrivals["time"])
    # A wave from outside has a nominal origin, long before its arrivals.
    start_s = pick_s.min() if len(pick_s) and one.events["depth_km"].isna().all() else time_s
    last = history[-1] if history and history[-1]["solution"] else {}
    run_ids = {listed: own for own, listed in view.catalog().standing.review_ids.items()}
    run_id = run_ids.get(event_id, event_id)
    around = surroundings(view, start_s, pick_s.max(initial=start_s))
    return {
        **solution(view, one),
        **around,
        "notes": [*_cautions(view, one, bool(last)), *around["notes"]],
        "status": next(iter(origins["status"][origins["event_id"] == event_id]), "merged"),
        "version": len(history),
        "can_undo": bool(history) and history[-1]["undoes_to"] is not None,
        "event_type": event_type(without_flags(pd.Series([flags]), "rejected")[0]),
        "comment": view.comment(one),
        "automatic": view.source.versions(run_id) or rows(view.source.bulletin([run_id]).events),
        "history": history,
    }


def _cautions(view: RunView, one: Bulletin, is_reviewed: bool) -> list[str]:
    if "distant" in one.events["flags"].iloc[0].split() and len(one.associations):
        wave = screened_table(one).iloc[0]
        return [
            f"A distant wave from {wave['back_azimuth_deg']:.0f}°, which crossed the stations at "
            f"{wave['speed_km_s']:.1f} km/s. Its place here is only the middle of those stations"
        ]
    own = one.arrivals[~one.arrivals["arrival_id"].str.startswith(MANUAL_ID) & ~is_second_look(one.arrivals)]
    if not is_reviewed or own.empty:
        return []
    time_s = epoch_s(own["time"])
    now = view.source.arrivals((time_s.min() - 1, time_s.max() + 1))
    is_same = (abs(time_s[:, None] - epoch_s(now["time"])) < SAME_ONSET_S) & (
        own["station"].to_numpy()[:, None] == now["station"].to_numpy()
    )
    if (stale := own["station"][~is_same.any(1)]).empty:
        return []
    return [
        f"The run was made again after this review, and no longer has its picks at {listing(stale.unique())}. "
        "Check them against the traces"
    ]


def empty_page(view: RunView, time_s: float) -> dict[str, Any]:
    """For a new event: the stations in order of their distance from the first that has a free arrival."""
    network, around = view.inputs.space.predictor.network, surroundings(view, time_s, time_s)
    free = [each["station"] for each in around["arrivals"] if each["time_s"] >= time_s - 1e-3 and not each["event_id"]]
    first = next((network.ids.tolist().index(name) for name in free if name in network.ids), 0)
    distance_km = host(geodesy.distance_km(places(network.table, network.device), network.place[first]))
    stations = pd.DataFrame({"name": network.ids, "distance_km": distance_km, "due_s": [[]] * len(network)})
    return around | {"stations": rows(stations.drop_duplicates("name").sort_values("distance_km"))}


@torch.inference_mode()
def why(view: RunView, one: Bulletin) -> dict[str, Any] | None:
    """The event judged afresh against the noise of its time. None for what has no hypocentre, or no usable pick."""
    space, origin_s = view.inputs.space, float(epoch_s(one.events["time"])[0])
    predictor, timing, picks = space.predictor, space.timing, None
    one = replace(one, arrivals=with_listed_networks(one.arrivals, predictor.network.table))
    if len(one.arrivals) and one.events["depth_km"].notna().all():
        picks = Picks.of(one, predictor)
        picks = picks[(picks.station >= 0) & (picks.phase >= 0) & ~is_second_look(picks.table)]
    if picks is None or not len(picks.event):
        return None
    pick_s = epoch_s(picks.table["time"])
    range_s = (min(origin_s, pick_s.min()) - timing.usual_s, max(origin_s + timing.duration_s, pick_s.max() + 1))
    context_s = (range_s[0] - timing.history_s, range_s[1] + timing.history_s / 2)
    around = with_listed_networks(view.arrivals(context_s), predictor.network.table)
    context = _without_replaced(pd.concat([one.arrivals, around]).drop_duplicates("arrival_id"))
    context = in_time_order(context[(predictor.network.index_of(context) >= 0) & ~is_second_look(context)])
    evidence = gather_evidence(
        context, view.source.availability(context_s), predictor, range_s, timing.usual_s, space.calibration
    )
    ids = pd.Index(evidence.arrivals["arrival_id"])
    columns = (picks.event, ids.get_indexer(picks.table["arrival_id"]), picks.phase)
    associations = Associations(*(tensor(column, predictor.network.device, torch.long) for column in columns))
    is_explained = ids.isin(around["arrival_id"][around["event_id"] != ""]) | ids.isin(one.arrivals["arrival_id"])
    evidence = evidence.explaining(torch.from_numpy(np.flatnonzero(is_explained)))
    at = hypocentres(one.events, predictor.network.device)
    reasons = reasons_for(
        Likelihood(predictor, space.grid, evidence), replace(at, time_s=at.time_s - evidence.zero_s), associations
    )
    silence = pd.Series(host(reasons.of_silence), predictor.network.ids).sort_values()
    is_possible = np.isfinite(reasons.log_odds)
    return {
        "log_odds": reasons.log_odds if is_possible else None,
        "prior": reasons.prior if is_possible else None,
        "picks": dict(zip(ids[host(reasons.arrival)], host(reasons.of_picks).tolist(), strict=True)),
        "silence": float(silence.sum()),
        "silent": list(silence[silence < -_LEAST_SILENCE].items()),
    }


def _without_replaced(arrivals: pd.DataFrame) -> pd.DataFrame:
    """A pick that a person moved would look like the coda of the automatic one."""
    is_manual, time_s = arrivals["arrival_id"].str.startswith(MANUAL_ID).to_numpy(), epoch_s(arrivals["time"])
    names = station_ids(arrivals).to_numpy()
    is_beside = (names[:, None] == names[is_manual]) & (abs(time_s[:, None] - time_s[is_manual]) < SAME_PICK_S)
    return arrivals[is_manual | ~is_beside.any(axis=1)]
