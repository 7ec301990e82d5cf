"""The verbs that locate, size, score, write or make up a bulletin."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from seisml.api.arguments import AnyBulletin, AnyStations, AnyWaveforms, Location, Table, options
from seisml.api.calling import result_of
from seisml.commands.compare import run_comparison
from seisml.commands.export import run_export
from seisml.commands.fetching import with_local_inputs
from seisml.commands.locate import run_location
from seisml.commands.simulate import run_simulation
from seisml.commands.size import run_sizing
from seisml.errors import log
from seisml.evaluate.compare import Comparison
from seisml.result import Result
from seisml.settings import (
    CompareSettings,
    ExportSettings,
    GridSettings,
    LocateSettings,
    SimulateSettings,
    SizeSettings,
)


def locate(
    bulletin: AnyBulletin,
    stations: AnyStations,
    *,
    out: Location | None = None,
    velocity: Table | None = None,
    vp_vs: float | None = None,
    grid: str | GridSettings = GridSettings.name,
    tolerances: Location | None = None,
    corrections: Table | None = None,
    fixed_depth: float | str | None = None,
    all_picks: bool = False,
    region: Sequence[float] | None = None,
    device: str = "auto",
    threads: int | None = None,
    overwrite: bool = False,
) -> Result:
    """Locate the events of a bulletin again, from its own picks. No event or pick is dropped.

    Args:
        bulletin: One with picks: a Result, an ObsPy Catalog, a run folder or a bulletin file.
        stations: A CSV or StationXML file, a DataFrame or an ObsPy Inventory.
        out: The folder to write. With none, nothing is kept on disk.
        velocity: A table of depth_km, vp and vs, a NonLinLoc grid's P.mod.hdr, "iasp91" or "ak135". By default a
            run's own model, or else iasp91.
        vp_vs: For a model that gives only P, by default 1.73. It also replaces a 3-D model's grid of S.
        grid: Where events may lie: "auto", "regional", "global" or a ``GridSettings``.
        tolerances: What ``train_tolerances`` learned of this network.
        corrections: Known delays, as a table of network, station, phase and delay_s.
        fixed_depth: Hold every depth at so many km below sea level, or with "given" at its own.
        all_picks: Use the picks that the bulletin gives weight 0 or calls non-defining, too.
        region: Where ``stations`` is the address or name of a data centre: south, north, west and east, in degrees.
        device: "cpu", "cuda", or "auto" for a GPU if there is one.
        threads: CPU threads during this call; by default as many as PyTorch has.
        overwrite: Replace what an earlier call left in ``out``.

    Returns:
        The events under their own ids, with how far each moved in ``shifts``, and the delays that the residuals show
        in ``corrections``. A pick that does not fit has ``time_defining`` 0.

    Example:
        >>> import seisml
        >>> rough = seisml.associate("picks.csv", "stations.csv")
        >>> better = seisml.locate(rough, "stations.csv", velocity="velocity.csv")
        >>> better.events["depth_km"].round().tolist()
        [6.0, 9.0, 4.0, 5.0, 7.0, 8.0]
    """
    settings = LocateSettings(**options(locals()))
    return result_of(partial(run_location, tables_only=out is None), settings)


def size(
    waveforms: AnyWaveforms,
    stations: AnyStations,
    events: AnyBulletin,
    *,
    out: Location | None = None,
    velocity: Table | None = None,
    vp_vs: float | None = None,
    grid: str | GridSettings = GridSettings.name,
    ml_terms: Sequence[float] | None = None,
    mb_table: Table | None = None,
    waveform_unit: str = "auto",
    region: Sequence[float] | None = None,
    device: str = "auto",
    threads: int | None = None,
    overwrite: bool = False,
) -> Result:
    """Magnitudes and moment tensors of events that you already have.

    Args:
        waveforms: A file, a glob, a folder, an SDS tree, an ObsPy Stream, or a data centre.
        stations: A CSV or StationXML file, a DataFrame or an ObsPy Inventory. Magnitudes need the responses in
            StationXML or an Inventory.
        events: The events: a Result, an ObsPy Catalog, a DataFrame of events, a run folder or a bulletin file.
        out: The folder to write. With none, nothing is kept on disk.
        velocity: A table of depth_km, vp and vs, a NonLinLoc grid's P.mod.hdr, "iasp91" (the default) or "ak135".
        vp_vs: For a model that gives only P, by default 1.73. It also replaces a 3-D model's grid of S.
        grid: Where events may lie: "auto", "regional", "global" or a ``GridSettings``.
        ml_terms: a, b and c in ML = log10 A + a log10 R + b R + c, for A in nm and R in km; by default IASPEI's.
        mb_table: A table of distance_deg, depth_km and q in mb = log10(A/T) + q; by default Veith-Clawson.
        waveform_unit: "counts", or a unit of ground motion such as "nm/s", where the samples do not show which.
        region: Where ``stations`` is the address or name of a data centre: south, north, west and east, in degrees.
        device: "cpu", "cuda", or "auto" for a GPU if there is one.
        threads: CPU threads during this call; by default as many as PyTorch has.
        overwrite: Replace what an earlier call left in ``out``.

    Returns:
        The events where they were given, with new ``magnitudes``, ``station_magnitudes`` and ``tensors``.

    Example:
        >>> import seisml
        >>> sized = seisml.size("archive/", "stations.xml", "catalog.csv", velocity="velocity.csv")
        >>> sized.events[["event_id", "magnitude_type"]].head(1)
          event_id magnitude_type
        0       e0             ML
    """
    return result_of(run_sizing, SizeSettings(**options(locals())))


def compare(
    bulletin: AnyBulletin,
    reference: AnyBulletin,
    *,
    match: str = "auto",
    max_seconds: float | None = None,
    max_km: float | None = None,
    start: Any = None,
    end: Any = None,
    out: Location | None = None,
) -> Comparison:
    """Score a bulletin against a reference.

    Args:
        bulletin: The one to score: a Result, an ObsPy Catalog, a DataFrame of events, a run folder or a bulletin file.
        reference: The one taken as true, in any of those forms.
        match: "ecs" matches events by shared arrivals, and "place" by time and distance. "auto" takes the first if any
            arrivals are shared.
        max_seconds: For "place", the most that origin times may differ; 3, or 30 for events all over the globe.
        max_km: For "place", the most that epicentres may differ; 15, or 300 for events all over the globe.
        start: Leave out events before this UTC time: text, a datetime or a UTCDateTime.
        end: Leave out events from this UTC time on.
        out: A folder for the tables of matches and the figures.

    Returns:
        Both lists of events, each with its match, and the totals in ``scores``.

    Example:
        >>> import seisml
        >>> found = seisml.associate("picks.csv", "stations.csv", velocity="velocity.csv")
        >>> seisml.compare(found, "catalog.csv", max_km=2).scores["recall"]
        1.0
    """
    return run_comparison(with_local_inputs(CompareSettings(**options(locals()))))


def export(
    run: AnyBulletin,
    out: Location,
    *,
    format: str = ExportSettings.format,
    stations: AnyStations | None = None,
    start: Any = None,
    end: Any = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a bulletin for another program. What the format cannot hold is logged as a warning.

    Args:
        run: What to write: a Result, an ObsPy Catalog, a DataFrame of events, a run folder or a bulletin file.
        out: The file; for "css", the prefix of its tables.
        format: "quakeml", "ims", "css", "nonlinloc", "hypodd" or "geojson". "auto" goes by the ending of ``out``: .xml
            or none, .ims, .obs, .pha or .geojson.
        stations: For hypoDD's station.dat: a file, a DataFrame or an ObsPy Inventory. By default a run's own.
        start: Leave out events before this UTC time: text, a datetime or a UTCDateTime.
        end: Leave out events from this UTC time on.
        overwrite: Replace the file if it exists.

    Returns:
        The files written: one; for "css" one a table; for "hypodd" also the table of ids and station.dat.

    Example:
        >>> import seisml
        >>> [path.name for path in seisml.export(seisml.demo(), "demo.pha")]
        ['demo.pha', 'demo_ids.csv', 'station.dat']
    """
    exported = run_export(with_local_inputs(ExportSettings(**options(locals()))))
    for note in exported.notes:
        log.warning("Note: %s", note)
    return exported.paths


def simulate(
    stations: AnyStations,
    *,
    out: Location | None = None,
    velocity: Table | None = None,
    vp_vs: float | None = None,
    grid: str | GridSettings = GridSettings.name,
    hours: float = SimulateSettings.hours,
    start: Any = SimulateSettings.start,
    events_per_day: float | None = None,
    false_per_hour: float | None = None,
    noise_nm: float | None = None,
    seed: int = SimulateSettings.seed,
    region: Sequence[float] | None = None,
    device: str = "auto",
    threads: int | None = None,
    overwrite: bool = False,
) -> Result:
    """Make up the arrivals that a network would record, false ones included, with their true events.

    Args:
        stations: A CSV or StationXML file, a DataFrame or an ObsPy Inventory.
        out: The folder to write. With none, nothing is kept on disk.
        velocity: A table of depth_km, vp and vs, a NonLinLoc grid's P.mod.hdr, "iasp91" (the default) or "ak135".
        vp_vs: For a model that gives only P, by default 1.73. It also replaces a 3-D model's grid of S.
        grid: Where events may lie: "auto", "regional", "global" or a ``GridSettings``.
        hours: The length of the stream.
        start: When it begins, in UTC: text, a datetime or a UTCDateTime.
        events_per_day: Events that three stations can see; 500 if dense, to 150 on the globe.
        false_per_hour: False triggers at a station, five times as many at an array; 10, to 1.2 on the globe.
        noise_nm: Noise amplitude at a station, a quarter of it at an array; 1.5, to 1.2 on the globe.
        seed: The seed of the random numbers.
        region: Where ``stations`` is the address or name of a data centre: south, north, west and east, in degrees.
        device: "cpu", "cuda", or "auto" for a GPU if there is one.
        threads: CPU threads during this call; by default as many as PyTorch has.
        overwrite: Replace what an earlier call left in ``out``.

    Returns:
        The ``arrivals``, and the true ``events`` and ``associations``. An event's ``required`` is 1 if three stations
        saw it, and only then does ``compare`` count it as missed.

    Example:
        >>> import seisml
        >>> import pandas as pd
        >>> stations = pd.DataFrame(
        ...     {"station": list("ABCD"), "latitude": [46.0, 46.3, 46.1, 45.8], "longitude": [7.7, 8.0, 8.3, 8.1]}
        ... )
        >>> truth = seisml.simulate(stations, hours=0.5)
        >>> found = seisml.associate(truth.arrivals, stations)
        >>> seisml.compare(found, truth).scores["recall"] > 0.5
        True
    """
    return result_of(run_simulation, SimulateSettings(**options(locals())))
