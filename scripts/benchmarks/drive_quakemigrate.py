"""QuakeMigrate in its own venv, on one thread.

drive_quakemigrate.py kernel ARRAYS.npz     prints the CPU seconds of its stack and its maximum
drive_quakemigrate.py run DATA OUT          tables, detect and trigger on Ridgecrest, at 2 km and 50 Hz
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from pyproj import Proj
from quakemigrate import QuakeScan, Trigger
from quakemigrate.core.lib import find_max_coa, migrate
from quakemigrate.io import Archive
from quakemigrate.lut import compute_traveltimes
from quakemigrate.signal.onsets import STALTAOnset

START, END = "2019-07-04T16:51:00", "2019-07-04T18:09:00"
SAMPLES_AT_ONCE = 128  # small, so that its map of every node and time stays as near the cache as it can


def kernel(path: str) -> None:
    arrays = np.load(path)
    traces, shift, length = (
        arrays["traces"].astype(float),
        arrays["shift"].astype(np.int32)[:, None, None],
        int(arrays["length"]),
    )
    reach, began_s = int(shift.max()) + 1, time.process_time()
    for start in range(0, length, SAMPLES_AT_ONCE):
        cut = np.ascontiguousarray(traces[:, start : start + SAMPLES_AT_ONCE + reach])
        find_max_coa(migrate(cut, shift, 0, reach, len(traces), 1), 1)
    print(time.process_time() - began_s)


def run(data: Path, out: Path) -> None:
    listed = pd.read_csv(data / "stations.csv")
    stations = pd.DataFrame(
        {
            "Name": listed["station"],
            "Latitude": listed["latitude"],
            "Longitude": listed["longitude"],
            "Elevation": -listed["elevation_m"] / 1000,
        }
    )
    west, east, south, north = (f(listed[name]) for name in ("longitude", "latitude") for f in (min, max))
    grid = {
        "ll_corner": [west - 0.02, south - 0.02, -2.0],
        "ur_corner": [east + 0.02, north + 0.02, 18.0],
        "node_spacing": [2.0] * 3,
        "grid_proj": Proj(proj="tmerc", lon_0=(west + east) / 2, lat_0=(south + north) / 2, units="km", ellps="WGS84"),
        "coord_proj": Proj(proj="longlat", ellps="WGS84"),
    }
    model = pd.read_csv(data / "velocity.csv").rename(columns={"depth_km": "Depth", "vp": "Vp", "vs": "Vs"})
    tables = compute_traveltimes(grid, stations, method="1dfmm", vmod=model)
    onset = STALTAOnset(position="classic", sampling_rate=50)
    onset.bandpass_filters = {"P": [2, 16, 2], "S": [2, 16, 2]}
    onset.sta_lta_windows = {"P": [0.3, 3.0], "S": [0.5, 3.0]}
    archive = Archive(data / "waveforms", stations, format="*.{station}.*", interpolate=True)
    scan = QuakeScan(archive, tables, onset=onset, run_path=out, run_name="run", timestep=60.0, threads=1)
    scan.detect(START, END)
    trigger = Trigger(
        tables,
        run_path=out,
        run_name="run",
        marginal_window=1.0,
        min_event_interval=2.0,
        normalise_coalescence=True,
        static_threshold=1.8,
        plot_trigger_summary=False,
    )
    trigger.trigger(START, END, interactive_plot=False)
    events = pd.read_csv(next(out.glob("run/trigger/events/*.csv")))
    names = {"EventID": "event_id", "CoaTime": "time", "COA_X": "longitude", "COA_Y": "latitude", "COA_Z": "depth_km"}
    events.rename(columns=names).to_csv(out / "events.csv")


if __name__ == "__main__":
    kernel(sys.argv[2]) if sys.argv[1] == "kernel" else run(Path(sys.argv[2]), Path(sys.argv[3]))
