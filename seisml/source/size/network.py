"""From station magnitudes to the network's, and the choice of the one that the bulletin shows."""

import numpy as np
import pandas as pd

# Outside these a value says more about the units of the amplitudes than about the event.
POSSIBLE = {"ML": (-5.0, 8.5), "mb": (1.0, 8.0), "Mwp": (4.0, 10.0), "Mwpd": (4.0, 10.0), "Mw": (4.0, 10.0)}
IMPOSSIBLE = "impossible size"
_USUAL_SCATTER = 0.3
_LEAST_OUTLIER = 0.6


def network_magnitudes(stations: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The mean of the stations that agree with the median; and the stations, with the others marked."""
    keys = [stations["event_id"], stations["magnitude_type"]]
    low, high = (stations["magnitude_type"].map({name: ends[end] for name, ends in POSSIBLE.items()}) for end in (0, 1))
    excluded = stations["excluded"].mask(
        (stations["excluded"] == "") & ~stations["magnitude"].between(low, high), IMPOSSIBLE
    )
    value = stations["magnitude"].where(excluded == "")
    off = (value - value.groupby(keys).transform("median")).abs()
    excluded = excluded.mask(
        off > np.maximum(3 * 1.48 * off.groupby(keys).transform("median"), _LEAST_OUTLIER), "outlier"
    )
    used = stations[excluded == ""].groupby(["event_id", "magnitude_type"], as_index=False)["magnitude"]
    table = used.agg(magnitude="mean", scatter="std", n_stations="size")
    # The usual scatter counts as two stations, so that one or two that happen to agree do not look exact.
    variance = ((table["n_stations"] - 1) * table["scatter"].fillna(0) ** 2 + 2 * _USUAL_SCATTER**2) / (
        table["n_stations"] + 1
    )
    return table.assign(uncertainty=np.sqrt(variance / table["n_stations"])).round(2), stations.assign(
        excluded=excluded
    )


def preferred(magnitudes: pd.DataFrame) -> pd.DataFrame:
    """One row per event. Each scale gives way where it saturates; of ML and mb, the better recorded one stands."""
    kind, value = magnitudes["magnitude_type"], magnitudes["magnitude"]
    rank = np.select(
        [(kind == "Mwpd") & (value >= 8.0), (kind == "Mwp") & (value >= 5.8), kind.isin(["ML", "mb"]), kind == "Mwp"],
        [4, 3, 2, 1],
        0,
    )
    ranked = magnitudes.assign(rank=rank).sort_values(["rank", "n_stations"], kind="stable")
    return ranked.drop_duplicates("event_id", keep="last").set_index("event_id")
