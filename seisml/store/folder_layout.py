"""The files that each command may write to its folder."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from seisml.earth.velocity import STANDARD_MODELS
from seisml.store.database import FILE_NAME, RECEIPTS_FILE
from seisml.store.owned_files import OwnedFiles, Record
from seisml.tables.sizes import SIZE_TABLES

MANIFEST, CONFIG, LOG = "run.json", "config.yaml", "run.log"
PIECES = tuple(f"work/{kind}-*-{'?' * 20}.npz" for kind in ("span", "scan", "block"))
EVENT_LOGS = "tensorboard/events.out.tfevents.*"
COMPARISON = ("matched_events.csv", "matched_reference.csv", "scores.json", "missed.png", "false.png", "ecs.png")

_BULLETIN = (
    *("events.csv", "associations.csv", "arrivals.csv", *(f"{name}.csv" for name in SIZE_TABLES)),
    *("stations.csv", "velocity.csv", "bulletin.xml", "report.html"),
)
_HEALTH = ("station_health.csv", "clock_corrections.csv")
_ASSOCIATED = (*_BULLETIN, *_HEALTH, "corrections.csv", "screened.csv", "screened_associations.csv")
_FILE_TIME_STEP_S = 2.0  # of FAT, the coarsest
_CHECKPOINT = ("card.json", "weights.safetensors")
_TRAINING = ("work/resume.ckpt", EVENT_LOGS, "tensorboard/hparams.yaml")

# By command: the files that are written whole, and those that change as its work goes on.
RESULTS = {
    "Run": (*_ASSOCIATED, "availability.csv", "stack.csv"),
    "Detect": ("arrivals.csv", "availability.csv", "stations.csv", *_HEALTH),
    "Associate": _ASSOCIATED,
    "Live": (*_ASSOCIATED, "availability.csv"),
    "Locate": (*_BULLETIN, *_HEALTH, "corrections.csv", "shifts.csv"),
    "Size": _BULLETIN,
    "Simulate": ("arrivals.csv", "reference_events.csv", "reference_associations.csv", "stations.csv"),
    "TrainDetector": _CHECKPOINT,
    "TrainTolerances": _CHECKPOINT,
    "TrainStack": (*_CHECKPOINT, "stack.png"),
}
_WORKING = {
    **dict.fromkeys(("Run", "Detect", "Associate"), PIECES),
    "Live": (*PIECES, FILE_NAME, f"{FILE_NAME}-wal", f"{FILE_NAME}-shm", RECEIPTS_FILE),
    **dict.fromkeys(("TrainDetector", "TrainTolerances"), _TRAINING),
}


def working_files(command: str) -> tuple[str, ...]:
    return MANIFEST, LOG, *_WORKING.get(command, ())


def pieces_in(folder: Path) -> list[Path]:
    return [path for pattern in PIECES for path in folder.glob(pattern)]


def run_files(folder: Path) -> OwnedFiles:
    return OwnedFiles(folder, ".seisml-files.json", lambda: _by_manifest(folder))


def comparison_files(folder: Path) -> OwnedFiles:
    """With no record, a comparison is known by its scores."""

    def by_scores() -> Record:
        with suppress(OSError, ValueError, TypeError):
            if {"max_seconds", "unmatched_share"} <= set(json.loads((folder / "scores.json").read_bytes())):
                return {name: None for name in COMPARISON if (folder / name).exists()}
        return {}

    return OwnedFiles(folder, ".seisml-comparison.json", by_scores)


def _by_manifest(folder: Path) -> Record:
    """For a folder of an earlier release, or one that was copied without its hidden files: what such a run writes."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        command, version = manifest["identity"]["command"], manifest["format_version"]
        names = set(RESULTS[command])
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    config: dict[str, Any] = {}
    with suppress(OSError, yaml.YAMLError, ValueError, TypeError):
        config = dict(yaml.safe_load((folder / CONFIG).read_bytes()))
    if version == 1:
        names -= {*_HEALTH, "corrections.csv"}
    if str(config.get("velocity") or "iasp91").lower() in STANDARD_MODELS:
        names.discard("velocity.csv")
    if manifest["identity"].get("associator") != "wceds":
        names.discard("stack.csv")
    if command == "Detect" and not config.get("stations"):
        names.discard("stations.csv")
    # A run's files are older than its finished manifest. It seldom corrects clocks, while users may.
    end_s = (folder / MANIFEST).stat().st_mtime + _FILE_TIME_STEP_S if manifest.get("finished") else -math.inf
    record: Record = {}
    for name in names:
        if (folder / name).exists():
            is_sure = command == "Live" or (folder / name).stat().st_mtime <= end_s
            record[name] = None if is_sure and name != "clock_corrections.csv" else []
    logs = [path.relative_to(folder).as_posix() for path in folder.glob(EVENT_LOGS) if config.get("reference")]
    return record | dict.fromkeys((CONFIG, *logs, *working_files(command)))
