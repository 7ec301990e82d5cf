"""Writing hypoDD phase files."""

import re
from collections.abc import Iterator

import pandas as pd

from seisml.io.fixed_width import events_with_picks, is_defining, number_field, station_field, time_field
from seisml.tables.bulletin import Bulletin

DIRECT_PHASE = re.compile(r"(?i)[PS][gbn*1]?|Lg")


def document(bulletin: Bulletin) -> Iterator[str]:
    """Only the first P and the first S at a station, which is all that hypoDD reads."""
    for number, e, picks in events_with_picks(bulletin):
        origin = e.time.round("ms")
        quality = " ".join(
            f"{0 if pd.isna(value) else value:.2f}"
            for value in (e.magnitude, e.semi_major_km, e.depth_error_km, e.rms_s)
        )
        yield (
            f"# {time_field(origin, '%Y %m %d %H %M %S', 3)} {e.latitude:.5f} {e.longitude:.5f} "
            f"{number_field(e.depth_km, 8, 3, 0)} {quality} {number}\n"
        )
        first = {(p.network, p.station, p.is_s): p for p in reversed(picks) if DIRECT_PHASE.fullmatch(p.phase)}
        for p in sorted(first.values(), key=lambda pick: pick.number):
            yield (
                f"{station_field(p, 7, 'hypoDD')} {(p.time - origin).total_seconds():9.3f} "
                f"{float(is_defining(p)):.3f} {'S' if p.is_s else 'P'}\n"
            )
