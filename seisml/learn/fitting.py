"""What every training shares: a seeded Lightning trainer that stops early, resumes, and logs to TensorBoard."""

import logging
import pickle
import sys
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import DataLoader, Dataset

from seisml.errors import InputError, first_line, log
from seisml.settings import Training

MONITOR = "loss/validation"


class _KeepBest(Callback):
    """Holds the best weights so far, and saves them with the rest of the state for resuming."""

    def __init__(self) -> None:
        self.loss = float("inf")
        self.weights: dict[str, torch.Tensor] = {}

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        loss = float(trainer.callback_metrics[MONITOR])
        if loss < self.loss:
            self.loss, self.weights = (
                loss,
                {name: values.detach().clone() for name, values in module.state_dict().items()},
            )
        if trainer.is_global_zero:
            log.info(
                "Epoch %d of at most %d: validation loss %.4f", trainer.current_epoch + 1, trainer.max_epochs, loss
            )

    def state_dict(self) -> dict[str, Any]:
        return {"loss": self.loss, "weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.loss, self.weights = state["loss"], state["weights"]


def tensorboard(folder: Path) -> TensorBoardLogger:
    return TensorBoardLogger(folder, "tensorboard", version="", default_hp_metric=False)


def fit(
    module: lightning.LightningModule,
    train: Dataset,
    validation: Dataset,
    settings: Training,
    device: torch.device,
    logger: TensorBoardLogger,
    n_processes: int = 1,
) -> None:
    """Leaves the module with its best weights. Each item of the data sets is a whole batch."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    work = Path(logger.save_dir) / "work"
    best, resume = _KeepBest(), work / "resume.ckpt"
    saver = ModelCheckpoint(work, "resume", save_on_train_epoch_end=True, enable_version_counter=False)
    trainer = lightning.Trainer(
        accelerator="gpu" if device.type == "cuda" else "cpu",
        devices=n_processes,
        strategy="ddp_spawn" if n_processes > 1 else "auto",
        max_epochs=settings.epochs,
        callbacks=[best, EarlyStopping(MONITOR, patience=settings.patience), saver],
        logger=logger,
        gradient_clip_val=1.0,
        num_sanity_val_steps=0,
        log_every_n_steps=10,
        enable_model_summary=False,
        enable_progress_bar=sys.stderr.isatty(),
    )
    if resume.exists():
        log.info("Going on from %s", resume)
        _read_state(resume)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice on data loaders, which is not the user's to act on
        loaders = DataLoader(train, batch_size=None), DataLoader(validation, batch_size=None)
        try:
            trainer.fit(module, *loaders, ckpt_path=resume if resume.exists() else None, weights_only=True)
        except SystemExit as stop:  # how Lightning answers Ctrl-C
            raise KeyboardInterrupt from stop
    # From the file, since under DDP the callback lived in another process.
    weights = _read_state(resume)["callbacks"][best.state_key]["weights"]
    if not weights:
        raise InputError(f"{logger.save_dir}: training diverged; lower learning_rate")
    module.load_state_dict(weights)


def _read_state(path: Path) -> dict[str, Any]:
    try:
        return torch.load(path, "cpu", weights_only=True)
    except (RuntimeError, EOFError, OSError, pickle.UnpicklingError) as error:
        raise InputError(f"{path}: damaged ({first_line(error)}); add overwrite=true to start again") from error
