"""The Lightning module of the fusion detectors."""

from typing import Any

import lightning
import torch
import torch.nn.functional as F
from torch import Tensor

from seisml.detectors.fusion_mlp import FusionMlp
from seisml.detectors.neural import DEFAULT_THRESHOLD, OnsetNetwork
from seisml.learn.detector.augment import TrainingSet, training_batch_of
from seisml.learn.detector.examples import Example
from seisml.learn.detector.scoring import metrics_of
from seisml.learn.fitting import MONITOR

_MOST_SCORED = 100


class DetectorModule(lightning.LightningModule):
    def __init__(
        self, network: OnsetNetwork, training_set: TrainingSet, validation: list[Example], learning_rate: float
    ) -> None:
        super().__init__()
        self.network, self._training_set, self._learning_rate = network, training_set, learning_rate
        self._scored = validation[:: len(validation) // _MOST_SCORED + 1]

    def on_train_epoch_start(self) -> None:
        self._training_set.epoch = self.current_epoch

    def training_step(self, fields: tuple[Tensor, ...]) -> Tensor:
        loss = self._loss(fields)
        self.log("loss/train", loss, batch_size=1, prog_bar=True)
        return loss

    def validation_step(self, fields: tuple[Tensor, ...]) -> None:
        self.log(MONITOR, self._loss(fields), batch_size=1)

    def on_validation_epoch_end(self) -> None:
        self.log_dict(
            {
                f"validation/{name}": value
                for name, value in metrics_of(self.network, self._scored).scores(DEFAULT_THRESHOLD).items()
            }
        )

    def configure_optimizers(self) -> Any:
        fused = self.trainer.precision == "32-true"  # in mixed precision Lightning cannot clip a fused step's gradients
        optimizer = torch.optim.AdamW(self.parameters(), self._learning_rate, weight_decay=0.02, fused=fused)
        n_steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, self._learning_rate, n_steps + 1, pct_start=0.1, final_div_factor=30
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _loss(self, fields: tuple[Tensor, ...]) -> Tensor:
        """Cross-entropy per second of record."""
        labelled = training_batch_of(fields)
        # Only the network may run in half precision: the features span far more than its range and digits.
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            features = self.network.features(labelled.batch)
        loss = F.binary_cross_entropy_with_logits(
            self.network(features).float(), labelled.target, labelled.weight, reduction="none"
        )
        return 25 * loss[:, : 1 if isinstance(self.network, FusionMlp) else 2].sum(1).mean()
