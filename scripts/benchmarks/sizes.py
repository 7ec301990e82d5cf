"""Magnitudes and mechanisms against catalogs."""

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


def _run(bench: Bench, name: str, out: str, *waveforms: str) -> pd.DataFrame:
    folder = bench.data / name
    inputs = (*(waveforms or [f"waveforms={folder}/waveforms"]), f"stations={folder}/stations.xml")
    bench.seisml("run", out, *inputs, *(each for each in bench.earth(name) if each.startswith("velocity")))
    return seisml.Result(bench.work / out).events


def _against_catalog(bench: Bench, name: str, **limits: float) -> pd.DataFrame:
    comparison = seisml.compare(_run(bench, name, "ml"), bench.data / name, match="place", **limits)
    events = comparison.events[comparison.events["class"] == "valid"]
    catalog = events["match"].map(comparison.reference.set_index("event_id")["magnitude"])
    return events[["magnitude", "magnitude_type"]].assign(catalog=catalog)


def _copies_in_real_noise(bench: Bench) -> Rows:
    """Well recorded events are scaled down and added to the quiet before the sequence, and to the codas within it.

    A copy's true ML is the original's plus the logarithm of the scale, so this needs no catalog.
    """
    result, random = seisml.Result(bench.work / "ml"), np.random.default_rng(0)
    n_clear = result.station_magnitudes.query("magnitude_type == 'ML' and snr >= 4").groupby("event_id").size()
    events = result.events[(result.events["event_id"].map(n_clear) >= 11) & (result.events["magnitude"] <= 3)]
    stream = obspy.read(str(bench.data / "ridgecrest-2019" / "waveforms" / "*"))
    for trace in stream:
        trace.data = trace.data.astype(np.float32)
    source, copies = stream.copy(), []
    for where, originals, first, n_copies, log_scales in (
        ("noise", events[events["time"] < "2019-07-04T17:33Z"].nsmallest(2, "magnitude"), "16:51", 16, (-1.5, -0.7)),
        ("codas", events[events["magnitude"] >= 1.9], "17:42", 40, (-0.3, 0)),
    ):
        for number, log_scale in enumerate(random.uniform(*log_scales, n_copies)):
            original = originals.iloc[random.integers(len(originals))]
            start = obspy.UTCDateTime(original["time"].timestamp()) - 1
            shift_s = round(obspy.UTCDateTime(f"2019-07-04T{first}") - start) + 40 * number
            for trace, cut in zip(stream, source.slice(start, start + 27).copy().detrend().taper(0.03), strict=True):
                at = round((cut.stats.starttime + shift_s - trace.stats.starttime) * trace.stats.sampling_rate)
                trace.data[at : at + len(cut)] += cut.data * 10**log_scale
            copies.append((where, original["time"] + pd.Timedelta(seconds=shift_s), original["magnitude"] + log_scale))
    stream.write(path := str(bench.work / "copies.mseed"), "MSEED", encoding="FLOAT32")
    found = _run(bench, "ridgecrest-2019", "copies", f"waveforms={path}", "waveform_unit=counts")
    copies = pd.DataFrame(copies, columns=["where", "time", "true"]).astype({"time": found["time"].dtype})
    both = pd.merge_asof(copies, found, on="time", tolerance=pd.Timedelta("0.5s"), direction="nearest")
    for where, off in (both["magnitude"] - both["true"]).dropna().groupby(both["where"]):
        yield f"copies in Ridgecrest's {where}", f"{len(off)} found, off by {off.mean():+.2f} ± {off.std():.2f}", "0.1"
