"""Knowing a finished run of 0.1 or 0.2, whose digest is of its files' sizes and dates and not of their samples."""

from itertools import product
from typing import Any

from seisml.pipeline.job import Job
from seisml.store.work import digest
from seisml.tables.waveforms import EXTENT_FIELDS

# As they were in 0.1, whatever they become.
_SPAN_S, _BEFORE_S, _AFTER_S = 3600.0, 44.0, 11.36
_SPANS_MORE = (0, 1, -1, 2, -2, 3)  # budget: its context about a period was within a few spans of today's


def has_same_files(job: Job, manifest: dict[str, Any]) -> bool:
    """The digest is of the whole spans that the run read. Where it did not store which, the likely ones are tried."""
    if job.detection is None or not job.spans_s:
        return not manifest["waveforms_digest"]
    # Those releases went on without a file that they could not open, or without the rest of a damaged one.
    if any("damaged" in note or "cannot be read" in note for note in manifest["notes"]):
        return False
    first, last = job.spans_s[0][0] // _SPAN_S, -(-job.spans_s[-1][1] // _SPAN_S)
    likely_s = [
        ((first - before) * _SPAN_S - _BEFORE_S, (last + after) * _SPAN_S + _AFTER_S)
        for before, after in product(_SPANS_MORE, repeat=2)
    ]
    if manifest["format_version"] > 1:
        likely_s = [manifest.get("digested_s") or job.detection.needed_for((first * _SPAN_S, last * _SPAN_S))]
    return any(
        digest(job.detection.extents_within(range_s)[list(EXTENT_FIELDS)]) == manifest["waveforms_digest"]
        for range_s in likely_s
    )
