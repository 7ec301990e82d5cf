"""Posting the queued alerts until the webhook takes them."""

import sqlite3
import threading
import time
import urllib.request
from http.client import HTTPException
from pathlib import Path
from urllib.parse import urlsplit

from seisml.errors import InputError, Notes, first_line, log
from seisml.store.database import Database

_POLL_S, _LONGEST_WAIT_S, _TIMEOUT_S = 0.2, 300.0, 10.0


class AlertSender(threading.Thread):
    """Apart from the loop, so that a slow webhook never delays the bulletin. Redirects are not followed.

    A cycle holds the database's write lock for seconds, so each answer is first kept as a receipt beside it.
    """

    def __init__(self, path: Path, url: str) -> None:
        super().__init__(daemon=True)
        self._path, self._url, self._closing = path, url, threading.Event()
        self._opener = urllib.request.OpenerDirector()
        for handler in (urllib.request.ProxyHandler, urllib.request.HTTPHandler, urllib.request.HTTPSHandler):
            self._opener.add_handler(handler())
        self._delivered_s: dict[str, float] = {}
        self._retries: dict[str, tuple[float, float]] = {}  # by alert: the last wait, and when it is over
        self.problems = Notes()

    def close(self) -> None:
        """After one more try at what is still unsent."""
        self._closing.set()
        self.join(1.5 * _TIMEOUT_S)

    def is_delivered(self, alert_id: str) -> bool:
        return alert_id in self._delivered_s

    def run(self) -> None:
        is_last = False
        while not is_last:
            is_last = self._closing.is_set()
            try:
                self._send_queued(is_last)
            except (InputError, sqlite3.Error) as error:
                self._report(f"the alerts could not be read: {first_line(error)}")
            self._closing.wait(_POLL_S)

    def _send_queued(self, is_last: bool) -> None:
        with Database(self._path) as database:
            if not (queued := database.records("SELECT * FROM alerts WHERE sent_s IS NULL ORDER BY rowid")):
                return
            self._delivered_s |= database.receipts()
            held = set()  # an event's alerts keep their order, but one that is refused holds up no other event's
            for alert in queued:
                alert_id, event_id = alert["alert_id"], alert["event_id"]
                if self.is_delivered(alert_id) or event_id in held:
                    continue
                is_due = is_last or time.monotonic() >= self._retries.get(alert_id, (0, 0))[1]
                if not (is_due and self._post(database, alert_id, alert["body"])):
                    held.add(event_id)
            self._mark_sent(database, [alert["alert_id"] for alert in queued if self.is_delivered(alert["alert_id"])])

    def _post(self, database: Database, alert_id: str, body: str) -> bool:
        request = urllib.request.Request(
            self._url, body.encode(), {"Content-Type": "application/json", "Idempotency-Key": alert_id}
        )
        try:
            with self._opener.open(request, timeout=_TIMEOUT_S) as response:
                if not 200 <= response.status < 300:
                    raise ConnectionError(f"HTTP {response.status}")
        except (OSError, HTTPException, ValueError) as error:
            log.warning("Alert %s was not delivered (%s); it will be tried again", alert_id, first_line(error))
            wait_s = min(2 * self._retries.get(alert_id, (0.5, 0))[0], _LONGEST_WAIT_S)
            self._retries[alert_id] = wait_s, time.monotonic() + wait_s
            return False
        self._delivered_s[alert_id] = time.time()
        try:
            database.add_receipt(alert_id, self._delivered_s[alert_id])
        except InputError as error:
            self._report(f"alerts were delivered, but their receipts were not kept: {error}")
        return True

    def _mark_sent(self, database: Database, alert_ids: list[str]) -> None:
        """Only if the lock is free at once. Otherwise the next round tries again."""
        database.sql.execute("PRAGMA busy_timeout = 0")
        try:
            for alert_id in alert_ids:
                values = (self._delivered_s[alert_id], alert_id)
                database.sql.execute("UPDATE alerts SET sent_s = ? WHERE alert_id = ?", values)
        except sqlite3.Error as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                self._report(f"alerts were delivered, but {self._path} could not record that: {error}")

    def _report(self, problem: str) -> None:
        if problem not in self.problems:
            log.warning("%s", problem)
            self.problems.add(problem)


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
