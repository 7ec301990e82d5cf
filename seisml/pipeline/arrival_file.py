"""``arrivals.csv``, written as the run goes and in time order, though the second look adds its picks late."""

import math

import pandas as pd

from seisml.pipeline.spans import between
from seisml.store.run_folder import GrowingFiles
from seisml.tables.arrivals import ARRIVAL_COLUMNS, in_time_order, is_second_look
from seisml.tables.bulletin import Bulletin
from seisml.tables.columns import concat_rows, empty

_MOST_PARTS = 200  # rows are written many spans at a time, since each writing costs as much as a short span


class ArrivalFile:
    def __init__(self, files: GrowingFiles, waits: bool) -> None:
        """If it ``waits``, rows are held until ``write_before`` says that no more can come before them."""
        self._files, self._waits = files, waits
        self._held: list[pd.DataFrame] = []
        files.add_rows("arrivals.csv", empty(ARRIVAL_COLUMNS))

    def add(self, arrivals: pd.DataFrame) -> None:
        self._held.append(arrivals)
        if not self._waits and len(self._held) >= _MOST_PARTS:
            self.write_before(math.inf)

    def add_second_look(self, bulletin: Bulletin) -> pd.DataFrame:
        """Returns those that are new: a table that was given may have had them already."""
        found = bulletin.associated_only().arrivals
        found = found[is_second_look(found)]
        for part in self._held if len(found) else ():
            found = found[~found["arrival_id"].isin(part["arrival_id"])]
        self._held.append(found)
        return found

    def write_before(self, time_s: float) -> None:
        held = in_time_order(concat_rows(self._held, ARRIVAL_COLUMNS))
        ready = between(held, (-math.inf, time_s))
        self._files.add_rows("arrivals.csv", ready)
        self._held = [held[len(ready) :]]
