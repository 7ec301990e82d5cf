"""Sizing in a live run. An event's place settles in seconds, but its size only when its last window has closed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from seisml.errors import Notes, log
from seisml.pipeline.live.cycle import Cycle
from seisml.pipeline.live.publishing import write_versions
from seisml.source.screening import annotated, without_size_flags
from seisml.source.size import units
from seisml.source.size.network import lower_bounds
from seisml.source.size.overlap import CODA_S
from seisml.source.size.paths import LONG_RUPTURE_FROM, rupture_s, s_window_end_s
from seisml.source.size.spectra import LONGEST_RUPTURE_S
from seisml.store.database import PUBLISHED
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s

_OLDER_BY = 1.15  # budget: a large event is sized again whenever its age has grown by this factor
_MAJOR = 7.5  # budget: an event of no size yet is waited for as if it were this large
_WORTH_A_VERSION = 0.05  # half of the last digit that a magnitude is shown with
_JUDGED_EVENTS = 200  # budget: while a run goes on, its units are judged by this many of the latest events
_OPEN = "status IN ('preliminary', 'trusted')"


def sized(cycle: Cycle, news: Bulletin, found: Bulletin) -> Bulletin:
    """Beside the events that were ``found`` with them, and those that the database holds of that time."""
    time_s, timing = epoch_s(news.events["time"]), cycle.stage.space.timing
    reads_waveforms = cycle.stage.sizer is not None and cycle.stage.sizer.reads_waveforms
    range_s = (time_s.min() - timing.duration_s - CODA_S, time_s.max() + timing.duration_s + CODA_S)
    stored = cycle.database.bulletin(f"{PUBLISHED} AND time >= ? AND time < ?", *range_s)
    # A record shows an older event's coda by itself, so only those whose windows may still be open are read again.
    if reads_waveforms:
        reach_s = timing.duration_s + np.minimum(
            rupture_s(stored.events["magnitude"].fillna(_MAJOR)), LONGEST_RUPTURE_S
        )
        stored = stored.select(epoch_s(stored.events["time"]) + reach_s > time_s.min())
    around = Bulletin.join([found, stored.select(~stored.events["event_id"].isin(found.events["event_id"]))])
    # A magnitude that is lacking now may yet come, so only a completed block says why one is missing.
    return under_verdict(cycle, annotated(cycle.stage.sized(news, Notes(), around)))


def under_verdict(cycle: Cycle, news: Bulletin) -> Bulletin:
    """The verdict on units is renewed with these events first, so that none is ever published against it."""
    if not len(tallied := units.tally(news)):
        return news
    earlier = pd.DataFrame(cycle.database.state("sizes_tallied", {}))
    if len(earlier):
        tallied = pd.concat([earlier[~earlier["event_id"].isin(tallied["event_id"])], tallied])
    tallied = tallied.sort_values("time_s", kind="stable")[-_JUDGED_EVENTS:]
    verdict = units.verdict_on(tallied)
    cycle.database.set_state(sizes_tallied=tallied.to_dict("list"), units=[verdict.note, verdict.withholds])
    if not verdict:
        return news
    cycle.database.set_state(units_doubted=True)
    return units.under(verdict, news)


def resize(cycle: Cycle, ticks_s: tuple[float, float], clock_s: Callable[[], float]) -> None:
    """After a search, between the last tick and this one: the sizes that new data or a new neighbour may change."""
    database, now_s, duration_s = cycle.database, ticks_s[1], cycle.stage.space.timing.duration_s
    oldest_s = now_s - _OLDER_BY * (s_window_end_s(0, duration_s) + 3 * LONGEST_RUPTURE_S)
    events = database.table("origins", f"{_OPEN} AND time > ?", oldest_s)
    time_s, size, is_fresh = epoch_s(events["time"]), events["magnitude"].to_numpy(), events["written_s"] >= now_s
    # One that was sized before a larger one behind it was known may have had that one's waves.
    after_s = time_s - time_s[:, None]
    is_larger = is_fresh.to_numpy() & ~(size < size[:, None] - 1)
    is_due = (is_larger & (after_s > 0) & (after_s < duration_s / 2)).any(axis=1) | _may_grow(cycle, events, ticks_s)
    if len(due := events["event_id"][is_due & ~is_fresh]):
        old = database.bulletin(f"event_id IN ({', '.join('?' * len(due))})", *due)
        bare = replace(old, events=old.events.assign(flags=without_size_flags(old.events["flags"])), sizes={})
        _write_changed(cycle, old, sized(cycle, bare, Bulletin()), clock_s)
    _follow_verdict(cycle, clock_s)


def _may_grow(cycle: Cycle, events: pd.DataFrame, ticks_s: tuple[float, float]) -> np.ndarray:
    """The large events, and those of no size yet, whose windows are still open and whose turn it is."""
    sizer, size = cycle.stage.sizer, events["magnitude"].to_numpy()
    before, now = (np.log(np.maximum(each - epoch_s(events["time"]), 1)) // np.log(_OLDER_BY) for each in ticks_s)
    may_grow = (now > before) & ~(size < LONG_RUPTURE_FROM)
    if sizer is None or not sizer.reads_waveforms or not may_grow.any():
        return np.zeros(len(events), bool)
    query = "SELECT count(*) FROM station_magnitudes WHERE event_id = ?"
    events = events[may_grow]
    # With no size, one that is clipped or has no reading yet may be of any; the others are lost in noise.
    is_unread = np.array([not cycle.database.one(query, event_id) for event_id in events["event_id"]])
    is_unknown = events["flags"].str.contains("clipped") | is_unread
    events = events.assign(magnitude=events["magnitude"].fillna(is_unknown * _MAJOR))
    age_s = ticks_s[0] - epoch_s(events["time"])
    may_grow[may_grow] = age_s < _OLDER_BY * sizer.last_window_s(events)
    return may_grow


def _follow_verdict(cycle: Cycle, clock_s: Callable[[], float]) -> None:
    """When it turns, it holds for the events that it was drawn from too."""
    database = cycle.database
    note, withholds = database.state("units", ["", False])
    if database.state("units_applied", [False, False]) != [bool(note), withholds]:
        database.set_state(units_applied=[bool(note), withholds])
        log.warning("%s", note or "the magnitudes are plausible again")
        old = database.bulletin(f"{PUBLISHED} AND time >= ?", database.state("sizes_tallied")["time_s"][0])
        _write_changed(cycle, old, units.under(units.Verdict(note, withholds), old), clock_s)


def judge_whole_run(cycle: Cycle, clock_s: Callable[[], float]) -> None:
    """At its end, as an archive run does."""
    tallied = units.tally(cycle.database.bulletin("status != 'withdrawn' ORDER BY time"))
    if (verdict := units.verdict_on(tallied)) or cycle.database.state("units_doubted"):
        old = cycle.database.bulletin(f"{PUBLISHED} ORDER BY time")
        _write_changed(cycle, old, units.under(verdict, old), clock_s)
    for note in units.notes_on(tallied):
        cycle.notes.add(note)


def _size(bulletin: Bulletin) -> pd.Series:
    """Each event's magnitude or, if all its records are clipped, its lower bound."""
    events, stations = bulletin.events, bulletin.sizes.get("station_magnitudes")
    if stations is None or not events["flags"].str.contains("clipped").any():
        return events["magnitude"]
    return events["magnitude"].fillna(events["event_id"].map(lower_bounds(stations)["magnitude"]))


def _write_changed(cycle: Cycle, old: Bulletin, new: Bulletin, clock_s: Callable[[], float]) -> None:
    before, after = old.events, new.events
    has_changed = (_size(old) - _size(new)).abs() >= _WORTH_A_VERSION
    for name in ("magnitude_type", "flags"):
        has_changed |= before[name] != after[name]
    if has_changed.any():
        events = after.assign(version=after["version"] + 1, written_s=clock_s())
        write_versions(cycle.database, replace(new, events=events).select(has_changed), cycle.alerts)
