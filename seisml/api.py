"""The Python verbs. Each takes the options of the command of the same name, and paths or the data themselves."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import obspy
import pandas as pd

from seisml.commands.compare import run_comparison
from seisml.commands.run import run_to_folder
from seisml.evaluate.compare import Comparison
from seisml.pipeline.job import AnyRun
from seisml.result import Result
from seisml.settings import (
    AssociateSettings,
    AssociatorSettings,
    CompareSettings,
    DetectorSettings,
    DetectSettings,
    ExecutorSettings,
    GridSettings,
    RunSettings,
)

Location = str | PathLike[str]
Table: TypeAlias = Location | pd.DataFrame
AnyBulletin: TypeAlias = Table | Result | obspy.Catalog


def run(
    waveforms: Location | obspy.Stream,
    stations: Table | obspy.Inventory,
    *,
    out: Location | None = None,
    velocity: Table | None = None,
    start: Any = None,
    end: Any = None,
    detector: str | DetectorSettings = DetectorSettings.name,
    associator: str | AssociatorSettings = AssociatorSettings.name,
    grid: str | GridSettings = GridSettings.name,
    tolerances: Location | None = None,
    min_probability: float = RunSettings.min_probability,
    max_stations: int | None = None,
    ml_terms: Sequence[float] | None = None,
    mb_table: Table | None = None,
    reference: AnyBulletin | None = None,
    executor: str | ExecutorSettings = ExecutorSettings.name,
    device: str = "auto",
    threads: int | None = None,
    overwrite: bool = False,
) -> Result:
    """From waveforms to a bulletin. With ``out``, the run folder is kept; without, nothing is."""
    return _run(RunSettings(**_options(locals())))


def detect(
    waveforms: Location | obspy.Stream,
    stations: Table | obspy.Inventory | None = None,
    *,
    out: Location | None = None,
    start: Any = None,
    end: Any = None,
    detector: str | DetectorSettings = DetectorSettings.name,
    executor: str | ExecutorSettings = ExecutorSettings.name,
    device: str = "auto",
    threads: int | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """From waveforms to the arrival table. What was skipped is listed in its ``attrs["notes"]``."""
    result = _run(DetectSettings(**_options(locals())))
    result.arrivals.attrs["notes"] = result.notes
    return result.arrivals


def associate(
    arrivals: Table,
    stations: Table | obspy.Inventory,
    *,
    out: Location | None = None,
    velocity: Table | None = None,
    start: Any = None,
    end: Any = None,
    associator: str | AssociatorSettings = AssociatorSettings.name,
    grid: str | GridSettings = GridSettings.name,
    tolerances: Location | None = None,
    min_probability: float = RunSettings.min_probability,
    max_stations: int | None = None,
    ml_terms: Sequence[float] | None = None,
    mb_table: Table | None = None,
    reference: AnyBulletin | None = None,
    executor: str | ExecutorSettings = ExecutorSettings.name,
    device: str = "auto",
    threads: int | None = None,
    overwrite: bool = False,
) -> Result:
    """From arrivals to a bulletin."""
    return _run(AssociateSettings(**_options(locals())))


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
    """Score a bulletin against a reference."""
    return run_comparison(CompareSettings(**_options(locals())))


def _options(arguments: dict[str, Any]) -> dict[str, Any]:
    """A verb's arguments as its command would have them: times as text, and a group's name as its settings."""
    options = dict(arguments)
    for name in ("start", "end"):
        options[name] = None if options[name] is None else str(options[name])
    if (ml_terms := options.pop("ml_terms", None)) is not None:
        options["ml_terms"] = list(ml_terms)
    for kind in (AssociatorSettings, DetectorSettings, ExecutorSettings, GridSettings):
        if kind.prefix in options and not isinstance(options[kind.prefix], kind):
            options[kind.prefix] = kind(options[kind.prefix])
    return options


def _run(settings: AnyRun) -> Result:
    if settings.out is not None:
        return run_to_folder(settings)
    with TemporaryDirectory(prefix="seisml-") as scratch:
        return run_to_folder(replace(settings, out=scratch), tables_only=True)._detached()
