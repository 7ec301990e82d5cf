"""Other programs' ways of laying out a table, each turned into ours. Plain other names are the columns' synonyms."""

import numpy as np
import pandas as pd

from seisml.errors import InputError, counted, first_line, listing
from seisml.tables.columns import Column, RawTable, as_text, typed
from seisml.tables.evaluation import event_type, type_flags

_CLOCK_PARTS = (
    Column("year", "count", True, True, 1900, 2200, ("yr", "yyyy")),
    Column("month", "count", True, True, 1, 12, ("mo", "mon")),
    Column("day", "count", True, True, 1, 31, ("dy", "dd")),
    Column("hour", "count", True, True, 0, 24, ("hr", "hh")),
    Column("minute", "count", True, True, 0, 60, ("mi", "min", "mn")),
    Column("second", "number", True, True, -60, 1000, ("sc", "sec", "ss", "seconds")),
)
_DATES = ("date", "origin_date", "yyy_mm_dd", "yyyy_mm_dd")
_TIMES_OF_DAY = ("time", "origin_time", "hh_mm_ss_ss", "hh_mm_ss")
_PICK_TIMES = ("time_pick", "pick_time", "phase_time", "arrival_time")
_EAST, _NORTH = (("easting", "east", "x", "utm_e", "utm_x"), ("northing", "north", "y", "utm_n", "utm_y"))
_WAVE_PARTS = {"time": ("arrival_time", "time", "arrival", "pick"), "probability": ("probability", "prob", "score")}
_POLARITY_WORDS = {
    **dict.fromkeys(("u", "up", "c", "compression", "+", "positive"), 1),
    **dict.fromkeys(("d", "down", "dilatation", "-", "negative"), -1),
    "undecidable": 0,
}
# So that a header is known for one, though it has none of our columns.
LAYOUT_HEADERS = {
    *(name for part in _CLOCK_PARTS for name in (part.name, *part.synonyms)),
    *(f"{wave}_{name}" for wave in "ps" for name in _WAVE_PARTS["time"]),
    *("date", "easting", "northing", "dt"),
}


def with_whole_time(raw: RawTable) -> RawTable:
    """From a date beside a time of day, or from a column for each part."""
    raw = _in_utc(raw)
    date, clock = raw.key_among(_DATES), raw.key_among(_TIMES_OF_DAY)
    if date and clock and as_text(raw.column(clock)).str.match(r"\d{1,2}:\d").all():
        return raw.replacing([date, clock], time=as_text(raw.column(date)) + " " + as_text(raw.column(clock)))
    keys = [raw.key_among((part.name, *part.synonyms)) for part in _CLOCK_PARTS]
    if not all(keys) or raw.key_among(("time", "origin_time", "origintime", "datetime")):
        return raw
    parts = typed(raw.aside(), _CLOCK_PARTS).astype(float)
    day = pd.to_datetime(parts[["year", "month", "day"]], errors="coerce")
    raw.refuse(day.isna(), "day", parts["day"].astype(int), "is not a day of that month")
    seconds = 3600 * parts["hour"] + 60 * parts["minute"] + parts["second"]
    time = (day + pd.to_timedelta((1e6 * seconds).round(), unit="us")).dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    return raw.replacing(keys, time=time)


def _in_utc(raw: RawTable) -> RawTable:
    """A column of UTC goes before the local one of the same name. A time zone in a column of its own is refused."""
    if local := [key[:-4] for key in raw.keys if key.endswith(("_utc", "_gmt")) and key[:-4] in raw.keys]:
        raw = raw.without([*local, *["date"] * ("time" in local)])  # a local date may be another day's
        raw.readings.append(f"{' and '.join(local)} from the columns in UTC")
    zone, clock = raw.key_among(("timezone", "time_zone", "tz", "utc_offset")), raw.key_among(_TIMES_OF_DAY)
    if zone:
        is_local = ~as_text(raw.column(zone)).str.fullmatch(r"(?i)(utc?|gmt|z|etc/utc)?([+-]?0+[:.]?0*)?")
        if clock:
            is_local &= as_text(raw.column(clock)).str.contains(r":\d\d(?:[.,]\d*)?$")
            is_local &= ~as_text(raw.column(clock)).str.contains(r":\d\d[.,\d]*\s?[+-]\d\d:\d\d$")
        raw.refuse(is_local, zone, raw.column(zone), "is not read; give times in UTC, or with an offset such as +09:00")
    return raw


def _with_hemispheres(raw: RawTable) -> RawTable:
    """From a column of N and S, or of E and W, that follows a coordinate."""
    for names, letters in ((("latitude", "lat"), "NS"), (("longitude", "lon", "long"), "EW")):
        key = raw.key_among(names)
        after = raw.keys[raw.keys.index(key) + 1 :] if key else []
        if after and len(raw.cells) and (side := as_text(raw.column(after[0])).str.upper()).isin(list(letters)).all():
            degrees = typed(raw.aside(), [Column(key)])[key].abs()
            raw = raw.replacing([key, after[0]], **{names[0]: degrees.mask(side == letters[1], -degrees)})
    return raw


def with_degrees(raw: RawTable) -> RawTable:
    """From projected coordinates, whose system a column ``crs`` names."""
    raw = _with_hemispheres(raw)
    keys = [raw.key_among([name + unit for name in names for unit in ("", "_m", "_km")]) for names in (_EAST, _NORTH)]
    if not all(keys) or raw.key_among(("latitude", "lat")):
        return raw
    crs_key = raw.key_among(("crs", "epsg"))
    crs = as_text(raw.column(crs_key)).replace("", None).ffill() if crs_key else None
    if crs is None or crs.isna().any():
        raise InputError(
            f"{raw.source}: {keys[0]} and {keys[1]} are projected coordinates; name their system in the first row of "
            "a column crs, such as EPSG:32611, or give latitude and longitude"
        )
    from pyproj import CRS, Transformer
    from pyproj.exceptions import ProjError

    given = typed(raw.aside(), [Column(key) for key in keys])
    degrees = pd.DataFrame(np.nan, given.index, ["longitude", "latitude"])
    for name, own in given.groupby(crs):
        try:
            system = CRS.from_user_input(str(name).removesuffix(".0"))
            metres = system.axis_info[0].unit_conversion_factor
            units = [1000 / metres if key.endswith("_km") else 1 / metres if key.endswith("_m") else 1 for key in keys]
            transformer = Transformer.from_crs(system, "EPSG:4326", always_xy=True)
        except (ProjError, IndexError) as error:
            raise InputError(f"{raw.place(own.index[0])}, column crs: {first_line(error)}") from error
        degrees.loc[own.index] = np.transpose(transformer.transform(*(own * units).to_numpy().T)).round(7)
    raw.refuse(np.isinf(degrees).any(axis=1), keys[0], given[keys[0]], "lies outside its coordinate system")
    return raw.replacing([*keys, crs_key], **degrees)


def as_stations(raw: RawTable) -> RawTable:
    if set(raw.keys) == {"latitude", "longitude", "elevation", "name"}:  # QuakeMigrate's, in the unit of its grid
        heights = typed(raw.aside(), [Column("elevation")])["elevation"].abs()
        if heights.max() < 9:
            raw = raw.replacing(["elevation"], elevation_km=raw.column("elevation"))
    id_key = raw.key_among(("station_id", "id"))
    if id_key and "name" in raw.keys and not raw.key_among(("station", "sta", "station_code", "code")):
        is_numbered = as_text(raw.column(id_key)).str.fullmatch(r"\d+").all()
        if is_numbered and as_text(raw.column("name")).str.fullmatch(r"\S{1,12}").all():
            raw = raw.replacing(["name"], station=raw.column("name"))
    if {"name", "site"} <= set(raw.keys) and not raw.key_among(("station", "sta", "station_code", "code")):
        has_words = [as_text(raw.column(key)).str.contains(" ").any() for key in ("name", "site")]
        raw = raw.replacing(["site"], station=raw.column("site")) if has_words == [True, False] else raw
    return with_degrees(raw)


def as_events(raw: RawTable) -> RawTable:
    if {"dt", "x", "y", "z", "coa"} <= set(raw.keys):  # QuakeMigrate's
        names = {"dt": "time", "x": "longitude", "y": "latitude", "z": "depth"}
        raw = raw.replacing(list(names), **{ours: raw.column(theirs) for theirs, ours in names.items()})
    if {"depfix", "mag"} <= set(raw.keys):  # the ISC's, whose further magnitudes repeat the names
        at = raw.keys.index("mag")
        first = {"magnitude": raw.cells.iloc[:, at], "magnitude_type": raw.cells.iloc[:, at - 1]}
        first |= {"author": raw.column("author")} if "author" in raw.keys else {}
        raw = raw.replacing(["type", "mag", "author"], **first)
    if "gamma_score" in raw.keys and "magnitude" in raw.keys:  # GaMMA writes 999 when it has no amplitudes
        sizes = raw.column("magnitude")
        raw = raw.replacing(["magnitude"], magnitude=sizes.mask(pd.to_numeric(sizes, errors="coerce") == 999, None))
    if (key := raw.key_among(("eventtype", "event_type", "type"))) and "flags" not in raw.keys:
        flags = as_text(raw.column(key)).map(type_flags)
        raw = raw.replacing([key], flags=flags) if (flags != "").any() else raw
    elif key:  # our GeoJSON has the type both ways, and then nothing is passed over
        pairs = set(zip(as_text(raw.column(key)), as_text(raw.column("flags")), strict=True))
        if all(kind in ("", event_type(flags), event_type(flags, "rejected")) for kind, flags in pairs):
            raw.used.add(key)
    return with_degrees(with_whole_time(raw))


def pick_time_key(raw: RawTable) -> str:
    """Of a table that has each pick beside its event, whose origin is then the plain time. Else empty."""
    key = raw.key_among(_PICK_TIMES)
    has_origin = raw.key_among(("latitude", "lat")) and raw.key_among(("depth", "depth_km"))
    return key if key == "time_pick" or has_origin else ""


def as_arrivals(raw: RawTable) -> RawTable:
    own = raw.key_among((*_PICK_TIMES, "peak_time")) if "time" in raw.keys else ""
    if own and not pick_time_key(raw) and as_text(raw.column(own)).str.contains(r"\d:\d|\d{9}").all():
        raw = raw.replacing([own], time=raw.column(own))
        raw.readings.append("the column named time is passed over")
    if key := pick_time_key(raw):
        # The event's own columns, which a pick's have the names of.
        raw = raw.without(["time", "probability"] if "n_associated" in raw.keys else ["time"])
        raw = raw.replacing([key], time=raw.column(key))
        if "station" in raw.keys:
            raw = raw.rows((as_text(raw.column("time")) != "") | (as_text(raw.column("station")) != ""))
    if "picktime" in raw.keys and (is_unpicked := as_text(raw.column("picktime")).str.fullmatch(r"-1(\.0*)?")).any():
        raw = raw.rows(~is_unpicked)  # QuakeMigrate's
        raw.readings.append(f"{counted(int(is_unpicked.sum()), 'row')} with the time -1 left out")
    return with_whole_time(_with_polarities(_a_row_for_each_wave(raw)))


def _with_polarities(raw: RawTable) -> RawTable:
    """As numbers, from those or from the letters and words for a first motion. Anything else is not known."""
    if not (key := raw.key_among(("polarity", "phase_polarity", "first_motion"))):
        return raw
    text = as_text(raw.column(key)).str.lower()
    words = pd.Series(text.unique())
    numbers = pd.to_numeric(words.str.replace(",", "."), errors="coerce").fillna(words.map(_POLARITY_WORDS))
    is_known = numbers.abs() <= 1
    if len(others := words[~is_known & ~words.isin(["", "?", ".", "nan"])]):
        raw.readings.append(f"polarity left empty where it is {listing(others)}")
    return raw.replacing([key], polarity=text.map(dict(zip(words, numbers.where(is_known), strict=True))).astype(float))


def _a_row_for_each_wave(raw: RawTable) -> RawTable:
    """As EQTransformer writes a P and an S in one row."""
    keys = {
        wave: {name: raw.key_among([f"{wave.lower()}_{end}" for end in ends]) for name, ends in _WAVE_PARTS.items()}
        for wave in "PS"
    }
    if raw.key_among(("time", "phase")) or not any(own["time"] for own in keys.values()):
        return raw
    used, parts = [key for own in keys.values() for key in own.values() if key], []
    for wave, own in keys.items():
        if own["time"]:
            part = raw.aside().replacing(
                used, phase=wave, **{name: raw.column(key) for name, key in own.items() if key}
            )
            cells = part.cells[~as_text(part.cells["time"]).str.lower().isin(["", "none", "nan", "nat"])]
            parts.append(cells.set_axis([f"{row} ({wave})" for row in cells.index]))
    raw.readings.append("a pick for each P and each S of a row")
    return RawTable(pd.concat(parts), raw.source, raw.row_word, raw.decimal_comma, raw.readings)
