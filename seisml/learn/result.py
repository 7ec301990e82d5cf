"""What a training gives back. It needs no Lightning, so that ``seisml`` can name it."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True, repr=False)
class TrainingResult:
    """What the three training verbs return. It stands for its folder wherever a checkpoint is asked for.

    Attributes:
        folder: The checkpoint.
        card: What its ``card.json`` says: the data, the split and any scores.
        summary: The lines that the command prints, notes included.
        notes: What was skipped or assumed.
    """

    folder: Path
    card: dict[str, Any]
    summary: list[str]
    notes: list[str]

    @classmethod
    def _of(cls, folder: Path, summary: list[str], notes: Iterable[str]) -> "TrainingResult":
        return cls(
            folder, json.loads((folder / "card.json").read_bytes()), "\n".join(summary).splitlines(), list(notes)
        )

    def __fspath__(self) -> str:
        return str(self.folder)

    def __str__(self) -> str:
        return "\n".join(self.summary)

    def __repr__(self) -> str:
        return f"<seisml.TrainingResult: {self.card['kind']} in {self.folder}>"
