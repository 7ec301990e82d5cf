"""One waveform file, in any format that ObsPy reads."""

import glob
import io
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import obspy

from seisml.checksums import checksum
from seisml.errors import InputError, first_line
from seisml.io.files import is_compressed, read_bytes, reading
from seisml.tables.timing import unrounded_rate_hz
from seisml.tables.waveforms import DERIVATIVE_OF_UNIT, OVER_SENSITIVITY, UNKNOWN_UNIT, Channel, Segment

_UNIT_OF_OUTPUT = {"DISP": "m", "VEL": "m/s", "ACC": "m/s**2"}


def read_stream(path: Path, **options: Any) -> tuple[obspy.Stream, str]:
    """The traces, and what the reader found wrong with the file on the way, if anything."""
    if b"obspy.core.stream" in read_bytes(path, 200):
        raise InputError(f"{path}: cannot be read: it is a pickle, and loading one can run code")
    source = io.BytesIO(read_bytes(path)) if is_compressed(path) else glob.escape(str(path))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            stream = obspy.read(source, check_compression=False, **options)
    except Exception as error:  # ObsPy's readers raise all kinds, plain Exception among them
        with reading(path):  # and they hide the system's errors
            checksum(path)
        cause = "not a waveform file" if isinstance(error, TypeError) else f"cannot be read: {first_line(error)}"
        raise InputError(f"{path}: {cause}") from error
    damage = [str(warning.message) for warning in caught if "MSEED" in warning.category.__name__]
    return stream, " ".join(damage[0].split()) if damage else ""


def channel_of(trace: obspy.Trace) -> Channel:
    stats = trace.stats
    return Channel(
        stats.network, stats.station, "" if stats.location == "--" else stats.location, stats.channel.upper()
    )


def rate_of(trace: obspy.Trace) -> float:
    """ObsPy rounds SAC's interval to microseconds. The header's own is used, unless the trace was resampled since."""
    interval_s, in_header_s = trace.stats.delta, float(trace.stats.get("sac", {}).get("delta", 0))
    is_from_header = in_header_s > 0 and abs(round(in_header_s, 6) - interval_s) < 1e-12
    rate_hz = unrounded_rate_hz(in_header_s if is_from_header else interval_s)
    return trace.stats.sampling_rate if math.isclose(rate_hz, trace.stats.sampling_rate, rel_tol=1e-12) else rate_hz


def segments_of(stream: obspy.Stream) -> list[Segment]:
    """Masked samples become NaN; log channels, which hold text, are left out."""
    segments = []
    for trace in stream:
        if trace.stats.sampling_rate > 0 and trace.data.dtype.kind in "iuf" and len(trace.data):
            samples = np.ma.filled(trace.data.astype(float), np.nan) if np.ma.isMaskedArray(trace.data) else trace.data
            start_s, rate_hz = trace.stats.starttime.timestamp, rate_of(trace)
            segments.append(Segment(channel_of(trace), start_s, rate_hz, samples, _unit_of(trace)))
    return segments


def _unit_of(trace: obspy.Trace) -> str:
    """By ObsPy's history of a trace. Empty if that says nothing."""
    unit = ""
    for step in trace.stats.get("processing", []):
        name = named[1] if (named := re.search(r"(\w+)\(", str(step))) else ""
        if name == "remove_response" and not unit:
            output = re.search(r"output='(\w+)'", step)
            unit = _UNIT_OF_OUTPUT.get(output[1].upper() if output else "", UNKNOWN_UNIT)
        elif name == "remove_sensitivity" and not unit:
            unit = OVER_SENSITIVITY
        elif name in ("differentiate", "integrate") and unit in DERIVATIVE_OF_UNIT:
            derivative = DERIVATIVE_OF_UNIT[unit] + (1 if name == "differentiate" else -1)
            unit = next((each for each, own in DERIVATIVE_OF_UNIT.items() if own == derivative), UNKNOWN_UNIT)
        elif name in ("remove_response", "remove_sensitivity", "simulate", "normalize", "differentiate", "integrate"):
            unit = UNKNOWN_UNIT
    return unit
