"""The Lightning module of the fusion detectors."""

from typing import Any

import lightning
import torch
import torch.nn.functional as F
from torch import Tensor

from seisml.detectors.bands import BLOCK, Bands
from seisml.detectors.detector import FRAME_HZ
from seisml.detectors.fusion import FusionNetwork
from seisml.detectors.fusion_mlp import FusionMlp
from seisml.detectors.neural import OnsetNetwork, threshold_of
from seisml.learn.detector.augment import TrainingSet, training_batch_of
from seisml.learn.detector.examples import Example
from seisml.learn.detector.muon import Muon
from seisml.learn.detector.scoring import metrics_of
from seisml.learn.fitting import MONITOR

_MOST_SCORED = 100
_WEIGHT_DECAY, _ADAM_DECAY = 0.1, 0.02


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
                for name, value in metrics_of(self.network, self._scored).scores(threshold_of(self.network)).items()
            }
        )

    def configure_optimizers(self) -> Any:
        # In the small networks' few directions Muon's steps are too short, and they would learn nothing in time.
        optimizer = (
            Muon(self.parameters(), self._learning_rate, _WEIGHT_DECAY)
            if isinstance(self.network, FusionNetwork)
            else torch.optim.AdamW(self.parameters(), self._learning_rate, weight_decay=_ADAM_DECAY)
        )
        n_steps = int(self.trainer.estimated_stepping_batches)
        # Up in the first thirtieth, then steady, then down to nothing over the last two thirds.
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(30 * (step + 1) / n_steps, 1, 1.5 * (1 - step / (n_steps + 1)))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _loss(self, fields: tuple[Tensor, ...]) -> Tensor:
        """Cross-entropy per second of record."""
        labelled, network = training_batch_of(fields), self.network
        # Only the network may run in half precision: the features span far more than its range and digits.
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            if isinstance(network, FusionNetwork):
                batch = labelled.batch
                bands = Bands.of(batch.spectrum, batch.valid, batch.nyquist_hz)
                features, coarse = bands.fine(), bands.coarse()
            else:
                features = network.features(labelled.batch)
        by_phase = _cross_entropy(network(features), labelled.target, labelled.weight)
        loss = by_phase[:, : 1 if isinstance(network, FusionMlp) else 2].sum(1).mean()
        if isinstance(network, FusionNetwork):
            target, weight = (values.unflatten(2, (-1, BLOCK)) for values in (labelled.target, labelled.weight))
            has_onset = (2 * target * weight).amax((1, 3)).clamp(max=1)
            is_known = weight.amin((1, 3)).maximum(has_onset)
            loss = loss + _cross_entropy(network.first_stage(coarse), has_onset, is_known).mean() / BLOCK
        return FRAME_HZ * loss


def usual_rate(network: OnsetNetwork, from_scratch: bool) -> float:
    fresh, tuning = (4e-3, 5e-4) if isinstance(network, FusionNetwork) else (6e-3, 1e-3)
    return fresh if from_scratch else tuning


def _cross_entropy(logits: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(logits.float(), target, weight, reduction="none")
