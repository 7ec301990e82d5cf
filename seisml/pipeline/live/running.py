"""``live``: setting up the feed and the stages, and ticking until the feed ends or the user does."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from seisml.errors import InputError, Notes, counted, log
from seisml.io import quakeml
from seisml.io.csv_table import write_table
from seisml.io.inputs import as_path, load_arrivals, load_stations, load_waveforms, table_in
from seisml.io.seedlink import SeedLinkClient
from seisml.pipeline.association import AssociationStage
from seisml.pipeline.detection import detection_stage
from seisml.pipeline.job import association_stage, checkpoint_digests
from seisml.pipeline.live.alerts import AlertSender, check_webhook
from seisml.pipeline.live.cycle import Cycle
from seisml.pipeline.live.feeds import Feed, Latencies, Replay, SeedLinkFeed
from seisml.pipeline.reporting import overview_chapter, score_run
from seisml.pipeline.spans import available_between
from seisml.pipeline.tasks import Tasks
from seisml.pipeline.world import choose_device
from seisml.report.page import write_report
from seisml.settings import LiveSettings, config_of, identity_of, input_paths
from seisml.source.screening import screened_reasons
from seisml.store.bulletins import open_bulletin
from seisml.store.database import FILE_NAME, PUBLISHED, Database
from seisml.store.packets import StoredWaveforms
from seisml.store.run_folder import GrowingFiles, RunFolder, sole_writer
from seisml.store.work import digest
from seisml.tables.arrivals import at_known_stations
from seisml.tables.bulletin import EVENT_COLUMNS
from seisml.tables.columns import conform
from seisml.tables.stations import sites, spread_subset
from seisml.tables.times import duration_text, period_s
from seisml.tables.waveforms import Waveforms

_INTERVALS_S = (1, 2, 3, 4, 5, 10, 15, 20, 30, 60, 120)
_QUIET_S = 60.0


def run_live(settings: LiveSettings, showing: Callable[[Path], AbstractContextManager[Any]]) -> str:
    """``showing`` is entered once the database exists."""
    notes, out, device = Notes(), as_path(settings.out, "out"), choose_device(settings)
    period, latencies = period_s(settings.start, settings.end), Latencies(settings.latency)
    stations, instruments = load_stations(settings.stations, notes)
    stations = spread_subset(stations, settings.max_stations) if settings.max_stations else stations
    data = _stored_data(settings, stations, notes)
    replay = None if data is None else Replay(data, latencies, settings.speed, period)
    reference = None if settings.reference is None else open_bulletin(settings.reference, notes, "reference")
    if settings.webhook:
        check_webhook(settings.webhook)
    identity = identity_of(settings) | checkpoint_digests(settings) | {"stations": digest(stations, len(instruments))}
    stored = detection = None
    if not isinstance(data, pd.DataFrame):
        expected = stations.assign(location="", channel="HHZ", rate_hz=100.0) if data is None else data.extents
        stored = StoredWaveforms(
            expected.assign(start_s=-math.inf, end_s=math.inf).drop_duplicates(["network", "station", "channel"]),
        )
        detection = detection_stage(
            stored, stations, instruments, settings.detector, device, notes, settings.associator.name == "wceds"
        )
    stage = association_stage(settings, stations, detection, device, identity, notes)
    intervals_s = _intervals_s(settings, stage, stored is not None)

    with ExitStack() as stack:
        stack.enter_context(sole_writer(out))
        folder = RunFolder(out, identity, settings.overwrite, input_paths(settings))
        folder.write_manifest(finished=False)
        database = stack.enter_context(Database(out / FILE_NAME, create=True))
        if stored is not None:
            stored.database = database
        folder.write_config(config_of(settings) | {"webhook": settings.webhook and "<not recorded>"})
        write_table(out / "stations.csv", stations)
        stack.enter_context(folder.logging())
        log.info("Grid: %s\nStations every %g s, the network every %g s", stage.world.grid.describe(), *intervals_s)

        feed: Feed
        if replay is None:
            codes = list(dict.fromkeys(zip(stations["network"], stations["station"], strict=True)))
            client = SeedLinkClient(
                settings.source, codes, settings.channels, database.state("sequences", {}), _QUIET_S
            )
            feed = SeedLinkFeed(client, database.state("follows_data"))
        else:
            feed = replay
        stack.callback(feed.close)
        with database.transaction():
            table = stage.world.predictor.network.table
            lag_s = {
                f"{row.network}.{row.station}": latencies.of(row.network, row.station) for row in table.itertuples()
            }
            database.set_state(
                intervals_s=intervals_s,
                lag_s=lag_s,
                has_waveforms=stored is not None,
                finished=False,
                feed=feed.condition,
                beat_s=time.time(),
            )
        if settings.webhook:
            sender = AlertSender(database.path, settings.webhook)
            sender.start()
            stack.callback(sender.close)
        stack.enter_context(showing(out))
        alert_magnitude = settings.alert_magnitude if settings.webhook else None
        cycle = Cycle(
            database,
            Tasks(folder.work, detection, stage),
            stage,
            stored,
            settings.schedule.late_s,
            period,
            alert_magnitude,
            notes,
        )
        _tick_until_done(cycle, feed, intervals_s)
        summary = _write_tables(database, out, stage, notes)
        if reference is not None:
            summary += str(score_run(out, settings, reference.during(period), notes)).splitlines()
        folder.write_manifest(finished=True, summary=summary, notes=list(notes))
    return "\n".join([*summary, *notes.lines(), f"See {out / 'report.html'}"])


def _stored_data(settings: LiveSettings, stations: pd.DataFrame, notes: Notes) -> Waveforms | pd.DataFrame | None:
    source = settings.source
    if isinstance(source, str) and "://" in source:
        if not source.startswith("seedlink://"):
            raise InputError(f"source={source}: the only kind of server that seisml reads is seedlink://HOST:PORT")
        return None
    path = Path(source).expanduser() if isinstance(source, str) else None
    if path and (".csv" in path.suffixes or ".tsv" in path.suffixes or (path.is_dir() and table_in(path, "arrivals"))):
        if settings.associator.name == "wceds":
            raise InputError(f"source={source} holds arrivals, and associator=wceds stacks waveforms")
        return at_known_stations(load_arrivals(path, notes), sites(stations), notes)
    return load_waveforms(source, notes)


def _intervals_s(settings: LiveSettings, stage: AssociationStage, has_waveforms: bool) -> tuple[float, float]:
    """A small share of the time that a wave takes to cross the network, but long enough for the work."""
    world, schedule = stage.world, settings.schedule
    needed_s = max(min(world.timing.first_s / 12, 60), (0.16 if has_waveforms else 0.08) * len(world.predictor.network))
    usual_s = next((each for each in _INTERVALS_S if each >= needed_s), math.ceil(needed_s))
    network_s = schedule.network_s or max(usual_s, schedule.station_s or 0)
    station_s = schedule.station_s or network_s
    if schedule.late_s < 2 * station_s:
        raise InputError(
            f"schedule.late_s={schedule.late_s:g} must be at least twice the "
            f"{station_s:g} s between looks at the stations"
        )
    return station_s, network_s


def _tick_until_done(cycle: Cycle, feed: Feed, intervals_s: tuple[float, float]) -> None:
    database, (station_s, network_s) = cycle.database, intervals_s
    last_s, taken_s = database.state("ticks_s") or (feed.first_s(),) * 2
    linger_s = 1.5 * cycle.stage.world.timing.first_s + network_s
    is_over = False
    while not is_over:
        due_s = min((last_s // interval_s + 1) * interval_s for interval_s in intervals_s)
        next_s = feed.next_data_s(taken_s - linger_s) if isinstance(feed, Replay) else due_s
        is_over = next_s == math.inf
        if due_s < next_s < math.inf:  # the ticks before the next data would find nothing to do
            last_s, due_s = next_s, min((next_s // each_s + 1) * each_s for each_s in intervals_s)
        is_over |= due_s >= cycle.period_s[1] + (
            0 if isinstance(feed, SeedLinkFeed) and feed.follows_data else linger_s
        )
        now_s, began_s = (
            feed.wait_for(min(due_s, cycle.period_s[1]) if is_over and isinstance(feed, SeedLinkFeed) else due_s),
            time.perf_counter(),
        )

        def clock_s(now_s: float = now_s, began_s: float = began_s) -> float:
            """Processing counts toward an event's delay, at its real length whatever the speed."""
            return now_s + time.perf_counter() - began_s

        with database.transaction():
            if now_s // station_s > last_s // station_s or is_over:
                cycle.receive(feed.take((taken_s, now_s)), now_s)
                cycle.look_at_stations(now_s)
                taken_s = now_s
            if now_s // network_s > last_s // network_s:
                cycle.look_for_events(taken_s, clock_s)
            last_s = now_s
            n_ticks, total_s, longest_s = database.state("work_s", (0, 0.0, 0.0))
            spent_s = clock_s() - now_s
            database.set_state(
                ticks_s=(last_s, taken_s),
                beat_s=time.time(),
                feed=feed.condition,
                follows_data=getattr(feed, "follows_data", None),
            )
            database.set_state(work_s=(n_ticks + 1, total_s + spent_s, max(longest_s, spent_s)))
        # Apart from the first looks, so that they are on the page before this longer work begins.
        with database.transaction():
            cycle.settle(math.inf if is_over else taken_s - cycle.late_s, clock_s)
            database.set_state(finished=is_over)


def _write_tables(database: Database, out: Path, stage: AssociationStage, notes: Notes) -> list[str]:
    """The files of any run folder."""
    bulletin, screened = database.whole_bulletin(), database.bulletin("status = 'screened' ORDER BY time")
    with GrowingFiles(out) as files:
        for name, table in bulletin.tables().items():
            files.add_rows(f"{name}.csv", table)
        files.add_rows(
            "screened.csv", conform(screened.events, EVENT_COLUMNS).assign(reason=screened_reasons(screened.events))
        )
        files.add_rows("screened_associations.csv", screened.associations)
        files.add_rows("availability.csv", available_between(database.table("availability"), (-math.inf, math.inf)))
        files.add_text("bulletin.xml", "".join(quakeml.document(bulletin)))
    n_withdrawn, counts = (
        database.one("SELECT count(*) FROM origins WHERE status = 'withdrawn'"),
        database.state("counts", {}),
    )
    summary = [
        f"{counted(len(bulletin.events), 'event')} from {counted(len(bulletin.arrivals), 'arrival')}; "
        f"{n_withdrawn:,} more were withdrawn"
    ]
    if len(bulletin.events):
        delay_s = pd.Series(
            [row[0] for row in database.sql.execute(f"SELECT first_written_s - time FROM origins WHERE {PUBLISHED}")]
        )
        summary.append(f"First versions came {duration_text(delay_s.median())} after the origin at the median")
    summary.append("Data: " + ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count))
    write_report(
        out / "report.html",
        summary,
        list(notes),
        [overview_chapter(stage.world, bulletin.events)[1]],
        bulletin.events,
    )
    return summary
