"""A comparison with a reference as files: tables, figures and a TensorBoard log."""

import json
from pathlib import Path

from seisml.evaluate.compare import Comparison
from seisml.io.csv_table import write_table
from seisml.io.files import write_text, writing
from seisml.report import figures
from seisml.report.drawing import png, styled
from seisml.settings import flat_config
from seisml.store.folder_layout import COMPARISON
from seisml.store.owned_files import OwnedFiles
from seisml.store.run_folder import RunFolder


def write_scores(folder: RunFolder, settings: object, comparison: Comparison) -> None:
    folder.forget_scores()
    write_comparison(folder.comparison, comparison)
    with folder.files.replacing() as new:
        _log_scores(new / "tensorboard", settings, comparison)


def write_comparison(files: OwnedFiles, comparison: Comparison) -> None:
    with files.replacing(COMPARISON) as new:
        write_table(new / "matched_events.csv", comparison.events)
        write_table(new / "matched_reference.csv", comparison.reference)
        write_text(new / "scores.json", json.dumps(comparison.scores, indent=2) + "\n")
        with styled(), writing(files.folder):
            for name, figure in figures.comparison_figures(comparison).items():
                (new / f"{name}.png").write_bytes(png(figure))


def _log_scores(folder: Path, settings: object, comparison: Comparison) -> None:
    """With the settings as hyperparameters, so that the runs of a sweep can be compared in TensorBoard."""
    from torch.utils.tensorboard import SummaryWriter  # slow to import, and only some runs need it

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
