"""Rerun benchmarks, and print the figures of docs/benchmarks.md, then the largest events of each bulletin.

    python scripts/benchmark.py SHARED [NAME ...] [--work DIR] [--peers DIR]

SHARED holds data/, score.py, score_picks.py and scramble.py. With no name all are run, which takes about three
hours of one core.
Peers are installed with pip, each in a venv of its own; one that will not install is left out, and said to be.
"""

import argparse
import compileall
import tempfile
from pathlib import Path

import seisml
from benchmarks import (
    accuracy,
    costs,
    desk,
    detection,
    health,
    large,
    learning,
    live,
    locating,
    networks,
    pedal,
    scale,
    selection,
    sizes,
    wceds,
)
from benchmarks.bench import Bench
from seisml.process import keep_freed_memory

BENCHMARKS = {
    "waveforms": accuracy.waveforms,
    "picks": accuracy.picks,
    "global": accuracy.global_network,
    "baselines": accuracy.baselines,
    "main_shock": large.main_shock,
    "alerts": large.alerts,
    "explosions": large.explosions,
    "distant": large.distant,
    "continent": networks.continent,
    "sea_floor": networks.sea_floor,
    "one_sided": networks.one_sided,
    "crust_and_slab": networks.crust_and_slab,
    "floods": networks.floods,
    "flood_growth": networks.flood_growth,
    "rounding": networks.rounding,
    "reliability": networks.reliability,
    "relocate": locating.bulletins,
    "coverage": locating.coverage,
    "tilted": locating.tilted,
    "volume_size": locating.large_volume,
    "station_health": health.station_health,
    "selection": selection.steps,
    "search": pedal.search,
    "pedal_speed": pedal.speed,
    "pyocto": networks.beside_pyocto,
    "detector_speed": detection.speed,
    "detector_cuts": detection.short_cuts,
    "detector_scale": detection.shrunk,
    "detector_self": detection.own_events,
    "detector_far": detection.arrays_and_teleseisms,
    "detector_folds": detection.leave_one_out,
    "detector_functions": detection.papers_experiment,
    "stack_kernel": wceds.kernel,
    "quakemigrate": wceds.beside_quakemigrate,
    "empirical_stack": wceds.empirical,
    "learn_global": learning.global_network,
    "learn_local": learning.local_bulletins,
    "learn_self": learning.own_results,
    "sizes": sizes.great_earthquakes,
    "local_magnitudes": sizes.local_magnitudes,
    "live_sel0": live.sel0,
    "live_fast": live.fast,
    "live_seedlink": live.seedlink,
    "live_wide": live.wide,
    "cores": costs.cores,
    "operations": costs.operations,
    "wide": costs.wide,
    "check": costs.foreseen,
    "archive_day": scale.day,
    "archive_growth": scale.growth,
    "archive_fragments": scale.fragments,
    "archive_workers": scale.workers,
    "export": scale.export,
    "desk": desk.events,
    "desk_catalog": desk.catalog,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shared", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--work", type=Path, help="keep the runs here")
    parser.add_argument("--peers", type=Path, default=Path(tempfile.gettempdir()) / "seisml-peers")
    given = parser.parse_args()
    if unknown := set(given.names) - set(BENCHMARKS):
        parser.error(f"no benchmark named {', '.join(unknown)}")
    keep_freed_memory()
    compileall.compile_dir(Path(seisml.__file__).parent, quiet=1)  # as pip does, and has done for the peers
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(given.shared.resolve(), (given.work or Path(scratch)).resolve(), given.peers)
        print("| Benchmark | What | Measured | Target |\n| --- | --- | --- | --- |")
        listings = []
        for name in given.names or BENCHMARKS:
            for what, measured, *target in BENCHMARKS[name](bench):
                print(f"| `{name}` | {what} | {measured} | {''.join(target)} |", flush=True)
            listings += [f"\n{name}: {listing}" for listing in bench.largest]
            bench.largest.clear()
        print(*listings, sep="\n")
