"""``export``."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from seisml.errors import InputError, Notes, counted, listing
from seisml.io import css, geojson, hypodd, ims, nonlinloc, quakeml
from seisml.io.files import atomic
from seisml.io.inputs import as_path
from seisml.pipeline.bulletins import as_reviewed, open_bulletin
from seisml.result import Result
from seisml.settings import ExportSettings
from seisml.tables.stations import station_ids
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
_WRITERS = {"quakeml": quakeml, "ims": ims, "nonlinloc": nonlinloc, "hypodd": hypodd, "geojson": geojson}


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
        raise InputError(f"out={out}: {out.suffix} names no format; add format= with one of css, {listing(_WRITERS)}")
    run = settings.run
    whole = (
        as_reviewed(run._bulletin(), run.folder, notes) if isinstance(run, Result) else open_bulletin(run, notes, "run")
    )
    bulletin = whole.during(period_s(settings.start, settings.end)).associated_only()
    is_rejected = bulletin.is_rejected
    if form not in _SELF_DESCRIBING and is_rejected.any():
        notes.add(f"{counted(int(is_rejected.sum()), 'rejected event')} left out, since {form} cannot mark one")
        bulletin = bulletin.select(~is_rejected).associated_only()
    codes = bulletin.arrivals[["network", "station"]].drop_duplicates()
    if form not in _SELF_DESCRIBING and codes["station"].duplicated().any():
        twins = ", ".join(station_ids(codes[codes["station"].duplicated(keep=False)]))
        notes.add(f"{form} has no field for the network, so these stations cannot be told apart in it: {twins}")
    phases = bulletin.associations["phase"]
    if form == "hypodd" and len(later := phases[~phases.str.fullmatch(hypodd.DIRECT_PHASE)]):
        notes.add(
            f"{counted(len(later), 'pick')} of other phases than direct P and S left out, as hypoDD reads no others"
        )
    files: dict[Path, Iterable[str]]
    if form == "css":
        files = {Path(f"{out}.{name}"): [text] for name, text in css.css_tables(bulletin).items()}
    else:
        files = {out: _WRITERS[form].document(bulletin)}
    if not settings.overwrite and (taken := next((path for path in files if path.exists()), None)):
        raise InputError(f"{taken}: already exists; choose another path, or add overwrite=true")
    for path, pieces in files.items():
        with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
            file.writelines(pieces)
    summary = f"Wrote {counted(len(bulletin.events), 'event')} as {form} to {', '.join(map(str, files))}"
    return Exported(list(files), summary, notes)
