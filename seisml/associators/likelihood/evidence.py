"""A block's arrivals with all that the likelihood needs to know of them and of their stations."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seisml.associators.likelihood.amplitudes import levels
from seisml.associators.likelihood.neighbours import shared_per_s
from seisml.associators.likelihood.noise import NoiseModel, Stream
from seisml.associators.parameters import EVIDENCE, NOISE
from seisml.batching import host, tensor
from seisml.earth.calibration import Calibration
from seisml.earth.predictions import Predictor
from seisml.source.observations import Observations, observe
from seisml.tables.arrivals import NO_LABEL, P_LABEL, S_LABEL, label_classes
from seisml.tables.times import epoch_s


@dataclass(frozen=True)
class _Noise:
    model: NoiseModel
    log_confidence: np.ndarray  # a picker's probability, over its mean
    shared_per_s: np.ndarray
    own: slice
    remoteness: float

    def given(self, explained: np.ndarray) -> dict[str, np.ndarray]:
        """The fields of ``Evidence`` that tell of noise."""
        unexplained = np.ones(len(self.log_confidence))
        unexplained[self.own.start + explained] = EVIDENCE.explained_weight
        # On the globe, one event's arrival that follows another's says nothing of codas. In a region it is mostly an
        # S after its P, and shows what the events that are too small to find look like.
        noise = self.model.density(unexplained, coda_discount=self.remoteness)
        columns = {
            "log_noise": np.log(noise.density * (1 + self.shared_per_s / noise.per_s)) - self.log_confidence,
            "log_noise_level": np.log(noise.level_density),
            "noise_per_s": noise.per_s + self.shared_per_s,
            "coda_probability": noise.coda_probability,
        }
        return {name: values[self.own] for name, values in columns.items()}


@dataclass(frozen=True)
class Evidence:
    arrivals: pd.DataFrame
    calibration: Calibration
    zero_s: float  # epoch time from which the tensors' times count
    observed: Observations
    level: Float[Tensor, " arrival"]  # log10 amplitude above the station's threshold, or NaN
    label_likelihood: Float[Tensor, "arrival 2"]  # of its label, from a P wave and from an S wave
    crustal_hint: Float[Tensor, " arrival"]  # what its label adds to the log odds of Pg or Lg
    log_noise: Float[Tensor, " arrival"]  # these four are those of ``Noise``
    log_noise_level: Float[Tensor, " arrival"]
    noise_per_s: Float[Tensor, " arrival"]
    coda_probability: Float[Tensor, " arrival"]
    arrival_threshold: Float[Tensor, " arrival"]
    thresholds: Float[Tensor, "step station"]
    arrivals_per_s: Float[Tensor, " arrival"]  # of the whole network, about that time
    uptime_edges_s: Float[Tensor, " edge"]
    uptime: Float[Tensor, "edge station"]  # the chance that a station could report, from each edge to the next
    outside_dead_time: Float[Tensor, "step station"]  # the chance that a station is not busy with another arrival
    step_s: float  # a part of a usual event's duration
    row_s: float  # between the rows of the tables: a whole number of those steps
    _noise: _Noise
    heard_until_s: Float[Tensor, " station"] | None = None  # in a live feed, what is due later has not been missed

    def explaining(self, arrival: Int[Tensor, " explained"]) -> "Evidence":
        """With these arrivals put down to events, so that they swell their stations' noise rates far less."""
        columns = self._noise.given(host(arrival))
        return replace(self, **{name: tensor(values, self.level.device) for name, values in columns.items()})  # type: ignore[arg-type]

    def with_more_noise(self, per_s: Float[Tensor, " arrival"]) -> "Evidence":
        """Of either label alike."""
        more_per_s = self.noise_per_s + per_s / 2
        return replace(self, log_noise=self.log_noise + (more_per_s / self.noise_per_s).log(), noise_per_s=more_per_s)

    def thresholds_at(self, origin_s: Float[Tensor, " event"]) -> Float[Tensor, "event station 1"]:
        return self.thresholds[(origin_s / self.row_s).long().clamp(0, len(self.thresholds) - 1), :, None]

    def outside_dead_time_at(self, time_s: Tensor, station: Tensor) -> Tensor:
        return self.outside_dead_time[(time_s / self.row_s).long().clamp(0, len(self.outside_dead_time) - 1), station]

    def uptime_at(self, time_s: Float[Tensor, "event station"]) -> Float[Tensor, "event station"]:
        stretch: Int[Tensor, "event station"] = torch.bucketize(time_s.contiguous(), self.uptime_edges_s) - 1
        return self.uptime.gather(0, stretch.clamp(min=0))


def gather_evidence(
    context: pd.DataFrame,
    availability: pd.DataFrame | None,
    predictor: Predictor,
    range_s: tuple[float, float],
    duration_s: float,
    calibration: Calibration = Calibration(),  # noqa: B008  (it is frozen)
    at_s: np.ndarray | None = None,
) -> Evidence:
    """The arrivals within ``range_s``. All of ``context`` teaches what is usual; ``duration_s`` is an event's.

    Thresholds and working stations are tabled at even steps or, for a history of years, only at the times ``at_s``.
    """
    network, device = predictor.network, predictor.network.device
    zero_s = range_s[0]
    observed = observe(context, predictor, zero_s)
    if calibration.tolerances is not None:
        factors = calibration.tolerances.pick_factors(observed.station, tensor(context["snr"], device))
        observed = replace(observed, variance=observed.variance * factors)
    station, time_s, is_array = host(observed.station), host(observed.time_s), host(network.is_array)
    label = label_classes(context["phase"])
    step_s = duration_s / EVIDENCE.steps_per_event
    n_cells = (range_s[1] - zero_s) / step_s * len(network)
    row_s = step_s * (math.ceil(n_cells / EVIDENCE.most_cells) if at_s is None else 1)
    steps_s = np.arange(0, range_s[1] - zero_s, row_s) if at_s is None else at_s
    remoteness = predictor.table.remoteness
    level, thresholds, threshold = levels(context, station, time_s, steps_s + row_s, is_array, label, remoteness)
    usual = thresholds[(np.searchsorted(steps_s, time_s) - 1).clip(min=0), station]
    threshold = np.where(np.isnan(threshold), usual, threshold)

    # A short record says little of how rare arrivals are, and is taken as part of a longer, quiet one.
    spare_s = max(EVIDENCE.least_record_events * duration_s - np.ptp(time_s), 0) / 2
    if availability is not None:  # which shows that the quiet was not recorded
        spare_s = min(spare_s, EVIDENCE.most_unrecorded_s / 2)
    seen_s = (time_s[0] - spare_s, time_s[-1] + spare_s)
    directions = (host(observed.azimuth_deg), host(observed.slowness_s_deg), host(observed.variance[:, 1:]))
    probability = context["probability"].to_numpy().clip(min=EVIDENCE.least_pick_probability)
    log_confidence = np.nan_to_num(np.log(probability / pd.Series(probability).mean()))
    own = slice(*np.searchsorted(time_s, (0, range_s[1] - zero_s)))

    usual_per_s = np.full(len(time_s), np.nan) if calibration.false_per_s is None else calibration.false_per_s[station]

    stream = Stream(station, time_s, label, level, *directions, is_array[station], usual_per_s)
    model = NoiseModel(stream, seen_s, min(duration_s, NOISE.longest_lag_s))
    shared = shared_per_s(host(network.place), station, time_s, host(observed.variance[:, 0]))
    noise = _Noise(model, log_confidence, shared, own, remoteness)

    reach_s = EVIDENCE.rate_reach_events * duration_s
    n_about = np.searchsorted(time_s, time_s + reach_s) - np.searchsorted(time_s, time_s - reach_s)
    arrivals_per_s = n_about / (np.minimum(time_s + reach_s, seen_s[1]) - np.maximum(time_s - reach_s, seen_s[0]))
    if availability is None:
        edges_s, uptime = steps_s, _uptime_by_silence(station, time_s, seen_s, steps_s + row_s / 2, len(network))
    else:
        edges_s, uptime = _uptime_by_record(availability, predictor, zero_s)

    label_likelihood = _label_likelihood(label, probability, remoteness)
    if calibration.confusion is not None:
        learned = calibration.confusion[station, label.clip(max=NO_LABEL - 1)]
        label_likelihood = np.where(np.isnan(learned) | (label == NO_LABEL)[:, None], label_likelihood, learned)
    uptime = np.where(network.is_in_place(zero_s + np.maximum(edges_s, 0)), uptime, EVIDENCE.least_uptime)
    columns = {"level": level[own], "label_likelihood": label_likelihood[own], "arrival_threshold": threshold[own]}
    hints = {"Pg": 1, "Sg": 1, "Lg": 1, "Pn": -1, "Sn": -1}
    columns["crustal_hint"] = EVIDENCE.path_hint * context["phase"][own].map(hints).fillna(0).to_numpy(float)
    columns |= noise.given(np.empty(0, int)) | {"arrivals_per_s": arrivals_per_s[own]}
    columns |= {"thresholds": thresholds, "uptime_edges_s": edges_s, "uptime": uptime}
    columns["outside_dead_time"] = _outside_dead_time(station, time_s, steps_s + row_s / 2, step_s, len(network))
    tensors = {name: tensor(values, device) for name, values in columns.items()}
    return Evidence(
        context[own].reset_index(drop=True),
        calibration,
        zero_s,
        observed[own],
        step_s=step_s,
        row_s=row_s,
        _noise=noise,
        **tensors,
    )


def _outside_dead_time(
    station: np.ndarray, time_s: np.ndarray, at_s: np.ndarray, reach_s: float, n_stations: int
) -> np.ndarray:
    """A detector reports one arrival where several come close together. The shortest gaps show how close."""
    order = np.argsort(station, kind="stable")
    gaps_s = np.diff(time_s[order])[np.diff(station[order]) == 0]
    dead_s = np.quantile(gaps_s, EVIDENCE.dead_time_quantile) if len(gaps_s) > EVIDENCE.fewest_gaps else 0.0
    dead_s = min(dead_s, EVIDENCE.most_dead_steps * reach_s)  # in a bulletin's picks, all gaps are between events
    stride_s = np.ptp(np.append(time_s, at_s)) + 4 * reach_s
    key_s, middle_s = (station * stride_s + time_s)[order], at_s[:, None] + stride_s * np.arange(n_stations)
    count = np.searchsorted(key_s, middle_s + reach_s) - np.searchsorted(key_s, middle_s - reach_s)
    return np.exp(-2 * dead_s * count / (2 * reach_s))


def _label_likelihood(label: np.ndarray, probability: np.ndarray, remoteness: float) -> np.ndarray:
    """Labels are hints. A picker that gives probabilities has learned P from S, and is believed as far as it is
    sure. One that hardly ever says S calls its S waves P, and half as readily as its P waves."""
    near, far, learned = (
        np.reshape(chances, (2, -1)).T
        for chances in (EVIDENCE.regional_labels, EVIDENCE.global_labels, EVIDENCE.picker_labels)
    )
    guessed, named = near + remoteness * (far - near), label.clip(max=NO_LABEL - 1)
    sureness = EVIDENCE.sureness_per_probability * np.nan_to_num(probability).clip(max=EVIDENCE.sure_probability)
    likelihood = guessed[named] + (1 - remoteness) * sureness[:, None] * (learned - guessed)[named]
    blindness = max(1 - (1 + (label == S_LABEL).sum()) / (1 + EVIDENCE.least_s_share * len(label)), 0)
    likelihood[:, 1] += blindness * (label == P_LABEL) * (likelihood[:, 0] / 2 - likelihood[:, 1]).clip(min=0)
    return np.where((label == NO_LABEL)[:, None], 1.0, likelihood)


def _uptime_by_silence(
    station: np.ndarray, time_s: np.ndarray, seen_s: tuple[float, float], at_s: np.ndarray, n_stations: int
) -> np.ndarray:
    """With arrivals alone, a station is doubted once it has been silent far longer than is usual for it."""
    heard = np.unique(station)
    uptime = np.full((len(at_s), n_stations), EVIDENCE.unheard_uptime * len(heard) / n_stations)
    for index in heard:
        marks_s = np.concatenate([seen_s[:1], time_s[station == index], seen_s[1:]])
        silence_s = np.diff(marks_s)
        this_s = silence_s[(np.searchsorted(marks_s, at_s) - 1).clip(0, len(silence_s) - 1)]
        uptime[:, index] = EVIDENCE.uptime / (
            1 + (this_s / (EVIDENCE.doubted_silence * silence_s.mean())) ** EVIDENCE.silence_power
        )
    uptime[(at_s < seen_s[0]) | (at_s > seen_s[1])] = EVIDENCE.least_uptime
    return uptime.clip(min=EVIDENCE.least_uptime)


def _uptime_by_record(availability: pd.DataFrame, predictor: Predictor, zero_s: float) -> tuple[np.ndarray, np.ndarray]:
    network = predictor.network
    rows = availability.merge(network.table[["network", "station"]].reset_index(names="row"))
    availability, station = rows, rows["row"].to_numpy()
    start_s, end_s = (epoch_s(availability[edge]) - zero_s for edge in ("start", "end"))
    edges_s = np.unique(np.concatenate([[-np.inf], start_s, end_s]))
    change = np.zeros((len(edges_s), len(predictor.network)))
    np.add.at(change, (np.searchsorted(edges_s, start_s), station), 1)
    np.add.at(change, (np.searchsorted(edges_s, end_s), station), -1)
    return edges_s, np.where(change.cumsum(axis=0) > 0, EVIDENCE.uptime, EVIDENCE.least_uptime)
