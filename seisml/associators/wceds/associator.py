"""``associator=wceds``: scan a coarse grid, sharpen each peak on a fine one, judge it, remove its energy, and again."""

import math

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool
from torch import Tensor

from seisml.associators.candidates import Candidates, Chosen
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import SEARCH, SELECTION, STACK
from seisml.associators.protocol import STACK_COLUMNS, Associator, Explanation, FinishedRun, Range, Scan, Setup
from seisml.associators.selection.choose import choose_events
from seisml.associators.selection.claims import Claims, claim
from seisml.associators.wceds.power import power_about
from seisml.associators.wceds.stack import Stack
from seisml.batching import host, tensor, where
from seisml.detectors.detector import local_peaks
from seisml.earth import geodesy
from seisml.earth.dense_parts import dense_parts
from seisml.earth.grid import Fineness
from seisml.source.observations import Hypocentres
from seisml.source.parameters import LOCATOR
from seisml.tables.columns import conform
from seisml.tables.onsets import Onsets
from seisml.tables.times import epoch_s, from_epoch_s


class Wceds(Associator):
    needs_onsets = True
    # It pays for every node alike, so its globe is coarser; its regions are finer, as it has no picks to locate from.
    fineness = Fineness(nodes_across=STACK.nodes_across, global_spacing_deg=STACK.global_spacing_deg)

    def __init__(self, setup: Setup) -> None:
        """One window cannot suit both a wide network and its dense core, so each dense part gets a stack of its own."""
        self.setup, network = setup, setup.predictor.network
        everyone = torch.arange(len(network), device=network.device)
        parts = [(setup.grid, everyone), *dense_parts(network, setup.grid, self.fineness)]
        self.stacks = [Stack(setup, grid, station) for grid, station in parts]

    def scan(self, onsets: Onsets) -> Scan:
        scans = (stack.scan(onsets) for stack in self.stacks)
        return {f"{name}{number or ''}": values for number, scan in enumerate(scans) for name, values in scan.items()}

    def stack_rows(self, scan: Scan, range_s: Range) -> pd.DataFrame:
        """The whole network's best hypothesis in each short stretch of the range where there are data."""
        stack = self.stacks[0]
        device, (first_s, step_s), power = stack.place.device, scan["times"].tolist(), scan["power"]
        threshold = host(stack.threshold(tensor(power, device, torch.float32), step_s))
        time_s = first_s + step_s * np.arange(len(power))
        table = pd.DataFrame({"power": power, "threshold": threshold}, dtype=float).round(4)
        table = table[(time_s >= range_s[0]) & (time_s < range_s[1]) & (power != 0)]
        table = table.loc[table["power"].groupby(time_s[table.index] // (self.setup.timing.first_s / 20)).idxmax()]
        node = tensor(scan["node"][table.index], device, torch.long)
        latitude, longitude = (host(angle).round(4) for angle in geodesy.latitude_longitude(stack.place[node]))
        time, depth_km = from_epoch_s(time_s[table.index].round(2)).array, host(stack.depth_km[node]).round(2)
        table = table.assign(time=time, latitude=latitude, longitude=longitude, depth_km=depth_km)
        return conform(table, STACK_COLUMNS)

    def explain(self, run: FinishedRun) -> Explanation:
        stack = self.stacks[0]
        origin_s, place = float(epoch_s(run.largest["time"])[0]), stack.grid.sheet(70)
        onsets = run.onsets_during((origin_s // 1 - 20, (origin_s + self.setup.timing.duration_s) // 1 + 20))
        depth_km = torch.full_like(place[:, 0], run.largest["depth_km"].iloc[0])
        traces = (stack.fine_traces if stack.grid.has_sides else stack.coarse_traces)(onsets, origin_s)
        power = power_about(traces, stack.paths, Hypocentres(place, depth_km, torch.zeros_like(depth_km)), 4)
        return Explanation(
            "How the stack (WCEDS) sees it",
            "Power is high where many stations' signals rise at the times that one source predicts. Shown are the "
            "highest power of any place at each time, and the power at each place for the largest event.",
            "Power map",
            "Power",
            place,
            [("At the largest event's depth and origin time", power.amax(1), run.largest)],
        )

    def events(self, likelihood: Likelihood, range_s: Range, onsets: Onsets | None, scan: Scan) -> Chosen:
        assert onsets is not None
        searches = [
            _Peaks(stack, likelihood, range_s, onsets, scan[f"power{number or ''}"], scan[f"node{number or ''}"])
            for number, stack in enumerate(self.stacks)
        ]
        claims, found = Claims.none(likelihood), []
        for _ in range(STACK.rounds):
            candidates = Candidates.join([search.judged(claims.free) for search in searches])
            wins, robbed, claims = claim(likelihood, candidates, claims, SELECTION.reference_log_odds)
            found.append(candidates.select(wins | (~robbed & (candidates.events.log_odds > SEARCH.hopeless_log_odds))))
            if not wins.any():
                break
            for search in searches:
                search.remove(candidates.select(wins))
        return choose_events(likelihood, Candidates.join(found), self.setup.least_log_odds)


class _Peaks:
    """One stack's power through a block, as the energy of accepted events is taken out of it."""

    def __init__(
        self, stack: Stack, likelihood: Likelihood, range_s: Range, onsets: Onsets, power: np.ndarray, node: np.ndarray
    ) -> None:
        zero_s, device = likelihood.evidence.zero_s, stack.place.device
        self._stack, self._likelihood = stack, likelihood
        self._coarse, self._fine = stack.coarse_traces(onsets, zero_s), stack.fine_traces(onsets, zero_s)
        self._power, self._node = tensor(power, device, torch.float32), tensor(node, device, torch.long)
        self._time_s = self._coarse.first_s + self._coarse.step_s * torch.arange(len(power), device=device).double()
        self._untried = (self._time_s >= range_s[0] - zero_s) & (self._time_s < range_s[1] - zero_s)

    def judged(self, free: Bool[Tensor, " arrival"]) -> Candidates:
        stack, likelihood, power, step_s = self._stack, self._likelihood, self._power, self._coarse.step_s
        is_peak = local_peaks(power, max(math.ceil(2 * stack.reach_s / step_s), 2), -math.inf)
        self._peak = where(is_peak & (power > stack.threshold(power, step_s)) & self._untried)
        node = self._node[self._peak]
        start = stack.sharpened(
            self._fine, Hypocentres(stack.place[node], stack.depth_km[node], self._time_s[self._peak])
        )
        seeds = stack.picks_near(likelihood, start, free)
        return likelihood.refine(likelihood.fit(start, seeds, n_steps=LOCATOR.quick_steps), free)

    def remove(self, accepted: Candidates) -> None:
        """Only origin times that could have used the removed energy are stacked, and tried, again."""
        stack, power, peak = self._stack, self._power, self._peak
        stack.remove(self._fine, accepted, self._likelihood)
        changed, before = stack.remove(self._coarse, accepted, self._likelihood), power[peak]
        stack.sweep.update(power, self._node, self._coarse, changed)
        self._untried[peak[power[peak] > STACK.unchanged_power * before]] = False
