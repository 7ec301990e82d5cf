"""One site that is listed under several network codes, and must count as one station."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from seisml.errors import Notes, listing
from seisml.tables.arrivals import in_time_order, label_classes
from seisml.tables.bulletin import Bulletin
from seisml.tables.stations import station_ids, with_listed_networks

_EARTH_RADIUS_M = 6371e3
# Across and in height. Budget: agencies that share a station round its coordinates, and may disagree on its depth.
_SAME_CODE_M, _OTHER_CODE_M = (1000.0, 100.0), (30.0, 20.0)
_SHARE_OF_SPACING = 0.1  # budget: lines of nodes repeat their station codes, with the line's number as the network
_N_NEIGHBOURS = 8  # budget: more than the networks that share a site
_SAME_PICK = pd.Timedelta(seconds=1)  # budget: two pickers' times of one onset


@dataclass(frozen=True)
class Colocated:
    listed: pd.DataFrame
    kept_for: dict[str, tuple[str, str]]  # by the id of each station that gives way, the codes of the one that stays

    @classmethod
    def of(cls, listed: pd.DataFrame, recorded: pd.DataFrame, notes: Notes) -> "Colocated":
        """``recorded`` has the codes of the data. Of the stations at a site, the first that has any stays."""
        kept_for: dict[str, tuple[str, str]] = {}
        singles = listed[listed["array"] == ""]
        if singles["network"].nunique() > 1:
            codes = with_listed_networks(recorded[["network", "station"]].drop_duplicates(), listed)
            singles = singles.iloc[np.argsort(~station_ids(singles).isin(station_ids(codes)).to_numpy(), kind="stable")]
            for kept, other in _pairs(singles):
                if ".".join(kept) not in kept_for:
                    kept_for.setdefault(".".join(other), kept)
        if kept_for:
            pairs = (f"{name} as {'.'.join(kept)}" for name, kept in sorted(kept_for.items()))
            notes.add(f"a site that is listed under two network codes counts once: {listing(pairs, 30)}")
        return cls(listed, kept_for)

    @property
    def stations(self) -> pd.DataFrame:
        return self.listed[~station_ids(self.listed).isin(self.kept_for)].reset_index(drop=True)

    def renamed(self, table: pd.DataFrame) -> pd.DataFrame:
        if not self.kept_for:
            return table
        ids = station_ids(with_listed_networks(table, self.listed))
        kept = pd.DataFrame(self.kept_for.values(), list(self.kept_for), ["network", "station"])
        return table.assign(**{name: table[name].mask(ids.isin(kept.index), ids.map(kept[name])) for name in kept})

    def arrivals(self, arrivals: pd.DataFrame) -> pd.DataFrame:
        """Under the codes that stay. An onset that was picked under several is kept once."""
        if not self.kept_for:
            return arrivals
        given = station_ids(arrivals)
        table = self.renamed(arrivals).assign(label=label_classes(arrivals["phase"]))
        kept = table[~given.isin(self.kept_for)]
        others = pd.Series({name: ".".join(codes) for name, codes in self.kept_for.items()})
        for _, own in table.groupby(given.map(others.groupby(others).cumcount())):  # each site's second, then its third
            keys = ["network", "station", "label"]
            known = kept[[*keys, "time"]].assign(is_known=True).sort_values("time")
            own = own.sort_values("time")
            match = pd.merge_asof(own, known, on="time", by=keys, tolerance=_SAME_PICK, direction="nearest")
            kept = pd.concat([kept, own[match["is_known"].isna().to_numpy()]])
        return in_time_order(kept.drop(columns="label"))

    def bulletin(self, given: Bulletin) -> Bulletin:
        """Under the codes that stay. A phase that an event has under several is associated once."""
        if not self.kept_for or given.arrivals.empty:
            return given
        picks = given.picks()
        picks = picks.assign(given=station_ids(with_listed_networks(picks, self.listed)))
        picks = self.renamed(picks).iloc[np.argsort(picks["given"].isin(self.kept_for).to_numpy(), kind="stable")]
        first = picks.groupby(["event_id", "network", "station", "phase"])["given"].transform("first")
        repeats = pd.MultiIndex.from_frame(picks.loc[picks["given"] != first, ["event_id", "arrival_id"]])
        is_repeat = pd.MultiIndex.from_frame(given.associations[["event_id", "arrival_id"]]).isin(repeats)
        associations = given.associations[~is_repeat].reset_index(drop=True)
        return replace(given, arrivals=self.renamed(given.arrivals), associations=associations)


def _pairs(stations: pd.DataFrame) -> list[tuple[tuple[str, str], tuple[str, str]]]:
    """The codes of each two stations that always stand at one site, in the order of the table."""
    latitude, longitude = (np.radians(stations[name].to_numpy(float)) for name in ("latitude", "longitude"))
    axes = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    place_m, elevation_m = _EARTH_RADIUS_M * np.stack(axes, axis=1), stations["elevation_m"].to_numpy(float)
    rows: dict[tuple[str, str], list[int]] = {}  # a station that moved has several
    for row, codes in enumerate(zip(stations["network"], stations["station"], strict=True)):
        rows.setdefault(codes, []).append(row)
    names, first_m = list(rows), place_m[[own[0] for own in rows.values()]]
    apart_m, neighbours = KDTree(first_m).query(first_m, min(_N_NEIGHBOURS, len(names)))
    network = np.array([codes[0] for codes in names])
    is_fellow = (network[neighbours] == network[:, None]) & (neighbours != np.arange(len(names))[:, None])
    spacing_m = np.where(is_fellow, apart_m, np.inf).min(1)
    pairs = []
    for a, rank in np.argwhere(~is_fellow & (apart_m <= _SAME_CODE_M[0])):
        b = neighbours[a, rank]
        one, other = rows[names[a]], rows[names[b]]
        across_m, height_m = _SAME_CODE_M if names[a][1] == names[b][1] else _OTHER_CODE_M
        across_m = min(across_m, _SHARE_OF_SPACING * min(spacing_m[a], spacing_m[b]))
        if (
            a < b
            and len(one) == len(other)
            and (np.linalg.norm(place_m[one] - place_m[other], axis=1) <= across_m).all()
            and (np.abs(elevation_m[one] - elevation_m[other]) <= height_m).all()
        ):
            pairs.append((names[a], names[b]))
    return pairs
