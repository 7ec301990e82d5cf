"""``run``, ``detect`` and ``associate``: the loop over stored data, from the settings to a finished folder."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from seisml import __version__
from seisml.errors import InputError, listing, log
from seisml.evaluate.compare import Comparison
from seisml.io.inputs import as_path
from seisml.pipeline.chapters import chapters
from seisml.pipeline.executors import Map, executor
from seisml.pipeline.format_1 import has_same_waveforms
from seisml.pipeline.job import AnyRun, Job, prepare
from seisml.pipeline.loop import Gatherer, stitched
from seisml.pipeline.spans import Span, arrival_spans
from seisml.pipeline.tasks import ASSOCIATION_CODE, DETECTION_CODE, Tasks
from seisml.pipeline.writer import RunWriter
from seisml.report.page import write_report
from seisml.report.scores import score_run
from seisml.result import Result
from seisml.settings import DetectSettings, config_of, input_paths
from seisml.source.size import units
from seisml.store.run_folder import GrowingFiles, RunFolder, sole_writer
from seisml.store.work import method_digest
from seisml.tables.times import duration_text, iso


def run_and_summarise(settings: AnyRun) -> str:
    main_file = "arrivals.csv" if isinstance(settings, DetectSettings) else "report.html"
    return f"{run_to_folder(settings)}\nSee {as_path(settings.out, 'out') / main_file}"


def run_to_folder(settings: AnyRun, tables_only: bool = False, span_s: float | None = None) -> Result:
    began_s = time.perf_counter()
    path, job = as_path(settings.out, "out"), prepare(settings, span_s)
    with sole_writer(path):
        folder = RunFolder(path, job.identity, settings.overwrite, input_paths(settings))
        end_s = job.reported_s[1] if job.spans_s else 0.0
        finished = folder.earlier if folder.earlier and folder.earlier.get("finished") else None
        if finished and _is_done(job, finished, end_s, path):
            log.info("%s already holds this run; add overwrite=true to do it again", path)
            if comparison := _score(job, path):
                folder.write_manifest(**finished | {"scores": str(comparison).splitlines()})
            return Result(path)
        if not finished:
            folder.write_manifest(finished=False)
        folder.forget_scores()
        with folder.logging():
            folder.write_config(config_of(settings))
            summary, scores = _process(job, folder, tables_only)
            summary.append(f"Took {duration_text(time.perf_counter() - began_s)}")
            folder.write_manifest(
                finished=True,
                method=_method(),
                end_s=end_s,
                origins_s=job.origins_s,
                summary=summary,
                scores=scores,
                notes=list(job.notes),
                digested_s=job.digested_s,
                waveforms_digest=job.waveforms_digest(job.digested_s),
                recorded_s=job.recorded_s(end_s),
            )
            log.debug("\n".join([*summary, *scores, *job.notes]))
    return Result(path)


def _is_done(job: Job, earlier: dict[str, Any], end_s: float, path: Path) -> bool:
    """Whether a finished run has had these very data. More or mended data renew it; with fewer, it is left as it is."""
    way_out = "choose another folder, or add overwrite=true"
    if end_s < earlier["end_s"]:
        raise InputError(f"{path}: holds a longer run, to {iso(earlier['end_s'])}; {way_out}")
    now_s = job.recorded_s(earlier["end_s"])
    lost_s = {name: lost for name, had_s in earlier["recorded_s"].items() if (lost := had_s - now_s.get(name, 0)) > 0}
    if lost_s:
        raise InputError(
            f"{path}: its run had {duration_text(sum(lost_s.values()))} of waveforms that are no longer there, "
            f"of {listing(lost_s, 3)}; {way_out}"
        )
    # An upgrade leaves a finished run alone, but an edit to this version's code or parameters is meant to show.
    if earlier["seisml"] == __version__ and earlier.get("method", _method()) != _method():
        return False
    if end_s != earlier["end_s"] or now_s != earlier["recorded_s"]:
        return False
    if earlier["format_version"] == 1:
        return has_same_waveforms(job, earlier["waveforms_digest"])
    # Each version reads its own context about a period, so another's is judged by what it read.
    range_s = job.digested_s if earlier["seisml"] == __version__ else earlier.get("digested_s", job.digested_s)
    return bool(job.waveforms_digest(range_s) == earlier["waveforms_digest"])


def _method() -> str:
    return method_digest(*DETECTION_CODE, *ASSOCIATION_CODE)


def _process(job: Job, folder: RunFolder, tables_only: bool) -> tuple[list[str], list[str]]:
    """Returns the lines of the summary, and of the scores."""
    if job.association is not None and sum(end_s - start_s for start_s, end_s in job.spans_s) > 3 * 3600:
        # A short run says it soon enough, in its summary.
        log.info("Grid: %s", job.association.space.grid.describe())
    if job.association is not None and (lateral := job.association.space.predictor.lateral):
        _ = lateral.tables  # now, on all threads, or else every worker would solve them for itself
    tasks = Tasks(folder.work.resolve(), job.detection, job.association, job.earlier_work, job.large)
    with executor(job.settings.executor, tasks, job.settings, job.n_pieces) as run:
        writer, events = _write(job, folder.path, run, tables_only, units.Verdict())
        if verdict := units.verdict_on(writer.tallied):  # known only now; the pieces of work are kept, so this is quick
            writer, events = _write(job, folder.path, run, tables_only, verdict)
    for note in units.notes_on(writer.tallied):
        job.notes.add(note)

    summary = writer.summary(events)
    comparison = _score(job, folder.path)
    if job.association is not None and not tables_only:
        write_report(
            folder.path / "report.html",
            summary,
            list(job.notes),
            chapters(job, events, writer.featured, comparison, folder.path, writer.health),
            events,
        )
    return summary, str(comparison).splitlines() if comparison else []


def _write(job: Job, path: Path, run: Map, tables_only: bool, verdict: units.Verdict) -> tuple[RunWriter, pd.DataFrame]:
    with GrowingFiles(path) as files:
        writer = RunWriter(job, files, not tables_only, verdict)
        spans = map(writer.add_span, _spans(job, run))
        if job.association is None:
            for _ in spans:
                pass
        else:
            before = None
            for result in run("associate", Gatherer(job.association.space.timing, job.period_s).blocks(spans)):
                writer.add_events(stitched(result, before).during(job.period_s))
                writer.add_block(result)
                before = result
        return writer, writer.finish()


def _spans(job: Job, run: Map) -> Iterator[Span]:
    spans = run("detect", job.spans_s) if job.arrivals is None else arrival_spans(job.arrivals, job.spans_s)
    yield from tqdm(spans, "Working", len(job.spans_s), unit="span", delay=2, leave=False, disable=None)


def _score(job: Job, path: Path) -> Comparison | None:
    """Against the part of the reference that the data could have shown."""
    if job.reference is None or job.association is None:
        return None
    return score_run(path, job.settings, job.reference.during(job.origins_s or (-math.inf, math.inf)), job.notes)
