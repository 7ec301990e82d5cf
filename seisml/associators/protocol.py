"""What the pipeline asks of an associator. It never asks which one it has."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float
from torch import Tensor

from seisml.associators.blocks import Timing
from seisml.associators.candidates import Chosen
from seisml.associators.likelihood.odds import Likelihood
from seisml.earth.grid import Fineness, Grid
from seisml.earth.predictions import Predictor
from seisml.settings import AssociatorSettings
from seisml.tables.columns import Column, empty
from seisml.tables.onsets import Onsets

Range = tuple[float, float]  # of epoch seconds
Scan = dict[str, np.ndarray]  # work on a block's onset functions that no threshold changes, and that a run keeps
STACK_COLUMNS = (Column("time", "time"), *map(Column, ("power", "threshold", "latitude", "longitude", "depth_km")))


@dataclass(frozen=True)
class Setup:
    predictor: Predictor
    grid: Grid
    timing: Timing
    settings: AssociatorSettings
    least_log_odds: float  # of an event in the bulletin
    frame_hz: float  # of the onset functions


@dataclass(frozen=True)
class FinishedRun:
    """A run's events, with the means to fetch what lies about its largest one."""

    events: pd.DataFrame
    largest: pd.DataFrame  # one row
    arrivals_during: Callable[[Range], pd.DataFrame]
    associations_of: Callable[[pd.Series], pd.DataFrame]  # by event ids
    onsets_during: Callable[[Range], Onsets]


@dataclass(frozen=True)
class Explanation:
    """An associator's chapter in the report: maps of what it maximises."""

    title: str
    text: str
    caption: str
    quantity: str
    place: Float[Tensor, "pixel 3"]
    panels: list[tuple[str, Float[Tensor, " pixel"], pd.DataFrame]]  # a title, the values, and the events to ring


class Associator(Protocol):
    """A new one inherits from this, writes ``events``, and is listed in ``registry`` and in ``AssociatorSettings``."""

    needs_onsets: ClassVar[bool] = False  # the detector's onset functions, and so waveforms
    fineness: ClassVar[Fineness] = Fineness()  # of its grid, unless the user gives a spacing

    def __init__(self, setup: Setup) -> None: ...

    def events(self, likelihood: Likelihood, range_s: Range, onsets: Onsets | None, scan: Scan) -> Chosen:
        """Those with origins in the range."""

    def scan(self, onsets: Onsets) -> Scan:
        return {}

    def stack_rows(self, scan: Scan, range_s: Range) -> pd.DataFrame:
        """The rows of ``stack.csv`` in the range."""
        return empty(STACK_COLUMNS)

    def explain(self, run: FinishedRun) -> Explanation | None:
        return None
