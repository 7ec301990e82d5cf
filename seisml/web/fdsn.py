"""The FDSN event web service, version 1."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from obspy.geodetics import locations2degrees

from seisml.errors import InputError
from seisml.io import quakeml
from seisml.store.database import PUBLISHED, VERDICT
from seisml.tables.bulletin import EVENT_COLUMNS
from seisml.tables.columns import conform
from seisml.tables.times import iso_times, parse_time_s
from seisml.web.run_view import RunView

MOST_EVENTS = 20_000
_BOUNDS = {
    "starttime": "time >=",
    "endtime": "time <=",
    "updatedafter": "coalesce(written_s, 1e99) >",  # an archive run does not know when
    "minlatitude": "latitude >=",
    "maxlatitude": "latitude <=",
    "mindepth": "depth_km >=",
    "maxdepth": "depth_km <=",
    "minmagnitude": "magnitude >=",
    "maxmagnitude": "magnitude <=",
}
_TIMES = ("starttime", "endtime", "updatedafter")
_ORDERS = {"time": "time DESC", "time-asc": "time", "magnitude": "magnitude DESC", "magnitude-asc": "magnitude"}
_TYPES = {
    **{name: "dateTime" if name in _TIMES else "double" for name in _BOUNDS},
    **dict.fromkeys(("minlongitude", "maxlongitude", "latitude", "longitude", "minradius", "maxradius"), "double"),
    **dict.fromkeys(("limit", "offset", "nodata"), "int"),
    **dict.fromkeys(("includearrivals", "includeallmagnitudes", "includeallorigins"), "boolean"),
    **dict.fromkeys(("eventid", "orderby", "format", "magnitudetype", "catalog", "contributor"), "string"),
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

    @router.get("/version", response_class=PlainTextResponse)
    def version() -> str:
        return "1.2.0"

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
            return _answer(
                view,
                {(name := _SHORT.get(key, key)): _parsed(name, text) for key, text in request.query_params.items()},
            )
        except InputError as error:
            return PlainTextResponse(f"Error 400: Bad Request\n\n{error}\n", 400)

    return router


def _parsed(name: str, text: str) -> Any:
    choices = {"orderby": _ORDERS, "format": ("xml", "text"), "nodata": ("204", "404")}
    if name not in _TYPES:
        raise InputError(f"unknown parameter {name}")
    if text not in choices.get(name, (text,)):
        raise InputError(f"{name} must be one of {', '.join(choices[name])}")
    if name in _TIMES:
        return parse_time_s(text, name)
    try:
        value = _CONVERTERS.get(_TYPES[name], str)(text)
    except ValueError as error:
        raise InputError(f"{name}={text} is not a valid {_TYPES[name]}") from error
    if (_TYPES[name] == "int" and not 1 <= value < 2**31) or (_TYPES[name] == "double" and not np.isfinite(value)):
        raise InputError(f"{name}={text} is out of range")
    return value


def _answer(view: RunView, given: dict[str, Any]) -> Response:
    tests = _BOUNDS | {"eventid": "event_id =", "magnitudetype": "magnitude_type COLLATE NOCASE ="}
    tests |= dict.fromkeys(("catalog", "contributor"), "'seisml' =")
    conditions, values = (
        [f"{tests[name]} ?" for name in given if name in tests],
        [given[name] for name in given if name in tests],
    )
    west, east = given.get("minlongitude", -180), given.get("maxlongitude", 180)
    conditions += [
        PUBLISHED,
        f"{VERDICT} IS NOT 'rejected'",
        f"(longitude >= ? {'AND' if west <= east else 'OR'} longitude <= ?)",
    ]
    values += [west, east]
    if "minradius" in given or "maxradius" in given:
        conditions.append("degrees_to(latitude, longitude) BETWEEN ? AND ?")
        values += [given.get("minradius", 0), given.get("maxradius", 180)]
    selection = f"{' AND '.join(conditions)} ORDER BY {_ORDERS[given.get('orderby', 'time')]} LIMIT ? OFFSET ?"
    values += [min(given.get("limit", MOST_EVENTS + 1), MOST_EVENTS + 1), given.get("offset", 1) - 1]
    with view.open() as database:
        centre = given.get("latitude", 0), given.get("longitude", 0)
        database.sql.create_function("degrees_to", 2, lambda *place: float(locations2degrees(*centre, *place)))
        n_events = database.one(f"SELECT count(*) FROM (SELECT 1 FROM origins WHERE {selection})", *values)
        if n_events > MOST_EVENTS:
            return PlainTextResponse(
                f"Error 413: more than {MOST_EVENTS:,} events; narrow the query, or use limit and offset\n", 413
            )
        if not n_events:
            return Response(status_code=given.get("nodata", 204))
        bulletin = database.bulletin(selection, *values)
    events = conform(bulletin.events, EVENT_COLUMNS)
    if given.get("format") == "text":
        table = events.assign(time=iso_times(events["time"]).str[:-1], author="seisml").astype(object).fillna("")
        order = [
            "event_id",
            "time",
            "latitude",
            "longitude",
            "depth_km",
            "author",
            "author",
            "author",
            "event_id",
            "magnitude_type",
            "magnitude",
            "author",
            "region",
        ]
        lines = ("|".join(re.sub(r"[|\r\n]", " ", str(cell)) for cell in row) + "\n" for row in table[order].to_numpy())
        return PlainTextResponse(_TEXT_HEADER + "".join(lines))
    associations = bulletin.associations if given.get("includearrivals") else bulletin.associations[:0]
    shown = replace(
        bulletin,
        events=events,
        associations=associations,
        sizes=bulletin.sizes if given.get("includeallmagnitudes") else {},
    )
    return Response("".join(quakeml.document(shown)), media_type="application/xml")
