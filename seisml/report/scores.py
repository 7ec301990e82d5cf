"""A comparison with a reference as files: tables, figures and a TensorBoard log."""

import json
import shutil
from pathlib import Path

from seisml.errors import Notes
from seisml.evaluate.compare import Comparison, compare_bulletins
from seisml.io.bulletins import load_bulletin
from seisml.io.csv_table import write_table
from seisml.io.files import atomic, write_text
from seisml.report import figures
from seisml.report.drawing import png, styled
from seisml.settings import flat_config
from seisml.tables.bulletin import Bulletin


def score_run(folder: Path, settings: object, reference: Bulletin, notes: Notes) -> Comparison:
    comparison = compare_bulletins(load_bulletin(folder, notes), reference)
    write_comparison(folder / "comparison", comparison)
    log_scores(folder / "tensorboard", settings, comparison)
    return comparison


def write_comparison(folder: Path, comparison: Comparison) -> None:
    write_table(folder / "matched_events.csv", comparison.events)
    write_table(folder / "matched_reference.csv", comparison.reference)
    write_text(folder / "scores.json", json.dumps(comparison.scores, indent=2) + "\n")
    with styled():
        for name, figure in figures.comparison_figures(comparison).items():
            with atomic(folder / f"{name}.png") as scratch:
                scratch.write_bytes(png(figure))


def log_scores(folder: Path, settings: object, comparison: Comparison) -> None:
    """With the settings as hyperparameters, so that the runs of a sweep can be compared in TensorBoard."""
    from torch.utils.tensorboard import SummaryWriter  # slow to import, and only some runs need it

    shutil.rmtree(folder, ignore_errors=True)
    scores = {
        f"validation/{name}": value
        for name, value in comparison.scores.items()
        if isinstance(value, int | float) and not name.startswith("max_")
    }
    with SummaryWriter(str(folder)) as writer:
        writer.add_hparams(
            {name: value if isinstance(value, int | float) else str(value) for name, value in flat_config(settings)},
            scores,
            run_name=".",
        )
