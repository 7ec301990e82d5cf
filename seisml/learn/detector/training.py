"""``train detector``."""

import math
from pathlib import Path
from typing import Any
from zlib import crc32

import lightning
import pandas as pd
import torch

from seisml.detectors.fusion import FusionNetwork
from seisml.detectors.fusion_1 import FirstFusionNetwork
from seisml.detectors.fusion_mlp import FusionMlp
from seisml.detectors.neural import OnsetNetwork, build_network, load_network, threshold_of
from seisml.device import choose_device
from seisml.errors import InputError, Notes, counted, log
from seisml.io.bulletins import load_picks
from seisml.io.inputs import as_path, load_waveforms
from seisml.learn.detector.augment import TrainingSet
from seisml.learn.detector.board import log_test_results
from seisml.learn.detector.examples import Example, cut_examples, cut_false, cut_noise, split_by_event
from seisml.learn.detector.module import DetectorModule, usual_rate
from seisml.learn.detector.own_labels import FEWEST_EVENTS, FEWEST_RECORDS, Labels, own_labels
from seisml.learn.detector.scoring import metrics_of
from seisml.learn.detector.simulated import simulated_examples
from seisml.learn.fitting import fit, tensorboard
from seisml.learn.result import TrainingResult
from seisml.settings import TrainDetectorSettings, flat_config, plain_config
from seisml.store.checkpoints import save_checkpoint
from seisml.store.run_folder import fresh_folder
from seisml.store.work import digest

_HELD_OUT_SHARE, _BATCH_SIZE = 0.15, 32
_MOST_SIMULATED = 4000


def train_detector(settings: TrainDetectorSettings) -> TrainingResult:
    notes, device = Notes(settings.fetch_notes), choose_device(settings, stage="train detect")
    if settings.precision == "16-mixed" and device.type != "cuda":
        raise InputError("precision=16-mixed needs a GPU; on a CPU use 32 or bf16-mixed")
    labels = own_labels(settings.picks, notes) or Labels(load_picks(settings.picks, notes))
    picks, picks_name, is_own = labels.picks, plain_config(settings)["picks"], labels.n_unreviewed > 0
    follows_rate = isinstance(_start(settings, device)[0], FusionNetwork)
    waveforms = load_waveforms(settings.waveforms, notes)
    examples = cut_examples(waveforms, picks, notes, "", labels.unsure, follows_rate)
    n_events = len({example.event for example in examples})
    if n_events < FEWEST_EVENTS or len(examples) < FEWEST_RECORDS:
        have = f"{counted(len(examples), 'record')} of {counted(n_events, 'event')} with both picks and waveforms"
        raise InputError(
            f"{picks_name}: only {have}; training needs {FEWEST_RECORDS} records of {FEWEST_EVENTS} events"
        )
    data = f"{len(examples):,} records of {n_events:,} events, {labels.whose(Path(picks_name).name)}"
    if labels.false is not None and (
        false := cut_false(waveforms, labels.false, pd.concat([picks, labels.unsure]), follows_rate)
    ):
        examples, data = examples + false, f"{data}; {counted(len(false), 'record')} of rejected events"
    if settings.noise is not None:
        examples += cut_noise(load_waveforms(settings.noise, notes), "", follows_rate)
    train, validation, test = split_by_event(examples, settings.seed, (_HELD_OUT_SHARE, _HELD_OUT_SHARE))

    out, samples = as_path(settings.out, "out"), digest(*(crc32(each.record.samples.tobytes()) for each in examples))
    with fresh_folder(settings, picks=digest(picks), **{"the records' samples": samples}) as outcome:
        network = fit_network(train, validation, settings, device)
        log.info("Scoring the new weights and the shipped ones on the records that were held back")
        metrics = metrics_of(network, test)
        scores = metrics.scores(threshold_of(network))
        baseline = load_network(settings.detector.name, None, device)[0]
        shipped = metrics_of(baseline, test).scores(threshold_of(baseline))
        split = {"by": "event", "train": len(train), "validation": len(validation), "test": len(test)}
        save_detector(
            outcome.folder,
            network,
            settings,
            {"data": data, "split": split, "scores": scores, "scores_of_shipped_weights": shipped},
        )
        logger = tensorboard(out)
        log_test_results(logger.experiment, network, metrics, test)
        logger.log_hyperparams(
            {name: str(value) for name, value in flat_config(settings)}, {f"test/{k}": v for k, v in scores.items()}
        )
        logger.finalize("success")
        lines = [f"Learned from {data}", *_verdict(scores, shipped, len(test), settings, is_own).splitlines()]
        outcome.summary, outcome.notes = lines, list(notes)
    return TrainingResult._of(out, [*notes.lines(), *lines], notes)


def fit_network(
    train: list[Example], validation: list[Example], settings: TrainDetectorSettings, device: torch.device
) -> OnsetNetwork:
    lightning.seed_everything(settings.seed, verbose=False)
    network, from_scratch = _start(settings, device)
    sigma_s, batch_size = network.label_sigma_s, settings.batch_size or _BATCH_SIZE
    if settings.augment and isinstance(network, FusionNetwork):
        n_drawn = settings.epochs * settings.batches_per_epoch * batch_size
        train = train + simulated_examples(min(n_drawn // 25, _MOST_SIMULATED), settings.seed)
    training_set = TrainingSet(train, settings.batches_per_epoch, batch_size, sigma_s, settings.seed, settings.augment)
    # About as many windows whatever the batch size, so that the loss is as steady a guide.
    n_windows = _BATCH_SIZE * min(len(validation) // 4 + 2, 24)
    validation_set = TrainingSet(
        validation, math.ceil(n_windows / batch_size), batch_size, sigma_s, settings.seed, augment=False
    )
    module = DetectorModule(
        network, training_set, validation, settings.learning_rate or usual_rate(network, from_scratch)
    )
    logger = tensorboard(as_path(settings.out, "out"))
    fit(module, training_set, validation_set, settings, device, logger, precision=settings.precision)
    return network.to(device).eval()


def _start(settings: TrainDetectorSettings, device: torch.device) -> tuple[OnsetNetwork, bool]:
    """The network that training begins with, and whether it is untrained."""
    if settings.init != "scratch":
        network, card = load_network(settings.detector.name, settings.detector.checkpoint, device)
        # Other functions or another scaling make another network, which the old weights do not fit.
        if not isinstance(network, FusionMlp) or card["architecture"] == architecture(settings):
            return network.train().requires_grad_(True), False
    return build_network(architecture(settings)), True


def architecture(settings: TrainDetectorSettings) -> dict[str, Any]:
    if settings.detector.name == "fusion":
        return {"name": "fusion", "generation": 2}
    return {"name": "fusion_mlp", "functions": list(settings.detector.functions), "scaling": settings.detector.scaling}


def save_detector(folder: Path, network: OnsetNetwork, settings: TrainDetectorSettings, about: dict[str, Any]) -> None:
    training = {name: getattr(settings, name) for name in ("init", "seed", "epochs", "batches_per_epoch", "augment")}
    training |= {"batch_size": settings.batch_size or _BATCH_SIZE, "precision": settings.precision}
    built = {"name": "fusion"} if isinstance(network, FirstFusionNetwork) else architecture(settings)
    card = {"architecture": built, "threshold": threshold_of(network), **about, "training": training}
    save_checkpoint(folder, "detector", network.state_dict(), card)


def _verdict(
    new: dict[str, float], shipped: dict[str, float], n_records: int, settings: TrainDetectorSettings, is_own: bool
) -> str:
    table = pd.DataFrame({"shipped": shipped, "new": new}).to_string()
    gain = sum(new[name] - shipped[name] for name in new if name.endswith("_f1"))
    use = f"detector={settings.detector.name} detector.checkpoint={settings.out}"
    if is_own:
        return (
            f"On a test split of {counted(n_records, 'model-labelled record')}, which training never saw:\n{table}\n"
            f"These scores measure agreement with the run, not accuracy. Use the new weights with {use}"
        )
    verdict = (
        f"beat the shipped ones. Use them with {use}"
        if gain > 0
        else f"do not beat the shipped ones, so go on using those. The new ones are in {settings.out}"
    )
    return (
        f"On your test split of {counted(n_records, 'record')}, which training "
        f"never saw:\n{table}\nThe new weights {verdict}"
    )
