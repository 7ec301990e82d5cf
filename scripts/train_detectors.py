"""Retrain a shipped detector, or train one with a source left out and score it there.

    python scripts/train_detectors.py SHARED fusion                     writes checkpoints/fusion
    python scripts/train_detectors.py SHARED fusion --leave-out martinique --out DIR

SHARED holds data/picked-waveforms and score_picks.py. A third of the noise records is never trained on.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

import seisml
from seisml.detectors.neural import DEFAULT_THRESHOLD
from seisml.device import choose_device
from seisml.errors import Notes
from seisml.io.bulletins import load_picks
from seisml.io.inputs import load_waveforms
from seisml.learn.detector.examples import Example, cut_examples, cut_noise, split_by_event
from seisml.learn.detector.scoring import metrics_of
from seisml.learn.detector.training import fit_network, save_detector
from seisml.process import keep_freed_memory
from seisml.settings import TrainDetectorSettings, TrainedDetectorSettings
from seisml.store.checkpoints import shipped_checkpoint

CREDITS = {
    "california-ncedc": "NCEDC and the analysts of the Northern California Seismic System",
    "stead-sample": (
        "STEAD (Mousavi and others, 2019; CC BY 4.0) and its networks' analysts; some picks may be automatic"
    ),
    "martinique": "Analysts of the MQ network (OVSM-IPGP), and the GET_apprentissage_PhaseNet repository",
    "fennoscandia-regional": "Analysts of the NORSAR, University of Helsinki and LEB reviewed bulletins",
    "corinth-greece": "Analysts of the Corinth Rift Laboratory",
    "ruhr-noise": "RuhrNet, Ruhr University Bochum",
}
EPOCHS = {"fusion": 12, "fusion_mlp": 4}


def read_sources(folder: Path, left_out: str | None) -> tuple[list[Example], list[Example]]:
    picked, noise, notes = [], [], Notes()
    for name in CREDITS.keys() - {left_out}:
        if (folder / name / "picks.csv").exists():
            waveforms = load_waveforms(folder / name / "waveforms", notes)
            picked += cut_examples(waveforms, load_picks(folder / name / "picks.csv", notes), notes, f"{name} ")
        if (folder / name / "noise").exists():
            noise += cut_noise(load_waveforms(folder / name / "noise", notes), name)
    return sorted(picked, key=lambda example: example.event), sorted(noise, key=lambda example: example.event)


def score_source(shared: Path, source: str, name: str, checkpoint: Path) -> dict:
    folder = shared / "data" / "picked-waveforms" / source
    with tempfile.TemporaryDirectory() as out:
        seisml.detect(folder / "waveforms", out=out, detector=seisml.DetectorSettings(name, checkpoint=checkpoint))
        return json.loads(
            subprocess.check_output([sys.executable, shared / "score_picks.py", out, folder / "picks.csv"])
        )


def train(shared: Path, name: str, left_out: str | None, out: Path, epochs: int) -> dict:
    began_s = time.perf_counter()
    picked, noise = read_sources(shared / "data" / "picked-waveforms", left_out)
    train_picked, validation = split_by_event(picked, 0, (0.08,))
    train_noise, unseen_noise = split_by_event(noise, 0, (1 / 3,))
    with tempfile.TemporaryDirectory() as work:
        detector = TrainedDetectorSettings(name)
        settings = TrainDetectorSettings(
            out=work, detector=detector, init="scratch", epochs=epochs, patience=epochs, batches_per_epoch=150
        )
        network = fit_network(train_picked + train_noise, validation, settings, choose_device(settings))
    about = {
        "data": f"{len(picked):,} picked records and {len(noise)} of noise",
        "credit": {source: credit for source, credit in CREDITS.items() if source != left_out},
        "split": (
            "By event. Scores are on the 8% of events that chose the epoch, and on the third of the noise never used."
        ),
        "scores": metrics_of(network, validation + unseen_noise).scores(DEFAULT_THRESHOLD),
    }
    save_detector(out, network, settings, about)
    result = {
        "minutes": round((time.perf_counter() - began_s) / 60, 1),
        "threads": torch.get_num_threads(),
        **about["scores"],
    }
    return result | ({left_out: score_source(shared, left_out, name, out)} if left_out else {})


if __name__ == "__main__":
    keep_freed_memory()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shared", type=Path)
    parser.add_argument("detector", choices=list(EPOCHS))
    parser.add_argument("--leave-out", choices=list(CREDITS)[:-1])
    parser.add_argument("--out", type=Path)
    parser.add_argument("--epochs", type=int)
    given = parser.parse_args()
    if given.leave_out and not given.out:
        parser.error("--leave-out needs --out, so that the shipped weights stay")
    out = given.out or shipped_checkpoint(given.detector)
    print(json.dumps(train(given.shared, given.detector, given.leave_out, out, given.epochs or EPOCHS[given.detector])))
