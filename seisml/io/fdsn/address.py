"""Which centre an option names, and what it asks of it."""

import os
import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from seisml.errors import InputError
from seisml.paths import is_address

_NAME = re.compile(r"([A-Za-z][\w+-]*)(?:\?(.*=.*))?")
_SERVICE = re.compile(r"/(station|dataselect|event|availability)(/1(/(query|version|application\.wadl)?)?)?$")
_LONG_NAMES = {
    **{"net": "network", "sta": "station", "loc": "location", "cha": "channel", "start": "starttime", "end": "endtime"},
    **{f"{edge}{axis[:3]}": f"{edge}{axis}" for edge in ("", "min", "max") for axis in ("latitude", "longitude")},
}


@dataclass(frozen=True)
class Centre:
    label: str  # the option as it was typed, which begins each message
    root: str  # what comes before /station/1/query
    query: dict[str, str]  # under the specification's long names
    is_named: bool

    def url(self, service: str) -> str:
        return f"{self.root}/{service}/1/query"

    @property
    def host(self) -> str:
        """Fit for a file's name."""
        return re.sub(r"[^\w.-]", "_", urlsplit(self.root).hostname or "")


def centre_of(value: Any, option: str) -> Centre | None:
    """None for what is no address and no centre's name. A file or folder of that name wins."""
    if not isinstance(value, str) or os.path.lexists(value):
        return None
    label = f"{option}={value}"
    if is_address(value):
        return _at_address(re.sub(":/+", "://", value, count=1), option)  # pathlib makes one slash of the two
    if not (named := _NAME.fullmatch(value)):
        return None
    from obspy.clients.fdsn import header  # not at the top, as few commands need it

    if (name := named[1].upper()) not in header.URL_MAPPINGS:
        return None
    root = header.URL_MAPPINGS[name] + header.URL_MAPPING_SUBPATHS.get(name, "/fdsnws")
    return Centre(label, root, _parameters(named[2] or "", label), is_named=True)


def _at_address(url: str, option: str) -> Centre:
    label = f"{option}={url}"
    if "@" in url.partition("?")[0]:
        raise InputError(f"{option}= cannot hold a user name or a password; only open data are fetched")
    try:
        parts = urlsplit(url)
        host, _ = (parts.hostname or "").encode("idna"), parts.port
    except ValueError as error:
        raise InputError(f"{label}: not an address: {error}") from error
    if parts.scheme not in ("http", "https") or not host:
        hint = "; for SeedLink, use seisml live source=" * (parts.scheme == "seedlink")
        raise InputError(f"{label}: a data centre's address is http://HOST or https://HOST{hint}")
    if re.search(r"\.(xml|csv|txt|m(ini)?seed|sac|gz|zip)$", parts.path, re.IGNORECASE):
        raise InputError(f"{label}: this is the address of a file and not of a data centre; download it first")
    if not re.fullmatch("[!-~]*", parts.netloc + parts.path):
        raise InputError(f"{label}: an address cannot hold spaces or accents")
    path, n_cut = _SERVICE.subn("", parts.path.rstrip("/"))
    path += "" if n_cut or path.endswith("/fdsnws") else "/fdsnws"
    return Centre(label, f"{parts.scheme}://{parts.netloc}{path}", _parameters(parts.query, label), is_named=False)


def _parameters(text: str, label: str) -> dict[str, str]:
    query: dict[str, str] = {}
    for typed, value in parse_qsl(text, keep_blank_values=True):
        name, value = _LONG_NAMES.get(word := typed.strip().lower(), word), "".join(value.split())
        value = value or "--" * (name == "location")
        if not (re.fullmatch("[a-z]+", name) and re.fullmatch("[!-~]+", value)):
            raise InputError(f"{label}: after the ?, write NAME=VALUE in ASCII, and join several with &")
        if name in query:
            raise InputError(f"{label}: {name} is given twice; write several codes as {name}=A,B")
        query[name] = value
    return {name: value for name, value in sorted(query.items()) if name not in ("format", "level", "nodata")}
