"""What the Python verbs give back."""

from functools import cached_property
from pathlib import Path

import pandas as pd

from seisml.errors import InputError
from seisml.io.csv_table import read_table
from seisml.store.run_folder import read_manifest
from seisml.tables.arrivals import ARRIVAL_COLUMNS
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, SCREENED_COLUMNS
from seisml.tables.columns import Column, empty, typed
from seisml.tables.sizes import SIZE_TABLES

_MOST_NOTES_SHOWN = 12


class Result:
    """A finished run, opened from its folder. Each table is a pandas DataFrame, read when it is first used."""

    def __init__(self, folder: str | Path) -> None:
        manifest = read_manifest(Path(folder))
        if manifest is None or not manifest.get("finished"):
            raise InputError(
                f"{folder}: not a finished run" + ("; the same command will finish it" if manifest else "")
            )
        self.folder: Path | None = Path(folder)
        self.summary: list[str] = manifest["summary"] + manifest.get("scores", [])
        self.notes: list[str] = manifest["notes"]
        self._origins_s: list[float] | None = manifest.get("origins_s")

    @cached_property
    def events(self) -> pd.DataFrame:
        return self._table("events", EVENT_COLUMNS)

    @cached_property
    def associations(self) -> pd.DataFrame:
        return self._table("associations", ASSOCIATION_COLUMNS)

    @cached_property
    def arrivals(self) -> pd.DataFrame:
        return self._table("arrivals", ARRIVAL_COLUMNS)

    @cached_property
    def magnitudes(self) -> pd.DataFrame:
        return self._table("magnitudes", SIZE_TABLES["magnitudes"])

    @cached_property
    def station_magnitudes(self) -> pd.DataFrame:
        return self._table("station_magnitudes", SIZE_TABLES["station_magnitudes"])

    @cached_property
    def tensors(self) -> pd.DataFrame:
        return self._table("tensors", SIZE_TABLES["tensors"])

    @cached_property
    def screened(self) -> pd.DataFrame:
        return self._table("screened", SCREENED_COLUMNS)

    def __str__(self) -> str:
        lines = [*self.summary, *(f"Note: {note}" for note in self.notes[:_MOST_NOTES_SHOWN])]
        if len(self.notes) > _MOST_NOTES_SHOWN:
            lines.append(f"Note: {len(self.notes) - _MOST_NOTES_SHOWN} more notes are in run.json and run.log")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<seisml.Result: {next(iter(self.summary), self.folder)}>"

    def _detached(self) -> "Result":
        """With every table in memory, so that the folder can go."""
        for name, member in vars(Result).items():
            if isinstance(member, cached_property):
                getattr(self, name)
        self.folder = None
        return self

    def _table(self, name: str, columns: tuple[Column, ...]) -> pd.DataFrame:
        assert self.folder is not None
        path = self.folder / f"{name}.csv"
        return typed(read_table(path, columns), columns).reset_index(drop=True) if path.exists() else empty(columns)
