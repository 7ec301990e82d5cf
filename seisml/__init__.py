"""Continuous seismic waveforms in, an event bulletin out.

The names in ``__all__`` are the public Python surface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from seisml.errors import InputError
from seisml.own_detector import Detector
from seisml.settings import AssociatorSettings, DetectorSettings, ExecutorSettings, GridSettings

if TYPE_CHECKING:
    from seisml.api import (
        CheckResult,
        Comparison,
        Result,
        TrainingResult,
        associate,
        check,
        compare,
        demo,
        detect,
        export,
        locate,
        run,
        simulate,
        size,
        train_detector,
        train_stack,
        train_tolerances,
    )

__version__ = "0.3.0.dev0"
__all__ = [
    "AssociatorSettings",
    "CheckResult",
    "Comparison",
    "Detector",
    "DetectorSettings",
    "ExecutorSettings",
    "GridSettings",
    "InputError",
    "Result",
    "TrainingResult",
    "associate",
    "check",
    "compare",
    "demo",
    "detect",
    "export",
    "locate",
    "run",
    "simulate",
    "size",
    "train_detector",
    "train_stack",
    "train_tolerances",
]


def __getattr__(name: str) -> Any:
    """Load the verbs on first use: they need torch, and ``seisml --help`` should not wait for it."""
    if name in __all__:
        return getattr(import_module(f"{__name__}.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
