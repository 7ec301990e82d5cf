"""``run``, ``detect`` and ``associate``: the loop over stored data, from the settings to a finished folder."""

import json
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from seisml import __version__
from seisml.errors import InputError, listing, log
from seisml.evaluate.compare import Comparison, compare_bulletins
from seisml.io.bulletins import load_bulletin
from seisml.io.inputs import as_path
from seisml.pipeline.chapters import chapters
from seisml.pipeline.earlier_releases import has_same_files
from seisml.pipeline.executors import Map, executor
from seisml.pipeline.job import AnyRun, Job, prepare
from seisml.pipeline.loop import Gatherer, stitched
from seisml.pipeline.spans import Span, arrival_spans
from seisml.pipeline.tasks import ASSOCIATION_CODE, DETECTION_CODE, Tasks
from seisml.pipeline.writer import RunWriter
from seisml.report.page import write_report
from seisml.report.scores import write_scores
from seisml.result import Result
from seisml.settings import DetectSettings, config_of
from seisml.source.size import units
from seisml.store.run_folder import WAY_OUT, GrowingFiles, RunFolder, sole_writer
from seisml.store.work import method_digest
from seisml.tables.times import duration_text, iso


def run_and_summarise(settings: AnyRun) -> str:
    main_file = "arrivals.csv" if isinstance(settings, DetectSettings) else "report.html"
    return f"{run_to_folder(settings)}\nSee {as_path(settings.out, 'out') / main_file}"


def run_to_folder(settings: AnyRun, tables_only: bool = False, span_s: float | None = None) -> Result:
    began_s = time.perf_counter()
    path, job = as_path(settings.out, "out"), prepare(settings, span_s)
    with sole_writer(path):
        folder = RunFolder(path, job.identity, settings)
        # Taken before the work, so that a file which changes during it shows as changed the next time.
        state = {
            "method": _method(),
            "end_s": job.reported_s[1] if job.spans_s else 0.0,
            "recorded_s": job.recorded_s(job.reported_s[1]) if job.spans_s else {},
            "digested_s": job.digested_s,
            "samples_digest": job.samples_digest(job.digested_s),
            "setup_digest": job.setup_digest,
        }
        if folder.earlier and folder.earlier.get("finished") and _is_done(job, folder, folder.earlier, state):
            log.info("%s already holds this run; add overwrite=true to do it again", path)
            if comparison := _compare(job, path):
                write_scores(folder, settings, comparison)
                folder.write_manifest(**folder.earlier | {"scores": str(comparison).splitlines()})
            return Result(path)
        folder.begin(config_of(settings))
        with folder.logging():
            with folder.new_results() as new:
                summary, comparison = _process(job, folder.work, new, tables_only)
                folder.forget_scores()
            if comparison:
                write_scores(folder, settings, comparison)
            scores = str(comparison).splitlines() if comparison else []
            summary.append(f"Took {duration_text(time.perf_counter() - began_s)}")
            folder.write_manifest(
                finished=True, **state, origins_s=job.origins_s, summary=summary, scores=scores, notes=list(job.notes)
            )
            log.debug("\n".join([*summary, *scores, *job.notes]))
    return Result(path)


def _is_done(job: Job, folder: RunFolder, earlier: dict[str, Any], now: dict[str, Any]) -> bool:
    """Whether a finished run has had these very data. More or mended data renew it; with fewer, it is left as it is."""
    if now["end_s"] < earlier["end_s"]:
        raise InputError(f"{folder.path}: holds a longer run, to {iso(earlier['end_s'])}; {WAY_OUT}")
    now_s = job.recorded_s(earlier["end_s"])
    lost_s = {name: lost for name, had_s in earlier["recorded_s"].items() if (lost := had_s - now_s.get(name, 0)) > 0}
    if lost_s:
        raise InputError(
            f"{folder.path}: its run had {duration_text(sum(lost_s.values()))} of waveforms that are no longer there, "
            f"of {listing(lost_s, 3)}; {WAY_OUT}"
        )
    tables = ("arrivals.csv", "events.csv", "associations.csv") if job.association else ("arrivals.csv",)
    if not (folder.files.is_whole() and all((folder.path / name).exists() for name in tables)):
        return False
    if earlier["seisml"] == __version__:  # so an edit to this version's code or parameters shows too
        return json.loads(json.dumps(now)) == {name: earlier.get(name) for name in now}
    # An upgrade leaves a finished run alone. Each version reads its own context, so it is judged by what it read.
    if now["end_s"] != earlier["end_s"] or now_s != earlier["recorded_s"]:
        return False
    if "samples_digest" in earlier:
        return bool(job.samples_digest(earlier["digested_s"]) == earlier["samples_digest"])
    return has_same_files(job, earlier)


def _method() -> str:
    return method_digest(*DETECTION_CODE, *ASSOCIATION_CODE)


def _process(job: Job, work: Path, out: Path, tables_only: bool) -> tuple[list[str], Comparison | None]:
    """Returns the lines of the summary, and how the bulletin compares with the reference."""
    if job.association is not None and sum(end_s - start_s for start_s, end_s in job.spans_s) > 3 * 3600:
        # A short run says it soon enough, in its summary.
        log.info("Grid: %s", job.association.space.grid.describe())
    if job.association is not None and (lateral := job.association.space.predictor.lateral):
        _ = lateral.tables  # now, on all threads, or else every worker would solve them for itself
    tasks = Tasks(work.resolve(), job.detection, job.association, job.earlier_work, job.large)
    with executor(job.settings.executor, tasks, job.settings, job.n_pieces) as run:
        writer, events = _write(job, out, tasks, run, tables_only, units.Verdict())
        if verdict := units.verdict_on(writer.tallied):  # known only now; the pieces of work are kept, so this is quick
            writer, events = _write(job, out, tasks, run, tables_only, verdict)
    for note in units.notes_on(writer.tallied):
        job.notes.add(note)

    summary = writer.summary(events)
    comparison = _compare(job, out)
    if job.association is not None and not tables_only:
        write_report(
            out / "report.html",
            summary,
            list(job.notes),
            chapters(job, events, writer.featured, comparison, out, writer.health),
            events,
        )
    return summary, comparison


def _write(
    job: Job, path: Path, tasks: Tasks, run: Map, tables_only: bool, verdict: units.Verdict
) -> tuple[RunWriter, pd.DataFrame]:
    with GrowingFiles(path) as files:
        writer = RunWriter(job, files, not tables_only, verdict)
        spans = map(writer.add_span, _spans(job, run))
        if job.association is None:
            for _ in spans:
                pass
        else:
            before = None
            blocks = Gatherer(job.association.space.timing, job.period_s).blocks(spans)
            for result in run("associate", map(tasks.stamped, blocks)):
                writer.add_block(result, stitched(result, before).during(job.period_s))
                before = result
        return writer, writer.finish()


def _spans(job: Job, run: Map) -> Iterator[Span]:
    spans = run("detect", job.spans_s) if job.arrivals is None else arrival_spans(job.arrivals, job.spans_s)
    yield from tqdm(spans, "Working", len(job.spans_s), unit="span", delay=2, leave=False, disable=None)


def _compare(job: Job, path: Path) -> Comparison | None:
    """Against the part of the reference that the data could have shown."""
    if job.reference is None or job.association is None:
        return None
    reference = job.reference.during(job.origins_s or (-math.inf, math.inf))
    return compare_bulletins(load_bulletin(path, job.notes), reference)
