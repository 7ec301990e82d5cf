"""The FDSN event web service, version 1."""

import fnmatch
import re
import time
from dataclasses import replace
from http import HTTPStatus
from typing import Any

import numpy as np
import pandas as pd
from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from obspy.core.event.header import EventType
from obspy.geodetics import locations2degrees

from seisml.errors import InputError
from seisml.io import quakeml
from seisml.io.inputs import table_in
from seisml.store.reviewed import with_notes
from seisml.tables.bulletin import EVENT_COLUMNS, Bulletin
from seisml.tables.columns import conform
from seisml.tables.evaluation import event_type
from seisml.tables.times import epoch_s, iso, iso_times, parse_time_s
from seisml.web.run_view import UNPUBLISHED, RunView

MOST_EVENTS = 20_000
_VERSION = "1.2.0"
_BOUNDS = {  # a column, and whether this is its least value
    "starttime": ("time_s", True),
    "endtime": ("time_s", False),
    "updatedafter": ("written_s", True),
    "minlatitude": ("latitude", True),
    "maxlatitude": ("latitude", False),
    "mindepth": ("depth_km", True),
    "maxdepth": ("depth_km", False),
}
_TIMES = ("starttime", "endtime", "updatedafter")
_RANGES = {  # the specification's, but that longitudes may also run on past the antimeridian
    **dict.fromkeys(("minlatitude", "maxlatitude", "latitude"), (-90, 90)),
    **dict.fromkeys(("minlongitude", "maxlongitude", "longitude"), (-360, 360)),
    **dict.fromkeys(("minradius", "maxradius"), (0, 180)),
    **dict.fromkeys(("limit", "offset"), (1, 2**31 - 1)),
}
_ORDERED = (("starttime", "endtime"), *((f"min{x}", f"max{x}") for x in ("latitude", "radius", "depth", "magnitude")))
_ORDERS = ("time", "time-asc", "magnitude", "magnitude-asc")
_TYPES = {
    **{name: "dateTime" if name in _TIMES else "double" for name in _BOUNDS},
    **dict.fromkeys(("minlongitude", "maxlongitude", "latitude", "longitude", "minradius", "maxradius"), "double"),
    **dict.fromkeys(("minmagnitude", "maxmagnitude"), "double"),
    **dict.fromkeys(("limit", "offset", "nodata"), "int"),
    **dict.fromkeys(("includearrivals", "includeallmagnitudes", "includeallorigins"), "boolean"),
    **dict.fromkeys(("eventid", "orderby", "format", "magnitudetype", "eventtype", "catalog", "contributor"), "string"),
}
_SHORT = {"start": "starttime", "end": "endtime", "lat": "latitude", "lon": "longitude", "magtype": "magnitudetype"}
_SHORT |= {
    f"{end}{short}": f"{end}{name}"
    for end in ("min", "max")
    for short, name in (("lat", "latitude"), ("lon", "longitude"), ("mag", "magnitude"))
}
_CONVERTERS: dict[str, Any] = {
    "double": float,
    "int": int,
    "boolean": lambda word: ("false", "true").index(word.lower()),
}
_TEXT_HEADER = (
    "#EventID|Time|Latitude|Longitude|Depth/km|Author|Catalog|Contributor|ContributorID|"
    "MagType|Magnitude|MagAuthor|EventLocationName\n"
)


def fdsn_routes(view: RunView) -> APIRouter:
    router = APIRouter(prefix="/fdsnws/event/1")

    @router.get("", response_class=PlainTextResponse)
    @router.get("/", response_class=PlainTextResponse)
    def about() -> str:
        return f"The FDSN event service of this seisml run. Ask query? with any of:\n{', '.join(_TYPES)}\n"

    @router.get("/version", response_class=PlainTextResponse)
    def version() -> str:
        return _VERSION

    @router.get("/application.wadl")
    def wadl() -> Response:
        parameters = "".join(f'<param name="{name}" style="query" type="xs:{kind}"/>' for name, kind in _TYPES.items())
        query = (
            f'<resource path="query"><method name="GET" id="query"><request>{parameters}</request></method></resource>'
        )
        spaces = 'xmlns="http://wadl.dev.java.net/2009/02" xmlns:xs="http://www.w3.org/2001/XMLSchema"'
        return Response(
            f'<application {spaces}><resources base="/fdsnws/event/1/">{query}</resources></application>',
            media_type="application/xml",
        )

    @router.get("/catalogs")
    @router.get("/contributors")
    def names(request: Request) -> Response:
        tag = "Catalog" if request.url.path.endswith("catalogs") else "Contributor"
        return Response(f"<{tag}s><{tag}>seisml</{tag}></{tag}s>", media_type="application/xml")

    @router.get("/query")
    def query(request: Request) -> Response:
        try:
            given = _parameters(request)
        except InputError as error:
            return _error(request, HTTPStatus.BAD_REQUEST, str(error))
        events = conform(_chosen(view, given), EVENT_COLUMNS)
        if len(events) > MOST_EVENTS:
            advice = f"more than {MOST_EVENTS:,} events; narrow the query, or use limit and offset"
            return _error(request, HTTPStatus.REQUEST_ENTITY_TOO_LARGE, advice)
        if events.empty:
            is_404 = given.get("nodata") == 404
            return _error(request, HTTPStatus.NOT_FOUND, "no event matches") if is_404 else Response(status_code=204)
        return _answer(view, events, given)

    return router


def _error(request: Request, status: HTTPStatus, cause: str) -> Response:
    """In the form that the specification prescribes."""
    paragraphs = (
        f"Error {status.value}: {status.phrase}",
        cause,
        f"Usage details are available from {request.base_url}fdsnws/event/1/",
        f"Request:\n{request.url}",
        f"Request Submitted:\n{iso(time.time())[:-1]}",
        f"Service version:\n{_VERSION}\n",
    )
    return PlainTextResponse("\n\n".join(paragraphs), status)


def _parameters(request: Request) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for key, text in request.query_params.multi_items():
        if (name := _SHORT.get(key, key)) in given:
            raise InputError(f"{name} is given twice")
        given[name] = _parsed(name, text)
    for least, most in _ORDERED:
        if given.get(least, -np.inf) > given.get(most, np.inf):
            raise InputError(f"{least} lies beyond {most}")
    return given


def _parsed(name: str, text: str) -> Any:
    choices = {"orderby": _ORDERS, "format": ("xml", "text"), "nodata": ("204", "404")}
    if name not in _TYPES:
        raise InputError(f"unknown parameter {name}")
    if text not in choices.get(name, (text,)):
        raise InputError(f"{name} must be one of {', '.join(choices[name])}")
    if name == "eventtype":
        patterns = [word.strip().lower() for word in text.split(",")]
        if unknown := [each for each in patterns if not fnmatch.filter([*EventType, "unknown"], each)]:
            raise InputError(f"eventtype={unknown[0]} is not one of QuakeML's event types, or unknown")
        return patterns
    if name in _TIMES:
        return parse_time_s(text, name)
    try:
        value = _CONVERTERS.get(_TYPES[name], str)(text)
    except ValueError as error:
        raise InputError(f"{name}={text} is not a valid {_TYPES[name]}") from error
    if name in _RANGES and not _RANGES[name][0] <= value <= _RANGES[name][1]:
        raise InputError(f"{name}={text} must be from {_RANGES[name][0]} to {_RANGES[name][1]}")
    if _TYPES[name] == "double" and not np.isfinite(value):
        raise InputError(f"{name}={text} is not a finite number")
    return value


def _chosen(view: RunView, given: dict[str, Any]) -> pd.DataFrame:
    catalog = view.catalog()
    events = catalog.origins[~catalog.origins["status"].isin(UNPUBLISHED) & ~Bulletin(catalog.origins).is_rejected]
    table = table_in(view.folder, "events", "reference_events")  # an archive run writes all its events at once
    written_s = events["written_s"].fillna(table.stat().st_mtime if table else time.time())
    events = events.assign(time_s=epoch_s(events["time"]), written_s=written_s)
    kind, tested = given.get("magnitudetype", "preferred").lower(), events[["event_id", "magnitude_type", "magnitude"]]
    if kind != "preferred":
        automatic = view.source.magnitudes()
        own = catalog.reviewed.sizes.get("magnitudes")
        tested = pd.concat([tested, automatic[~automatic["event_id"].isin(catalog.replaced_ids)], own])
        tested = tested if kind == "all" else tested[tested["magnitude_type"].str.lower() == kind]
    if given.keys() & {"minmagnitude", "maxmagnitude"}:
        tested = tested[
            tested["magnitude"].between(given.get("minmagnitude", -np.inf), given.get("maxmagnitude", np.inf))
        ]
        events = events[events["event_id"].isin(tested["event_id"])]

    keep = pd.Series(given.get("catalog", "seisml") == given.get("contributor", "seisml") == "seisml", events.index)
    for name, (column, is_least) in _BOUNDS.items():
        if name in given:
            keep &= events[column] >= given[name] if is_least else events[column] <= given[name]
    if "eventid" in given:
        keep &= events["event_id"] == given["eventid"]
    if "eventtype" in given:
        # An event that nobody has given a type is of unknown type, and is presumed to be an earthquake.
        types = {f: [event_type(f)] if event_type(f) else ["unknown", "earthquake"] for f in events["flags"].unique()}
        wanted = [f for f, own in types.items() if any(fnmatch.filter(own, each) for each in given["eventtype"])]
        keep &= events["flags"].isin(wanted)
    west, east = given.get("minlongitude", -180), given.get("maxlongitude", 180)
    if east - west < 360:  # eastwards from the one to the other
        keep &= (events["longitude"] - west) % 360 <= (east - west) % 360
    if given.keys() & {"minradius", "maxradius"}:
        centre = given.get("latitude", 0), given.get("longitude", 0)
        degrees = locations2degrees(*centre, events["latitude"].to_numpy(), events["longitude"].to_numpy())
        keep &= (degrees >= given.get("minradius", 0)) & (degrees <= given.get("maxradius", 180))
    column, _, is_rising = given.get("orderby", "time").partition("-")
    events = events[keep].sort_values(column, ascending=bool(is_rising), kind="stable", na_position="last")
    return events[given.get("offset", 1) - 1 :][: given.get("limit")]


def _answer(view: RunView, events: pd.DataFrame, given: dict[str, Any]) -> Response:
    events = with_notes(events, view.catalog().reviews)
    if given.get("format") == "text":
        table = events.assign(time=iso_times(events["time"]).str[:-1], us="seisml").astype(object).fillna("")
        table["author"] = table["author"].replace("", "seisml")
        order = [
            "event_id",
            "time",
            "latitude",
            "longitude",
            "depth_km",
            "author",
            "us",
            "us",
            "event_id",
            "magnitude_type",
            "magnitude",
            "us",
            "region",
        ]
        lines = ("|".join(re.sub(r"[|\r\n]", " ", str(cell)) for cell in row) + "\n" for row in table[order].to_numpy())
        return PlainTextResponse(_TEXT_HEADER + "".join(lines))
    has_details = given.get("includearrivals") or given.get("includeallmagnitudes")
    bulletin = view.bulletin(events["event_id"].tolist()) if has_details else Bulletin()
    associations = bulletin.associations if given.get("includearrivals") else bulletin.associations[:0]
    shown = replace(
        bulletin,
        events=events,
        associations=associations,
        sizes=bulletin.sizes if given.get("includeallmagnitudes") else {},
    )
    return Response("".join(quakeml.document(shown)), media_type="application/xml")
