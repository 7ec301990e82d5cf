"""PEDAL's search among nearby stations, where an arrival is paired only with those that its event would bring next.

Each arrival is tried as one of the first of an event, in every box that has its station among the nearest. It anchors
the origin time, and the other slots of the box are looked up at their predicted times:

    score = log prior + the most that the first few slots sum to, of (worth - miss)

so a small event is not charged for the stations that it cannot reach. The best boxes of each anchor are then cut in
eight, twice, with bells that narrow as the box does, until they are as narrow as the model's own error.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch
import torch.nn.functional as F
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seisml.associators.likelihood.assignment import assigned
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import NEAR, SEARCH
from seisml.associators.pedal.slots import Sheaves, Slots
from seisml.associators.pedal.traces import UNIT, Marks, Traces, Widths, best_prefix, worth
from seisml.batching import Rows, batch_elements, host, rank_by, sum_by, tensor, unroll, where
from seisml.earth import geodesy
from seisml.earth.graded import Boxes
from seisml.source.observations import Associations, Hypocentres


@dataclass(frozen=True)
class _Trials(Rows):
    anchor: Int[Tensor, " trial"]  # a mark
    box: Int[Tensor, " trial"]
    slot: Int[Tensor, " trial"]  # the anchor's
    offset: Float[Tensor, "trial 3"]  # from the middle of the box, in its sides
    score: Float[Tensor, " trial"]


class NearSearch:
    def __init__(self, likelihood: Likelihood, boxes: Boxes, slots: Slots, range_s: tuple[float, float]) -> None:
        """``range_s`` holds the origin times, counted as the arrivals' are."""
        spread = torch.stack((boxes.width_km, boxes.width_km, boxes.height_km, 0 * boxes.height_km), 1) ** 2 / 12
        middles = Hypocentres(boxes.place, boxes.depth_km, torch.full_like(boxes.depth_km, torch.inf))
        rise = likelihood.log_rise(middles, spread).clamp(max=NEAR.most_rise)
        slots = replace(slots, log_prior=slots.log_prior + (rise / UNIT).round().float() * UNIT)
        self._likelihood, self._boxes, self._slots, self._range_s = likelihood, boxes, slots, range_s
        evidence, is_s = likelihood.evidence, likelihood.predictor.is_s
        heard, station = evidence.observed.station.unique(return_inverse=True)
        self._marks, self._n_channels = _marks(likelihood, station), 2 * len(heard)
        self._channel = 2 * torch.searchsorted(heard, slots.station, out_int32=True) + is_s[slots.phase]
        self._miss = round(math.log1p(NEAR.seen_odds) / UNIT)

        # The anchor's own error shifts every other time. What a step across the box does to all alike does not.
        pick_s2 = 2 * float(evidence.observed.variance[:, 0].median())
        model_s2 = pick_s2 + slots.variance_s2 + slots.variance_s2[:, : NEAR.anchor_slots].mean(1, keepdim=True)
        across_s = (s - s[:, : NEAR.anchor_slots].mean(1, keepdim=True) for s in slots.across_s.unbind(1))
        box_s2 = reduce(torch.add, map(torch.square, across_s)) / 12
        box_s2 = box_s2 + box_s2[:, : NEAR.anchor_slots].mean(1, keepdim=True)
        self._pad_s = 2 * float(slots.time_s.max()) + 1
        finest_s = 2 * self._n_channels * self._pad_s * NEAR.samples_per_sigma / NEAR.most_samples
        self._widths = Widths.covering(
            max(float(model_s2.min().sqrt()), finest_s), float((model_s2 + box_s2).max().sqrt())
        )
        self._width = [self._widths.nearest(model_s2 + box_s2 / 4**cuts) for cuts in range(NEAR.cuts + 1)]

        self._sheaves = sheaves = Sheaves.of(self._channel[:, : NEAR.anchor_slots], self._n_channels)
        self._anchor_s = slots.time_s[sheaves.box, sheaves.slot]
        # Less than a unit, so that of equal scores the first wins on any device.
        order = torch.arange(NEAR.sheaf, device=station.device) * UNIT / (2 * NEAR.sheaf)
        self._bias = (slots.log_prior[sheaves.box] - order).masked_fill(sheaves.is_filler, -torch.inf)
        self._is_open = (self._marks.time_s >= range_s[0]) & (self._marks.time_s < range_s[1] + self._pad_s)
        self._spent = torch.zeros_like(evidence.level, dtype=torch.bool)
        self._usable = ~self._spent
        # Even its best boxes expect too few of the other arrivals, whatever those are worth.
        self.is_alone = torch.zeros_like(self._spent)

    def skip(self, anchors: Bool[Tensor, " arrival"]) -> None:
        """They may still be part of another anchor's peak."""
        self._is_open &= ~anchors[self._marks.arrival]

    def propose(self, free: Bool[Tensor, " arrival"]) -> tuple[Hypocentres, Associations]:
        """Peaks that share no arrival. One that may be a part of a far greater one waits for the next call."""
        self._usable = free & ~self._spent
        self._is_open &= self._usable[self._marks.arrival]
        peaks = self._search(where(self._is_open))
        start = self._hypocentres(peaks)
        is_inside = (start.time_s >= self._range_s[0]) & (start.time_s < self._range_s[1])
        peaks, start = peaks[is_inside], start[is_inside]
        seeds, gain = self._seeds(peaks, start)
        width_km = self._boxes.width_km[peaks.box]
        shadow_s = self._likelihood.evidence.step_s * NEAR.shadow_steps
        is_taken = tensor(_best_first(peaks.score, start, width_km, seeds, gain, shadow_s), free.device, torch.bool)
        waits = ~is_taken & (sum_by(seeds.event, torch.ones_like(gain), len(peaks)) >= NEAR.fewest_seeds)
        self._is_open = torch.zeros_like(self._is_open).scatter_(0, peaks.anchor, waits)
        seeds = seeds[is_taken[seeds.event]]
        self._spent[seeds.arrival] = True
        return start[is_taken], replace(seeds, event=(is_taken.cumsum(0) - 1)[seeds.event])

    def dense_scores(self, free: Bool[Tensor, " arrival"]) -> Float[Tensor, " box"]:
        """The best score at the middle of every box, from every anchor, with nothing given up."""
        anchors = where(free[self._marks.arrival])
        zero_s, scores = float(self._marks.time_s[0]) - self._pad_s, torch.zeros_like(self._slots.log_prior)
        range_s = (zero_s, float(self._marks.time_s[-1]) + self._pad_s)
        traces = Traces(self._marks[anchors], self._widths, self._n_channels, range_s)
        time_s, middle = (self._marks.time_s - zero_s).float(), scores.new_zeros((1, 3))
        may_anchor = self._channel[:, : NEAR.anchor_slots, None]
        for some in anchors.split(max(batch_elements(free.device) // may_anchor.numel(), 1)):
            box, slot, which = (may_anchor == self._marks.channel[some]).nonzero().unbind(1)
            trials = _Trials(some[which], box, slot, middle.expand(len(box), 3), scores[box])
            gains = self._worths(traces, time_s, trials, 0, middle)[:, 0] - self._miss
            scores.scatter_reduce_(0, box, UNIT * gains.cumsum(1).amax(1), "amax")
        return scores + self._slots.log_prior

    def _search(self, anchors: Int[Tensor, " anchor"]) -> _Trials:
        """The best trial of each anchor, if it reaches the least score."""
        marks, none = self._marks[self._usable[self._marks.arrival]], self._slots.log_prior[:0]
        found = [_Trials(anchors[:0], anchors[:0], anchors[:0], none.view(0, 3), none)]
        per_s = self._n_channels * NEAR.samples_per_sigma / self._widths.least_s
        stretch = (self._marks.time_s[anchors] / max(NEAR.usual_samples / per_s, self._pad_s)).floor()
        for some in anchors.split(stretch.unique_consecutive(return_counts=True)[1].tolist()) if len(anchors) else ():
            found.append(self._search_stretch(marks, some))
        return _Trials.concatenate(found)

    def _search_stretch(self, marks: Marks, anchors: Int[Tensor, " anchor"]) -> _Trials:
        first_s, last_s = self._marks.time_s[anchors[[0, -1]]].tolist()
        zero_s = math.floor(first_s - self._pad_s)
        traces = Traces(marks, self._widths, self._n_channels, (zero_s, last_s + self._pad_s))
        time_s = (self._marks.time_s - zero_s).float()
        trials = self._coarse(traces, time_s, anchors)
        worths = self._worths(traces, time_s, trials, 0, time_s.new_zeros((1, 3)))[:, 0]
        has_company = (worths > 0).sum(1) >= NEAR.fewest_seeds
        self.is_alone[self._marks.arrival[anchors]] = True
        self.is_alone[self._marks.arrival[trials.anchor[has_company]]] = False
        trials = trials[self._has_hope(trials, worths, 0)]
        size = batch_elements(anchors.device) // self._channel.shape[1] // 4
        for cuts in range(1, NEAR.cuts + 1):
            parts = (trials[at : at + size] for at in range(0, max(len(trials), 1), size))
            cut, cut_worths = zip(*(self._cut(traces, time_s, part, cuts) for part in parts), strict=True)
            trials = _Trials.concatenate(cut)
            trials = trials[self._has_hope(trials, torch.cat(cut_worths), cuts)]
            trials = trials[rank_by(trials.anchor, trials.score) < NEAR.beam[cuts]]
        return trials

    def _has_hope(self, trials: _Trials, worths: Int[Tensor, "trial slot"], cuts: int) -> Bool[Tensor, " trial"]:
        """A wider bell gives less, so the score that is asked for rises with each cut."""
        gains = worths - self._miss
        n_seeds = (gains > 0).cumsum(1).gather(1, gains.cumsum(1).argmax(1, keepdim=True))[:, 0]
        least_score = NEAR.least_score - NEAR.rise_per_cut * (NEAR.cuts - cuts)
        return (trials.score > least_score) & (n_seeds >= NEAR.fewest_seeds)

    def _bells(self, traces: Traces, box: Int[Tensor, "*n"], cuts: int) -> tuple[Tensor, Float[Tensor, "*n slot"]]:
        """Where each slot's trace starts, and its samples in a second."""
        width, channel = (F.embedding(box, values) for values in (self._width[cuts], self._channel))
        return traces.first(width * self._n_channels + channel), traces.per_s(width)

    def _coarse(self, traces: Traces, time_s: Tensor, anchors: Tensor) -> _Trials:
        """Each anchor's best boxes, tried at their middles."""
        sheaves, slots, channel = self._sheaves, self._slots, self._marks.channel[anchors]
        which, sheaf = unroll(sheaves.first[channel], sheaves.count[channel])
        used, row = sheaf.unique(return_inverse=True)
        # Within a group the anchors stay in time order, so that the traces they read are still in the cache.
        group, order = (row // NEAR.sheaves_at_once).sort(stable=True)
        anchor, sheaf, row = anchors[which[order]], sheaf[order], row[order] % NEAR.sheaves_at_once
        first, per_s = self._bells(traces, torch.arange(len(slots), device=anchors.device), 0)
        by_box, sizes = (first, per_s, slots.time_s * per_s), group.bincount().tolist()
        groups = zip(used.split(NEAR.sheaves_at_once), row.split(sizes), time_s[anchor].split(sizes), strict=False)
        best = [part for each in groups for part in self._best_in_sheaves(traces, by_box, *each)]
        score, column = (torch.cat(parts) for parts in zip(*best, strict=True))
        column, order = column.sort(1)
        score = (score.gather(1, order).flatten() / UNIT).ceil() * UNIT
        box, slot = (values[sheaf[:, None], column].flatten() for values in (sheaves.box, sheaves.slot))
        trials = _Trials(anchor.repeat_interleave(column.shape[1]), box, slot, score.new_zeros((len(box), 3)), score)
        return trials[(rank_by(trials.anchor, score) < NEAR.beam[0]) & score.isfinite()]

    def _best_in_sheaves(
        self, traces: Traces, by_box: Sequence[Tensor], used: Tensor, row: Tensor, anchor_s: Float[Tensor, " row"]
    ) -> Iterator[tuple[Float[Tensor, "row beam"], Int[Tensor, "row beam"]]]:
        """The best scores and their entries. Each row pairs an anchor with one of the ``used`` sheaves."""
        box, sheaf = self._sheaves.box[used], used[row]
        tables = [F.embedding(box, table).mT.contiguous() for table in by_box]
        origin_s, bias = anchor_s[:, None] - self._anchor_s.index_select(0, sheaf), self._bias.index_select(0, sheaf)
        size = max(2 * batch_elements(box.device) // tables[0][0].numel(), 1)
        for some, own_s, own_bias in zip(row.split(size), origin_s.split(size), bias.split(size), strict=True):
            first, per_s, sample = (table.index_select(0, some) for table in tables)
            gains = traces.at(first, sample.addcmul_(per_s, own_s[:, None])).sub_(self._miss)
            gains = gains.transpose(0, 1).to(torch.int16, memory_format=torch.contiguous_format)
            yield own_bias.add_(best_prefix(gains), alpha=UNIT).topk(NEAR.beam[0])

    def _cut(self, traces: Traces, time_s: Tensor, trials: _Trials, cuts: int) -> tuple[_Trials, Tensor]:
        """The best eighth of each trial's part of its box, and what its slots are worth there."""
        corners = torch.cartesian_prod(*[trials.offset.new_tensor([-1, 1])] * 3) / 2 ** (cuts + 1)
        worths = self._worths(traces, time_s, trials, cuts, corners)
        best, corner = (worths - self._miss).cumsum(2, dtype=torch.int16).amax(2).max(1)
        score = UNIT * best + self._slots.log_prior[trials.box]
        own = worths[torch.arange(len(trials), device=corner.device), corner]
        return replace(trials, offset=trials.offset + corners[corner], score=score), own

    def _worths(
        self, traces: Traces, time_s: Tensor, trials: _Trials, cuts: int, shifts: Float[Tensor, "shift 3"]
    ) -> Int[Tensor, "trial shift slot"]:
        first, per_s = self._bells(traces, trials.box[:, None], cuts)
        due_s = self._travel_s(trials, trials.offset[:, None] + shifts)
        own_s = due_s.gather(2, trials.slot[:, None, None].expand(-1, len(shifts), 1))
        return traces.at(first, due_s.add_(time_s[trials.anchor, None, None] - own_s).mul_(per_s))

    def _travel_s(self, trials: _Trials, offset: Float[Tensor, "trial n 3"]) -> Float[Tensor, "trial n slot"]:
        time_s, across_s = (each.index_select(0, trials.box) for each in (self._slots.time_s, self._slots.across_s))
        return torch.baddbmm(time_s[:, None], offset, across_s)

    def _hypocentres(self, peaks: _Trials) -> Hypocentres:
        box, offset = self._boxes[peaks.box], peaks.offset.double()
        place = geodesy.displaced(geodesy.frame(box.place), offset[:, :2] * box.width_km[:, None])
        travel_s = self._travel_s(peaks, peaks.offset[:, None])[:, 0].gather(1, peaks.slot[:, None])[:, 0]
        time_s = self._marks.time_s[peaks.anchor] - travel_s
        return Hypocentres(self._likelihood.grid.inside(place), box.depth_km + offset[:, 2] * box.height_km, time_s)

    def _seeds(self, peaks: _Trials, start: Hypocentres) -> tuple[Associations, Float[Tensor, " seed"]]:
        """The arrivals that made each score, and what each was worth."""
        likelihood, slots = self._likelihood, self._slots[peaks.box]
        due_s = (start.time_s[:, None] + self._travel_s(peaks, peaks.offset[:, None])[:, 0]).flatten()
        sigma_s = self._widths.sigma_s(self._width[-1][peaks.box]).flatten()
        slot, arrival = likelihood.arrivals_near(slots.station.flatten(), due_s, NEAR.reach_sigmas * sigma_s)
        seeds = Associations(slot // slots.station.shape[1], arrival, slots.phase.flatten()[slot])
        rarity_s = _rarity_s(likelihood)[arrival, likelihood.predictor.is_s[seeds.phase].long()]
        gain = worth(likelihood.evidence.observed.time_s[arrival] - due_s[slot], sigma_s[slot], rarity_s)
        gain = gain * self._usable[arrival]
        by_slot = torch.zeros_like(due_s).scatter_reduce_(0, slot, gain, "amax").view_as(slots.station)
        last = (by_slot - UNIT * self._miss).cumsum(1).argmax(1)
        counts = where((slot % by_slot.shape[1] <= last[seeds.event]) & (gain > math.log1p(NEAR.seen_odds)))
        seeds, slot = seeds[counts], slot[counts]
        chosen = assigned(
            likelihood.predictor, likelihood.evidence.observed, seeds, gain[counts], len(peaks), compete=False
        )
        return seeds[chosen], gain[counts][chosen]


def _rarity_s(likelihood: Likelihood) -> Float[Tensor, "arrival wave"]:
    """0 where its label speaks against the wave."""
    evidence = likelihood.evidence
    label = evidence.label_likelihood
    # Events that repeat like a drumbeat make every arrival expected, and the search must still have some.
    station = evidence.observed.station
    share = torch.bincount(station)[station] / len(station)
    noise_per_s = evidence.noise_per_s.minimum(share * evidence.arrivals_per_s)
    loudness = (-NEAR.loudness_power * evidence.log_noise_level).clamp(0, NEAR.most_loudness).exp()
    is_allowed = label > SEARCH.least_label_trust * label.amax(1, keepdim=True)
    return NEAR.seen_odds * label * is_allowed * (loudness / noise_per_s)[:, None]


def _marks(likelihood: Likelihood, heard_station: Int[Tensor, " arrival"]) -> Marks:
    rarity_s = _rarity_s(likelihood)
    arrival, wave = (rarity_s > 0).nonzero().unbind(1)
    time_s = likelihood.evidence.observed.time_s[arrival]
    return Marks(arrival, 2 * heard_station[arrival] + wave, time_s, rarity_s[arrival, wave])


def _best_first(
    scores: Tensor, at: Hypocentres, width_km: Tensor, seeds: Associations, gains: Tensor, shadow_s: float
) -> np.ndarray:
    """The peaks that keep their score though better ones have taken their arrivals, and the best rival of each."""
    score, time_s, gain, arrival = host(scores), host(at.time_s), host(gains), host(seeds.arrival)
    point_km = host(torch.cat((geodesy.EARTH_RADIUS_KM * at.place, at.depth_km[:, None]), 1))
    apart_km, bounds = NEAR.rival_boxes * host(width_km), np.searchsorted(host(seeds.event), np.arange(len(score) + 1))
    holder, is_taken = np.full(arrival.max(initial=0) + 1, -1), np.zeros(len(score), bool)
    may_have_rival = np.zeros(len(score), bool)
    moment = ((time_s - time_s.min(initial=np.inf)) // shadow_s).astype(int) + 1
    shadow = np.zeros(moment.max(initial=0) + 3)
    for peak in np.argsort(-score, kind="stable").tolist():
        own = slice(bounds[peak], bounds[peak + 1])
        if own.stop - own.start < NEAR.fewest_seeds:
            continue
        held_by = holder[arrival[own]]
        if gain[own] @ (held_by >= 0) > NEAR.most_lost * (score[peak] - NEAR.least_score):
            winner = np.sort(held_by)[len(held_by) // 2]
            if (
                winner >= 0
                and may_have_rival[winner]
                and score[peak] > NEAR.rival_share * score[winner]
                and math.dist(point_km[peak], point_km[winner]) > apart_km[winner]
            ):
                is_taken[peak], may_have_rival[winner] = True, False
            continue
        holder[arrival[own]] = np.where(held_by >= 0, held_by, peak)
        if score[peak] > shadow[moment[peak]]:
            is_taken[peak] = may_have_rival[peak] = True
            near = slice(moment[peak] - 1, moment[peak] + 3)
            shadow[near] = np.maximum(shadow[near], NEAR.shadow_share * score[peak])
    return is_taken
