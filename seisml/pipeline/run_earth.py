"""The stations, Earth model and clock corrections that a run had, by which its reviewed events are located."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml

from seisml.errors import InputError, Notes
from seisml.io.files import read_text
from seisml.io.inputs import load_stations, load_velocity
from seisml.pipeline.clocks import Clocks, recorded_clocks
from seisml.pipeline.delays import with_known_delays
from seisml.pipeline.relocation import relocated
from seisml.pipeline.search_space import SearchSpace
from seisml.settings import Calibrated, GridSettings
from seisml.store.run_folder import is_format_1
from seisml.store.work import digest
from seisml.tables.bulletin import Bulletin


class RunEarth:
    def __init__(self, folder: Path) -> None:
        self._folder, self.notes = folder, Notes()
        self._relocated: dict[str, Bulletin] = {}

    @cached_property
    def _config(self) -> dict[str, Any]:
        return yaml.safe_load(read_text(self._folder / "config.yaml"))

    @cached_property
    def stations(self) -> pd.DataFrame:
        return load_stations(self._folder / "stations.csv", Notes())[0]

    def _path(self, name: str) -> str | None:
        """Not what came from Python, which the folder names by its type."""
        value = self._config.get(name)
        return value if isinstance(value, str) and not value.startswith("<") else None

    @cached_property
    def space(self) -> SearchSpace:
        """With the delays that the run found, so that an edited event stays in step with its neighbours."""
        from seisml.pipeline.job import corrected_space  # job.py opens its reference bulletin through this module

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

    @cached_property
    def clock_record(self) -> str:
        """``Clocks.record`` of the run, or empty if that is not known. A run of 0.2 names only the file."""
        if record := recorded_clocks(self._folder):
            return record
        try:
            return "" if (path := self._path("corrections")) is None else Clocks.of(path, self.stations, Notes()).record
        except InputError as error:
            self.notes.add(f"any clock error that the run was told of is still in the traces: {error}")
            return ""

    def relocate(self, one: Bulletin) -> Bulletin:
        """A depth that was fixed stays so. The page asks again after every save, so the answers are kept."""
        if (key := digest(*one.tables().values())) not in self._relocated:
            is_fixed = one.events["flags"].str.contains("fixed_depth")
            fixed_km = np.where(is_fixed, one.events["depth_km"], np.nan)
            self._relocated[key] = relocated(one, self.space, Notes(), fixed_km)
        return self._relocated[key]
