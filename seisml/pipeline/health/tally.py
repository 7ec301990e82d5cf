"""The health of every station, gathered as a run goes and in bounded memory."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seisml.earth.predictions import Predictor
from seisml.errors import counted, listing
from seisml.pipeline.health.clock import steps_of
from seisml.pipeline.health.findings import Finding
from seisml.pipeline.health.gains import magnitude_residuals, wrong_gains
from seisml.pipeline.health.parameters import VERDICT
from seisml.pipeline.health.problems import Problem, in_words, problem_of
from seisml.pipeline.health.timeline import Timeline
from seisml.report.health import Lags, health_chapter
from seisml.report.page import Chapter
from seisml.store.run_folder import GrowingFiles
from seisml.tables.arrivals import S_LABEL, is_second_look, label_classes
from seisml.tables.bulletin import Bulletin
from seisml.tables.columns import concat_rows, conform
from seisml.tables.delays import CLOCK, GIVEN_DELAY_COLUMNS
from seisml.tables.health import HEALTH_COLUMNS
from seisml.tables.stations import station_ids, with_listed_networks
from seisml.tables.times import from_epoch_s

CLOCK_FILE = "clock_corrections.csv"
_MOST_LINES = 8
_MOST_PARTS = 50  # of residuals, before they are cut down to the latest


def station_health(bulletin: Bulletin, predictor: Predictor) -> pd.DataFrame:
    """The table of ``station_health.csv``, as far as picks can tell. The bulletin has its unassociated arrivals."""
    return HealthTally.of(bulletin, predictor).finish().table


@dataclass(frozen=True)
class Health:
    table: pd.DataFrame
    clocks: pd.DataFrame  # the errors that were found, as corrections
    lags: list[Lags]

    def write(self, files: GrowingFiles, given: pd.DataFrame | None) -> None:
        """``given`` are the run's own corrections, which the offered file keeps so that it can take their place."""
        files.add_rows("station_health.csv", self.table)
        if len(self.clocks):
            rows = [self.clocks] if given is None else [conform(given, GIVEN_DELAY_COLUMNS), self.clocks]
            files.add_rows(CLOCK_FILE, concat_rows(rows, GIVEN_DELAY_COLUMNS))

    def lines(self) -> list[str]:
        """Of a summary."""
        faulty = self.table[self.table["problem"] != ""]
        names = station_ids(faulty).str.lstrip(".")
        lines = [
            f"Check {name}: {problem}" for name, problem in zip(names, faulty["problem"][:_MOST_LINES], strict=False)
        ]
        if len(rest := names[_MOST_LINES:]):
            lines.append(
                f"station_health.csv has problems at {counted(len(rest), 'more station')}: {listing(rest, 30)}"
            )
        if len(self.clocks):
            lines.append(f"To mend the clock, run again with corrections= set to this run's {CLOCK_FILE}")
        return lines

    def chapter(self) -> Chapter:
        return health_chapter(self.table, self.lags)


class HealthTally:
    """With no predictor there are no events, and only arrivals are counted."""

    def __init__(self, stations: pd.DataFrame, predictor: Predictor | None) -> None:
        self._stations = stations[["network", "station"]].drop_duplicates()
        self._timeline = Timeline(predictor) if predictor else None
        self._ids = predictor.network.ids if predictor else pd.Index([])
        self._n_arrivals: Counter[str] = Counter()
        self._n_associated: Counter[str] = Counter()
        self._residuals: dict[str, list[pd.Series]] = {
            name: [] for name in ("p_residual_s", "s_residual_s", "magnitude_residual")
        }

    @classmethod
    def of(cls, bulletin: Bulletin, predictor: Predictor) -> "HealthTally":
        tally = cls(predictor.network.table, predictor)
        arrivals = with_listed_networks(bulletin.arrivals, predictor.network.table)
        tally.add_arrivals(arrivals)
        tally.add_events(Bulletin(bulletin.events, bulletin.associations, arrivals, bulletin.sizes))
        return tally

    def add_arrivals(self, arrivals: pd.DataFrame) -> None:
        """Those of a second look were sought where they were due, and so say nothing."""
        arrivals = arrivals[~is_second_look(arrivals)]
        self._n_arrivals.update(station_ids(arrivals).tolist())
        if self._timeline and len(arrivals):
            self._timeline.add_arrivals(arrivals)

    def add_events(self, bulletin: Bulletin) -> None:
        assert self._timeline is not None
        bulletin = bulletin.select(~bulletin.is_rejected) if bulletin.is_rejected.any() else bulletin
        picks = bulletin.picks()
        picks = picks[~is_second_look(picks)].sort_values("time", kind="stable")
        residual_s, is_s = (
            picks["time_residual_s"].set_axis(station_ids(picks)),
            label_classes(picks["phase"]) == S_LABEL,
        )
        self._n_associated.update(residual_s.index[~picks["arrival_id"].duplicated()].tolist())
        self._keep("p_residual_s", residual_s[~is_s])
        self._keep("s_residual_s", residual_s[is_s])
        if len(readings := bulletin.sizes.get("station_magnitudes", pd.DataFrame())):
            self._keep("magnitude_residual", magnitude_residuals(readings))
        self._timeline.add_events(bulletin)

    def advance(self, complete_to_s: float) -> None:
        """All events and arrivals before then have come."""
        assert self._timeline is not None
        self._timeline.advance(complete_to_s)

    def finish(self, known: Iterable[Problem] = (), availability: pd.DataFrame | None = None) -> Health:
        """``known`` are the problems that the waveforms and the station list show by themselves."""
        findings: list[Finding] = []
        problems = list(known)
        if self._timeline:
            self._timeline.advance(math.inf)
            findings = self._timeline.findings()
            problems += [problem_of(finding, self._ids) for finding in findings]
        # Any of those faults spoils amplitudes and loses picks too, and is then the cause.
        others = wrong_gains(self._latest("magnitude_residual"))
        if self._timeline and availability is not None:
            others += self._timeline.deaf_stations(availability)
        problems += [each for each in others if each.station not in {problem.station for problem in problems}]
        clocks = [each for each in findings if each.kind == "clock"]
        lags = [Lags(self._ids[each.station], each.lags, each.fitted) for each in findings if len(each.lags)]
        return Health(self._table(problems, clocks), self._corrections(clocks), lags)

    def _keep(self, name: str, residuals: pd.Series) -> None:
        self._residuals[name].append(residuals.dropna())
        if len(self._residuals[name]) > _MOST_PARTS:
            self._residuals[name] = [self._latest(name)]

    def _latest(self, name: str) -> pd.Series:
        parts = [part for part in self._residuals[name] if len(part)]
        return pd.concat(parts).groupby(level=0).tail(VERDICT.most_kept) if parts else pd.Series([], dtype=float)

    def _table(self, problems: list[Problem], clocks: list[Finding]) -> pd.DataFrame:
        ids = station_ids(self._stations)
        table = self._stations.assign(n_arrivals=[self._n_arrivals[name] for name in ids])
        if self._timeline:
            table["n_associated"] = [self._n_associated[name] for name in ids]
            table["associated_share"] = (table["n_associated"] / table["n_arrivals"]).round(3)
        for name in self._residuals:
            table[name] = ids.map(self._latest(name).groupby(level=0).median()).astype(float).round(3) + 0.0
        best = sorted(clocks, key=lambda each: each.n_events)
        table["clock_error_s"] = ids.map({self._ids[each.station]: round(each.size, 3) for each in best})
        own = [[each for each in problems if each.station == name] for name in ids]
        table["problem"] = [in_words(some) for some in own]
        table["problem_start"] = _times([min((p.period_s[0] for p in some), default=math.inf) for some in own])
        table["problem_end"] = _times([max((p.period_s[1] for p in some), default=math.inf) for some in own])
        return conform(table, HEALTH_COLUMNS)

    def _corrections(self, clocks: list[Finding]) -> pd.DataFrame:
        steps = [(self._ids[each.station], *step) for each in clocks for step in steps_of(each)]
        names, starts_s, ends_s, errors_s = map(list, zip(*steps, strict=True)) if steps else [[]] * 4
        rows = self._stations.set_axis(station_ids(self._stations)).loc[names]
        rows = rows.assign(phase=CLOCK, delay_s=np.round(errors_s, 3), start=_times(starts_s), end=_times(ends_s))
        return conform(rows, GIVEN_DELAY_COLUMNS)


def _times(seconds: list[float]) -> pd.api.extensions.ExtensionArray:
    """An infinite one is left empty."""
    return from_epoch_s(np.round(seconds, 3)).array
