"""Simulated networks, arrivals and waveforms in a uniform Earth, made without seisml's own travel times."""

import json
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import httpx
import numpy as np
import obspy
import pandas as pd
import pytest
import torch
from obspy.geodetics import gps2dist_azimuth

from seisml.associators.likelihood.evidence import gather_evidence
from seisml.associators.likelihood.odds import Likelihood
from seisml.batching import tensor
from seisml.cli.main import main
from seisml.earth.network import places
from seisml.earth.velocity import VelocityModel
from seisml.errors import Notes
from seisml.io.inputs import load_stations
from seisml.pipeline.search_space import SearchSpace
from seisml.settings import GridSettings
from seisml.source.observations import Associations, Hypocentres
from seisml.tables.arrivals import ARRIVAL_COLUMNS
from seisml.tables.columns import conform
from seisml.tables.times import epoch_s

CPU = torch.device("cpu")
VP, VS = 6.0, 3.5
MIDNIGHT = pd.Timestamp("2021-03-01", tz="UTC")
VELOCITY = pd.DataFrame({"depth_km": [0, 60], "vp": VP, "vs": VS})
SOURCES = [
    (-95.0, 3.0, -4.0, 6.0),
    (-2.5, -6.0, 5.0, 9.0),
    (70.0, 8.0, 7.0, 4.0),
]  # s after midnight; km east, north, down


def destination(latitude, longitude, east_km, north_km):
    angle, bearing, start = np.hypot(east_km, north_km) / 6371, np.arctan2(east_km, north_km), np.radians(latitude)
    end = np.arcsin(np.sin(start) * np.cos(angle) + np.cos(start) * np.sin(angle) * np.cos(bearing))
    turn = np.arctan2(np.sin(bearing) * np.sin(angle) * np.cos(start), np.cos(angle) - np.sin(start) * np.sin(end))
    return np.degrees(end), (longitude + np.degrees(turn) + 180) % 360 - 180


def local_stations(n=8, centre=(46.0, 8.0)):
    bearing, radius_km = np.arange(n) * 2.4, 25 * np.sqrt((np.arange(n) + 0.5) / n)
    latitude, longitude = destination(*centre, radius_km * np.sin(bearing), radius_km * np.cos(bearing))
    codes = [f"S{index:02}" for index in range(n)]
    return pd.DataFrame(
        {"network": "XX", "station": codes, "latitude": latitude, "longitude": longitude, "elevation_m": 0.0}
    )


def global_stations(n=60):
    index = np.arange(n)
    table = pd.DataFrame(
        {"latitude": np.degrees(np.arcsin(1 - (2 * index + 1) / n)), "longitude": index * 137.5 % 360 - 180}
    )
    return table.assign(
        network="XX", station=[f"G{i:02}" for i in index], elevation_m=0.0, kind=np.where(index % 3, "3c", "array")
    )


def checked(stations):
    return load_stations(stations, Notes())[0]


def search_space(stations, **grid):
    model = VelocityModel("uniform", *(VELOCITY[name].to_numpy(float) for name in VELOCITY))
    return SearchSpace.of(checked(stations), model, GridSettings(**grid), CPU)


def events(sources=SOURCES, centre=(46.0, 8.0)):
    time_s, east_km, north_km, depth_km = np.array(sources).T
    latitude, longitude = destination(*centre, east_km, north_km)
    table = pd.DataFrame({"latitude": latitude, "longitude": longitude, "depth_km": depth_km})
    return table.assign(
        time=MIDNIGHT + pd.to_timedelta(time_s, unit="s"), event_id=[f"e{i}" for i in range(len(table))]
    )


def arrivals(stations, truth):
    rows = []
    for event in truth.itertuples():
        for station in stations.itertuples():
            metres, _, back_deg = gps2dist_azimuth(event.latitude, event.longitude, station.latitude, station.longitude)
            path_km = np.hypot(metres / 1000, event.depth_km + station.elevation_m / 1000)
            for phase, speed in (("P", VP), ("S", VS)):
                when = event.time + pd.Timedelta(seconds=path_km / speed)
                rows.append((event.event_id, station.network, station.station, phase, when, path_km, back_deg))
    table = pd.DataFrame(rows, columns=["event_id", "network", "station", "phase", "time", "path_km", "back_deg"])
    return table.assign(time=pd.to_datetime(table["time"], utc=True).dt.round("ms")).sort_values(
        "time", ignore_index=True
    )


def judged(space, picks, truth):
    """The likelihood of these picks, and the true events as its candidates, each with its own picks."""
    picks = picks.sort_values("time", ignore_index=True)
    arrivals, time_s = (
        conform(picks.assign(arrival_id=picks.index.astype(str)), ARRIVAL_COLUMNS),
        epoch_s(picks["time"]),
    )
    evidence = gather_evidence(arrivals, None, space.predictor, (time_s[0] - 60, time_s[-1] + 60), space.timing.usual_s)
    likelihood, event = Likelihood(space.predictor, space.grid, evidence), picks["event_id"].str[1:].astype(int)
    held = Associations(*(tensor(x, CPU, torch.long) for x in (event, picks.index, picks["phase"] == "S")))
    origin_s = tensor(epoch_s(truth["time"]) - evidence.zero_s, CPU)
    at = Hypocentres(places(truth, CPU), tensor(truth["depth_km"], CPU), origin_s)
    return likelihood, likelihood.fit(at, held[held.event.argsort(stable=True)], n_steps=0)


def waveforms(stations, truth, start_s=-150, end_s=130, rate_hz=100.0, seed=0, size=3000.0):
    """Three components of noise, with bursts that move as P and S do."""
    random, picks, stream = np.random.default_rng(seed), arrivals(stations, truth), obspy.Stream()
    time_s = np.arange(start_s, end_s, 1 / rate_hz)
    frequency_hz, phase = random.uniform(3, 9, 24), random.uniform(0, 6.3, (4, 24, 1))
    for station in stations.itertuples():
        rows = random.normal(0, 10, (3, len(time_s)))
        for pick in picks[(picks["station"] == station.station) & (picks["network"] == station.network)].itertuples():
            since_s = time_s - (pick.time - MIDNIGHT).total_seconds()
            on = (since_s > 0) & (since_s < 15)
            angle = 2 * np.pi * frequency_hz[:, None] * since_s[on]
            waves = (np.cos(phase[..., 0]) @ np.sin(angle) + np.sin(phase[..., 0]) @ np.cos(angle)) / 3.5
            waves *= (
                size
                / pick.path_km
                * np.minimum(since_s[on] / 0.03, 1)
                * (np.exp(-since_s[on] / 0.7) + 0.2 * np.exp(-since_s[on] / 3))
            )
            north, east = np.cos(np.radians(pick.back_deg)), np.sin(np.radians(pick.back_deg))
            axis = np.array([1, -0.45 * north, -0.45 * east] if pick.phase == "P" else [0.4, 3 * east, -3 * north])
            rows[:, on] += (
                axis[:, None] * waves[0 if pick.phase == "P" else 1] + (0.04 if pick.phase == "P" else 0.8) * waves[1:]
            )
        for row, component in zip(rows, "ZNE", strict=True):
            header = {
                "network": station.network,
                "station": station.station,
                "channel": f"HH{component}",
                "sampling_rate": rate_hz,
            }
            stream += obspy.Trace(
                row.round().astype(np.int32) + 500,
                header | {"starttime": obspy.UTCDateTime(MIDNIGHT.timestamp() + start_s)},
            )
    return stream


def inventory(stations, gain=1e9, units="M/S", channels=("HHZ", "HHN", "HHE"), **epoch):
    from obspy.core import inventory as inv

    response = inv.Response(instrument_sensitivity=inv.InstrumentSensitivity(gain, 1.0, units, "COUNTS"))
    listed = []
    for s in stations.itertuples():
        place = (s.latitude, s.longitude, s.elevation_m)
        listed.append(
            inv.Station(
                s.station,
                *place,
                [inv.Channel(code, "", *place, 0, response=response, **epoch) for code in channels],
                **epoch,
            )
        )
    return inv.Inventory([inv.Network("XX", listed)])


def write_inputs(folder, stream=None, stations=None):
    """The options of ``run`` for files that hold these."""
    stations = local_stations() if stations is None else stations
    (folder / "waves").mkdir(parents=True)
    stream = waveforms(stations, events()) if stream is None else stream
    for number, trace in enumerate(stream):
        trace.write(str(folder / "waves" / f"{trace.id}.{number}.mseed"), "MSEED")
    stations.to_csv(folder / "stations.csv", index=False)
    VELOCITY.to_csv(folder / "velocity.csv", index=False)
    return [
        f"waveforms={folder / 'waves'}",
        f"stations={folder / 'stations.csv'}",
        f"velocity={folder / 'velocity.csv'}",
    ]


def files_in(folder):
    """Their contents by path, but for seisml's lock and its records of them."""
    own = (".lock", ".record", ".seisml-")
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and not path.name.startswith(own)}


def assert_finds(found, truth, km=1.0, seconds=0.25):
    assert len(found) == len(truth), found
    for ours, theirs in zip(found.itertuples(), truth.itertuples(), strict=True):
        assert abs((ours.time - theirs.time).total_seconds()) < seconds
        assert gps2dist_azimuth(ours.latitude, ours.longitude, theirs.latitude, theirs.longitude)[0] < 1000 * km


def wait_for(condition):
    deadline_s = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)


def command(*arguments):
    main([str(argument) for argument in arguments])


def refusal(capsys, *arguments):
    """The one line that a command prints as it fails."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        command(*arguments)
    lines = [line for line in capsys.readouterr().err.splitlines() if not line.startswith(("Computing", "Grid:"))]
    assert stop.value.code == 2
    assert len(lines) == 1, lines
    return lines[0]


@contextmanager
def webhook(n_refused=1):
    """Its URL on loopback, and the posts that it has had. It turns the first ones away."""
    posts = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(503 if len(posts) <= n_refused else 204)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", posts
        finally:
            server.shutdown()


def score(shared, run, reference, *options):
    return json.loads(subprocess.check_output([sys.executable, shared / "score.py", run, reference, *options]))


class Analyst:
    """Does what the page does, through its routes."""

    def __init__(self, folder, address, name="Ana"):
        token = (Path(folder) / "review-token").read_text()
        self.http = httpx.Client(
            base_url=address, headers={"Authorization": f"Bearer {token}"}, trust_env=False, timeout=120
        )
        self.name = name

    def event(self, event_id):
        return self.http.get(f"/api/event/{event_id}").raise_for_status().json()

    def picks(self, event_id):
        return [
            {key: pick[key] for key in ("station", "phase", "time_s", "arrival_id")}
            for pick in self.event(event_id)["picks"]
        ]

    def post(self, path, event_id, version=None, picks=None, **more):
        version = self.event(event_id)["version"] if version is None and event_id else version or 0
        body = {"event_id": event_id, "version": version, "author": self.name, "draft": picks and {"picks": picks}}
        return self.http.post(path, json=body | more)

    def save(self, event_id, **changes):
        answer = self.post("/api/save", event_id, **changes)
        assert answer.status_code == 200, answer.text
        return answer.json()["event_id"]

    def undo(self, event_id):
        return self.post("/api/undo", event_id)
