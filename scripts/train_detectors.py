"""Retrain a shipped detector, or train one with sources left out and score it there.

    python scripts/train_detectors.py SHARED fusion                     writes checkpoints/fusion
    python scripts/train_detectors.py SHARED fusion --leave-out martinique iberia-regional --out DIR

SHARED holds data/ and score_picks.py. A third of the noise records is never trained on, and nor is any record of an
event in the sets that whole runs are scored on.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import seisml
from seisml.detectors.neural import threshold_of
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
from seisml.tables.times import epoch_s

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
FIRST_SOURCES = tuple(CREDITS)  # all that fusion_mlp is trained on
CREDITS |= {
    "sichuan-axi": "The Sichuan network, and the gaka2012/2020 repository",
    "utah-valais": "Maria Mesimeri; the University of Utah and Swiss Seismological Service networks",
    "iberia-regional": "The authors of ISP",
    "corinth-2019": "Analysts of the University of Athens; Ioannis Spingos",
    "seisan-norway": "Analysts of the SEISAN test database",
    "turkey-strong-motion": "AFAD, and the turkanispak repository of strong-motion picks",
    "telica-lp-auto": "Mitchell Hastings, in GISMO; the picks are automatic",
    "nuclear-norway-auto": "Norwegian National Seismic Network; Steven Gibbons; the picks are model-labelled",
    "world-noise": "NNSN and NORSAR, OpenEEW, and the RobustRAQN, Icequake_ML, ISP, sigvisa and pspicker repositories",
}
# The source coal-mine has no place above, since it is the events of coal-mine-nodes.
SCORED_SETS = ("ridgecrest-2019", "iceland-dike-2014", "coal-mine-nodes", "dprk-tests", "norway-teleseisms")
SAME_REGION = {"corinth-2019": "corinth-greece", "corinth-greece": "corinth-2019"}
EPOCHS, BATCHES_PER_EPOCH, BATCH_SIZE = {"fusion": 10, "fusion_mlp": 2}, 600, 24


def read_sources(data: Path, sources: list[str], left_out: list[str]) -> tuple[list[Example], list[Example]]:
    picked, noise, notes = [], [], Notes()
    for name in sources:
        folder = data / "picked-waveforms" / name
        if (folder / "picks.csv").exists():
            waveforms, picks = load_waveforms(folder / "waveforms", notes), load_picks(folder / "picks.csv", notes)
            own = cut_examples(waveforms, picks, notes, f"{name} ")
            picked += [replace(example, is_rough=name.endswith("-auto")) for example in own]
        if (folder / "noise").exists():
            noise += cut_noise(load_waveforms(folder / "noise", notes), name)
    scored = [data / name / "reference_events.csv" for name in SCORED_SETS]
    unseen = [data / "picked-waveforms" / name / "picks.csv" for name in left_out]
    return away_from(picked, scored), away_from(noise, scored + unseen)


def away_from(examples: list[Example], tables: list[Path]) -> list[Example]:
    """Those that begin over an hour from every time in the tables."""
    times = pd.concat([pd.read_csv(path)["time"] for path in tables])
    times_s = epoch_s(pd.to_datetime(times, utc=True, format="ISO8601"))
    kept = [example for example in examples if np.abs(times_s - example.record.start_s).min() > 3600]
    return sorted(kept, key=lambda example: example.event)


def score_source(shared: Path, source: str, name: str, checkpoint: Path) -> dict:
    folder = shared / "data" / "picked-waveforms" / source
    with tempfile.TemporaryDirectory() as out:
        seisml.detect(folder / "waveforms", out=out, detector=seisml.DetectorSettings(name, checkpoint=checkpoint))
        return json.loads(
            subprocess.check_output([sys.executable, shared / "score_picks.py", out, folder / "picks.csv"])
        )


def train(shared: Path, name: str, left_out: list[str], out: Path, epochs: int) -> dict:
    began_s = time.perf_counter()
    barred = {*left_out, *(SAME_REGION.get(source) for source in left_out)}
    sources = [source for source in (CREDITS if name == "fusion" else FIRST_SOURCES) if source not in barred]
    picked, noise = read_sources(shared / "data", sources, left_out)
    train_picked, validation = split_by_event(picked, 0, (0.05,))
    train_noise, unseen_noise = split_by_event(noise, 0, (1 / 3,))
    with tempfile.TemporaryDirectory() as work:
        detector = TrainedDetectorSettings(name)
        settings = TrainDetectorSettings(
            out=work,
            detector=detector,
            init="scratch",
            epochs=epochs,
            patience=epochs,
            batches_per_epoch=BATCHES_PER_EPOCH,
            batch_size=BATCH_SIZE,
        )
        network = fit_network(train_picked + train_noise, validation, settings, choose_device(settings))
    about = {
        "data": f"{len(picked):,} picked records and {len(noise)} of noise"
        + ", and simulated seismograms" * (name == "fusion"),
        "credit": {source: CREDITS[source] for source in sources},
        "split": (
            "By event. Scores are on the 5% of events that chose the epoch, and on the third of the noise never used."
        ),
        "scores": metrics_of(network, validation + unseen_noise).scores(threshold_of(network)),
    }
    save_detector(out, network, settings, about)
    result = {
        "minutes": round((time.perf_counter() - began_s) / 60, 1),
        "cpu_minutes": round(time.process_time() / 60, 1),
        "threads": torch.get_num_threads(),
        **about["scores"],
    }
    return result | {source: score_source(shared, source, name, out) for source in left_out}


if __name__ == "__main__":
    keep_freed_memory()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shared", type=Path)
    parser.add_argument("detector", choices=list(EPOCHS))
    parser.add_argument("--leave-out", nargs="+", default=[], choices=[name for name in CREDITS if "noise" not in name])
    parser.add_argument("--out", type=Path)
    parser.add_argument("--epochs", type=int)
    given = parser.parse_args()
    if given.leave_out and not given.out:
        parser.error("--leave-out needs --out, so that the shipped weights stay")
    out = given.out or shipped_checkpoint(given.detector)
    print(json.dumps(train(given.shared, given.detector, given.leave_out, out, given.epochs or EPOCHS[given.detector])))
