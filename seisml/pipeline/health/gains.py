"""A wrong gain: a station's magnitudes differ from the others' by more than its site could cause."""

import math

import numpy as np
import pandas as pd

from seisml.pipeline.health.findings import LOG_PRIOR
from seisml.pipeline.health.parameters import GAIN, VERDICT
from seisml.pipeline.health.problems import Problem
from seisml.pipeline.health.window import SIGMAS_PER_MAD
from seisml.source.size.motion import CLIPPED, GAIN_ONLY, IN_NOISE, OTHERS_WAVES, UNFINISHED
from seisml.tables.stations import station_ids


def magnitude_residuals(readings: pd.DataFrame) -> pd.Series:
    """Against each event's median, by station. Outliers count, since a wrong gain makes nothing else."""
    readings = readings[readings["magnitude_type"].isin(["ML", "mb"]) & readings["magnitude"].notna()]
    readings = readings[~readings["excluded"].isin([IN_NOISE, OTHERS_WAVES, GAIN_ONLY, UNFINISHED])]
    # Without a pick, a loud reading at a noisy station is more likely a burst of its noise than the event.
    readings = readings[(readings["picked"] != 0).fillna(True).astype(bool) & (readings["read_on"] != "P")]
    by_event = readings.groupby(["event_id", "magnitude_type"])["magnitude"]
    residual = readings["magnitude"] - by_event.transform("median")
    # Too low a gain makes a record look clipped, and a record that really is only reads too small.
    is_used = (by_event.transform("size") >= GAIN.fewest_stations) & (
        (readings["excluded"] != CLIPPED) | (residual > 0)
    )
    return residual.set_axis(station_ids(readings))[is_used.to_numpy()]


def wrong_gains(residuals: pd.Series) -> list[Problem]:
    by_station = residuals.groupby(level=0).agg(["median", "size"]).query(f"size >= {GAIN.fewest_events}")
    if by_station.empty:
        return []
    offset = by_station["median"]
    site_scale = max(SIGMAS_PER_MAD * offset.abs().median(), GAIN.least_site_scale)
    site_scale = np.where(offset > 0, min(site_scale, GAIN.most_amplifying_scale), site_scale)
    scale = np.hypot(site_scale, GAIN.reading_scale / np.sqrt(by_station["size"]))
    # A Gaussian as wide as errors of gain are, against one as wide as sound stations scatter.
    log_odds = LOG_PRIOR + np.log(scale / GAIN.usual_log_error) + offset**2 * (scale**-2 - GAIN.usual_log_error**-2) / 2
    return [
        Problem(
            str(station),
            f"wrong gain: its amplitudes are about {float(f'{10 ** abs(off):.2g}'):,.0f} times too "
            f"{'large' if off > 0 else 'small'}",
        )
        for station, off in offset[log_odds > math.log(VERDICT.least_odds)].items()
    ]
