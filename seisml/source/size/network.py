"""From station magnitudes to the network's, and the choice of the one that the bulletin shows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from seisml.source.size.motion import CLIPPED, GAIN_ONLY, IN_NOISE, OTHERS_WAVES
from seisml.source.size.paths import LONG_RUPTURE_FROM
from seisml.tables.bulletin import Bulletin, flagged
from seisml.tables.columns import conform
from seisml.tables.sizes import SIZE_TABLES

# Outside these a value says more about the units of the amplitudes than about the event.
POSSIBLE = {"ML": (-5.0, 8.5), "mb": (1.0, 8.0), "Mwp": (4.0, 10.0), "Mwpd": (4.0, 10.0), "Mw": (-5.0, 10.0)}
IMPOSSIBLE = "impossible size"
WITHHELD = "most sizes of the run are impossible"
_QUIETEST_NM = 0.003  # Peterson's low-noise model over an octave at 10 Hz: no station has ever read less
_USUAL_SCATTER = 0.3
_LEAST_OUTLIER = 0.6


def with_magnitudes(bulletin: Bulletin) -> Bulletin:
    """The network's magnitudes, each event's preferred one and its flags, all from the station magnitudes."""
    magnitudes, stations = network_magnitudes(bulletin.sizes["station_magnitudes"])
    events, ids = bulletin.events, bulletin.events["event_id"]
    best = preferred(magnitudes).reindex(ids).set_axis(events.index)
    flags, is_empty = events["flags"], best["magnitude"].isna()
    for flag, reasons in (("impossible_size", [IMPOSSIBLE, WITHHELD]), ("clipped", [CLIPPED])):
        flags = flagged(flags, is_empty & ids.isin(stations["event_id"][stations["excluded"].isin(reasons)]), flag)
    events = events.assign(
        magnitude=best["magnitude"].astype(float),
        magnitude_type=best["magnitude_type"].astype(object).fillna("").astype(str),
        flags=flagged(flags, best["n_stations"] == 1, "single_station_magnitude"),
    )
    tables = {"magnitudes": conform(magnitudes, SIZE_TABLES["magnitudes"]), "station_magnitudes": stations}
    return replace(bulletin, events=events, sizes=bulletin.sizes | tables)


def least_sizes(stations: pd.DataFrame) -> pd.Series:
    """Each event's largest median of a type. A record that under-reads shows that the event is at least that large."""
    stations = conform(stations, SIZE_TABLES["station_magnitudes"])
    stations = stations[stations["excluded"].isin(["", CLIPPED, GAIN_ONLY]) & ~is_impossible(stations)]
    return stations.groupby(["event_id", "magnitude_type"])["magnitude"].median().groupby("event_id").max()


def lower_bounds(stations: pd.DataFrame) -> pd.DataFrame:
    """By event, what its clipped records show it to be at least: their largest median of a type."""
    clipped = stations[(stations["excluded"] == CLIPPED) & ~is_impossible(stations)]
    by_type = clipped.groupby(["event_id", "magnitude_type"], as_index=False)["magnitude"]
    table = by_type.agg(magnitude="median", n_stations="size").sort_values("magnitude", kind="stable")
    return table.drop_duplicates("event_id", keep="last").set_index("event_id")


def regional_amplitude_nm(stations: pd.DataFrame) -> pd.Series:
    """Scaled so that one noise floor serves all distances.

    Within about 20 km the usable band rises above 10 Hz as the path shortens, and noise in displacement falls as the
    square of frequency.
    """
    return stations["amplitude_nm"] / (stations["distance_km"] / 20).clip(1e-3, 1) ** 2


def is_impossible(stations: pd.DataFrame) -> pd.Series:
    kind = stations["magnitude_type"]
    low, high = (kind.map({name: ends[end] for name, ends in POSSIBLE.items()}).astype(float) for end in (0, 1))
    is_too_faint = regional_amplitude_nm(stations) < _QUIETEST_NM
    return ~stations["magnitude"].between(low, high) | (is_too_faint & (kind != "Mw"))


def network_magnitudes(stations: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The mean of the stations that agree with the median; and the stations, with the others marked."""
    stations = conform(stations, SIZE_TABLES["station_magnitudes"])
    keys = [stations["event_id"], stations["magnitude_type"]]
    is_used, is_absurd = stations["excluded"] == "", is_impossible(stations)
    # Where most readings are impossible, the rest are only their tail.
    is_absurd |= is_absurd.astype(float).where(is_used).groupby(keys).transform("mean") > 0.5
    excluded = stations["excluded"].mask(is_used & is_absurd, IMPOSSIBLE)
    value = stations["magnitude"].where(excluded == "")
    off = (value - value.groupby(keys).transform("median")).abs()
    excluded = excluded.mask(
        off > np.maximum(3 * 1.48 * off.groupby(keys).transform("median"), _LEAST_OUTLIER), "outlier"
    )
    used = stations[excluded == ""].groupby(["event_id", "magnitude_type"], as_index=False)["magnitude"]
    table = used.agg(magnitude="mean", scatter="std", n_stations="size")
    table["magnitude"] = np.fmin(table["magnitude"], table.merge(_ceilings(stations), how="left")["ceiling"])
    # The usual scatter counts as two stations, so that one or two that happen to agree do not look exact.
    variance = ((table["n_stations"] - 1) * table["scatter"].fillna(0) ** 2 + 2 * _USUAL_SCATTER**2) / (
        table["n_stations"] + 1
    )
    return table.assign(uncertainty=np.sqrt(variance / table["n_stations"])).round(2), stations.assign(
        excluded=excluded
    )


def _ceilings(stations: pd.DataFrame) -> pd.DataFrame:
    """A reading that is lost in noise or in a coda is an upper bound. Where most are, the few that rise above it are
    the loudest sites, and the event is no larger than the median of all."""
    is_bound = stations["excluded"].isin([IN_NOISE, OTHERS_WAVES])
    readings = stations.assign(is_bound=is_bound)[stations["magnitude_type"].isin(["ML", "mb"])]
    table = readings.dropna(subset="magnitude").groupby(["event_id", "magnitude_type"], as_index=False)
    table = table.agg(ceiling=("magnitude", "median"), share=("is_bound", "mean"))
    return table[table["share"] > 0.5]


def preferred(magnitudes: pd.DataFrame) -> pd.DataFrame:
    """One row per event. Each scale gives way where it saturates; of ML and mb, the better recorded one stands."""
    kind, value = magnitudes["magnitude_type"], magnitudes["magnitude"]
    # ML saturates once the source's corner is below the seismograph's. One spectrum does not outvote a network.
    by_event = magnitudes.groupby("event_id")
    is_saturated = (
        value.where(kind.isin(["ML", "Mw"])).groupby(magnitudes["event_id"]).transform("max") >= LONG_RUPTURE_FROM
    )
    is_recorded = magnitudes["n_stations"] >= by_event["n_stations"].transform("max").clip(upper=2)
    rank = np.select(
        [
            (kind == "Mwpd") & (value >= 8.0),
            (kind == "Mwp") & (value >= 5.8),
            (kind == "Mw") & is_saturated & is_recorded,
            kind.isin(["ML", "mb"]),
            kind.isin(["Mwp", "Mw"]),
        ],
        [5, 4, 3, 2, 1],
        0,
    )
    ranked = magnitudes.assign(rank=rank).sort_values(["rank", "n_stations"], kind="stable")
    return ranked.drop_duplicates("event_id", keep="last").set_index("event_id")
