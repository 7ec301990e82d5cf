"""The detectors: cost, scale, distant events, self-training, and sources that training never saw."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import torch
from obspy.geodetics import locations2degrees
from obspy.taup import TauPyModel

import seisml
from benchmarks.bench import Bench, Rows, measured

_FOLDS = (
    ("martinique", "iberia-regional", "turkey-strong-motion", "sichuan-axi"),
    ("california-ncedc", "fennoscandia-regional", "utah-valais", "corinth-2019"),
)


def speed(bench: Bench) -> Rows:
    """A station-day: eight stations for three hours, each a part of Ridgecrest over and over, read from miniSEED.

    PhaseNet is untrained, which costs the same. Its time is that of reading and of ``annotate``, without picking.
    """
    import seisbench.models

    torch.set_num_threads(1)
    peer, whole = seisbench.models.PhaseNet(), obspy.read(str(bench.data / "ridgecrest-2019" / "waveforms" / "CI.*"))
    parts = {
        "the 40 minutes before the M6.4": (slice(240_000), "0.2"),
        "its aftershocks": (slice(-210_000, None), "0.5"),
    }
    for number, (what, (part, target)) in enumerate(parts.items()):
        (folder := bench.work / f"day-{number}").mkdir(parents=True, exist_ok=True)
        for trace in (stream := whole[:24].copy()):
            samples = trace.data[part]
            # Each copy is tilted to end where the next begins, since a step would be an onset.
            samples = samples - np.linspace(0, int(samples[-1]) - int(samples[0]), len(samples)).astype(np.int32)
            trace.data, trace.stats.starttime = np.tile(samples, 6)[:1_080_000], obspy.UTCDateTime(2019, 7, 4)
            trace.write(str(folder / f"{trace.id}.mseed"))
        start = stream.slice(endtime=stream[0].stats.starttime + 60)
        peer.annotate(start)
        began_s = time.process_time()
        for station in sorted({trace.stats.station for trace in stream}):
            peer.annotate(obspy.read(str(folder / f"CI.{station}.*")))
        peer_s = time.process_time() - began_s
        for name in ("fusion", "stalta"):
            seisml.detect(start, detector=name, threads=1)  # imports
            began_s = time.process_time()
            n_picks = len(seisml.detect(folder, detector=name, threads=1))
            took_s = time.process_time() - began_s
            yield (
                f"a station-day of {what}, `detector={name}`",
                f"{took_s / peer_s:.2f} of PhaseNet's time ({took_s:.1f} and {peer_s:.1f} CPU s), {n_picks:,} picks",
                target if name == "fusion" else "",
            )


def short_cuts(bench: Bench) -> Rows:
    """The same samples as event cuts, and end to end as one record."""
    folder = bench.data / "picked-waveforms" / "sichuan-axi" / "waveforms"
    cuts, joined = obspy.read(str(folder / "*")), obspy.Stream()
    for code in sorted({trace.id for trace in cuts}):
        own = cuts.select(id=code)
        joined += obspy.Trace(np.concatenate([trace.data for trace in own]))
        joined[-1].id, joined[-1].stats.sampling_rate = code, own[0].stats.sampling_rate
    took_s = []
    for waveforms in (joined, joined, folder):  # the first pays for imports
        began_s = time.process_time()
        seisml.detect(waveforms, threads=1)
        took_s.append(time.process_time() - began_s)
    n_files = len(list(folder.iterdir()))
    yield (
        f"{n_files} event cuts",
        f"{took_s[2]:.0f} CPU s, {took_s[2] / took_s[1]:.1f} times their samples in one record",
    )


def shrunk(bench: Bench) -> Rows:
    """Times and distances are divided about the start of the day and the middle of the network."""
    folder = bench.data / "iceland-dike-2014"
    stream, stations = obspy.read(str(folder / "waveforms" / "*")), pd.read_csv(folder / "stations.csv")
    velocity, zero = pd.read_csv(folder / "velocity.csv"), obspy.UTCDateTime(stream[0].stats.starttime.date)
    middle, found = stations[["latitude", "longitude"]].mean(), {}
    for factor in (1, 5, 20):
        small = stream.copy()
        for trace in small:
            trace.stats.sampling_rate *= factor
            trace.stats.starttime = zero + (trace.stats.starttime - zero) / factor
        places = {name: at + (stations[name] - at) / factor for name, at in middle.items()}
        near = stations.assign(**places, elevation_m=stations["elevation_m"] / factor)
        result = seisml.run(small, near, velocity=velocity.assign(depth_km=velocity["depth_km"] / factor), threads=1)
        start = pd.Timestamp(zero.datetime, tz="UTC")
        picks, events = (
            table.assign(time=start + (table["time"] - start) * factor)
            for table in (result.arrivals.query("second_look == 0"), result.events)
        )
        events = events.assign(**{name: at + (events[name] - at) * factor for name, at in middle.items()})
        found[factor] = picks, events.assign(depth_km=events["depth_km"] * factor)
        if factor > 1:
            n_same = int(np.sum(_apart_s(found[1][0], picks) <= 0.01))
            scores = seisml.compare(found[factor][1], found[1][1], match="place", max_seconds=1, max_km=3).scores
            yield (
                f"{folder.name}, shrunk by {factor}",
                f"{n_same} of its {len(found[1][0])} picks among {len(picks)}; "
                f"{scores['matched']} of its {scores['reference']} events among {scores['found']}",
                "all",
            )


def own_events(bench: Bench) -> Rows:
    """The second look against the analysts, and a network taught by the run's own earlier events."""
    folder, split = bench.data / "ridgecrest-2019", pd.Timestamp("2019-07-04T17:52", tz="UTC")
    inputs, reference = (folder / "waveforms", folder / "stations.csv"), pd.read_csv(folder / "reference_picks.csv")
    options = {"velocity": folder / "velocity.csv", "threads": 1, "overwrite": True}
    reference["time"] = pd.to_datetime(reference["time"], format="ISO8601", utc=True)
    shipped = seisml.run(*inputs, out=bench.work / "whole", **options)
    second = shipped.arrivals.query("second_look == 1")
    for what, shift_s in (("second-look picks", 0), ("the same moved by 5 s, as a control", 5)):
        apart_s = _apart_s(second.assign(time=second["time"] + pd.Timedelta(seconds=shift_s)), reference)
        near = apart_s <= 2
        yield (
            f"{folder.name}: {what}",
            f"{len(second)}; {near.sum()} within 2 s of an analyst's, {(apart_s <= 0.5).sum()} within 0.5 s",
        )

    # A minute lies between what is learned from and what is scored.
    early = obspy.read(str(inputs[0] / "*"), endtime=obspy.UTCDateTime(split.timestamp() - 60))
    seisml.run(early, inputs[1], out=bench.work / "early", **options)
    model = seisml.train_detector(early, bench.work / "early", out=bench.work / "taught", threads=1, overwrite=True)
    detector = seisml.DetectorSettings(checkpoint=model.folder)
    taught = seisml.run(*inputs, detector=detector, out=bench.work / "later", **options)
    later = reference[reference["time"] >= split]
    for what, result in (("shipped", shipped), ("self-trained", taught)):
        blind = result.arrivals.query("second_look == 0 and time >= @split")
        recall = (_apart_s(later, blind) <= 0.5).groupby(later["phase"].to_numpy()).mean()
        scores = seisml.compare(result, folder, match="place", start=str(split)).scores
        share = blind["arrival_id"].isin(result.associations["arrival_id"]).mean()
        yield (
            f"{folder.name} from {split:%H:%M}, {what} weights",
            f"finds {recall['P']:.1%} of the analysts' P and {recall['S']:.1%} of their S; {len(blind):,} picks, "
            f"{share:.0%} associated; {scores['matched']} of {scores['reference']} events among {scores['found']}",
        )


def _apart_s(picks: pd.DataFrame, others: pd.DataFrame) -> pd.Series:
    """From each pick to the nearest other of its station and phase."""
    left, right = (
        table[["station", "phase"]].astype(str).assign(time=table["time"].dt.as_unit("us")).reset_index(drop=True)
        for table in (picks, others)
    )
    right = right.assign(other=right["time"]).sort_values("time")
    joined = pd.merge_asof(
        left.sort_values("time").reset_index(), right, "time", by=["station", "phase"], direction="nearest"
    )
    return (joined["other"] - joined["time"]).dt.total_seconds().abs().set_axis(joined["index"]).sort_index()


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
    """Two trainings of half the shipped length, each without four of the eight sources."""
    script, scores = Path(__file__).parents[1] / "train_detectors.py", []
    for number, sources in enumerate(_FOLDS):
        options = ("--epochs", 5, "--out", bench.work / f"fold-{number}", "--leave-out", *sources)
        result = json.loads(measured(sys.executable, script, bench.shared, "fusion", *options).output.splitlines()[-1])
        for source in sources:
            scores.append((result[source]["P_f1"], result[source]["S_f1"], result["false_per_hour"]))
            yield f"{source}, left out of training", "P F1 {}, S F1 {}".format(*scores[-1])
    mean = "P F1 {:.2f}, S F1 {:.2f}; {:.1f} false picks an hour on unseen noise".format(*np.mean(scores, axis=0))
    yield "their mean", mean, "0.85, 0.77; 2"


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
