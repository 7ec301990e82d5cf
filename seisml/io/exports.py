"""Bulletins for other programs: IMS1.0, CSS 3.0, NonLinLoc observations, hypoDD phases and GeoJSON."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from seisml.errors import InputError
from seisml.tables.arrivals import S_LABEL, label_classes
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s, iso_times


def events_with_picks(bulletin: Bulletin) -> Iterator[tuple[int, Any, list[Any]]]:
    """Numbered from 1, since these formats want whole numbers for ids. Times are rounded by the writers."""
    picks = bulletin.picks().sort_values("time", kind="stable")
    picks = picks.assign(
        number=np.arange(1, len(picks) + 1),
        is_s=label_classes(picks["phase"]) == S_LABEL,
        epoch_s=epoch_s(picks["time"]),
    )
    by_event: dict[str, list[Any]] = {}
    for pick in picks.itertuples():
        by_event.setdefault(pick.event_id, []).append(pick)
    for number, event in enumerate(bulletin.events.assign(epoch_s=epoch_s(bulletin.events["time"])).itertuples(), 1):
        yield number, event, by_event.get(event.event_id, [])


def _field(value: Any, width: int, decimals: int = 0, absent: float | None = None) -> str:
    """A number in its columns, with fewer decimals if it needs the room; blank if it is unknown or will not fit."""
    if pd.isna(value):
        return " " * width if absent is None else _field(absent, width, decimals)
    texts = (f"{value:{width}.{places}f}" for places in range(decimals, -1, -1))
    return next(
        (text for text in texts if len(text) <= width),
        " " * width if absent is None else _field(absent, width, decimals),
    )


def _code(pick: Any, width: int, form: str) -> str:
    if len(pick.station) > width or not pick.station.isascii() or len(pick.station.split()) != 1:
        raise InputError(
            f"station {pick.station!r} does not fit {form}, whose codes are one word of at most {width} ASCII letters"
        )
    return pick.station.ljust(width)


def _time(time: pd.Timestamp, form: str, decimals: int) -> str:
    return time.round(f"{10 ** (6 - decimals)}us").strftime(f"{form}.%f")[: decimals - 6]


def ims(bulletin: Bulletin) -> Iterator[str]:
    yield "DATA_TYPE BULLETIN IMS1.0:short\nseisml automatic bulletin\n"
    for number, e, picks in events_with_picks(bulletin):
        yield f"\nEvent {number:8} {' '.join(e.region.split())}\n\n"
        yield (
            "   Date       Time        Err   RMS Latitude Longitude  Smaj  Smin  Az Depth   Err "
            "Ndef Nsta Gap  mdist  Mdist Qual   Author      OrigID\n"
        )
        place = (
            f"{_field(e.latitude, 8, 4)} {_field(e.longitude, 9, 4)} {_field(e.semi_major_km, 5, 1)} "
            f"{_field(e.semi_minor_km, 5, 1)} {_field(e.strike_deg, 3)}"
        )
        counts = f"{_field(e.n_defining, 4)} {_field(e.n_stations, 4)} {_field(e.gap_deg, 3)}"
        start = f"{_time(e.time, '%Y/%m/%d %H:%M:%S', 2)}  {_field(e.time_error_s, 5, 2)} {_field(e.rms_s, 5, 2)}"
        yield (
            f"{start} {place} {_field(e.depth_km, 5, 1)}  {_field(e.depth_error_km, 4, 1)} "
            f"{counts}{' ' * 15}a i uk seisml    {number:8}\n"
        )
        if not pd.isna(e.magnitude):
            yield (
                f"\nMagnitude  Err Nsta Author      OrigID\n{e.magnitude_type[:5]:5} "
                f"{_field(e.magnitude, 4, 1)}{' ' * 10}seisml    {number:8}\n"
            )
        if picks:
            yield (
                "\nSta     Dist  EvAz Phase        Time      TRes  Azim AzRes   Slow   SRes "
                "Def   SNR       Amp   Per Qual Magnitude    ArrID\n"
            )
        for p in picks:
            start = (
                f"{_code(p, 5, 'IMS1.0')} {_field(p.distance_deg, 6, 2)} {_field(p.event_to_station_deg, 5, 1)} "
                f"{p.phase[:8]:8} {_time(p.time, '%H:%M:%S', 3)}"
            )
            direction = (
                f"{_field(p.azimuth_deg, 5, 1)} {_field(p.azimuth_residual_deg, 5, 1)} "
                f"{_field(p.slowness_s_deg, 6, 1)} {_field(p.slowness_residual_s_deg, 6, 1)}"
            )
            size = f"{_field(p.snr, 5, 1)} {_field(p.amplitude_nm, 9, 1)} {_field(p.period_s, 5, 2)}"
            yield (
                f"{start} {_field(p.time_residual_s, 5, 1)} {direction} {'T' if _defines(p) else '_'}__ "
                f"{size} a__{' ' * 12}{p.number:8}\n"
            )
    yield "\nSTOP\n"


def _defines(pick: Any) -> bool:
    return pd.isna(pick.time_defining) or bool(pick.time_defining)


def css(bulletin: Bulletin) -> dict[str, str]:
    """By table name. What is unknown gets the standard's null values."""
    tables: dict[str, list[str]] = {"origin": [], "arrival": [], "assoc": [], "event": []}
    author, load_date = "seisml".ljust(15), "-".ljust(17)
    for number, e, picks in events_with_picks(bulletin):
        sizes = " ".join(
            f"{_field(e.magnitude if e.magnitude_type.lower() == kind else None, 7, 2, -999)} {-1:8}"
            for kind in ("mb", "ms", "ml")
        )
        where = (
            f"{_field(e.latitude, 9, 4)} {_field(e.longitude, 9, 4)} "
            f"{_field(e.depth_km, 9, 4, -999)} {_field(e.epoch_s, 17, 5)}"
        )
        counts = f"{len(picks):4} {sum(map(_defines, picks)):4} {-1:4} {-1:8} {-1:8}"
        tables["origin"].append(
            f"{where} {number:8} {number:8}  {e.time:%Y%j} {counts} {'-':7} {-999:9.4f} "
            f"f {sizes} {author} {author} {-1:8} {load_date}"
        )
        tables["event"].append(f"{number:8} {'-':15} {number:8} {author} {-1:8} {load_date}")
        for p in picks:
            code, label = _code(p, 6, "CSS 3.0"), (p.label or "-")[:8].ljust(8)
            measured = zip(
                (
                    p.time_sigma_s,
                    p.azimuth_deg,
                    p.azimuth_sigma_deg,
                    p.slowness_s_deg,
                    p.slowness_sigma_s_deg,
                    None,
                    None,
                    p.amplitude_nm,
                    p.period_s,
                ),
                _CSS_ARRIVAL,
                strict=True,
            )
            values = " ".join(_field(value, *form, -1) for value, form in measured)
            tables["arrival"].append(
                f"{code} {_field(p.epoch_s, 17, 5)} {p.number:8}  {p.time:%Y%j} {-1:8} {-1:8} {'-':8} "
                f"{label} - {values} {-999:7.2f} - -  {_field(p.snr, 10, 2, -1)} - {author} {-1:8} {load_date}"
            )
            path = f"{_field(p.distance_deg, 8, 3, -1)} {-999:7.2f} {_field(p.event_to_station_deg, 7, 2, -999)}"
            residuals = (
                f"{_field(p.time_residual_s, 8, 3, -999)} {'d' if _defines(p) else 'n'} "
                f"{_field(p.azimuth_residual_deg, 7, 1, -999)} n {_field(p.slowness_residual_s_deg, 7, 2, -999)} n"
            )
            tables["assoc"].append(
                f"{p.number:8} {number:8} {code} {(p.phase or '-')[:8]:8} 9.99 {path} {residuals} "
                f"{-999:7.1f} {-1:6.3f} {'-':15} {-1:8} {load_date}"
            )
    return {name: "".join(f"{row}\n" for row in rows) for name, rows in tables.items()}


_CSS_ARRIVAL = ((6, 3), (7, 2), (7, 2), (7, 2), (7, 2), (7, 2), (7, 3), (10, 1), (7, 2))


def nonlinloc(bulletin: Bulletin) -> Iterator[str]:
    """A blank line ends each event."""
    for _, event, picks in events_with_picks(bulletin):
        yield f"PUBLIC_ID {''.join(event.event_id.split())}\n"
        for p in picks:
            sigma_s = 0.1 if pd.isna(p.time_sigma_s) else p.time_sigma_s
            size = " ".join(f"{-1 if pd.isna(value) else value:9.2e}" for value in (None, p.amplitude_nm, p.period_s))
            yield (
                f"{_code(p, 20, 'NonLinLoc').rstrip():6} ?    ?    ? {p.phase or '?':6} ? "
                f"{_time(p.time, '%Y%m%d %H%M %S', 4)} GAU {sigma_s:9.2e} {size}\n"
            )
        yield "\n"


def hypodd(bulletin: Bulletin) -> Iterator[str]:
    """Only the first P and the first S at a station, which is all that hypoDD reads."""
    for number, e, picks in events_with_picks(bulletin):
        origin = e.time.round("ms")
        quality = " ".join(
            f"{0 if pd.isna(value) else value:.2f}"
            for value in (e.magnitude, e.semi_major_km, e.depth_error_km, e.rms_s)
        )
        yield (
            f"# {_time(origin, '%Y %m %d %H %M %S', 3)} {e.latitude:.5f} {e.longitude:.5f} "
            f"{_field(e.depth_km, 8, 3, 0)} {quality} {number}\n"
        )
        first = {
            (p.network, p.station, p.is_s): p
            for p in reversed(picks)
            if p.phase in ("P", "Pg", "Pn", "S", "Sg", "Sn", "Lg")
        }
        for p in sorted(first.values(), key=lambda pick: pick.number):
            yield (
                f"{_code(p, 7, 'hypoDD')} {(p.time - origin).total_seconds():9.3f} "
                f"{float(_defines(p)):.3f} {'S' if p.is_s else 'P'}\n"
            )


def geojson(bulletin: Bulletin) -> Iterator[str]:
    """A point for each event; its third coordinate is height in metres, as the standard has it."""
    events = bulletin.events.assign(time=iso_times(bulletin.events["time"])).astype(object)
    yield '{"type": "FeatureCollection", "features": ['
    for number, row in enumerate(events.where(events.notna(), None).to_dict("records")):
        height = [] if row["depth_km"] is None else [round(-1000 * row["depth_km"], 1)]
        point = {"type": "Point", "coordinates": [row.pop("longitude"), row.pop("latitude"), *height]}
        yield (
            ("," if number else "")
            + "\n"
            + json.dumps({"type": "Feature", "id": row["event_id"], "geometry": point, "properties": row})
        )
    yield "\n]}\n"
