"""The Earth model, waveforms and responses that a run was given, as far as they can still be found."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import yaml

from seisml.errors import InputError, Notes
from seisml.io.files import read_text
from seisml.io.inputs import load_stations, load_velocity, load_waveforms
from seisml.pipeline.clocks import Clocks
from seisml.pipeline.delays import with_known_delays
from seisml.pipeline.job import corrected_space
from seisml.pipeline.magnitudes import build_sizer
from seisml.pipeline.metadata import resolve
from seisml.pipeline.search_space import SearchSpace
from seisml.pipeline.sites import Site, match_sites
from seisml.settings import Calibrated, GridSettings, Magnitudes
from seisml.source.size.sizer import Sizer
from seisml.store.packets import StoredWaveforms
from seisml.store.run_folder import is_format_1
from seisml.tables.stations import split_codes
from seisml.tables.waveforms import Channel, Instruments, Segment, Waveforms
from seisml.web.sources import LiveRun


class RunInputs:
    def __init__(self, folder: Path, live: LiveRun | None, waveforms: str | None = None) -> None:
        self._folder, self._live, self.notes = folder, live, Notes()
        self._config: dict[str, Any] = yaml.safe_load(read_text(folder / "config.yaml"))
        self.stations = load_stations(folder / "stations.csv", Notes())[0]
        self._given = None if waveforms is None else self._on_true_time(load_waveforms(waveforms, Notes()))
        if self._given is not None:
            match_sites(self._given.extents, self.stations, Notes())

    def _path(self, name: str) -> str | None:
        """Not what came from Python, which the folder names by its type."""
        value = self._config.get(name)
        return value if isinstance(value, str) and not value.startswith("<") else None

    @cached_property
    def space(self) -> SearchSpace:
        """With the delays that the run found, so that a mended event stays in step with its neighbours."""
        own, given = self._folder / "velocity.csv", self._path("velocity")
        model = load_velocity(own if own.exists() else given, Notes())
        if given and Path(given).suffix in (".hdr", ".buf"):
            try:
                model = load_velocity(given, Notes(), self._config.get("vp_vs"))
            except InputError as error:
                self.notes.add(f"events are located in the 1-D mean of the run's model: {error}")
        space = SearchSpace.of(self.stations, model, GridSettings(**self._config["grid"]), torch.device("cpu"))
        try:
            space = corrected_space(space, Calibrated(stations="", tolerances=self._path("tolerances")), Notes())
        except InputError as error:
            self.notes.add(f"the run's tolerances are not used: {error}")
        delays = self._folder / "corrections.csv"
        if is_format_1(self._folder) or not delays.exists() or len(read_text(delays).splitlines()) < 2:
            delays = Path(self._path("corrections") or "")
        if not delays.is_file():
            return space
        return replace(space, predictor=with_known_delays(space.predictor, delays, Notes()))

    def _on_true_time(self, waveforms: Waveforms) -> Waveforms:
        try:
            return Clocks.of(self._path("corrections"), self.stations, Notes()).waveforms(waveforms)
        except InputError as error:
            self.notes.add(f"any clock error that the run was told of is still in the traces: {error}")
            return waveforms

    @cached_property
    def _archive(self) -> Waveforms | None:
        if (path := self._path("waveforms")) is None:
            return None
        try:
            return self._on_true_time(load_waveforms(path, Notes()))
        except InputError as error:
            self.notes.add(f"{error}; if the waveforms have moved, give serve waveforms=")
            return None

    def waveforms(self) -> Waveforms | None:
        if self._given is None and self._live is not None:
            with self._live.open() as database:
                names = [row["station"] for row in database.records("SELECT station FROM latencies")]
                if names and database.state("has_waveforms"):
                    return _Packets(self._live, split_codes(pd.DataFrame({"network": "", "station": names})))
        return self._given or self._archive

    def sites(self) -> dict[str, Site]:
        """Those with waveforms, by their listed names."""
        waveforms = self.waveforms()
        return {} if waveforms is None else {s.name: s for s in match_sites(waveforms.extents, self.stations, Notes())}

    @cached_property
    def instruments(self) -> Instruments:
        try:
            return load_stations(path, Notes())[1] if (path := self._path("stations")) else {}
        except InputError as error:
            self.notes.add(f"no responses are known, so a mended event keeps its magnitude: {error}")
            return {}

    def sizer(self) -> Sizer:
        given = {name: self._config[name] for name in ("ml_terms",) if name in self._config}
        settings = Magnitudes(**given, mb_table=self._path("mb_table"))
        waveforms, sites, unit = (
            self.waveforms(),
            list(self.sites().values()),
            self._config.get("waveform_unit", "auto"),
        )
        resolved = None if waveforms is None else resolve(waveforms, self.instruments, sites, unit, Notes())
        return build_sizer(settings, self.space, resolved, sites)


@dataclass(frozen=True)
class _Packets:
    """A live run's waveforms, for any thread."""

    live: LiveRun
    extents: pd.DataFrame

    def read(self, network: str, station: str, start_s: float, end_s: float) -> list[Segment]:
        with self.live.open() as database:
            stored = StoredWaveforms(self.extents)
            stored.database = database
            return stored.read(network, station, start_s, end_s)

    def began_s(self, channel: Channel, time_s: float) -> float | None:
        return None

    def take_notes(self) -> tuple[str, ...]:
        return ()
