"""Magnitudes and mechanisms against catalogs."""

from pathlib import Path

import numpy as np
import obspy
import pandas as pd

import seisml
from benchmarks.bench import Bench, Rows
from seisml.source.size.mechanism import from_catalog, kagan_angle_deg
from seisml.tables.sizes import TENSOR_PARTS


def great_earthquakes(bench: Bench) -> Rows:
    for name in ("illapel-2015", "sumatra-2004", "tohoku-2011", "izu-2012", "fiji-2011"):
        folder = bench.data / "teleseismic-p" / name
        cost = bench.seisml(
            "size",
            name,
            f"waveforms={folder}/waveforms",
            f"stations={folder}/stations.xml",
            f"events={folder}/event.csv",
        )
        result, true = seisml.Result(bench.work / name), pd.read_csv(folder / "event.csv").iloc[0]
        event, tensor, mechanism = result.events.iloc[0], result.tensors.iloc[0], "unconstrained"
        if tensor["constrained"]:
            angle = kagan_angle_deg(*(from_catalog(row[list(TENSOR_PARTS)].to_numpy(float)) for row in (true, tensor)))
            mechanism = f"Kagan angle {angle:.0f}°, from data to {tensor['data_end_s'] / 60:.0f} min after the origin"
        yield (
            f"{name}, Mw {true['magnitude']}",
            f"{event['magnitude_type']} {event['magnitude']}; {mechanism}; {cost.wall_s:.0f} s",
            "" if name == "fiji-2011" else "0.3; 30° if constrained; 20 s",
        )


def local_magnitudes(bench: Bench) -> Rows:
    matched = _against_catalog(bench, "ridgecrest-2019")
    off, largest = (matched["magnitude"] - matched["catalog"]), matched.loc[matched["catalog"].idxmax()]
    yield (
        "ridgecrest-2019",
        f"{off.count()} of {len(matched)} matched events sized, within {off.abs().median():.2f} at the median and "
        f"{off.abs().quantile(0.9):.2f} for nine in ten, {off.median():+.2f} on the whole; "
        f"{largest['magnitude_type']} {largest['magnitude']} for the M6.4",
        "all; 0.1; 0.3; 0.3",
    )
    yield from _copies_in_real_noise(bench)

    matched, result = _against_catalog(bench, "amatrice-2016-dense").dropna(), seisml.Result(bench.work / "ml")
    used = result.station_magnitudes.query("excluded == '' and 10 <= distance_km <= 50")
    residual = used["magnitude"] - used["event_id"].map(result.events.set_index("event_id")["magnitude"])
    yield (
        "amatrice-2016-dense",
        f"a slope of {np.polyfit(matched['catalog'], matched['magnitude'], 1)[0]:.2f} on {len(matched)} events; "
        f"station ML changes by {40 * np.polyfit(used['distance_km'], residual, 1)[0]:+.2f} from 10 to 50 km; "
        f"{result.station_health['problem'].str.contains('its amplitudes are').sum()} wrong gains",
        "0.7 on 24; 0.2; 0",
    )
    matched = _against_catalog(bench, "dprk-tests", max_seconds=10, max_km=50)
    pairs = (f"mb {row.catalog} as {row.magnitude_type} {row.magnitude}" for row in matched.itertuples())
    yield "dprk-tests", ", ".join(pairs), "in the same order"


def _run(bench: Bench, name: str, out: str, waveforms: Path | None = None) -> pd.DataFrame:
    folder = bench.data / name
    inputs = (f"waveforms={waveforms or folder / 'waveforms'}", f"stations={folder}/stations.xml")
    bench.seisml("run", out, *inputs, *(each for each in bench.earth(name) if each.startswith("velocity")))
    return seisml.Result(bench.work / out).events


def _against_catalog(bench: Bench, name: str, **limits: float) -> pd.DataFrame:
    comparison = seisml.compare(_run(bench, name, "ml"), bench.data / name, match="place", **limits)
    events = comparison.events[comparison.events["class"] == "valid"]
    catalog = events["match"].map(comparison.reference.set_index("event_id")["magnitude"])
    return events[["magnitude", "magnitude_type"]].assign(catalog=catalog)


def _copies_in_real_noise(bench: Bench) -> Rows:
    """Two well recorded foreshocks are scaled and added to the quiet before them and to the codas after the main shock.

    A copy's true ML is the original's plus the logarithm of the scale, so this needs no catalog.
    """
    events, random = seisml.Result(bench.work / "ml").events, np.random.default_rng(0)
    stream = obspy.read(str(bench.data / "ridgecrest-2019" / "waveforms" / "*"))
    for trace in stream:
        trace.data = trace.data.astype(np.float32)
    source, copies = stream.copy(), []
    for where, original_at, first, n_copies, magnitudes in (
        ("noise", "17:12:38", "16:51:00", 16, (-0.1, 0.9)),
        ("codas", "17:09:20", "17:45:00", 36, (1.8, 3.1)),
    ):
        original = events.loc[(events["time"] - pd.Timestamp(f"2019-07-04T{original_at}Z")).abs().idxmin()]
        start = obspy.UTCDateTime(original["time"].timestamp()) - 1
        cuts = source.slice(start, start + 31).copy().detrend().taper(0.03)
        for number, ml in enumerate(random.uniform(*magnitudes, n_copies)):
            shift_s = round(obspy.UTCDateTime(f"2019-07-04T{first}") - start) + 40 * number
            for trace, cut in zip(stream, cuts, strict=True):
                at = round((cut.stats.starttime + shift_s - trace.stats.starttime) * trace.stats.sampling_rate)
                trace.data[at : at + len(cut)] += cut.data * 10 ** (ml - original["magnitude"])
            copies.append((where, original["time"] + pd.Timedelta(seconds=shift_s), ml))
    stream.write(path := str(bench.work / "copies.mseed"), "MSEED", encoding="FLOAT32")
    found = _run(bench, "ridgecrest-2019", "copies", Path(path))
    copies = pd.DataFrame(copies, columns=["where", "time", "true"]).astype({"time": found["time"].dtype})
    both = pd.merge_asof(copies, found, on="time", tolerance=pd.Timedelta("0.5s"), direction="nearest")
    for where, off in (both["magnitude"] - both["true"]).dropna().groupby(both["where"]):
        yield f"copies in Ridgecrest's {where}", f"{len(off)} found, off by {off.mean():+.2f} ± {off.std():.2f}", "0.1"
