"""Whether the sizes of a whole run can be believed. Wrong units shift every event alike, which no one event shows."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from seisml.errors import counted, listing
from seisml.source.screening import annotated, without_size_flags
from seisml.source.size.motion import CLIPPED, IN_NOISE, OTHERS_WAVES
from seisml.source.size.network import IMPOSSIBLE, WITHHELD, is_impossible, regional_amplitude_nm, with_magnitudes
from seisml.source.size.scales import LEAST_SNR
from seisml.source.size.wood_anderson import HORIZONTAL_OVER_VERTICAL
from seisml.tables.bulletin import Bulletin, flagged
from seisml.tables.times import epoch_s

DOUBTFUL = "doubtful_units"
_ADVICE = (
    "Check that amplitude_nm is displacement in nm, or waveform_unit, the gains and their units; seisml does not guess"
)
_LEAST_EVENTS = 10  # budget: fewer may well all be large, or all be faint
# A tenth of a run's events are not fainter than this. Fitted: a quarter of the faintest event of the real sets, which
# are Ridgecrest for ML and the IMS arrays for mb.
_FAINTEST_NM = {"ML": 0.2, "mb": 0.03}
# Small events outnumber large ones, so events that come every few hours or faster are not mostly larger than this:
# a magnitude that is felt at the stations, or one that the whole Earth has about once a week.
_LARGEST_MEDIAN, _FELT_NM, _FREQUENT_S = {"ML": 4.5, "mb": 6.3}, {"ML": 5e4, "mb": 0.0}, 3 * 3600.0
_SATURATED = 7.0  # physics: ML and mb reach this for a great main shock, and at most for one more of its sequence


@dataclass(frozen=True)
class Verdict:
    """On a run's units. It is false if they are sound."""

    note: str = ""
    withholds: bool = False

    def __bool__(self) -> bool:
        return bool(self.note)


def tally(bulletin: Bulletin) -> pd.DataFrame:
    """A row for each event and short-period scale: all that a verdict and the notes need."""
    stations = bulletin.sizes.get("station_magnitudes")
    if stations is None or stations.empty:
        return pd.DataFrame()
    stations = stations[stations["magnitude_type"].isin(["ML", "mb"])]
    stations = stations[~stations["excluded"].isin([IN_NOISE, OTHERS_WAVES])]
    table = stations.assign(
        impossible=is_impossible(stations),
        regional_nm=regional_amplitude_nm(stations),
        clipped=stations["excluded"] == CLIPPED,
        vertical=(stations["read_on"] == "vertical S") & (stations["excluded"] == ""),
    ).groupby(["event_id", "magnitude_type"], as_index=False)
    rows = table[["magnitude", "amplitude_nm", "regional_nm"]].median()
    rows["is_impossible"] = table["impossible"].mean()["impossible"] > 0.5
    rows[["n_clipped", "n_vertical"]] = table[["clipped", "vertical"]].sum()[["clipped", "vertical"]]
    events = bulletin.events
    return rows.merge(events[["event_id"]].assign(time_s=epoch_s(events["time"]), is_sized=events["magnitude"].notna()))


def verdict_on(tallied: pd.DataFrame) -> Verdict:
    if tallied.empty:
        return Verdict()
    is_absurd = tallied.groupby("event_id")["is_impossible"].all()
    if is_absurd.mean() > 0.5:
        share = f"{is_absurd.sum():,} of {counted(len(is_absurd), 'event')}"
        return Verdict(
            f"no magnitude is published, since the amplitudes give impossible sizes for {share}. {_ADVICE}", True
        )
    # The scale that most events have speaks for the run.
    kind = tallied["magnitude_type"].mode()[0]
    events = tallied[tallied["magnitude_type"] == kind].sort_values("time_s")
    is_faint = len(events) >= _LEAST_EVENTS and events["regional_nm"].quantile(0.1) < _FAINTEST_NM[kind]
    if is_faint or _is_too_large(events, kind):
        why = "small for what a station can hear at these distances" if is_faint else "large for so many events"
        median = f"the median {kind}, {events['magnitude'].median():.1f},"
        return Verdict(f"{median} is implausibly {why}, so every magnitude is flagged {DOUBTFUL}. {_ADVICE}")
    return Verdict()


def _is_too_large(events: pd.DataFrame, kind: str) -> bool:
    """A main shock hides small aftershocks for a while, and the events of that time are not asked."""
    size, time_s = events["magnitude"].to_numpy(), events["time_s"].to_numpy()
    if (size > _SATURATED).sum() <= 2:
        # Completeness is M - 4.5 - 0.75 log10(days), as fitted to southern California. This is when it is back at
        # 4, for an M one unit above the saturated or clipped size.
        hidden_until_s = np.maximum.accumulate(time_s + 86400 * 10 ** ((size + 1 - 8.5) / 0.75))
        events = events[time_s > np.r_[-np.inf, hidden_until_s[:-1]]]
    return bool(
        len(events) >= _LEAST_EVENTS
        and events["magnitude"].median() >= _LARGEST_MEDIAN[kind]
        and events["amplitude_nm"].median() >= _FELT_NM[kind]
        and events["time_s"].diff().median() < _FREQUENT_S
    )


def under(verdict: Verdict, bulletin: Bulletin) -> Bulletin:
    """The bulletin as this verdict has it, whatever verdict it was under before."""
    if "station_magnitudes" not in bulletin.sizes or bulletin.events.empty:
        return bulletin
    sizes, stations = dict(bulletin.sizes), bulletin.sizes["station_magnitudes"]
    is_sound = stations["excluded"].isin(["", "outlier", IMPOSSIBLE, WITHHELD])
    is_in_noise = stations["snr"] < LEAST_SNR  # such a reading sizes an event too, if it has a pick
    is_sound |= is_in_noise & (stations["excluded"] == IN_NOISE)
    excluded = WITHHELD if verdict.withholds else is_in_noise.map({True: IN_NOISE, False: ""})
    sizes["station_magnitudes"] = stations.assign(excluded=stations["excluded"].mask(is_sound, excluded))
    if verdict.withholds:
        sizes |= {name: sizes[name][:0] for name in ("tensors", "waveform_fits")}
    events = bulletin.events.assign(flags=without_size_flags(bulletin.events["flags"]))
    bulletin = annotated(with_magnitudes(replace(bulletin, events=events, sizes=sizes)))
    # Too low a gain makes a sound record look saturated.
    is_doubtful = bulletin.events["magnitude"].notna() | bulletin.events["flags"].str.contains("clipped")
    is_doubtful &= bool(verdict)
    return replace(
        bulletin, events=bulletin.events.assign(flags=flagged(bulletin.events["flags"], is_doubtful, DOUBTFUL))
    )


def notes_on(tallied: pd.DataFrame) -> list[str]:
    """The verdict, or else what clipping cost and what was read on verticals."""
    if verdict := verdict_on(tallied):
        return [verdict.note]
    if tallied.empty:
        return []
    notes, clipped = [], tallied[tallied["n_clipped"] > 0]
    if n_vertical := int(tallied["n_vertical"].sum()):
        notes.append(
            f"{counted(n_vertical, 'reading')} of ML on verticals, for want of live horizontals, "
            f"raised by {math.log10(HORIZONTAL_OVER_VERTICAL):.2f}"
        )
    if len(clipped):
        records, events = int(clipped["n_clipped"].sum()), clipped["event_id"].nunique()
        notes.append(f"only lower bounds come from {counted(records, 'clipped record')} of {counted(events, 'event')}")
    if len(lost := clipped[~clipped["is_sized"]].sort_values("magnitude", ascending=False)):
        bounds = (f"{row.event_id} (at least {row.magnitude_type} {row.magnitude:.1f})" for row in lost.itertuples())
        notes.append(f"no unclipped record gives a magnitude for {listing(bounds)}")
    return notes
