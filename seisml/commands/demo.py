"""``demo``: small earthquakes under the Unterhaching geothermal plant, near Munich, on 2010-05-27.

The recordings are those of BayernNetz (LMU Munich) that ObsPy ships with its tests.
"""

import sys
from importlib.resources import files
from pathlib import Path

import obspy
import pandas as pd

from seisml.commands.live import run_live
from seisml.commands.run import run_and_summarise
from seisml.commands.serve import run_server
from seisml.errors import InputError
from seisml.io.waveform_file import read_stream
from seisml.settings import DemoSettings, LiveSettings, RunSettings, ServeSettings

_STATIONS = (
    ("UH1", 48.08151, 11.63604),
    ("UH2", 48.05787, 11.68201),
    ("UH3", 48.03080, 11.63876),
    ("UH4", 48.03229, 11.53557),
)


def demo_stations() -> pd.DataFrame:
    return pd.DataFrame(_STATIONS, columns=["station", "latitude", "longitude"]).assign(network="BW", elevation_m=400.0)


def demo_velocity() -> pd.DataFrame:
    """A rough gradient for a sedimentary basin on limestone; iasp91 is far too fast here."""
    return pd.DataFrame({"depth_km": (-0.5, 3.0, 5.0, 30.0), "vp": (3.0, 5.0, 5.9, 6.5), "vs": (1.55, 2.8, 3.4, 3.75)})


def demo_waveforms() -> obspy.Stream:
    folder = Path(str(files("obspy"))) / "signal" / "tests" / "data"
    paths = sorted(folder.glob("BW.UH?._.*.D.2010.147.cut.slist.gz"))
    if not paths:
        raise InputError(f"{folder}: this ObsPy was installed without its example recordings; reinstall it with pip")
    return obspy.Stream([trace for path in paths for trace in read_stream(path)[0]])


def run_demo(settings: DemoSettings) -> str:
    common = {"stations": demo_stations(), "velocity": demo_velocity(), "overwrite": settings.overwrite}
    if not settings.live:
        return run_and_summarise(RunSettings(waveforms=demo_waveforms(), out=settings.out, **common))
    out = f"{settings.out}-live" if settings.out == DemoSettings.out else settings.out
    summary = run_live(
        LiveSettings(source=demo_waveforms(), out=out, speed="8", port=settings.port, host=settings.host, **common)
    )
    if not sys.stdin.isatty():
        return summary
    print(summary, flush=True)
    return run_server(ServeSettings(run=out, port=settings.port, host=settings.host))
