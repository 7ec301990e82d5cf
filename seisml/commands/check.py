"""``check``: what ``run`` would find and do, before any long work. Nothing is written."""

import math
from dataclasses import dataclass

from seisml.errors import Notes, counted
from seisml.pipeline.estimate import estimate
from seisml.pipeline.job import prepare
from seisml.process import free_memory_bytes
from seisml.settings import CheckSettings
from seisml.tables.times import duration_text, iso
from seisml.tables.waveforms import Channel


@dataclass(frozen=True, repr=False)
class CheckResult:
    """What ``seisml.check`` returns.

    Attributes:
        channels: The channels in the waveforms, as ``network.station.location.channel``.
        stations: The stations with both waveforms and coordinates, as ``network.station``.
        run_time_s: Roughly how long ``run`` would take, on the cores that it would use.
        summary: Lines on the waveforms, stations, responses, velocity model, grid, time and memory.
        notes: What does not match, and what would be skipped or assumed.
        memory_bytes: Roughly how much memory ``run`` would need, in all its processes.
    """

    channels: list[str]
    stations: list[str]
    run_time_s: float
    summary: list[str]
    notes: list[str]
    memory_bytes: float = math.nan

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
    n_channels, cost = len(channels), estimate(job)
    n_responses = len(job.detection.waveforms.with_response)
    lines = [
        f"Waveforms: {counted(n_channels, 'channel')} at {rates} Hz, from {iso(job.data_s[0])} to {iso(job.data_s[1])}",
        (
            f"Stations: {len(sites):,} with both waveforms and coordinates; the listed ones span "
            f"{float(f'{space.predictor.network.aperture_km:.3g}'):,g} km"
        ),
        f"Responses: {counted(n_responses, 'channel')} of the {n_channels:,} recorded"
        if n_responses
        else "Responses: none, so there will be no magnitudes",
        f"Velocity model: {space.predictor.table.model.name}" + (", in 3-D" if space.predictor.lateral else ""),
        f"Grid: {space.grid.describe()}",
        f"Time: roughly {duration_text(cost.time_s, digits=2)} on {counted(cost.n_workers, 'worker')}, "
        "from a trial on part of the data",
        f"Memory: roughly {cost.memory_bytes / 2**30:.1f} GiB",
    ]
    if settings.start or settings.end:
        lines.insert(1, f"Period: from {iso(job.reported_s[0])} to {iso(job.reported_s[1])}")
        if not any(job.recorded_s(job.reported_s[1]).values()):
            job.notes.add("the period lies in a gap of the waveforms")
    if cost.memory_bytes > free_memory_bytes():
        job.notes.add(
            f"only {free_memory_bytes() / 2**30:.1f} GiB of memory is free; fewer threads or stations need less"
        )
    if len(sites) < 3:
        job.notes.add("locating an event takes three stations")
    names = sorted(site.name for site in sites)
    return CheckResult(channels, names, cost.time_s, lines, list(job.notes), cost.memory_bytes)
