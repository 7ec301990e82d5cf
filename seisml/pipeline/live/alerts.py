"""Which versions of an event alert, and what an alert says. It is queued in the transaction of its version."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from obspy.geodetics import locations2degrees

from seisml.errors import log
from seisml.source.size.network import lower_bounds
from seisml.store.database import VERDICT, Database
from seisml.tables.times import from_epoch_s, iso_times

MAGNITUDE_CHANGE, MOVE_DEG = 0.3, 0.5
SURE_PROBABILITY = 0.9  # budget: at most one alert in ten is false
LEAST_STATIONS = 4  # physics: an origin has four unknowns
_DOUBTFUL_FLAGS = ("maybe_distant", "single_station_magnitude", "doubtful_units")
_FIELDS = (
    "event_id, version, status, time, latitude, longitude, depth_km, magnitude, magnitude_type, region, flags, "
    "probability, n_stations, gap_deg, rms_s, semi_major_km, semi_minor_km, strike_deg, depth_error_km, time_error_s, "
    "round(written_s - time, 1) AS delay_s"
)


@dataclass(frozen=True)
class AlertRule:
    least_magnitude: float
    includes_doubtful: bool = False


def doubts(event: Mapping[str, Any], n_in_network: int) -> list[str]:
    """Why an event is not sure enough to alert. A wide gap or the grid's edge is not why: offshore events have both."""
    probability, n_stations = event["probability"], event["n_stations"]
    found = {
        "low_probability": probability is not None and probability < SURE_PROBABILITY,
        "few_stations": n_stations is not None and n_stations < min(LEAST_STATIONS, n_in_network),
    }
    return [name for name, holds in found.items() if holds] + [
        flag for flag in _DOUBTFUL_FLAGS if flag in event["flags"].split()
    ]


def network_size(database: Database) -> int:
    return len(database.state("lag_s", {})) or LEAST_STATIONS


def queue_alerts(database: Database, event_ids: list[str], rule: AlertRule) -> None:
    for event_id in event_ids:
        event, last = _event_and_last_alert(database, event_id)
        if event.pop("verdict") != "rejected" and (reason := _reason(event, last, rule)):
            _queue(database, event, reason)


def queue_review(database: Database, event_id: str, verdict: str) -> None:
    """Whoever was alerted hears of a rejection, and of its reversal."""
    event, last = _event_and_last_alert(database, event_id)
    del event["verdict"]
    if last and last["reason"] != "withdrawn" and (last["reason"] == "rejected") != (verdict == "rejected"):
        _queue(database, event, verdict)


def _event_and_last_alert(database: Database, event_id: str) -> tuple[dict[str, Any], dict[str, Any] | None]:
    (event,) = database.records(f"SELECT {_FIELDS}, {VERDICT} AS verdict FROM origins WHERE event_id = ?", event_id)
    own = "SELECT uncertainty, n_stations FROM magnitudes WHERE event_id = ? AND magnitude_type = ?"
    size = next(iter(database.records(own, event_id, event["magnitude_type"])), {})
    event |= {
        "magnitude_uncertainty": size.get("uncertainty"),
        "magnitude_stations": size.get("n_stations"),
        "magnitude_is_lower_bound": False,
        "doubts": doubts(event, network_size(database)),
    }
    if "clipped" in event["flags"].split():
        for bound in lower_bounds(database.table("station_magnitudes", "event_id = ?", event_id)).itertuples():
            event |= {
                "magnitude": round(bound.magnitude, 2),
                "magnitude_type": bound.magnitude_type,
                "magnitude_stations": bound.n_stations,
                "magnitude_is_lower_bound": True,
            }
    last = database.one("SELECT body FROM alerts WHERE event_id = ? ORDER BY rowid DESC", event_id)
    return event, last and json.loads(last)


def _queue(database: Database, event: dict[str, Any], reason: str) -> None:
    event_id = event["event_id"]
    alert_id = f"{event_id}/{database.one('SELECT count(*) FROM alerts WHERE event_id = ?', event_id) + 1}"
    time = iso_times(from_epoch_s([event["time"]]))[0]
    body = json.dumps(event | {"alert_id": alert_id, "reason": reason, "time": time})
    database.sql.execute("INSERT INTO alerts VALUES (?, ?, ?, NULL)", (alert_id, event_id, body))


def _reason(event: dict[str, Any], last: dict[str, Any] | None, rule: AlertRule) -> str:
    """Why this version matters to someone who has had the last alert; empty if it does not."""
    stands, magnitude = event["status"] not in ("withdrawn", "screened"), event["magnitude"]
    if last is None or last["reason"] == "withdrawn":
        is_large = magnitude is not None and magnitude >= rule.least_magnitude
        if stands and is_large and event["doubts"] and not rule.includes_doubtful:
            why = ", ".join(event["doubts"])
            log.warning("No alert for %s while it is doubtful (%s); see alert_doubtful", event["event_id"], why)
            return ""
        return "new" if stands and is_large else ""
    if not stands:
        return "withdrawn"
    if magnitude is None or last["magnitude"] is None:
        # A size that is found to be impossible is taken back; one that only waits for more data is not.
        if magnitude != last["magnitude"] and (magnitude is not None or "impossible_size" in event["flags"]):
            return "magnitude"
    elif event["magnitude_is_lower_bound"]:  # it says nothing against a larger value that was sent before
        if round(magnitude - last["magnitude"], 2) >= MAGNITUDE_CHANGE:
            return "magnitude"
    elif last.get("magnitude_is_lower_bound") or round(abs(magnitude - last["magnitude"]), 2) >= MAGNITUDE_CHANGE:
        return "magnitude"
    return (
        "location"
        if locations2degrees(event["latitude"], event["longitude"], last["latitude"], last["longitude"]) >= MOVE_DEG
        else ""
    )
