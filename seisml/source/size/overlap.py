"""Whose waves a reading is, where the windows of two events overlap at a station.

Each pair of events is decided once, over all its stations. The loser keeps the readings that the winner's waves
cannot explain.
"""

import numpy as np
import pandas as pd

from seisml.source.size.motion import CLIPPED, IN_NOISE, OTHERS_WAVES
from seisml.source.size.paths import READING, rupture_s, s_window_end_s
from seisml.source.size.scales import Scales
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s

CODA_S = 150.0  # by then the coda of ``_coda`` has fallen a thousandfold
_S_OVER_P = 5.0  # physics: (vp / vs)³
_LOUDER = 1.5  # budget: an amplitude that tops another by less may be the same waves
_STILL_RISING = 2.0  # budget: by how much a peak may top the first seconds of S, or the shaking before it
_CODA_DECAY_S = 32.0  # Q / (π f) for a coda Q of 100 f, which is that of active regions and the faster to decay
_LEAST_PICK_SHARE = 0.5  # physics: the louder of two events is not picked at far fewer stations
_COMPARABLE = 0.3  # physics: an event smaller by this adds 6% to a spectrum's plateau
_LEVEL_ERROR = 10.0  # budget: a reading this far under a predicted level shows that those waves were not in its window
_LONGEST_RUPTURE_S = 60.0
_WAVES_AT_ONCE = 10_000  # budget: each is paired with all that come in its coda


def with_neighbours(bulletin: Bulletin, around: Bulletin) -> Bulletin:
    """Events and arrivals that ``bulletin`` has too are taken from it."""
    others = around.select(~around.events["event_id"].isin(bulletin.events["event_id"]))
    both = Bulletin.join([bulletin, others])
    return Bulletin(both.events, both.associations, both.arrivals.drop_duplicates("arrival_id"))


def marked_in_waveforms(readings: pd.DataFrame) -> pd.DataFrame:
    """Of two events, the second at a station owns the peak only if it rises above what the first would bring."""
    readings = readings.reset_index(drop=True)
    first, second = _overlapping(readings, readings["end_s"] + 3)
    if first.empty:
        return readings
    is_local = first["magnitude_type"] == "ML"
    is_contested = first["peak_s"] > second["p_s"] - 0.3
    # The noise before the second's P holds the first's P, or else its S.
    expected = np.where(is_local & (second["p_s"] < first["s_s"] + 0.5), _S_OVER_P, _STILL_RISING)
    gain = second["standard_nm"] / first["standard_nm"]
    rise = second["rise"] / expected
    pair = [first["event_id"], second["event_id"]]
    takes_over = np.maximum(rise, gain).where(is_contested).groupby(pair).transform("median") > _LOUDER
    is_better_picked = first["n_picked"] < _LEAST_PICK_SHARE * second["n_picked"]
    is_well_picked = second["n_picked"] >= _LEAST_PICK_SHARE * first["n_picked"]
    takes_over = is_better_picked | (takes_over & is_well_picked)
    first_loses = is_contested & takes_over & (gain > 1 / _LOUDER)
    # The first is taken to have died down only for a credible second, and if clipping has not hidden its peak.
    share = _coda(first, second["peak_s"]).where(is_well_picked & (first["excluded"] != CLIPPED), 1)
    is_explained = gain < _LOUDER * share
    second_loses = is_explained & ~is_better_picked & ((is_contested & ~takes_over) | (rise < _LOUDER))
    is_lost = readings.index.isin(pd.concat([first["row"][first_loses], second["row"][second_loses]]))
    excluded = readings["excluded"].mask(is_lost & (readings["excluded"] != IN_NOISE), OTHERS_WAVES)
    return readings.assign(excluded=excluded)


def _overlapping(readings: pd.DataFrame, until_s: pd.Series) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Row for row, the readings of one type at one station whose second P comes before the first's ``until_s``."""
    table = readings.assign(
        row=readings.index, until_s=until_s, group=readings.groupby(["network", "station", "magnitude_type"]).ngroup()
    ).sort_values(["group", "p_s"], kind="stable")
    group, p_s, end_s = (table[name].to_numpy(float) for name in ("group", "p_s", "until_s"))
    first, pairs = np.arange(len(table)), [np.empty((2, 0), int)]
    while len(first):
        lag = len(pairs)
        first = first[first + lag < len(table)]
        first = first[(group[first + lag] == group[first]) & (p_s[first + lag] < end_s[first])]
        pairs.append(np.stack([first, first + lag]))
    one, other = (table.iloc[rows].reset_index(drop=True) for rows in np.concatenate(pairs, axis=1))
    return one, other


def clear_paths(paths: pd.DataFrame, readings: pd.DataFrame, sizes: pd.Series) -> pd.DataFrame:
    """Those on which an event's own waves were read, with ``rival_s``: the next P of an event about as large."""
    # What drowns an event at short periods, where its coda fades first, drowns it at long ones.
    is_drowned = (readings["excluded"] == IN_NOISE) & (readings["magnitude_type"] == "ML")
    lost = readings.loc[is_drowned | (readings["excluded"] == OTHERS_WAVES), READING].assign(is_lost=True)
    paths = paths.merge(lost.astype(paths[READING].dtypes), how="left").sort_values("p_s", kind="stable")
    size = paths["event_id"].map(sizes).to_numpy(float)
    p_s, n_picked, rival_s = paths["p_s"].to_numpy(), paths["n_picked"].to_numpy(), np.full(len(paths), np.nan)
    for rows in paths.groupby("name").indices.values():
        own, other = rows[:, None], rows
        is_rival = (other > own) & (size[other] > size[own] - _COMPARABLE)
        is_rival &= n_picked[other] >= _LEAST_PICK_SHARE * n_picked[own]
        rival_s[rows] = np.where(is_rival.any(axis=1), p_s[rows[is_rival.argmax(axis=1)]], np.nan)
    return paths.assign(rival_s=rival_s)[paths["is_lost"].isna()].sort_index()


def marked_in_arrivals(readings: pd.DataFrame, paths: pd.DataFrame, bulletin: Bulletin, scales: Scales) -> pd.DataFrame:
    """With no waveforms to look at, each event's shaking is predicted, and the larger and better picked one wins."""
    if readings.empty:
        return readings
    readings = readings.reset_index(drop=True).assign(excluded="", time_s=lambda table: epoch_s(table["time"]))
    sizes = readings.groupby(["event_id", "magnitude_type"], as_index=False).agg(size=("magnitude", "median"))
    n_picks = bulletin.associations.groupby("event_id").size()
    sizes["claim"] = sizes["size"] + np.log10(sizes["event_id"].map(n_picks))
    own = readings[[*READING, "magnitude_type", "amplitude_nm", "time_s"]].assign(reading=readings.index)
    waves = paths.merge(sizes).merge(own, how="left")
    is_local = waves["magnitude_type"] == "ML"
    predicted_nm = 10 ** (waves["size"] - scales.ml(np.ones(len(waves)), waves["hypocentral_km"].to_numpy()))
    waves["amplitude_nm"] = waves["amplitude_nm"].fillna(predicted_nm.where(is_local))
    waves["s_s"] = waves["time_s"].fillna(waves["s_s"]).where(is_local, waves["p_s"])
    waves["end_s"] = s_window_end_s(waves["origin_s"], waves["s_s"]).where(is_local, waves["p_s"] + 5)
    waves = pd.concat([waves, _unassociated(bulletin, waves[is_local], scales)], ignore_index=True)
    waves["end_s"] += np.minimum(rupture_s(waves["size"]), _LONGEST_RUPTURE_S)
    waves = waves.dropna(subset=["amplitude_nm", "end_s"])
    station = waves.groupby(["network", "station"]).ngroup()
    for _, some in waves.groupby(station // max(station.nunique() * _WAVES_AT_ONCE // max(len(waves), 1), 1)):
        first, second = _overlapping(some, some["end_s"] + CODA_S)
        for mine, other, wins in (
            (first, second, second["claim"] > first["claim"]),
            (second, first, first["claim"] >= second["claim"]),
        ):
            share = mine["amplitude_nm"] / _level(other, mine["s_s"], mine["end_s"])
            is_lost = wins & share.between(1 / _LEVEL_ERROR, _LOUDER)
            readings.loc[mine["reading"][is_lost].dropna().astype(int), "excluded"] = OTHERS_WAVES
    return readings


def _unassociated(bulletin: Bulletin, waves: pd.DataFrame, scales: Scales) -> pd.DataFrame:
    """Amplitudes that none of these events has, as of one before the block: each as if from the usual distance.

    They claim only by their size, and only their coda counts, since they may be another pick of an event's own waves.
    """
    arrivals = bulletin.arrivals[~bulletin.arrivals["arrival_id"].isin(bulletin.associations["arrival_id"])]
    usual = waves.assign(travel_s=waves["s_s"] - waves["origin_s"]).groupby(["network", "station"], as_index=False)
    rows = arrivals.loc[arrivals["amplitude_nm"] > 0, ["network", "station", "time", "amplitude_nm"]].merge(
        usual[["hypocentral_km", "travel_s"]].median()
    )
    time_s, size = epoch_s(rows["time"]), scales.ml(rows["amplitude_nm"], rows["hypocentral_km"])
    origin_s = time_s - rows["travel_s"]
    end_s = s_window_end_s(origin_s, time_s)
    return rows.assign(magnitude_type="ML", origin_s=origin_s, p_s=end_s, s_s=end_s, end_s=end_s, size=size, claim=size)


def _level(waves: pd.DataFrame, start_s: pd.Series, end_s: pd.Series) -> pd.Series:
    """The most that these waves bring to a window, in nm."""
    shape = np.select([end_s < waves["p_s"], end_s < waves["s_s"]], [np.nan, 1 / _S_OVER_P], _coda(waves, start_s))
    return waves["amplitude_nm"] * shape


def _coda(waves: pd.DataFrame, time_s: pd.Series) -> pd.Series:
    """As a share of the peak: all of it until the window ends, then single scattering from half of it down."""
    since_s = (time_s - waves["end_s"]).clip(lower=0)
    lapse_s = waves["end_s"] - waves["origin_s"]
    return (0.5 * lapse_s / (lapse_s + since_s) * np.exp(-since_s / _CODA_DECAY_S)).where(since_s > 0, 1)
