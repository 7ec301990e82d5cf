"""Writing IMS1.0 short bulletins."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from seisml.io.fixed_width import (
    comment_lines,
    defining_parts,
    events_with_our_mb,
    events_with_picks,
    first_motion,
    number_field,
    station_field,
    time_field,
    word_field,
)
from seisml.tables.bulletin import Bulletin
from seisml.tables.sizes import MB_REMARK

# The second letter of an event's type; the first says whether it is known or suspected.
_TYPE_LETTERS = {
    "earthquake": "e",
    "rock burst": "r",
    **dict.fromkeys(("induced or triggered event", "reservoir loading", "fluid injection", "fluid extraction"), "i"),
    **dict.fromkeys(("mining explosion", "quarry blast"), "m"),
    "chemical explosion": "h",
    "experimental explosion": "x",
    "nuclear explosion": "n",
}
_COMMENT_WIDTH = 120


def document(bulletin: Bulletin) -> Iterator[str]:
    yield "DATA_TYPE BULLETIN IMS1.0:short\nseisml bulletin\n"
    with_our_mb = events_with_our_mb(bulletin)
    for number, e, picks in events_with_picks(bulletin):
        yield f"\nEvent {number:8} {' '.join(e.region.split())}\n\n"
        yield (
            "   Date       Time        Err   RMS Latitude Longitude  Smaj  Smin  Az Depth   Err "
            "Ndef Nsta Gap  mdist  Mdist Qual   Author      OrigID\n"
        )
        place = (
            f"{number_field(e.latitude, 8, 4)} {number_field(e.longitude, 9, 4)} {number_field(e.semi_major_km, 5, 1)} "
            f"{number_field(e.semi_minor_km, 5, 1)} {number_field(e.strike_deg, 3)}"
        )
        counts = f"{number_field(e.n_defining, 4)} {number_field(e.n_stations, 4)} {number_field(e.gap_deg, 3)}"
        start = (
            f"{time_field(e.time, '%Y/%m/%d %H:%M:%S', 2)}  {number_field(e.time_error_s, 5, 2)} "
            f"{number_field(e.rms_s, 5, 2)}"
        )
        yield (
            f"{start} {place} {number_field(e.depth_km, 5, 1)}  {number_field(e.depth_error_km, 4, 1)} "
            f"{counts}{' ' * 15}{e.evaluation_mode[:1]:1} i {_type_code(e)} {word_field(e.author or 'seisml', 9)} "
            f"{number:8}\n"
        )
        # The space keeps a line that begins with # or + from being read as a formatted comment.
        yield from (f" ( {line})\n" for line in comment_lines(e.comment, _COMMENT_WIDTH))
        if not pd.isna(e.magnitude):
            yield (
                f"\nMagnitude  Err Nsta Author      OrigID\n{e.magnitude_type[:5]:5} "
                f"{number_field(e.magnitude, 4, 1)}{' ' * 10}seisml    {number:8}\n"
            )
        if e.event_id in with_our_mb:
            yield f" ({MB_REMARK})\n"
        if picks:
            yield (
                "\nSta     Dist  EvAz Phase        Time      TRes  Azim AzRes   Slow   SRes "
                "Def   SNR       Amp   Per Qual Magnitude    ArrID\n"
            )
        for p in picks:
            start = (
                f"{station_field(p.station, 5, 'IMS1.0')} {number_field(p.distance_deg, 6, 2)} "
                f"{number_field(p.event_to_station_deg, 5, 1)} "
                f"{p.phase[:8]:8} {time_field(p.time, '%H:%M:%S', 3)}"
            )
            direction = (
                f"{number_field(p.azimuth_deg, 5, 1)} {number_field(p.azimuth_residual_deg, 5, 1)} "
                f"{number_field(p.slowness_s_deg, 6, 1)} {number_field(p.slowness_residual_s_deg, 6, 1)}"
            )
            flags = "".join(flag if is_used else "_" for flag, is_used in zip("TAS", defining_parts(p), strict=True))
            size = f"{number_field(p.snr, 5, 1)} {number_field(p.amplitude_nm, 9, 1)} {number_field(p.period_s, 5, 2)}"
            yield (
                f"{start} {number_field(p.time_residual_s, 5, 1)} {direction} {flags} "
                f"{size} {p.evaluation_mode[:1] or '_'}{first_motion(p.polarity, *'cd_')}_{' ' * 12}{p.number:8}\n"
            )
    yield "\nSTOP\n"


def _type_code(event: Any) -> str:
    if letter := _TYPE_LETTERS.get(event.event_type):
        return ("s" if "suspected" in event.flags.split() else "k") + letter
    return "ls" if event.event_type in ("landslide", "rockslide", "slide") else "uk"
