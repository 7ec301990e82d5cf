"""Magnitudes and mechanisms against catalogs."""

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
    folder = bench.data / "ridgecrest-2019"
    bench.seisml(
        "run",
        "ml",
        f"waveforms={folder}/waveforms",
        f"stations={folder}/stations.xml",
        f"velocity={folder}/velocity.csv",
    )
    scores, events = bench.score("ml", folder.name), seisml.Result(bench.work / "ml").events
    largest = events.loc[events["magnitude"].idxmax()]
    yield (
        f"{folder.name} with stations.xml",
        f"{scores['matched']} matched, within {scores['median_magnitude']} at the median; "
        f"{largest['magnitude_type']} {largest['magnitude']} for the M6.4",
        "0.2; 0.3",
    )
