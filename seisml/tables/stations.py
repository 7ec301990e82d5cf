"""The station table. A station is a network plus a code."""

import re

import numpy as np
import pandas as pd

from seisml.errors import InputError, Notes, listing
from seisml.tables.columns import Column, RawTable, header_key, known_headers, typed
from seisml.tables.layouts import as_stations

_SAME_PLACE_DEG, _SAME_HEIGHT_M = 0.001, 20.0
_SAME_SITE_DEG = 0.01
# NET_STA_LOC or NET_STA_LOC_CHA, or NET_STA where that cannot well be a name with a number, such as BH_01.
_LABEL = re.compile(
    r"([A-Z\d]{1,2})_([A-Za-z\d]{1,8})_(--|[A-Z\d]{0,2})(?:_[A-Z\d]{3})?|([A-Z\d]{2})_([A-Z][A-Z\d]{2,4})"
)
_IN_METRES = ("elev_m", "elv_m", "station_elevation_m", "altitude_m", "alt_m", "height_m", "stel")
_DEPTHS = ("depth", "depth_m", "sensor_depth", "sensor_depth_m", "local_depth", "local_depth_m", "burial_m")
_ELEVATION_KM = Column("elevation_km", low=-13, high=9, synonyms=("elev_km", "altitude_km", "height_km"))
NETWORK = Column("network", "text", synonyms=("net", "network_code", "station_network_code"))
STATION = Column(
    "station",
    "text",
    True,
    True,
    synonyms=(
        "sta",
        "station_code",
        "station_id",
        "trace_id",
        "code",
        "id",
        "name",
        "sta_name",
        "station_name",
        "site",
    ),
)
LATITUDE = Column(
    "latitude",
    required=True,
    low=-90,
    high=90,
    synonyms=("lat", "stla", "evla", "station_latitude_deg", "station_latitude"),
)
LONGITUDE = Column(
    "longitude",
    required=True,
    low=-180,
    high=360,
    synonyms=("lon", "long", "lng", "stlo", "evlo", "station_longitude_deg", "station_longitude"),
)
STATION_COLUMNS = (
    NETWORK,
    STATION,
    LATITUDE,
    LONGITUDE,
    Column(
        "elevation_m",
        low=-13000,
        high=9000,
        synonyms=(*_IN_METRES, "elevation", "elev", "elv", "altitude", "alt", "height"),
    ),
    Column("kind", "text"),
    Column("array", "text"),
    Column("start", "time", synonyms=("starttime", "start_time")),
    Column("end", "time", synonyms=("endtime", "end_time")),
    Column("ground_m", low=-13000, high=9000, synonyms=("ground_elevation_m", "surface_elevation_m")),
)


def station_ids(table: pd.DataFrame) -> pd.Series:
    return table["network"] + "." + table["station"]


def split_codes(table: pd.DataFrame) -> pd.DataFrame:
    """Where a row has no network and its station reads ``CI.CCC`` or ``CI.CCC..HH``, take both from there."""
    joined = (table["network"] == "") & table["station"].str.contains(r"^[^.]*\.[^.]")
    if not joined.any():
        return table
    parts = table["station"].str.split(".")
    return table.assign(
        network=table["network"].mask(joined, parts.str[0]), station=table["station"].mask(joined, parts.str[1])
    )


def split_label(label: str) -> tuple[str, str, str]:
    """The network, station and location of a label as NonLinLoc's users write it.

    >>> [split_label(label) for label in ("CI_CLC_--", "PB_B921_01", "CI_CLC", "A_1")]
    [('CI', 'CLC', ''), ('PB', 'B921', '01'), ('CI', 'CLC', ''), ('', 'A_1', '')]
    """
    if not (found := _LABEL.fullmatch(label)):
        return "", label, ""
    return (found[1], found[2], found[3].strip("-")) if found[1] else (found[4], found[5], "")


def label_codes(label: str) -> dict[str, str]:
    """The columns of an arrival whose station has this one word for a name."""
    network, station, location = split_label(label)
    return {"network": network, "station": station, "location": location, "station_label": label if network else ""}


def with_listed_networks(table: pd.DataFrame, stations: pd.DataFrame) -> pd.DataFrame:
    """Where the table or the list gives no network, a code that the list has just once is that station."""
    stations = stations.drop_duplicates(["network", "station"])
    if "station_label" in table and (is_whole := table["station_label"].isin(stations["station"])).any():
        table = table.assign(
            network=table["network"].mask(is_whole, ""), station=table["station"].mask(is_whole, table["station_label"])
        )
    listed = table["station"].map(stations.drop_duplicates("station", keep=False).set_index("station")["network"])
    either_blank = (table["network"] == "") | (listed == "")
    table = table.assign(network=table["network"].mask(either_blank & listed.notna(), listed).astype(str))
    # hypoDD has no field for the network, so its users write the two codes as one word.
    run_together = stations.set_index(stations["network"] + stations["station"])
    run_together = run_together[~run_together.index.duplicated()]
    if not (is_unlisted := (table["network"] == "") & listed.isna()).any():
        return table
    words = table["station"].map({word: "".join(split_label(word)[:2]) for word in table["station"].unique()})
    joined = is_unlisted & words.isin(run_together.index)
    return table.assign(
        **{name: table[name].mask(joined, words.map(run_together[name])).astype(str) for name in ("network", "station")}
    )


def with_given_networks(arrivals: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    """Undoes what ``with_listed_networks`` took away, where the list has no network for a station."""
    given = given.drop_duplicates("arrival_id").set_index("arrival_id").reindex(arrivals["arrival_id"])
    is_lost = arrivals["network"] == ""
    return arrivals.assign(
        **{name: arrivals[name].mask(is_lost, given[name].to_numpy()) for name in ("network", "station")}
    )


def wrap_longitude(longitude_deg: pd.Series) -> pd.Series:
    return longitude_deg.mask(longitude_deg > 180, (longitude_deg - 360).round(10))


def check_stations(raw: RawTable, notes: Notes) -> pd.DataFrame:
    """One row per station and place, sorted by id. Stations without coordinates are left out, with a note."""
    raw = as_stations(raw)
    table = _in_metres(raw, split_codes(typed(raw, STATION_COLUMNS)))
    raw.note_reading(notes)
    kind = table["kind"].str.lower()
    raw.refuse(~kind.isin(["", "3c", "array"]), "kind", table["kind"], "is neither array nor 3c")
    table["kind"] = kind.mask(kind == "", "3c").mask(table["array"] != "", "array")
    table["longitude"] = wrap_longitude(table["longitude"])

    unplaced = table[["latitude", "longitude"]].isna().any(axis=1)
    for row, name in station_ids(table[unplaced]).items():
        notes.add(f"{raw.place(row)}: station {name} has no coordinates and was skipped")
    table = table[~unplaced]
    if table.empty:
        raise InputError(f"{raw.source}: no station with coordinates")

    if (no_height := table["elevation_m"].isna()).any():
        notes.add(f"{raw.source}: no elevation for {listing(station_ids(table[no_height]))}; sea level is assumed")
    table = table.fillna({"elevation_m": 0.0})
    for header, cells in raw.cells.items():
        if header_key(header) not in _DEPTHS:
            continue
        is_buried = pd.to_numeric(cells, errors="coerce").abs() > _SAME_HEIGHT_M
        if (is_buried & table["ground_m"].isna()).any():
            notes.add(
                f"{raw.source}: the column {header} is not used; elevation_m must be that of the sensor, and over a "
                "borehole ground_m may give that of the ground",
                is_urgent=True,
            )

    return _by_place(raw, table, notes)


def _in_metres(raw: RawTable, table: pd.DataFrame) -> pd.DataFrame:
    headers = {header_key(header) for header in raw.cells.columns}
    if headers & known_headers([_ELEVATION_KM]) and table["elevation_m"].isna().all():
        return table.assign(elevation_m=1000 * typed(raw, [_ELEVATION_KM])["elevation_km"])
    heights = table["elevation_m"].abs()
    is_unit_known = headers & {"elevation_m", *_IN_METRES, "starttime"}  # the last marks FDSN text, which has metres
    if not is_unit_known and heights.max() < 9 and (heights % 1 > 0).any():
        raise InputError(
            f"{raw.source}: the elevations are all under 9, and may be metres or "
            "kilometres; name the column elevation_m or elevation_km"
        )
    return table


def _by_place(raw: RawTable, table: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Epochs at one place become one row. Only a station that moved keeps its times, with the outer ends open."""
    table = table.sort_values(["network", "station", "start"], na_position="first", kind="stable")
    ids = station_ids(table)
    is_beside = table.duplicated(["network", "station", "start"])
    # FDSN text may have a row for each channel, and then epochs that overlap are no move.
    if {"channel", "endtime"} <= set(map(header_key, raw.cells.columns)):
        end = table["end"].fillna(pd.Timestamp("2200", tz="UTC"))
        is_beside |= table["start"] < end.groupby(ids).cummax().groupby(ids).shift()
    place, heights = table[["latitude", "longitude"]], table["elevation_m"]
    apart_deg = (place - place.mask(is_beside, axis=0).ffill()).abs().max(axis=1)
    cause = "is listed again, at another place; if it moved, give each row its own start"
    raw.refuse(apart_deg > _SAME_SITE_DEG, "station", ids, cause)
    is_apart = (apart_deg > _SAME_PLACE_DEG) | ((heights - heights.mask(is_beside).ffill()).abs() > _SAME_HEIGHT_M)
    if is_apart.any():
        notes.add(f"{raw.source}: the sensors of {listing(ids[is_apart].unique())} stand apart; the first is used")
    table, ids = table[~is_beside], ids[~is_beside]
    steps = table[["latitude", "longitude", "elevation_m"]].groupby(ids).diff().abs()
    moved = (steps > [_SAME_PLACE_DEG, _SAME_PLACE_DEG, _SAME_HEIGHT_M]).any(axis=1)
    table = table[moved | ~ids.duplicated()].reset_index(drop=True)
    ids = station_ids(table)
    return table.assign(start=table["start"].where(ids.duplicated()), end=table["start"].groupby(ids).shift(-1))


def spread_subset(stations: pd.DataFrame, n_kept: int) -> pd.DataFrame:
    """The station nearest the middle, then each time the one farthest from those kept. Arrays stay whole."""
    whole = sites(stations).drop_duplicates(["network", "station"])
    latitude, longitude = np.radians(whole["latitude"].to_numpy()), np.radians(whole["longitude"].to_numpy())
    place = np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], axis=1
    )
    kept = [int(np.linalg.norm(place - place.mean(axis=0), axis=1).argmin())]
    while len(kept) < min(n_kept, len(whole)):
        kept.append(int((place @ place[kept].T).max(axis=1).argmin()))
    site_ids = stations["network"] + "." + stations["array"].mask(stations["array"] == "", stations["station"])
    return stations[site_ids.isin(station_ids(whole).iloc[kept])].reset_index(drop=True)


def sites(stations: pd.DataFrame) -> pd.DataFrame:
    """The stations as the associators see them: the elements of an array become one, at their mean position."""
    elements = stations[stations["array"] != ""].drop_duplicates(["network", "station"])
    if elements.empty:
        return stations
    first_longitude = elements.groupby(["network", "array"])["longitude"].transform("first")
    unwrapped = elements.assign(longitude=first_longitude + (elements["longitude"] - first_longitude + 180) % 360 - 180)
    centres = unwrapped.groupby(["network", "array"], as_index=False)[["latitude", "longitude", "elevation_m"]].mean()
    centres = centres.assign(station=centres["array"], kind="array", array="")
    centres["longitude"] = (centres["longitude"] + 180) % 360 - 180
    singles = stations[(stations["array"] == "") & ~station_ids(stations).isin(station_ids(centres))]
    return (
        pd.concat([singles, centres])[stations.columns]
        .astype(stations.dtypes)
        .sort_values(["network", "station"], ignore_index=True)
    )
