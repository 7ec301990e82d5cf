"""miniSEED 2 and 3 through libmseed, which is quick on fragments and reads only the records that are asked for."""

import re
from pathlib import Path

import numpy as np
from pymseed import MiniSEEDError, MS3TraceList, clear_error_messages, get_error_messages, sourceid2nslc

from seisml.errors import InputError, first_line
from seisml.tables.times import iso
from seisml.tables.waveforms import Channel, Segment

_START = re.compile(rb"MS\x03|[\d \x00]{6}[DRQM][ \x00]")


def is_miniseed(start: bytes) -> bool:
    return _START.match(start) is not None


def index_miniseed(path: Path) -> tuple[list[tuple], str]:
    """Rows of ``EXTENT_FIELDS`` up to the rate, and what was wrong with the file, if anything."""
    traces, damage = _load(path)
    rows = [
        (
            *_channel(trace.sourceid),
            part.starttime_seconds,
            part.starttime_seconds + part.samplecnt / part.samprate,
            part.samprate,
        )
        for trace in traces
        for part in trace
        if part.samprate > 0 and part.samplecnt
    ]
    return rows, damage


def read_miniseed(path: Path, start_s: float, end_s: float) -> tuple[list[Segment], str]:
    traces, damage = _load(path, unpack_data=True, starttime=iso(start_s - 1), endtime=iso(end_s + 2))
    return _segments(traces), damage


def decode_records(content: bytes) -> list[Segment]:
    try:
        return _segments(MS3TraceList.from_buffer(content, unpack_data=True))
    except MiniSEEDError as error:
        raise InputError(f"not a miniSEED record: {first_line(error)}") from error


def _load(path: Path, **options: object) -> tuple[MS3TraceList, str]:
    """What was read before a fault is kept."""
    traces, damage = MS3TraceList(), ""
    clear_error_messages()
    try:
        traces.add_file(path, skip_not_data=True, **options)  # type: ignore[arg-type]
    except MiniSEEDError as error:
        damage = first_line(error)
    damage = damage or next(iter(get_error_messages()), "").strip()
    if not (damage or options) and path.stat().st_size % 128:
        with path.open("rb") as file:
            damage = "" if file.read(2) == b"MS" else "it ends in the middle of a record"
    if damage and not len(traces) and not options:
        raise InputError(f"{path}: cannot be read: {damage}")
    return traces, damage


def _segments(traces: MS3TraceList) -> list[Segment]:
    return [
        Segment(_channel(trace.sourceid), part.starttime_seconds, part.samprate, np.array(part.np_datasamples))
        for trace in traces
        for part in trace
        if part.samprate > 0 and part.numsamples and part.sampletype != "t"
    ]


def _channel(source_id: str) -> Channel:
    network, station, location, channel = sourceid2nslc(source_id)
    return Channel(network, station, location.strip("-"), channel.replace("_", "").upper())
