"""The spatial fitness as a map, iteration by iteration, for the report."""

from dataclasses import replace

import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from seisml.associators.blocks import Timing
from seisml.associators.likelihood.evidence import gather_evidence
from seisml.associators.pedal.cells import build_cells
from seisml.associators.pedal.fitness import dense_fitness
from seisml.associators.pedal.readings import read_arrivals
from seisml.associators.protocol import Explanation, FinishedRun, Setup
from seisml.batching import tensor
from seisml.earth.grid import Grid
from seisml.earth.predictions import Predictor
from seisml.errors import counted
from seisml.tables.times import epoch_s

_MOST_ARRIVALS = 90  # the dense sum pairs them all at every pixel


def explain_fitness(setup: Setup, run: FinishedRun) -> Explanation | None:
    origin_s, first_s = epoch_s(run.largest["time"])[0], setup.timing.first_s
    near = run.events[abs(epoch_s(run.events["time"]) - origin_s) <= 0.6 * first_s]
    near = near.sort_values("n_associated", ascending=False, kind="stable")[:3]
    arrivals = run.arrivals_during((origin_s - 0.3 * first_s, origin_s + 1.15 * first_s))
    if len(arrivals) < 2:
        return None
    held = run.associations_of(near["event_id"])
    removed = [held["arrival_id"][held["event_id"] == event_id] for event_id in near["event_id"]]
    depth_km = run.largest["depth_km"].iloc[0]
    place, maps = fitness_maps(setup.grid, setup.predictor, setup.timing, arrivals, removed, depth_km)
    return Explanation(
        "How the associator (PEDAL) sees it",
        "Fitness is high where many pairs of arrivals agree on one source. These are the arrivals about the time of "
        "the largest event. From each map to the next, the ringed event's arrivals are taken away.",
        "Where the arrivals point",
        "Fitness",
        place,
        [
            (f"Without those of {counted(n, 'event')}" if n else "All arrivals", values, near[n : n + 1])
            for n, values in enumerate(maps)
        ],
    )


def fitness_maps(
    grid: Grid,
    predictor: Predictor,
    timing: Timing,
    arrivals: pd.DataFrame,
    removed_in_turn: list[pd.Series],
    depth_km: float,
) -> tuple[Float[Tensor, "pixel 3"], list[Float[Tensor, " pixel"]]]:
    """One map before each set of arrival ids is removed and one after the last, on a coarse grid at one depth."""
    device = grid.place.device
    n_across = 50 if grid.has_sides else 72
    place, spacing_km = grid.sheet(n_across), grid.width_km / n_across
    sheet = replace(grid, place=place, depth_km=torch.full_like(place[:, 0], depth_km), spacing_km=spacing_km)
    cells = build_cells(sheet, predictor)
    time_s = epoch_s(arrivals["time"])
    evidence = gather_evidence(arrivals, None, predictor, (time_s[0], time_s[-1] + 1), timing.usual_s)
    readings, maps = read_arrivals(evidence, predictor, cells), []
    for ids in (*removed_in_turn, pd.Series(dtype=str)):
        maps.append(dense_fitness(cells, readings[:: len(readings) // _MOST_ARRIVALS + 1], 0.0, torch.inf))
        readings = readings[~tensor(evidence.arrivals["arrival_id"].isin(ids), device, torch.bool)[readings.arrival]]
    return place, maps
