"""``train stack``: the time-against-distance stack of a catalog's events, and the travel times that it shows."""

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from seisml.batching import host, tensor
from seisml.detectors.detector import FRAME_HZ
from seisml.device import choose_device
from seisml.earth import geodesy
from seisml.earth.empirical import EmpiricalTimes, trace_ridges
from seisml.earth.network import places
from seisml.errors import InputError, Notes, counted
from seisml.io.files import atomic
from seisml.io.inputs import as_path, load_stations, load_velocity, load_waveforms
from seisml.learn.labels import labelled
from seisml.learn.result import TrainingResult
from seisml.pipeline.bulletins import open_reference
from seisml.pipeline.detection import DetectionStage, detection_stage
from seisml.pipeline.search_space import SearchSpace
from seisml.report.drawing import INK, P_COLOUR, S_COLOUR, png, styled
from seisml.settings import TrainStackSettings, plain_config
from seisml.store.checkpoints import save_checkpoint
from seisml.store.run_folder import fresh_folder
from seisml.tables.times import epoch_s, period_s

FEWEST_EVENTS, MOST_EVENTS = 5, 1000
_N_BINS = 48
_USUAL_P_KM_S = (2.5, 8.5)
_NOMINAL_S_KM = np.array([0.17, 0.3])  # lines paths up within a bin


def train_stack(settings: TrainStackSettings) -> TrainingResult:
    notes, device, out = (
        Notes(settings.fetch_notes),
        choose_device(settings, stage="train scan"),
        as_path(settings.out, "out"),
    )
    named = plain_config(settings)
    stations, instruments = load_stations(settings.stations, notes)
    space = SearchSpace.of(stations, load_velocity(settings.velocity, notes, settings.vp_vs), settings.grid, device)
    if not space.grid.has_sides:
        raise InputError(
            f"{named['stations']}: an empirical stack is for regional networks, and this one needs the global grid"
        )
    waveforms = load_waveforms(settings.waveforms, notes)
    detection = detection_stage(waveforms, stations, instruments, settings.detector, device, notes, keeps_onsets=True)
    catalog = open_reference(settings.bulletin, notes, "bulletin").during(period_s(settings.start, settings.end))
    if catalog.is_accepted.any():
        catalog = catalog.select(
            labelled(catalog, catalog.is_accepted.sum() >= FEWEST_EVENTS, named["bulletin"], notes)
        )
    events = catalog.during((waveforms.extents["start_s"].min() - 1, waveforms.extents["end_s"].max())).events.dropna(
        subset="depth_km"
    )
    events = events[host(geodesy.distance_km(space.grid.inside(places(events, device)), places(events, device)) < 0.01)]
    events = events.sort_values("magnitude", ascending=False, kind="stable")[:MOST_EVENTS].sort_values("time")
    if len(events) < FEWEST_EVENTS:
        raise InputError(
            f"{named['bulletin']}: only {counted(len(events), 'event')} with a depth, inside the "
            f"grid and the waveforms' time; {FEWEST_EVENTS} are needed"
        )

    network, depth_km = space.predictor.network, tensor(events["depth_km"], device)
    across_km = geodesy.distance_km(places(events, device)[:, None], network.place)
    hypocentral_km = host(torch.hypot(across_km, depth_km[:, None] - network.depth_km))
    bin_km, step_s = 1.001 * hypocentral_km.max() / _N_BINS, 1 / (FRAME_HZ * detection.speed)
    with fresh_folder(settings) as outcome:
        image, n_paths = _stack(detection, space, epoch_s(events["time"]), hypocentral_km, bin_km)
        if (n_paths > 0).sum() < 4:
            raise InputError(f"{named['waveforms']}: these events were recorded at too few distances to trace a curve")
        times = trace_ridges(image, n_paths, bin_km, step_s)
        data = f"{len(events)} events and {int(n_paths.sum()):,} paths, with detector={settings.detector.name}"
        arrays = {"distance_km": times.distance_km, "time_s": times.time_s, "image": image, "n_paths": n_paths}
        card = {"data": data, "bin_km": bin_km, "step_s": step_s, "split": "None: score it on other events"}
        save_checkpoint(
            outcome.folder, "stack", {name: tensor(values, device) for name, values in arrays.items()}, card
        )
        with styled(), atomic(outcome.folder / "stack.png") as scratch:
            scratch.write_bytes(png(_figure(image, n_paths, bin_km, step_s, times, space, float(depth_km.median()))))
        far_km = times.distance_km[-1]
        speeds = " and ".join(f"{far_km / time_s:.2f}" for time_s in times.time_s[:, -1])
        if not _USUAL_P_KM_S[0] < far_km / times.time_s[0, -1] < _USUAL_P_KM_S[1]:
            notes.add("P seldom has that speed in rock or ice; check the catalog's times and the stations' places")
        lines = [f"Stacked {data}", f"Mean P and S speeds to {far_km:.3g} km: {speeds} km/s; see {out / 'stack.png'}"]
        outcome.summary, outcome.notes = lines, list(notes)
    return TrainingResult._of(
        out, [*lines, *notes.lines(), f"Use it with associator=wceds associator.stack={out}"], notes
    )


def _stack(
    detection: DetectionStage, space: SearchSpace, origin_s: np.ndarray, hypocentral_km: np.ndarray, bin_km: float
) -> tuple[np.ndarray, np.ndarray]:
    rate_hz, length_s = FRAME_HZ * detection.speed, max(1.3 * space.timing.duration_s, 0.6 * hypocentral_km.max())
    n_steps = round(length_s * rate_hz)
    total, count = np.zeros((2, 2, _N_BINS, n_steps))
    covered_s, onsets, network = -np.inf, None, space.predictor.network
    for time_s, distances_km in tqdm(
        list(zip(origin_s, hypocentral_km, strict=True)), "Stacking", leave=False, delay=2, disable=None
    ):
        if time_s + length_s + 10 > covered_s:
            covered_s = origin_s[origin_s < time_s + 500].max() + length_s + 20  # events close in time share one pass
            window_s = (float(np.floor(time_s - 10)), float(np.ceil(covered_s)))
            onsets = detection.over([window_s], window_s).onsets
        assert onsets is not None
        in_place = network.is_in_place(np.array(time_s))
        for row, name in enumerate(onsets.stations):
            distance_km = distances_km[(network.ids == name) & in_place][0]
            which = int(distance_km / bin_km)
            first = np.rint(
                (time_s + (distance_km - (which + 0.5) * bin_km) * _NOMINAL_S_KM) * rate_hz - onsets.first_frame
            ).astype(int)
            cut = np.take_along_axis(
                onsets.values(row), (first[:, None] + np.arange(n_steps)).clip(0, onsets.levels.shape[2] - 1), axis=1
            )
            total[:, which] += np.nan_to_num(cut)
            count[:, which] += np.isfinite(cut)
    return total / np.maximum(count, 1), count[0].max(axis=1)


def _figure(
    image: np.ndarray,
    n_paths: np.ndarray,
    bin_km: float,
    step_s: float,
    times: EmpiricalTimes,
    space: SearchSpace,
    depth_km: float,
) -> Figure:
    network, device = space.predictor.network, space.predictor.network.device
    station = network.depth_km.argsort()[len(network) // 2][None]
    along_km = tensor(np.linspace(0, times.distance_km[-1], 100), device)
    model = space.predictor.along(
        along_km, along_km, tensor([depth_km], device), station, torch.arange(2, device=device)[:, None]
    )
    hypocentral_km = np.hypot(host(along_km), depth_km - float(network.depth_km[station]))
    figure = Figure((10, 4.6), dpi=110, layout="constrained")
    for axes, phase, colour in zip(figure.subplots(1, 2, sharey=True), range(2), (P_COLOUR, S_COLOUR), strict=True):
        shown = np.where(n_paths[:, None] > 0, image[phase], np.nan).T
        axes.imshow(
            shown,
            "Greys",
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            extent=(0, _N_BINS * bin_km, 0, image.shape[2] * step_s),
        )
        axes.plot(times.distance_km, times.time_s[phase], color=colour, label="empirical")
        axes.plot(
            hypocentral_km,
            host(model.time_s[phase]),
            color="#e0a100",
            linestyle="--",
            label=f"velocity model, {depth_km:.1f} km deep",
        )
        axes.set(
            title=f"Mean {'PS'[phase]} function",
            xlabel="Hypocentral distance, km",
            xlim=(0, _N_BINS * bin_km),
            ylim=(0, 1.3 * times.time_s.max()),
        )
        axes.legend(loc="upper left", labelcolor=INK)
    figure.supylabel("Seconds after the origin", fontsize=9)
    return figure
