"""A live run's recent waveforms, kept in its database so that a restart finds them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from seisml.store.database import Database
from seisml.tables.waveforms import Channel, Segment, cut_all

_LONGEST_S = 600.0  # longer packets are split, so that a look-up by start time finds them all


@dataclass
class StoredWaveforms:
    extents: pd.DataFrame  # the channels that are expected, for all time
    database: Database = field(init=False)  # set once the stages are built, so that a refusal leaves no file

    def add(self, segment: Segment) -> bool:
        """False for a packet that is there already."""
        step, before = max(int(_LONGEST_S * segment.rate_hz), 1), self.database.sql.total_changes
        for part in (segment.part(first, first + step) for first in range(0, len(segment.samples), step)):
            row = (
                *part.channel,
                part.start_s,
                part.end_s,
                part.rate_hz,
                part.samples.dtype.str,
                part.samples.tobytes(),
            )
            self.database.sql.execute("INSERT OR IGNORE INTO packets VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
        return self.database.sql.total_changes > before

    def read(self, network: str, station: str, start_s: float, end_s: float) -> list[Segment]:
        rows = self.database.sql.execute(
            "SELECT location, channel, start_s, rate_hz, dtype, samples FROM packets "
            "WHERE network = ? AND station = ? AND start_s > ? AND start_s < ? AND end_s > ?",
            (network, station, start_s - _LONGEST_S - 1, end_s, start_s),
        )
        segments = [
            Segment(Channel(network, station, *row[:2]), row[2], row[3], np.frombuffer(row[5], row[4])) for row in rows
        ]
        return cut_all(segments, start_s, end_s)

    def take_notes(self) -> tuple[str, ...]:
        return ()
