"""The lists of hypoDD, HYPOINVERSE and NonLinLoc, which have no header, as the tables that they stand for."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import pandas as pd

from seisml.errors import InputError, NotThisKind, listing
from seisml.io import hypodd
from seisml.tables.columns import RawTable
from seisml.tables.stations import label_codes, split_label

Row = dict[str, object]
_NUMBER, _TRIED_LINES = r"(?:[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?|NaN)", 2000
_CLOCK = ("year", "month", "day", "hour", "minute", "second")
_SUMMARY = re.compile(r"[12]\d{3}[ \d]{12}[ \d]{2}[ SN][ \d]{7}[ EW][ \d]{4}[ \d-]{5}")
_MAGNITUDE_LABELS = {"L": "ML", "X": "ML", "D": "Md", "Z": "Md", "W": "Mw"}
_QUALITY_ERRORS_S = (0.1, 0.5, 1.0, 2.0)  # LOCQUAL2ERR in NonLinLoc's sample control file; a later class is not used
_NONLINLOC_PICK = r"\s*(\S+\s+){6}\d{8}\s+\d{1,4}\s+\S+\s+[A-Za-z]{3,4}\s"
_SOURCE, _DELAY = r"\s*(GT|LOC)SRCE\s", r"\s*LOCDELAY\s"


@dataclass(frozen=True)
class _List:
    name: str
    holds: tuple[str, ...]
    line: str  # the pattern of a line
    rows: Callable[[str], Iterator[Row]]
    among_others: str = ""  # the pattern of the lines that are meant as its own, as statements in a control file are


def _words(*names: str) -> Callable[[str], Iterator[Row]]:
    return lambda line: iter([{name: word for name, word in zip(names, line.split(), strict=False) if name}])


def _clock(digits: str, second: object) -> Row:
    """From YYYYMMDDhhmm, in which a leading zero may be a blank."""
    parts = (digits[:4], *(digits[at : at + 2].strip() or "0" for at in range(4, 12, 2)), second)
    return dict(zip(_CLOCK, parts, strict=True))


def _fortran(field: str, decimals: int = 2) -> float | None:
    """A number whose decimal point is left out, unless it has one."""
    return None if not field.strip() else float(field) if "." in field else int(field) / 10**decimals


def _degrees(whole: str, minutes: float | None, is_negative: bool) -> float:
    return round((abs(float(whole.strip() or 0)) + (minutes or 0) / 60) * (-1 if is_negative else 1), 6)


def _hypodd_event(line: str) -> Iterator[Row]:
    day, clock, latitude, longitude, depth_km, magnitude, *_, event_id = line.split()
    clock = clock.zfill(8)
    place = {"latitude": latitude, "longitude": longitude, "depth_km": depth_km}
    size = hypodd.read_magnitude(float(magnitude))
    yield {"event_id": event_id, **_clock(day + clock[:4], int(clock[4:]) / 100), **place, "magnitude": size}


def _hypodd_location(line: str) -> Iterator[Row]:
    words = line.split()
    row = dict(zip(("event_id", "latitude", "longitude", "depth_km", *_CLOCK), words[:4] + words[10:16], strict=True))
    yield row | {"magnitude": hypodd.read_magnitude(float(words[16]))}


def _hypoinverse_event(line: str) -> Row:
    """A longitude is west unless it is marked E."""
    sizes = [(line[146], line[147:150]), ("X", line[36:39]), ("D", line[70:73])]
    label, magnitude = next(((label, size) for label, field in sizes if (size := _fortran(field))), ("", None))
    return {
        "event_id": line[136:146].strip(),
        **_clock(line, _fortran(line[12:16]) or 0),
        "latitude": _degrees(line[16:18], _fortran(line[19:23]), line[18] == "S"),
        "longitude": _degrees(line[23:26], _fortran(line[27:31]), line[26] != "E"),
        "depth_km": _fortran(line[31:36]),
        "magnitude": magnitude,
        "magnitude_type": _MAGNITUDE_LABELS.get(label, "M" * bool(magnitude)),
    }


def _hypoinverse_picks(line: str) -> Iterator[Row]:
    """Each step of the weight code takes a quarter of the weight, so 4 or more leaves a pick out of the solution."""
    for phase, remark, polarity, code, second in (
        ("P", line[13:15], line[15], line[16], line[29:34]),
        ("S", line[46:48], "", line[49], line[41:46]),
    ):
        if remark.strip():
            minute = pd.Timestamp(*(int(str(part)) for part in _clock(line[17:29], 0).values()))
            time = (minute + pd.Timedelta(seconds=_fortran(second) or 0)).round("ms").isoformat()
            codes = {"station": line[:5].strip(), "network": line[5:7].strip(), "channel": line[9:12].strip()}
            weight = max(1 - int(code.strip() or 0) / 4, 0)
            use = {"time_defining": int(weight > 0), "time_weight": weight}
            yield codes | {"phase": phase, "time_pick": time, "polarity": polarity} | use


def _hypo71_event(line: str) -> Iterator[Row]:
    yield {
        **_clock(line[:8] + line[9:13], float(line[13:19])),
        "latitude": _degrees(line[19:22], float(line[23:28]), line[22] == "S"),
        "longitude": _degrees(line[28:32], float(line[33:38]), line[32] != "E"),
        "depth_km": line[38:45],
        "magnitude": line[47:52] if line[46].strip() or _fortran(line[47:52]) else "",  # 0 with no label is none
        "magnitude_type": _MAGNITUDE_LABELS.get(line[46], ""),
    }


def _hypoinverse_station(line: str) -> Iterator[Row]:
    yield {
        "station": line[:5].strip(),
        "network": line[6:8].strip(),
        "latitude": _degrees(line[15:17], float(line[18:25]), line[25] == "S"),
        "longitude": _degrees(line[26:29], float(line[30:37]), line[37] != "E"),
        "elevation_m": line[38:42],
    }


def _nonlinloc_station(line: str) -> Iterator[Row]:
    _, station, kind, *numbers = line.split()
    if kind != "LATLON":
        raise ValueError(f"a place as {kind} is not read; give it as LATLON")
    latitude, longitude, depth_km, elevation_km = numbers[:4]
    elevation_m = round(1000 * (float(elevation_km) - float(depth_km)), 3)
    yield {"station": station, "latitude": latitude, "longitude": longitude, "elevation_m": elevation_m}


def _nonlinloc_pick(line: str) -> Iterator[Row]:
    """An error is in seconds, unless its type is QUAL. A prior weight may follow the period."""
    if not re.match(_NONLINLOC_PICK, line):
        raise ValueError("it needs a station, five more words, a date, a time, seconds, and an error with its type")
    words = line.partition(" >")[0].split()
    label, _, channel, _, phase, polarity, day, clock, second, error_type, error = words[:11]
    sigma_s, weight = float(error), next(iter(words[14:]), "")
    if error_type.upper() == "QUAL":
        quality, sigma_s = int(sigma_s), 0
        if quality >= len(_QUALITY_ERRORS_S):
            weight = "0"
        elif quality >= 0:
            sigma_s = _QUALITY_ERRORS_S[quality]
    yield {
        **label_codes(label),
        **_clock(day + clock.zfill(4), second),
        "channel": channel.strip("?"),
        "phase": phase.strip("?"),
        "polarity": polarity,
        "time_sigma_s": sigma_s if sigma_s > 0 else "",
        "prior_weight": weight,
    }


def _with_labels_split(stations: pd.DataFrame) -> pd.DataFrame:
    """Sensors of one station that stand apart keep their whole labels, since NonLinLoc times each by itself."""
    codes = pd.DataFrame(map(split_label, stations["station"]), stations.index, ["network", "station", "location"])
    places = stations[["latitude", "longitude", "elevation_m"]].astype(str).agg(" ".join, axis=1)
    is_apart = places.groupby([codes["network"], codes["station"]]).transform("nunique") > 1
    return stations.assign(
        network=codes["network"].mask(is_apart, ""), station=codes["station"].mask(is_apart, stations["station"])
    )


_LISTS = (
    _List(
        "a hypoDD list of events",
        ("events",),
        rf"\s*\d+(\s+{_NUMBER}){{9}}\s+[12]\d{{3}}(\s+{_NUMBER}){{6,}}\s*$",
        _hypodd_location,
    ),
    _List(
        "a hypoDD event.dat", ("events",), rf"\s*[12]\d{{7}}\s+\d{{1,8}}(\s+{_NUMBER}){{7}}\s+\d+\s*$", _hypodd_event
    ),
    _List(
        "a HYPO71 summary",
        ("events",),
        r"[12]\d{3}[ \d]{4} [ \d]{4}[ \d]{3}\.\d\d[ \d]{3}[ SN][ \d]{2}\.\d\d",
        _hypo71_event,
    ),
    _List(
        "a HYPOINVERSE station list",
        ("stations",),
        r"\w.{14}[ \d]\d [ \d]\d\.\d{4}[ NS][ \d]{3} [ \d]\d\.\d{4}[ EW]",
        _hypoinverse_station,
    ),
    _List(
        "a hypoDD station list",
        ("stations",),
        rf"\s*[\w.-]*[A-Za-z][\w.-]*(\s+-?\d+\.\d+){{2}}(\s+{_NUMBER})?\s*$",
        _words("station", "latitude", "longitude", "elevation_m"),
    ),
    _List(
        "NonLinLoc observations",
        ("arrivals",),
        _NONLINLOC_PICK,
        _nonlinloc_pick,
        r"(?!\s*[#!]).*\s(GAU|QUAL)\s|\s*(\S+\s+){6}\d{8}\s",
    ),
    _List("NonLinLoc's stations", ("stations",), _SOURCE, _nonlinloc_station, _SOURCE),
    _List("NonLinLoc's delays", ("corrections",), _DELAY, _words("", "station", "phase", "", "delay_s"), _DELAY),
)


def read_list(lines: list[str], source: str, kind: str) -> RawTable | None:
    """None unless the lines are one of these lists. One that holds another kind of thing is refused as what it is."""
    numbered = (
        (number, line.rstrip("\n")) for number, line in enumerate(lines, 1) if line.strip() and line[0] not in "#*$"
    )
    tried = [line for line in lines[:_TRIED_LINES] if line.strip() and line[0] not in "#*$"]
    if tried and _SUMMARY.match(tried[0]):
        return _hypoinverse(numbered, source, kind)
    found = [
        each for each in _LISTS if any(re.match(each.line, line) for line in tried[: None if each.among_others else 1])
    ]
    if not found:
        return None
    wanted = next((each for each in found if kind in each.holds), None)
    if wanted is None:
        raise NotThisKind(f"{source}: this is {found[0].name}, and holds no {kind}")
    own = ((number, line) for number, line in numbered if re.match(wanted.among_others, line))
    raw = _table(own, wanted.rows, wanted.name, source)
    if wanted.rows is _nonlinloc_pick and any("QUAL" in line.split() for line in lines):
        raw.readings.append(f"QUAL 0 to 3 as errors of {listing(_QUALITY_ERRORS_S)} s, and higher ones as weight 0")
    return replace(raw, cells=_with_labels_split(raw.cells)) if wanted.rows is _nonlinloc_station else raw


def _hypoinverse(lines: Iterator[tuple[int, str]], source: str, kind: str) -> RawTable:
    """A summary, or an archive with a row for each pick beside its event."""
    name, event, n_events = "a HYPOINVERSE bulletin", {}, 0
    if kind not in ("events", "arrivals"):
        raise NotThisKind(f"{source}: this is {name}, and holds no {kind}")

    def rows(line: str) -> Iterator[Row]:
        nonlocal event, n_events
        if _SUMMARY.match(line):
            event, n_events = _hypoinverse_event(line), n_events + 1
            event["event_id"] = event["event_id"] or str(n_events)
            yield event | {"station": "", "time_pick": ""}
        elif line[:4].strip():  # else it ends an event
            yield from (event | pick for pick in _hypoinverse_picks(line))

    return _table(lines, rows, name, source)


def _table(lines: Iterator[tuple[int, str]], read: Callable[[str], Iterator[Row]], name: str, source: str) -> RawTable:
    rows: dict[object, Row] = {}
    for number, line in lines:
        try:
            rows |= {f"{number}{'+' * extra}": row for extra, row in enumerate(read(line.ljust(160)))}
        except (ValueError, OverflowError) as error:
            raise InputError(f"{source}, line {number}: not a line of {name}: {error}") from error
    cells = pd.DataFrame(list(rows.values()), list(rows), dtype=object)
    return RawTable(cells, source, readings=[f"read as {name}"])
