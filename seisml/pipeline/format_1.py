"""Knowing a finished run of format 1 by its waveforms."""

from itertools import product

from seisml.pipeline.job import Job

# As they were in that format, whatever they become.
_SPAN_S, _BEFORE_S, _AFTER_S = 3600.0, 44.0, 11.36
_SPANS_MORE = (0, 1, -1, 2, -2, 3)  # budget: its context about a period was within a few spans of today's


def has_same_waveforms(job: Job, stored_digest: str) -> bool:
    """The digest is of the whole spans that the run read. It did not store which, so the likely ones are tried."""
    if job.detection is None or not job.spans_s:
        return not stored_digest
    first, last = job.spans_s[0][0] // _SPAN_S, -(-job.spans_s[-1][1] // _SPAN_S)
    return any(
        job.detection.digest_within(((first - before) * _SPAN_S - _BEFORE_S, (last + after) * _SPAN_S + _AFTER_S))
        == stored_digest
        for before, after in product(_SPANS_MORE, repeat=2)
    )
