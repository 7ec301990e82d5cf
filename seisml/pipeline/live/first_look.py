"""The second half of a tick: the events that are still crossing the network."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logit

from seisml.associators.convert import with_totals
from seisml.associators.parameters import BLOCKS
from seisml.pipeline.association import Flood, Present
from seisml.pipeline.live.cycle import Cycle
from seisml.pipeline.live.intake import AHEAD_S
from seisml.pipeline.live.publishing import Revision, publish, same_events
from seisml.pipeline.live.resizing import sized
from seisml.pipeline.spans import Range, Span
from seisml.tables.bulletin import Bulletin
from seisml.tables.stations import station_ids
from seisml.tables.times import epoch_s

# An event is judged again at every tick, so a doubtful one gets many chances to pass. Until all its first arrivals
# are due, it needs this many times the odds of min_probability to be issued; once issued, it needs no more than that.
_EARLY_ODDS, _EARLY_ODDS_AT_TWO_STATIONS = 10.0, 200.0


def look_for_events(cycle: Cycle, now_s: float, clock_s: Callable[[], float]) -> None:
    """Events that are still crossing the network, or that late data bear on, are found afresh. Older ones rest."""
    database, timing = cycle.database, cycle.stage.space.timing
    news_s = max(min(database.state("unsearched_s", now_s), database.state("searched_s", now_s)), now_s - cycle.late_s)
    database.set_state(unsearched_s=math.inf, searched_s=now_s)
    start_s = min(now_s - max(1.5 * timing.first_s, timing.duration_s), news_s - timing.first_s)
    start_s = max(start_s, (database.state("block", -math.inf) + 1) * timing.block_s)
    searched_s = (start_s - timing.first_s / BLOCKS.early_parts, now_s)
    near = database.bulletin("time >= ?", searched_s[0] - timing.history_s)
    is_open = (epoch_s(near.events["time"]) >= start_s) & (near.events["status"] != "completed")
    is_void = near.events["status"].isin(["withdrawn", "screened"])
    try:
        found = _search(cycle, searched_s, near.select(~is_open & ~is_void))
    except Flood as error:  # a flood of arrivals must not end the watch
        cycle.note(str(error))
        return

    old = near.select(is_open | (is_void & (epoch_s(near.events["time"]) >= searched_s[0] - timing.duration_s)))
    ids = same_events(found, old)
    due_s = epoch_s(found.events["time"]) + timing.first_s
    stands = found.events["event_id"].map(ids).isin(near.events["event_id"][~is_void])
    # Only new data can make a new event: without them it is a doubtful one that has crept over the threshold.
    is_new = (due_s >= news_s) & ((due_s <= now_s) | _is_sure(found.events, cycle.stage.least_log_odds))
    found = replace(found, events=found.events.assign(status=np.where(due_s > now_s, "preliminary", "trusted")))
    publish(
        database,
        Revision(found.select(stands | is_new), old, ids, pd.Series(epoch_s(old.events["time"]) >= start_s)),
        lambda news, every: sized(cycle, news, every),
        clock_s,
        cycle.alerts,
    )


def _search(cycle: Cycle, searched_s: Range, resting: Bulletin) -> Bulletin:
    (start_s, now_s), timing = searched_s, cycle.stage.space.timing
    context = cycle.stored_span((start_s - timing.history_s, now_s + AHEAD_S))
    if (detection := cycle.tasks.detection) and detection.keeps_onsets:
        range_s = detection.quick_tile((start_s - 3 * timing.duration_s, now_s))
        context = replace(context, onsets=detection.over([range_s], range_s).onsets)
    present = Present(_heard_until_s(cycle, context, now_s), resting)
    found = cycle.stage.events(context, searched_s, cycle.stage.scan(context), present)
    found = found.during((max(start_s, cycle.period_s[0]), cycle.period_s[1])).associated_only()
    return with_totals(found) if len(found.events) else found


def _is_sure(events: pd.DataFrame, least_log_odds: float) -> np.ndarray:
    """pedal_published gives no probability, and all its events count as sure."""
    needed = np.where(events["n_stations"].to_numpy(float) < 3, _EARLY_ODDS_AT_TWO_STATIONS, _EARLY_ODDS)
    return ~(logit(events["probability"].to_numpy()) < least_log_odds + np.log(needed))


def _heard_until_s(cycle: Cycle, context: Span, now_s: float) -> np.ndarray:
    network = cycle.stage.space.predictor.network
    if context.availability is None:
        lag_s = cycle.database.state("lag_s", {})
        return now_s - np.array([lag_s.get(name, 0.0) for name in network.ids])
    ends_s = pd.Series(epoch_s(context.availability["end"])).groupby(station_ids(context.availability).to_numpy()).max()
    return ends_s.reindex(network.ids).fillna(-math.inf).to_numpy()
