"""PEDAL's speed."""

import time

import torch

from benchmarks.bench import Bench, Rows
from seisml.associators.likelihood.evidence import gather_evidence
from seisml.associators.pedal.cells import build_cells
from seisml.associators.pedal.fitness import dense_fitness
from seisml.associators.pedal.readings import read_arrivals
from seisml.associators.pedal.search import Search
from seisml.device import choose_device
from seisml.earth.velocity import standard_model
from seisml.errors import Notes
from seisml.evaluate.simulate import Simulation
from seisml.io.inputs import load_stations
from seisml.pipeline.search_space import SearchSpace
from seisml.settings import Compute, GridSettings, SimulateSettings


@torch.inference_mode()
def search(bench: Bench) -> Rows:
    """One window of the poster's 33 minutes, filled with simulated events and as much noise again."""
    stations = load_stations(bench.data / "ims-stations" / "stations.csv", Notes())[0][:150]
    space = SearchSpace.of(stations, standard_model("iasp91"), GridSettings(), choose_device(Compute("cpu", 1)))
    cells = build_cells(space.grid, space.predictor)
    for n_arrivals in (100, 500):
        options = SimulateSettings(hours=0.55, events_per_day=2.5 * n_arrivals, false_per_hour=n_arrivals / 280)
        arrivals = Simulation(space.predictor, space.grid, options).bulletin(0).arrivals
        arrivals = arrivals.sample(n_arrivals, random_state=0).sort_index()
        evidence = gather_evidence(arrivals, None, space.predictor, (0, 5000), space.timing.duration_s)
        readings, pruned_s = read_arrivals(evidence, space.predictor, cells), []
        for _ in range(3):
            began_s = time.process_time()
            peak = Search(cells, readings, readings.time_s.new_zeros(1), 1e4, 0.0).peaks()
            pruned_s.append(time.process_time() - began_s)
        began_s = time.process_time()
        dense = dense_fitness(cells, readings, 0.0, 1e4)
        dense_s, usual_s = time.process_time() - began_s, sorted(pruned_s)[1]
        same = "the same peak" if int(peak.node) == int(dense.argmax()) else "ANOTHER PEAK"
        what = f"{n_arrivals} simulated arrivals, 150 stations, {len(space.grid):,} nodes"
        yield (
            what,
            f"{dense_s / usual_s:,.0f} times faster than the dense sum ({usual_s:.3f} s and {dense_s:.0f} s), {same}",
            "300",
        )


def speed(bench: Bench) -> Rows:
    def cost(name: str, *options: str) -> tuple[float, float]:
        inputs = (f"arrivals={bench.data / name}", *bench.earth(name))
        spent = bench.seisml("associate", "speed", *inputs, *options, one_thread=False)
        return spent.wall_s, spent.gib

    day_s, day_gib = cost("ims-simulated/test", "end=2015-02-02")
    yield "a day of ims-simulated/test, two threads", f"{day_s:.0f} s, {day_gib:.1f} GiB", "60 s, 2 GiB"
    tenth_s, whole_s = cost("ims-simulated/test", "end=2015-02-01T09:36")[0], cost("ims-simulated/test")[0]
    yield "ten times the span (9.6 h and 4 days)", f"{whole_s / tenth_s:.1f} times the time", "11"
    yield (
        "ims-simulated/aftershocks, two threads",
        f"{12 * 3600 / cost('ims-simulated/aftershocks')[0]:,.0f} times real time",
        "100",
    )
