"""What whole runs cost: on two cores, on a busy machine, on a wide network, and beside what ``check`` foresaw."""

import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import seisml
from benchmarks.bench import Bench, Rows, measured
from benchmarks.counting import counted_work
from benchmarks.networks import simulated_day
from benchmarks.scale import tiled
from seisml import batching
from seisml.pipeline.job import prepare
from seisml.pipeline.loop import Gatherer
from seisml.pipeline.spans import arrival_spans
from seisml.settings import AssociateSettings

REPEATS = 3
_UNITS_S = {"s": 1, "min": 60, "h": 3600}


def _picks(bench: Bench, name: str) -> list[str]:
    return [f"arrivals={bench.data / name}", *bench.earth(name)]


def _waveforms(bench: Bench, name: str) -> list[str]:
    return [f"waveforms={bench.data / name / 'waveforms'}", *bench.earth(name)]


@contextmanager
def _busy() -> Iterator[None]:
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def _beside_one_thread(bench: Bench, command: str, options: list[str], repeats: int) -> str:
    """In turn, so that a change in the machine's speed falls on both."""
    pairs = [
        [bench.seisml(command, f"cores-{is_one}", *options, one_thread=is_one).wall_s for is_one in (True, False)]
        for _ in range(repeats)
    ]
    one_s, all_s = np.median(pairs, axis=0)
    same = len({(bench.work / f"cores-{is_one}" / "bulletin.xml").read_bytes() for is_one in (True, False)}) == 1
    bulletin = "the same bulletin" if same else "ANOTHER BULLETIN"
    return f"{one_s / all_s:.2f} times as fast ({all_s:.1f} s and {one_s:.1f} s), {bulletin}"


def cores(bench: Bench) -> Rows:
    """Default threads beside one. Nothing else may be running."""
    short = _picks(bench, "ridgecrest-picks")
    yield "a day of 22 stations' waveforms", _beside_one_thread(bench, "run", tiled(bench, 24), 1), "1.7"
    yield "salton-picks", _beside_one_thread(bench, "associate", _picks(bench, "salton-picks"), REPEATS), "1.7"
    yield "ridgecrest-2019", _beside_one_thread(bench, "run", _waveforms(bench, "ridgecrest-2019"), REPEATS)
    yield "ridgecrest-picks", _beside_one_thread(bench, "associate", short, REPEATS), "1.2"
    with _busy():
        yield "ridgecrest-picks, beside two busy processes", _beside_one_thread(bench, "associate", short, 1), "0.83"
        shortest = _waveforms(bench, "iceland-dike-2014")
        yield "iceland-dike-2014, the same", _beside_one_thread(bench, "run", shortest, REPEATS), "0.83"


def operations(bench: Bench) -> Rows:
    """Of the whole association stage. A GPU's batches are larger, and so fewer; here the CPU is given them too."""
    day = simulated_day(bench)
    for folder in (bench.data / "salton-picks", bench.data / "ridgecrest-picks", day):
        for device, size in (("CPU", batching.CPU_BATCH), ("GPU", batching.GPU_BATCH)):
            job = prepare(AssociateSettings(arrivals=str(folder), out="", threads=1, device="cpu", **_earth(folder)))
            blocks = list(Gatherer(job.association.space.timing).blocks(arrival_spans(job.arrivals, job.spans_s)))
            with mock.patch.object(batching, "CPU_BATCH", size), counted_work() as count:
                n_events = sum(len(job.association(block).bulletin.events) for block in blocks)
            each = f"{count.operations / n_events:.0f} operations and {count.waits / n_events:.1f} waits an event"
            yield f"{folder.name}, in a {device}'s batches", each, "300 and 8"


def _earth(folder: Path) -> dict[str, str]:
    return {kind: str(folder / f"{kind}.csv") for kind in ("stations", "velocity")}


def wide(bench: Bench) -> Rows:
    """1,200 stations at random, with the arrivals that ``seisml simulate`` gives them."""
    random = np.random.default_rng(0)
    bench.work.mkdir(parents=True, exist_ok=True)
    for side_km, hours in ((30, 0.05), (550, 0.05), (2000, 0.05), (30, 1), (550, 1)):
        latitude, longitude = random.uniform(-0.5, 0.5, (2, 1200)) * side_km / 111.2
        table = pd.DataFrame({"latitude": 35 + latitude, "longitude": -100 + longitude / np.cos(np.radians(35))})
        table = table.assign(station=[f"S{n}" for n in table.index], elevation_m=random.uniform(0, 500, len(table)))
        table.to_csv(path := bench.work / "wide.csv", index=False)
        bench.seisml("simulate", "wide", f"stations={path}", f"hours={hours}", "events_per_day=2000")
        cost = bench.seisml("associate", "wide-run", f"arrivals={bench.work / 'wide'}", f"stations={path}")
        scores = seisml.compare(bench.work / "wide-run", bench.work / "wide").scores
        found = f"{scores['matched']} of {scores['reference']} found, among {scores['found']} events"
        what = f"1,200 stations on {side_km} km square, {60 * hours:g} simulated minutes"
        yield what, f"{cost.gib:.2f} GiB, {cost.cpu_s:.0f} CPU s; {found}", "1 GiB"


def foreseen(bench: Bench) -> Rows:
    ridgecrest = _waveforms(bench, "ridgecrest-2019")
    cases = {
        "ridgecrest-2019": (ridgecrest, True),
        "the same, `associator=wceds`": ([*ridgecrest, "associator=wceds"], True),
        "the same, `detector=stalta`, all cores": ([*ridgecrest, "detector=stalta"], False),
        **{
            name: (_waveforms(bench, name), True)
            for name in ("iceland-dike-2014", "coal-mine-nodes", "dprk-tests", "norway-teleseisms")
        },
        "a day of 22 stations, all cores": (tiled(bench, 24), False),
        "2.4 hours of 110 stations, `associator=wceds`": ([*tiled(bench, 2.4, 5), "associator=wceds"], True),
    }
    for label, (options, is_one) in cases.items():
        said = measured(sys.executable, "-m", "seisml", "check", *options, one_thread=is_one).output
        number, unit, gib = re.findall(r"Time: roughly ([\d.]+) (\w+).*\nMemory: roughly ([\d.]+)", said)[0]
        cost = bench.seisml("run", "foreseen", *options, one_thread=is_one)
        time = f"{float(number) * _UNITS_S[unit] / cost.wall_s:.2f} of its {cost.wall_s:.0f} s"
        yield label, f"{time}, {float(gib) / cost.gib:.2f} of its {cost.gib:.2f} GiB", "0.5 to 2"
