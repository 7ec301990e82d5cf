"""From a verb's arguments to its command's settings."""

from os import PathLike
from typing import Any, TypeAlias

import obspy
import pandas as pd

from seisml.result import Result
from seisml.settings import AssociatorSettings, DetectorSettings, ExecutorSettings, GridSettings

Location: TypeAlias = str | PathLike[str]
Table: TypeAlias = Location | pd.DataFrame
AnyWaveforms: TypeAlias = Location | obspy.Stream
AnyStations: TypeAlias = Table | obspy.Inventory
AnyBulletin: TypeAlias = Table | Result | obspy.Catalog


def options(arguments: dict[str, Any]) -> dict[str, Any]:
    """As its command would have a verb's arguments: a Result as its folder, times as text, and groups as settings."""
    given: dict[str, Any] = {
        name: value._as_input() if isinstance(value, Result) else value for name, value in arguments.items()
    }
    for name in ("start", "end"):
        if given.get(name) is not None:
            given[name] = str(given[name])
    if (ml_terms := given.pop("ml_terms", None)) is not None:
        given["ml_terms"] = list(ml_terms)
    for kind in (AssociatorSettings, DetectorSettings, ExecutorSettings, GridSettings):
        if kind.prefix in given and not isinstance(given[kind.prefix], kind):
            given[kind.prefix] = kind(given[kind.prefix])
    return given
