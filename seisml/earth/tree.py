"""A grid's nodes nested into cells of eight, for searches that work from coarse to fine."""

from dataclasses import dataclass

import numpy as np

from seisml.earth.geodesy import EARTH_RADIUS_KM

BRANCHES = 8


@dataclass(frozen=True)
class Tree:
    """The first cells are the nodes themselves, in their order; the last is the root."""

    children: np.ndarray  # cell x 8; a cell with fewer repeats its last
    level: np.ndarray  # 0 at the root
    centre: np.ndarray
    radius_km: np.ndarray  # no node of the cell has its epicentre farther from the centre
    order: np.ndarray  # the nodes, arranged so that each cell's are consecutive
    starts: list[np.ndarray]  # where in ``order`` each cell begins, level by level from the nodes' parents up

    def largest(self, node_values: np.ndarray) -> np.ndarray:
        """The largest value in each cell."""
        return np.concatenate([node_values, *(np.maximum.reduceat(node_values[self.order], s) for s in self.starts)])


def nest(place: np.ndarray, depth_km: np.ndarray, depth_weight: float) -> Tree:
    """Halve each cell across its longest side, three times per level. A km of depth counts ``depth_weight`` km."""
    n_nodes = len(place)
    points = np.column_stack([_level_axes(place) * EARTH_RADIUS_KM, depth_weight * depth_km])
    n_halvings = max(int(np.ceil(np.log2(n_nodes / BRANCHES))), 0)
    order = np.arange(n_nodes)
    for halving in range(n_halvings):
        start = _even_starts(n_nodes, halving)
        cell = np.repeat(np.arange(len(start)), np.diff(start, append=n_nodes))
        here = points[order]
        low = np.minimum.reduceat(here, start)
        side = np.maximum.reduceat(here, start) - low
        across = side.argmax(axis=1)[cell]
        share = (here[np.arange(n_nodes), across] - low[cell, across]) / (side[cell, across] + 1e-9)
        order = order[np.argsort(cell + share / 2, kind="stable")]

    starts = [_even_starts(n_nodes, halvings) for halvings in (*range(n_halvings, 0, -3), 0)]
    children, levels = [np.zeros((n_nodes, BRANCHES), int)], [np.full(n_nodes, len(starts))]
    centres, radii = [place], [np.zeros(n_nodes)]
    below_start, below_id, arranged = np.arange(n_nodes), order, place[order]
    for height, start in enumerate(starts, 1):
        first = np.searchsorted(below_start, start)
        last = np.append(first[1:], len(below_start)) - 1
        children.append(below_id[np.minimum(first[:, None] + np.arange(BRANCHES), last[:, None])])
        below_start, below_id = start, sum(map(len, levels)) + np.arange(len(start))
        levels.append(np.full(len(start), len(starts) - height))
        centre = np.add.reduceat(arranged, start) + 1e-9
        centre /= np.linalg.norm(centre, axis=1, keepdims=True)
        chord = np.linalg.norm(arranged - np.repeat(centre, np.diff(start, append=n_nodes), axis=0), axis=1)
        centres.append(centre)
        radii.append(2 * EARTH_RADIUS_KM * np.arcsin((np.maximum.reduceat(chord, start) / 2).clip(max=1)))
    join = np.concatenate
    return Tree(join(children), join(levels), join(centres), join(radii), order, starts)


def _even_starts(n_nodes: int, n_halvings: int) -> np.ndarray:
    return np.arange(2**n_halvings) * n_nodes >> n_halvings


def _level_axes(place: np.ndarray) -> np.ndarray:
    """Turned so that a regional grid lies flat, and cuts across an axis are upright."""
    centred = place - place.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1]
