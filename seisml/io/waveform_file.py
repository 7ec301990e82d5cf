"""One waveform file, in any format that ObsPy reads."""

import bz2
import glob
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import obspy

from seisml.errors import InputError, first_line
from seisml.io.files import read_bytes
from seisml.io.miniseed import decode_records
from seisml.tables.waveforms import Channel, Segment


def first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(200)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def read_stream(path: Path, **options: Any) -> tuple[obspy.Stream, str]:
    """The traces, and what the reader found wrong with the file on the way, if anything."""
    try:
        start = first_bytes(path)
        source: str | io.BytesIO = glob.escape(str(path))
        if start.startswith((b"\x1f\x8b", b"BZh9")):
            content = read_bytes(path)
            content = bz2.decompress(content) if content.startswith(b"BZh") else content
            source, start = io.BytesIO(content), content[:200]
            if start.startswith(b"MS\x03"):  # which ObsPy cannot read
                return obspy.Stream([_trace_of(segment) for segment in decode_records(content)]), ""
        if b"obspy.core.stream" in start:
            raise ValueError("it is a pickle, and loading one can run code")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            stream = obspy.read(source, check_compression=False, **options)
    except InputError:
        raise
    except TypeError as error:
        raise InputError(f"{path}: not a waveform file") from error
    except Exception as error:  # ObsPy's readers raise all kinds, plain Exception among them
        raise InputError(f"{path}: cannot be read: {first_line(error)}") from error
    damage = [str(warning.message) for warning in caught if "MSEED" in warning.category.__name__]
    return stream, " ".join(damage[0].split()) if damage else ""


def _trace_of(segment: Segment) -> obspy.Trace:
    header = {"starttime": obspy.UTCDateTime(segment.start_s), "sampling_rate": segment.rate_hz, "_format": "MSEED3"}
    return obspy.Trace(segment.samples, segment.channel._asdict() | header)


def channel_of(trace: obspy.Trace) -> Channel:
    stats = trace.stats
    return Channel(
        stats.network, stats.station, "" if stats.location == "--" else stats.location, stats.channel.upper()
    )


def segments_of(stream: obspy.Stream) -> list[Segment]:
    """Masked samples become NaN; log channels, which hold text, are left out."""
    segments = []
    for trace in stream:
        if trace.stats.sampling_rate > 0 and trace.data.dtype.kind in "iuf" and len(trace.data):
            samples = np.ma.filled(trace.data.astype(float), np.nan) if np.ma.isMaskedArray(trace.data) else trace.data
            segments.append(
                Segment(channel_of(trace), trace.stats.starttime.timestamp, trace.stats.sampling_rate, samples)
            )
    return segments
