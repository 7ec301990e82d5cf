"""PyOcto on a set of picks, in its own venv: drive_pyocto.py DATA OUT [SCENE].

A simulated scene gets the settings of PyOcto's paper, in the scene's layered model.
"""

import sys
from pathlib import Path

import pandas as pd
import pyocto

data, out, scene = Path(sys.argv[1]), Path(sys.argv[2]), "".join(sys.argv[3:])
out.mkdir(parents=True, exist_ok=True)
stations, picks = pd.read_csv(data / "stations.csv"), pd.read_csv(next(data.glob("arrivals.csv*")))
top = pd.read_csv(data / "velocity.csv").iloc[0]
latitudes, longitudes = ((stations[name].min() - 0.2, stations[name].max() + 0.2) for name in ("latitude", "longitude"))
model = pyocto.VelocityModel0D(top["vp"], top["vs"], tolerance=2.0, association_cutoff_distance=100)
depths_km, time_before_s = (0, 30), 60
if scene:
    cutoff_km, depths_km, time_before_s = (100, (0, 30), 60) if scene == "shallow" else (250, (0, 250), 300)
    longitudes = longitudes if scene == "shallow" else (-71.5, -66.6)
    table = out / f"{scene}.model"
    layers = pd.read_csv(data / "velocity.csv").rename(columns={"depth_km": "depth"})
    pyocto.VelocityModel1D.create_model(layers, 1.0, 2 * cutoff_km + 200, depths_km[1] + 10, table)
    model = pyocto.VelocityModel1D(table, tolerance=1.5, association_cutoff_distance=cutoff_km)
associator = pyocto.OctoAssociator.from_area(
    latitudes, longitudes, depths_km, model, time_before=time_before_s, n_picks=10, n_p_and_s_picks=4, n_threads=1
)
stations = associator.transform_stations(stations.rename(columns={"station": "id", "elevation_m": "elevation"}))
seconds = (pd.to_datetime(picks["time"]) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
events, held = associator.associate(picks[["station", "phase"]].assign(time=seconds), stations)
if scene:
    columns = {"event_id": held["event_idx"], "arrival_id": picks["arrival_id"].to_numpy()[held["pick_idx"]]}
    pd.DataFrame(columns).to_csv(out / "associations.csv", index=False)
events = associator.transform_events(events).rename(columns={"idx": "event_id", "depth": "depth_km"})
events.assign(time=pd.to_datetime(events["time"], unit="s", utc=True)).to_csv(out / "events.csv")
