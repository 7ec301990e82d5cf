"""WCEDS beside Qseek and QuakeMigrate, and with empirical travel times."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor

import seisml
from benchmarks.bench import Bench, Rows, matches, measured
from seisml.associators.wceds.power import Traces
from seisml.associators.wceds.sweep import Sweep
from seisml.pipeline.job import prepare
from seisml.settings import AssociatorSettings, GridSettings, RunSettings

NAME = "ridgecrest-2019"
STRETCHES = {"quiet": ("16:53:49", "17:33:49"), "aftershocks": ("17:33:49", "18:09:00")}  # about the M6.4
ROUNDS = 3  # the programs take turns, and the best time of each counts
QUAKEMIGRATE_SAMPLES = 1024  # it is slow, and its speed does not depend on the data


@torch.inference_mode()
def kernel(bench: Bench) -> Rows:
    """The stack and its maximum over nodes, on the onset functions and the shifts that a run's scan has."""
    folder, onsets = bench.data / NAME, None
    paths = {"waveforms": "waveforms", "stations": "stations.csv", "velocity": "velocity.csv"}
    options = {name: str(folder / path) for name, path in paths.items()} | {"device": "cpu", "threads": 1}
    for label, grid in (("default grid", GridSettings()), ("2 km grid", GridSettings(spacing_km=2))):
        job = prepare(RunSettings(**options, associator=AssociatorSettings("wceds"), grid=grid))
        onsets, stack = onsets or job.detection(job.data_s).onsets, job.association.associator.stacks[0]
        whole, shift = stack.coarse_traces(onsets, 0.0), stack.shifts(onsets.rate_hz)
        for stretch, times in STRETCHES.items():
            times_s = [pd.Timestamp(f"2019-07-04T{time}Z").timestamp() for time in times]
            cut = slice(*whole.index(torch.tensor(times_s, dtype=torch.float64)).tolist())
            traces = replace(whole, values=whole.values[:, cut].clone(), valid=whole.valid[:, cut].clone())
            what = f"{label}, {stretch}: {len(shift):,} nodes, {shift.shape[1]} traces, one thread"
            for part, *results in _race(bench, traces, shift):
                yield f"{what}; {part}", *results


def _race(bench: Bench, traces: Traces, shift: Tensor) -> Rows:
    sweep, dense, length = Sweep(shift, 2), Sweep(shift, 2, bounded=False), traces.values.shape[1]
    power, node = sweep.scan(traces)
    assert all(map(torch.equal, (power, node), sweep.dense_twin().scan(traces))), "not the dense twin's result"

    bench.work.mkdir(parents=True, exist_ok=True)
    arrays, maxima, qseek = bench.work / "kernel.npz", bench.work / "maxima.npy", bench.peer("qseek")
    padded = F.pad(traces.values, (0, int(shift.max()) + 1)).numpy()
    np.savez(arrays, traces=padded, shift=shift.numpy(), length=length)
    timers = [partial(_cpu_s, work) for work in (lambda: Sweep(shift, 2), lambda: sweep.scan(traces))]
    timers.append(partial(_cpu_s, lambda: dense.scan(traces)))
    timers.append(lambda: float(measured(*qseek, arrays, maxima).output.split()[-1]) if qseek else np.nan)
    setup_s, scan_s, dense_s, qseek_s = np.min([[timer() for timer in timers] for _ in range(ROUNDS)], axis=0)
    scan_rate, dense_rate, qseek_rate = shift.numel() * length / 1e9 / np.array([scan_s, dense_s, qseek_s])
    yield "the scan", f"{scan_rate:.0f} G samples/s, {dense_rate:.0f} without bounds; the dense twin's powers and nodes"

    if qseek:
        inside = length - int(shift.max())  # later origin times read past the end, where only ours counts the traces
        theirs = np.load(maxima)[:inside].clip(min=0) / shift.shape[1]
        assert np.allclose(power[:inside].numpy().clip(min=0), theirs, atol=1e-3), "not Qseek's result"
        ratios = (
            f"{qseek_s / scan_s:.1f} times its {qseek_rate:.0f} G samples/s; {qseek_s / dense_s:.1f} without bounds"
        )
        yield "Qseek", f"{ratios}, {qseek_s / (scan_s + setup_s):.1f} with the set-up that a run does once", "5"
    else:
        yield "Qseek", "did not install"
    if quakemigrate := bench.peer("quakemigrate"):
        # It takes logarithms, so its traces must be positive.
        np.savez(arrays, traces=padded + 1, shift=shift.numpy(), length=QUAKEMIGRATE_SAMPLES)
        theirs_s = float(measured(*quakemigrate, "kernel", arrays).output.split()[-1]) * length / QUAKEMIGRATE_SAMPLES
        yield "QuakeMigrate", f"{theirs_s / scan_s:.0f} times its speed", "10"
    else:
        yield "QuakeMigrate", "did not install"


def _cpu_s(work: Callable[[], object]) -> float:
    began_s = time.process_time()
    work()
    return time.process_time() - began_s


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
