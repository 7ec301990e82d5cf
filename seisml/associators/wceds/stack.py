"""One lattice of nodes and the stations that are stacked for it."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seisml.associators.candidates import Candidates
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import FITNESS, STACK
from seisml.associators.protocol import Scan, Setup
from seisml.associators.wceds.power import Paths, Traces, power_about
from seisml.associators.wceds.sweep import Sweep
from seisml.batching import batch_elements, host, tensor, where
from seisml.detectors.functions import moving_max
from seisml.earth import geodesy
from seisml.earth.grid import Grid
from seisml.earth.parameters import GRID
from seisml.earth.tree import nest
from seisml.errors import InputError
from seisml.settings import AssociatorSettings
from seisml.source.observations import Associations, Hypocentres
from seisml.tables.onsets import Onsets


class Stack:
    def __init__(self, setup: Setup, grid: Grid, station: Int[Tensor, " station"]) -> None:
        self.grid, self._n_deviations = grid, setup.settings.threshold
        self.paths = paths = Paths(setup.predictor, station, 2 if grid.has_sides else 1)
        self._background_s = (
            STACK.background_events
            * setup.timing.duration_s
            * min(STACK.background_widths * grid.width_km / setup.grid.width_km, 1)
        )
        self.place, self.depth_km = scan_nodes(grid)
        if (n_shifts := len(self.depth_km) * len(paths)) > STACK.most_shifts:
            fits_km = (
                GRID.advice_margin * grid.spacing_km * (n_shifts / STACK.most_shifts) ** (1 / (2 + grid.has_sides))
            )
            raise InputError(
                f"WCEDS cannot hold {len(self.depth_km):,} nodes for {len(station)} stations "
                f"in memory; grid.spacing_km={fits_km:.3g} would fit"
            )

        some = slice(None, None, len(grid) // STACK.sampled_nodes + 1)
        phase = torch.arange(paths.n_phases, device=station.device)
        usual = setup.predictor(grid.place[some, None, None], grid.depth_km[some, None, None], station[:, None], phase)
        slowness, sigma_s = usual.slowness_s_km.flatten(0, 1), usual.sigma_s.flatten(0, 1)
        self._model_s = sigma_s.median(0)[0]
        self._coarse_s = torch.hypot(
            self._model_s, STACK.window_spacings * grid.spacing_km * slowness.quantile(STACK.slowness_quantile, dim=0)
        )
        self._n_pooled = max(int(float(self._coarse_s[0]) * setup.frame_hz / STACK.steps_per_window), 1)
        self._n_pooled_fine = max(self._n_pooled // STACK.finer, 1)
        self.sweep = Sweep(self.shifts(setup.frame_hz), paths.n_phases)

    def shifts(self, frame_hz: float) -> Int[Tensor, "node trace"]:
        """Travel times, in samples of the coarse traces."""
        return self.paths.times_s(self.place, self.depth_km).mul_(frame_hz / self._n_pooled).round_().int()

    @property
    def reach_s(self) -> float:
        """Half the widest window."""
        return float(self._coarse_s[-1])

    def coarse_traces(self, onsets: Onsets, zero_s: float) -> Traces:
        return Traces.of(onsets, self.paths, self._n_pooled, zero_s).windowed(self._coarse_s, self._background_s)

    def fine_traces(self, onsets: Onsets, zero_s: float) -> Traces:
        return Traces.of(onsets, self.paths, self._n_pooled_fine, zero_s).windowed(self._model_s, self._background_s)

    def scan(self, onsets: Onsets) -> Scan:
        """The best node and its power at each origin time, before any energy is removed."""
        traces = self.coarse_traces(onsets, 0.0)
        power, node = self.sweep.scan(traces)
        return {"times": np.array([traces.first_s, traces.step_s]), "power": host(power), "node": host(node)}

    def threshold(self, power: Float[Tensor, " time"], step_s: float) -> Float[Tensor, " time"]:
        """So many deviations above the running background. Both come from low quantiles, which events hardly touch."""
        width = max(round(self._background_s / step_s / STACK.background_steps), 2)
        reach = STACK.background_steps
        live = torch.where(power != 0, power, torch.nan)  # exactly 0 where there are no data
        spans = F.pad(live, (reach * width, (reach + 1) * width), value=torch.nan).unfold(
            0, (2 * reach + 1) * width, width
        )
        low, middle = spans.nanquantile(spans.new_tensor([STACK.low_quantile, 0.5]), dim=1).nan_to_num()
        least_rise = STACK.least_rise * self._n_deviations / AssociatorSettings.threshold / len(self.paths)
        return (middle + (self._n_deviations * (middle - low)).clamp(min=least_rise)).repeat_interleave(width)[
            : len(power)
        ]

    def sharpened(self, fine: Traces, peaks: Hypocentres) -> Hypocentres:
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
            depth_km = (some.depth_km[:, None] + offsets_km[:, 2]).clamp(grid.top_km, grid.core_bottom_km)
            trials = Hypocentres(
                grid.inside(place.flatten(0, 1)), depth_km.flatten(), some.time_s.repeat_interleave(len(offsets_km))
            )
            power = power_about(fine, self.paths, trials, n_each_side).view(len(some), len(offsets_km), -1)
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

    def picks_near(self, likelihood: Likelihood, at: Hypocentres, free: Bool[Tensor, " arrival"]) -> Associations:
        """For each stacked phase, the peak of its function that lies nearest to its predicted time."""
        paths = self.paths
        predicted = paths.predictor(
            at.place[:, None, None], at.depth_km[:, None, None], paths.station[:, None], paths.phases
        )
        event, row, column = (predicted.detection_probability > 0).nonzero().unbind(1)
        station, phase = paths.station[row], paths.phases[column]
        due_s = at.time_s[event] + predicted.time_s[event, row, column]
        reach_s = 2 * self._coarse_s[column.clamp(max=paths.n_phases - 1)]
        slot, arrival = likelihood.arrivals_near(station, due_s, reach_s)
        label = likelihood.evidence.label_likelihood[arrival, paths.predictor.is_s[phase[slot]].long()]
        gain = (
            label.log()
            - STACK.pick_distance_cost
            * ((likelihood.evidence.observed.time_s[arrival] - due_s[slot]) / reach_s[slot]) ** 2
        )
        usable = where(free[arrival] & (label > STACK.least_label))
        return likelihood.assign(
            Associations(event[slot], arrival, phase[slot])[usable], gain[usable], len(at), compete=False
        )

    def remove(self, traces: Traces, accepted: Candidates, likelihood: Likelihood) -> Bool[Tensor, " time"]:
        """Flattens, in place, both functions of a station about each of these events' picks. Says which samples."""
        observed = likelihood.evidence.observed[accepted.associations.arrival]
        centre = traces.index(observed.time_s)
        marks = torch.zeros((len(likelihood.predictor.network), traces.values.shape[1]), device=centre.device)
        marks[observed.station, centre.clamp(0, marks.shape[1] - 1)] = 1
        gone = (
            moving_max(
                marks[self.paths.station],
                math.ceil((float(self._coarse_s[-1]) + 2 * float(self._model_s[-1])) / traces.step_s),
            )
            > 0
        )
        traces.values.copy_(
            torch.where(gone.repeat_interleave(self.paths.n_phases, 0), traces.values.clamp(max=0), traces.values)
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
