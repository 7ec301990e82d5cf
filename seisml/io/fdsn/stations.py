"""StationXML from fdsnws-station, as a file in the cache."""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from lxml import etree

from seisml.checksums import SEAL_BYTES, seal
from seisml.earth.cache import cache_path, is_usable, trim_cache
from seisml.errors import InputError, Notes
from seisml.io.fdsn.address import Centre
from seisml.io.fdsn.service import Failure, Service, TooLarge
from seisml.io.files import atomic, read_bytes
from seisml.tables.times import iso
from seisml.tables.waveforms import Channel

FAST_BANDS, GROUND_SENSORS = "FGDCESHB", "HNLP"  # SEED's codes for 10 Hz or more, and for ground motion
_FRESH_S = 86400.0
_CREATED = re.compile(rb"<(?:\w+:)?(Created|ModuleURI)>[^<]*<")  # differ from one answer to the next


@dataclass(frozen=True)
class StationQuery:
    centre: Centre
    parameters: dict[str, str]
    is_of_now: bool = False  # then yesterday's answer is an older copy of today's

    @classmethod
    def of(cls, centre: Centre, region: list[float] | None, period_s: tuple[float, float]) -> "StationQuery":
        edges = ("minlatitude", "maxlatitude", "minlongitude", "maxlongitude")
        if region and (twice := sorted({*edges, "latitude", "longitude"} & set(centre.query))):
            raise InputError(f"{centre.label}: give {twice[0]} or region=, not both")
        if centre.is_named and not (region or centre.query):
            raise InputError(
                f"{centre.label} would be all of that centre's stations; add region=[south,north,west,east], or "
                "a selection such as ?network=XX after its name"
            )
        parameters = {"channel": ",".join(f"{band}{sensor}?" for band in FAST_BANDS for sensor in GROUND_SENSORS)}
        for name, time_s in zip(("starttime", "endtime"), period_s, strict=True):
            parameters |= {name: iso(time_s)[:-1]} if abs(time_s) < float("inf") else {}
        return cls(
            centre, parameters | dict(zip(edges, map("{:.6f}".format, region or []), strict=False)) | centre.query
        )

    @property
    def path(self) -> Path:
        key = self.parameters | ({"starttime": "now"} if self.is_of_now else {})
        file = cache_path(self.centre.host, (self.centre.root, sorted(key.items())), "xml")
        return file.parent.absolute() / "stations" / file.name

    def fetch(self, notes: Notes, fresh_s: float = _FRESH_S) -> Path:
        """An older copy is asked for again, and still serves if the centre does not answer."""
        path, has_copy = self.path, is_usable(self.path)
        if has_copy and 0 <= time.time() - path.stat().st_mtime < fresh_s:
            return path
        try:
            content = self._download(is_patient=not has_copy)
        except Failure as failure:
            if not has_copy:
                raise InputError(f"{self.centre.label}: the stations could not be fetched: {failure}") from failure
            notes.add(f"{self.centre.label}: the stations are those of {iso(path.stat().st_mtime)}, since: {failure}")
            return path
        if has_copy and _CREATED.sub(b"", kept := read_bytes(path)[:-SEAL_BYTES]) == _CREATED.sub(b"", content):
            content = kept  # so that a live run sees no change
        with atomic(path) as scratch:
            scratch.write_bytes(content)
            seal(scratch)
        trim_cache()
        return path

    def _download(self, is_patient: bool) -> bytes:
        service = Service(self.centre, "station", station_xml)
        try:
            parts = [service.get(self.parameters | {"level": "response"}, is_patient)]
        except TooLarge:
            listed = service.get(self.parameters | {"level": "station"}, is_patient)
            codes = sorted({(each.getparent().get("code", ""), each.get("code", "")) for each in _stations(listed)})
            parts = [
                part
                for network, own in groupby(codes, lambda pair: pair[0])
                for part in self._in_parts(service, network, [station for _, station in own])
            ]
        if not (found := [part for part in parts if part is not None and _stations(part)]):
            capitals = {name: value.upper() for name, value in self.parameters.items() if name in Channel._fields}
            if self.parameters | capitals != self.parameters:  # as codes are as a rule
                return replace(self, parameters=self.parameters | capitals)._download(is_patient)
            asked = (f"{name}={value}" for name, value in self.parameters.items() if len(value) < 60)
            raise InputError(f"{self.centre.label}: the centre has no stations for {', '.join(asked) or 'any time'}")
        whole, *others = found
        for part in others:
            whole.extend(part.findall("{*}Network"))
        return etree.tostring(whole, xml_declaration=True, encoding="UTF-8")

    def _in_parts(self, service: Service, network: str, stations: list[str]) -> Iterator[etree._Element | None]:
        try:
            yield service.get(
                self.parameters | {"level": "response", "network": network, "station": ",".join(stations)}
            )
        except TooLarge:
            if len(stations) == 1:
                raise
            for half in (stations[: len(stations) // 2], stations[len(stations) // 2 :]):
                yield from self._in_parts(service, network, half)


def station_xml(content: bytes) -> etree._Element:
    try:
        root = etree.fromstring(content, etree.XMLParser(resolve_entities=False, no_network=True))
    except etree.XMLSyntaxError as error:
        raise ValueError("not whole StationXML") from error
    if not root.tag.endswith("FDSNStationXML") or root.getroottree().docinfo.doctype:
        raise ValueError("not StationXML")
    return root


def _stations(root: etree._Element | None) -> list[etree._Element]:
    return [] if root is None else root.findall("{*}Network/{*}Station")
