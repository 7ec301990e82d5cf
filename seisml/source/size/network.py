"""From station magnitudes to the network's, and the choice of the one that the bulletin shows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from seisml.source.size import censored
from seisml.source.size.motion import CLIPPED, GAIN_ONLY, IN_NOISE, OTHERS_WAVES
from seisml.source.size.paths import LONG_RUPTURE_FROM
from seisml.source.size.scales import CLEAR_SNR
from seisml.source.size.site_terms import FAULTY_FROM
from seisml.source.size.wood_anderson import P_SCATTER
from seisml.tables.bulletin import Bulletin, flagged
from seisml.tables.columns import conform
from seisml.tables.sizes import SIZE_TABLES

# Outside these a value says more about the units of the amplitudes than about the event.
POSSIBLE = {"ML": (-5.0, 8.5), "mb": (1.0, 8.0), "Mwp": (4.0, 10.0), "Mwpd": (4.0, 10.0), "Mw": (-5.0, 10.0)}
IMPOSSIBLE = "impossible size"
WITHHELD = "most sizes of the run are impossible"
_QUIETEST_NM = 0.003  # Peterson's low-noise model over an octave at 10 Hz: no station has ever read less
_UPPER_BOUNDS, _LOWER_BOUNDS = (IN_NOISE, OTHERS_WAVES), (CLIPPED, GAIN_ONLY)
_PREFERRED_FROM = {"Mw": LONG_RUPTURE_FROM, "Mwp": 5.8, "Mwpd": 8.0}
_LEAST_SIGNAL_SHARE = 0.5
_QUIET_STATIONS = 3
_LONGEST_PICKED_S = 1.0
_MOST_BELOW_READINGS = 0.7  # the loudest of a hundred stations reads so much too high
_MOMENT_MODEL_ERROR = 0.1  # of the density, the speed and the radiation at the source, which all stations share
_CONVERSION_ERROR = 0.2  # of a magnitude from P, from verticals or from picks within the noise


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
    """Of each event and type that has a reading which is more than a bound; and the stations, with outliers marked."""
    stations = conform(stations, SIZE_TABLES["station_magnitudes"])
    keys = [stations["event_id"], stations["magnitude_type"]]
    is_used, is_absurd = stations["excluded"] == "", is_impossible(stations)
    # Where most readings are impossible, the rest are only their tail.
    is_absurd |= is_absurd.astype(float).where(is_used).groupby(keys).transform("mean") > 0.5
    stations = stations.assign(excluded=stations["excluded"].mask(is_used & is_absurd, IMPOSSIBLE))
    is_sound = ~(stations["site_term"].abs() > FAULTY_FROM)
    stations.loc[~is_sound & (stations["excluded"] == ""), "excluded"] = "outlier"
    is_measured = stations["excluded"] == ""
    is_bound = stations["excluded"].isin([*_UPPER_BOUNDS, *_LOWER_BOUNDS]) & ~is_absurd & is_sound
    # A record that was nearly as loud before P may have been clipped by an earlier event.
    is_bound &= ~(stations["excluded"].isin(_LOWER_BOUNDS) & (stations["snr"] < CLEAR_SNR))
    is_bound &= stations["magnitude_type"].isin(["ML", "mb"])
    # Onsets are picked at short periods, and say nothing of how an event stands to the microseism.
    is_picked = (stations["picked"] == 1).fillna(False).astype(bool) & ~(stations["period_s"] > _LONGEST_PICKED_S)
    is_telling = is_measured | (is_bound & is_picked & (stations["excluded"] == IN_NOISE))
    rows = stations.assign(is_picked=is_picked, is_telling=is_telling)
    rows = rows[(is_measured | is_bound) & is_telling.groupby(keys).transform("any")]
    rows = rows.sort_values(["event_id", "magnitude_type"], kind="stable")
    value, excluded = rows["magnitude"] - rows["site_term"].fillna(0), rows["excluded"]
    by_type = value.where(rows["is_telling"]).groupby([rows["event_id"], rows["magnitude_type"]])
    group, guess = by_type.ngroup().to_numpy(), by_type.median()
    snr = rows["snr"].fillna(excluded.map({IN_NOISE: 1.0})).fillna(np.inf).mask(excluded == OTHERS_WAVES, 0)
    readings = censored.Readings(
        group,
        value.to_numpy(),
        snr.to_numpy(),
        excluded.isin(_LOWER_BOUNDS).to_numpy(),
        rows["is_picked"].to_numpy(),
        np.where(rows["read_on"] == "P", P_SCATTER, 0.0),
    )
    # Without a floor, the silence of a dead sensor or two could explain every faint reading away as noise.
    least = by_type.quantile(0.25).to_numpy() - _MOST_BELOW_READINGS
    found = censored.estimate(readings, guess.to_numpy(), least)
    is_on_floor = found.magnitude < least + 0.05  # the readings conflict, and only picks can show which are right
    is_outlier = (excluded == "") & (found.signal_share < _LEAST_SIGNAL_SHARE)
    stations.loc[rows.index[is_outlier], "excluded"] = "outlier"

    def total(values: pd.Series) -> np.ndarray:
        return np.bincount(group, values, len(guess))

    # More stations average out neither what a conversion gets wrong for this event, nor the sites' common level.
    converted_share = total(rows["is_telling"] & ((excluded != "") | rows["read_on"].isin(["P", "vertical S"])))
    converted_share = converted_share / total(rows["is_telling"])
    level_variance = total(rows["site_term"].fillna(0) ** 2) / total(value.notna()) ** 2
    table = guess.index.to_frame(index=False)
    level_variance += np.where(table["magnitude_type"].isin(["ML", "mb"]), 0, _MOMENT_MODEL_ERROR**2)
    level_variance += (is_on_floor * _MOST_BELOW_READINGS) ** 2
    n_used = total((excluded == "") & ~is_outlier & (rows["is_picked"] | ~is_on_floor[group]))
    n_picked = total(rows["is_telling"] & rows["is_picked"] & (found.fault_share < 0.5))
    table = table.assign(
        magnitude=found.magnitude,
        uncertainty=np.sqrt(found.uncertainty**2 + (_CONVERSION_ERROR * converted_share) ** 2 + level_variance),
        n_stations=np.where(n_used > 0, n_used, n_picked),
    )
    table = table[table["n_stations"] > 0]  # with bounds and outliers alone, nothing shows how large the event is
    # Where no ML could be had, though nothing clipped and several stations show only noise, spectra are of bursts.
    n_quiet, n_clipped = ((stations["excluded"] == each).groupby(keys[0]).sum() for each in (IN_NOISE, CLIPPED))
    quiet_ids = n_quiet.index[(n_quiet >= _QUIET_STATIONS) & (n_clipped == 0)]
    is_mw = table["magnitude_type"] == "Mw"
    table = table[~(is_mw & table["event_id"].isin(quiet_ids) & ~table["event_id"].isin(table["event_id"][~is_mw]))]
    return table.round(2).astype({"n_stations": int}).reset_index(drop=True), stations


def preferred(magnitudes: pd.DataFrame) -> pd.DataFrame:
    """One row per event. Of ML and mb, the better recorded one stands.

    Every scale reads low where it saturates, so a scale of moment takes over only where it is the larger. The
    preferred value then never falls as any of the event's magnitudes rises, and so it ranks a bulletin's events.
    """
    kind, value, n_stations = magnitudes["magnitude_type"], magnitudes["magnitude"], magnitudes["n_stations"]
    short_period = magnitudes[kind.isin(["ML", "mb"])].sort_values("n_stations", kind="stable")
    # One spectrum does not outvote a network.
    is_recorded = n_stations >= n_stations.groupby(magnitudes["event_id"]).transform("max").clip(upper=2)
    is_eligible = (value >= kind.map(_PREFERRED_FROM).astype(float)) & (is_recorded | (kind != "Mw"))
    is_eligible |= magnitudes.index.isin(short_period.drop_duplicates("event_id", keep="last").index)
    rank = np.select([is_eligible, kind != "Mwpd"], [2, 1], 0)
    ranked = magnitudes.assign(rank=rank).sort_values(["rank", "magnitude"], kind="stable")
    return ranked.drop_duplicates("event_id", keep="last").set_index("event_id")
