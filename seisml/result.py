"""What the Python verbs give back."""

import io
from copy import copy
from functools import cached_property
from pathlib import Path

import obspy
import pandas as pd
from matplotlib.figure import Figure

from seisml.earth.velocity import VELOCITY_COLUMNS
from seisml.errors import InputError, Notes
from seisml.io import quakeml
from seisml.io.bulletins import load_bulletin
from seisml.io.csv_table import read_table
from seisml.io.inputs import velocity_of_run
from seisml.report.overview import overview
from seisml.store.bulletins import as_reviewed
from seisml.store.run_folder import read_manifest
from seisml.tables.arrivals import ARRIVAL_COLUMNS
from seisml.tables.bulletin import (
    ASSOCIATION_COLUMNS,
    EVENT_COLUMNS,
    REQUIRED,
    SCREENED_COLUMNS,
    SHIFT_COLUMNS,
    Bulletin,
)
from seisml.tables.columns import Column, empty, typed
from seisml.tables.delays import DELAY_COLUMNS
from seisml.tables.health import HEALTH_COLUMNS
from seisml.tables.sizes import SIZE_TABLES
from seisml.tables.stations import STATION_COLUMNS

_MOST_NOTES_SHOWN = 12
_ATTRIBUTES = {"waveform_fits": "_waveform_fits"}  # of the tables that are not public under their own names


class Result:
    """A finished run, opened from its folder. Each table is a pandas DataFrame, read when it is first used.

    Attributes:
        events: The bulletin, one row an event.
        associations: Which arrival belongs to which event, as what phase, and with what residuals.
        arrivals: Every arrival, associated or not.
        magnitudes: Each kind of magnitude of each event.
        station_magnitudes: The stations' readings behind those.
        tensors: Moment tensors.
        screened: Events that were kept out of the bulletin, each with its ``reason``.
        corrections: The delays of the stations, as ``corrections=`` takes them.
        station_health: Each station's statistics, and its ``problem`` if it seems to have one.
        shifts: How far ``locate`` moved each event.
        summary: The lines that the command prints.
        notes: What was skipped or assumed.
        folder: The run folder, or None if the verb was given no ``out``.
    """

    def __init__(self, folder: str | Path) -> None:
        manifest = read_manifest(path := Path(folder).expanduser())
        if manifest is None or not manifest.get("finished"):
            raise InputError(
                f"{folder}: not a finished run" + ("; the same command will finish it" if manifest else "")
            )
        self.folder: Path | None = path
        self.summary: list[str] = manifest["summary"] + manifest.get("scores", [])
        self.notes: list[str] = manifest["notes"]
        self._manifest = manifest
        self._is_simulated = manifest.get("identity", {}).get("command") == "Simulate"

    @cached_property
    def events(self) -> pd.DataFrame:
        if self._is_simulated:
            return self._table("reference_events", (*EVENT_COLUMNS, REQUIRED))
        return self._table("events", EVENT_COLUMNS)

    @cached_property
    def associations(self) -> pd.DataFrame:
        return self._table("reference_associations" if self._is_simulated else "associations", ASSOCIATION_COLUMNS)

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

    @cached_property
    def corrections(self) -> pd.DataFrame:
        return self._table("corrections", DELAY_COLUMNS)

    @cached_property
    def station_health(self) -> pd.DataFrame:
        return self._table("station_health", HEALTH_COLUMNS)

    @cached_property
    def shifts(self) -> pd.DataFrame:
        return self._table("shifts", SHIFT_COLUMNS)

    @cached_property
    def _stations(self) -> pd.DataFrame:
        return self._table("stations", STATION_COLUMNS)

    @cached_property
    def _waveform_fits(self) -> pd.DataFrame:
        return self._table("waveform_fits", SIZE_TABLES["waveform_fits"])

    @cached_property
    def _velocity(self) -> pd.DataFrame | str | None:
        assert self.folder is not None
        table = self._table("velocity", VELOCITY_COLUMNS).dropna(axis=1, how="all")
        return table if len(table) else velocity_of_run(self.folder)

    def reviewed(self) -> "Result":
        """The same run with the reviews that were saved on its page, which the folder's own tables never hold.

        >>> import seisml
        >>> seisml.demo().reviewed().events["flags"].str.contains("confirmed").any()
        np.False_
        """
        other = copy(self)._detached()
        tables = as_reviewed(self._bulletin(), self.folder, Notes()).tables()
        vars(other).update({_ATTRIBUTES.get(name, name): table for name, table in tables.items()})
        return other

    def catalog(self) -> obspy.Catalog:
        """The events as an ObsPy Catalog, with their origins, picks, magnitudes and mechanisms.

        >>> import seisml
        >>> event = seisml.demo().catalog()[0]
        >>> event.preferred_origin().time.date
        datetime.date(2010, 5, 27)
        >>> sorted({pick.waveform_id.station_code for pick in event.picks})
        ['UH1', 'UH2', 'UH3', 'UH4']
        """
        bulletin = load_bulletin(self, Notes())
        return obspy.read_events(io.BytesIO("".join(quakeml.document(bulletin)).encode()), "QUAKEML")

    def plot(self) -> Figure:
        """A matplotlib Figure of the events: on a map with the stations, in depth, and in time.

        A notebook shows it as a cell's last value. It is made without pyplot, so a script saves it.

        >>> import seisml
        >>> seisml.demo().plot().savefig("events.png")
        """
        return overview(self.events, self._stations)

    def __str__(self) -> str:
        lines = [*self.summary, *(f"Note: {note}" for note in self.notes[:_MOST_NOTES_SHOWN])]
        if len(self.notes) > _MOST_NOTES_SHOWN:
            lines.append(f"Note: {len(self.notes) - _MOST_NOTES_SHOWN} more notes are in run.json and run.log")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<seisml.Result: {next(iter(self.summary), self.folder)}>"

    def _bulletin(self) -> Bulletin:
        sizes = {name: getattr(self, _ATTRIBUTES.get(name, name)) for name in SIZE_TABLES}
        return Bulletin(self.events, self.associations, self.arrivals, sizes if any(map(len, sizes.values())) else {})

    def _as_input(self) -> "str | Result":
        """Its folder, so that the two mean the same to a verb. Itself, if it has none or its tables were edited."""
        if self.folder is None or not self.folder.is_dir():
            return self
        stored = Result(self.folder)
        held = {name: table for name, table in vars(self).items() if isinstance(table, pd.DataFrame)}
        is_same = all(table.equals(getattr(stored, name, table)) for name, table in held.items())
        return str(self.folder) if is_same else self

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
