"""Station metadata in the formats that ObsPy reads, and in the headers of SAC files."""

import io
import re
import warnings
from pathlib import Path

import obspy
from obspy.core.inventory import Channel, Inventory, Network, Station

from seisml.errors import InputError, Notes, NotThisKind, ReadError, first_line
from seisml.io.files import first_content, looks_like_xml, read_bytes, read_xml
from seisml.io.miniseed import is_miniseed
from seisml.io.waveform_file import read_stream

_BY_ROOT = {  # what the format is called, and ObsPy's name for it
    b"FDSNStationXML": ("StationXML", "STATIONXML"),
    b"seiscomp": ("a SeisComP inventory", None),
    b"xseed": ("XML-SEED", "XSEED"),
    b"inventory": ("an ArcLink inventory", "INVENTORYXML"),
}
_RESPONSES_ALONE = rb"(?m)^(B050F03\s+Station|ZEROS\s+\d+\s*$)"
_SAC_VERSION_AT = 304


def read_inventory(path: Path, notes: Notes) -> Inventory | None:
    """None if it is no inventory, and so may be a table."""
    start = first_content(path)
    if looks_like_xml(path):
        content = read_xml(path)
        root = re.search(rb"<(?:\w+:)?(\w+)[\s>]", re.sub(rb"(?s)<!--.*?-->", b"", start.replace(b"\0", b"")))
        if root and root[1] == b"quakeml":
            raise NotThisKind(f"{path}: this is QuakeML, which holds events and no stations")
        name, form = _BY_ROOT.get(root[1] if root else b"", _BY_ROOT[b"FDSNStationXML"])
    elif re.match(rb"\d{6}V", start):
        content, name, form = read_bytes(path), "dataless SEED", "SEED"
    elif re.search(_RESPONSES_ALONE, start):
        raise NotThisKind(f"{path}: a RESP or pole-zero file has responses but no coordinates; give StationXML")
    elif _is_sac(start) or is_miniseed(start):
        return _from_sac(path, notes)
    else:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return obspy.read_inventory(io.BytesIO(content), format=form)
    except Exception as error:  # ObsPy raises all kinds
        raise InputError(f"{path}: not valid as {name}: {first_line(error)}") from error


def _is_sac(start: bytes) -> bool:
    version = start[_SAC_VERSION_AT : _SAC_VERSION_AT + 4]
    return len(version) == 4 and version.strip(b"\0") in (b"\x06", b"\x07")


def _from_sac(path: Path, notes: Notes) -> Inventory:
    try:
        stream = read_stream(path, headonly=True)[0]
    except ReadError:
        raise
    except InputError as error:
        raise NotThisKind(f"{path}: neither a table of stations, an inventory nor a SAC file") from error
    header = stream[0].stats.get("sac", {}) if len(stream) else {}
    if "stla" not in header or "stlo" not in header:
        raise NotThisKind(f"{path}: these are waveforms with no coordinates; only SAC headers can give them")
    stats = stream[0].stats
    if "stel" not in header:
        notes.add(f"{path}: its header has no elevation; sea level is assumed")
    # As decimals, or single precision would show in every digit.
    latitude, longitude, elevation_m, depth_m = (
        float(str(header.get(key, 0))) for key in ("stla", "stlo", "stel", "stdp")
    )
    angles = {"azimuth": float(header["cmpaz"]) % 360} if "cmpaz" in header else {}
    angles |= {"dip": float(header["cmpinc"]) - 90} if "cmpinc" in header else {}
    try:
        place = (latitude, (longitude + 180) % 360 - 180 if longitude > 180 else longitude, elevation_m)
        channel = Channel(stats.channel, stats.location, *place, depth_m, sample_rate=stats.sampling_rate, **angles)
        return Inventory([Network(stats.network, [Station(stats.station, *place, [channel])])])
    except ValueError as error:
        raise InputError(f"{path}: in its SAC header, {first_line(error)}") from error
