"""Station health in a run over stored data."""

import pandas as pd

from seisml.pipeline.health.channels import ChannelTally, displaced_channels
from seisml.pipeline.health.problems import Problem
from seisml.pipeline.health.tally import Health, HealthTally
from seisml.pipeline.job import Job
from seisml.pipeline.spans import Span
from seisml.store.run_folder import GrowingFiles
from seisml.tables.stations import station_ids

_SILENT = "dead station: its waveforms are constant, or too short to use"


class RunHealth:
    def __init__(self, job: Job) -> None:
        self._job, self._channels = job, ChannelTally()
        self._sites = job.detection.sites if job.detection else []
        if job.association is None:
            codes = [(site.network, site.station) for site in self._sites]
            self.tally = HealthTally(pd.DataFrame(codes, columns=["network", "station"], dtype=str), None)
        else:
            self.tally = HealthTally(job.association.space.predictor.network.table, job.association.space.predictor)

    def add_span(self, span: Span, arrivals: pd.DataFrame) -> None:
        """``arrivals`` are those of the span that the run keeps."""
        self.tally.add_arrivals(arrivals)
        self._channels.add(span.channel_states, self._job.period_s)

    def write(self, files: GrowingFiles, availability: pd.DataFrame | None) -> Health:
        job = self._job
        known = [*self._channels.problems(), *displaced_channels(job.instruments, job.reported_s)]
        if job.detection is not None and availability is not None:
            extents, heard = job.detection.waveforms.extents, set(station_ids(availability))
            during = extents[(extents["start_s"] < job.period_s[1]) & (extents["end_s"] > job.period_s[0])]
            recorded = set(zip(during["network"], during["station"], strict=True))
            silent = [site for site in self._sites if site.name not in heard and recorded & set(site.recorded_as)]
            known += [Problem(site.name, _SILENT) for site in silent]
        health = self.tally.finish(known, availability)
        health.write(files, job.clocks.given)
        return health
