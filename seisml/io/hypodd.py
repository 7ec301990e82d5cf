"""hypoDD's phase file, its station list, and the table that ties its event numbers to our ids."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from seisml.io.fixed_width import events_with_picks, fits, number_field, shared_codes, station_field, time_field
from seisml.tables.bulletin import Bulletin, used_weights

DIRECT_PHASE = re.compile(r"(?i)[PS][gbn*1]?|Lg")
_CODE_WIDTH = 7
_TRUE_ZERO = 0.001  # written for a magnitude of 0, since 0 itself means that there is none
_BEST_SHARE = 0.1  # of the picks, which get the full weight, so that a single tiny error does not set the scale
_LEAST_WEIGHT = 0.001  # the last decimal


def read_magnitude(value: float) -> float | None:
    return None if value == 0 or math.isnan(value) else 0.0 if value == _TRUE_ZERO else value


def document(bulletin: Bulletin, stations: pd.DataFrame) -> Iterator[str]:
    """The first P and the first S in use at a station. ph2dt would use a pick of weight 0, so none is written."""
    shared = shared_codes(bulletin.arrivals, stations)
    for number, e, picks in events_with_picks(_with_error_weights(bulletin)):
        origin = e.time.round("ms")
        size = "NaN" if pd.isna(e.magnitude) else f"{e.magnitude:.2f}" if round(e.magnitude, 2) else _TRUE_ZERO
        quality = " ".join(f"{0 if pd.isna(v) else v:.2f}" for v in (e.semi_major_km, e.depth_error_km, e.rms_s))
        yield (
            f"# {time_field(origin, '%Y %m %d %H %M %S', 3)} {e.latitude:.5f} {e.longitude:.5f} "
            f"{number_field(e.depth_km, 8, 3, 0)} {size} {quality} {number}\n"
        )
        first = {(p.network, p.station, p.is_s): p for p in reversed(picks)}
        for p in sorted(first.values(), key=lambda pick: pick.number):
            yield (
                f"{station_field(_label(p.network, p.station, shared), _CODE_WIDTH, 'hypoDD')} "
                f"{(p.time - origin).total_seconds():9.3f} {p.weight:.3f} {'S' if p.is_s else 'P'}\n"
            )


def _with_error_weights(bulletin: Bulletin) -> Bulletin:
    """Only the direct picks in use, each with its given weight times the best picks' error over its own."""
    picks = bulletin.weighted_picks()
    picks = picks.assign(time_weight=used_weights(picks).fillna(1))
    picks = picks[(picks["time_weight"] != 0) & picks["phase"].str.fullmatch(DIRECT_PHASE)]
    weight, sigma_s = picks["time_weight"].abs(), picks["time_sigma_s"].where(picks["time_sigma_s"] > 0)
    if sigma_s.notna().any():
        weight *= (sigma_s.quantile(_BEST_SHARE, "lower") / sigma_s.fillna(sigma_s.median())).clip(upper=1)
    weight = (weight / max(weight.max(), 1)).clip(lower=_LEAST_WEIGHT)
    # A negative weight tells ph2dt to keep the pick at any distance.
    picks = picks.assign(time_weight=np.copysign(weight, picks["time_weight"]))
    return replace(bulletin, associations=picks[list(bulletin.associations)])


def station_lines(bulletin: Bulletin, stations: pd.DataFrame) -> Iterator[str]:
    """Of station.dat: a code, latitude, longitude and elevation in metres. ``stations`` has one row for each."""
    shared = shared_codes(bulletin.arrivals, stations)
    for s in stations.itertuples():
        if fits(label := _label(s.network, s.station, shared), _CODE_WIDTH):  # else no pick of it is written either
            yield f"{label:{_CODE_WIDTH}} {s.latitude:10.6f} {s.longitude:11.6f} {s.elevation_m:8.1f}\n"


def id_table(bulletin: Bulletin) -> pd.DataFrame:
    events = bulletin.events
    return events.assign(hypodd_id=np.arange(1, len(events) + 1))[["hypodd_id", "event_id", "time"]]


def _label(network: str, station: str, shared: set[str]) -> str:
    """ph2dt stops at a code that is listed twice."""
    return network + station if station in shared else station
