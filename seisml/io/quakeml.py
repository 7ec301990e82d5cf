"""Writing QuakeML 1.2, an event at a time, so that a bulletin of any length needs little memory."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
from lxml import etree

from seisml.tables.bulletin import Bulletin
from seisml.tables.times import iso_times

HEADER = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">\n'
    '<eventParameters publicID="smi:local/seisml/bulletin">\n'
)
FOOTER = "</eventParameters>\n</q:quakeml>\n"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
Row = Mapping[str, Any]


def resource_id(kind: str, *names: str) -> str:
    """QuakeML allows few characters in an id; any other is written as ``~hex~``.

    >>> resource_id("pick", "CI.CCC 1:2")
    'smi:local/pick/CI.CCC~20~1~3a~2'
    """
    safe = (re.sub(r"[^A-Za-z0-9._-]", lambda found: f"~{ord(found[0]):x}~", name) for name in names)
    return f"smi:local/{kind}/{'/'.join(safe)}"


def event_elements(bulletin: Bulletin) -> Iterator[str]:
    """What goes between ``HEADER`` and ``FOOTER``."""
    picks = _by_event(bulletin.picks())
    for event in _rows(bulletin.events):
        yield etree.tostring(_event(event, picks[event["event_id"]]), encoding="unicode") + "\n"


def _rows(table: pd.DataFrame) -> Iterator[Row]:
    """With None for all that is empty."""
    table = table.assign(**{name: iso_times(table[name]) for name in table.select_dtypes("datetimetz")})
    columns = [
        values.astype(object).where(values.notna() & (values != ""), None).tolist() for _, values in table.items()
    ]
    names = list(table.columns)
    return (dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True))


def _by_event(table: pd.DataFrame) -> dict[str, list[Row]]:
    rows = defaultdict(list)
    for row in _rows(table):
        rows[row["event_id"]].append(row)
    return rows


def _event(event: Row, picks: list[Row]) -> etree._Element:
    event_id = event["event_id"]
    element = etree.Element("event", publicID=resource_id("event", event_id))
    _add(element, preferredOriginID=resource_id("origin", event_id))
    if event["region"]:
        _add(etree.SubElement(element, "description"), text=event["region"], type="Flinn-Engdahl region")
    for name in ("probability", "flags"):
        if event[name] is not None:
            _add(etree.SubElement(element, "comment"), text=f"{name}={event[name]}")
    origin = _origin(element, event)
    for pick in picks:
        _pick(element, origin, pick)
    if event["magnitude"] is not None:
        _add(element, preferredMagnitudeID=resource_id("magnitude", event_id))
        magnitude = etree.SubElement(element, "magnitude", publicID=resource_id("magnitude", event_id))
        _quantity(magnitude, "mag", event["magnitude"])
        _add(magnitude, type=event["magnitude_type"], originID=origin.get("publicID"))
    return element


def _origin(parent: etree._Element, event: Row) -> etree._Element:
    origin = etree.SubElement(parent, "origin", publicID=resource_id("origin", event["event_id"]))
    _quantity(origin, "time", event["time"], event["time_error_s"], 90)
    _quantity(origin, "latitude", event["latitude"])
    _quantity(origin, "longitude", event["longitude"])
    _quantity(origin, "depth", _metres(event["depth_km"]), _metres(event["depth_error_km"]), 90)
    _add(origin, evaluationMode="automatic")
    _add(
        etree.SubElement(origin, "quality"),
        associatedPhaseCount=event["n_associated"],
        usedPhaseCount=event["n_defining"],
        associatedStationCount=event["n_stations"],
        standardError=event["rms_s"],
        azimuthalGap=event["gap_deg"],
    )
    if event["semi_major_km"] is not None:
        _add(
            etree.SubElement(origin, "originUncertainty"),
            maxHorizontalUncertainty=_metres(event["semi_major_km"]),
            minHorizontalUncertainty=_metres(event["semi_minor_km"]),
            azimuthMaxHorizontalUncertainty=event["strike_deg"],
            preferredDescription="uncertainty ellipse",
            confidenceLevel=90,
        )
    return origin


def _pick(event: etree._Element, origin: etree._Element, row: Row) -> None:
    pick_id = resource_id("pick", row["arrival_id"])
    pick = etree.SubElement(event, "pick", publicID=pick_id)
    _quantity(pick, "time", row["time"], row["time_sigma_s"])
    _waveform(pick, row)
    _quantity(pick, "backazimuth", row["azimuth_deg"], row["azimuth_sigma_deg"])
    _quantity(pick, "horizontalSlowness", row["slowness_s_deg"], row["slowness_sigma_s_deg"])
    _add(pick, phaseHint=row["label"])
    _add(
        etree.SubElement(origin, "arrival", publicID=resource_id("arrival", row["event_id"], row["arrival_id"])),
        pickID=pick_id,
        phase=row["phase"] or "?",
        azimuth=row["event_to_station_deg"],
        distance=row["distance_deg"],
        timeResidual=row["time_residual_s"],
        backazimuthResidual=row["azimuth_residual_deg"],
        horizontalSlownessResidual=row["slowness_residual_s_deg"],
        timeWeight=row["time_defining"],
    )


def _waveform(parent: etree._Element, row: Row) -> None:
    etree.SubElement(parent, "waveformID", networkCode=_text(row["network"] or ""), stationCode=_text(row["station"]))


def _quantity(
    parent: etree._Element, tag: str, value: Any, uncertainty: Any = None, confidence: int | None = None
) -> None:
    if value is not None:
        confidence = None if uncertainty is None else confidence
        _add(etree.SubElement(parent, tag), value=value, uncertainty=uncertainty, confidenceLevel=confidence)


def _add(parent: etree._Element, **children: Any) -> None:
    for tag, value in children.items():
        if value is not None:
            etree.SubElement(parent, tag).text = _text(value)


def _text(value: Any) -> str:
    return _NOT_XML.sub("\ufffd", value) if isinstance(value, str) else str(value)


def _metres(kilometres: float | None) -> float | None:
    return None if kilometres is None else round(1000 * kilometres, 3)
