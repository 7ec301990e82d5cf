"""What TensorBoard gets at the end of a detector's training."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from seisml.batching import host
from seisml.detectors.detector import FRAME_HZ, RATE_HZ
from seisml.detectors.neural import NeuralDetector, OnsetNetwork
from seisml.learn.detector.examples import Example
from seisml.learn.detector.scoring import Metrics, padded_batch
from seisml.report.drawing import INK, P_COLOUR, S_COLOUR, styled


def log_test_results(writer: Any, network: OnsetNetwork, metrics: Metrics, examples: list[Example]) -> None:
    thresholds = np.linspace(0, 1, 21)
    for phase, n_labels in metrics.n_labels.items():
        own = metrics.picks[(metrics.picks["phase"] == phase) & ~metrics.picks["in_noise"]]
        is_right = own["residual_s"].notna().to_numpy()
        if is_right.any():
            kept = own["probability"].to_numpy() >= thresholds[:, None]
            right, wrong = (kept & is_right).sum(axis=1), (kept & ~is_right).sum(axis=1)
            precision = np.where(right + wrong > 0, right / np.maximum(right + wrong, 1), 1)
            counts = (right, wrong, np.zeros_like(right), n_labels - right)
            writer.add_pr_curve_raw(
                f"test/{phase}", *counts, precision, right / n_labels, num_thresholds=len(thresholds)
            )
            writer.add_histogram(
                f"test/{phase}_residual_s", own["residual_s"].dropna().to_numpy(), bins=np.linspace(-0.5, 0.5, 51)
            )
    picked = [example for example in examples if not example.is_noise]
    with styled():
        writer.add_figure("test/examples", example_traces(network, picked[:: len(picked) // 6 + 1]), close=False)


@torch.inference_mode()
def example_traces(network: OnsetNetwork, examples: list[Example]) -> Figure:
    figure = Figure((10, 1.5 * len(examples) + 0.6), layout="constrained")
    for axes, example in zip(figure.subplots(len(examples), squeeze=False)[:, 0], examples, strict=True):
        batch = padded_batch(example.record, next(network.parameters()).device)
        row, n_samples = int(example.record.valid.any(axis=1).argmax()), example.record.samples.shape[1]
        trace = host(batch.band((1.0, 30.0))[0, row, :n_samples])
        axes.plot(np.arange(n_samples) / RATE_HZ, trace / np.abs(trace).max(), color=INK, linewidth=0.4)
        onsets = host(NeuralDetector(network, 1.0).scan(batch).onsets[0])
        for curve, label, colour in zip(onsets, (example.p, example.s), (P_COLOUR, S_COLOUR), strict=True):
            axes.plot(np.arange(len(curve)) / FRAME_HZ, curve, color=colour)
            axes.axvline(label / RATE_HZ, color=colour, linestyle=":")
        first_s, last_s = np.fmin(example.p, example.s) / RATE_HZ, np.fmax(example.p, example.s) / RATE_HZ
        axes.set(xlim=(max(first_s - 8, 0), last_s + 10), title=f"{example.event}, {example.record.channels[row]}")
    figure.supxlabel(
        "Seconds. Curves are the probabilities of P (red) and S (blue); dotted lines are the labels.", fontsize=9
    )
    return figure
