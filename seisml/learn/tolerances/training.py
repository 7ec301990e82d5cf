"""``train tolerances``."""

import math
from dataclasses import replace

import lightning
import numpy as np
import pandas as pd

from seisml.batching import host
from seisml.device import choose_device
from seisml.earth.calibration import Calibration
from seisml.errors import Notes, counted, log
from seisml.io.inputs import as_path, load_stations, load_velocity
from seisml.learn.fitting import fit, tensorboard
from seisml.learn.labels import is_unreviewed
from seisml.learn.result import TrainingResult
from seisml.learn.tolerances import counting
from seisml.learn.tolerances.board import log_fit
from seisml.learn.tolerances.history import History, read_history
from seisml.learn.tolerances.module import TolerancesModule, batches
from seisml.learn.tolerances.trial import Trial, fit_calibration, stretch_from, try_on, with_verdicts
from seisml.pipeline.bulletins import open_bulletin
from seisml.pipeline.search_space import SearchSpace
from seisml.settings import TrainTolerancesSettings, flat_config, plain_config
from seisml.source.observations import Residuals
from seisml.store.run_folder import fresh_folder
from seisml.store.tolerances import Learned, save_learned
from seisml.store.work import digest
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import iso, period_s

_SCORE_TITLES = {
    "median_time_residual_s": "Median time residual, s",
    "median_azimuth_residual_deg": "Median azimuth residual, degrees",
    "median_slowness_residual_s_deg": "Median slowness residual, s/degree",
    "recall": "Share of the events found",
    "unmatched_share": "Share of those found that match none",
    "median_km": "Median km from the bulletin",
}
_LOW_PROBABILITY = 0.02  # calibration needs the candidates that fail, too
_MOST_TRIAL_BLOCKS = 40


def train_tolerances(settings: TrainTolerancesSettings) -> TrainingResult:
    notes, device, out = Notes(), choose_device(settings, stage="train associate"), as_path(settings.out, "out")
    stations, _ = load_stations(settings.stations, notes)
    model = load_velocity(settings.velocity, notes, settings.vp_vs)
    space = SearchSpace.of(stations, model, settings.grid, device)
    period = period_s(settings.start, settings.end)
    bulletin = (
        open_bulletin(settings.bulletin, notes)
        .during(period)
        .with_arrivals_during((period[0], period[1] + space.timing.duration_s))
    )
    history = read_history(bulletin, space, plain_config(settings)["bulletin"], notes)
    n_events = len(history.at)
    n_train = n_events - max(round(settings.validation_share * n_events), 2)

    digests = {
        "bulletin": digest(history.bulletin.events, history.bulletin.associations),
        "the picks, the stations or the model": digest(history.bulletin.arrivals, stations, model.fingerprint),
    }
    with fresh_folder(settings, **digests) as outcome:
        lightning.seed_everything(settings.seed, verbose=False)
        module = TolerancesModule(history, space.predictor, n_train, settings.learning_rate or 0.1, settings.seed)
        logger = tensorboard(out)
        sets = batches(space.predictor, n_train, n_events, settings.batch_size)
        fit(module, *sets, settings, device, logger, settings.processes)
        module.to(device).requires_grad_(False)
        learned = _learned(module, history, space)

        split_s = history.evidence.zero_s + float(history.at.time_s[n_train]) - 1
        learned, trials = _calibrated_and_tried(
            learned, history, bulletin, space, split_s, settings.trial_arrivals, notes
        )
        held_out = history.associations_of(n_train, n_events)
        before, after = module.residuals(held_out, learned=False), module.residuals(held_out)
        table = (
            pd.DataFrame({"before": _scores(before, trials[:1]), "after": _scores(after, trials[1:])})
            .astype(float)
            .dropna()
        )
        split = {
            "by": "time",
            "train_events": n_train,
            "validation_events": n_events - n_train,
            "validation_from": iso(split_s),
        }
        about = {
            "data": f"{n_events:,} events with {len(history.associations):,} picks",
            "split": split,
            "scores": table.to_dict(),
        }
        save_learned(outcome.folder, learned, space.predictor.network, model, about)
        log_fit(logger.experiment, module, before, after, trials[1].comparison.events if trials else None)
        scores = {f"validation/{name}": value for name, value in table["after"].items()}
        logger.log_hyperparams({name: str(value) for name, value in flat_config(settings)}, scores)
        logger.finalize("success")
        if "median_km" in table.index and bulletin.events["probability"].notna().any():
            notes.add("these are a run's own events, so the km show how far they move, and not how right they are")
        lines = [
            f"Learned from {counted(n_train, 'event')}. The later {n_events - n_train:,} were held back, and score so:",
            *table.rename(index=_SCORE_TITLES).to_string().splitlines(),
            f"Use it with tolerances={out}",
        ]
        outcome.summary, outcome.notes = lines, list(notes)
    return TrainingResult._of(out, [*notes.lines(), *lines], notes)


def _learned(module: TolerancesModule, history: History, space: SearchSpace) -> Learned:
    n_train, predictor = module.n_train, space.predictor
    level_scale, threshold_width = (round(math.exp(value), 3) for value in (module.log_level_scale, module.log_edge))
    calibration = Calibration(module.tolerances, level_scale=level_scale, threshold_width=threshold_width)
    if history.has_noise:
        false_per_s = counting.false_rates_per_s(history, float(history.at.time_s[n_train]), len(predictor.network))
        calibration = replace(
            calibration, false_per_s=false_per_s, confusion=counting.label_confusion(history, predictor, n_train)
        )
    return Learned(calibration, counting.seismicity(history, space.grid, n_train))


def _calibrated_and_tried(
    learned: Learned,
    history: History,
    given: Bulletin,
    space: SearchSpace,
    split_s: float,
    n_arrivals: int,
    notes: Notes,
) -> tuple[Learned, list[Trial]]:
    """The first part of the validation calibrates; the next is associated without and with what was learned."""
    if not n_arrivals:
        return learned, []
    bulletin, block_s = history.bulletin, space.timing.block_s
    is_a_runs = given.events["probability"].notna().any()
    # A run's own bulletin cannot say which of its events are false, until people have rejected some.
    if history.has_noise and (not is_a_runs or given.is_rejected.any()):
        n_later = int((history.evidence.observed.time_s + history.evidence.zero_s >= split_s).sum())
        range_s = stretch_from(bulletin, split_s, block_s, min(2 * n_arrivals, 2 * n_later // 3), _MOST_TRIAL_BLOCKS)
        log.info("Calibrating the probabilities from %s to %s", *map(iso, range_s))
        labels = replace(given, arrivals=bulletin.arrivals) if is_a_runs else bulletin
        tried = try_on(labels, space.calibrated(learned), range_s, _LOW_PROBABILITY).comparison.events
        line = fit_calibration(with_verdicts(tried, given) if is_a_runs else tried)
        if line is None:
            notes.add("too few real or false events in the validation to calibrate the probabilities")
        else:
            learned, split_s = (
                replace(learned, calibration=replace(learned.calibration, log_odds_line=line)),
                range_s[1],
            )
    else:
        notes.add("probabilities are not calibrated: that takes a reviewed bulletin with its unassociated arrivals")
    if given.is_accepted.any():  # to find an event that no one has reviewed is neither right nor wrong
        unlabelled = given.events[is_unreviewed(given) & ~given.events["event_id"].isin(bulletin.events["event_id"])]
        events = pd.concat([bulletin.events.assign(required=1), unlabelled.assign(required=0)], ignore_index=True)
        bulletin = replace(bulletin, events=events)
    range_s = stretch_from(bulletin, split_s, block_s, n_arrivals, _MOST_TRIAL_BLOCKS)
    log.info("Associating %s to %s without and with what was learned", *map(iso, range_s))
    return learned, [try_on(bulletin, each, range_s, 0.5) for each in (space, space.calibrated(learned))]


def _scores(residual: Residuals, trials: list[Trial]) -> dict[str, float | None]:
    scores: dict[str, float | None] = {}
    for column, name in enumerate(("time_residual_s", "azimuth_residual_deg", "slowness_residual_s_deg")):
        sizes = np.abs(host(residual.value[:, column][residual.measured[:, column]]))
        scores[f"median_{name}"] = round(float(np.median(sizes)), 3) if len(sizes) else None
    for trial in trials:
        scores |= {name: trial.comparison.scores[name] for name in ("recall", "unmatched_share", "median_km")}
    return scores
