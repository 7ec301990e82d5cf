"""Writing QuakeML 1.2, an event at a time, so that a bulletin of any length needs little memory.

The XML is put together as text, which is several times as fast as a tree. Values reach it through ``_text`` or
``resource_id`` alone.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from seisml import __version__
from seisml.tables.arrivals import is_second_look, pick_modes
from seisml.tables.bulletin import Bulletin, used_weights
from seisml.tables.evaluation import evaluated_events
from seisml.tables.sizes import MB_REMARK, TENSOR_PARTS
from seisml.tables.stations import split_label
from seisml.tables.times import iso_times

_TENSOR_MW = "Mw-tensor"  # in ids, apart from the Mw of spectra
# With no time of creation, so that the same run gives the same file.
_CREDIT = f"<creationInfo><author>seisml {__version__}</author></creationInfo>"
HEADER = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">\n'
    '<eventParameters publicID="smi:local/seisml/bulletin">\n'
    f"{_CREDIT}\n"
)
FOOTER = "</eventParameters>\n</q:quakeml>\n"
OUR_METHOD = "smi:local/seisml/"
SECOND_LOOK_ID = f"{OUR_METHOD}second-look"  # the method of a pick that was sought at a predicted time
WHOLE_CODES_ID = f"{OUR_METHOD}stream/"  # and then a stream's four codes, where one is too long for its attribute
GIVEN_WEIGHT = "given_weight="  # begins the comment on an arrival that has weight 0 only because it did not fit
_LONGEST_CODE, _LONGEST_NAME, _LONGEST_AUTHOR = 8, 32, 128  # the schema's; a name is that of a phase or a magnitude
_CODES = ("network", "station", "location", "channel")
_UNWRITTEN = ["snr", "probability", "amplitude_nm", "period_s", "peak_velocity_m_s", "prior_weight", "station_label"]
_AMPLITUDE_TYPES = {"ML": "AML", "mb": "AMB"}  # QuakeML's names; any other amplitude is its unspecified A
_POLARITIES = {1: "positive", 0: "undecidable", -1: "negative"}
_ON_S = ("ML", "Mw")
_AUTOMATIC = {"evaluationMode": "automatic", "evaluationStatus": "preliminary"}
_EVENTS_AT_ONCE = 10_000
_NOT_IN_ID = re.compile("[^A-Za-z0-9._-]")
_MARKUP = '&<>"\t\n\r'
_NOT_PLAIN = re.compile(f"[{_MARKUP}\\x00-\\x1f\ud800-\udfff\ufffe\uffff]")
Row = Mapping[str, Any]


def resource_id(kind: str, *names: str) -> str:
    """QuakeML allows few characters in an id; any other is written as ``~hex~``.

    >>> resource_id("pick", "CI.CCC 1:2")
    'smi:local/pick/CI.CCC~20~1~3a~2'
    """
    if _NOT_IN_ID.search("".join(names)):
        names = tuple(_NOT_IN_ID.sub(lambda found: f"~{ord(found[0]):x}~", name) for name in names)
    return f"smi:local/{kind}/{'/'.join(names)}"


def document(bulletin: Bulletin) -> Iterator[str]:
    """A share of the events at a time, since their rows take many times the room of their tables."""
    yield HEADER
    share = pd.Series(range(len(bulletin.events)), bulletin.events.index) // _EVENTS_AT_ONCE
    for number in share.unique():
        yield from event_elements(bulletin.select(share == number))
    yield FOOTER


def event_elements(bulletin: Bulletin) -> Iterator[str]:
    """What goes between ``HEADER`` and ``FOOTER``."""
    picks = bulletin.weighted_picks()
    used = used_weights(picks)
    is_outlier = (used == 0) & (picks["time_weight"] != 0) & ~is_second_look(picks)
    picks = picks.assign(time_weight=used, given_weight=picks["time_weight"].fillna(1).where(is_outlier))
    unassociated = bulletin.unassociated_picks().rename(columns={"parent_event_id": "event_id", "phase": "label"})
    associated, others = _picks_by_event(picks), _picks_by_event(unassociated)
    sizes = {
        name: _by_event(bulletin.sizes.get(name, pd.DataFrame()))
        for name in ("magnitudes", "station_magnitudes", "tensors")
    }
    for event in _rows(evaluated_events(bulletin.events)):
        own = {name: rows[event["event_id"]] for name, rows in sizes.items()}
        yield _event(event, associated[event["event_id"]], others[event["event_id"]], own) + "\n"


def _picks_by_event(picks: pd.DataFrame) -> dict[str, list[Row]]:
    if picks.empty:
        return defaultdict(list)
    return _by_event(picks.assign(evaluation_mode=pick_modes(picks)).drop(columns=_UNWRITTEN))


def _rows(table: pd.DataFrame) -> Iterator[Row]:
    """With None for all that is empty or infinite."""
    table = table.assign(**{name: iso_times(table[name]) for name in table.select_dtypes("datetimetz")})
    columns = []
    for _, values in table.items():
        cells = values.to_numpy(object, na_value="")
        is_known = np.isfinite(values.to_numpy()) if values.dtype == float else cells != ""
        columns.append(np.where(is_known, cells, np.array(None)).tolist())
    names = list(table.columns)
    return (dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True))


def _by_event(table: pd.DataFrame) -> dict[str, list[Row]]:
    rows = defaultdict(list)
    for row in _rows(table):
        rows[row["event_id"]].append(row)
    return rows


def _event(event: Row, picks: list[Row], unassociated: list[Row], sizes: dict[str, list[Row]]) -> str:
    event_id = event["event_id"]
    certainty = "suspected" if "suspected" in (event["flags"] or "").split() else None
    parts = [
        _leaves(preferredOriginID=resource_id("origin", event_id), type=event["event_type"], typeCertainty=certainty),
        _author(event) or _CREDIT,
    ]
    if event["region"]:
        parts.append(_element("description", _leaves(text=event["region"], type="Flinn-Engdahl region")))
    for name in ("probability", "flags"):
        if event[name] is not None:
            parts.append(_element("comment", _leaves(text=f"{name}={event[name]}")))
    if event["comment"]:  # with an id, so that it is never taken for one of those
        content = _leaves(text=event["comment"]) + _author(event)
        parts.append(f'<comment id="{resource_id("comment", event_id)}">{content}</comment>')
    parts += [_origin(event, picks), *map(_pick, picks), *map(_pick, unassociated)]
    measured = [row for row in sizes["magnitudes"] if row["magnitude"] is not None]
    magnitudes = measured or (
        [{**event, "uncertainty": None, "n_stations": None}] if event["magnitude"] is not None else []
    )
    for magnitude in magnitudes:
        stations = [row for row in sizes["station_magnitudes"] if row["magnitude_type"] == magnitude["magnitude_type"]]
        parts.append(_magnitude(magnitude, stations, picks, is_ours=bool(measured)))
    if event["magnitude"] is not None:
        parts.append(_leaves(preferredMagnitudeID=resource_id("magnitude", event_id, event["magnitude_type"] or "M")))
    parts += [_mechanism(tensor) for tensor in sizes["tensors"] if tensor["constrained"]]
    return _resource("event", resource_id("event", event_id), *parts)


def _author(event: Row) -> str:
    return _element("creationInfo", _leaves(author=event["author"][:_LONGEST_AUTHOR])) if event["author"] else ""


def _origin_credit(event: Row) -> str:
    """An origin that came with another's bulletin has no totals."""
    if event["n_defining"] is None:
        return _author(event)
    return (_author(event) if "manual" in (event["flags"] or "").split() else "") or _CREDIT


def _magnitude(row: Row, stations: list[Row], picks: list[Row], name: str | None = None, is_ours: bool = True) -> str:
    """With its stations' readings. Its id ends in ``name``, or else in its type. One that came with a bulletin is not
    called our work."""
    kind, origin_id = row["magnitude_type"], resource_id("origin", row["event_id"])
    names = (row["event_id"], name or kind or "M")
    method_id = resource_id("seisml", "mb-IDC" if kind == "mb" else names[1])
    kind = kind and kind[:_LONGEST_NAME]
    parts = [
        _quantity("mag", row["magnitude"], row["uncertainty"]),
        _leaves(type=kind, originID=origin_id, stationCount=row["n_stations"]),
    ]
    if is_ours:
        parts += [_leaves(methodID=method_id, **_AUTOMATIC), _CREDIT]
        if kind == "mb":
            parts.append(_element("comment", _leaves(text=MB_REMARK)))
    pick_ids, readings = _picks_read(picks, kind) if stations else {}, []
    for station in stations:
        if station["magnitude"] is None:  # a record that gave no spectrum
            continue
        codes = (*names, station["network"] or "", station["station"])
        station_id, amplitude_id = resource_id("stationMagnitude", *codes), None
        if station["amplitude_nm"] is not None:
            amplitude_id = resource_id("amplitude", *codes)
            pick_id = pick_ids.get((station["network"], station["station"]))
            readings.append(_resource("amplitude", amplitude_id, _amplitude(station, kind, method_id, pick_id)))
        own = _quantity("mag", station["magnitude"]) + _leaves(originID=origin_id, type=kind, amplitudeID=amplitude_id)
        readings.append(_resource("stationMagnitude", station_id, own, _waveform(station)))
        share = _leaves(stationMagnitudeID=station_id, weight=int(station["excluded"] is None))
        parts.append(_element("stationMagnitudeContribution", share))
    return _resource("magnitude", resource_id("magnitude", *names), *parts) + "".join(readings)


def _amplitude(station: Row, kind: str, method_id: str, pick_id: str | None) -> str:
    return (
        _quantity("genericAmplitude", float(f"{1e-9 * station['amplitude_nm']:.6g}"))
        + _quantity("period", station["period_s"])
        + _leaves(type=_AMPLITUDE_TYPES.get(kind, "A"), unit="m", magnitudeHint=kind, methodID=method_id)
        + _leaves(pickID=pick_id, **_AUTOMATIC)
        + _waveform(station)
    )


def _picks_read(picks: list[Row], kind: str) -> dict[tuple[str, str], str]:
    """At each station, the id of the first pick of the wave that this magnitude is read on, or else of any."""
    wave = "S" if kind in _ON_S else "P"
    ranked = sorted(
        picks, key=lambda pick: ((pick["phase"] or "").replace("Lg", "S")[:1].upper() != wave, pick["time"])
    )
    return {(pick["network"], pick["station"]): resource_id("pick", pick["arrival_id"]) for pick in reversed(ranked)}


def _mechanism(row: Row) -> str:
    event_id = row["event_id"]
    origin_id, mechanism_id = resource_id("origin", event_id), resource_id("focalMechanism", event_id)
    planes = (
        _element(f"nodalPlane{n}", *(_quantity(angle, row[f"{angle}{n}_deg"]) for angle in ("strike", "dip", "rake")))
        for n in (1, 2)
    )
    moment = _resource(
        "momentTensor",
        resource_id("momentTensor", event_id),
        _leaves(
            derivedOriginID=origin_id,
            momentMagnitudeID=resource_id("magnitude", event_id, _TENSOR_MW),
            varianceReduction=round(100 * row["variance_reduction"], 1),
            inversionType="zero trace",
            category="teleseismic",
        ),
        _quantity("scalarMoment", float(f"{10 ** (1.5 * row['mw'] + 9.1):.3g}")),
        _element("tensor", *(_quantity(name.capitalize(), row[name]) for name in TENSOR_PARTS)),
    )
    facts = _leaves(triggeringOriginID=origin_id, azimuthalGap=row["gap_deg"], **_AUTOMATIC)
    return (
        _magnitude({**row, "magnitude_type": "Mw", "magnitude": row["mw"], "uncertainty": None}, [], [], _TENSOR_MW)
        + _leaves(preferredFocalMechanismID=mechanism_id)
        + _resource("focalMechanism", mechanism_id, facts, _CREDIT, _element("nodalPlanes", *planes), moment)
    )


def _origin(event: Row, picks: list[Row]) -> str:
    quality = _leaves(
        associatedPhaseCount=event["n_associated"],
        usedPhaseCount=event["n_defining"],
        associatedStationCount=event["n_stations"],
        standardError=event["rms_s"],
        azimuthalGap=event["gap_deg"],
    )
    ellipse = _leaves(
        maxHorizontalUncertainty=_metres(event["semi_major_km"]),
        minHorizontalUncertainty=_metres(event["semi_minor_km"]),
        azimuthMaxHorizontalUncertainty=event["strike_deg"],
        preferredDescription="uncertainty ellipse",
        confidenceLevel=90,
    )
    return _resource(
        "origin",
        resource_id("origin", event["event_id"]),
        _quantity("time", event["time"], event["time_error_s"], 90),
        _quantity("latitude", event["latitude"]),
        _quantity("longitude", event["longitude"]),
        _quantity("depth", _metres(event["depth_km"]), _metres(event["depth_error_km"]), 90),
        _leaves(evaluationMode=event["evaluation_mode"], evaluationStatus=event["evaluation_status"]),
        _origin_credit(event),
        _element("quality", quality),
        "" if event["semi_major_km"] is None else _element("originUncertainty", ellipse),
        *map(_arrival, picks),
    )


def _pick(row: Row) -> str:
    return _resource(
        "pick",
        resource_id("pick", row["arrival_id"]),
        _quantity("time", row["time"], row["time_sigma_s"]),
        _waveform(row),
        _quantity("backazimuth", row["azimuth_deg"], row["azimuth_sigma_deg"]),
        _quantity("horizontalSlowness", row["slowness_s_deg"], row["slowness_sigma_s_deg"]),
        _leaves(
            phaseHint=row["label"] and row["label"][:_LONGEST_NAME],
            polarity=None if row["polarity"] is None else _POLARITIES[np.sign(row["polarity"])],
            methodID=SECOND_LOOK_ID if row["second_look"] else None,
            evaluationMode=row["evaluation_mode"],
            evaluationStatus=row["evaluation_status"],
        ),
    )


def _arrival(row: Row) -> str:
    content = _leaves(
        pickID=resource_id("pick", row["arrival_id"]),
        phase=(row["phase"] or "?")[:_LONGEST_NAME],
        azimuth=row["event_to_station_deg"],
        distance=row["distance_deg"],
        timeResidual=row["time_residual_s"],
        backazimuthResidual=row["azimuth_residual_deg"],
        horizontalSlownessResidual=row["slowness_residual_s_deg"],
        timeWeight=row["time_weight"],
        backazimuthWeight=None if row["azimuth_residual_deg"] is None else row["time_defining"],
        horizontalSlownessWeight=None if row["slowness_residual_s_deg"] is None else row["time_defining"],
    )
    if row["given_weight"] is not None:
        content += _element("comment", _leaves(text=f"{GIVEN_WEIGHT}{row['given_weight']}"))
    return _resource("arrival", resource_id("arrival", row["event_id"], row["arrival_id"]), content)


def _waveform(row: Row) -> str:
    stream = (row["location"] or "", row["channel"] or "") if "location" in row else ("", "")
    return _waveform_id(row["network"] or "", row["station"], *stream)


@lru_cache(maxsize=1 << 14)
def _waveform_id(*codes: str) -> str:
    """Codes that are too long are split if they are a label, or else cut. The element's text then has them whole."""
    whole = ""
    if max(map(len, codes)) > _LONGEST_CODE:
        whole, (network, station, location) = resource_id("seisml/stream", *codes), split_label(codes[1])
        codes = (codes[0] or network, station, codes[2] or location, codes[3])
    named = zip(_CODES, codes if codes[2] or codes[3] else codes[:2], strict=False)
    attributes = " ".join(f'{name}Code="{_text(code[:_LONGEST_CODE])}"' for name, code in named)
    return f"<waveformID {attributes}>{whole}</waveformID>" if whole else f"<waveformID {attributes}/>"


def _quantity(tag: str, value: Any, uncertainty: Any = None, confidence: int | None = None) -> str:
    if value is None:
        return ""
    doubt = "" if uncertainty is None else _leaves(uncertainty=uncertainty, confidenceLevel=confidence)
    return f"<{tag}><value>{_text(value)}</value>{doubt}</{tag}>"


def _resource(tag: str, public_id: str, *content: str) -> str:
    return f'<{tag} publicID="{public_id}">{"".join(content)}</{tag}>'


def _element(tag: str, *content: str) -> str:
    return f"<{tag}>{''.join(content)}</{tag}>"


def _leaves(**values: Any) -> str:
    """An element for each that is not None."""
    return "".join([f"<{tag}>{_text(value)}</{tag}>" for tag, value in values.items() if value is not None])


def _text(value: Any) -> str:
    """For an element or an attribute. A character that XML cannot hold becomes the replacement character.

    >>> _text('a<b & "c"')
    'a&#60;b &#38; &#34;c&#34;'
    """
    if isinstance(value, str) and _NOT_PLAIN.search(value):
        return _NOT_PLAIN.sub(lambda found: f"&#{ord(found[0])};" if found[0] in _MARKUP else "\ufffd", value)
    return str(value)


def _metres(kilometres: float | None) -> float | None:
    return None if kilometres is None else round(1000 * kilometres, 3)
