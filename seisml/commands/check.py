"""``check``: what ``run`` would find and do, before any long work. Nothing is written."""

import time

import numpy as np

from seisml.errors import counted
from seisml.pipeline.detection import TILE_S
from seisml.pipeline.job import Job, prepare
from seisml.settings import CheckSettings
from seisml.tables.times import duration_text, iso


def run_check(settings: CheckSettings) -> str:
    job = prepare(settings)
    assert job.detection is not None and job.association is not None and job.stations is not None
    extents, sites, space = job.detection.waveforms.extents, job.detection.sites, job.association.space
    rates = ", ".join(f"{rate:g}" for rate in sorted(extents["rate_hz"].round(2).unique()))
    n_channels = len(extents.drop_duplicates(["network", "station", "location", "channel"]))
    n_responses = sum(any(epoch.counts_per_m_s for epoch in epochs) for epochs in job.detection.instruments.values())
    lines = [
        f"Waveforms: {counted(n_channels, 'channel')} at {rates} Hz, from {iso(job.data_s[0])} to {iso(job.data_s[1])}",
        (
            f"Stations: {len(sites):,} with both waveforms and coordinates, spanning "
            f"{float(f'{space.predictor.network.aperture_km:.3g}'):,g} km"
        ),
        f"Responses: {counted(n_responses, 'channel')}"
        if n_responses
        else "Responses: none, so there will be no magnitudes",
        f"Velocity model: {space.predictor.table.model.name}",
        f"Grid: {space.grid.describe()}",
        (
            f"Time: roughly {duration_text(_estimate_s(job), digits=2)} on one "
            "worker, from a trial on a few minutes of the data"
        ),
    ]
    if len(sites) < 3:
        job.notes.add("locating an event takes three stations")
    return "\n".join([*lines, *job.notes.lines()])


def _estimate_s(job: Job) -> float:
    """Both stages are timed on one tile in the middle of the data."""
    assert job.detection is not None and job.association is not None
    extents = job.detection.waveforms.extents
    start_s, end_s = (extents[edge].clip(*job.period_s) for edge in ("start_s", "end_s"))
    longest = int(np.argmax(end_s - start_s))
    first_s = (start_s.iloc[longest] + end_s.iloc[longest]) / 2 // TILE_S * TILE_S
    tile_s, began_s = (first_s, first_s + TILE_S), time.perf_counter()
    span = job.detection(tile_s)
    job.association.events(span, tile_s, job.association.scan(span))
    in_tile_s = float((end_s.clip(*tile_s) - start_s.clip(*tile_s)).sum())
    return 8 + (time.perf_counter() - began_s) * float((end_s - start_s).sum()) / max(in_tile_s, 1)
