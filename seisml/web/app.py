"""The routes of the monitoring page."""

import secrets
import threading
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from fastapi import Body, FastAPI, Header, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from jinja2 import Environment, PackageLoader
from starlette.middleware.trustedhost import TrustedHostMiddleware

from seisml.errors import InputError
from seisml.pipeline.live.alerts import queue_review
from seisml.report.drawing import png, styled
from seisml.report.mechanisms import mechanism_figure
from seisml.report.sections import section
from seisml.store.database import VERDICT, Database
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s, parse_time_s
from seisml.web.fdsn import fdsn_routes
from seisml.web.run_view import RunView

_drawing = threading.Lock()  # matplotlib's settings are global


def create_app(view: RunView, on_loopback: bool = True) -> FastAPI:
    app = FastAPI(title="seisml", openapi_url=None)  # the generated docs page would load scripts from outside
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    app.include_router(fdsn_routes(view))
    if on_loopback:  # so that another view cannot reach the page by pointing its own name at this machine
        app.add_middleware(TrustedHostMiddleware, allowed_hosts=["localhost", "127.0.0.1"])
    pages = Environment(loader=PackageLoader("seisml.web"), autoescape=True)
    pages.filters["number"] = lambda value, form: "" if pd.isna(value) else format(value, form)
    pages.filters["utc"] = lambda time_s: (
        "" if pd.isna(time_s) else f"{pd.Timestamp(round(time_s, 2), unit='s').round('10ms'):%Y-%m-%d %H:%M:%S.%f}"[:-4]
    )

    @app.middleware("http")
    async def nothing_from_outside(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        response = await answer(request)
        response.headers["Content-Security-Policy"] = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response

    @app.exception_handler(InputError)
    def refused(_: Request, error: InputError) -> Response:
        return JSONResponse({"detail": str(error)}, 400)

    @app.exception_handler(RequestValidationError)
    def unreadable(request: Request, error: RequestValidationError) -> Response:
        if request.method == "POST":
            return JSONResponse({"detail": 'send JSON: {"verdict": "confirmed"} or {"verdict": "rejected"}'}, 422)
        return JSONResponse({"detail": "; ".join(f"{each['loc'][-1]}: {each['msg']}" for each in error.errors())}, 422)

    @app.get("/", response_class=HTMLResponse)
    def board() -> str:
        return pages.get_template("board.html").render(name=view.folder.resolve().name, is_live=view.is_live)

    @app.get("/health")
    def health() -> Response:
        with view.open(origins_only=True) as database:
            status = view.health(database)
        return JSONResponse(status, 503 if status["state"] == "stalled" else 200)

    @app.get("/api/map")
    def ground() -> dict[str, Any]:
        chart, shores = view.chart, view.chart.shores().round(2)
        x, y = chart.project(view.stations.astype({"latitude": float, "longitude": float}))
        half = [180, 90] if chart.centre is None else [chart.half_width_km] * 2
        return {
            "half": half,
            "shores": [point if np.isfinite(point[0]) else [None, None] for point in shores.T.tolist()],
            "stations": list(zip(x.tolist(), y.tolist(), view.stations["station"], strict=True)),
        }

    @app.get("/api/board")
    def board_data(
        min_magnitude: float | None = None,
        start: str = "",
        end: str = "",
        limit: Annotated[int, Query(ge=1, le=5000)] = 300,
    ) -> dict[str, Any]:
        bounds = {
            "magnitude >=": min_magnitude,
            "time >=": start and parse_time_s(start, "start"),
            "time <": end and parse_time_s(end, "end"),
        }
        bounds = {test: value for test, value in bounds.items() if value not in (None, "")}
        condition = " AND ".join(["status != 'screened'", *(f"{test} ?" for test in bounds)])
        with view.open(origins_only=True) as database:
            events = database.records(
                f"SELECT *, {VERDICT} AS review FROM origins WHERE {condition} ORDER BY time DESC LIMIT ?",
                *bounds.values(),
                limit,
            )
            n_events = database.one(f"SELECT count(*) FROM origins WHERE {condition}", *bounds.values())
            status, delays_s = view.health(database), view.delays_s(database)
        places = zip(
            *view.chart.project(pd.DataFrame(events, columns=["latitude", "longitude"], dtype=float)), strict=True
        )
        events = [event | {"x": float(x), "y": float(y)} for event, (x, y) in zip(events, places, strict=True)]
        return {"events": events, "n_events": n_events, "health": status, "delays_s": delays_s}

    @app.get("/section/{event_id:path}")
    def section_picture(event_id: str) -> Response:
        with view.open() as database, _drawing, styled():
            bulletin = _event(database, event_id)
            origin_s, space = epoch_s(bulletin.events["time"])[0], view.space
            nearby = database.table(
                "arrivals", "time BETWEEN ? AND ?", origin_s, origin_s + 1.3 * space.timing.duration_s
            )
            return Response(
                png(section(bulletin.events, bulletin.picks(), nearby, space.predictor, view.records(database))),
                media_type="image/png",
            )

    @app.get("/mechanism/{event_id:path}")
    def mechanism_picture(event_id: str) -> Response:
        with view.open() as database, _drawing, styled():
            sizes = _event(database, event_id).sizes
            if sizes["waveform_fits"].empty:
                raise HTTPException(404, "this event has no mechanism")
            return Response(
                png(mechanism_figure(sizes["tensors"].iloc[0], sizes["waveform_fits"])), media_type="image/png"
            )

    @app.get("/event/{event_id:path}", response_class=HTMLResponse)
    def event_page(event_id: str) -> str:
        with view.open() as database:
            picks = _event(database, event_id).picks().sort_values("time")
            parts = {
                name: database.records(f"SELECT * FROM {name} WHERE event_id = ? ORDER BY rowid", event_id)
                for name in ("origins", "origin_versions", "magnitudes", "tensors", "reviews")
            }
        return pages.get_template("event.html").render(
            **parts, picks=picks.assign(time=epoch_s(picks["time"])).to_dict("records"), can_review=bool(view.token)
        )

    @app.post("/review/{event_id:path}")
    def review(
        event_id: str,
        verdict: Annotated[Literal["confirmed", "rejected"], Body(embed=True)],
        authorization: Annotated[str, Header()] = "",
    ) -> dict[str, str]:
        if view.token is None:
            raise HTTPException(409, "reviews need a live run, and its token file")
        if not secrets.compare_digest(authorization.encode(), f"Bearer {view.token}".encode()):
            raise HTTPException(401, "the token is wrong" if authorization else "a review needs the token")
        with view.open(writes=True) as database:
            _event(database, event_id)
            database.sql.execute("INSERT INTO reviews VALUES (?, ?, ?)", (event_id, verdict, time.time()))
            queue_review(database, event_id, verdict)
        return {"event_id": event_id, "verdict": verdict}

    return app


def _event(database: Database, event_id: str) -> Bulletin:
    bulletin = database.bulletin("event_id = ?", event_id)
    if bulletin.events.empty:
        raise HTTPException(404, "no such event")
    return bulletin
