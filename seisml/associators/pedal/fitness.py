"""PEDAL's spatial fitness, in its plain dense form: the specification, the test oracle and the source of maps.

    fitness = prior · Σ over i < j, at different stations, of  w_ij · a_i · a_j · exp(-(o_i - o_j)² / (σ_i² + σ_j²))

``o`` is the origin time that an arrival implies at a node, and ``a`` is the chance that its station detects an
event there times the agreement of its azimuth and slowness. An arrival counts only where ``o`` falls in the window.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from seisml.associators.parameters import FITNESS
from seisml.associators.pedal.cells import Cells
from seisml.batching import Rows, batch_elements
from seisml.earth import geodesy


@dataclass(frozen=True)
class Readings(Rows):
    """Arrivals as the fitness sees them. One that may be P or S has a row for each."""

    arrival: Int[Tensor, " reading"]
    station: Int[Tensor, " reading"]
    curve: Int[Tensor, " reading"]  # which travel-time curve it is read against
    time_s: Float[Tensor, " reading"]
    traits: Float[Tensor, "reading 16"]  # see pack_traits


def pack_traits(
    frame: Float[Tensor, "reading 3 3"],
    azimuth_deg: Float[Tensor, " reading"],
    slowness_s_deg: Float[Tensor, " reading"],
    variance: Float[Tensor, "reading 3"],
    trust: Float[Tensor, " reading"],
) -> Float[Tensor, "reading 16"]:
    """Side by side in float32, so that one gather fetches all. What was not measured has infinite variance."""
    azimuth_variance = torch.where(azimuth_deg.isnan(), torch.inf, variance[:, 1])
    slowness_variance = torch.where(slowness_s_deg.isnan(), torch.inf, variance[:, 2])
    weight = (
        FITNESS.typical_azimuth_deg * azimuth_variance.rsqrt()
        + FITNESS.typical_slowness_s_deg * slowness_variance.rsqrt()
    ) / (2 * FITNESS.n_measures)
    columns = (
        azimuth_deg.nan_to_num(),
        slowness_s_deg.nan_to_num(),
        variance[:, 0],
        azimuth_variance,
        slowness_variance,
    )
    return torch.cat((frame.flatten(1), torch.stack((*columns, trust, weight), dim=1)), dim=1).float()


@dataclass(frozen=True)
class Terms:
    """What a reading brings to every pair it is in. For a cell, each is the most hopeful value inside it."""

    origin_s: Tensor
    slack_s: Tensor  # how far the origin time can move inside the cell; 0 at a node
    agreement: Tensor
    least_variance_s2: Tensor
    most_variance_s2: Tensor
    direction_weight: Tensor


def terms(
    cells: Cells,
    cell: Int[Tensor, "cell reading"],
    station: Int[Tensor, " reading"],
    curve: Int[Tensor, " reading"],
    time_s: Float[Tensor, " reading"],  # since the middle of the window
    traits: Float[Tensor, "16 reading"],
    half_window_s: float,
) -> Terms:
    """``cell`` may also be a column, the same for every reading."""
    frame, (azimuth, slowness, time_variance, azimuth_variance, slowness_variance, trust, weight) = (
        traits[:9],
        traits[9:],
    )
    distance_km, bearing = geodesy.seen_from(frame.unflatten(0, (3, 3)).permute(2, 0, 1), cells.centres(cell))
    band = cells.envelope(cell, station, curve, distance_km)
    origin_s = time_s - band.time_s
    azimuth_miss = (geodesy.wrapped_deg(azimuth - bearing).abs_() - band.azimuth_slack_deg).clamp_(min=0)
    slowness_miss = ((slowness - band.slowness_s_deg).abs_() - band.slowness_slack_s_deg).clamp_(min=0)
    miss = azimuth_miss**2 / (azimuth_variance + band.azimuth_variance) + slowness_miss**2 / slowness_variance
    counts = (miss < FITNESS.farthest_direction) & (origin_s.abs() <= half_window_s + band.time_slack_s)
    agreement = miss.clamp_(max=FITNESS.farthest_direction).neg_().exp_() * band.detection * trust * counts
    least, most = time_variance + band.least_time_variance, time_variance + band.most_time_variance
    return Terms(origin_s, band.time_slack_s, agreement, least, most, weight)


def time_weight(typical_sigma_s: float, variance_s2: Tensor) -> Tensor:
    """The poster's weight of a pair's times, given the sum of their variances."""
    return math.sqrt(2) / FITNESS.n_measures * typical_sigma_s * variance_s2.rsqrt()


def time_agreement(apart_s: Tensor, variance_s2: Tensor) -> Tensor:
    """How well two origin times agree, from 0 to 1. The bell is lowered by 0.2%, so that it ends and far pairs are
    free."""
    return (
        (apart_s.square() / variance_s2)
        .clamp_(max=FITNESS.farthest_time + 1)
        .neg_()
        .exp_()
        .sub_(math.exp(-FITNESS.farthest_time))
        .clamp_(min=0)
    )


def dense_fitness(
    cells: Cells, readings: Readings, middle_s: float, half_window_s: float, nodes: Int[Tensor, " node"] | None = None
) -> Float[Tensor, " node"]:
    """The fitness at every node of the grid, or at the given ones, from every pair."""
    device = readings.time_s.device
    nodes = torch.arange(cells.n_nodes, device=device) if nodes is None else nodes
    i, j = torch.triu_indices(len(readings), len(readings), offset=1, device=device)
    apart = readings.station[i] != readings.station[j]
    i, j = i[apart], j[apart]
    time_s, traits = (readings.time_s - middle_s).float(), readings.traits.T.contiguous()
    # Written in place: a list of small results, kept between large temporaries, fragments the heap into gigabytes.
    fitness, n_at_once = time_s.new_empty(len(nodes)), max(batch_elements(device) // max(len(i), 1), 1)
    for some, out in zip(nodes.split(n_at_once), fitness.split(n_at_once), strict=True):
        t = terms(cells, some[:, None], readings.station, readings.curve, time_s, traits, half_window_s)
        variance_s2 = t.most_variance_s2.index_select(1, i) + t.most_variance_s2.index_select(1, j)
        weight = time_weight(cells.typical_sigma_s, variance_s2) + (t.direction_weight[i] + t.direction_weight[j])
        agreement = t.agreement.index_select(1, i) * t.agreement.index_select(1, j)
        apart_s = t.origin_s.index_select(1, i) - t.origin_s.index_select(1, j)
        out.copy_(cells.prior[some] * (weight * agreement * time_agreement(apart_s, variance_s2)).sum(1))
    return fitness
