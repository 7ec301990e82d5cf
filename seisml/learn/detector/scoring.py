"""A detector's picks against the labels of examples that it was not trained on."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from seisml.batching import host
from seisml.detectors.conditioning import Record
from seisml.detectors.detector import RATE_HZ, Batch
from seisml.detectors.neural import NeuralDetector, OnsetNetwork
from seisml.learn.detector.examples import Example

TOLERANCE_S, _NEAR_S_S = 0.5, 5.0
_LOWEST_THRESHOLD = 0.05
_PADDING = 1024  # so that the filters do not carry a record's end round to its start


@dataclass(frozen=True)
class Metrics:
    """Every pick that can be judged: those before a P, those near an S, and all in noise. Codas are unlabelled."""

    picks: pd.DataFrame  # phase, probability, residual_s (NaN if false), in_noise
    n_labels: dict[str, int]
    noise_hours: float

    def scores(self, threshold: float) -> dict[str, float]:
        kept, scores = self.picks[self.picks["probability"] > threshold], {}
        for phase, n_labels in self.n_labels.items():
            own = kept[(kept["phase"] == phase) & ~kept["in_noise"]]
            n_right = int(own["residual_s"].notna().sum())
            if n_labels:
                scores[f"{phase}_precision"] = round(n_right / max(len(own), 1), 3)
                scores[f"{phase}_recall"] = round(n_right / n_labels, 3)
                scores[f"{phase}_f1"] = round(2 * n_right / (len(own) + n_labels), 3)
        if self.noise_hours:
            scores["false_per_hour"] = round(int(kept["in_noise"].sum()) / self.noise_hours, 2)
        return scores


def padded_batch(record: Record, device: torch.device) -> Batch:
    n_after = _PADDING + -record.samples.shape[1] % _PADDING
    samples, valid = (np.pad(values, ((0, 0), (0, n_after))) for values in (record.samples.astype(float), record.valid))
    return Batch.of([replace(record, samples=samples, valid=valid)], device)


@torch.inference_mode()
def metrics_of(network: OnsetNetwork, examples: list[Example]) -> Metrics:
    detector, device = NeuralDetector(network, _LOWEST_THRESHOLD), next(network.parameters()).device
    rows = []
    for example in examples:
        picks = detector.scan(padded_batch(example.record, device)).picks
        picks = picks[picks.probability.argsort(descending=True)]
        unmatched = {"P": example.p, "S": example.s}
        for sample, is_s, probability in zip(
            host(picks.sample), host(picks.is_s), host(picks.probability), strict=True
        ):
            phase = "S" if is_s else "P"
            late_s = (sample - unmatched[phase]) / RATE_HZ
            if abs(late_s) <= TOLERANCE_S:
                unmatched[phase] = np.nan
                rows.append((phase, probability, late_s, False))
            elif any(abs(sample - at) <= TOLERANCE_S * RATE_HZ for _, at in example.others):
                continue
            elif example.is_noise or sample < example.p - TOLERANCE_S * RATE_HZ:
                rows.append(("P", probability, np.nan, example.is_noise))
            elif is_s and abs(sample - example.s) <= _NEAR_S_S * RATE_HZ:
                rows.append(("S", probability, np.nan, False))
    table = pd.DataFrame(rows, columns=["phase", "probability", "residual_s", "in_noise"]).astype({"in_noise": bool})
    n_labels = {"P": sum(not np.isnan(e.p) for e in examples), "S": sum(not np.isnan(e.s) for e in examples)}
    noise_s = sum(e.record.valid.any(axis=0).sum() for e in examples if e.is_noise) / RATE_HZ
    return Metrics(table, n_labels, float(noise_s) / 3600)
