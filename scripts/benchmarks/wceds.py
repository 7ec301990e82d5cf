"""WCEDS beside QuakeMigrate, and with empirical travel times."""

import time

import numpy as np
import pandas as pd
import torch

import seisml
from benchmarks.bench import Bench, Rows, matches, measured
from seisml.associators.wceds.power import Paths, Traces, best_power
from seisml.associators.wceds.stack import scan_nodes
from seisml.device import choose_device
from seisml.errors import Notes
from seisml.io.inputs import load_stations, load_velocity
from seisml.pipeline.search_space import SearchSpace
from seisml.settings import Compute, GridSettings
from seisml.stacking import ROW, Stacker

NAME = "ridgecrest-2019"


@torch.inference_mode()
def kernel(bench: Bench) -> Rows:
    """The stack and its maximum over nodes, for the same shifts and the same random traces at 50 Hz."""
    folder, notes, length = bench.data / NAME, Notes(), 64 * ROW
    earth = load_stations(folder / "stations.csv", notes)[0], load_velocity(folder / "velocity.csv", notes)
    space = SearchSpace.of(
        *earth, GridSettings(spacing_km=2, margin_km=2, max_depth_km=36), choose_device(Compute("cpu", 1))
    )
    shift = (
        (50 * Paths(space.predictor, torch.arange(len(space.predictor.network)), 2).times_s(*scan_nodes(space.grid)))
        .round()
        .int()
    )
    traces = 1 + torch.rand(shift.shape[1], length + int(shift.max()) + 2 * ROW)
    began_s = time.process_time()
    best_power(Stacker(shift), Traces(traces, torch.ones_like(traces), 0, 0.02), torch.arange(length // ROW))
    ours_s = time.process_time() - began_s
    result = f"{shift.numel() * length / ours_s / 1e9:.1f} G adds/s"
    if driver := bench.peer("quakemigrate"):
        bench.work.mkdir(parents=True, exist_ok=True)
        np.savez(bench.work / "kernel.npz", traces=traces.numpy(), shift=shift.numpy(), length=length)
        theirs_s = float(measured(*driver, "kernel", bench.work / "kernel.npz").output.split()[-1])
        result += f", {theirs_s / ours_s:.0f} times QuakeMigrate's"
    yield f"{len(shift):,} nodes, {shift.shape[1]} traces, one thread", result, "10"


def _inputs(bench: Bench) -> list[str]:
    return [f"waveforms={bench.data / NAME / 'waveforms'}", *bench.earth(NAME)]


def beside_quakemigrate(bench: Bench) -> Rows:
    ours = bench.seisml("run", "ours", *_inputs(bench), "associator=wceds")
    yield (
        f"{NAME}, seisml, to the report",
        f"{matches(bench.score('ours', NAME))}; {ours.cpu_s:.0f} CPU s, {ours.gib:.1f} GiB",
    )
    if driver := bench.peer("quakemigrate"):
        theirs = measured(*driver, "run", bench.data / NAME, bench.work / "quakemigrate")
        scores = matches(bench.score("quakemigrate", NAME))
        yield (
            f"{NAME}, QuakeMigrate, before its locate stage",
            f"{scores}; {theirs.cpu_s:.0f} CPU s, {theirs.cpu_s / ours.cpu_s:.0f} times ours",
            "30",
        )
    else:
        yield f"{NAME}, QuakeMigrate", "did not install"


def empirical(bench: Bench) -> Rows:
    events = pd.read_csv(bench.data / NAME / "reference_events.csv")
    bench.work.mkdir(parents=True, exist_ok=True)
    events[::2].to_csv(bench.work / "half.csv")
    bench.seisml("train stack", "stack", *_inputs(bench), f"bulletin={bench.work / 'half.csv'}")
    found = []
    for options in ([], [f"associator.stack={bench.work / 'stack'}"]):
        bench.seisml("run", "stacked", *_inputs(bench), "associator=wceds", *options)
        found.append(int((seisml.compare(bench.work / "stacked", events).reference["class"][1::2] == "found").sum()))
    yield (
        f"{NAME}: built from every other event, scored on the rest",
        f"{found[1]} of {len(events[1::2])} found, against {found[0]} with the velocity model",
        "90% as many",
    )
