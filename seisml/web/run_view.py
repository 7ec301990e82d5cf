"""The run that the page shows: what it made by itself, under what people have made of it."""

import os
import secrets
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from seisml.errors import InputError, log
from seisml.pipeline.reviewed_clocks import on_present_clocks
from seisml.pipeline.spans import Range, between
from seisml.report.maps import Chart
from seisml.store.database import FILE_NAME, ORIGIN_COLUMNS
from seisml.store.reviewed import Standing, standing, together, with_notes
from seisml.store.reviews import REVIEWS_FILE, ReviewFile, Reviews, has_reviews, read_reviews
from seisml.store.run_folder import read_manifest
from seisml.tables.arrivals import in_time_order
from seisml.tables.bulletin import Bulletin
from seisml.tables.columns import conform
from seisml.web.feed_health import OF_AN_ARCHIVE, feed_health
from seisml.web.run_inputs import RunInputs
from seisml.web.sources import FinishedRun, LiveRun, Source

UNPUBLISHED = ("withdrawn", "screened")


@dataclass(frozen=True)
class Catalog:
    stamp: str
    origins: pd.DataFrame  # of ORIGIN_COLUMNS, in time order
    reviews: Reviews
    standing: Standing

    @property
    def reviewed(self) -> Bulletin:
        return self.standing.changed

    @property
    def replaced_ids(self) -> list[str]:
        return self.standing.replaced_ids


class RunView:
    def __init__(self, folder: Path, waveforms: str | None = None) -> None:
        if not read_manifest(folder):
            raise InputError(f"{folder}: not a run folder")
        self.folder, self._lock, self.saving = folder, threading.Lock(), threading.Lock()
        self.live = LiveRun(folder / FILE_NAME) if (folder / FILE_NAME).is_file() else None
        self.source: Source = self.live or FinishedRun(folder)
        self._waveforms, self._inputs_stamp = waveforms, self._inputs_changed()
        self._inputs = RunInputs(folder, self.live, waveforms)
        self._catalog: Catalog | None = None
        self.stamp()  # so that reviews in a newer format are refused at once
        self.token = self._token()

    def _inputs_changed(self) -> str:
        """A live run takes up changed stations as it goes, and a rerun may have had any other inputs."""
        path = self.folder / "stations.csv"
        return str(path.stat().st_mtime_ns) if self.live and path.exists() else "" if self.live else self.source.stamp()

    @property
    def inputs(self) -> RunInputs:
        if (stamp := self._inputs_changed()) != self._inputs_stamp:
            self._inputs, self._inputs_stamp = RunInputs(self.folder, self.live, self._waveforms), stamp
        return self._inputs

    def _token(self) -> str | None:
        """From the environment, or else from a file that only the folder's owner can read."""
        if given := os.environ.get("SEISML_TOKEN"):
            return given
        path = self.folder / "review-token"
        try:
            if not path.exists() or not path.stat().st_size:
                path.touch(0o600)
                path.write_text(secrets.token_urlsafe(18))
            return path.read_text(encoding="utf-8").strip()
        except OSError as error:
            log.warning("%s: %s, so the page takes no reviews", path, error.strerror)
            return None

    @cached_property
    def chart(self) -> Chart:
        chart = Chart.around(self.inputs.stations)
        return Chart(chart.centre, 1.3 * chart.half_width_km)

    def stamp(self) -> str:
        """Changes when the catalog does."""
        if not has_reviews(self.folder):
            return self.source.stamp()
        with ReviewFile(self.folder / REVIEWS_FILE) as file, file.transaction(writes=False):
            return f"{self.source.stamp()}-{file.one('SELECT max(rowid) FROM versions')}"

    def catalog(self) -> Catalog:
        with self._lock:
            stamp = self.stamp()
            if self._catalog is None or self._catalog.stamp != stamp:
                self._catalog = self._read_catalog(stamp)
            return self._catalog

    def on_present_clocks(self, reviews: Reviews) -> Reviews:
        return on_present_clocks(reviews, self.inputs.clock_record, self.source) if len(reviews.versions) else reviews

    def _read_catalog(self, stamp: str) -> Catalog:
        origins, reviews = self.source.origins(), self.on_present_clocks(read_reviews(self.folder))
        published = origins[~origins["status"].isin(UNPUBLISHED)]
        found = standing(published, self.source, reviews, self.inputs.relocate)
        if found.replaced_ids:
            progress = published[["event_id", "status", "version", "first_written_s", "written_s"]]
            own = found.changed.events.merge(progress, how="left")
            saved_s = own["event_id"].map(reviews.versions.set_index("event_id")["written_s"])
            own = own.assign(written_s=saved_s.fillna(own["written_s"])).fillna({"status": "completed"})
            origins = pd.concat([origins[~origins["event_id"].isin(found.replaced_ids)], own])
        return Catalog(stamp, conform(origins.sort_values("time", kind="stable"), ORIGIN_COLUMNS), reviews, found)

    def listed_id(self, event_id: str) -> str:
        """A reviewed event keeps its id through a rerun, and is found under the run's new one too."""
        return self.catalog().standing.review_ids.get(event_id, event_id)

    def bulletin(self, event_ids: Sequence[str]) -> Bulletin:
        """As reviewed, with their own arrivals alone."""
        catalog = self.catalog()
        is_wanted, automatic_ids = catalog.reviewed.events["event_id"].isin(event_ids), set(event_ids)
        automatic_ids -= {*catalog.replaced_ids, *catalog.reviewed.events["event_id"]}
        if not is_wanted.any():
            return self.source.bulletin(sorted(automatic_ids))
        changed = catalog.reviewed.select(is_wanted).associated_only()
        return together(self.source.bulletin(sorted(automatic_ids)), changed) if automatic_ids else changed

    def comment(self, one: Bulletin) -> str:
        """The review's, or else the one that the event came with."""
        return next(iter(with_notes(one.events, self.catalog().reviews)["comment"]), "")

    def arrivals(self, range_s: Range) -> pd.DataFrame:
        """Each with the ``event_id`` that holds it after the reviews. A rejected event holds none."""
        catalog, automatic = self.catalog(), self.source.arrivals(range_s)
        if not catalog.replaced_ids:
            return automatic
        automatic = automatic[~automatic["arrival_id"].isin(catalog.standing.repicked_ids)]
        automatic = automatic.assign(
            event_id=automatic["event_id"].mask(automatic["event_id"].isin(catalog.replaced_ids), "")
        )
        accepted = catalog.reviewed.select(~catalog.reviewed.is_rejected)
        held = between(accepted.arrivals, range_s).merge(accepted.associations[["event_id", "arrival_id"]])
        return in_time_order(pd.concat([held, automatic]).drop_duplicates("arrival_id"))

    def history(self, event_id: str) -> list[dict[str, Any]]:
        if not has_reviews(self.folder):
            return []
        with ReviewFile(self.folder / REVIEWS_FILE) as file, file.transaction(writes=False):
            return file.history(event_id)

    def health(self) -> dict[str, Any]:
        if self.live is None:
            return OF_AN_ARCHIVE
        with self.live.open() as database:
            return feed_health(database, self.inputs.stations)
