"""``compare``."""

from pathlib import Path

from seisml.errors import Notes, counted, log
from seisml.evaluate.compare import Comparison, compare_bulletins
from seisml.io.inputs import as_path
from seisml.report.scores import write_comparison
from seisml.result import Result
from seisml.settings import CompareSettings
from seisml.store.bulletins import open_automatic, open_reference
from seisml.store.folder_layout import comparison_files
from seisml.store.run_folder import read_manifest
from seisml.tables.times import period_s


def run_comparison(settings: CompareSettings) -> Comparison:
    notes, period = Notes(), period_s(settings.start, settings.end)
    ours = open_automatic(settings.bulletin, notes).during(period)
    theirs = open_reference(settings.reference, notes).during(period)
    if origins_s := _origins_s(settings.bulletin):
        n_given, theirs = len(theirs.events), theirs.during((origins_s[0], origins_s[1]))
        if n_outside := n_given - len(theirs.events):
            notes.add(f"{counted(n_outside, 'reference event')} outside the time that the run covers left out")
    for note in notes:
        log.warning("Note: %s", note)
    comparison = compare_bulletins(ours, theirs, settings.match, settings.max_seconds, settings.max_km)
    if settings.out is not None:
        write_comparison(comparison_files(as_path(settings.out, "out")), comparison)
    return comparison


def _origins_s(bulletin: object) -> list[float] | None:
    if isinstance(bulletin, Result):
        return bulletin._manifest.get("origins_s")
    return (read_manifest(Path(bulletin).expanduser()) or {}).get("origins_s") if isinstance(bulletin, str) else None
