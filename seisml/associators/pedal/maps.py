"""The score that a search maximises, as maps for the report."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from seisml.associators.likelihood.evidence import Evidence, gather_evidence
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.pedal.cells import build_cells
from seisml.associators.pedal.fitness import dense_fitness
from seisml.associators.pedal.near import NearSearch
from seisml.associators.pedal.readings import read_arrivals
from seisml.associators.pedal.slots import boxes_and_slots
from seisml.associators.protocol import Explanation, FinishedRun, Setup
from seisml.batching import tensor
from seisml.earth.graded import Boxes
from seisml.errors import counted
from seisml.tables.times import epoch_s

_MOST_ARRIVALS = 90  # the dense sum pairs them all at every pixel


class ScoreMap(NamedTuple):
    quantity: str
    text: str
    place: Float[Tensor, "pixel 3"]
    of: Callable[[Bool[Tensor, " arrival"]], Float[Tensor, " pixel"]]  # given which arrivals are left


def explain(setup: Setup, run: FinishedRun, score: Callable[[Setup, Evidence, float], ScoreMap]) -> Explanation | None:
    """A map at the largest event's depth, and one more after each of the events about it has taken its arrivals."""
    origin_s, first_s = epoch_s(run.largest["time"])[0], setup.timing.first_s
    near = run.events[abs(epoch_s(run.events["time"]) - origin_s) <= 0.6 * first_s]
    near = near.sort_values("n_associated", ascending=False, kind="stable")[:3]
    arrivals = run.arrivals_during((origin_s - 0.3 * first_s, origin_s + 1.15 * first_s))
    if len(arrivals) < 2:
        return None
    time_s = epoch_s(arrivals["time"])
    evidence = gather_evidence(arrivals, None, setup.predictor, (time_s[0], time_s[-1] + 1), setup.timing.usual_s)
    shown = score(setup, evidence, run.largest["depth_km"].iloc[0])
    held, panels = run.associations_of(near["event_id"]), []
    for n in range(len(near) + 1):
        is_taken = evidence.arrivals["arrival_id"].isin(held["arrival_id"][held["event_id"].isin(near["event_id"][:n])])
        title = f"Without those of {counted(n, 'event')}" if n else "All arrivals"
        panels.append((title, shown.of(tensor(~is_taken, shown.place.device, torch.bool)), near[n : n + 1]))
    return Explanation(
        "How the associator (PEDAL) sees it",
        f"{shown.text} These are the arrivals about the time of the largest event. From each map to the next, the "
        "ringed event's arrivals are taken away.",
        "Where the arrivals point",
        shown.quantity,
        shown.place,
        panels,
    )


def near_score(setup: Setup, evidence: Evidence, depth_km: float) -> ScoreMap:
    grid, predictor, pixels = setup.grid, setup.predictor, _pixels(setup, depth_km)
    layout = boxes_and_slots(pixels, grid, predictor, evidence.observed.station.unique())
    assert layout is not None
    search = NearSearch(Likelihood(predictor, grid, evidence), *layout, (-torch.inf, torch.inf))
    place, pixel = layout[0].place.unique(dim=0, return_inverse=True)  # a box has a row for each set of phases

    def of(free: Tensor) -> Tensor:
        scores = search.dense_scores(free)
        return scores.new_zeros(len(place)).scatter_reduce_(0, pixel, scores, "amax", include_self=False)

    text = "The score is high where a source would bring the P and S that the nearest stations picked, and few others."
    return ScoreMap("Score of the search", text, place, of)


def fitness(setup: Setup, evidence: Evidence, depth_km: float) -> ScoreMap:
    pixels = _pixels(setup, depth_km)
    sheet = replace(setup.grid, place=pixels.place, depth_km=pixels.depth_km, spacing_km=float(pixels.width_km[0]))
    cells = build_cells(sheet, setup.predictor)
    readings = read_arrivals(evidence, setup.predictor, cells)

    def of(free: Tensor) -> Tensor:
        left = readings[free[readings.arrival]]
        return dense_fitness(cells, left[:: len(left) // _MOST_ARRIVALS + 1], 0.0, torch.inf)

    return ScoreMap("Fitness", "Fitness is high where many pairs of arrivals agree on one source.", pixels.place, of)


def _pixels(setup: Setup, depth_km: float) -> Boxes:
    n_across = 50 if setup.grid.has_sides else 72
    place = setup.grid.sheet(n_across)
    side_km = torch.full_like(place[:, 0], setup.grid.width_km / n_across)
    return Boxes(place, torch.full_like(side_km, depth_km), side_km, side_km)
