"""One station's arrivals against the picks that are due there: the likelihood that all explanations share.

A due pick is made with its chance q, at a time scattered with density k; other arrivals come at the rate r. Against
noise alone, the likelihood is the product of 1 - q + q k / r over the due picks. An explanation shifts the due times.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import beta

from seisml.pipeline.health.ground import Ground
from seisml.pipeline.health.parameters import CLOCK, HEARING

FREE, TAKEN = -1, -2
_PEAK = float(HEARING.tail**-0.5 / beta(0.5, HEARING.tail / 2))  # of Student's t


@dataclass(frozen=True)
class Arrivals:
    """Of one station, in time order."""

    time_s: np.ndarray
    label_weight: np.ndarray  # arrival x wave
    event: np.ndarray  # the one whose first P or S it is; else FREE, or TAKEN as something else

    @cached_property
    def weight_s(self) -> np.ndarray:
        """The label's weight over the rate of arrivals, which is that of a burst if the arrival is in one."""
        time_s, reach_s = self.time_s, CLOCK.reach_s
        n_about = np.searchsorted(time_s, time_s + reach_s) - np.searchsorted(time_s, time_s - reach_s)
        seen_s = np.clip(np.ptp(time_s), reach_s / 10, 2 * reach_s)
        padded_s = np.pad(time_s, 2, constant_values=(-np.inf, np.inf))
        per_s = np.maximum(n_about / seen_s, 3 / (padded_s[4:] - padded_s[:-4]).clip(min=1e-6))
        return self.label_weight / per_s[:, None]


@dataclass(frozen=True)
class Fit:
    log_evidence: float
    delay_s: np.ndarray  # the likeliest of P and of S


@dataclass(frozen=True)
class Hearing:
    """A row is one due pick. The rows are in time order."""

    arrivals: Arrivals
    ground: Ground
    event: np.ndarray
    wave: np.ndarray
    time_s: np.ndarray
    sigma_s: np.ndarray
    chance: np.ndarray

    def __len__(self) -> int:
        return len(self.event)

    def __getitem__(self, rows: np.ndarray | slice) -> "Hearing":
        return replace(
            self, **{name: getattr(self, name)[rows] for name in ("event", "wave", "time_s", "sigma_s", "chance")}
        )

    def match(self, shift_s: np.ndarray | float, blur_s: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """k / r of the better arrival beside each shifted time, and its lag behind the unshifted. Rows come last."""
        time_s, sigma_s = self.time_s + shift_s, np.hypot(self.sigma_s, blur_s)
        after = np.searchsorted(self.arrivals.time_s, time_s)
        beside = np.stack([after - 1, after]).clip(0, len(self.arrivals.time_s) - 1)
        arrival_s = self.arrivals.time_s[beside]
        misfit = ((arrival_s - time_s) / sigma_s) ** 2
        ratio = self._weight_s(slice(None), beside) / (1 + misfit / HEARING.tail) ** ((HEARING.tail + 1) // 2)
        lag_s = np.where(ratio[1] > ratio[0], arrival_s[1], arrival_s[0]) - self.time_s
        return ratio.max(0) * _PEAK / sigma_s, lag_s

    def log_ratio(self, shift_s: np.ndarray | float, blur_s: np.ndarray | float = 0.0) -> np.ndarray:
        """Of each row."""
        return np.log1p(self.chance * (self.match(shift_s, blur_s)[0] - 1))

    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row with each arrival that a clock could bring to it: the row, the lag, and the gain in log ratio."""
        first, end = np.searchsorted(self.arrivals.time_s, self.time_s + CLOCK.reach_s * np.array([[-1], [1]]))
        row = np.repeat(np.arange(len(self)), end - first)
        arrival = np.arange(len(row)) + (end - (end - first).cumsum())[row]
        odds = (self.chance / (1 - self.chance) * _PEAK / self.sigma_s)[row] * self._weight_s(row, arrival)
        row, arrival = row[odds > 0], arrival[odds > 0]
        return row, self.arrivals.time_s[arrival] - self.time_s[row], np.log1p(odds[odds > 0])

    def fit(self, shift_s: np.ndarray | float) -> Fit:
        """Summed over the site's delays and over how keen the station is, neither of which is known."""
        return self._fit(self._by_delay(shift_s), np.ones(len(self), bool))

    def sound(self, rows: np.ndarray | None = None) -> Fit:
        """The same with no shift, for the marked rows."""
        return self._fit(self._unshifted, np.ones(len(self), bool) if rows is None else rows)

    @cached_property
    def _unshifted(self) -> np.ndarray:
        return self._by_delay(0.0)

    def _by_delay(self, shift_s: np.ndarray | float) -> np.ndarray:
        """Keenness x delay x row."""
        ratio = self.match(shift_s + self.ground.delays_s[:, self.wave])[0].astype(np.float32)
        return np.log1p(np.outer(HEARING.keenness, self.chance).astype(np.float32)[:, None] * (ratio - 1))

    def _fit(self, by_delay: np.ndarray, rows: np.ndarray) -> Fit:
        p, s = (by_delay[..., rows & (self.wave == wave)].sum(-1, float) for wave in range(2))
        joint = p[:, :, None] + s[:, None] + self.ground.log_prior
        _, *best = np.unravel_index(joint.argmax(), joint.shape)
        heard = joint.max() + np.log(np.exp((joint - joint.max()).clip(min=-50)).sum())
        # A station that is switched off is one more case, with a ratio of 1.
        log_evidence = np.logaddexp(heard, 0) - np.log(len(HEARING.keenness) + 1)
        return Fit(float(log_evidence), self.ground.delays_s[best, [0, 1]])

    def _weight_s(self, row: np.ndarray | slice, arrival: np.ndarray) -> np.ndarray:
        event = self.arrivals.event[arrival]
        return self.arrivals.weight_s.take(2 * arrival + self.wave[row]) * (
            (event == FREE) | (event == self.event[row])
        )
