"""Bulletin files that ObsPy reads: QuakeML, ISF and IMS1.0, GSE2.0, Nordic, hypoDD phases and more."""

import codecs
import glob
import io
import re
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import obspy
import pandas as pd
from obspy.core.event import Arrival, Comment

from seisml.errors import InputError, Notes, NotThisKind, counted, first_line, listing
from seisml.io import hypodd
from seisml.io.files import first_character, first_content, looks_like_xml, read_bytes, read_text, read_xml
from seisml.io.quakeml import GIVEN_WEIGHT, OUR_METHOD, SECOND_LOOK_ID, WHOLE_CODES_ID
from seisml.tables.columns import RawTable
from seisml.tables.evaluation import type_flags
from seisml.tables.stations import label_codes

_IMS_START = re.compile(rb"^DATA_TYPE\s+BULLETIN\s+(IMS1\.0|ISF).*$", re.MULTILINE | re.IGNORECASE)
_OUR_COMMENT = re.compile(r"probability=(?:[01](?:\.0+)?|0\.\d+|\d(?:\.\d+)?e-0*[1-9]\d*)|flags=.+")
_OUR_WEIGHT = re.compile(rf"{GIVEN_WEIGHT}(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")
_UNREAD = {  # what a bulletin has no column for, in ObsPy's names
    "event": ("event_descriptions", "focal_mechanisms", "station_magnitudes"),
    "origin": ("depth_type", "quality", "origin_uncertainty"),
}


def read_catalog(path: Path, notes: Notes) -> obspy.Catalog | None:
    """None if the file is in no format that ObsPy knows."""
    is_xml = looks_like_xml(path)
    content = read_xml(path) if is_xml else read_bytes(path)
    if not content.strip():
        return None
    if is_marked := not is_xml and content.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = read_text(path, content).encode()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if start := _IMS_START.search(content):
                return _read_ims(path, content[start.start() :], notes)
            if re.match(rb"\s*#\s*\d{4}(\s+\d\d?){4}\s", content):  # hypoDD phases, over which ObsPy may trip
                return _read_hypodd(path, content, notes)
            if is_xml:
                return _read_xml(path, content, notes)
            return obspy.read_events(io.BytesIO(content) if is_marked else glob.escape(str(path)))
    except TypeError as error:
        if is_xml:
            raise NotThisKind(f"{path}: this XML is neither QuakeML nor a SeisComP bulletin") from error
        return None
    except Exception as error:  # ObsPy's readers raise all kinds
        raise InputError(f"{path}: cannot be read as a bulletin: {first_line(error)}") from error


def _read_hypodd(path: Path, content: bytes, notes: Notes) -> obspy.Catalog:
    catalog = obspy.read_events(io.BytesIO(content.lstrip()), format="HYPODDPHA")
    magnitudes = [magnitude for event in catalog for magnitude in event.magnitudes]
    if n_zeros := sum(magnitude.mag == 0 for magnitude in magnitudes):
        notes.add(f"{path}: {counted(n_zeros, 'event')} with the magnitude 0, which in hypoDD's files means none")
    for magnitude in magnitudes:
        magnitude.mag = hypodd.read_magnitude(magnitude.mag)
    return catalog


def _read_xml(path: Path, content: bytes, notes: Notes) -> obspy.Catalog:
    """ObsPy leaves out an event whose type is not one of QuakeML 1.2, and only warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        catalog = obspy.read_events(io.BytesIO(content))
    found = (re.match("Event type '(.*)' does not comply", str(warning.message)) for warning in caught)
    if not (unknown := sorted({each[1] for each in found if each})):
        return catalog
    notes.add(f"{path}: the event type {listing(unknown)} is not one of QuakeML 1.2, and is read as other event")
    names = "|".join("[ _]".join(map(re.escape, name.split(" "))) for name in unknown)
    return obspy.read_events(io.BytesIO(re.sub(f"type>({names})<".encode(), b"type>other event<", content)))


def _read_ims(path: Path, content: bytes, notes: Notes) -> obspy.Catalog:
    """An event at a time, so that one that ObsPy trips on does not cost the rest."""
    _, *events = re.split(rb"(?im)^ *(?=EVENT\s)", content.replace(b"\r\n", b"\n"))
    catalog = obspy.Catalog()
    if not events:
        notes.add(f"{path}: no line of this bulletin begins an event")
    for text in events:
        text = re.sub(rb"(?m)^ \(#OrigID.*\n", b"", text)  # a tag that names no origin would orphan every reading
        whole = b"DATA_TYPE BULLETIN IMS1.0:short\nBulletin\n" + text + b"\nSTOP\n"
        try:
            for event in obspy.read_events(io.BytesIO(whole), format="IMS10BULLETIN"):
                _weigh_times(event, text.decode(errors="replace"))
                _evaluate_origins(event, text.decode(errors="replace"))
                catalog.append(event)
        except Exception as error:
            notes.add(f"{path}: skipped {text.splitlines()[0].decode(errors='replace').strip()}: {first_line(error)}")
    return catalog


def _evaluate_origins(event: Any, text: str) -> None:
    """ObsPy drops the analysis type of an origin. Its g, for a guess, is a person's too.

    Of its comments only the free ones stay: ObsPy adds one of its own, and those with # or + are the format's.
    """
    lines = re.findall(r"(?m)^\d{4}/\d\d/\d\d .*", text)
    for origin, line in zip(event.origins, lines, strict=False):
        origin.evaluation_mode = {"a": "automatic", "m": "manual", "g": "manual"}.get(line[111:112].lower())
        found = (re.fullmatch(r"\s*\((?![#+])(.*?)\)?\s*", comment.text or "") for comment in origin.comments)
        origin.comments = [Comment(text=each[1].strip()) for each in found if each]


def _weigh_times(event: Any, text: str) -> None:
    """ObsPy gives a non-defining time no weight instead of 0, and a pick with no distance or residual no arrival."""
    flags = defaultdict(list)
    for line in text.splitlines():
        if clock := re.match(r"(\d\d:\d\d):(\d\d\.?\d*)", line[28:40]):
            flags[line[:5].strip(), line[19:27].strip(), clock[1], round(float(clock[2]), 3)].append(line[73:74])
    origin = next((each for each in event.origins if each.arrivals), event.preferred_origin())
    if origin is None:
        return
    arrivals = {str(arrival.pick_id): arrival for arrival in origin.arrivals}
    for pick in event.picks:
        if pick.time is None:
            continue
        second = round(pick.time.second + pick.time.microsecond / 1e6, 3)
        own = flags[pick.waveform_id.station_code, pick.phase_hint, pick.time.strftime("%H:%M"), second]
        if (weight := {"T": 1, "_": 0}.get(own.pop(0) if own else "")) is None:
            continue
        if (arrival := arrivals.get(str(pick.resource_id))) is None:
            origin.arrivals.append(arrival := Arrival(pick_id=pick.resource_id, phase=pick.phase_hint))
        arrival.time_weight = weight


def catalog_tables(catalog: obspy.Catalog, source: str, notes: Notes) -> tuple[RawTable, RawTable, RawTable]:
    """Events, associations and arrivals, from each event's preferred origin or else its last."""
    events, associations, arrivals, parents = [], [], [], {}
    passed_over: Counter[str] = Counter()
    for event in catalog:
        placed = [
            o for o in (*event.origins, event.preferred_origin()) if o and None not in (o.time, o.latitude, o.longitude)
        ]
        if not placed:
            continue
        origin, magnitude = placed[-1], event.preferred_magnitude() or next(iter(event.magnitudes[::-1]), None)
        events.append(
            {
                "event_id": _last_part(event.resource_id),
                "time": str(origin.time),
                "latitude": origin.latitude,
                "longitude": origin.longitude,
                "depth_km": None if origin.depth is None else origin.depth / 1000,
                "magnitude": magnitude and magnitude.mag,
                "magnitude_type": magnitude and magnitude.magnitude_type,
                **_remarks(event, origin, is_ours="seisml" in str(catalog.resource_id)),
            }
        )
        passed_over.update(_passed_over(event, origin))
        used = {str(arrival.pick_id): arrival for arrival in origin.arrivals}
        amplitudes = _amplitudes_by_pick(event)
        for pick in _usable_picks(event):
            arrivals.append(_arrival(pick, amplitudes.get(str(pick.resource_id)), event))
            arrival = used.get(str(pick.resource_id))
            if arrival is not None or not (used or pick.evaluation_status == "rejected"):
                phase = (arrival and arrival.phase) or pick.phase_hint
                associations.append((len(events) - 1, len(arrivals) - 1, phase, *_weights(arrival)))
            else:
                parents[len(arrivals) - 1] = len(events) - 1
    if n_unplaced := len(catalog) - len(events):
        notes.add(f"{source}: {counted(n_unplaced, 'event')} with no location left out")
    if passed_over:
        each = (f"{words} ({counted(count, 'event')})" for words, count in passed_over.items())
        notes.add(f"{source}: passed over {'; '.join(each)}")

    event_table = _with_unique_ids(
        pd.DataFrame(events, columns=None if events else ["event_id", "time", "latitude", "longitude"]), "event_id"
    )
    arrival_table = _with_unique_ids(
        pd.DataFrame(arrivals, columns=None if arrivals else ["arrival_id", "station", "time"]), "arrival_id"
    )
    links = pd.DataFrame(associations, columns=["event_id", "arrival_id", "phase", "time_defining", "time_weight"])
    links = links.assign(
        event_id=links["event_id"].map(event_table["event_id"]),
        arrival_id=links["arrival_id"].map(arrival_table["arrival_id"]),
    )
    arrival_table["parent_event_id"] = pd.Series(parents, dtype=int).map(event_table["event_id"])
    # Of the copies of a pick the first is kept, which must be the one that an origin uses.
    arrival_table = arrival_table.sort_values("parent_event_id", key=pd.Series.notna, kind="stable")
    tables = ((event_table, "event"), (links, "arrival"), (arrival_table, "pick"))
    return tuple(RawTable(table.set_axis(table.index + 1), source, word) for table, word in tables)  # type: ignore[return-value]


def _remarks(event: Any, origin: Any, is_ours: bool) -> dict[str, Any]:
    """The type, evaluation, author and comments, and the columns that our own files hold in comments."""
    own, comments = {}, []
    for comment in event.comments:
        name, _, value = (comment.text or "").partition("=")
        if is_ours and name not in own and _own_comment(comment, _OUR_COMMENT):
            own[name] = value
        else:
            comments.append(comment.text)
    comments += [comment.text for comment in origin.comments]
    flags, kind, status = own.get("flags", "").split(), event.event_type or "", origin.evaluation_status
    if kind == "not existing" and status == "rejected":  # the flag alone says both
        flags, status = [*flags, "rejected"], None
    else:
        given = [*["rejected"] * (status == "rejected"), *type_flags(kind).split()]
        given += ["suspected"] * (event.event_type_certainty == "suspected")
        flags = [flag for flag in flags if flag in given or not flag.startswith("type:")] + given
    return {
        "probability": own.get("probability"),
        "flags": " ".join(dict.fromkeys(flags)),
        "evaluation_mode": origin.evaluation_mode,
        "evaluation_status": status,
        "author": _author(origin) or _author(event),
        "comment": "\n".join(dict.fromkeys(filter(None, comments))),
    }


def _own_comment(comment: Any, form: re.Pattern[str]) -> re.Match[str] | None:
    """Ours have no id and no author. A person's stays text, whatever it looks like."""
    return None if comment.resource_id or _author(comment) else form.fullmatch(comment.text or "")


def _author(part: Any) -> str | None:
    name = part.creation_info and part.creation_info.author
    return name if name and not re.fullmatch(r"seisml( \d\S*)?", name) else None


def _passed_over(event: Any, origin: Any) -> list[str]:
    """In words, what this event has that the tables do not keep."""
    kept = _author(origin) or _author(event)
    parts = [*event.magnitudes, *event.picks, *origin.arrivals]
    remarks = [each for part in parts for each in part.comments if not _own_comment(each, _OUR_WEIGHT)]
    credited = [event, origin, *event.comments, *origin.comments, *parts]
    has = {
        "all magnitudes but one": len(event.magnitudes) > 1,
        "all origins but one": len(event.origins) > 1,
        "comments on picks, arrivals or magnitudes": any(each.text for each in remarks),
        "authors other than the origin's": any(_author(part) not in (None, kept) for part in credited),
        "agencies": any(part.creation_info and part.creation_info.agency_id for part in credited),
    }
    has |= {name.replace("_", " "): bool(event[name]) for name in _UNREAD["event"]}
    has |= {
        f"the origin's {name.removeprefix('origin_').replace('_', ' ')}": bool(origin[name])
        for name in _UNREAD["origin"]
    }
    return [words for words, is_there in has.items() if is_there]


def _weights(arrival: Any) -> tuple[int | None, float | str | None]:
    """Whether the time is defining, and the weight that it was given."""
    if arrival is None or arrival.time_weight is None:
        return None, None
    found = (_own_comment(comment, _OUR_WEIGHT) for comment in arrival.comments if arrival.time_weight == 0)
    given = (each[1] for each in found if each)
    return int(arrival.time_weight != 0), next(given, arrival.time_weight)


def _usable_picks(event: Any) -> list[Any]:
    return [
        pick for pick in event.picks if pick.time is not None and pick.waveform_id and pick.waveform_id.station_code
    ]


def pick_table(catalog: obspy.Catalog, source: str) -> RawTable:
    """Every pick, whether or not its event has a place."""
    rows = [
        _arrival(pick, amplitudes.get(str(pick.resource_id)), event)
        | {"phase": pick.phase_hint or phases.get(str(pick.resource_id))}
        for event in catalog
        for amplitudes in [_amplitudes_by_pick(event)]
        for phases in [{str(each.pick_id): each.phase for origin in event.origins for each in origin.arrivals}]
        for pick in sorted(_usable_picks(event), key=lambda pick: str(pick.resource_id) not in phases)
    ]
    if not rows:
        raise NotThisKind(f"{source}: this bulletin has no picks")
    return RawTable(_with_unique_ids(pd.DataFrame(rows, range(1, len(rows) + 1)), "arrival_id"), source, "pick")


def is_table(path: Path) -> bool:
    """By its name, or by a start that no bulletin of ObsPy's has. Those readers would take some of these wrongly."""
    named = re.search(r"\.(csv|tsv|event|picks|loc|reloc|sum|arc|obs)(\.gz)?$", path.name.lower())
    start = first_content(path)
    has_header = re.match(rb"(?i)[^\n<]*\btime\b[^\n]*[,;|\t]|[^\n<]*[,;|\t][^\n]*\btime\b", start.lstrip())
    return bool(named or has_header or first_character(path) in (b"{", b"[") or b"EVENT_CATALOGUE" in start)


def _amplitudes_by_pick(event: Any) -> dict[str, Any]:
    """Those that seisml writes are the readings of station magnitudes, and not the picks' own."""
    return {str(each.pick_id): each for each in event.amplitudes if not str(each.method_id).startswith(OUR_METHOD)}


def _arrival(pick: Any, amplitude: Any, event: Any) -> dict[str, Any]:
    sigma_s, low_s, high_s = (getattr(pick.time_errors, f"{end}uncertainty", None) for end in ("", "lower_", "upper_"))
    if sigma_s is None and low_s is not None and high_s is not None:
        sigma_s = (low_s + high_s) / 2
    nordic_code = str(pick.get("extra", {}).get("nordic_pick_weight", {}).get("value"))
    in_metres = amplitude and amplitude.unit == "m" and amplitude.generic_amplitude is not None
    return {
        "arrival_id": _last_part(pick.resource_id),
        **_codes(pick.waveform_id, event),
        "polarity": pick.polarity,
        "evaluation_mode": pick.evaluation_mode,
        "evaluation_status": pick.evaluation_status,
        "prior_weight": max(1 - int(nordic_code) / 4, 0) if nordic_code.isdigit() else None,
        "second_look": 1 if pick.method_id == SECOND_LOOK_ID else None,
        "time": str(pick.time),
        "phase": pick.phase_hint,
        "time_sigma_s": sigma_s if sigma_s and sigma_s > 0 else None,  # NonLinLoc writes -1 for none
        "azimuth_deg": pick.backazimuth,
        "slowness_s_deg": pick.horizontal_slowness,
        "snr": amplitude and amplitude.snr,
        "period_s": amplitude and amplitude.period,
        "amplitude_nm": 1e9 * abs(amplitude.generic_amplitude) if in_metres else None,
    }


def _codes(stream: Any, event: Any) -> dict[str, Any]:
    names = ("network", "station", "location", "channel")
    if stream.resource_uri is not None and (uri := str(stream.resource_uri)).startswith(WHOLE_CODES_ID):
        return dict(zip(names, map(_unescaped, uri.removeprefix(WHOLE_CODES_ID).split("/")), strict=False))
    codes = {name: stream[f"{name}_code"] for name in names}
    if codes["network"] == "XX" and event.get("_format") == "GSE2":  # ObsPy's stand-in
        codes["network"] = ""
    return codes if codes["network"] else codes | {k: v for k, v in label_codes(codes["station"]).items() if v}


def _last_part(resource_id: Any) -> str:
    queried = re.search(r"(?i)[?&]ev(?:ent)?id=([^&]+)", str(resource_id))
    return _unescaped(queried[1] if queried else re.split("[/=]", str(resource_id))[-1])


def _unescaped(name: str) -> str:
    return re.sub(r"~((?:10|[0-9a-f])?[0-9a-f]{1,4})~", lambda found: chr(int(found[1], 16)), name)


def _with_unique_ids(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Numbers in place of ids that repeat, or that ObsPy drew at random because the file has none."""
    ids = table[name].astype(str)
    made_up = (
        ids.str.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}").any()
        or ids.duplicated().any()
        or (ids == "").any()
    )
    return table.assign(**{name: pd.RangeIndex(1, len(table) + 1).astype(str)}) if made_up else table
