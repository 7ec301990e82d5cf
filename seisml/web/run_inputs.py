"""The waveforms and responses that a run was given, as far as they can still be found."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from seisml.errors import InputError, Notes
from seisml.io.inputs import load_stations, load_waveforms
from seisml.pipeline.clocks import Clocks
from seisml.pipeline.magnitudes import build_sizer
from seisml.pipeline.metadata import resolve
from seisml.pipeline.run_earth import RunEarth
from seisml.pipeline.sites import Site, match_sites
from seisml.settings import Magnitudes
from seisml.source.size.sizer import Sizer
from seisml.store.packets import StoredWaveforms
from seisml.tables.stations import split_codes
from seisml.tables.waveforms import Channel, Instruments, Segment, Waveforms
from seisml.web.sources import LiveRun


class RunInputs(RunEarth):
    def __init__(self, folder: Path, live: LiveRun | None, waveforms: str | None = None) -> None:
        super().__init__(folder)
        self._live = live
        _ = self._config, self.stations  # now, so that a folder without them is refused before it is served
        self._given = None if waveforms is None else self._on_true_time(load_waveforms(waveforms, Notes()))
        if self._given is not None:
            match_sites(self._given.extents, self.stations, Notes())

    def _on_true_time(self, waveforms: Waveforms) -> Waveforms:
        for clocks in Clocks.of_record(self.clock_record or "[]", self.stations):
            waveforms = clocks.waveforms(waveforms)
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
