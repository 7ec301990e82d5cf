"""Write a small simulated sample of every stored format, for later versions to open.

    PYTHONPATH=tests python tests/stored/make.py tests/stored/format-N

Run it once, when a new format version is released. A sample that has been released is never made again.
"""

import os
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import obspy

import kit
import seisml
from seisml.pipeline.live import ticking
from seisml.store.database import Database

STATIONS, TRUTH = kit.local_stations(4), kit.events([(-20, 3, -4, 6), (10, -6, 5, 9)])
EARTH = ("stations=inputs/stations.xml", "velocity=inputs/velocity.csv")
LIVE = ("live", "source=inputs/waveforms.mseed", *EARTH, "out=live", "speed=max", "serve=false", "schedule.station_s=8")


def is_sampled(stored_version, written_version):
    """A sample is never made again, so a format gets one only when it is released and can no longer change."""
    return written_version - stored_version in ((0, 1) if ".dev" in seisml.__version__ else (0,))


def run():
    """From a stream, since a run from files records where on the machine they were."""
    stream = obspy.read("inputs/waveforms.mseed")
    return seisml.run(stream, "inputs/stations.xml", velocity="inputs/velocity.csv", out="run")


def make_interrupted_live_run():
    real = ticking.settle

    def stop_between_the_events(cycle, *arguments):
        if cycle.database.state("ticks_s")[0] >= kit.MIDNIGHT.timestamp():
            raise KeyboardInterrupt
        real(cycle, *arguments)

    with mock.patch.object(ticking, "settle", stop_between_the_events), suppress(SystemExit):
        kit.command(*LIVE)
    with Database(Path("live/live.sqlite")) as database:
        database.sql.execute("INSERT INTO reviews SELECT event_id, 'confirmed', ? FROM origins", (time.time(),))
        database.sql.execute("VACUUM")


def make_checkpoints():
    random = np.random.default_rng(0)
    truth = kit.events([(30 * n, *random.uniform(-8, 8, 2), random.uniform(4, 9)) for n in range(24)])
    kit.write_inputs(Path("history"), kit.waveforms(STATIONS, truth, -45, 730), STATIONS)
    truth.to_csv("history/reference_events.csv")
    kit.arrivals(STATIONS, truth).to_csv("history/reference_picks.csv")
    for name, epochs in (("fusion", 3), ("fusion_mlp", 12)):
        options = (f"detector={name}", "init=scratch", f"epochs={epochs}", "batches_per_epoch=25", "augment=false")
        kit.command("train", "detector", "waveforms=history/waves", "picks=history", f"out={name}", *options)
    kit.command("train", "stack", "waveforms=history/waves", "bulletin=history", *EARTH, "out=stack")
    with mock.patch("seisml.learn.tolerances.counting._PIXELS", 24):  # a coarse map keeps the sample small
        kit.command("train", "tolerances", "bulletin=history", *EARTH, "out=tolerances", "trial_arrivals=0")
    shutil.rmtree("history")
    for name in ("fusion", "fusion_mlp", "stack", "tolerances"):
        for path in Path(name).iterdir():
            if path.name not in ("card.json", "weights.safetensors"):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


if __name__ == "__main__":
    (Path(sys.argv[1]) / "inputs").mkdir(parents=True)
    os.chdir(sys.argv[1])
    kit.waveforms(STATIONS, TRUTH, -36, 32).write("inputs/waveforms.mseed", "MSEED", reclen=512)
    kit.inventory(STATIONS).write("inputs/stations.xml", "STATIONXML")
    kit.VELOCITY.to_csv("inputs/velocity.csv", index=False)
    run()
    make_interrupted_live_run()
    make_checkpoints()
    shutil.rmtree("run/work")
    for unread in ("run/report.html", "run/run.log", "run/.lock", "live/run.log", "live/.lock"):
        Path(unread).unlink(missing_ok=True)
    for path in (Path(folder, name) for folder in ("run", "live") for name in ("config.yaml", "run.json")):
        path.write_text(path.read_text().replace(str(Path.cwd()), "/data/sample"))  # as if it had been moved since
