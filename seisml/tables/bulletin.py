"""A bulletin: events, arrivals, and the associations that join them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from seisml.errors import Notes
from seisml.tables.arrivals import ARRIVAL_COLUMNS, is_rejected_pick
from seisml.tables.columns import Column, RawTable, concat_rows, empty, given_or_numbered, typed
from seisml.tables.evaluation import MODE, STATUS
from seisml.tables.layouts import as_events
from seisml.tables.sizes import SIZE_TABLES
from seisml.tables.stations import LATITUDE, LONGITUDE, wrap_longitude
from seisml.tables.times import epoch_s

_CRUST_KM, _DEEPEST_KM = 40, 900
_NULL_MAGNITUDE = -9  # catalogs write -9, -9.9 or -9.99 for none
EVENT_COLUMNS = (
    Column(
        "event_id",
        "text",
        synonyms=("evid", "orid", "event_index", "id", "eventid", "publicid", "eqid", "event_idx", "idx"),
    ),
    Column(
        "time",
        "time",
        True,
        True,
        synonyms=("origin_time", "event_time", "datetime", "origintime", "date_time", "date"),
    ),
    replace(LATITUDE, filled=True),
    replace(LONGITUDE, filled=True),
    Column("depth_km", low=-10, high=900, synonyms=("depth", "dep", "evdp", "z_km")),
    Column("magnitude", low=-10, high=11, synonyms=("mag",)),
    Column("magnitude_type", "text", synonyms=("magtype", "mag_type", "magnitudetype")),
    Column("probability", low=0, high=1),
    Column("n_associated", "count"),
    Column("n_defining", "count"),
    Column("n_stations", "count"),
    Column("rms_s"),
    Column("gap_deg"),
    Column("semi_major_km"),
    Column("semi_minor_km"),
    Column("strike_deg"),
    Column("depth_error_km"),
    Column("time_error_s"),
    Column("region", "text"),
    Column("flags", "text"),
    Column("depth_from_km"),
    Column("depth_to_km"),
    MODE,
    STATUS,
    Column("author", "text"),
    Column("comment", "text"),
)
SCREENED_COLUMNS = (*EVENT_COLUMNS, Column("reason", "text"), Column("back_azimuth_deg"), Column("speed_km_s"))
REQUIRED = Column("required", "count", low=0, high=1)  # in a reference: 0 is real, but too weak to demand
WEIGHT_COLUMNS = (
    Column("time_defining", "count", low=0, high=1),  # whether the origin rests on the pick
    Column("time_weight"),  # as a person or a source bulletin gave it; hypoDD's may be negative
)
ASSOCIATION_COLUMNS = (
    Column("event_id", "text", True, True),
    Column("arrival_id", "text", True, True),
    Column("phase", "text"),
    Column("distance_deg"),
    Column("distance_km"),
    Column("event_to_station_deg"),
    Column("time_residual_s"),
    Column("azimuth_residual_deg"),
    Column("slowness_residual_s_deg"),
    *WEIGHT_COLUMNS,
)
SHIFT_COLUMNS = (  # from where an event was given to where it was located again
    Column("event_id", "text"),
    *map(Column, ("offset_km", "east_km", "north_km", "down_km", "later_s")),
    Column("n_outliers", "count"),
)


@dataclass(frozen=True)
class Bulletin:
    events: pd.DataFrame = field(default_factory=lambda: empty(EVENT_COLUMNS))
    associations: pd.DataFrame = field(default_factory=lambda: empty(ASSOCIATION_COLUMNS))
    arrivals: pd.DataFrame = field(default_factory=lambda: empty(ARRIVAL_COLUMNS))
    sizes: dict[str, pd.DataFrame] = field(default_factory=dict)  # those of SIZE_TABLES, once it is sized

    @property
    def is_rejected(self) -> pd.Series:
        return self.events["flags"].str.contains("rejected")

    @property
    def is_accepted(self) -> pd.Series:
        """By a person. One who only saved edits has not yet said so."""
        return self.events["flags"].str.contains(r"\bconfirmed\b") & ~self.is_rejected

    def renamed(self, event_ids: dict[str, str]) -> "Bulletin":
        return Bulletin.of_tables(
            {
                name: table.assign(event_id=table["event_id"].map(event_ids).astype(str))
                if "event_id" in table
                else table
                for name, table in self.tables().items()
            }
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"events": self.events, "associations": self.associations, "arrivals": self.arrivals, **self.sizes}

    @classmethod
    def of_tables(cls, tables: dict[str, pd.DataFrame]) -> "Bulletin":
        return cls(
            tables["events"],
            tables["associations"],
            tables["arrivals"],
            {name: tables[name] for name in SIZE_TABLES if name in tables},
        )

    def select(self, keep: pd.Series) -> "Bulletin":
        """The marked events with their associations, and all the arrivals."""
        events = self.events[keep].reset_index(drop=True)
        associations = self.associations[self.associations["event_id"].isin(events["event_id"])]
        sizes = {
            name: table[table["event_id"].isin(events["event_id"])].reset_index(drop=True)
            for name, table in self.sizes.items()
        }
        return replace(self, events=events, associations=associations.reset_index(drop=True), sizes=sizes)

    def with_associations(self, keep: pd.Series) -> "Bulletin":
        return replace(self, associations=self.associations[keep].reset_index(drop=True))

    def associated_only(self) -> "Bulletin":
        used = self.arrivals["arrival_id"].isin(self.associations["arrival_id"])
        return replace(self, arrivals=self.arrivals[used].reset_index(drop=True))

    def during(self, range_s: tuple[float, float]) -> "Bulletin":
        time_s = epoch_s(self.events["time"])
        return self.select(pd.Series((time_s >= range_s[0]) & (time_s < range_s[1]), self.events.index))

    def with_arrivals_during(self, range_s: tuple[float, float]) -> "Bulletin":
        time_s = epoch_s(self.arrivals["time"])
        return replace(
            self, arrivals=self.arrivals[(time_s >= range_s[0]) & (time_s < range_s[1])].reset_index(drop=True)
        )

    def picks(self) -> pd.DataFrame:
        """Each association beside its arrival. The arrival's own phase becomes ``label``."""
        return self.associations.merge(self.arrivals.rename(columns={"phase": "label"}), on="arrival_id")

    def weighted_picks(self) -> pd.DataFrame:
        """With the ``time_weight`` that a person or the source gave: 0 for a rejected pick, and NaN if there is none.

        A bulletin that only calls a pick non-defining gives it 0. Our associator does not: its outliers are judged
        again. Its events are those with a probability, until a person edits one.
        """
        picks, events = self.picks(), self.events
        is_found = events["probability"].notna() & ~events["flags"].str.contains(r"\bmanual\b")
        is_unused = picks["time_weight"].isna() & (picks["time_defining"].to_numpy(float, na_value=1) == 0)
        is_unused &= ~picks["event_id"].isin(events["event_id"][is_found])
        weight = picks["time_weight"].fillna(picks["prior_weight"])
        return picks.assign(time_weight=weight.mask(is_unused | is_rejected_pick(picks), 0))

    def unassociated_picks(self) -> pd.DataFrame:
        """The arrivals that the source lists under one of these events, though its origin does not use them."""
        listed = self.arrivals[self.arrivals["parent_event_id"].isin(self.events["event_id"])]
        return listed[~listed["arrival_id"].isin(self.associations["arrival_id"])]

    @classmethod
    def join(cls, parts: Sequence["Bulletin"]) -> "Bulletin":
        return cls(
            concat_rows([part.events for part in parts], EVENT_COLUMNS),
            concat_rows([part.associations for part in parts], ASSOCIATION_COLUMNS),
            concat_rows([part.arrivals for part in parts], ARRIVAL_COLUMNS),
            {
                name: concat_rows([part.sizes[name] for part in parts if name in part.sizes], columns)
                for name, columns in SIZE_TABLES.items()
            },
        )


def used_weights(weighted_picks: pd.DataFrame) -> pd.Series:
    """What each pick weighs in its origin: the given weight if it is defining, and NaN where neither is known."""
    is_defining = weighted_picks["time_defining"].astype(float)
    return weighted_picks["time_weight"].fillna(is_defining).mask(is_defining == 0, 0)


def flagged(flags: pd.Series, which: np.ndarray | pd.Series, flag: str) -> pd.Series:
    """An event's flags are words with spaces between."""
    return flags.mask(which, (flags + f" {flag}").str.strip())


def without_flags(flags: pd.Series, pattern: str) -> pd.Series:
    return flags.str.replace(rf"(?:^| )(?:{pattern})(?= |$)", "", regex=True).str.strip()


def check_events(raw: RawTable, notes: Notes | None = None) -> pd.DataFrame:
    """Events with their ids (row numbers if there are none), and ``required`` only where the table has it."""
    raw = as_events(raw)
    _refuse_metres(raw)
    table = typed(raw, (*EVENT_COLUMNS, REQUIRED))
    table["magnitude"] = table["magnitude"].where(table["magnitude"] > _NULL_MAGNITUDE)
    if table["magnitude"].isna().all():
        for kind in ("Mw", "ML", "mb", "Md", "Ms"):
            size = typed(raw, [Column(kind.lower(), low=-10, high=11)])[kind.lower()].where(table["magnitude"].isna())
            table.loc[size.notna(), "magnitude"], table.loc[size.notna(), "magnitude_type"] = size, kind
    if table["depth_km"].isna().all():
        table["depth_km"] = typed(raw, [Column("depth_m", low=-10_000, high=900_000)])["depth_m"] / 1000
    table["longitude"] = wrap_longitude(table["longitude"])
    table["event_id"] = given_or_numbered(raw, table["event_id"])
    raw.refuse(table["event_id"].duplicated(), "event_id", table["event_id"], "is already another event's id")
    if table["required"].isna().all():
        del table["required"]
    raw.note_reading(notes or Notes())
    return table.reset_index(drop=True)


def _refuse_metres(raw: RawTable) -> None:
    """A depth with no unit is in km, unless no earthquake is so deep, or no network could hear these from there."""
    key = raw.key_among(("depth", "dep", "evdp"))
    if not key or "depth_km" in raw.keys:
        return
    sizes = Column("magnitude", synonyms=("mag", "ml", "mw", "mb", "md"))
    table = typed(raw.aside(), [Column(key), sizes])
    depth, magnitude = table[key].dropna(), table["magnitude"].dropna()
    is_unheard = len(depth) and len(magnitude) and magnitude.median() < 2 * np.log10(max(depth.median(), 1)) - 3.3
    if (is_unheard and depth.median() > _CRUST_KM) or (depth > _DEEPEST_KM).any():
        raw.refuse(depth == depth.max(), key, raw.column(key), "may be metres; name the column depth_m or depth_km")
