"""The second look: faint peaks at the times that a located event predicts, where a station gave it no pick.

They were found because they were expected, so they are no evidence: they are marked, define no time, and leave the
event's place and probability as they are.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from seisml.batching import host, tensor
from seisml.earth import geodesy
from seisml.earth.network import places
from seisml.earth.predictions import Predictor
from seisml.tables.arrivals import ARRIVAL_COLUMNS, S_LABEL, in_time_order, label_classes
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, Bulletin
from seisml.tables.columns import concat_rows, conform
from seisml.tables.times import epoch_s

_GATE_SIGMAS = 2.0
_MOST_CHANCE = 0.1  # budget: of a faint peak in the gate by chance; a station with more is not looked at
_RATE_REACH_GATES = 50  # to either side, over which that chance is counted
_FEWEST_FOR_DELAY = 3  # picks at a station, before their median residual is taken for its delay


def with_second_look(
    bulletin: Bulletin, faint: pd.DataFrame, predictor: Predictor, gate_sigmas: float = _GATE_SIGMAS
) -> Bulletin:
    """``faint`` is in time order. Each peak goes to the event that it fits best, and each event takes one a phase."""
    events, network = bulletin.events[bulletin.events["depth_km"].notna()], predictor.network
    if events.empty or faint.empty:
        return bulletin
    place = places(events, network.device)
    predicted = predictor.everywhere(place, tensor(events["depth_km"], network.device))
    time_s, sigma_s, distance_km = map(host, (predicted.time_s, predicted.sigma_s, predicted.distance_km))
    is_direct = np.array([phase.is_first or phase.name == "S" for phase in predictor.phases])
    is_due = host(predicted.detection_probability > 0) & is_direct
    due_s, is_s = epoch_s(events["time"])[:, None, None] + time_s, host(predictor.is_s)

    picks = bulletin.picks()
    picks = picks.assign(
        event=pd.Index(events["event_id"]).get_indexer(picks["event_id"]),
        site=network.index_of(picks),
        is_s=label_classes(picks["phase"]) == S_LABEL,
    ).query("event >= 0")
    for phase, wave_is_s in enumerate(is_s):
        had = picks[picks["is_s"] == wave_is_s]
        is_due[had["event"], had["site"], phase] = False
    residuals = picks.groupby(["site", "is_s"])["time_residual_s"]
    delays_s = residuals.median()[residuals.size() >= _FEWEST_FOR_DELAY]

    peaks = pd.DataFrame({"site": network.index_of(faint), "is_s": label_classes(faint["phase"]) == S_LABEL})
    peak_s, found = epoch_s(faint["time"]), []
    for (site, wave_is_s), rows in peaks[(peaks["site"] >= 0) & (faint["phase"] != "N").to_numpy()].groupby(
        ["site", "is_s"]
    ):
        own_s = peak_s[rows.index]
        for event, phase in np.argwhere(is_due[:, site] & (is_s == wave_is_s)):
            at_s = due_s[event, site, phase] + delays_s.get((site, wave_is_s), 0.0)
            gate_s = gate_sigmas * sigma_s[event, site, phase]
            first, end = np.searchsorted(own_s, at_s + _RATE_REACH_GATES * gate_s * np.array([-1, 1]))
            if first < end <= first + 1 + _MOST_CHANCE * _RATE_REACH_GATES:
                nearest = first + int(np.abs(own_s[first:end] - at_s).argmin())
                if (misfit := abs(own_s[nearest] - at_s) / gate_s) <= 1:
                    found.append((misfit, rows.index[nearest], event, site, phase, wave_is_s))
    if not found:
        return bulletin
    best = pd.DataFrame(sorted(found), columns=["misfit", "peak", "event", "site", "phase", "is_s"])
    best = best.drop_duplicates("peak").drop_duplicates(["event", "site", "is_s"])
    peak, event, site, phase = (best[name].to_numpy() for name in ("peak", "event", "site", "phase"))

    km = distance_km[event, site, phase]
    names = predictor.table.names(phase, km, events["depth_km"].to_numpy()[event])
    _, outward_deg = geodesy.seen_from(geodesy.frame(place[event.tolist()]), network.place[site.tolist()])
    added = {
        "event_id": events["event_id"].to_numpy()[event],
        "arrival_id": faint["arrival_id"].to_numpy()[peak],
        "phase": names,
        "distance_deg": (km / geodesy.KM_PER_DEG).round(5),
        "distance_km": km.round(3),
        "event_to_station_deg": host(outward_deg).round(1) % 360,
        "time_residual_s": (peak_s[peak] - due_s[event, site, phase]).round(3),
        "time_defining": 0,
    }
    parts = [bulletin.associations, conform(pd.DataFrame(added), ASSOCIATION_COLUMNS)]
    arrivals = in_time_order(concat_rows([bulletin.arrivals, faint.iloc[peak]], ARRIVAL_COLUMNS))
    associations = concat_rows(parts, ASSOCIATION_COLUMNS)
    order = np.lexsort(
        (
            pd.Index(arrivals["arrival_id"]).get_indexer(associations["arrival_id"]),
            pd.Index(bulletin.events["event_id"]).get_indexer(associations["event_id"]),
        )
    )
    return replace(bulletin, associations=associations.iloc[order].reset_index(drop=True), arrivals=arrivals)
