"""What learned tolerances buy, always on events that training never saw."""

import numpy as np
import pandas as pd

import seisml
from benchmarks.accuracy import simulated_scores
from benchmarks.bench import Bench, Rows

WELL_FILLED = 20


def global_network(bench: Bench) -> Rows:
    history, name = bench.data / "ims-simulated" / "history", "ims-simulated/test"
    cost = bench.seisml("train tolerances", "tolerances", f"bulletin={history}", *bench.earth(name))
    yield (
        "training on the 28 days of ims-simulated/history, one thread",
        f"{cost.wall_s:.0f} s, {cost.gib:.1f} GiB",
        "300 s, 4 GiB",
    )
    bench.seisml(
        "associate",
        "taught",
        f"arrivals={bench.data / name}",
        *bench.earth(name),
        f"tolerances={bench.work / 'tolerances'}",
    )
    yield name, simulated_scores(bench, "taught", name), "0.95, 0.04, 18 km"
    events = seisml.compare(bench.work / "taught", bench.data / name).events
    bins = events.assign(real=events["match"] != "").groupby(
        pd.cut(events["probability"], np.linspace(0.5, 1, 6)), observed=True
    )
    table = bins.agg(stated=("probability", "mean"), seen=("real", "mean"), n=("real", "size")).query(
        f"n >= {WELL_FILLED}"
    )
    yield (
        f"stated probability and share real, in bins of {WELL_FILLED} events or more",
        "; ".join(f"{r.stated:.2f} and {r.seen:.2f} of {r.n}" for r in table.itertuples()),
        "within 0.1",
    )


def _before_and_after(bench: Bench, name: str, start: str, *options: str) -> list[tuple[float, dict]]:
    results = []
    for taught in ([], [f"tolerances={bench.work / name}", *options]):
        bench.seisml(
            "associate", "later", f"arrivals={bench.data / name}", *bench.earth(name), f"start={start}", *taught
        )
        residual_s = seisml.Result(bench.work / "later").associations["time_residual_s"].abs().median()
        results.append((residual_s, bench.score("later", name, "--start", start)))
    return results


def _change(results: list[tuple[float, dict]]) -> str:
    (old_s, old), (new_s, new) = results
    return (
        f"median residual {old_s:.3f} to {new_s:.3f} s; epicentres {old['median_km']} to {new['median_km']} km; "
        f"{old['matched']} to {new['matched']} of {new['reference']} matched"
    )


def local_bulletins(bench: Bench) -> Rows:
    for name in ("parkfield-bulletin", "calaveras-bulletin"):
        times = pd.read_csv(bench.data / name / "reference_events.csv")["time"].sort_values()
        split = times.iloc[int(0.7 * len(times))][:16]
        bench.seisml(
            "train tolerances",
            name,
            f"bulletin={bench.data / name}",
            *bench.earth(name),
            f"end={split}",
            "trial_arrivals=0",
        )
        yield (
            f"{name}: the later 30%, without the learned prior",
            _change(_before_and_after(bench, name, split, "grid.prior=false")),
            "both halved",
        )


def own_results(bench: Bench) -> Rows:
    name, split = "salton-picks", "2020-10-02"
    bench.seisml("associate", "first", f"arrivals={bench.data / name}", *bench.earth(name), f"end={split}")
    bench.seisml("train tolerances", name, f"bulletin={bench.work / 'first'}", *bench.earth(name), "trial_arrivals=0")
    yield (
        f"{name}: the second day, after training on the first day's own results",
        _change(_before_and_after(bench, name, split)),
        "a third less; no fewer",
    )
