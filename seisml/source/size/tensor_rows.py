"""An inversion's solution as rows of the tensor and waveform-fit tables."""

import pandas as pd

from seisml.source.size import long_period
from seisml.source.size.inversion import Solution
from seisml.source.size.mechanism import nodal_planes, scalar_moment, to_catalog
from seisml.tables.sizes import TENSOR_PARTS


def tensor_row(event_id: str, solution: Solution) -> dict:
    """With poor coverage, the measures of that and no mechanism."""
    row = {
        "event_id": event_id,
        "constrained": int(not solution.reason),
        "reason": solution.reason,
        "n_stations": len(solution.waves),
    }
    row |= {
        name: round(float(getattr(solution, name)), 2)
        for name in ("gap_deg", "condition", "variance_reduction", "kagan_90_deg")
    }
    if solution.reason or solution.tensor is None or solution.times_s is None:
        return row
    row |= {name: float(f"{part:.4g}") for name, part in zip(TENSOR_PARTS, to_catalog(solution.tensor), strict=True)}
    for number, plane in enumerate(nodal_planes(solution.tensor), 1):
        row |= {
            f"{name}{number}_deg": round(angle) for name, angle in zip(("strike", "dip", "rake"), plane, strict=True)
        }
    mw = long_period.moment_magnitude(scalar_moment(solution.tensor))
    data_end_s = max(wave.p_s - wave.origin_s for wave in solution.waves) + solution.times_s[-1]
    return row | {
        "mw": round(mw, 2),
        "depth_km": round(solution.depth_km, 1),
        "duration_s": round(solution.duration_s, 1),
        "data_end_s": round(data_end_s),
    }


def fit_rows(event_id: str, solution: Solution) -> pd.DataFrame:
    if solution.reason or solution.observed_m is None or solution.synthetic_m is None:
        return pd.DataFrame()
    fits = [
        pd.DataFrame(
            {
                "network": w.network,
                "station": w.station,
                "event_to_station_deg": w.azimuth_deg,
                "time_s": solution.times_s,
                "observed_nm": 1e9 * seen,
                "synthetic_nm": 1e9 * made,
            }
        )
        for w, seen, made in zip(solution.waves, solution.observed_m, solution.synthetic_m, strict=True)
    ]
    return pd.concat(fits).dropna().round(1).assign(event_id=event_id)
