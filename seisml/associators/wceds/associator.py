"""``associator=wceds``: scan a coarse grid, sharpen each peak on a fine one, judge it, remove its energy, and again."""

import math

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seisml.associators.candidates import Candidates, Chosen
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import FITNESS, SEARCH, SELECTION, STACK
from seisml.associators.protocol import STACK_COLUMNS, Associator, Explanation, FinishedRun, Range, Scan, Setup
from seisml.associators.selection.choose import choose_events
from seisml.associators.selection.claims import Claims, claim
from seisml.associators.wceds.power import Traces, best_power, power_about, travel_times_s
from seisml.batching import batch_elements, host, tensor, where
from seisml.detectors.detector import local_peaks
from seisml.detectors.functions import moving_max
from seisml.earth import geodesy
from seisml.earth.grid import Fineness, Grid
from seisml.earth.parameters import GRID
from seisml.earth.tree import nest
from seisml.errors import InputError
from seisml.settings import AssociatorSettings
from seisml.source.observations import Associations, Hypocentres
from seisml.source.parameters import LOCATOR
from seisml.stacking import ROW, Stacker
from seisml.tables.columns import conform
from seisml.tables.onsets import Onsets
from seisml.tables.times import epoch_s, from_epoch_s


class Wceds(Associator):
    needs_onsets = True
    # It pays for every node alike, so its globe is coarser; its regions are finer, as it has no picks to locate from.
    fineness = Fineness(nodes_across=STACK.nodes_across, global_spacing_deg=STACK.global_spacing_deg)

    def __init__(self, setup: Setup) -> None:
        predictor, grid, timing, frame_hz = setup.predictor, setup.grid, setup.timing, setup.frame_hz
        self.setup, self.predictor, self.grid, self._n_deviations = setup, predictor, grid, setup.settings.threshold
        self._n_phases, self._background_s = 1 if grid.is_global else 2, STACK.background_events * timing.duration_s
        self.place, self.depth_km = scan_nodes(grid)
        n_shifts = len(self.depth_km) * len(predictor.network) * self._n_phases
        if n_shifts > STACK.most_shifts:
            fits_km = (
                GRID.advice_margin
                * grid.spacing_km
                * (n_shifts / STACK.most_shifts) ** (1 / (2 if grid.is_global else 3))
            )
            raise InputError(
                f"WCEDS cannot hold {len(self.depth_km):,} nodes for {len(predictor.network)} stations "
                f"in memory; grid.spacing_km={fits_km:.3g} would fit"
            )

        some = slice(None, None, len(grid) // STACK.sampled_nodes + 1)
        usual = predictor.everywhere(grid.place[some], grid.depth_km[some])
        slowness, sigma_s = (x[..., : self._n_phases].flatten(0, 1) for x in (usual.slowness_s_km, usual.sigma_s))
        self._model_s = sigma_s.median(0)[0]
        self._coarse_s = torch.hypot(
            self._model_s, STACK.window_spacings * grid.spacing_km * slowness.quantile(STACK.slowness_quantile, dim=0)
        )
        self._n_pooled = max(int(float(self._coarse_s[0]) * frame_hz / STACK.steps_per_window), 1)
        self._n_pooled_fine = max(self._n_pooled // STACK.finer, 1)
        times_s = travel_times_s(predictor, self.place, self.depth_km)
        self.stacker = Stacker(times_s.mul_(frame_hz / self._n_pooled).round_().int())

    def coarse_traces(self, onsets: Onsets, zero_s: float) -> Traces:
        return Traces.of(onsets, self.predictor, self._n_phases, self._n_pooled, zero_s).windowed(
            self._coarse_s, self._background_s
        )

    def fine_traces(self, onsets: Onsets, zero_s: float) -> Traces:
        return Traces.of(onsets, self.predictor, self._n_phases, self._n_pooled_fine, zero_s).windowed(
            self._model_s, self._background_s
        )

    def scan(self, onsets: Onsets) -> Scan:
        """The best node and its power at each origin time, before any energy is removed."""
        traces = self.coarse_traces(onsets, 0.0)
        rows = self._rows_touching(traces.valid.amax(0) > 0)
        power, node = (
            x.new_zeros((-(-traces.values.shape[1] // ROW), ROW)).index_copy_(0, rows, x)
            for x in best_power(self.stacker, traces, rows)
        )
        times = np.array([traces.first_s, traces.step_s])
        return {"times": times, "power": host(power.flatten()), "node": host(node.flatten())}

    def stack_rows(self, scan: Scan, range_s: Range) -> pd.DataFrame:
        """The best hypothesis in each short stretch of the range where there are data."""
        device, (first_s, step_s), power = self.place.device, scan["times"].tolist(), scan["power"]
        threshold = host(self.threshold(tensor(power, device, torch.float32), step_s))
        time_s = first_s + step_s * np.arange(len(power))
        table = pd.DataFrame({"power": power, "threshold": threshold}, dtype=float).round(4)
        table = table[(time_s >= range_s[0]) & (time_s < range_s[1]) & (power != 0)]
        table = table.loc[table["power"].groupby(time_s[table.index] // (self.setup.timing.first_s / 20)).idxmax()]
        node = tensor(scan["node"][table.index], device, torch.long)
        latitude, longitude = (host(angle).round(4) for angle in geodesy.latitude_longitude(self.place[node]))
        time, depth_km = from_epoch_s(time_s[table.index].round(2)).array, host(self.depth_km[node]).round(2)
        table = table.assign(time=time, latitude=latitude, longitude=longitude, depth_km=depth_km)
        return conform(table, STACK_COLUMNS)

    def explain(self, run: FinishedRun) -> Explanation:
        origin_s, place = float(epoch_s(run.largest["time"])[0]), self.grid.sheet(70)
        onsets = run.onsets_during((origin_s // 1 - 20, (origin_s + self.setup.timing.duration_s) // 1 + 20))
        depth_km = torch.full_like(place[:, 0], run.largest["depth_km"].iloc[0])
        traces = self.coarse_traces(onsets, origin_s) if self.grid.is_global else self.fine_traces(onsets, origin_s)
        power = power_about(traces, self.predictor, Hypocentres(place, depth_km, torch.zeros_like(depth_km)), 4)
        return Explanation(
            "How WCEDS sees it",
            "The best hypothesis's power before any energy is removed, and the power about the largest event.",
            "Power map",
            "Power",
            place,
            [("At the largest event's depth and origin time", power.amax(1), run.largest)],
        )

    def threshold(self, power: Float[Tensor, " time"], step_s: float) -> Float[Tensor, " time"]:
        """So many deviations above the running background. Both come from low quantiles, which events hardly touch."""
        width = max(round(self._background_s / step_s / STACK.background_steps), 2)
        reach = STACK.background_steps
        live = torch.where(power != 0, power, torch.nan)  # exactly 0 where there are no data
        spans = F.pad(live, (reach * width, (reach + 1) * width), value=torch.nan).unfold(
            0, (2 * reach + 1) * width, width
        )
        low, middle = spans.nanquantile(spans.new_tensor([STACK.low_quantile, 0.5]), dim=1).nan_to_num()
        least_rise = (
            STACK.least_rise
            * self._n_deviations
            / AssociatorSettings.threshold
            / (len(self.predictor.network) * self._n_phases)
        )
        return (middle + (self._n_deviations * (middle - low)).clamp(min=least_rise)).repeat_interleave(width)[
            : len(power)
        ]

    def events(self, likelihood: Likelihood, range_s: Range, onsets: Onsets | None, scan: Scan) -> Chosen:
        assert onsets is not None
        zero_s, device = likelihood.evidence.zero_s, self.place.device
        coarse, fine = self.coarse_traces(onsets, zero_s), self.fine_traces(onsets, zero_s)
        power, node = tensor(scan["power"], device, torch.float32), tensor(scan["node"], device, torch.long)
        time_s = coarse.first_s + coarse.step_s * torch.arange(len(power), device=device).double()
        untried = (time_s >= range_s[0] - zero_s) & (time_s < range_s[1] - zero_s)
        reach = max(math.ceil(2 * float(self._coarse_s[-1]) / coarse.step_s), 2)
        claims, found = Claims.none(likelihood), []
        for _ in range(STACK.rounds):
            peak = where(
                local_peaks(power, reach, -math.inf) & (power > self.threshold(power, coarse.step_s)) & untried
            )
            start = self._sharpened(fine, Hypocentres(self.place[node[peak]], self.depth_km[node[peak]], time_s[peak]))
            candidates = likelihood.refine(
                likelihood.fit(start, self._picks_near(likelihood, start, claims.free), n_steps=LOCATOR.quick_steps),
                claims.free,
            )
            wins, robbed, claims = claim(likelihood, candidates, claims, SELECTION.reference_log_odds)
            found.append(candidates.select(wins | (~robbed & (candidates.events.log_odds > SEARCH.hopeless_log_odds))))
            if not wins.any():
                break
            # Only origin times that could have used the removed energy are stacked, and tried, again.
            self._remove(fine, candidates.select(wins), likelihood)
            rows = self._rows_touching(self._remove(coarse, candidates.select(wins), likelihood))
            before = power.clone()
            power.view(-1, ROW)[rows], node.view(-1, ROW)[rows] = best_power(self.stacker, coarse, rows)
            untried[peak[power[peak] > STACK.unchanged_power * before[peak]]] = False
        return choose_events(likelihood, Candidates.join(found), self.setup.least_log_odds)

    def _rows_touching(self, samples: Bool[Tensor, " time"]) -> Int[Tensor, " row"]:
        """The runs of origin times whose stack reads any of these samples."""
        start = torch.arange(0, len(samples), ROW, device=samples.device)
        count = F.pad(samples.cumsum(0), (1, 0))
        return where(count[(start + ROW + self.stacker.longest).clamp(max=len(samples))] > count[start])

    def _sharpened(self, fine: Traces, peaks: Hypocentres) -> Hypocentres:
        """The best of a grid three times finer about each peak."""
        device, grid = self.place.device, self.grid
        across = torch.arange(-2, 3, device=device).double() * grid.spacing_km / STACK.finer
        down = torch.arange(-1, 2, device=device).double() * min(
            grid.spacing_km * STACK.depth_step, STACK.longest_depth_step_km
        )
        offsets_km = torch.cartesian_prod(across, across, down)
        n_each_side = math.ceil(float(self._coarse_s[-1]) / fine.step_s)
        size = max(4 * batch_elements(device) // (len(offsets_km) * len(fine.values) * (2 * n_each_side + 1)), 1)
        best = [peaks[:0]]
        for some in (peaks[first : first + size] for first in range(0, len(peaks), size)):
            place = geodesy.displaced(geodesy.frame(some.place)[:, None], offsets_km[:, :2])
            depth_km = (some.depth_km[:, None] + offsets_km[:, 2]).clamp(grid.top_km, grid.bottom_km)
            trials = Hypocentres(
                grid.inside(place.flatten(0, 1)), depth_km.flatten(), some.time_s.repeat_interleave(len(offsets_km))
            )
            power = power_about(fine, self.predictor, trials, n_each_side).view(len(some), len(offsets_km), -1)
            # The functions have flat tops, so the middle of the summit is taken and not its first sample.
            summit = (power - STACK.summit * power.amax((1, 2), keepdim=True).clamp(min=0)).clamp(min=1e-12).double()
            summit /= summit.sum((1, 2), keepdim=True)
            at_node, steps = summit.sum(2), torch.arange(-n_each_side, n_each_side + 1, device=device)
            centre = geodesy.normalised((at_node[..., None] * trials.place.view(len(some), -1, 3)).sum(1))
            best.append(
                Hypocentres(
                    centre, (at_node * depth_km).sum(1), some.time_s + fine.step_s * (summit.sum(1) * steps).sum(1)
                )
            )
        return Hypocentres.concatenate(best)

    def _picks_near(self, likelihood: Likelihood, at: Hypocentres, free: Bool[Tensor, " arrival"]) -> Associations:
        """For each stacked phase, the peak of its function that lies nearest to its predicted time."""
        predicted = self.predictor.everywhere(at.place, at.depth_km)
        stacked = self.predictor.is_first if self.grid.is_global else torch.ones_like(self.predictor.is_first)
        event, station, phase = ((predicted.detection_probability > 0) & stacked).nonzero().unbind(1)
        due_s, reach_s = (
            at.time_s[event] + predicted.time_s[event, station, phase],
            2 * self._coarse_s[phase.clamp(max=self._n_phases - 1)],
        )
        slot, arrival = likelihood.arrivals_near(station, due_s, reach_s)
        label = likelihood.evidence.label_likelihood[arrival, self.predictor.is_s[phase[slot]].long()]
        gain = (
            label.log()
            - STACK.pick_distance_cost
            * ((likelihood.evidence.observed.time_s[arrival] - due_s[slot]) / reach_s[slot]) ** 2
        )
        usable = where(free[arrival] & (label > STACK.least_label))
        return likelihood.assign(
            Associations(event[slot], arrival, phase[slot])[usable], gain[usable], len(at), compete=False
        )

    def _remove(self, traces: Traces, accepted: Candidates, likelihood: Likelihood) -> Bool[Tensor, " time"]:
        """Flattens, in place, both functions of a station about each of these events' picks. Says which samples."""
        observed = likelihood.evidence.observed[accepted.associations.arrival]
        centre = traces.index(observed.time_s)
        marks = torch.zeros((len(self.predictor.network), traces.values.shape[1]), device=centre.device)
        marks[observed.station, centre.clamp(0, marks.shape[1] - 1)] = 1
        gone = (
            moving_max(marks, math.ceil((float(self._coarse_s[-1]) + 2 * float(self._model_s[-1])) / traces.step_s)) > 0
        )
        traces.values.copy_(
            torch.where(gone.repeat_interleave(self._n_phases, 0), traces.values.clamp(max=0), traces.values)
        )
        return gone.any(0)


def scan_nodes(grid: Grid) -> tuple[Float[Tensor, "node 3"], Float[Tensor, " node"]]:
    """The grid's nodes, each split in four where the seismicity is known to be high."""
    busy = grid.seismicity.at(grid.place).relative_rate > STACK.seismic_rate
    corners_km = grid.spacing_km / 4 * grid.place.new_tensor([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    finer = geodesy.displaced(geodesy.frame(grid.place[busy])[:, None], corners_km).flatten(0, 1)
    place = torch.cat((grid.place[~busy], finer))
    depth_km = torch.cat((grid.depth_km[~busy], grid.depth_km[busy].repeat_interleave(4)))
    # Neighbours read nearly the same rows of the stack's table, so they are stacked one after another.
    order = tensor(nest(host(place), host(depth_km), FITNESS.depth_weight).order, place.device, torch.long)
    return place[order], depth_km[order]
