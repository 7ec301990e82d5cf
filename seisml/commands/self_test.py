"""Small simulated workloads, which show whether a device gives the CPU's results, and how fast.

python -m seisml.commands.self_test STAGE DEVICE prints the CPU's seconds, the device's, and whether they agree.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import obspy
import pandas as pd
import torch

from seisml.commands.demo import demo_velocity
from seisml.errors import Notes
from seisml.evaluate.simulate import Simulation
from seisml.io.inputs import load_stations, load_velocity
from seisml.pipeline.job import prepare
from seisml.pipeline.loop import Gatherer
from seisml.pipeline.search_space import SearchSpace
from seisml.pipeline.spans import arrival_spans
from seisml.settings import AssociateSettings, AssociatorSettings, GridSettings, RunSettings, SimulateSettings
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s

Work = Callable[[], np.ndarray]
_RECORD_S, _RATE_HZ = 1200, 100
_ARRIVALS_S = 3600


class Workload(NamedTuple):
    prepared: Callable[[int, str], Work]  # by the number of stations and the device
    n_stations: int  # about the fewest for which device=auto considers a GPU
    tolerance: float  # of each value that the work returns


def _network(n_stations: int) -> pd.DataFrame:
    """At random, about 10 km apart."""
    latitude, longitude = np.random.default_rng(0).uniform(0, 0.09 * n_stations**0.5, (2, n_stations))
    table = pd.DataFrame({"network": "XX", "latitude": latitude, "longitude": longitude, "elevation_m": 0.0})
    return table.assign(station=[f"S{number}" for number in table.index])


def _stages_on_waveforms(n_stations: int, device: str) -> tuple[Any, Any]:
    """Noise, with an event under the first station every five minutes."""
    stations, random, stream = _network(n_stations), np.random.default_rng(0), obspy.Stream()
    place, time_s = stations[["latitude", "longitude"]].to_numpy(), np.arange(0, _RECORD_S, 1 / _RATE_HZ)
    path_km = np.hypot(111 * np.linalg.norm(place - place[0], axis=1), 8)
    for station, km in zip(stations["station"], path_km, strict=True):
        p, s = (np.exp(-((time_s - 100 - km / km_s) % 300) / 2) for km_s in (5.5, 3.2))
        for component in "ZNE":
            header = {"network": "XX", "station": station, "channel": f"HH{component}", "sampling_rate": _RATE_HZ}
            loudness = 100 + 1e5 / km * (p + s if component == "Z" else p / 3 + 3 * s)
            stream += obspy.Trace(random.normal(0, loudness).astype(np.float32), header)
    given: dict[str, Any] = {"waveforms": stream, "stations": stations, "velocity": demo_velocity()}
    job = prepare(RunSettings(out="", device=device, threads=1, associator=AssociatorSettings("wceds"), **given))
    return job.detection, job.association


def _detection(n_stations: int, device: str) -> Work:
    """Gives the picks' times."""
    stage, _ = _stages_on_waveforms(n_stations, device)
    return lambda: np.sort(epoch_s(stage((0, _RECORD_S)).arrivals["time"]))


def _scan(n_stations: int, device: str) -> Work:
    """Gives the stack's power in time."""
    detection, association = _stages_on_waveforms(n_stations, device)
    span = detection((0, _RECORD_S))
    return lambda: association.scan(span)["power"]


def _association(n_stations: int, device: str) -> Work:
    """Gives the origin times, at 2,000 events a day."""
    stations, model = _network(n_stations), load_velocity(demo_velocity(), Notes())
    space = SearchSpace.of(load_stations(stations, Notes())[0], model, GridSettings(), torch.device("cpu"))
    options = SimulateSettings(hours=_ARRIVALS_S / 3600, events_per_day=2000)
    arrivals = Simulation(space.predictor, space.grid, options).bulletin(0).arrivals
    given: dict[str, Any] = {"arrivals": arrivals, "stations": stations, "velocity": demo_velocity()}
    job = prepare(AssociateSettings(out="", device=device, threads=1, **given))
    assert job.association is not None and job.arrivals is not None
    stage, spans = job.association, arrival_spans(job.arrivals, job.spans_s)
    blocks = list(Gatherer(stage.space.timing, job.period_s).blocks(spans))
    return lambda: epoch_s(Bulletin.join([stage(block).bulletin for block in blocks]).events["time"])


WORKLOADS = {
    "detect": Workload(_detection, 16, 1.5 / _RATE_HZ),
    "scan": Workload(_scan, 16, 0.01),
    "associate": Workload(_association, 100, 0.05),
}


def timed(work: Work) -> tuple[float, np.ndarray]:
    """Of the second time, when the device is warm. The result is on the host, so the device has finished."""
    work()
    began_s = time.perf_counter()
    values = work()
    return time.perf_counter() - began_s, values


def agree(one: np.ndarray, other: np.ndarray, tolerance: float) -> bool:
    return len(one) > 0 and one.shape == other.shape and np.allclose(one, other, rtol=0, atol=tolerance)


def compared(stage: str, device: str) -> tuple[float, float, bool]:
    """The seconds of one core and of the device, and whether their results agree."""
    workload = WORKLOADS[stage]
    (cpu_s, expected), (own_s, found) = (
        timed(workload.prepared(workload.n_stations, each)) for each in ("cpu", device)
    )
    return cpu_s, own_s, agree(expected, found, workload.tolerance)


if __name__ == "__main__":
    print(json.dumps(compared(*sys.argv[1:])))
