"""What the likelihood takes from a network's history, beside the corrections inside its ``Predictor``."""

from dataclasses import dataclass

import numpy as np

from seisml.earth.learned import Tolerances
from seisml.earth.parameters import MODEL


@dataclass(frozen=True)
class Calibration:
    """The defaults are those of a network with no history."""

    tolerances: Tolerances | None = None
    false_per_s: np.ndarray | None = None  # by station; NaN where unknown
    confusion: np.ndarray | None = None  # station x label x wave; NaN where unknown
    level_scale: float = MODEL.level_scale
    threshold_width: float | None = None  # width of the threshold of detection, in log10 amplitude
    log_odds_line: tuple[float, float] = (1.0, 0.0)  # reported log odds = slope x raw + offset
