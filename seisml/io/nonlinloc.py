"""Writing NonLinLoc observations."""

from collections.abc import Iterator

import pandas as pd

from seisml.io.fixed_width import events_with_picks, first_motion, shared_codes, station_field, time_field
from seisml.tables.bulletin import Bulletin


def document(bulletin: Bulletin) -> Iterator[str]:
    """A blank line ends each event. A pick that does not define its event has the prior weight 0.

    A station's label must be that of its travel-time grids, so one that came as a label is written as it came.
    """
    shared = shared_codes(bulletin.arrivals)
    for _, event, picks in events_with_picks(bulletin):
        yield f"PUBLIC_ID {''.join(event.event_id.split())}\n"
        for p in picks:
            sigma_s = 0.1 if pd.isna(p.time_sigma_s) else p.time_sigma_s
            size = " ".join(f"{-1 if pd.isna(value) else value:9.2e}" for value in (None, p.amplitude_nm, p.period_s))
            is_shared = p.network and p.station in shared
            label = p.station_label or (f"{p.network}_{p.station}_{p.location or '--'}" if is_shared else p.station)
            yield (
                f"{station_field(label, 20, 'NonLinLoc').rstrip():6} ?    ?    ? {''.join(p.phase.split()) or '?':6} "
                f"{first_motion(p.polarity, *'UD?')} "
                f"{time_field(p.time, '%Y%m%d %H%M %S', 4)} GAU {sigma_s:9.2e} {size}"
                f"{'' if p.weight == 1 else f' {abs(p.weight):9.2e}'}\n"
            )
        yield "\n"
