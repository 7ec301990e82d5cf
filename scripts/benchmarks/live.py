"""Live runs, in replay. Processing counts toward every delay at its real length."""

import numpy as np

import seisml
from benchmarks.bench import Bench, Rows
from seisml.store.database import Database
from seisml.tables.times import epoch_s

LARGE_MB = 5.0


def _replay(bench: Bench, name: str, source: str, *options: str) -> tuple[seisml.Comparison, str, float]:
    """The comparison with each event's first writing, the cost of a cycle, and the memory."""
    cost = bench.seisml(
        "live", "live", f"source={bench.data / name / source}", *bench.earth(name), "speed=max", "serve=false", *options
    )
    period = dict(option.split("=") for option in options if option.startswith(("start=", "end=")))
    comparison = seisml.compare(bench.work / "live", bench.data / name, **period)
    with Database(bench.work / "live" / "live.sqlite") as database:
        first_s = dict(database.sql.execute("SELECT event_id, first_written_s FROM origins"))
        (n_ticks, total_s, longest_s), interval_s = database.state("work_s"), min(database.state("intervals_s"))
    comparison.reference["delay_s"] = comparison.reference["match"].map(first_s) - epoch_s(comparison.reference["time"])
    return (
        comparison,
        f"a cycle takes {total_s / n_ticks:.2f} s of its {interval_s} s, and {longest_s:.1f} s at most",
        cost.gib,
    )


def _global(bench: Bench, *options: str) -> tuple[str, float]:
    comparison, cycles, gib = _replay(bench, "ims-simulated/test", "arrivals.csv.gz", *options)
    large, events = comparison.reference.query(f"magnitude >= {LARGE_MB}"), comparison.events
    with Database(bench.work / "live" / "live.sqlite") as database:
        ever_large = {
            row[0]
            for row in database.sql.execute(
                "SELECT event_id FROM origin_versions WHERE magnitude_type = 'mb' AND magnitude >= ?", (LARGE_MB,)
            )
        }
    n_false = ((events["magnitude"] >= LARGE_MB) & (events["match"] == "")).sum()
    found = (
        f"{(large['match'] != '').sum()} of {len(large)} of mb 5 or more found, first "
        f"after {large['delay_s'].mean() / 60:.1f} min on average"
    )
    false = f"{n_false} false of that size, and {len(ever_large - set(events['event_id']))} issued and withdrawn"
    return f"{found}; {false}; {cycles}", gib


def sel0(bench: Bench) -> Rows:
    short_gib = _global(bench, "schedule=sel0", "end=2015-02-01T12:00")[1]
    result, gib = _global(bench, "schedule=sel0")
    yield (
        "the four days of ims-simulated/test, `schedule=sel0`",
        f"{result}; {gib:.2f} GiB, against {short_gib:.2f} for 12 h",
    )


def fast(bench: Bench) -> Rows:
    yield "12 h of ims-simulated/test, `schedule=fast`", _global(bench, "end=2015-02-01T12:00")[0]


def local(bench: Bench) -> Rows:
    comparison, cycles, _ = _replay(
        bench, "ridgecrest-2019", "waveforms", "start=2019-07-04T17:50", "end=2019-07-04T18:00"
    )
    delay_s = np.nanmedian(comparison.reference["delay_s"])
    yield (
        "10 min of ridgecrest-2019",
        (
            f"{comparison.scores['matched']} of {comparison.scores['reference']} matched, "
            f"first after {delay_s:.0f} s at the median; {cycles}"
        ),
    )
