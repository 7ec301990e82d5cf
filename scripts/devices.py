"""Time seisml's stages on the CPU and on a GPU, if there is one, and count what they ask of it. It needs no data.

    python scripts/devices.py [--stations N]

All inputs are simulated. Each stage runs twice, and the second time counts. The CPU's time is that of one core.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import obspy
import pandas as pd
import torch

from benchmarks.counting import counted_work
from seisml.commands.demo import demo_velocity
from seisml.errors import Notes
from seisml.evaluate.simulate import Simulation
from seisml.io.inputs import load_stations, load_velocity
from seisml.pipeline.association import Block
from seisml.pipeline.job import Job, prepare
from seisml.pipeline.loop import Gatherer
from seisml.pipeline.search_space import SearchSpace
from seisml.pipeline.spans import arrival_spans
from seisml.settings import AssociateSettings, AssociatorSettings, GridSettings, RunSettings, SimulateSettings

Work = Callable[[], str]  # says what it found


def network(n_stations: int) -> pd.DataFrame:
    """At random, about 10 km apart."""
    latitude, longitude = np.random.default_rng(0).uniform(0, 0.09 * n_stations**0.5, (2, n_stations))
    table = pd.DataFrame({"network": "XX", "latitude": latitude, "longitude": longitude, "elevation_m": 0.0})
    return table.assign(station=[f"S{number}" for number in table.index])


def on_waveforms(stations: pd.DataFrame, device: str) -> Job:
    """Twenty minutes of noise, with an event under the first station every five."""
    random, stream = np.random.default_rng(0), obspy.Stream()
    place = stations[["latitude", "longitude"]].to_numpy()
    path_km = np.hypot(111 * np.linalg.norm(place - place[0], axis=1), 8)
    for station, km in zip(stations["station"], path_km, strict=True):
        p, s = (np.exp(-((np.arange(120_000) / 100 - 100 - km / km_s) % 300) / 2) for km_s in (5.5, 3.2))
        for component in "ZNE":
            header = {"network": "XX", "station": station, "channel": f"HH{component}", "sampling_rate": 100}
            loudness = 100 + 1e5 / km * (p + s if component == "Z" else p / 3 + 3 * s)
            stream += obspy.Trace(random.normal(0, loudness).astype(np.float32), header)
    earth = {"stations": stations, "velocity": demo_velocity(), "associator": AssociatorSettings("wceds")}
    return prepare(RunSettings(waveforms=stream, out="", device=device, threads=1, **earth))


def detection(stations: pd.DataFrame, device: str) -> Work:
    stage = on_waveforms(stations, device).detection
    return lambda: f"{len(stage((0, 1200)).arrivals)} picks"


def scan(stations: pd.DataFrame, device: str) -> Work:
    job = on_waveforms(stations, device)
    span = job.detection((0, 1200))
    return lambda: f"a highest power of {job.association.scan(span)['power'].max():.4f}"


def association(events_per_day: float) -> Callable[[pd.DataFrame, str], Work]:
    def prepared(stations: pd.DataFrame, device: str) -> Work:
        model, cpu = load_velocity(demo_velocity(), Notes()), torch.device("cpu")
        space = SearchSpace.of(load_stations(stations, Notes())[0], model, GridSettings(), cpu)
        options = SimulateSettings(hours=2, events_per_day=events_per_day)
        arrivals = Simulation(space.predictor, space.grid, options).bulletin(0).arrivals
        earth = {"stations": stations, "velocity": demo_velocity()}
        job = prepare(AssociateSettings(arrivals=arrivals, out="", device=device, threads=1, **earth))
        spans = arrival_spans(job.arrivals, job.spans_s)
        blocks: list[Block] = list(Gatherer(job.association.space.timing, (0, 7200)).blocks(spans))
        return lambda: f"{sum(len(job.association(block).bulletin.events) for block in blocks)} events"

    return prepared


STAGES = {
    "Detection, 20 minutes": detection,
    "WCEDS's scan, 20 minutes": scan,
    "PEDAL, 2 hours at 200 events a day": association(200),
    "PEDAL, 2 hours at 2,000 events a day": association(2000),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--stations", type=int, default=50, help="how many, from 4 (default 50)")
    if (n_stations := parser.parse_args().stations) < 4:
        parser.error("--stations must be 4 or more")
    devices = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
    print(f"GPU: {torch.cuda.get_device_name() if 'cuda' in devices else 'PyTorch sees none'}\n")
    print("Operations are those on tensors. At each wait, Python needs a result of the device to go on.\n")
    print("| Stage | Device | Seconds | Operations | Waits | Found |\n| --- | --- | --- | --- | --- | --- |")
    for name, prepared in STAGES.items():
        for device in devices:
            work = prepared(network(n_stations), device)
            with counted_work() as count:
                work()
            began_s = time.perf_counter()
            found = work()  # its result is on the host, so the device has finished
            took_s = time.perf_counter() - began_s
            print(
                f"| {name} | {device} | {took_s:.2f} | {count.operations:,} | {count.waits:,} | {found} |", flush=True
            )
