"""Plot the events found against the stations kept.

python scripts/plot_decimation.py WAVEFORMS STATIONS OUT.png [--velocity FILE] [--reference BULLETIN] [--keep 4 8 16]
"""

import argparse
from pathlib import Path

import numpy as np

import seisml
from seisml.errors import Notes
from seisml.io.inputs import load_stations
from seisml.report.drawing import BLUE, FAINT, new_axes, png, styled
from seisml.tables.stations import sites

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
for name in ("waveforms", "stations", "out", "--velocity", "--reference"):
    parser.add_argument(name, type=Path)
parser.add_argument("--associator", default="wceds")
parser.add_argument("--keep", type=int, nargs="+")
given = parser.parse_args()

n_stations = len(sites(load_stations(given.stations, Notes())[0]))
kept = sorted(given.keep or set(np.geomspace(3, n_stations, 6).round().astype(int).tolist()))
found, matched = [], []
for n_kept in kept:
    result = seisml.run(
        given.waveforms, given.stations, velocity=given.velocity, associator=given.associator, max_stations=n_kept
    )
    found.append(len(result.events))
    matched += [seisml.compare(result, given.reference, match="place").scores["matched"]] if given.reference else []
    print(n_kept, "stations:", found[-1], "events", *([f"and {matched[-1]} matched"] if matched else []), flush=True)

with styled():
    figure, axes = new_axes(5.5, 3.6)
    axes.plot(kept, found, "o-", color=FAINT, label="found")
    if matched:
        axes.plot(kept, matched, "o-", color=BLUE, label="in the reference")
    axes.set(xlabel="Stations kept", ylabel="Events", xticks=kept, ylim=(0, None))
    axes.legend()
    given.out.write_bytes(png(figure))
