"""The run that the page shows. A finished archive run is loaded into a database like a live one's."""

import os
import secrets
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml

from seisml.errors import InputError, Notes, log
from seisml.io.bulletins import load_bulletin
from seisml.io.files import read_text
from seisml.io.inputs import load_stations, load_velocity, load_waveforms, table_in
from seisml.pipeline.search_space import SearchSpace
from seisml.report.maps import Chart
from seisml.report.sections import Records
from seisml.settings import GridSettings
from seisml.store.database import FILE_NAME, PUBLISHED, Database
from seisml.store.packets import StoredWaveforms
from seisml.store.run_folder import read_manifest
from seisml.tables.stations import split_codes, station_ids, with_listed_networks
from seisml.tables.waveforms import Waveforms

_RECENT_DELAYS = 2000


class RunView:
    def __init__(self, folder: Path) -> None:
        self._manifest = read_manifest(folder) or {}
        if not self._manifest:
            raise InputError(f"{folder}: not a run folder")
        self.folder, self.path = folder, folder / FILE_NAME
        self.is_live = self.path.is_file()
        self._details: Future[None] = Future()
        if self.is_live:
            self._details.set_result(None)
        else:
            self._load_archive_run()
        self.stations = (
            load_stations(folder / "stations.csv", Notes())[0]
            if (folder / "stations.csv").exists()
            else pd.DataFrame(columns=["network", "station", "latitude", "longitude"])
        )
        self.token = self._token() if self.is_live else None

    def _load_archive_run(self) -> None:
        """The events now, and their picks while the board is already up, since there may be millions."""
        events = load_bulletin(table_in(self.folder, "events", "reference_events") or self.folder, Notes()).events
        self._scratch = TemporaryDirectory(prefix="seisml-", ignore_cleanup_errors=True)
        self.path = Path(self._scratch.name) / FILE_NAME
        with Database(self.path, create=True) as database, database.transaction():
            database.insert(
                "origins", events.assign(status="completed", version=1, first_written_s=np.nan, written_s=np.nan)
            )
            database.set_state(finished=True)
        threading.Thread(target=self._load_details, daemon=True).start()

    def _load_details(self) -> None:
        try:
            bulletin = load_bulletin(self.folder, Notes())
            with Database(self.path) as database, database.transaction():
                database.replace_details([], bulletin)
            self._details.set_result(None)
        except Exception as error:  # raised again for each request that needs them
            log.warning("%s", error)
            self._details.set_exception(error)

    @contextmanager
    def open(self, writes: bool = False, origins_only: bool = False) -> Iterator[Database]:
        if not origins_only:
            self._details.result()
        with Database(self.path) as database, database.transaction(writes):
            yield database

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
        chart = Chart.around(self.stations.astype({"latitude": float, "longitude": float}))
        return Chart(chart.centre, 1.3 * chart.half_width_km)

    @cached_property
    def _config(self) -> dict[str, Any]:
        return yaml.safe_load(read_text(self.folder / "config.yaml"))

    @cached_property
    def space(self) -> SearchSpace:
        own = self.folder / "velocity.csv"
        model = load_velocity(own if own.exists() else self._config.get("velocity"), Notes())
        return SearchSpace.of(self.stations, model, GridSettings(**self._config["grid"]), torch.device("cpu"))

    @cached_property
    def _archive(self) -> Waveforms | None:
        try:
            return load_waveforms(self._manifest["identity"]["waveforms"], Notes())
        except (InputError, KeyError):
            return None

    def records(self, database: Database) -> Records | None:
        waveforms = self._archive
        if database.state("has_waveforms"):
            waveforms = stored = StoredWaveforms(self._heard(database))
            stored.database = database
        if waveforms is None:
            return None
        recorded = waveforms.extents[["network", "station"]].drop_duplicates()
        carried = recorded.itertuples(index=False, name=None)
        by_id = dict(zip(station_ids(with_listed_networks(recorded, self.stations)), carried, strict=True))
        codes = {
            f"{row.network}.{row.array or row.station}": by_id[name]
            for row in self.stations.itertuples()
            if (name := f"{row.network}.{row.station}") in by_id
        }
        return Records(waveforms, codes)

    @staticmethod
    def _heard(database: Database) -> pd.DataFrame:
        """The newest data of each station, under the codes that they carry."""
        table = pd.DataFrame(database.records("SELECT * FROM latencies"), columns=["station", "newest_s"])
        return split_codes(table.assign(network="").astype({"station": str}))

    def health(self, database: Database) -> dict[str, Any]:
        """``stalled`` if the loop has stopped ticking, or no station has sent anything for a while."""
        now_s = (database.state("ticks_s") or [None])[0]
        patience_s = 3 * max(database.state("intervals_s", [0])) + 30
        # Arrivals come only now and then, so a station or the whole network may be silent far longer.
        quiet_s, all_quiet_s = (patience_s,) * 2 if database.state("has_waveforms") else (6 * 3600, 3600)
        heard = with_listed_networks(self._heard(database), self.stations)
        newest_s = dict(zip(station_ids(heard), heard["newest_s"].tolist(), strict=True))
        # Once a run has ended its clock runs on past the data, which makes no station late.
        is_over, stations = database.state("finished"), []
        latest_s = max(newest_s.values(), default=now_s) if is_over else now_s
        for name in dict.fromkeys(station_ids(self.stations)) if self.is_live else ():
            age_s = max(latest_s - newest_s[name], 0) if name in newest_s and latest_s else None
            stations.append({"station": name, "age_s": age_s, "is_late": age_s is None or age_s > quiet_s})
        silent_s, problem = time.time() - database.state("beat_s", time.time()), ""
        if silent_s > patience_s:
            problem = f"nothing has been processed for {silent_s:,.0f} s"
        elif now_s and all(now_s - time_s > all_quiet_s for time_s in newest_s.values()):
            problem = "no station is sending data"
        state = "finished" if is_over else "stalled" if problem else "running"
        return {
            "state": state,
            "problem": problem if state == "stalled" else "",
            "feed": database.state("feed", "archive"),
            "clock_s": now_s,
            "counts": database.state("counts", {}),
            "unsent_alerts": database.n_unsent_alerts(),
            "stations": stations,
        }

    @staticmethod
    def delays_s(database: Database) -> dict[str, list[float]]:
        query = (
            "SELECT first_written_s - time, written_s - time, status FROM origins WHERE "
            f"{PUBLISHED} AND written_s ORDER BY time DESC LIMIT ?"
        )
        rows = database.sql.execute(query, (_RECENT_DELAYS,)).fetchall()
        return {
            "first": [round(row[0], 1) for row in rows],
            "final": [round(row[1], 1) for row in rows if row[2] == "completed"],
        }
