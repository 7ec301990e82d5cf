"""``check``: what ``run`` would find and do, before any long work. Nothing is written."""

import time
from dataclasses import dataclass

import numpy as np

from seisml.errors import Notes, counted
from seisml.pipeline.detection import TILE_S
from seisml.pipeline.job import Job, prepare
from seisml.settings import CheckSettings
from seisml.tables.times import duration_text, iso
from seisml.tables.waveforms import Channel


@dataclass(frozen=True, repr=False)
class CheckResult:
    """What ``seisml.check`` returns.

    Attributes:
        channels: The channels in the waveforms, as ``network.station.location.channel``.
        stations: The stations with both waveforms and coordinates, as ``network.station``.
        run_time_s: Roughly how long ``run`` would take on one worker.
        summary: Lines on the waveforms, stations, responses, velocity model, grid and time.
        notes: What does not match, and what would be skipped or assumed.
    """

    channels: list[str]
    stations: list[str]
    run_time_s: float
    summary: list[str]
    notes: list[str]

    def __str__(self) -> str:
        return "\n".join([*self.summary, *Notes(self.notes).lines()])

    def __repr__(self) -> str:
        return f"<seisml.CheckResult: {counted(len(self.stations), 'station')}, {counted(len(self.notes), 'note')}>"


def run_check(settings: CheckSettings) -> CheckResult:
    job = prepare(settings)
    assert job.detection is not None and job.association is not None and job.stations is not None
    extents, sites, space = job.detection.waveforms.extents, job.detection.sites, job.association.space
    rates = ", ".join(f"{rate:g}" for rate in sorted(extents["rate_hz"].round(2).unique()))
    channels = sorted({".".join(codes) for codes in extents[list(Channel._fields)].itertuples(index=False)})
    n_channels, run_time_s = len(channels), _estimate_s(job)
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
        f"Velocity model: {space.predictor.table.model.name}" + (", in 3-D" if space.predictor.lateral else ""),
        f"Grid: {space.grid.describe()}",
        (
            f"Time: roughly {duration_text(run_time_s, digits=2)} on one "
            "worker, from a trial on a few minutes of the data"
        ),
    ]
    if len(sites) < 3:
        job.notes.add("locating an event takes three stations")
    return CheckResult(channels, sorted(site.name for site in sites), run_time_s, lines, list(job.notes))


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
