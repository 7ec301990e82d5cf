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
        if is_new := self.database.sql.total_changes > before:
            self._extend(segment)
        return is_new

    def _extend(self, segment: Segment) -> None:
        """Stretches outlive their packets, so that it stays known where an unbroken record began."""
        sql, slack_s = self.database.sql, 0.5 / segment.rate_hz
        touching = "FROM stretches WHERE channel = ? AND end_s >= ? AND start_s <= ?"
        about = (str(segment.channel), segment.start_s - slack_s, segment.end_s + slack_s)
        joined = [(segment.start_s, segment.end_s), *sql.execute(f"SELECT start_s, end_s {touching}", about)]
        sql.execute(f"DELETE {touching}", about)
        starts_s, ends_s = zip(*joined, strict=True)
        sql.execute("INSERT INTO stretches VALUES (?, ?, ?)", (about[0], min(starts_s), max(ends_s)))

    def began_s(self, channel: Channel, time_s: float) -> float | None:
        query = "SELECT start_s FROM stretches WHERE channel = ?1 AND end_s > ?2 AND start_s <= ?2"
        return self.database.one(query, str(channel), time_s)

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
