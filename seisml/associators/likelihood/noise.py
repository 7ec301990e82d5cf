"""How unsurprising each arrival is if no event made it, judged from its own station's stream.

A station's arrivals are a steady background, whose rate follows their spacing and rises when the whole network's
does, plus coda detections: the triggers that follow an arrival, and the S that comes after a P. One is expected once
its parent is seen, so it is little further evidence.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from seisml.associators.parameters import NOISE
from seisml.tables.arrivals import NO_LABEL, S_LABEL

_N_KINDS = 4  # of label, and of parent: S or not, strong or not


@dataclass(frozen=True)
class Stream:
    """Arrivals in time order. NaN is not measured."""

    station: np.ndarray
    time_s: np.ndarray
    label: np.ndarray
    level: np.ndarray
    azimuth_deg: np.ndarray
    slowness_s_deg: np.ndarray
    direction_variance: np.ndarray  # arrival x (azimuth, slowness)
    is_array: np.ndarray
    usual_per_s: np.ndarray  # its station's false rate, if a history has shown it


class Noise(NamedTuple):
    """At each arrival."""

    density: np.ndarray  # per second and per unit of label, level, azimuth and slowness, where they are measured
    per_s: np.ndarray  # of arrivals with its label
    level_density: np.ndarray  # the factor that its level brings to the density
    coda_probability: np.ndarray


class NoiseModel:
    """Holds what does not change as arrivals are explained: who may follow whom, and in which direction."""

    def __init__(self, stream: Stream, range_s: tuple[float, float], longest_lag_s: float) -> None:
        self._moment_s = longest_lag_s
        self._order, self._range_s = np.argsort(stream.station, kind="stable"), range_s
        self._stream = s = Stream(*(values[self._order] for values in vars(stream).values()))
        coda = np.repeat(np.arange(len(s.station)), NOISE.parents)
        parent = coda - np.tile(np.arange(1, NOISE.parents + 1), len(s.station))
        lag_s = s.time_s[coda] - s.time_s[parent.clip(min=0)]
        close = (parent >= 0) & (s.station[parent.clip(min=0)] == s.station[coda]) & (lag_s < longest_lag_s)
        coda, parent, lag_s = coda[close], parent[close], lag_s[close]

        edges_s = np.append(0, longest_lag_s * np.geomspace(1 / NOISE.lag_range, 1, NOISE.lag_bins))
        lag_bin = np.searchsorted(edges_s, lag_s, side="right") - 1
        parent_kind = 2 * (s.label == S_LABEL) + (s.level > NOISE.strong_level)
        self._coda, self._pair_kind = coda, _N_KINDS * parent_kind[parent] + s.label[coda]
        self._pooled_bin = self._pair_kind * NOISE.lag_bins + lag_bin
        self._own_bin = np.unique(
            s.station[coda] * _N_KINDS**2 * NOISE.lag_bins + self._pooled_bin, return_inverse=True
        )[1]
        self._n_parents = np.bincount(parent_kind)[parent_kind[parent]]
        self._n_own_parents = np.bincount(_N_KINDS * s.station + parent_kind)[
            (_N_KINDS * s.station + parent_kind)[parent]
        ]

        direction, self._level = _direction_density(s), _level_density(s.level, s.time_s, longest_lag_s)
        like_parent = NOISE.coda_any_direction * direction[coda]
        like_parent += (1 - NOISE.coda_any_direction) * _same_direction_density(s, coda, parent, direction)
        self._per_coda = like_parent / np.diff(edges_s)[lag_bin]
        self._per_steady = direction * self._level
        self._step = s.level[coda] - s.level[parent]

    def density(self, unexplained: np.ndarray, coda_discount: float) -> Noise:
        """``unexplained`` is 1, or less where an event is known to have made the arrival. Such a one adds less to the
        steady rate and, as far as ``coda_discount`` goes from 0 to 1, to the rate of coda detections too.
        """
        s, coda, unexplained = self._stream, self._coda, unexplained[self._order]
        steady_share, as_coda_share = np.full(len(s.station), 0.5), 0.5 / np.bincount(coda)[coda]
        discount = unexplained[coda] ** coda_discount
        for _ in range(NOISE.fit_rounds):
            # Each pair is left out of its own estimate, or a lone pair would explain itself.
            counted = as_coda_share * discount
            n_pooled, n_own = (np.bincount(b, counted)[b] - counted for b in (self._pooled_bin, self._own_bin))
            pooled = (
                NOISE.pooled_parents * (n_pooled + NOISE.prior_coda_count) / (self._n_parents + NOISE.prior_parents)
            )
            per_parent = (n_own + pooled) / (self._n_own_parents + NOISE.pooled_parents - 1)
            at_any_level = per_parent * self._per_coda
            as_coda = at_any_level * _step_density(self._step, self._pair_kind, as_coda_share, self._level[coda])
            steady = np.maximum(
                _steady_rate(s, steady_share * unexplained, self._range_s),
                _part_of_network_rate(s, steady_share * unexplained, self._moment_s),
            )
            steady *= _label_share(s.label, steady_share) * self._per_steady
            density = steady + np.bincount(coda, as_coda, len(steady))
            steady_share, as_coda_share = steady / density, as_coda / density[coda]
        level_density = density / (steady / self._level + np.bincount(coda, at_any_level, len(steady)))
        back = np.argsort(self._order)
        return Noise(density[back], (density / self._per_steady)[back], level_density[back], 1 - steady_share[back])


def _neighbours(s: Stream, n_each_side: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and last of the arrivals about each one at its station."""
    index = np.arange(len(s.station))
    first, end = np.searchsorted(s.station, s.station), np.searchsorted(s.station, s.station, side="right")
    return np.maximum(index - n_each_side, first), np.minimum(index + n_each_side, end - 1)


def _steady_rate(s: Stream, share: np.ndarray, range_s: tuple[float, float]) -> np.ndarray:
    """Per second: over the nearest arrivals, so that it follows a swarm as fast as the swarm gives evidence."""
    index = np.arange(len(share))
    first, last = _neighbours(s, NOISE.rate_neighbours)
    start_s = np.where(index - first == NOISE.rate_neighbours, s.time_s[first], range_s[0])
    end_s = np.where(last - index == NOISE.rate_neighbours, s.time_s[last], range_s[1])
    summed = np.append(0, share.cumsum())
    count, span_s = summed[last + 1] - summed[first] - share + 0.5, np.maximum(end_s - start_s, 1e-3)
    # The history's rate counts as so many more arrivals, unless the stream has plainly left it behind.
    weight = NOISE.history_arrivals / (
        1 + (np.log(count / span_s / s.usual_per_s) / NOISE.history_log_ratio) ** NOISE.history_power
    )
    return np.where(np.isnan(s.usual_per_s), count / span_s, (count + weight) / (span_s + weight / s.usual_per_s))


def _part_of_network_rate(s: Stream, share: np.ndarray, moment_s: float) -> np.ndarray:
    """Per second. A quiet station has too few arrivals to show a spell in which all are busy, or all record at all.

    The network's rate is the median over some moments, so that one event does not raise it, less its error, so that
    chance does not.
    """
    moment = np.floor(s.time_s / moment_s).astype(int)
    moment -= moment.min()
    count = median_filter(np.bincount(moment, share), NOISE.spell_moments, mode="constant")
    per_s = (count - np.sqrt(count)).clip(min=0) / moment_s
    return per_s[moment] * (np.bincount(s.station, share)[s.station] - share + 0.5) / (share.sum() + 0.5)


def _label_share(label: np.ndarray, share: np.ndarray) -> np.ndarray:
    weight = np.bincount(label, share, NO_LABEL + 1) + 1
    return np.where(label == NO_LABEL, 1, weight[label] / weight[:NO_LABEL].sum())


def _level_density(level: np.ndarray, time_s: np.ndarray, moment_s: float) -> np.ndarray:
    """Held flat below its peak: that fall is the station's threshold, which cuts off signals as much as noise."""
    known, width = np.isfinite(level), NOISE.level_bin
    low, end = (round(each / width) for each in NOISE.level_range)
    which = (np.nan_to_num(level) / width).clip(low, end - 1).astype(int) - low
    prior = NOISE.prior_levels * (2 / (1 + np.maximum(np.arange(low, end) * width, 0)) ** NOISE.prior_level_power)

    def density_from(counted: np.ndarray) -> np.ndarray:
        smooth = gaussian_filter1d(counted / width, 2) + prior
        return np.maximum.accumulate(smooth[..., ::-1], axis=-1)[..., ::-1] / (known.sum() + NOISE.prior_levels)

    counts = np.bincount(which[known], minlength=end - low)
    density = np.where(known, density_from(counts)[which], 1)
    # The loudest arrivals of a record are often all one event's, and would show each other to be usual.
    loud = np.flatnonzero(level > NOISE.loud_level)
    loud = loud[np.argsort(time_s[loud], kind="stable")]
    so_far = np.concatenate([[0 * counts], np.eye(len(counts), dtype=np.int32)[which[loud]].cumsum(0)])
    first, last = (np.searchsorted(time_s[loud], time_s[loud] + side * moment_s / 2) for side in (-1, 1))
    density[loud] = density_from(counts - (so_far[last] - so_far[first]))[np.arange(len(loud)), which[loud]]
    return density


def _step_density(step: np.ndarray, kind: np.ndarray, weight: np.ndarray, unrelated: np.ndarray) -> np.ndarray:
    """A coda detection's level, given how far it usually lies from its parent's."""
    known = np.isfinite(step)
    weight, step = weight * known, np.nan_to_num(step)
    total = np.bincount(kind, weight)[kind] + NOISE.prior_steps
    off = np.abs(step - np.bincount(kind, weight * step)[kind] / total)
    scale = (np.bincount(kind, weight * off)[kind] + NOISE.prior_steps * NOISE.prior_step) / total
    scale = scale.clip(min=NOISE.least_step)
    return np.where(
        known,
        NOISE.coda_any_level * unrelated + (1 - NOISE.coda_any_level) * np.exp(-off / scale) / (2 * scale),
        unrelated,
    )


def _direction_density(s: Stream) -> np.ndarray:
    """Any azimuth, the slownesses usual for that kind of station, and more of what the station has just seen."""
    density = np.where(np.isfinite(s.azimuth_deg), 1 / 360, 1.0)
    known, which = (
        np.isfinite(s.slowness_s_deg),
        np.nan_to_num(s.slowness_s_deg).clip(0, NOISE.slowness_bins - 1).astype(int),
    )
    if not known.any() and (density == 1).all():
        return density
    for kind in (known & s.is_array, known & ~s.is_array):
        counts = gaussian_filter1d(
            np.bincount(which[kind], minlength=NOISE.slowness_bins).astype(float), NOISE.slowness_smoothing
        )
        density[kind] *= (counts[which[kind]] + NOISE.prior_slownesses / NOISE.even_slowness_s_deg) / (
            kind.sum() + NOISE.prior_slownesses
        )

    first, last = _neighbours(s, NOISE.direction_neighbours)
    index = np.arange(len(density))
    recent, n_recent = np.zeros_like(density), np.zeros_like(density)
    for shift in (
        sign * n for n in range(NOISE.nearest_direction, NOISE.direction_neighbours + 1) for sign in (1, -1)
    ):  # the nearest may be coda
        some = index[(index + shift >= first) & (index + shift <= last)]
        recent[some] += _same_direction_density(s, some, some + shift, density)
        n_recent[some] += 1
    return (recent + NOISE.prior_directions * density) / (n_recent + NOISE.prior_directions)


def _same_direction_density(s: Stream, one: np.ndarray, other: np.ndarray, unrelated: np.ndarray) -> np.ndarray:
    """Of ``one``'s azimuth and slowness, if its wave came from where ``other``'s did."""
    turn_deg = (s.azimuth_deg[one] - s.azimuth_deg[other] + 180) % 360 - 180
    variance = s.direction_variance[one] + s.direction_variance[other]
    density = np.ones(len(one))
    for measured, off, spread in (
        (s.azimuth_deg, turn_deg, variance[:, 0]),
        (s.slowness_s_deg, s.slowness_s_deg[one] - s.slowness_s_deg[other], variance[:, 1]),
    ):
        density *= np.where(np.isnan(measured[one]), 1, np.exp(-(off**2) / (2 * spread)) / np.sqrt(2 * np.pi * spread))
    return np.where(np.isnan(density), unrelated[one], density)
