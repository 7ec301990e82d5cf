"""The exact peak of the spatial fitness in many windows at once, by branch and bound.

A cell's bound is its fitness with every residual shrunk by the most that the cell allows. The best cells are split
until none can beat the best node. Removing arrivals only lowers the fitness, so the cells left open by one search
are still bounded, and the next search goes on from them.
"""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seisml.associators.parameters import FITNESS, PRUNING, SEARCH
from seisml.associators.pedal.cells import Cells
from seisml.associators.pedal.fitness import Readings, Terms, terms, time_agreement, time_weight
from seisml.batching import Rows, affordable, best_by, rank_by, sum_by, unroll, where


@dataclass(frozen=True)
class Peaks(Rows):
    window: Int[Tensor, " peak"]
    node: Int[Tensor, " peak"]
    fitness: Float[Tensor, " peak"]


@dataclass(frozen=True)
class Support(Rows):
    """The readings that agree with a peak's origin time."""

    peak: Int[Tensor, " support"]
    member: Int[Tensor, " support"]
    fitness: Float[Tensor, " support"]


@dataclass(frozen=True)
class _Open(Rows):
    """Cells not yet ruled out. Each lists, as a run of ``Search._lists``, the members that can count in it."""

    window: Tensor
    cell: Tensor
    bound: Tensor
    start: Tensor
    count: Tensor


class Search:
    """A window is a range of origin times. A member is one reading in one window."""

    def __init__(
        self,
        cells: Cells,
        readings: Readings,
        middle_s: Float[Tensor, " window"],
        half_window_s: float,
        least_fitness: float,
    ) -> None:
        """``readings`` are in time order."""
        self.cells, self.readings, self.middle_s = cells, readings, middle_s
        self._half_window_s, self._least_fitness = half_window_s, least_fitness
        self._traits = readings.traits.T.contiguous()
        first = torch.searchsorted(readings.time_s, middle_s - half_window_s)
        count = (
            torch.searchsorted(readings.time_s, middle_s + half_window_s + cells.longest_s.max(), right=True) - first
        )
        self.member_window, self.member_reading = unroll(first, count)
        self._member_time_s = (readings.time_s[self.member_reading] - middle_s[self.member_window]).float()
        self.alive = torch.ones_like(self.member_window, dtype=torch.bool)
        self._lists = torch.arange(len(self.alive), device=count.device)
        self._n_listed = len(self._lists)
        window = torch.arange(len(middle_s), device=count.device)
        unbounded = torch.full_like(middle_s, torch.inf, dtype=torch.float32)
        self._roots = _Open(window, torch.full_like(window, cells.root), unbounded, count.cumsum(0) - count, count)
        self._open = self._roots[count > 1]
        self.n_evaluations = 0

    def remove_arrivals(self, gone: Bool[Tensor, " arrival"]) -> None:
        self.alive &= ~gone[self.readings.arrival[self.member_reading]]

    def close(self, finished: Bool[Tensor, " window"]) -> None:
        self._open = self._open[~finished[self._open.window]]

    def peaks(self) -> Peaks:
        """The best node of each open window, unless its fitness is below the least."""
        n_windows = len(self.middle_s)
        best = torch.full_like(self.middle_s, self._least_fitness, dtype=torch.float32)
        best_node = torch.full_like(self._roots.window, -1)
        waiting, settled, batch = self._open, [], PRUNING.first_batch
        while True:
            can_win = waiting.bound > best[waiting.window]
            settled.append(waiting[~can_win])
            waiting = waiting[can_win]
            if not len(waiting):
                break
            # Few at first, so that a good node is found before much is spent on cells that it rules out.
            head_start = torch.where(best_node[waiting.window] < 0, PRUNING.dive ** self.cells.level[waiting.cell], 1)
            chosen = rank_by(waiting.window, waiting.bound * head_start) < max(
                batch, PRUNING.lone_window_factor * batch // n_windows
            )
            batch += batch // PRUNING.growth_part
            parts = [waiting[~chosen]]
            for parents in self._affordable(waiting[chosen]):
                children, found = self._split(parents)
                parts.append(children)
                found = found[best_by(found.window, found.fitness, n_windows) & (found.fitness > best[found.window])]
                best[found.window], best_node[found.window] = found.fitness, found.node
            waiting = _Open.concatenate(parts)
        self._open = _Open.concatenate(settled)
        return Peaks(self._roots.window, best_node, best)[best_node >= 0]

    def origins(self, peaks: Peaks) -> tuple[Float[Tensor, " peak"], Support]:
        """The origin time of greatest fitness at each peak, tried at every time that a reading implies."""
        peak, member = self._members(self._roots[peaks.window])
        t = self._terms(peaks.node[None, peak], member)
        counts = where(t.agreement[0] > 0)
        peak, member = peak[counts], member[counts]
        origin_s, agreement, variance_s2 = (x[0, counts] for x in (t.origin_s, t.agreement, t.most_variance_s2))
        weight = agreement * (time_weight(self.cells.typical_sigma_s, 2 * variance_s2) + 2 * t.direction_weight[counts])

        count = torch.bincount(peak, minlength=len(peaks))
        trial, other = unroll((count.cumsum(0) - count)[peak], count[peak])
        # A trial time has the error of the reading that implies it, and its own station cannot confirm it.
        station = self.readings.station[self.member_reading[member]]
        fit = time_agreement(origin_s[other] - origin_s[trial], variance_s2[other] + variance_s2[trial])
        confirmed = sum_by(trial, weight[other] * fit * (station[other] != station[trial]), len(peak))
        chosen = best_by(peak, weight * confirmed, len(peaks))[trial] & (fit > SEARCH.least_support)
        support = Support(peak[other], member[other], weight[other] * fit)[chosen]
        total_s = sum_by(support.peak, support.fitness * origin_s[other[chosen]], len(peaks))
        mean_s = total_s / sum_by(support.peak, support.fitness, len(peaks))
        return self.middle_s[peaks.window] + mean_s - self.cells.lead_s[peaks.node], support

    def _affordable(self, parents: _Open) -> list[_Open]:
        """In batches whose pairs fit the device."""
        each = torch.where(self._is_crowded(parents), PRUNING.crowd_cost, parents.count // 2 + PRUNING.crowd_cost)
        return [parents[some] for some in affordable(2 * parents.count * each)]

    def _is_crowded(self, parents: _Open) -> Bool[Tensor, " parent"]:
        splits_into_cells = self.cells.children[0, parents.cell] >= self.cells.n_nodes
        return (
            (self.cells.level[parents.cell] < PRUNING.coarse_levels)
            & (parents.count > PRUNING.crowd)
            & splits_into_cells
        )

    def _members(self, parents: _Open) -> tuple[Tensor, Tensor]:
        parent, position = unroll(parents.start, parents.count)
        member = self._lists[position]
        alive = where(self.alive[member])
        return parent[alive], member[alive]

    def _terms(self, cell: Int[Tensor, "child member"], member: Int[Tensor, " member"]) -> Terms:
        reading = self.member_reading[member]
        traits = self._traits.index_select(1, reading)
        station, curve = self.readings.station[reading], self.readings.curve[reading]
        return terms(self.cells, cell, station, curve, self._member_time_s[member], traits, self._half_window_s)

    def _split(self, parents: _Open) -> tuple[_Open, Peaks]:
        """The cells that stay open, and the best node of each parent of nodes."""
        child = self.cells.children.index_select(1, parents.cell)
        self.n_evaluations += child.numel()
        parent, member = self._members(parents)
        t = self._terms(child.index_select(1, parent), member)
        crowded = self._is_crowded(parents)
        value = self._pair_sums(t, parent, member, crowded)
        if crowded.any():
            value = torch.where(crowded, self._crowd_bounds(t, parent, len(parents)), value)
        value *= self.cells.prior[child]

        holds_nodes = child[0] < self.cells.n_nodes
        fitness, which = value.max(0)
        found = Peaks(parents.window, child.gather(0, which[None])[0], fitness)[holds_nodes]
        # A parent of nodes stays open in their place, to be looked at again once arrivals are gone.
        again = replace(parents, bound=fitness)[holds_nodes & (fitness > self._least_fitness)]

        value *= FITNESS.rounding
        opens = (value > self._least_fitness) & ~holds_nodes
        opens[1:] &= child[1:] != child[:-1]
        branch, listed = ((t.agreement > 0) & opens.index_select(1, parent)).nonzero().unbind(1)
        slot, count = torch.unique_consecutive(branch * len(parents) + parent[listed], return_counts=True)
        start = self._list(member[listed]) + count.cumsum(0) - count
        opened = _Open(parents.window[slot % len(parents)], child.flatten()[slot], value.flatten()[slot], start, count)
        return _Open.concatenate([again, opened]), found

    def _pair_sums(self, t: Terms, parent: Tensor, member: Tensor, skipped: Tensor) -> Float[Tensor, "child parent"]:
        counts = t.agreement > 0
        live = where(counts.any(0) & ~skipped[parent])
        # In order of the earliest origin time that it can imply, a member pairs only with those that follow closely.
        reach_s = t.slack_s + (FITNESS.farthest_time * t.most_variance_s2).sqrt_()
        lane_s = parent[live].double() * 1e6
        earliest_s, order = (lane_s + torch.where(counts, t.origin_s - reach_s, torch.inf).amin(0)[live]).sort(
            stable=True
        )
        latest_s = (lane_s + torch.where(counts, t.origin_s + reach_s, -torch.inf).amax(0)[live])[order]
        live, after = live[order], torch.arange(1, len(live) + 1, device=live.device)
        i, j = unroll(after, torch.searchsorted(earliest_s, latest_s) - after)
        station = self.readings.station[self.member_reading[member[live]]]
        apart = station.index_select(0, i) != station.index_select(0, j)
        i, j = live.index_select(0, i), live.index_select(0, j)

        def both(values: Tensor) -> tuple[Tensor, Tensor]:
            return values.index_select(-1, i), values.index_select(-1, j)

        apart_s = (torch.sub(*both(t.origin_s)).abs_() - torch.add(*both(t.slack_s))).clamp_(min=0)
        pair = time_weight(self.cells.typical_sigma_s, torch.add(*both(t.least_variance_s2)))
        pair += torch.add(*both(t.direction_weight))
        pair *= torch.mul(*both(t.agreement)).mul_(apart)
        pair *= time_agreement(apart_s, torch.add(*both(t.most_variance_s2)))
        return _sum_columns(pair, parent.index_select(0, i), len(skipped))

    def _crowd_bounds(self, t: Terms, parent: Tensor, n_parents: int) -> Float[Tensor, "child parent"]:
        """As if all times agreed. 1/√(u + v) ≤ (1/√u + 1/√v)/√8 splits each pair's weight between its two."""
        weight = time_weight(self.cells.typical_sigma_s, t.least_variance_s2) / math.sqrt(8) + t.direction_weight
        others = _sum_columns(t.agreement, parent, n_parents).index_select(1, parent) - t.agreement
        return _sum_columns(weight * t.agreement * others, parent, n_parents)

    def _list(self, members: Tensor) -> int:
        """Append to the lists, and say where."""
        start, self._n_listed = self._n_listed, self._n_listed + len(members)
        if self._n_listed > len(self._lists):
            self._lists = torch.cat((self._lists[:start], self._lists.new_empty(self._n_listed)))
        self._lists[start : self._n_listed] = members
        return start


def _sum_columns(values: Float[Tensor, "row column"], group: Int[Tensor, " column"], n_groups: int) -> Tensor:
    return values.new_zeros((len(values), n_groups)).scatter_add_(1, group.expand_as(values), values)
