"""Alerts: queued in the same transaction as the event, then posted until the webhook takes them."""

import json
import threading
import time
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from obspy.geodetics import locations2degrees

from seisml.errors import InputError, first_line, log
from seisml.store.database import VERDICT, Database
from seisml.tables.times import iso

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
        "doubts": doubts(event, network_size(database)),
    }
    last = database.one("SELECT body FROM alerts WHERE event_id = ? ORDER BY rowid DESC", event_id)
    return event, last and json.loads(last)


def _queue(database: Database, event: dict[str, Any], reason: str) -> None:
    event_id = event["event_id"]
    alert_id = f"{event_id}/{database.one('SELECT count(*) FROM alerts WHERE event_id = ?', event_id) + 1}"
    body = json.dumps(event | {"alert_id": alert_id, "reason": reason, "time": iso(event["time"])})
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
    elif round(abs(magnitude - last["magnitude"]), 2) >= MAGNITUDE_CHANGE:
        return "magnitude"
    return (
        "location"
        if locations2degrees(event["latitude"], event["longitude"], last["latitude"], last["longitude"]) >= MOVE_DEG
        else ""
    )


class AlertSender(threading.Thread):
    """Apart from the loop, so that a slow webhook never delays the bulletin. Redirects are not followed."""

    def __init__(self, path: Path, url: str) -> None:
        super().__init__(daemon=True)
        self._path, self._url, self._closing = path, url, threading.Event()
        self._opener = urllib.request.OpenerDirector()
        self._delivered_s: dict[str, float] = {}  # a long cycle can keep us from writing that down
        for handler in (urllib.request.ProxyHandler, urllib.request.HTTPHandler, urllib.request.HTTPSHandler):
            self._opener.add_handler(handler())

    def close(self) -> None:
        """After one more try at what is still unsent."""
        self._closing.set()
        self.join(15)

    def run(self) -> None:
        wait_s = 0.5
        with Database(self._path) as database:
            while True:
                is_last = self._closing.is_set()
                held = set()  # an event's alerts keep their order, but one that is refused holds up no other event's
                for alert in database.records("SELECT * FROM alerts WHERE sent_s IS NULL ORDER BY rowid"):
                    if alert["event_id"] not in held and not self._post(database, alert["alert_id"], alert["body"]):
                        held.add(alert["event_id"])
                wait_s = min(2 * wait_s, 300) if held else 0.5
                if is_last:
                    return
                self._closing.wait(wait_s)

    def _post(self, database: Database, alert_id: str, body: str) -> bool:
        request = urllib.request.Request(
            self._url, body.encode(), {"Content-Type": "application/json", "Idempotency-Key": alert_id}
        )
        try:
            if alert_id not in self._delivered_s:
                with self._opener.open(request, timeout=10) as response:
                    if not 200 <= response.status < 300:
                        raise ConnectionError(f"HTTP {response.status}")
                self._delivered_s[alert_id] = time.time()
        except (OSError, HTTPException, ValueError) as error:
            log.warning("Alert %s was not delivered (%s); it will be tried again", alert_id, first_line(error))
            return False
        with suppress(InputError), database.transaction():  # if it is locked, the next round tries again
            database.sql.execute(
                "UPDATE alerts SET sent_s = ? WHERE alert_id = ?", (self._delivered_s[alert_id], alert_id)
            )
        return True


def check_webhook(url: str) -> None:
    """The URL is never shown, since it often holds a secret."""
    try:
        parts = urlsplit(url)
        is_whole = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_whole = False
    if not is_whole:
        raise InputError("webhook= must be an http:// or https:// URL")
    if not url.isascii() or url.split() != [url] or parts.username:
        raise InputError("webhook= cannot hold a user name, and its spaces and accents must be percent-encoded")
