"""Reviewed picks on the run's present time base, when clocks have been corrected since they were saved."""

from dataclasses import replace

import numpy as np
import pandas as pd

from seisml.pipeline.clocks import correction_s
from seisml.store.review_matching import SAME_PICK_S, Automatic, nearest_arrivals
from seisml.store.reviews import Reviews
from seisml.tables.bulletin import Bulletin
from seisml.tables.stations import station_ids
from seisml.tables.times import epoch_s, from_epoch_s


def on_present_clocks(reviews: Reviews, clock_record: str, automatic: Automatic) -> Reviews:
    if not clock_record:
        return reviews
    (solutions, shifted_ids), (originals, _) = (
        _shifted(each, clock_record, automatic) for each in (reviews.solutions, reviews.originals)
    )
    return Reviews(reviews.versions, solutions, originals, shifted_ids)


def _shifted(saved: Bulletin, clock_record: str, automatic: Automatic) -> tuple[Bulletin, list[str]]:
    """Also returns the ids of the events whose picks have moved."""
    records = saved.events.set_index("event_id")["clocks"]
    if records.isin([clock_record, ""] if clock_record == "[]" else [clock_record]).all():
        return saved, []
    picks = saved.picks()
    station_id, time_s, record = station_ids(picks), epoch_s(picks["time"]), picks["event_id"].map(records)
    shift_s = np.zeros(len(picks))
    for earlier, rows in record.groupby(record).indices.items():
        shift_s[rows] = correction_s(station_id.iloc[rows], time_s[rows], earlier or "[]", clock_record)
    # Format 1 does not say which corrections a review was made with, so the run's arrivals decide.
    if (is_unknown := (record == "").to_numpy() & (shift_s != 0)).any():
        trials_s = time_s[is_unknown], (time_s + shift_s)[is_unknown]
        arrivals = automatic.arrivals_near(np.concatenate(trials_s), SAME_PICK_S)
        before_s, after_s = (
            nearest_arrivals(station_id[is_unknown], each_s, arrivals)["apart_s"].clip(upper=SAME_PICK_S)
            for each_s in trials_s
        )
        nearer_s = (before_s - after_s).groupby(picks["event_id"][is_unknown].to_numpy()).sum()
        shift_s[picks["event_id"].isin(nearer_s.index[nearer_s <= 0])] = 0

    by_id = pd.Series(shift_s, picks["arrival_id"])
    arrivals, links = saved.arrivals, saved.associations
    arrivals = arrivals.assign(time=from_epoch_s(epoch_s(arrivals["time"]) + arrivals["arrival_id"].map(by_id)).array)
    # A pick that only the clock error made an outlier is used again.
    residual_s = links["time_residual_s"]
    is_explained = (residual_s + links["arrival_id"].map(by_id)).abs() < residual_s.abs() / 2
    links = links.assign(time_defining=links["time_defining"].mask(is_explained, 1))
    return replace(saved, arrivals=arrivals, associations=links), picks["event_id"][shift_s != 0].unique().tolist()
