"""Bulletins with default settings, by the yardstick."""

from pathlib import Path

import numpy as np
import pandas as pd
from obspy.geodetics import gps2dist_azimuth

import seisml
from benchmarks.bench import Bench, Rows, matches, recall

_LEAST_MATCHED = {
    ("ridgecrest-2019", "detector=stalta"): "80, 2 km",
    ("ridgecrest-2019", "detector=fusion"): "114, 1.2 km",
    ("ridgecrest-2019", "associator=wceds"): "117, 1.5 km",
    ("iceland-dike-2014", "detector=stalta"): "22, 1 km",
    ("iceland-dike-2014", "detector=fusion"): "26",
    ("iceland-dike-2014", "associator=wceds"): "25, 1 km",
}


def waveforms(bench: Bench) -> Rows:
    for name in ("ridgecrest-2019", "iceland-dike-2014"):
        for choice in ("detector=stalta", "detector=fusion", "associator=wceds"):
            cost = bench.seisml(
                "run", "real", f"waveforms={bench.data / name / 'waveforms'}", *bench.earth(name), choice
            )
            bench.seisml(
                "run", "control", f"waveforms={bench.scrambled(name) / 'waveforms'}", *bench.earth(name), choice
            )
            yield (
                f"{name}, `{choice}`",
                f"{_with_control(bench, name)}; {cost.cpu_s:.0f} CPU s",
                _LEAST_MATCHED.get((name, choice), ""),
            )


def picks(bench: Bench) -> Rows:
    for name, target in (("ridgecrest-picks", "360, 1.8 km"), ("salton-picks", "900, 1.6 km")):
        bench.seisml("associate", "real", f"arrivals={bench.data / name}", *bench.earth(name))
        bench.seisml("associate", "control", f"arrivals={bench.scrambled(name)}", *bench.earth(name))
        yield name, _with_control(bench, name), target


def _with_control(bench: Bench, name: str) -> str:
    scores = bench.score("real", name)
    return (
        f"{matches(scores)}; {scores['found']:,} events, {scores['of_them_split']} "
        f"split, {bench.n_events('control')} in the control"
    )


def global_network(bench: Bench) -> Rows:
    name = "ueb-2010-05-20"
    bench.seisml("associate", "ueb", f"arrivals={bench.data / name}", *bench.earth(name))
    scores, same_phase = bench.score("ueb", name, "--ecs"), _same_phase(bench.work / "ueb", bench.data / name)
    yield (
        name,
        (
            f"{matches(scores)}; {same_phase:.0%} of body waves associated as the same "
            f"phase; mb within {scores['median_magnitude']}"
        ),
        "18, 75 km; 85%; 0.2",
    )
    for name, target in (("ims-simulated/test", "0.90, 0.10, 30 km; 18"), ("ims-simulated/aftershocks", "0.88, 0.10")):
        bench.seisml("associate", name, f"arrivals={bench.data / name}", *bench.earth(name))
        yield name, simulated_scores(bench, name, name), f"{target}; 85 to 95%"


def simulated_scores(bench: Bench, out: str, name: str) -> str:
    scores, events = bench.score(out, name, "--ecs"), seisml.compare(bench.work / out, bench.data / name)
    aseismic = scores["matched_by_kind"].get("aseismic", 0)
    return f"{recall(scores)}; {aseismic} aseismic; the 90% ellipses hold {_share_in_ellipse(events):.0%}"


def baselines(bench: Bench) -> Rows:
    name, end = "ims-simulated/test", "2015-02-02"
    for choice in ("associator=pedal", "associator=pedal_published", "grid.prior=false"):
        bench.seisml("associate", "day", f"arrivals={bench.data / name}", *bench.earth(name), f"end={end}", choice)
        yield f"first day of {name}, `{choice}`", recall(bench.score("day", name, "--ecs", "--end", end))


def _same_phase(run: Path, data: Path) -> float:
    reference = seisml.compare(run, data).reference.query("required == 1").set_index("event_id")
    theirs = pd.read_csv(data / "reference_associations.csv", dtype=str)
    theirs = theirs[theirs["event_id"].isin(reference.index) & ~theirs["phase"].isin(["LR", "T", "I"])]
    theirs = theirs.assign(event_id=theirs["event_id"].map(reference["match"]))[["event_id", "arrival_id", "phase"]]
    return len(theirs.merge(seisml.Result(run).associations[list(theirs)])) / len(theirs)


def _share_in_ellipse(comparison: seisml.Comparison) -> float:
    both = comparison.events.merge(comparison.reference, left_on="match", right_on="event_id", suffixes=("", "_true"))
    inside = []
    for row in both.itertuples():
        metres, azimuth_deg, _ = gps2dist_azimuth(row.latitude, row.longitude, row.latitude_true, row.longitude_true)
        angle = np.radians(azimuth_deg - row.strike_deg)
        inside.append(metres * np.hypot(np.cos(angle) / row.semi_major_km, np.sin(angle) / row.semi_minor_km) < 1000)
    return float(np.mean(inside))
