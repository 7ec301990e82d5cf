"""Live runs, in replay. Processing counts toward every delay at its real length."""

from dataclasses import dataclass

import obspy
import pandas as pd

import seisml
from benchmarks import seedlink_server
from benchmarks.bench import Bench, Rows
from benchmarks.scale import tiled
from seisml.store.database import Database

LARGE_MB, GLOBAL, LOCAL = 5.0, "ims-simulated/test", "ridgecrest-2019"


@dataclass(frozen=True)
class Watch:
    origins: pd.DataFrame  # by id, with delay_s and the largest magnitude that each was ever given
    cycles: str
    gib: float


def _live(bench: Bench, *options: str) -> Watch:
    cost = bench.seisml("live", "live", *options, "speed=max", "serve=false")
    with Database(bench.work / "live" / "live.sqlite") as database:
        origins = pd.DataFrame(database.records("SELECT *, first_written_s - time AS delay_s FROM origins"))
        largest = dict(database.sql.execute("SELECT event_id, max(magnitude) FROM origin_versions GROUP BY 1"))
        (n_cycles, total_s, longest_s), interval_s = database.state("work_s"), database.state("intervals_s")[1]
    cycles = f"a cycle takes {total_s / n_cycles:.2f} s of its {interval_s:g} s, and {longest_s:.1f} s at most"
    return Watch(origins.assign(largest=origins["event_id"].map(largest)).set_index("event_id"), cycles, cost.gib)


def _global(bench: Bench, schedule: str, end: str, start: str = "2015-02-01") -> tuple[str, Watch]:
    source = f"source={bench.data / GLOBAL / 'arrivals.csv.gz'}"
    watch = _live(bench, source, *bench.earth(GLOBAL), f"schedule={schedule}", f"start={start}", f"end={end}")
    comparison = seisml.compare(bench.work / "live", bench.data / GLOBAL, start=start, end=end)
    bench.list_largest("live", GLOBAL, "--ecs", "--start", start, "--end", end)
    large, events = comparison.reference.query(f"magnitude >= {LARGE_MB}"), comparison.events
    n_false = ((events["magnitude"] >= LARGE_MB) & (events["match"] == "")).sum()
    withdrawn = watch.origins.query("status == 'withdrawn'")
    return (
        f"{(large['match'] != '').sum()} of {len(large)} of mb 5 or more found, first after "
        f"{large['match'].map(watch.origins['delay_s']).mean() / 60:.1f} min on average; {n_false} false of that size; "
        f"{len(events)} completed and {len(withdrawn)} withdrawn, "
        f"{(withdrawn['largest'] >= LARGE_MB).sum()} of that size"
    ), watch


def sel0(bench: Bench) -> Rows:
    short = _global(bench, "sel0", "2015-02-01T12:00")[1]
    result, watch = _global(bench, "sel0", "2015-02-05")
    yield f"the four days of {GLOBAL}, `schedule=sel0`", result, "all, 10 min, none false"
    yield "its cost", f"{watch.gib:.2f} GiB, against {short.gib:.2f} for 12 h; {watch.cycles}", "flat; a tenth"


def fast(bench: Bench) -> Rows:
    """The twelve hours with the most large events; at a cycle a minute, all four days would take over an hour."""
    result, watch = _global(bench, "fast", "2015-02-02T12:00", "2015-02-02")
    yield f"12 h of {GLOBAL}, `schedule=fast`", f"{result}; {watch.cycles}", "all, 6 min, none false; a tenth"


def seedlink(bench: Bench) -> Rows:
    waveforms = bench.data / LOCAL / "waveforms"
    bench.seisml("run", "archive", f"waveforms={waveforms}", *bench.earth(LOCAL))
    with seedlink_server.serving(obspy.read(waveforms / "*"), jitter_s=1) as server:
        watch = _live(bench, f"source={server.url}", *bench.earth(LOCAL), "end=2019-07-04T18:10")
    live, archive = (seisml.Result(bench.work / name).events.drop(columns="event_id") for name in ("live", "archive"))
    completed, n_withdrawn = (
        watch.origins.query("status == 'completed'"),
        (watch.origins["status"] == "withdrawn").sum(),
    )
    yield (
        f"{LOCAL} through SeedLink",
        f"first versions {completed['delay_s'].median():.0f} s after the origin at the median; "
        f"{len(live.merge(archive))} of the {len(live)} completed events are the archive's {len(archive)} in every "
        f"column; {n_withdrawn} withdrawn; {watch.cycles}",
        "20 s; the same events",
    )


def wide(bench: Bench) -> Rows:
    waveforms, *earth = tiled(bench, 0.2, 7, first_s=3000)
    watch = _live(bench, waveforms.replace("waveforms=", "source="), *earth)
    yield "12 min of a sequence at 154 stations, from waveforms", watch.cycles, "a tenth"
