"""PyOcto on a set of picks, in its own venv: drive_pyocto.py DATA OUT."""

import sys
from pathlib import Path

import pandas as pd
import pyocto

data, out = map(Path, sys.argv[1:])
stations, picks = pd.read_csv(data / "stations.csv"), pd.read_csv(next(data.glob("arrivals.csv*")))
top = pd.read_csv(data / "velocity.csv").iloc[0]
latitudes, longitudes = ((stations[name].min() - 0.2, stations[name].max() + 0.2) for name in ("latitude", "longitude"))
model = pyocto.VelocityModel0D(top["vp"], top["vs"], tolerance=2.0, association_cutoff_distance=100)
associator = pyocto.OctoAssociator.from_area(
    latitudes, longitudes, (0, 30), model, time_before=60, n_picks=10, n_p_and_s_picks=4, n_threads=1
)
stations = associator.transform_stations(stations.rename(columns={"station": "id", "elevation_m": "elevation"}))
seconds = (pd.to_datetime(picks["time"]) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
events, _ = associator.associate(picks[["station", "phase"]].assign(time=seconds), stations)
events = associator.transform_events(events).rename(columns={"idx": "event_id", "depth": "depth_km"})
out.mkdir(parents=True, exist_ok=True)
events.assign(time=pd.to_datetime(events["time"], unit="s", utc=True)).to_csv(out / "events.csv")
