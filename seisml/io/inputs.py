"""Each kind of input, from a path or from the object that a Python caller already has."""

import math
import os
import re
from pathlib import Path
from typing import Any

import obspy
import pandas as pd

from seisml.earth.velocity import STANDARD_MODELS, VELOCITY_COLUMNS, VelocityModel, check_velocity, standard_model
from seisml.errors import InputError, Notes, counted, listing
from seisml.io import nonlinloc_grid, stationxml
from seisml.io.archive import Archive
from seisml.io.catalogs import is_table, pick_table, read_catalog
from seisml.io.css import origin_file, read_css
from seisml.io.csv_table import read_table
from seisml.io.files import first_content, read_text
from seisml.io.inventories import read_inventory
from seisml.io.many_files import id_prefixes, is_many, read_each
from seisml.io.velocity_files import read_model_file
from seisml.io.waveform_file import segments_of
from seisml.tables.arrivals import ARRIVAL_COLUMNS, SAME_ARRIVAL, check_arrivals, in_time_order, other_amplitudes
from seisml.tables.columns import Column, RawTable
from seisml.tables.stations import STATION_COLUMNS, check_stations
from seisml.tables.waveforms import Instruments, Waveforms, WaveformsInMemory

_LONGEST_EVENT = pd.Timedelta(minutes=30)


def as_path(source: Any, what: str) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{what} cannot be read from a {type(source).__name__}")
    if not os.fspath(source):
        raise InputError(f"{what}= is empty; it needs a path")
    return Path(source).expanduser()


def raw_table(source: Any, what: str, columns: tuple[Column, ...]) -> RawTable:
    if isinstance(source, pd.DataFrame):
        return RawTable.of(source, what)
    return read_table(as_path(source, what), columns, "arrivals" if what == "picks" else what)


def load_stations(source: Any, notes: Notes) -> tuple[pd.DataFrame, Instruments]:
    source = getattr(source, "_stations", source)  # a Result's
    if isinstance(source, pd.DataFrame):
        return check_stations(RawTable.of(source, "stations"), notes), {}
    name, parts = "the inventory", [source]
    if not isinstance(source, obspy.Inventory):
        path = as_path(source, "stations")
        if (path / "run.json").is_file():
            path = path / "stations.csv"
        name = str(path)
        parts = list(read_each(path, _stations_in, notes).values()) if is_many(path) else [_stations_in(path, notes)]
    tables, instruments = [part for part in parts if isinstance(part, pd.DataFrame)], {}
    if networks := [network for part in parts if isinstance(part, obspy.Inventory) for network in part]:
        inventory = obspy.Inventory(networks)
        tables.insert(0, check_stations(stationxml.station_rows(inventory, name, notes), notes))
        instruments = stationxml.instruments_of(inventory, name, notes)
    if not tables:
        raise InputError(f"{name}: no station with coordinates")
    if len(tables) == 1:
        return tables[0], instruments
    return check_stations(RawTable(pd.concat(tables, ignore_index=True), name, "station"), notes), instruments


def _stations_in(path: Path, notes: Notes) -> obspy.Inventory | pd.DataFrame:
    inventory = read_inventory(path, notes)
    return check_stations(read_table(path, STATION_COLUMNS, "stations"), notes) if inventory is None else inventory


def load_arrivals(source: Any, notes: Notes, extra: tuple[Column, ...] = ()) -> pd.DataFrame:
    """A table, the picks of a bulletin, the folder that ``seisml detect`` wrote, or many files of any of these."""
    source = source.arrivals if hasattr(source, "_bulletin") else source  # a Result's
    if isinstance(source, pd.DataFrame):
        return _checked_arrivals(RawTable.of(source, "arrivals"), notes, extra)
    if isinstance(source, obspy.Catalog):
        return check_arrivals(pick_table(source, "the catalog"), notes, extra, in_any_order=True)
    path = as_path(source, "arrivals")
    path = table_meant_by(path, notes, "arrivals") or path
    if not is_many(path) or origin_file(path):
        return _arrivals_in(path, notes, extra)
    tables = read_each(path, lambda file, own: _arrivals_in(file, own, extra), notes)
    for name in ("arrival_id", *(column.name for column in extra if column.kind == "text")):
        if name == "event_id" and _share_their_events(pd.concat(tables.values())):
            continue
        prefixes = id_prefixes({file: own[name].drop_duplicates() for file, own in tables.items()})
        tables = {
            file: own.assign(**{name: (prefixes[file] + own[name]).where(own[name] != "", "")})
            for file, own in tables.items()
        }
    arrivals = pd.concat(tables.values())
    if n_repeated := int((is_repeated := arrivals.duplicated(SAME_ARRIVAL)).sum()):
        notes.add(f"{path}: {counted(n_repeated, 'arrival')} in more than one file, each kept once")
    return in_time_order(arrivals[~is_repeated])


def _share_their_events(picks: pd.DataFrame) -> bool:
    """As files for each phase or station do, unlike daily ones that each count from 0."""
    picks = picks[picks["event_id"] != ""]
    times = picks.groupby("event_id")["time"]
    is_brief = (times.max() - times.min() < _LONGEST_EVENT).all()
    return bool(is_brief and not picks.duplicated(["event_id", "network", "station", "phase"]).any())


def table_meant_by(folder: Path, notes: Notes, *names: str) -> Path | None:
    """A folder stands for the table of the usual name. Others with the same header may have been meant too."""
    if (table := table_in(folder, *names)) is None or (folder / "run.json").exists():
        return table
    header = first_content(table).splitlines()[:1]
    others = [path for path in sorted(table.parent.glob("*.csv*")) if path != table and path.is_file()]
    others = [path for path in others if not path.name.startswith("reference")]
    if alike := [path.name for path in others if first_content(path).splitlines()[:1] == header]:
        notes.add(f"only {table} is read, and not {listing(alike)}; a glob, such as *.csv, reads them all", True)
    return table


def _arrivals_in(path: Path, notes: Notes, extra: tuple[Column, ...]) -> pd.DataFrame:
    if (css_path := origin_file(path)) and (raw := read_css(css_path)[2]) is not None:
        return check_arrivals(raw, notes, extra, in_any_order=True)
    if not is_table(path) and (catalog := read_catalog(path, notes)) is not None:
        return check_arrivals(pick_table(catalog, str(path)), notes, extra, in_any_order=True)
    return _checked_arrivals(read_table(path, ARRIVAL_COLUMNS, "arrivals"), notes, extra)


def _checked_arrivals(raw: RawTable, notes: Notes, extra: tuple[Column, ...]) -> pd.DataFrame:
    arrivals = check_arrivals(raw, notes, extra)
    if not extra and arrivals["amplitude_nm"].isna().all() and (columns := other_amplitudes(raw)):
        notes.add(
            f"{raw.source}: {listing(columns)} passed over for magnitudes, which need a column amplitude_nm: "
            "ground displacement in nm, zero to peak"
        )
    return arrivals


def load_velocity(source: Any, notes: Notes, vp_vs: float | None = None) -> VelocityModel:
    if isinstance(source, pd.DataFrame):
        return check_velocity(RawTable.of(source, "velocity"), notes, vp_vs)
    if source is None or (isinstance(source, str) and source.lower() in STANDARD_MODELS):
        if vp_vs is not None:
            raise InputError(f"vp_vs is for a model of P alone, and {source or 'iasp91'} has its own vs")
        if source is None:
            notes.add("no velocity model was given, so iasp91 is used")
        return standard_model((source or "iasp91").lower())
    path = as_path(source, "velocity")
    if path.suffix in nonlinloc_grid.ENDINGS:
        return nonlinloc_grid.read_model_grid(path, vp_vs, notes)
    if not path.exists():
        headers = [each for end in (".P.mod.hdr", ".hdr") if (each := Path(f"{source}{end}")).is_file()]
        hint = f"did you mean {headers[0]}?" if headers else f"velocity= takes a file, {' or '.join(STANDARD_MODELS)}"
        raise InputError(f"{source}: no such file; {hint}")
    return check_velocity(read_model_file(path) or read_table(path, VELOCITY_COLUMNS, "speeds"), notes, vp_vs)


def velocity_of_run(folder: Path) -> str | None:
    """What ``velocity=`` takes for a folder's own model. Of a standard one a run keeps only the name."""
    if (table := folder / "velocity.csv").is_file():
        return str(table)
    config = folder / "config.yaml"
    named = re.search(r"(?m)^velocity: (\w+)$", read_text(config)) if config.is_file() else None
    return named[1] if named and named[1].lower() in STANDARD_MODELS else None


def load_waveforms(source: Any, notes: Notes, period_s: tuple[float, float] = (-math.inf, math.inf)) -> Waveforms:
    if isinstance(source, obspy.Stream | obspy.Trace):
        segments = segments_of(obspy.Stream(source))
        if not segments:
            raise InputError("the stream holds no samples")
        return WaveformsInMemory(segments)
    return Archive(str(as_path(source, "waveforms")), notes, period_s)


def table_in(folder: Path, *names: str) -> Path | None:
    """The first of these tables that the folder holds, gzipped or not."""
    paths = (folder / f"{name}{ending}" for name in names for ending in (".csv", ".csv.gz"))
    return next((path for path in paths if path.is_file()), None)
