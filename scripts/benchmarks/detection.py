"""The detectors: cost, distant events, and sources that training never saw."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
from obspy.geodetics import locations2degrees
from obspy.taup import TauPyModel

import seisml
from benchmarks.bench import Bench, Rows, measured


def speed(bench: Bench) -> Rows:
    """Eight stations for three hours, each Ridgecrest's first 40 minutes over and over; read from miniSEED."""
    stream = obspy.read(str(bench.data / "ridgecrest-2019" / "waveforms" / "CI.*"))[:24]
    for trace in stream:
        trace.data, trace.stats.starttime = np.tile(trace.data[:240_000], 5)[:1_080_000], obspy.UTCDateTime(2019, 7, 4)
    bench.work.mkdir(parents=True, exist_ok=True)
    for trace in stream:
        trace.write(str(bench.work / f"{trace.id}.mseed"))
    for name in ("fusion", "stalta"):
        seisml.detect(stream.slice(endtime=stream[0].stats.starttime + 60), detector=name, threads=1)  # imports
        began_s = time.process_time()
        n_picks = len(seisml.detect(bench.work / "CI.*.mseed", detector=name, threads=1))
        yield (
            f"a three-component station-day at 100 Hz, `detector={name}`",
            f"{time.process_time() - began_s:.1f} CPU s, {n_picks:,} picks",
            "4",
        )


def arrays_and_teleseisms(bench: Bench) -> Rows:
    for folder in (bench.data / "arrays" / name for name in ("yka", "grf")):
        picks, true = (
            seisml.detect(folder / "waveforms", folder / "stations.csv"),
            pd.read_csv(folder / "event.csv").iloc[0],
        )
        pick = picks.iloc[(picks["time"] - pd.Timestamp(true["predicted_p_time"])).abs().argmin()]
        turn, slower = (pick[name] - true[f"predicted_{name}"] for name in ("azimuth_deg", "slowness_s_deg"))
        yield f"arrays/{folder.name}", f"off by {turn:+.1f}° and {slower:+.2f} s/deg", "5°, 1 s/deg"
    taup = TauPyModel("iasp91")
    for folder in (bench.data / "teleseismic-p" / name for name in ("illapel-2015", "tohoku-2011", "izu-2012")):
        picks, event = (
            seisml.detect(folder / "waveforms", folder / "stations.xml"),
            pd.read_csv(folder / "event.csv").iloc[0],
        )
        late_s = []
        for station in (station for network in obspy.read_inventory(folder / "stations.xml") for station in network):
            degrees = locations2degrees(event["latitude"], event["longitude"], station.latitude, station.longitude)
            own = picks[(picks["station"] == station.code) & (picks["phase"] == "P")]
            after_s = (own["time"] - pd.Timestamp(event["time"])).dt.total_seconds() - taup.get_travel_times(
                event["depth_km"], degrees, ["ttp"]
            )[0].time
            late_s.append(min(after_s, key=abs, default=np.nan))
        yield (
            f"teleseismic-p/{folder.name}",
            f"P within 4 s at {(np.abs(late_s - np.nanmedian(late_s)) <= 4).sum()} of {len(late_s)} stations",
            "80%",
        )


def leave_one_out(bench: Bench) -> Rows:
    script = Path(__file__).parents[1] / "train_detectors.py"
    targets = {
        "california-ncedc": "0.93, S 0.8",
        "martinique": "0.65",
        "fennoscandia-regional": "0.61",
        "corinth-greece": "0.90",
    }
    for source, target in targets.items():
        output = measured(
            sys.executable, script, bench.shared, "fusion", "--leave-out", source, "--out", bench.work / source
        ).output
        result = json.loads(output.splitlines()[-1])
        own = result[source]
        yield (
            f"{source}, left out of training",
            (
                f"P F1 {own['P_f1']} (recall {own['P_recall']}), S F1 {own['S_f1']}; "
                f"{result['false_per_hour']} false picks an hour on unseen noise"
            ),
            f"{target}; 2",
        )


def papers_experiment(bench: Bench) -> Rows:
    folder = bench.data / "picked-waveforms" / "california-ncedc"
    sweep = (
        "-m",
        "detector=fusion_mlp",
        "detector.functions=[stalta],[kurtosis],[arc],[stalta,kurtosis],[stalta,kurtosis,arc]",
    )
    bench.seisml(
        "train detector",
        "functions",
        f"waveforms={folder / 'waveforms'}",
        f"picks={folder / 'picks.csv'}",
        "init=scratch",
        *sweep,
    )
    for path in sorted((bench.work / "functions").glob("*/card.json")):
        card = json.loads(path.read_text())
        yield (
            f"fusion_mlp on {' + '.join(card['architecture']['functions'])}",
            f"P F1 {card['scores']['P_f1']} on {card['split']['test']} test records",
        )
