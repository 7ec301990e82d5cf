"""``associator=pedal``: find the peaks, locate and judge them, take the sure events' arrivals away, and again."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from seisml.associators.candidates import Candidates, Chosen
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import SEARCH
from seisml.associators.pedal.cells import build_cells
from seisml.associators.pedal.far import FarSearch
from seisml.associators.pedal.maps import explain, fitness, near_score
from seisml.associators.pedal.near import NearSearch
from seisml.associators.pedal.slots import Slots, boxes_and_slots
from seisml.associators.protocol import Associator, Explanation, FinishedRun, Range, Scan, Setup
from seisml.associators.selection.choose import choose_events
from seisml.associators.selection.claims import Claims, claim
from seisml.earth.graded import Boxes, graded_boxes
from seisml.source.observations import Associations, Hypocentres
from seisml.source.parameters import LOCATOR
from seisml.tables.onsets import Onsets


class _Layout(NamedTuple):
    heard: Int[Tensor, " station"]
    boxes: Boxes
    uncorrected: tuple[Boxes, Slots] | None


class Pedal(Associator):
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        # The boxes fill a grid that has sides. On the globe they leave the far field to the lattice.
        self.cells = None if setup.grid.has_sides else build_cells(setup.grid, setup.predictor)
        self._laid: _Layout | None = None  # the last block's, which mostly serves the next

    def events(self, likelihood: Likelihood, range_s: Range, onsets: Onsets | None, scan: Scan) -> Chosen:
        candidates, is_alone = self._first_search(likelihood, range_s)

        def again(learned: Likelihood, claims: Claims) -> Candidates:
            """One round is enough: what it leaves waits for the next lesson."""
            if near := self._near_search(learned, range_s):
                near.skip(is_alone)
            return self._rounds(learned, claims, near, None, 1)

        return choose_events(likelihood, candidates, self.setup.least_log_odds, again)

    def explain(self, run: FinishedRun) -> Explanation | None:
        return explain(self.setup, run, near_score if self.cells is None else fitness)

    def _first_search(self, likelihood: Likelihood, range_s: Range) -> tuple[Candidates, Bool[Tensor, " arrival"]]:
        """Also the arrivals that it found alone."""
        near, claims = self._near_search(likelihood, range_s), Claims.none(likelihood)
        far = FarSearch(likelihood, self.setup, self.cells, range_s) if self.cells else None
        candidates = self._rounds(likelihood, claims, near, far, SEARCH.most_rounds)
        return candidates, near.is_alone if near else torch.zeros_like(claims.free)

    def _rounds(
        self, likelihood: Likelihood, claims: Claims, near: NearSearch | None, far: FarSearch | None, n_rounds: int
    ) -> Candidates:
        """Located and judged events. Weak ones may share arrivals."""
        found = [likelihood.no_candidates()]
        for _ in range(n_rounds):
            parts, n_peaks = [], 0
            if far:
                start, seeds = far.propose()
                judged, peak = self._judged_far(likelihood, start, seeds, claims.free)
                parts, n_peaks = [judged], len(start)
            if near and len((proposed := near.propose(claims.free))[0]):
                parts.append(_judged_near(likelihood, *proposed, claims.free))
                n_peaks += len(proposed[0])
            else:
                near = None
            if not n_peaks:
                break
            candidates = Candidates.join(parts)
            wins, robbed, claims = claim(likelihood, candidates, claims, SEARCH.sure_log_odds)
            found.append(candidates.select(wins | (~robbed & (candidates.events.log_odds > SEARCH.hopeless_log_odds))))
            if far:
                far.settle(claims.free, peak[judged.events.log_odds > 0])
        return Candidates.join(found)

    def _near_search(self, likelihood: Likelihood, range_s: Range) -> NearSearch | None:
        heard, zero_s = likelihood.evidence.observed.station.unique(), likelihood.evidence.zero_s
        grid, predictor = self.setup.grid, self.setup.predictor
        if self._laid is None or not torch.equal(self._laid.heard, heard):
            boxes = graded_boxes(grid, predictor.network.place[heard], predictor.network.depth_km.median())
            self._laid = _Layout(heard, boxes, boxes_and_slots(boxes, grid, predictor, heard))
        layout = self._laid.uncorrected
        if likelihood.predictor is not predictor:
            layout = boxes_and_slots(self._laid.boxes, grid, likelihood.predictor, heard)
        return layout and NearSearch(likelihood, *layout, (range_s[0] - zero_s, range_s[1] - zero_s))

    def _judged_far(
        self, likelihood: Likelihood, start: Hypocentres, seeds: Associations, free: Bool[Tensor, " arrival"]
    ) -> tuple[Candidates, Int[Tensor, " candidate"]]:
        """The peaks that have any hope, located off the grid, and which peak each one was."""
        assert self.cells is not None
        candidates = likelihood.refine(
            likelihood.fit(start, seeds, LOCATOR.quick_steps, blur_s=self.cells.typical_sigma_s / 2), free
        )
        # Three arrivals leave a long valley of solutions. A stray seed drags the event along it, away from where
        # the prior put the node, so the associations that remain are tried from the node as well.
        again = likelihood.fit(start, candidates.associations, n_steps=LOCATOR.steps)
        is_better, peak = (
            again.events.log_odds > candidates.events.log_odds,
            torch.arange(len(start), device=free.device),
        )
        peak = torch.cat((peak[~is_better], peak[is_better]))
        candidates = Candidates.join([candidates.select(~is_better), again.select(is_better)])
        hopeful = candidates.events.log_odds > SEARCH.hopeless_log_odds
        return likelihood.refine(candidates.select(hopeful), free), peak[hopeful]


def _judged_near(
    likelihood: Likelihood, start: Hypocentres, seeds: Associations, free: Bool[Tensor, " arrival"]
) -> Candidates:
    candidates = likelihood.from_seeds(start, seeds, free, LOCATOR.quick_steps)
    return likelihood.refine(candidates.select(candidates.events.log_odds > SEARCH.hopeless_log_odds), free)
