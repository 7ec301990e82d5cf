"""``compare``."""

from seisml.errors import Notes, log
from seisml.evaluate.compare import Comparison, compare_bulletins
from seisml.io.inputs import as_path
from seisml.pipeline.reporting import write_comparison
from seisml.settings import CompareSettings
from seisml.store.bulletins import open_bulletin
from seisml.tables.times import period_s


def run_comparison(settings: CompareSettings) -> Comparison:
    notes, period = Notes(), period_s(settings.start, settings.end)
    ours = open_bulletin(settings.bulletin, notes).during(period)
    theirs = open_bulletin(settings.reference, notes, "reference").during(period)
    for note in notes:
        log.warning("Note: %s", note)
    comparison = compare_bulletins(ours, theirs, settings.match, settings.max_seconds, settings.max_km)
    if settings.out is not None:
        write_comparison(as_path(settings.out, "out"), comparison)
    return comparison
