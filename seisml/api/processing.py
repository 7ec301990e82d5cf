"""The verbs that find arrivals and events."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from seisml.api.arguments import AnyBulletin, AnyStations, AnyWaveforms, Location, Table, options
from seisml.api.calling import result_of, torch_kept
from seisml.commands.check import CheckResult, run_check
from seisml.commands.fetching import with_local_inputs
from seisml.commands.run import run_to_folder
from seisml.own_detector import Detector
from seisml.pipeline.job import AnyRun
from seisml.result import Result
from seisml.settings import (
    AssociateSettings,
    AssociatorSettings,
    CheckSettings,
    DetectorSettings,
    DetectSettings,
    ExecutorSettings,
    GridSettings,
    RunSettings,
)


def run(
    waveforms: AnyWaveforms,
    stations: AnyStations,
    *,
    out: Location | None = None,
    velocity: Table | None = None,
    vp_vs: float | None = None,
    start: Any = None,
    end: Any = None,
    detector: str | Detector | DetectorSettings = DetectorSettings.name,
    associator: str | AssociatorSettings = AssociatorSettings.name,
    grid: str | GridSettings = GridSettings.name,
    tolerances: Location | None = None,
    corrections: Table | None = None,
    min_probability: float = RunSettings.min_probability,
    max_stations: int | None = None,
    ml_terms: Sequence[float] | None = None,
    mb_table: Table | None = None,
    reference: AnyBulletin | None = None,
    executor: str | ExecutorSettings = ExecutorSettings.name,
    waveform_unit: str = "auto",
    region: Sequence[float] | None = None,
    device: str = "auto",
    threads: int | None = None,
    overwrite: bool = False,
) -> Result:
    """From waveforms to a bulletin: detect, associate, locate and size.

    Args:
        waveforms: A file, a glob, a folder, an SDS tree, an ObsPy Stream, or a data centre.
        stations: A CSV or StationXML file, a DataFrame or an ObsPy Inventory. Magnitudes need the responses in
            StationXML or an Inventory.
        out: The run folder, in which the same call goes on after an interruption. With none, nothing is kept.
        velocity: A table of depth_km, vp and vs, a NonLinLoc grid's P.mod.hdr, "iasp91" (the default) or "ak135".
        vp_vs: For a model that gives only P, by default 1.73. It also replaces a 3-D model's grid of S.
        start: Report nothing before this UTC time: text, a datetime or a UTCDateTime.
        end: Report nothing from this UTC time on.
        detector: "fusion", "fusion_mlp", "stalta" or a ``DetectorSettings``.
        associator: "pedal", "pedal_published", "wceds" or an ``AssociatorSettings``.
        grid: Where events may lie: "auto", "regional", "global" or a ``GridSettings``.
        tolerances: What ``train_tolerances`` learned of this network.
        corrections: Known delays, as a table of network, station, phase and delay_s.
        min_probability: The least probability of an event in the bulletin.
        max_stations: Use only this many stations, spread as evenly as can be.
        ml_terms: a, b and c in ML = log10 A + a log10 R + b R + c, for A in nm and R in km; by default IASPEI's.
        mb_table: A table of distance_deg, depth_km and q in mb = log10(A/T) + q; by default Veith-Clawson.
        reference: A bulletin to score the result against; the scores join the summary.
        executor: "local", "dask" or an ``ExecutorSettings``.
        waveform_unit: "counts", or a unit of ground motion such as "nm/s", where the samples do not show which.
        region: Where ``stations`` is the address or name of a data centre: south, north, west and east, in degrees.
        device: "cpu", "cuda", or "auto" for a GPU if there is one.
        threads: CPU threads during this call; by default as many as PyTorch has.
        overwrite: Replace what an earlier call left in ``out``.

    Returns:
        The events, with their arrivals, magnitudes and moment tensors.

    Example:
        >>> import seisml
        >>> result = seisml.run("archive/", "stations.xml", velocity="velocity.csv")
        >>> result.events[["latitude", "longitude", "n_stations"]].round(1).head(2)
           latitude  longitude  n_stations
        0      46.0        8.0           4
        1      46.0        8.0           4
    """
    return _run(RunSettings(**options(locals())))


def check(
    waveforms: AnyWaveforms,
    stations: AnyStations,
    *,
    out: Location | None = None,
    velocity: Table | None = None,
    vp_vs: float | None = None,
    start: Any = None,
    end: Any = None,
    detector: str | Detector | DetectorSettings = DetectorSettings.name,
    associator: str | AssociatorSettings = AssociatorSettings.name,
    grid: str | GridSettings = GridSettings.name,
    tolerances: Location | None = None,
    corrections: Table | None = None,
    min_probability: float = RunSettings.min_probability,
    max_stations: int | None = None,
    ml_terms: Sequence[float] | None = None,
    mb_table: Table | None = None,
    reference: AnyBulletin | None = None,
    executor: str | ExecutorSettings = ExecutorSettings.name,
    waveform_unit: str = "auto",
    region: Sequence[float] | None = None,
    device: str = "auto",
    threads: int | None = None,
    overwrite: bool = False,
) -> CheckResult:
    """Say what ``run`` would read, what does not match, and how long it would take.

    It takes the arguments of ``run``, refuses what that would refuse of them, and writes nothing.

    Args:
        waveforms: A file, a glob, a folder, an SDS tree, an ObsPy Stream, or a data centre.
        stations: A CSV or StationXML file, a DataFrame or an ObsPy Inventory. Magnitudes need the responses in
            StationXML or an Inventory.
        out: Not used.
        velocity: A table of depth_km, vp and vs, a NonLinLoc grid's P.mod.hdr, "iasp91" (the default) or "ak135".
        vp_vs: For a model that gives only P, by default 1.73. It also replaces a 3-D model's grid of S.
        start: Report nothing before this UTC time: text, a datetime or a UTCDateTime.
        end: Report nothing from this UTC time on.
        detector: "fusion", "fusion_mlp", "stalta" or a ``DetectorSettings``.
        associator: "pedal", "pedal_published", "wceds" or an ``AssociatorSettings``.
        grid: Where events may lie: "auto", "regional", "global" or a ``GridSettings``.
        tolerances: What ``train_tolerances`` learned of this network.
        corrections: Known delays, as a table of network, station, phase and delay_s.
        min_probability: The least probability of an event in the bulletin.
        max_stations: Use only this many stations, spread as evenly as can be.
        ml_terms: a, b and c in ML = log10 A + a log10 R + b R + c, for A in nm and R in km; by default IASPEI's.
        mb_table: A table of distance_deg, depth_km and q in mb = log10(A/T) + q; by default Veith-Clawson.
        reference: A bulletin to score a run against; here it is only read.
        executor: Not used; the time is for one worker.
        waveform_unit: "counts", or a unit of ground motion such as "nm/s", where the samples do not show which.
        region: Where ``stations`` is the address or name of a data centre: south, north, west and east, in degrees.
        device: "cpu", "cuda", or "auto" for a GPU if there is one.
        threads: CPU threads during this call; by default as many as PyTorch has.
        overwrite: Not used.

    Returns:
        The channels and stations, the time, and the notes. Printing it gives the command's text.

    Example:
        >>> import seisml
        >>> checked = seisml.check("archive/", "stations.xml")
        >>> checked.stations
        ['XX.S00', 'XX.S01', 'XX.S02', 'XX.S03']
        >>> checked.notes
        ['no velocity model was given, so iasp91 is used']
    """
    settings = CheckSettings(**options(locals()))
    with torch_kept():
        return run_check(with_local_inputs(settings))


def detect(
    waveforms: AnyWaveforms,
    stations: AnyStations | None = None,
    *,
    out: Location | None = None,
    start: Any = None,
    end: Any = None,
    detector: str | Detector | DetectorSettings = DetectorSettings.name,
    executor: str | ExecutorSettings = ExecutorSettings.name,
    waveform_unit: str = "auto",
    region: Sequence[float] | None = None,
    device: str = "auto",
    threads: int | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """From waveforms to arrivals.

    Args:
        waveforms: A file, a glob, a folder, an SDS tree, an ObsPy Stream, or a data centre.
        stations: A CSV or StationXML file, a DataFrame or an ObsPy Inventory. It gives arrays, ground units and
            defaults that suit the network.
        out: The run folder, in which the same call goes on after an interruption. With none, nothing is kept.
        start: Report nothing before this UTC time: text, a datetime or a UTCDateTime.
        end: Report nothing from this UTC time on.
        detector: "fusion", "fusion_mlp", "stalta" or a ``DetectorSettings``.
        executor: "local", "dask" or an ``ExecutorSettings``.
        waveform_unit: "counts", or a unit of ground motion such as "nm/s", where the samples do not show which.
        region: Where ``stations`` is the address or name of a data centre: south, north, west and east, in degrees.
        device: "cpu", "cuda", or "auto" for a GPU if there is one.
        threads: CPU threads during this call; by default as many as PyTorch has.
        overwrite: Replace what an earlier call left in ``out``.

    Returns:
        The arrival table, which ``associate`` takes. What was skipped is listed in its ``attrs["notes"]``.

    Example:
        >>> import seisml
        >>> import obspy
        >>> first = seisml.detect(obspy.read()).iloc[0]
        >>> first["station"], first["phase"], f"{first['time']:%H:%M:%S}"
        ('RJOB', 'P', '00:20:07')
    """
    result = _run(DetectSettings(**options(locals())))
    result.arrivals.attrs["notes"] = result.notes
    return result.arrivals


def associate(
    arrivals: Table,
    stations: AnyStations,
    *,
    out: Location | None = None,
    velocity: Table | None = None,
    vp_vs: float | None = None,
    start: Any = None,
    end: Any = None,
    associator: str | AssociatorSettings = AssociatorSettings.name,
    grid: str | GridSettings = GridSettings.name,
    tolerances: Location | None = None,
    corrections: Table | None = None,
    min_probability: float = RunSettings.min_probability,
    max_stations: int | None = None,
    ml_terms: Sequence[float] | None = None,
    mb_table: Table | None = None,
    reference: AnyBulletin | None = None,
    executor: str | ExecutorSettings = ExecutorSettings.name,
    region: Sequence[float] | None = None,
    device: str = "auto",
    threads: int | None = None,
    overwrite: bool = False,
) -> Result:
    """From arrivals to a bulletin.

    Args:
        arrivals: A table with at least station and time, or the folder that ``detect`` wrote.
        stations: A CSV or StationXML file, a DataFrame or an ObsPy Inventory.
        out: The run folder, in which the same call goes on after an interruption. With none, nothing is kept.
        velocity: A table of depth_km, vp and vs, a NonLinLoc grid's P.mod.hdr, "iasp91" (the default) or "ak135".
        vp_vs: For a model that gives only P, by default 1.73. It also replaces a 3-D model's grid of S.
        start: Report nothing before this UTC time: text, a datetime or a UTCDateTime.
        end: Report nothing from this UTC time on.
        associator: "pedal", "pedal_published" or an ``AssociatorSettings``. "wceds" needs waveforms, and so ``run``.
        grid: Where events may lie: "auto", "regional", "global" or a ``GridSettings``.
        tolerances: What ``train_tolerances`` learned of this network.
        corrections: Known delays, as a table of network, station, phase and delay_s.
        min_probability: The least probability of an event in the bulletin.
        max_stations: Use only this many stations, spread as evenly as can be.
        ml_terms: a, b and c in ML = log10 A + a log10 R + b R + c, for A in nm and R in km; by default IASPEI's.
        mb_table: A table of distance_deg, depth_km and q in mb = log10(A/T) + q; by default Veith-Clawson.
        reference: A bulletin to score the result against; the scores join the summary.
        executor: "local", "dask" or an ``ExecutorSettings``.
        region: Where ``stations`` is the address or name of a data centre: south, north, west and east, in degrees.
        device: "cpu", "cuda", or "auto" for a GPU if there is one.
        threads: CPU threads during this call; by default as many as PyTorch has.
        overwrite: Replace what an earlier call left in ``out``.

    Returns:
        The events, and which arrivals belong to them.

    Example:
        >>> import seisml
        >>> result = seisml.associate("picks.csv", "stations.csv", velocity="velocity.csv")
        >>> len(result.events), len(result.associations)
        (6, 48)
    """
    return _run(AssociateSettings(**options(locals())))


def demo(
    *,
    out: Location | None = None,
    overwrite: bool = False,
) -> Result:
    """Run on four minutes of real recordings that ObsPy ships: small earthquakes near Munich.

    The live replay and its page are left to the command, ``seisml demo live=true``.

    Args:
        out: The folder to write. With none, nothing is kept on disk.
        overwrite: Replace what an earlier call left in ``out``.

    Returns:
        The events, as ``run`` gives them.

    Example:
        >>> import seisml
        >>> events = seisml.demo().events
        >>> events["region"][0]
        'GERMANY'
    """
    from seisml.commands.demo import demo_stations, demo_velocity, demo_waveforms  # it brings the web server along

    return run(demo_waveforms(), demo_stations(), velocity=demo_velocity(), out=out, overwrite=overwrite)


def _run(settings: AnyRun) -> Result:
    return result_of(partial(run_to_folder, tables_only=settings.out is None), settings)
