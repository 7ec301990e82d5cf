"""The largest events: none lost, and none invented."""

import json
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import obspy
import pandas as pd
from obspy.geodetics import gps2dist_azimuth

import seisml
from benchmarks.bench import Bench, Rows, matches

LOCAL, N_NETWORKS = "ridgecrest-2019", 60
_CUT = {"starttime": obspy.UTCDateTime("2019-07-04T17:30"), "endtime": obspy.UTCDateTime("2019-07-04T17:40")}


def _main_shock(bench: Bench) -> pd.DataFrame:
    return pd.read_csv(bench.data / LOCAL / "reference_events.csv").nlargest(1, "magnitude")


def _found(result: seisml.Result, shock: pd.DataFrame) -> pd.Series:
    """The main shock's row in the comparison; its match is empty unless an event lies within 3 s and 15 km."""
    return seisml.compare(result.events, shock).reference.iloc[0]


def random_networks(stations: pd.DataFrame, shock: pd.Series, seed: int = 0) -> Iterator[pd.DataFrame]:
    """Of 4 to 8 stations that leave no gap of 180° about the main shock."""
    random = np.random.default_rng(seed)
    azimuth_deg = np.array(
        [gps2dist_azimuth(shock.latitude, shock.longitude, s.latitude, s.longitude)[1] for s in stations.itertuples()]
    )
    while True:
        chosen = np.sort(random.choice(len(stations), random.integers(4, 9), replace=False))
        around = np.sort(azimuth_deg[chosen])
        if np.diff(around, append=around[0] + 360).max() < 180:
            yield stations.iloc[chosen]


def main_shock(bench: Bench) -> Rows:
    shock, name = _main_shock(bench), "ridgecrest-picks"
    bench.seisml("associate", "picks", f"arrivals={bench.data / name}", *bench.earth(name))
    row = _found(seisml.Result(bench.work / "picks"), shock)
    yield f"the M6.4 in {name}", f"{row['offset_km']:.1f} km and {row['offset_s']:+.1f} s off", "5 km, 3 s"

    folder = bench.data / LOCAL
    stream = obspy.read(folder / "waveforms" / "*", **_CUT)
    for associator in ("pedal", "wceds"):
        rows, networks = [], random_networks(pd.read_csv(folder / "stations.csv"), shock.iloc[0])
        for _, stations in zip(range(N_NETWORKS), networks, strict=False):
            own = obspy.Stream([trace for trace in stream if trace.stats.station in set(stations["station"])])
            result = seisml.run(own, stations, velocity=folder / "velocity.csv", associator=associator, threads=1)
            since_s = (result.events["time"] - pd.Timestamp(shock["time"].iloc[0])).dt.total_seconds()
            rows.append(_found(result, shock).to_dict() | {"ghosts": since_s.between(3, 30).sum()})
        table = pd.DataFrame(rows)
        yield (
            f"the M6.4 on {N_NETWORKS} random networks of 4 to 8 stations, `associator={associator}`",
            f"found on {(table['match'] != '').sum()}, {table['offset_km'].median():.1f} km off at the median and "
            f"{table['offset_km'].max():.1f} at most; {table['ghosts'].sum()} events in the 30 s after it",
            "all",
        )


def alerts(bench: Bench) -> Rows:
    folder, posts = bench.data / LOCAL, []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_: object) -> None:
            pass

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        inputs = (f"source={folder}/waveforms", f"stations={folder}/stations.xml", f"velocity={folder}/velocity.csv")
        hook = f"webhook=http://127.0.0.1:{server.server_port}"
        bench.seisml("live", "alerts", *inputs, hook, "speed=max", "serve=false")
        server.shutdown()
    bench.score("alerts", LOCAL)
    sent = (
        f"{p['reason']}, {p['time'][11:19]}, {p['magnitude_type']} {p['magnitude']}, after {p['delay_s']:.0f} s"
        for p in posts
    )
    yield f"a replay of {LOCAL}, default alerts", "; ".join(sent) or "none", "the M6.4, and nothing false"


def explosions(bench: Bench) -> Rows:
    name = "dprk-tests"
    bench.seisml("run", name, f"waveforms={bench.data / name / 'waveforms'}", *bench.earth(name))
    scores = bench.score(name, name, "--seconds", "10", "--km", "50")
    yield name, f"{matches(scores)}; {scores['unmatched']} others", "5, and nothing else"


def distant(bench: Bench) -> Rows:
    def counts(result: seisml.Result) -> str:
        return f"{len(result.events)} local events, {len(result.screened)} distant waves"

    folder = bench.data / "norway-teleseisms"
    yield folder.name, counts(seisml.run(folder / "waveforms", folder / "stations.csv")), "no local event"

    folder, velocity = bench.data / "arrays" / "yka", bench.data / LOCAL / "velocity.csv"
    stations = pd.read_csv(folder / "stations.csv").drop(columns=["array", "kind"], errors="ignore")
    for some in (stations, stations[stations["station"].isin(["YKB7", "YKR4", "YKR7", "YKR9"])]):
        result = seisml.run(folder / "waveforms", some, velocity=velocity)
        p = result.screened[result.screened["time"].dt.strftime("%H:%M") == "03:07"].iloc[0]
        yield (
            f"arrays/yka as {len(some)} single stations",
            f"{counts(result)}; the P of the Mw 7.7 from {p['back_azimuth_deg']:.0f}° at {p['speed_km_s']:.1f} km/s",
            "no local event; 306°, 15.5 km/s",
        )

    folder = bench.data / "coal-mine-nodes"
    picks = pd.read_csv(folder / "reference_picks.csv", dtype=str)[["network", "station", "phase", "time"]]
    stations = folder / "stations.csv"
    yield f"{folder.name}, from its picks", counts(seisml.associate(picks, stations)), "no distant wave"
    result = seisml.run(folder / "waveforms", stations, detector="stalta")
    yield f"{folder.name}, `detector=stalta`", counts(result), "no distant wave"
