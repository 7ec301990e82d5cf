"""Asking one FDSN web service, and what each of its answers means.

ObsPy's client first asks for the services' descriptions, and passes on neither Retry-After nor a cut answer.
"""

import time
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from typing import Generic, TypeVar
from urllib.parse import urlencode, urljoin, urlsplit

from seisml import __version__
from seisml.errors import first_line, log
from seisml.io.fdsn.address import Centre

Answer = TypeVar("Answer")

WAITS_S = (1.0, 2.0, 4.0, 8.0, 16.0)  # before each new try, unless the centre names a time
_LONGEST_WAIT_S, _TIMEOUT_S = 900.0, 120.0
_TRIES_OF_A_STRANGER = 3  # an address that has never answered is more likely mistyped than busy
_MOST_REDIRECTS = 5


class Failure(Exception):
    """This request got no answer; another may."""


class TooLarge(Failure):
    """Smaller ones will do."""


class Restricted(Failure):
    """Some of it is not open."""


class Empty(Failure):
    """It says neither that there are data nor that there are none. Some centres mean the second by it."""


class Unavailable(Failure):
    """No other request will fare better for now."""


class Service(Generic[Answer]):
    """``parse`` raises a ValueError for an answer that is cut short or of another kind, which is asked for again."""

    def __init__(self, centre: Centre, name: str, parse: Callable[[bytes], Answer]) -> None:
        self._centre, self._name, self._parse = centre, name, parse
        self._has_answered = self._has_served = False
        # With no handler of errors, every status comes back as an answer, and only HTTP is ever opened.
        self._opener = urllib.request.OpenerDirector()
        for handler in (urllib.request.ProxyHandler, urllib.request.HTTPHandler, urllib.request.HTTPSHandler):
            self._opener.add_handler(handler())

    def get(self, query: dict[str, str], is_patient: bool = True) -> Answer | None:
        return self._ask(f"{self._centre.url(self._name)}?{urlencode(query, safe=',:*?')}", None, is_patient)

    def post(self, lines: list[str], is_patient: bool = True) -> Answer | None:
        return self._ask(self._centre.url(self._name), "".join(f"{line}\n" for line in lines).encode(), is_patient)

    def _ask(self, url: str, body: bytes | None, is_patient: bool) -> Answer | None:
        """None if the centre has no such data."""
        failure: Failure
        for n_tries, wait_s in enumerate((*WAITS_S, 0.0), 1):
            most_tries = len(WAITS_S) + 1 if is_patient else 2
            try:
                status, content, asked_s = self._exchange(url, body)
                if status == 204 or (status == 200 and content):
                    self._has_served = True
                    return self._parse(content) if status == 200 else None
                if status == 200:
                    failure, most_tries = Empty("an empty answer, with HTTP 200 where 204 would mean no data"), 2
                else:
                    failure = self._failure_to_wait_out(status, content)
                if status == 429 or asked_s is not None:
                    wait_s, most_tries = max(asked_s or 0, wait_s), len(WAITS_S) + 1
                    failure = Unavailable(
                        f"{failure}" + (f"; it asks for a wait of {asked_s:.0f} s" if asked_s else "")
                    )
            except (HTTPException, ValueError) as error:
                failure = Failure(f"a broken answer: {first_line(error)}")
            except OSError as error:
                cause = getattr(error, "reason", error)
                # A request may be too much for a centre that is there, but one that takes no connection is not.
                failure = (Failure if cause is error and self._has_answered else Unavailable)(f"no answer: {cause}")
                most_tries = most_tries if self._has_answered else min(most_tries, _TRIES_OF_A_STRANGER)
            if n_tries >= most_tries or wait_s > _LONGEST_WAIT_S:
                break
            (log.info if wait_s > 5 else log.debug)(
                "%s: %s; trying again in %.0f s", self._centre.label, failure, wait_s
            )
            time.sleep(wait_s)
        raise failure

    def _failure_to_wait_out(self, status: int, content: bytes) -> Failure:
        """Raises those that waiting does not mend."""
        text = "" if content.lstrip().startswith(b"<") else content[:2000].decode("ascii", "ignore")
        # The specification's error text goes on with where to read more, and a copy of the request.
        words = "".join(filter(str.isprintable, " ".join(text.partition("Usage details")[0].split())))[:200]
        said = f"HTTP {status}" + (f" ({words})" if words else "")
        if status in (404, 405) and not self._has_served:  # we never ask for 404 in place of 204
            raise Unavailable(f"no FDSN {self._name} service at {self._centre.url(self._name)}")
        if status in (413, 414):
            raise TooLarge(said)
        if status in (401, 403):
            raise Restricted(f"the data are restricted: {said}")
        if status not in (408, 429) and status < 500:
            raise Failure(said)
        return Failure(said)

    def _exchange(self, url: str, body: bytes | None) -> tuple[int, bytes, float | None]:
        """The status, the content and the wait that is asked for. urllib would drop the body on being redirected."""
        headers = {"User-Agent": f"seisml/{__version__}"} | ({"Content-Type": "text/plain"} if body else {})
        for _ in range(_MOST_REDIRECTS):
            with self._opener.open(urllib.request.Request(url, body, headers), timeout=_TIMEOUT_S) as response:
                self._has_answered = True
                if response.status not in (301, 302, 303, 307, 308):
                    return response.status, response.read(), wait_in(response.headers.get("Retry-After", ""))
                url = urljoin(url, response.headers.get("Location", ""))
                body = None if response.status == 303 else body
            if urlsplit(url).scheme not in ("http", "https"):
                break
        raise Unavailable("its redirections lead nowhere")


def wait_in(retry_after: str) -> float | None:
    """Seconds, from either form of the header.

    >>> wait_in("120"), wait_in("Wed, 21 Oct 2015 07:28:00 GMT"), wait_in("soon")
    (120.0, 0.0, None)
    """
    with suppress(ValueError, OverflowError):
        if retry_after.strip().isdigit():
            return float(retry_after)
        return max(parsedate_to_datetime(retry_after).timestamp() - time.time(), 0.0)
    return None
