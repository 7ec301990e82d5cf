"""Locations and their errors: real bulletins, simulated picks whose times are not ours, and 3-D models."""

import os
import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from obspy.geodetics import gps2dist_azimuth

import seisml
from benchmarks.bench import Bench, Rows, measured
from benchmarks.tilted import Tilted
from seisml.commands import locate


def bulletins(bench: Bench) -> Rows:
    for name, target in (("calaveras-bulletin", "all; 1.4 km; 200"), ("parkfield-bulletin", "all; 200")):
        folder, spent_s = bench.data / name, []

        def timed(*arguments: object, relocated=locate.relocated, spent_s=spent_s) -> object:
            began_s, bulletin = time.process_time(), relocated(*arguments)
            spent_s.append(time.process_time() - began_s)
            return bulletin

        calls_s = []
        for out in (None, None, bench.work / name):  # the first is the start-up, and builds the travel times
            began_s = time.process_time()
            with patch.object(locate, "relocated", timed):
                result = seisml.locate(
                    folder,
                    folder / "stations.csv",
                    velocity=folder / "velocity.csv",
                    out=out,
                    overwrite=True,
                    threads=1,
                )
            calls_s.append(time.process_time() - began_s)
        shifts, n_events = result.shifts, len(result.events)
        yield (
            name,
            (
                f"{len(shifts)} of {n_events} located; {shifts['offset_km'].median():.2f} km from the catalog, "
                f"{shifts['down_km'].median():+.1f} km in depth; events a CPU second: {n_events / spent_s[1]:.0f} to "
                f"locate, {n_events / calls_s[1]:.0f} with reading and the tables, {n_events / calls_s[2]:.0f} with "
                "QuakeML and the report too"
            ),
            target,
        )


def coverage(bench: Bench) -> Rows:
    for scene, hours in (("shallow", 12), ("subduction", 24)):
        data = bench.work / f"coverage-{scene}"
        make = (bench.shared / "synthetic_picks.py", "make", scene, data, "--hours", hours, "--seed", 1)
        measured(sys.executable, *make)
        earth = {"stations": data / "stations.csv", "velocity": data / "velocity.csv"}
        for verb in (seisml.associate, seisml.locate):
            yield f"simulated, {scene}, `{verb.__name__}`", held(verb(data, **earth, threads=1), data), "85 to 95%"


def held(result: seisml.Result, truth: Path) -> str:
    """Of events that are a true one by most of their picks, the halves with fewer picks and with more."""
    theirs = pd.read_csv(next(truth.glob("reference_associations.csv*")), dtype=str)
    shared = result.associations.merge(theirs, on="arrival_id", suffixes=("", "_true"))
    pairs = shared.groupby(["event_id", "event_id_true"]).size().reset_index(name="n_shared")
    reference = pd.read_csv(truth / "reference_events.csv", dtype={"event_id": str}).add_suffix("_true")
    pairs["n_true"] = pairs["event_id_true"].map(theirs["event_id"].value_counts())
    both = (
        result.events.merge(pairs).merge(reference).query("n_shared >= 0.6 * n_associated & n_shared >= 0.6 * n_true")
    )
    metres, azimuth_deg, _ = np.array(
        [gps2dist_azimuth(*row) for row in both[["latitude", "longitude", "latitude_true", "longitude_true"]].values]
    ).T
    angle = np.radians(azimuth_deg - both["strike_deg"])
    holds = pd.DataFrame(
        {
            "ellipse": metres * np.hypot(np.cos(angle) / both["semi_major_km"], np.sin(angle) / both["semi_minor_km"])
            < 1e3,
            "depth interval": both["depth_km_true"].between(both["depth_from_km"], both["depth_to_km"]),
            "depth error": (both["depth_km"] - both["depth_km_true"]).abs() <= both["depth_error_km"],
        }
    )
    middle = both["n_associated"].median()
    few, many = (holds[(both["n_associated"] > middle) == side].mean() for side in (False, True))
    shares = ", ".join(f"{name} {few[name]:.0%} and {many[name]:.0%}" for name in holds)
    return f"{len(both)} events, with up to {middle:.0f} picks and with more: {shares}"


def tilted(bench: Bench) -> Rows:
    medium = Tilted()
    stations, truth, picks = medium.scene(16, 60, pick_sigma_s=0.03)
    models = (("3-D", medium.write(bench.work / "tilted"), "0.2 km, 0.4 km"), ("1-D", medium.profile(), ""))
    for name, velocity, target in models:
        found = seisml.associate(picks, stations, velocity=velocity, threads=1)
        yield f"simulated picks with errors of 0.03 s, {name} model", _offsets(found, truth), target


def large_volume(bench: Bench) -> Rows:
    medium, folder = Tilted((200, 200, 60), gradient=(0.005, -0.003, 0.05)), bench.work / "volume"
    header, (stations, truth, picks) = medium.write(folder), medium.scene(50, 100, pick_sigma_s=0.03)
    stations.to_csv(folder / "stations.csv")
    picks.to_csv(folder / "picks.csv")
    options = (f"arrivals={folder / 'picks.csv'}", f"stations={folder / 'stations.csv'}", f"velocity={header}")
    n_threads = min(torch.get_num_threads(), 2)
    with patch.dict(os.environ, SEISML_CACHE=str(folder / "cache")):
        for what, target in (("building P and S tables", "300 s on two cores, 2 GiB"), ("from the cache", "2 GiB")):
            cost = bench.seisml("associate", "volume-run", *options, f"threads={n_threads}")
            yield (
                f"50 stations on 200 × 200 × 60 nodes, a whole run with `threads={n_threads}`, {what}",
                f"{cost.wall_s:.0f} s, {cost.cpu_s:.0f} CPU s, {cost.gib:.2f} GiB; "
                + _offsets(seisml.Result(bench.work / "volume-run"), truth),
                target,
            )


def _offsets(found: seisml.Result, truth: pd.DataFrame) -> str:
    scores = seisml.compare(found, truth, match="place").scores
    return (
        f"{scores['matched']} of {scores['reference']} found; epicentres {scores['median_km']} km and depths "
        f"{scores['median_depth_km']} km off at the median"
    )
