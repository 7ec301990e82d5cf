"""``live``: setting up the feed and the stages, and ticking until the feed ends or the user does."""

import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from seisml.errors import InputError, Notes, counted, log
from seisml.evaluate.compare import compare_bulletins
from seisml.io.archive import find_files
from seisml.io.bulletins import load_bulletin
from seisml.io.inputs import as_path, load_arrivals, load_stations, load_waveforms, table_in
from seisml.io.many_files import is_many
from seisml.io.seedlink import SeedLinkClient
from seisml.io.seedlink_handshake import Position
from seisml.pipeline.bulletins import open_reference
from seisml.pipeline.clocks import Clocks
from seisml.pipeline.job import arrival_digests
from seisml.pipeline.live.alerts import AlertRule
from seisml.pipeline.live.closing import write_tables
from seisml.pipeline.live.cycle import Cycle
from seisml.pipeline.live.feeds import Feed, SeedLinkFeed
from seisml.pipeline.live.metadata import LiveMetadata, check_for_magnitudes, past_in, read_again
from seisml.pipeline.live.replay import Latencies, Replay
from seisml.pipeline.live.stages import Stages
from seisml.pipeline.live.station_watch import StationWatch
from seisml.pipeline.live.ticking import choose_intervals_s, tick_until_done
from seisml.pipeline.live.webhook import AlertSender, check_webhook
from seisml.pipeline.tasks import Tasks
from seisml.report.scores import write_scores
from seisml.settings import LiveSettings, config_of, identity_of
from seisml.store.database import FILE_NAME, Database
from seisml.store.run_folder import RunFolder, sole_writer
from seisml.store.work import digest
from seisml.tables.arrivals import at_known_stations
from seisml.tables.colocated import Colocated
from seisml.tables.stations import sites, spread_subset
from seisml.tables.times import period_s
from seisml.tables.waveforms import EXTENT_FIELDS, Waveforms
from seisml.web.server import serving

_QUIET_S = 60.0
_TABLE_ENDINGS = {"csv", "tsv", "txt", "picks", "obs", "pha", "xml", "quakeml", "ims", "isf", "arc"}


def run_live(settings: LiveSettings) -> str:
    notes, out = Notes(settings.fetch_notes), as_path(settings.out, "out")
    period, latencies = period_s(settings.start, settings.end), Latencies(settings.latency)
    watch = StationWatch(settings.stations, settings.station_query)
    stations, instruments = load_stations(settings.stations, notes)
    clocks = Clocks.of(settings.corrections, stations, notes, settings.source)
    stations = spread_subset(stations, settings.max_stations) if settings.max_stations else stations
    data = _stored_data(settings, stations, notes)
    if data is not None:
        data = clocks.arrivals(data) if isinstance(data, pd.DataFrame) else clocks.waveforms(data)
    if isinstance(data, pd.DataFrame):
        data = Colocated.of(stations, data, notes).arrivals(data)
    reference = None if settings.reference is None else open_reference(settings.reference, notes)
    if settings.webhook:
        check_webhook(settings.webhook)
    stages = Stages.of(settings, stations, instruments, data, None if settings.overwrite else past_in(out), notes)
    if settings.webhook:
        check_for_magnitudes(data, stages)
    stage, stored = stages.association, stages.stored
    # What is completed stays so, and therefore neither the period nor a replay's data can grow.
    identity = (
        identity_of(settings) | stages.identity | clocks.identity | {"end": settings.end} | _source_identity(data)
    )
    context_s = stage.space.timing.needed_s(period)
    replay = None if data is None else Replay(data, latencies, settings.speed, period, context_s)
    intervals_s = choose_intervals_s(settings, stage, stored is not None)

    with ExitStack() as stack:
        stack.enter_context(sole_writer(out))
        folder = RunFolder(out, identity, settings)
        config = config_of(settings) | {"webhook": settings.webhook and "<not recorded>"}
        metadata = LiveMetadata(folder, identity, stages, config)
        database = stack.enter_context(Database(out / FILE_NAME, create=True))
        if stored is not None:
            stored.database = database
        stack.enter_context(folder.logging())
        log.info("Grid: %s\nStations every %g s, the network every %g s", stage.space.grid.describe(), *intervals_s)

        feed: Feed = replay or _seedlink(settings, stages.heard, database, period[1], clocks)
        stack.callback(feed.close)
        with database.transaction():
            database.set_state(
                intervals_s=intervals_s,
                lag_s=_lags_s(stages, latencies),
                has_waveforms=stored is not None,
                finished=False,
                feed=feed.condition,
                beat_s=time.time(),
            )
        sender = AlertSender(database.path, settings.webhook) if settings.webhook else None
        if sender:
            sender.start()
            stack.callback(sender.close)
        if settings.serve:
            stack.enter_context(serving(out, settings))
        alerts = AlertRule(settings.alert_magnitude, settings.alert_doubtful) if settings.webhook else None
        cycle = Cycle(
            database,
            Tasks(folder.work, stages.detection, stage),
            stage,
            stored,
            settings.schedule.late_s,
            period,
            alerts,
            notes,
            stages.retired,
        )

        def renewed(cycle: Cycle) -> Cycle:
            if watch.has_changed() and (new := read_again(settings, data, metadata.stages, cycle)):
                metadata.take_up(new)
                if isinstance(feed, SeedLinkFeed):
                    feed.listen_to(new.heard)
                with database.transaction():
                    database.set_state(lag_s=_lags_s(new, latencies))
                return new.within(cycle)
            return cycle

        with watch:
            tick_until_done(cycle, feed, intervals_s, renewed)
        if sender:
            sender.close()
            for problem in sender.problems:
                notes.add(problem, is_urgent=True)
        if unsent := [each for each in database.unsent_alerts() if not (sender and sender.is_delivered(each))]:
            notes.add(f"{counted(len(unsent), 'alert')} could not be delivered; the same command tries again")
        for note in () if data is None or isinstance(data, pd.DataFrame) else data.take_notes():
            notes.add(note)
        for note in feed.notes() if isinstance(feed, SeedLinkFeed) else ():
            notes.add(note)
        with folder.new_results() as new:
            summary = write_tables(database, new, metadata.stages, notes, clocks)
        if reference is not None:
            comparison = compare_bulletins(load_bulletin(out, notes), reference.during(period))
            write_scores(folder, settings, comparison)
            summary += str(comparison).splitlines()
        metadata.finish(summary, list(notes))
    return "\n".join([*summary, *notes.lines(), f"See {out / 'report.html'}"])


def _lags_s(stages: Stages, latencies: Latencies) -> dict[str, float]:
    table = stages.association.space.predictor.network.table
    codes = zip(table["network"], table["station"], strict=True)
    return {".".join(each): latencies.of(*each) for each in codes if each not in stages.retired}


def _stored_data(settings: LiveSettings, stations: pd.DataFrame, notes: Notes) -> Waveforms | pd.DataFrame | None:
    source = settings.source
    if isinstance(source, str) and "://" in source:
        if not source.startswith("seedlink://"):
            raise InputError(f"source={source}: the only kind of server that seisml reads is seedlink://HOST:PORT")
        return None
    path = Path(source).expanduser() if isinstance(source, str) else None
    if path and _holds_picks(path):
        return at_known_stations(load_arrivals(path, notes), sites(stations), notes)
    return load_waveforms(source, notes)


def _holds_picks(path: Path) -> bool:
    if path.is_dir() and table_in(path, "arrivals"):
        return True
    files = list(find_files(str(path), Notes())) if is_many(path) else [path]
    return bool(files) and all(_TABLE_ENDINGS & set(file.name.lower().split(".")[1:]) for file in files)


def _source_identity(data: Waveforms | pd.DataFrame | None) -> dict[str, str]:
    """One server may stand in for another, and a copy of the files for the files."""
    if isinstance(data, pd.DataFrame):
        return arrival_digests("source", data)
    return {"source": "seedlink" if data is None else digest(data.extents[list(EXTENT_FIELDS)].drop(columns="stamp"))}


def _seedlink(
    settings: LiveSettings, codes: list[tuple[str, str]], database: Database, end_s: float, clocks: Clocks
) -> SeedLinkFeed:
    with database.transaction():
        if database.state("server", settings.source) != settings.source:
            log.warning("This server numbers its packets in its own way, so the feed goes on from its newest")
            database.set_state(sequences={})
        database.set_state(server=settings.source)
    # Earlier releases kept numbers alone. No packet that could still be used began before this time.
    late_s, stamps_s, ticks_s = settings.schedule.late_s, database.state("stamps_s", {}), database.state("ticks_s")
    positions = {
        name: Position(sequence, stamps_s.get(name, ticks_s and ticks_s[1] - late_s))
        for name, sequence in database.state("sequences", {}).items()
    }
    client = SeedLinkClient(settings.source, codes, settings.channels, positions, _QUIET_S, late_s)
    return SeedLinkFeed(client, database.state("follows_data"), end_s, clocks.segments)
