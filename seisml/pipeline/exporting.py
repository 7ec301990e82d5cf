"""``export``."""

from collections.abc import Iterable
from pathlib import Path

from seisml.errors import InputError, Notes, counted
from seisml.io import css, geojson, hypodd, ims, nonlinloc, quakeml
from seisml.io.files import atomic
from seisml.io.inputs import as_path
from seisml.settings import ExportSettings
from seisml.store.bulletins import open_bulletin
from seisml.tables.stations import station_ids
from seisml.tables.times import period_s

_WRITERS = {"quakeml": quakeml, "ims": ims, "nonlinloc": nonlinloc, "hypodd": hypodd, "geojson": geojson}


def run_export(settings: ExportSettings) -> str:
    notes, out = Notes(), as_path(settings.out, "out")
    bulletin = (
        open_bulletin(settings.run, notes, "run").during(period_s(settings.start, settings.end)).associated_only()
    )
    codes = bulletin.arrivals[["network", "station"]].drop_duplicates()
    if settings.format not in ("quakeml", "geojson") and codes["station"].duplicated().any():
        twins = ", ".join(station_ids(codes[codes["station"].duplicated(keep=False)]))
        notes.add(
            f"{settings.format} has no field for the network, so these stations cannot be told apart in it: {twins}"
        )
    files: dict[Path, Iterable[str]]
    if settings.format == "css":
        files = {Path(f"{out}.{name}"): [text] for name, text in css.css_tables(bulletin).items()}
    else:
        files = {out: _WRITERS[settings.format].document(bulletin)}
    if not settings.overwrite and (taken := next((path for path in files if path.exists()), None)):
        raise InputError(f"{taken}: already exists; choose another path, or add overwrite=true")
    for path, pieces in files.items():
        with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
            file.writelines(pieces)
    return "\n".join(
        [
            f"Wrote {counted(len(bulletin.events), 'event')} to {', '.join(map(str, files))}",
            *notes.lines(),
        ]
    )
