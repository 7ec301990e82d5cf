"""The Lightning module of the fusion detectors."""

from typing import Any

import lightning
import torch
import torch.nn.functional as F
from torch import Tensor

from seisml.detectors.fusion_mlp import FusionMlp
from seisml.detectors.neural import DEFAULT_THRESHOLD, Network
from seisml.learn.detector.augment import Lessons, lesson_of
from seisml.learn.detector.examples import Example
from seisml.learn.detector.scoring import mark
from seisml.learn.fitting import MONITOR

_MOST_MARKED = 100


class DetectorModule(lightning.LightningModule):
    def __init__(self, network: Network, lessons: Lessons, validation: list[Example], learning_rate: float) -> None:
        super().__init__()
        self.network, self._lessons, self._learning_rate = network, lessons, learning_rate
        self._marked = validation[:: len(validation) // _MOST_MARKED + 1]

    def on_train_epoch_start(self) -> None:
        self._lessons.epoch = self.current_epoch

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
                for name, value in mark(self.network, self._marked).scores(DEFAULT_THRESHOLD).items()
            }
        )

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), self._learning_rate, weight_decay=0.02, fused=True)
        n_steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, self._learning_rate, n_steps + 1, pct_start=0.1, final_div_factor=30
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _loss(self, fields: tuple[Tensor, ...]) -> Tensor:
        """Cross-entropy per second of record."""
        lesson = lesson_of(fields)
        with torch.no_grad():
            features = self.network.features(lesson.batch)
        loss = F.binary_cross_entropy_with_logits(
            self.network(features), lesson.target, lesson.weight, reduction="none"
        )
        return 25 * loss[:, : 1 if isinstance(self.network, FusionMlp) else 2].sum(1).mean()
