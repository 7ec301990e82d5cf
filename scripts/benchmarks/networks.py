"""Networks of other kinds, floods of picks, rounding, and whether probabilities are honest."""

import json
import os
import sys
from pathlib import Path
from unittest import mock

import matplotlib.figure
import numpy as np
import pandas as pd

import seisml
from benchmarks.bench import Bench, Rows, matches, measured

WIDE = ("--seconds", "8", "--km", "60")
# Scene, events a day, false picks for each real one, hours.
SCENES = (("subduction", 500, 1, 12), ("subduction", 2000, 3, 3), ("shallow", 500, 1, 6), ("shallow", 2000, 3, 2))
TARGETS = ("0.97", "0.85", "0.985", "0.90")
BINS = (0.5, 0.7, 0.9, 0.99, 1.001)


def _associate(bench: Bench, name: str, control: bool = False, *options: str) -> float:
    source, out = (bench.scrambled(name), f"{name}-control") if control else (bench.data / name, name)
    return bench.seisml("associate", out, f"arrivals={source}", *bench.earth(name), *options).cpu_s


def continent(bench: Bench) -> Rows:
    name = "neic-ceus-picks"
    cpu_s, _ = _associate(bench, name), _associate(bench, name, True)
    scores, events = bench.score(name, name, *WIDE), seisml.Result(bench.work / name).events
    time = pd.to_datetime(pd.read_csv(bench.data / name / "arrivals.csv.gz")["time"])
    n_windows = 1 + int((time.diff() > pd.Timedelta("10min")).sum())
    outside = ~(events["latitude"].between(20, 55) & events["longitude"].between(-130, -60))
    yield (
        name,
        f"{matches(scores)}; {len(events)} events, {scores['of_them_split']} split, "
        f"{bench.n_events(f'{name}-control')} in the control; in a window, {outside.sum() / n_windows:.1f} "
        f"outside the continent and {cpu_s / n_windows:.1f} CPU s",
        "50, 5 km; 2 split; 1 and 5 s",
    )


def sea_floor(bench: Bench) -> Rows:
    name = "cascadia-obs-picks"
    cpu_s, _ = _associate(bench, name), _associate(bench, name, True)
    scores, n_control = bench.score(name, name, *WIDE), bench.n_events(f"{name}-control")
    yield (
        name,
        f"{matches(scores)}; {scores['found']} events, {n_control} in the control; {cpu_s:.0f} CPU s",
        "24, 9 km",
    )


def one_sided(bench: Bench) -> Rows:
    name = "java-bulletin"
    cpu_s, scores = _associate(bench, name), bench.score(name, name, "--ecs")
    on_edge = seisml.Result(bench.work / name).events["flags"].str.contains("edge").mean()
    yield name, f"{matches(scores)}; {on_edge:.1%} on the edge; {cpu_s:.0f} CPU s", "99%; 5%; 180 s"


def crust_and_slab(bench: Bench) -> Rows:
    for case, target in (("pg-sg-labels", "all, 2.5 km"), ("deep-under-network", "all")):
        folder = bench.shared / "cases" / case
        result = seisml.associate(folder / "picks.csv", folder / "stations.csv", velocity=folder / "velocity.csv")
        scores = seisml.compare(result, folder / "truth.csv").scores
        found = f"{scores['matched']} of {scores['reference']} found"
        yield f"{case}, simulated", f"{found}, depths {scores['median_depth_km']:.1f} km off", target


def _scene(bench: Bench, scene: str, per_day: int, noise: int, hours: float, seed: int = 0) -> Path:
    folder = bench.work / f"{scene}-{per_day}-{noise}-{hours}-{seed}"
    if not folder.exists():
        options = ("--per-day", per_day, "--noise", noise, "--hours", hours, "--seed", seed)
        measured(sys.executable, bench.shared / "synthetic_picks.py", "make", scene, folder, *options)
    return folder


def simulated_day(bench: Bench) -> Path:
    """The simulator's default."""
    return _scene(bench, "shallow", 500, 1, 24)


def _on_scene(bench: Bench, folder: Path) -> float:
    earth = (f"{kind}={folder / kind}.csv" for kind in ("stations", "velocity"))
    return bench.seisml("associate", f"{folder.name}-run", f"arrivals={folder}", *earth).cpu_s


def _f1(bench: Bench, out: str, folder: Path) -> float:
    scorer = (sys.executable, bench.shared / "synthetic_picks.py", "score")
    return json.loads(measured(*scorer, bench.work / out, folder).output)["f1"]


def floods(bench: Bench) -> Rows:
    """Seed 0 was used in development, and seed 1 was not."""
    driver = bench.peer("pyocto")
    for scene, target in zip(SCENES, TARGETS, strict=True):
        folder, other = _scene(bench, *scene), _scene(bench, *scene, seed=1)
        cpu_s, _ = _on_scene(bench, folder), _on_scene(bench, other)
        ours = [_f1(bench, f"{each.name}-run", each) for each in (folder, other)]
        result = f"F1 {ours[0]} in {cpu_s:.0f} CPU s, and {ours[1]} on another seed"
        if driver:
            theirs = measured(*driver, folder, bench.work / "pyocto", scene[0])
            result += f"; PyOcto {_f1(bench, 'pyocto', folder)} in {theirs.cpu_s:.0f} CPU s"
        yield "simulated {}, {:,} a day, noise {}, {} h".format(*scene), result, f"{target}, in PyOcto's time"


def beside_pyocto(bench: Bench) -> Rows:
    """Whole commands, each three times in turn. Ours also writes QuakeML, station health and a report."""
    if not (driver := bench.peer("pyocto")):
        yield "PyOcto", "did not install"
        return
    day, salton = simulated_day(bench), bench.data / "salton-picks"
    for folder, scene, target in ((day, ["shallow"], "0.7"), (salton, [], "0.4")):
        runs_s = [
            (_on_scene(bench, folder), measured(*driver, folder, bench.work / "pyocto", *scene).cpu_s) for _ in range(3)
        ]
        ours_s, theirs_s = np.median(runs_s, axis=0)
        ours, theirs = (
            f"F1 {_f1(bench, out, folder)}" if scene else matches(bench.score(out, folder.name))
            for out in (f"{folder.name}-run", "pyocto")
        )
        times = f"{ours_s / theirs_s:.2f} of PyOcto's time ({ours_s:.0f} and {theirs_s:.0f} CPU s)"
        yield folder.name, f"{times}; {ours}; PyOcto {theirs}", target


def flood_growth(bench: Bench) -> Rows:
    def cpu_s(per_day: int, hours: float) -> float:
        folder = _scene(bench, "shallow", per_day, 1, hours)
        began = os.times()
        seisml.associate(folder, folder / "stations.csv", velocity=folder / "velocity.csv", threads=1)
        return os.times().user - began.user

    cpu_s(400, 0.5)  # so that neither pays for imports and tables
    yield (
        "ten times the picks an hour (simulated shallow, 400 and 4,000 a day)",
        f"{cpu_s(4000, 2) / cpu_s(400, 2):.1f} times the time",
        "30",
    )


def rounding(bench: Bench) -> Rows:
    name = "ridgecrest-picks"
    _associate(bench, name)
    shuffled = bench.work / "shuffled.csv"
    pd.read_csv(next((bench.data / name).glob("arrivals.csv*")), dtype=str).sample(frac=1, random_state=0).to_csv(
        shuffled, index=False
    )
    with mock.patch.dict(os.environ, ATEN_CPU_CAPABILITY="default"):
        bench.seisml("associate", "plain", f"arrivals={shuffled}", *bench.earth(name))
    scores = seisml.compare(
        bench.work / "plain", bench.work / name, match="place", max_seconds=0.01, max_km=0.02
    ).scores
    same = f"{scores['matched']} of {scores['reference']} events within 0.01 s and 20 m"
    yield f"{name}, shuffled and without vector instructions", same, "99%"


def reliability(bench: Bench) -> Rows:
    """Uses the runs that the work folder already has, and draws reliability.png there."""
    figure = matplotlib.figure.Figure((9, 4.2), layout="constrained")
    real, simulated = figure.subplots(1, 2, sharey=True)
    for name in ("ridgecrest-picks", "neic-ceus-picks", "cascadia-obs-picks"):
        for control, out in enumerate((name, f"{name}-control")):
            if not (bench.work / out).exists():
                _associate(bench, name, bool(control))
        events, by_chance = (seisml.Result(bench.work / out).events for out in (name, f"{name}-control"))
        table = _binned(events.assign(is_real=1.0))
        table["is_real"] = (1 - np.histogram(by_chance["probability"], BINS)[0] / table["count"]).clip(lower=0)
        yield f"{name}: stated probability, and 1 less the control's share", _drawn(real, table, name)
    for scene in SCENES[1::2]:
        folder = _scene(bench, *scene, seed=1)
        if not (bench.work / f"{folder.name}-run").exists():
            _on_scene(bench, folder)
        events = seisml.compare(
            bench.work / f"{folder.name}-run", folder, match="place", max_seconds=5, max_km=40
        ).events
        table = _binned(events.assign(is_real=events["match"] != ""))
        label = "{}, {:,} a day".format(*scene)
        yield f"simulated {label}: stated probability, and the share that are real", _drawn(simulated, table, label)
    for axes, title in (
        (real, "Real picks, against their scrambled copies"),
        (simulated, "Simulated floods, against the truth"),
    ):
        axes.plot([0.5, 1], [0.5, 1], color="0.6", linestyle=":", zorder=0)
        axes.set(title=title, xlabel="Stated probability", ylim=(0, 1.05))
        axes.legend(loc="lower right")
    real.set_ylabel("Share that are not chance")
    figure.savefig(bench.work / "reliability.png", dpi=100)


def _binned(events: pd.DataFrame) -> pd.DataFrame:
    groups = events.groupby(pd.cut(events["probability"], BINS, right=False), observed=False)
    return groups[["probability", "is_real"]].mean().assign(count=groups.size())


def _drawn(axes, table: pd.DataFrame, label: str) -> str:
    table = table[table["count"] > 0]
    axes.plot(table["probability"], table["is_real"], marker="o", label=label)
    return "; ".join(f"{p:.2f} and {share:.2f} of {count}" for p, share, count in table.itertuples(index=False))
