"""``export``."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from seisml.errors import InputError, Notes, counted, listing
from seisml.io import css, geojson, hypodd, ims, nonlinloc, quakeml
from seisml.io.archive import find_files
from seisml.io.csv_table import table_text
from seisml.io.files import writing
from seisml.io.fixed_width import shared_codes
from seisml.io.inputs import as_path, load_stations, table_in
from seisml.pipeline.bulletins import open_bulletin
from seisml.result import Result
from seisml.settings import ExportSettings
from seisml.store.folder_layout import MANIFEST, run_files
from seisml.store.owned_files import OwnedFiles
from seisml.tables.bulletin import Bulletin, used_weights
from seisml.tables.columns import empty
from seisml.tables.stations import STATION_COLUMNS, sites, station_ids, with_listed_networks
from seisml.tables.times import period_s

_BY_SUFFIX = {
    **dict.fromkeys(("", ".xml", ".qml", ".quakeml"), "quakeml"),
    ".ims": "ims",
    ".isf": "ims",
    ".obs": "nonlinloc",
    ".pha": "hypodd",
    ".geojson": "geojson",
    ".json": "geojson",
}
_SELF_DESCRIBING = ("quakeml", "geojson")  # these hold flags and network codes
_STATIONS = "station.dat"
_WRITERS = {"quakeml": quakeml, "ims": ims, "nonlinloc": nonlinloc, "geojson": geojson}


@dataclass(frozen=True)
class Exported:
    paths: list[Path]
    summary: str
    notes: Notes

    def __str__(self) -> str:
        return "\n".join([self.summary, *self.notes.lines()])


def run_export(settings: ExportSettings) -> Exported:
    notes, out = Notes(), as_path(settings.out, "out")
    form = _BY_SUFFIX.get(out.suffix.lower()) if settings.format == "auto" else settings.format
    if form is None:
        forms = listing(["css", "hypodd", *_WRITERS], 6)
        raise InputError(f"out={out}: {out.suffix} names no format; add format= with one of {forms}")
    if settings.stations is not None and form != "hypodd":
        raise InputError(f"stations= is for hypoDD's station.dat, and does not apply to {form}")
    bulletin = open_bulletin(settings.run, notes, "run").during(period_s(settings.start, settings.end))
    if form not in _SELF_DESCRIBING:
        bulletin = _what_fits(bulletin, form, notes)
    files: dict[Path, Iterable[str]]
    if form == "css":
        files = {Path(f"{out}.{name}"): [text] for name, text in css.css_tables(bulletin).items()}
    elif form == "hypodd":
        files = _hypodd_files(bulletin, settings, out, notes)
    else:
        files = {out: _WRITERS[form].document(bulletin)}
    owned = OwnedFiles(out.parent, f".{out.name}.seisml.json")
    # Exports of one network may share a station.dat: the same content is no clash, and it is never removed.
    taken = [path for path in files if path.exists() and path.name != _STATIONS]
    earlier = [name for name in owned.names() if name != _STATIONS]
    at_risk = {path.resolve() for path in (*taken, *(out.parent / name for name in earlier)) if path.exists()}
    if at_risk and _is_read(at_risk, settings.run):
        raise InputError(f"{settings.run}: this input would be replaced by out={out}; choose another path")
    if taken and not settings.overwrite:
        owned.refuse_clashes(path.name for path in taken)
        raise InputError(f"{taken[0]}: already exists; choose another path, or add overwrite=true")
    with owned.replacing(earlier) as new:
        for path, pieces in files.items():
            with writing(path), (new / path.name).open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(pieces)
    summary = f"Wrote {counted(len(bulletin.events), 'event')} as {form} to {', '.join(map(str, files))}"
    return Exported(list(files), summary, notes)


def _is_read(paths: set[Path], run: Any) -> bool:
    """A run folder stands for its run's own files, and any other folder or a glob for all that it holds."""
    if not isinstance(run, str):
        return False
    if ((given := as_path(run, "run")) / MANIFEST).is_file():
        return bool(paths & {path.resolve() for path in run_files(given).paths()})
    if origin := css.origin_file(given):
        return origin.resolve() in paths
    if given.is_dir() and table_in(given, "events", "reference_events"):
        return False
    return bool(paths & {path.resolve() for path in find_files(run, Notes())})


def _what_fits(bulletin: Bulletin, form: str, notes: Notes) -> Bulletin:
    """In a format that has no field for a rejection, an unassociated pick or a network."""
    if (is_rejected := bulletin.is_rejected).any():
        notes.add(f"{counted(int(is_rejected.sum()), 'rejected event')} left out, since {form} cannot mark one")
        bulletin = bulletin.select(~is_rejected)
    if n_unassociated := len(bulletin.unassociated_picks()):
        notes.add(f"{counted(n_unassociated, 'pick')} that no origin uses left out; quakeml keeps such picks")
    bulletin = bulletin.associated_only()
    if form in ("ims", "css") and (shared := shared_codes(bulletin.arrivals)):
        twins = ", ".join(station_ids(bulletin.arrivals[bulletin.arrivals["station"].isin(shared)]).unique())
        notes.add(f"{form} has no field for the network, so these stations cannot be told apart in it: {twins}")
    return bulletin


def _hypodd_files(bulletin: Bulletin, settings: ExportSettings, out: Path, notes: Notes) -> dict[Path, Iterable[str]]:
    picks, station_path = bulletin.weighted_picks(), out.with_name(_STATIONS)
    is_direct = picks["phase"].str.fullmatch(hypodd.DIRECT_PHASE)
    if n_later := int((~is_direct).sum()):
        notes.add(f"{counted(n_later, 'pick')} of other phases than direct P and S left out, as hypoDD reads no others")
    if n_unused := int((is_direct & (used_weights(picks) == 0)).sum()):
        notes.add(f"{counted(n_unused, 'non-defining pick')} left out, as ph2dt would use them even with weight 0")
    if n_unknown := int(bulletin.events["depth_km"].isna().sum()):
        notes.add(f"{counted(n_unknown, 'event')} with no depth written at 0 km, as hypoDD needs one")
    if out.name.lower() == station_path.name:
        raise InputError(f"out={out}: this is the name of hypoDD's station list; give the phase file another")

    source = _own_stations(settings.run) if settings.stations is None else settings.stations
    stations = empty(STATION_COLUMNS) if source is None else _at_last_event(source, bulletin, notes)
    arrivals = bulletin.arrivals if source is None else with_listed_networks(bulletin.arrivals, stations)
    bulletin = replace(bulletin, arrivals=arrivals)
    files: dict[Path, Iterable[str]] = {
        out: hypodd.document(bulletin, stations),
        out.with_name(f"{out.stem}_ids.csv"): [table_text(hypodd.id_table(bulletin))],
    }
    if source is None:
        notes.add("no station.dat is written, since this bulletin has no station coordinates; add stations=FILE")
        return files
    if unlisted := sorted(set(station_ids(arrivals)) - set(station_ids(stations))):
        notes.add(f"station.dat lacks {listing(unlisted)}, which the station list does not have")
    is_the_input = isinstance(source, str | Path) and as_path(source, "stations").resolve() == station_path.resolve()
    return files if is_the_input else files | {station_path: hypodd.station_lines(bulletin, stations)}


def _own_stations(run: Any) -> Any:
    if isinstance(run, Result):
        return run if len(run._stations) else None
    return table_in(as_path(run, "run"), "stations") if isinstance(run, str) else None


def _at_last_event(source: Any, bulletin: Bulletin, notes: Notes) -> pd.DataFrame:
    """One row for each station or array, since hypoDD knows of no move."""
    stations = sites(load_stations(source, notes)[0])
    stations = stations[~(stations["start"] > bulletin.events["time"].max())]
    if (has_moved := stations["start"] > bulletin.events["time"].min()).any():
        notes.add(f"{listing(station_ids(stations[has_moved]))} moved in this time; station.dat has the last place")
    return stations.drop_duplicates(["network", "station"], keep="last")
