"""A bulletin located again, with its associations as they are."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from seisml.associators.convert import with_totals
from seisml.batching import host, tensor
from seisml.earth import geodesy
from seisml.errors import Notes, counted, listing
from seisml.pipeline.picks import Picks, hypocentres
from seisml.pipeline.search_space import SearchSpace
from seisml.source.observations import Hypocentres, observe
from seisml.source.parameters import RELOCATION, RESIDUALS
from seisml.source.relocate import relocate
from seisml.source.screening import annotated
from seisml.tables.arrivals import is_second_look
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, Bulletin, flagged, without_flags
from seisml.tables.columns import conform
from seisml.tables.stations import station_ids, with_listed_networks
from seisml.tables.times import from_epoch_s

_NOTED_S = 0.01
_RENEWED_FLAGS = "edge|depth_unconstrained|at_ground|fixed_depth|not_located|large_shallow_sea|mb_ml_mismatch"


@torch.inference_mode()
def relocated(bulletin: Bulletin, space: SearchSpace, notes: Notes, fixed_km: np.ndarray | None = None) -> Bulletin:
    """Every event and association stays, with its id. ``fixed_km`` has each event's depth, or NaN to leave it free.

    A pick that was given the weight 0, or is from a second look, gets a residual and has no say. One that does not fit
    is not ``time_defining``, but keeps its ``time_weight``, so that it is judged again the next time. An event that its
    picks cannot locate stays as it was given, with the flag ``not_located``.
    """
    predictor = space.predictor
    bulletin = replace(bulletin, arrivals=with_listed_networks(bulletin.arrivals, predictor.network.table))
    events, associations = conform(bulletin.events, EVENT_COLUMNS), conform(bulletin.associations, ASSOCIATION_COLUMNS)
    events["flags"] = without_flags(events["flags"], _RENEWED_FLAGS)
    fixed_km = np.full(len(events), np.nan) if fixed_km is None else fixed_km
    numbered = replace(bulletin, associations=associations.assign(row=associations.index)).weighted_picks()
    weight = numbered.set_index("row")["time_weight"].reindex(associations.index).fillna(1)
    picks = _usable(Picks.of(replace(bulletin, associations=associations.assign(time_weight=weight)), predictor), notes)

    n_picks = np.bincount(picks.event, minlength=len(events))
    batch = np.cumsum(n_picks) * (1 + n_picks.sum() // RELOCATION.batch_picks) // (n_picks.sum() + 1)
    parts = [
        _located(events, picks[batch[picks.event] == each], space, fixed_km, notes)
        for each in tqdm(np.unique(batch[n_picks > 0]), "Locating", unit="batch", delay=2, leave=False, disable=None)
    ]
    is_located = events.index.isin([row for new_events, _ in parts for row in new_events.index])
    renewed = associations["event_id"].isin(events["event_id"][is_located])
    measured = [column.name for column in ASSOCIATION_COLUMNS if column.kind == "number"]
    associations.loc[renewed, measured], associations.loc[renewed, "time_defining"] = np.nan, 0
    associations.loc[renewed, "time_weight"] = weight
    for new_events, new_associations in parts:
        for table, new in ((events, new_events), (associations, new_associations)):
            for name, values in new.items():
                table.loc[new.index, name] = values
    events["flags"] = flagged(events["flags"], ~is_located, "not_located")
    totalled = with_totals(replace(bulletin, events=events, associations=associations))
    totalled.events.loc[~is_located] = events[~is_located]
    return annotated(totalled)


def _usable(picks: Picks, notes: Notes) -> Picks:
    """Those at listed stations and of predicted phases, of events that have enough of them."""
    if (unlisted := picks.station < 0).any():
        names = listing(sorted(set(station_ids(picks.table[unlisted]))))
        notes.add(f"{counted(int(unlisted.sum()), 'pick')} at stations with no coordinates not used: {names}")
    if (unknown := (picks.phase < 0) & ~unlisted).any():
        names = listing(picks.table["phase"][unknown].replace("", "no name").value_counts().index)
        notes.add(f"{counted(int(unknown.sum()), 'pick')} of phases that are not predicted here not used: {names}")
    picks = picks[~unlisted & ~unknown]
    rows = pd.DataFrame({"event": picks.event, "station": picks.station, "phase": picks.phase})
    rows = rows.assign(has_azimuth=picks.table["azimuth_deg"].notna())[_has_say(picks)]
    by_event = rows.drop_duplicates(["event", "station", "phase"]).groupby("event")
    n_azimuths = by_event["has_azimuth"].sum()
    has_bearing = (by_event["station"].nunique() > 1) | (n_azimuths > 0)
    is_enough = has_bearing & (by_event.size() + n_azimuths >= RELOCATION.fewest_measurements)
    return picks[np.isin(picks.event, is_enough.index[is_enough])]


def _has_say(picks: Picks) -> np.ndarray:
    return (picks.table["time_weight"].to_numpy() != 0) & ~is_second_look(picks.table)


def _located(
    events: pd.DataFrame, picks: Picks, space: SearchSpace, fixed_km: np.ndarray, notes: Notes
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The new columns of these picks' events and associations, indexed by their rows."""
    predictor, grid, device = space.predictor, space.grid, space.predictor.network.device
    rows, event_of = np.unique(picks.event, return_inverse=True)
    event, phase = tensor(event_of, device, torch.long), tensor(picks.phase, device, torch.long)
    given, fixed = hypocentres(events.iloc[rows], device), tensor(fixed_km[rows], device)
    is_fixed = fixed.isfinite()
    observed = observe(picks.table, predictor, 0.0)
    if (tolerances := space.calibration.tolerances) is not None:
        factors = tolerances.pick_factors(observed.station, tensor(picks.table["snr"], device))
        observed = replace(observed, variance=observed.variance * factors)

    start = Hypocentres(given.place, torch.where(is_fixed, fixed, given.depth_km), given.time_s)
    found = relocate(
        predictor, grid, start, observed, event, phase, is_fixed, tensor(_has_say(picks), device, torch.bool)
    )
    at, errors = found.at, found.errors
    if found.most_saved_s >= _NOTED_S:
        notes.add(
            f"stations above the model's top are timed up to {found.most_saved_s:.2f} s of P earlier than its top "
            f"speed gives ({found.saved_share:.0%} of their climb), as the residuals ask; to prevent this, start the "
            "model above the highest station"
        )
    on_edge = host(grid.on_edge(at.place, at.depth_km.masked_fill(is_fixed, grid.top_km)))
    flags = events["flags"].iloc[rows]
    for flag, which in {"edge": on_edge, **errors.flags(), "fixed_depth": is_fixed}.items():
        flags = flagged(flags, host(torch.as_tensor(which)), flag)
    latitude, longitude = (host(angle).round(5) for angle in geodesy.latitude_longitude(at.place))
    columns = {"latitude": latitude, "longitude": longitude, "depth_km": host(at.depth_km).round(3) + 0.0}
    new_events = pd.DataFrame(
        {"time": from_epoch_s(host(at.time_s).round(3)).array, **columns, **errors.event_columns(), "flags": flags},
        rows,
    )

    residual = found.residual
    value = np.where(host(residual.measured), host(residual.value), np.nan)
    distance_km, outward_deg = geodesy.seen_from(
        geodesy.frame(at.place)[event], predictor.network.place[observed.station]
    )
    is_defining = value[:, 0] ** 2 < RESIDUALS.defining_sigmas**2 * host(residual.variance[:, 0])
    new_associations = pd.DataFrame(
        {
            "distance_deg": (host(distance_km) / geodesy.KM_PER_DEG).round(5),
            "distance_km": host(distance_km).round(3),
            "event_to_station_deg": host(outward_deg).round(1) % 360,
            "time_residual_s": value[:, 0].round(3),
            "azimuth_residual_deg": value[:, 1].round(1),
            "slowness_residual_s_deg": value[:, 2].round(2),
            "time_defining": (is_defining & _has_say(picks)).astype(int),
        },
        picks.table["row"].to_numpy(),
    )
    # An event from beyond the grid is not dragged to its edge.
    is_beyond = on_edge & host(geodesy.distance_km(grid.inside(given.place), given.place) > grid.spacing_km)
    return new_events[~is_beyond], new_associations[~is_beyond[event_of]]
