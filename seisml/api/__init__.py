"""The Python verbs. Each takes the options of the command of the same name, and paths or the data themselves."""

from seisml.api.bulletins import compare, export, locate, simulate, size
from seisml.api.processing import associate, check, demo, detect, run
from seisml.api.training import train_detector, train_stack, train_tolerances
from seisml.commands.check import CheckResult
from seisml.evaluate.compare import Comparison
from seisml.learn.result import TrainingResult
from seisml.result import Result

__all__ = [
    "CheckResult",
    "Comparison",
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
