"""Writing a run's results as they come, while keeping only what the summary and the report need."""

import math
from collections import Counter

import pandas as pd

from seisml.associators.unexplained import LOUD_COLUMNS, loud_notes
from seisml.batching import tensor
from seisml.earth.network import places
from seisml.errors import counted, listing
from seisml.io import quakeml
from seisml.pipeline.arrival_file import ArrivalFile
from seisml.pipeline.association import BlockResult
from seisml.pipeline.delays import DelayTally
from seisml.pipeline.health.archive import RunHealth
from seisml.pipeline.job import Job
from seisml.pipeline.loop import joined
from seisml.pipeline.search_space import SearchSpace
from seisml.pipeline.spans import Span, available_between, between
from seisml.report.page import largest_first
from seisml.source.screening import screened_reasons, screened_table
from seisml.source.size import units
from seisml.store.run_folder import GrowingFiles
from seisml.tables.arrivals import AVAILABILITY_COLUMNS
from seisml.tables.bulletin import EVENT_COLUMNS, Bulletin
from seisml.tables.columns import concat_rows, empty
from seisml.tables.sizes import SIZE_TABLES
from seisml.tables.stations import station_ids
from seisml.tables.times import duration_text, iso

_FEATURED = 6
# Events are written many blocks at a time, since one costs nearly as much as a hundred. These limits bound memory.
_MOST_BLOCKS, _MOST_ARRIVALS = 100, 20_000


def location_lines(events: pd.DataFrame, space: SearchSpace) -> list[str]:
    """Of a summary: the events whose places need care."""
    lines, device = [], space.predictor.network.device
    if n_edge := int(events["flags"].str.contains("edge").sum()):
        lines.append(
            f"{counted(n_edge, 'event')} on the grid's edge, flagged: see grid.margin_km and grid.max_depth_km"
        )
    if n_free := int(events["flags"].str.contains("depth_unconstrained").sum()):
        lines.append(f"{counted(n_free, 'event')} flagged depth_unconstrained: see depth_from_km and depth_to_km")
    if n_held := int(events["flags"].str.contains("at_ground").sum()):
        lines.append(
            f"{counted(n_held, 'event')} flagged at_ground: the picks would fit above the ground; "
            "give ground_m for any sensor in a borehole"
        )
    if volume := space.predictor.table.model.volume:
        position_km = volume.position_km(places(events, device), tensor(events["depth_km"].fillna(0), device))
        if n_beyond := int(volume.beyond_km(position_km).any(1).sum()):
            lines.append(
                f"{counted(n_beyond, 'event')} beyond the 3-D model's edge, where times go on smoothly in its 1-D mean"
            )
    return lines


class RunWriter:
    def __init__(self, job: Job, files: GrowingFiles, with_quakeml: bool, verdict: units.Verdict) -> None:
        self._verdict, self._tallies = verdict, [pd.DataFrame()]
        self._job, self._files = job, files
        self._with_quakeml = with_quakeml and job.association is not None
        self._events: list[pd.DataFrame] = []
        self._availability: list[pd.DataFrame] = []
        self._per_station: Counter[str] = Counter()
        self._waiting: list[Bulletin] = []
        self._n_new_arrivals = 0
        self._loud: list[pd.DataFrame] = []
        self._screened_for: Counter[str] = Counter()
        self.featured = Bulletin()  # the largest events so far, with their arrivals
        self._arrivals_s = job.period_s
        self._delays = DelayTally(job.association.space.predictor) if job.association else None
        self._health = RunHealth(job)
        self._arrivals = ArrivalFile(files, waits=job.association is not None)
        if job.stations is not None:
            files.add_earth(job.stations, job.association.space.predictor.table.model if job.association else None)
        if job.association is not None:
            # Wide enough for every arrival of an event in the period.
            timing = job.association.space.timing
            self._arrivals_s = (job.period_s[0] - timing.first_s / 20, job.period_s[1] + 1.5 * timing.duration_s)
            if self._with_quakeml:
                files.add_text("bulletin.xml", quakeml.HEADER)
            self._write_events(Bulletin())

    def add_span(self, span: Span) -> Span:
        arrivals = between(span.arrivals, self._arrivals_s)
        self._arrivals.add(arrivals)
        self._n_new_arrivals += len(arrivals)
        self._health.add_span(span, arrivals)
        self._per_station.update(station_ids(arrivals).value_counts().to_dict())
        if span.availability is not None:
            self._availability.append(span.availability)
        for note in span.notes:
            self._job.notes.add(note)
        return span

    def _write_events(self, bulletin: Bulletin) -> None:
        self._tallies.append(units.tally(bulletin))
        self._per_station.update(station_ids(self._arrivals.add_second_look(bulletin)).value_counts().to_dict())
        bulletin = units.under(self._verdict, bulletin) if self._verdict else bulletin
        reasons = screened_reasons(bulletin.events)
        screened = bulletin.select(reasons != "")
        self._screened_for.update(reasons[reasons != ""])
        self._files.add_rows("screened.csv", screened_table(screened))
        self._files.add_rows("screened_associations.csv", screened.associations)
        for name, columns in SIZE_TABLES.items():
            self._files.add_rows(f"{name}.csv", bulletin.sizes.get(name, empty(columns)))
        bulletin = bulletin.select(reasons == "")
        self._files.add_rows("events.csv", bulletin.events)
        self._files.add_rows("associations.csv", bulletin.associations)
        if bulletin.events.empty:
            return
        if self._with_quakeml:
            self._files.add_text("bulletin.xml", "".join(quakeml.event_elements(bulletin)))
        self._events.append(bulletin.events)
        self._health.tally.add_events(bulletin)
        if self._delays:
            self._delays.add(bulletin)
        both = Bulletin.join([self.featured, bulletin])
        largest = largest_first(both.events)["event_id"][:_FEATURED]
        self.featured = both.select(both.events["event_id"].isin(largest)).associated_only()

    @property
    def tallied(self) -> pd.DataFrame:
        return pd.concat(self._tallies, ignore_index=True)

    def _write_waiting(self) -> None:
        if self._waiting:
            self._write_events(joined(self._waiting))
        self._waiting, self._n_new_arrivals = [], 0

    def add_block(self, result: BlockResult, bulletin: Bulletin) -> None:
        """``bulletin`` is the part of the result that belongs in the run's."""
        assert self._job.association is not None
        self._waiting.append(bulletin)
        if len(self._waiting) >= _MOST_BLOCKS or self._n_new_arrivals >= _MOST_ARRIVALS:
            self._write_waiting()
            self._arrivals.write_before(self._job.association.space.timing.used_s(result.index)[0])
            self._health.tally.advance(self._job.association.space.timing.owned_s(result.index + 1)[0])
        if len(result.loud):
            self._loud.append(between(result.loud, self._job.period_s))
        if len(result.stack):
            self._files.add_rows("stack.csv", between(result.stack, self._job.period_s))
        for note in result.notes:
            self._job.notes.add(note)

    def finish(self) -> pd.DataFrame:
        """The events."""
        self._write_waiting()
        self._arrivals.write_before(math.inf)
        if self._with_quakeml:
            self._files.add_text("bulletin.xml", quakeml.FOOTER)
        if self._delays:
            self._files.add_rows("corrections.csv", self._delays.table())
        availability = None
        if self._job.detection is not None:
            availability = available_between(concat_rows(self._availability, AVAILABILITY_COLUMNS), self._job.period_s)
            self._files.add_rows("availability.csv", availability)
            listed = {site.name for site in self._job.detection.sites}
            if dead := sorted(listed - set(station_ids(availability))):
                self._job.notes.add(f"no usable signal (absent, constant or too short) at {listing(dead, 30)}")
        self.health = self._health.write(self._files, availability)
        for note in reversed(loud_notes(concat_rows(self._loud, LOUD_COLUMNS))):
            self._job.notes.add(note, is_urgent=True)
        return concat_rows(self._events, EVENT_COLUMNS)

    def summary(self, events: pd.DataFrame) -> list[str]:
        return [*self._bulletin_lines(events), *self.health.lines()]

    def _bulletin_lines(self, events: pd.DataFrame) -> list[str]:
        job, n_arrivals = self._job, self._per_station.total()
        heard = f"{counted(n_arrivals, 'arrival')} at {counted(len(self._per_station), 'station')}"
        start_s, end_s = job.reported_s
        lines = [f"From {iso(start_s)} to {iso(end_s)} ({duration_text(end_s - start_s)})"] if job.spans_s else []
        if job.association is None:
            return [heard, *lines]
        lines = [
            f"{counted(len(events), 'event')} from {heard}",
            *lines,
            f"Grid: {job.association.space.grid.describe()}",
        ]
        for reason, count in self._screened_for.items():
            lines.append(f"{counted(count, 'event' if events.empty else 'more event')} in screened.csv: {reason}")
        if events.empty:
            return [*lines, f"The bulletin is empty because {self._why_empty()}"]
        share = events["n_associated"].sum() / max(n_arrivals, 1)
        lines.append(f"{share:.0%} of the arrivals are associated; the median rms is {events['rms_s'].median():.2f} s")
        if events["magnitude"].notna().any():
            lines.append(
                f"{events['magnitude'].notna().sum():,} have a magnitude, from "
                f"{events['magnitude'].min():.1f} to {events['magnitude'].max():.1f}"
            )
        if n_unsure := int(events["flags"].str.contains("maybe_distant").sum()):
            lines.append(f"{counted(n_unsure, 'event')} flagged maybe_distant: a wave from outside fits about as well")
        return [*lines, *location_lines(events, job.association.space)]

    def _why_empty(self) -> str:
        if self._screened_for:
            return "all events that were found were screened out; screened.csv lists them."
        if not self._per_station:
            if self._job.detection is None:
                return "there are no arrivals in this period."
            if not any(len(each) for each in self._availability):
                return "no station has usable signal in this period."
            return "the detector found no onset. Check the waveforms, or lower detector.threshold."
        if len(self._per_station) < 3:
            return (
                f"only {listing(sorted(self._per_station))} had arrivals, and locating an event takes three stations."
            )
        return (
            "no set of arrivals fits one source well enough to reach min_probability. "
            "Check the station coordinates, the clocks and the velocity model, or lower min_probability."
        )
