"""An instrument's response: its stages as ObsPy's evalresp evaluates them, held against its overall sensitivity."""

import copy
import math
import re
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from obspy.core.inventory import InstrumentSensitivity, Response, ResponseStage

from seisml.errors import first_line
from seisml.tables.waveforms import METRES_OF_LENGTH, Transfer, transfer_for

_DERIVATIVES = {
    "": 0,
    "S": 1,
    "SEC": 1,
    "S**2": 2,
    "S^2": 2,
    "S2": 2,
    "S/S": 2,
    "SEC**2": 2,
    "(S**2)": 2,
    "(SEC**2)": 2,
}
AGREEMENT = 0.05  # evalresp's own limit for a mismatch of sensitivities
_LEAST_HZ, _BAND_HZ, _POINTS_PER_DECADE = 1e-9, (1e-4, 1e4), 100
_PASS_BAND = 0.4  # of the sample rate; the anti-alias filter begins here
# A response that falls this far below so steep a power of frequency shows that filter, which must not be undone.
_FLOOR, _STEEPEST_SENSOR = 0.1, 3
_STAGES_HOLD = f"the stages and the overall sensitivity differ by more than {AGREEMENT:.0%}, and the stages are used"
_OVERALL_HOLDS = "the stages {}, so the overall sensitivity gives the gain"


class Resolved(NamedTuple):
    """What a channel's response comes to."""

    counts_per_m_s: Transfer | None = None
    sensitivity: float = 1.0  # in the units of the file
    has_shape: bool = False
    remark: str = ""  # what is inconsistent, and what was decided


@dataclass(frozen=True)
class _Curve:
    """Straight on logarithmic axes. Below the table its first slope goes on, and above it the last value holds."""

    log_hz: np.ndarray
    log_amplitude: np.ndarray
    phase_rad: np.ndarray

    @classmethod
    def through(cls, frequency_hz: np.ndarray, values: np.ndarray) -> "_Curve":
        log_hz, log_amplitude = np.log(frequency_hz), np.log(np.abs(values).clip(min=1e-300))
        fall = _STEEPEST_SENSOR * log_hz
        floor = np.maximum.accumulate(log_amplitude + fall) - fall + math.log(_FLOOR)
        return cls(log_hz, log_amplitude.clip(min=floor), np.unwrap(np.angle(values)))

    def __call__(self, frequency_hz: np.ndarray) -> np.ndarray:
        at, log_hz, log_amplitude = np.log(np.maximum(frequency_hz, _LEAST_HZ)), self.log_hz, self.log_amplitude
        below = np.minimum(at - log_hz[0], 0) * (log_amplitude[1] - log_amplitude[0]) / (log_hz[1] - log_hz[0])
        return np.exp(np.interp(at, log_hz, log_amplitude) + below + 1j * np.interp(at, log_hz, self.phase_rad))


def resolve(response: Any) -> Resolved:
    """The stages hold, as in evalresp, unless they show by themselves that they cannot give the gain."""
    overall, stages = response.instrument_sensitivity, response.response_stages
    stated = abs(overall.value or 0) if overall else 0.0
    if not stated and not stages:
        return Resolved()
    names = (overall and overall.input_units, stages[0].input_units if stages else None)
    overall_unit, stages_unit = map(_ground_unit, names)
    if not (unit := stages_unit or overall_unit):
        return Resolved(
            remark=f"the response is to {names[0] or names[1] or 'nothing stated'}, not in units of ground motion"
        )
    curve, staged, defect = None, 1.0, ""
    if stages:
        try:
            curve, staged = _evaluated(response)
            defect = _defect(response, curve, staged)
        except Exception as error:  # ObsPy raises all kinds
            defect = f"cannot be evaluated ({first_line(error)})"
    gain, remark, sensitivity = 1.0, "", staged
    if not stated:
        if defect:
            return Resolved(remark=f"there is no overall sensitivity, and the stages {defect}")
    else:
        at_hz = np.array(_reference_hz(response))
        # The overall sensitivity in the unit of the stages.
        overall_gain = stated * float(abs(transfer_for(*(overall_unit or unit))(at_hz) / transfer_for(*unit)(at_hz)))
        sensitivity = stated  # whoever divided records by the sensitivity took this one
        if curve is None or not _agree(staged, overall_gain):
            if defect or curve is None:
                gain, remark = overall_gain / staged, defect and _OVERALL_HOLDS.format(defect)
            elif overall_unit not in (None, unit) and _agree(staged, stated):
                return Resolved(remark=f"the overall sensitivity is to {names[0]}, but the stages are to {names[1]}")
            else:
                remark = _STAGES_HOLD
    gain *= polarity(response) * (_sign_of_shape(response) if curve else 1)
    has_shape = curve is not None and any(len(getattr(each, "poles", [])) or _is_list(each) for each in stages)
    sign = -1 if stated and overall.value < 0 else 1
    return Resolved(transfer_for(*unit, gain, curve), sign * sensitivity, has_shape, remark)


def polarity(response: Any) -> int:
    """-1 if, in the pass band, the counts fall where the ground moves along the channel's direction.

    The overall sensitivity sums up the stages, so a reversal that both state is one reversal.
    """
    sensitivity = response.instrument_sensitivity
    if sensitivity and (sensitivity.value or 0) < 0:
        return -1
    sign = _sign_of_shape(response)
    for stage in response.response_stages:
        factor = stage.normalization_factor if _is_laplace(stage) else None
        sign *= -1 if (stage.stage_gain or 1) * (factor or 1) < 0 else 1
    return sign


def _agree(one: float, other: float) -> bool:
    return bool(abs(one / other - 1) <= AGREEMENT)


def _ground_unit(name: str | None) -> tuple[float, int] | None:
    """Its length in metres, and how often that is differentiated."""
    symbol = (name or "").upper().partition(" - ")[0].strip()  # SEED's name may be followed by its description
    length, _, per = re.sub(r"[ .*]S\^?-([12])$", r"/S\1", symbol).removesuffix("1").partition("/")
    is_known = length.lower() in METRES_OF_LENGTH and per in _DERIVATIVES
    return (METRES_OF_LENGTH[length.lower()], _DERIVATIVES[per]) if is_known else None


def _defect(response: Any, curve: _Curve, staged: float) -> str:
    """Why the stages cannot give the gain, if they cannot."""
    stages, overall = response.response_stages, response.instrument_sensitivity
    stated, gains = abs(overall.value or 0) if overall else 0.0, [abs(stage.stage_gain or 0) for stage in stages]
    outputs = [(stage.output_units or "").upper() for stage in stages]
    if stages[0].input_units and not _ground_unit(stages[0].input_units):
        return "lack the sensor"
    if any(name.startswith("V") for name in outputs) and not any("COUNT" in name or name == "DU" for name in outputs):
        return "lack the digitiser"
    if not all(gains) or (set(gains) == {1} and stated and not any(map(_is_list, stages))):
        return "lack their gains"
    # A0 may normalise the plateau in place of the stated frequency. If it does neither, the gains outvote it.
    product = math.prod(gains)
    if not (0.5 < staged / product < 2 or 0.5 < math.exp(curve.log_amplitude.max()) / product < 2):
        return "have a wrong normalisation factor" if stated and _agree(product, stated) else ""
    return ""


def _evaluated(response: Any) -> tuple[_Curve, float]:
    """Counts per unit of the first stage: at all frequencies, and their size at that of the overall sensitivity."""
    reference_hz, (low_hz, high_hz) = _reference_hz(response), _BAND_HZ
    stages, rate_hz = [], 0.0
    for number, given in enumerate(response.response_stages, 1):
        rate_hz = given.decimation_input_sample_rate or rate_hz
        stages.append(_for_evalresp(given, number, reference_hz, rate_hz))
        rate_hz /= given.decimation_factor or 1
        if _is_list(given):
            low_hz, high_hz = np.clip((low_hz, high_hz), *_listed(given)[[0, -1], 0])
        elif rate_hz and _is_digital_filter(given):
            high_hz = min(high_hz, _PASS_BAND * rate_hz)
    grid_hz = np.geomspace(low_hz, high_hz, 2 + round(_POINTS_PER_DECADE * math.log10(high_hz / low_hz)))
    # The frequency of the overall sensitivity tells evalresp where to normalise, and its value is not used.
    plain = Response(
        instrument_sensitivity=InstrumentSensitivity(1, reference_hz, "M/S", "M/S"), response_stages=stages
    )
    with warnings.catch_warnings(action="ignore"):
        values = plain.get_evalresp_response_for_frequencies(
            np.r_[grid_hz, reference_hz], hide_sensitivity_mismatch_warning=True
        )
    if not np.isfinite(values).all() or not values[-1]:
        raise ValueError(f"they give no gain at {reference_hz:g} Hz")
    return _Curve.through(grid_hz, values[:-1]), float(abs(values[-1]))


def _for_evalresp(given: Any, number: int, reference_hz: float, input_hz: float) -> Any:
    """A copy with neither units nor signs, and no field left empty.

    evalresp refuses a chain of units with a slip in it, scales only some lengths, and may drop the sign of A0.
    """
    gain, gain_hz = abs(given.stage_gain or 1), given.stage_gain_frequency or 0.0
    if not (_is_laplace(given) or _is_list(given) or (input_hz and _is_digital_filter(given))):
        return ResponseStage(number, gain, gain_hz, "M/S", "M/S")
    stage = copy.copy(given)
    stage.stage_sequence_number, stage.input_units, stage.output_units = number, "M/S", "M/S"
    stage.stage_gain, stage.stage_gain_frequency = gain, gain_hz
    if _is_list(stage):
        elements = {float(each.frequency): each for each in stage.response_list_elements}
        stage.response_list_elements = [elements[frequency_hz] for frequency_hz in _listed(stage)[:, 0]]
    if _is_laplace(stage):
        stage.normalization_factor = abs(stage.normalization_factor or 1)
        stage.stage_gain_frequency = gain_hz or (reference_hz if 0 in stage.zeros else 0.0)
    usual = {"input_sample_rate": input_hz or 1.0, "factor": 1, "offset": 0, "delay": 0.0}
    for name, value in (usual | {"correction": _fir_delay_s(stage, input_hz)}).items():
        setattr(stage, f"decimation_{name}", None if _is_list(stage) else getattr(stage, f"decimation_{name}") or value)
    return stage


def _fir_delay_s(stage: Any, input_hz: float) -> float:
    """Loggers take it out of their stamps even where the file does not say so, and removing it again shifts records."""
    taps = np.array(getattr(stage, "coefficients", None) or getattr(stage, "numerator", []), float)
    is_fir = taps.sum() and not getattr(stage, "denominator", None)
    return float(np.average(np.arange(len(taps)), weights=taps)) / input_hz if is_fir else 0.0


def _sign_of_shape(response: Any) -> int:
    """Each real root in the right half-plane, above the pass band, reverses it. Makers undo that by a negative A0."""
    sign, reference_hz = 1, _reference_hz(response)
    for stage in response.response_stages:
        if _is_laplace(stage):
            roots = map(complex, (*stage.zeros, *stage.poles))
            sign *= (-1) ** sum(root.real > reference_hz * _per_hz(stage) for root in roots)
        elif _is_list(stage):
            sign *= _sign_of_list(_listed(stage))
    return sign


def _sign_of_list(rows: np.ndarray) -> int:
    """A causal sensor's phase is a quarter turn for each power of frequency in its amplitude; a reversed one's is
    half a turn from that. The lower frequencies are asked, where a delay has not yet turned it."""
    if not rows[:, 2].any():  # a list of amplitudes alone
        return 1
    low = rows[: max(len(rows) // 4, 2)]
    slope = np.gradient(np.log(low[:, 1]), np.log(low[:, 0]))
    return -1 if np.average(np.cos(np.radians(low[:, 2] - 90 * slope)), weights=1 / low[:, 0]) < -0.5 else 1


def _listed(stage: Any) -> np.ndarray:
    """Rows of frequency in Hz, amplitude and phase in degrees, by frequency. Only a ResponseList has any."""
    elements = getattr(stage, "response_list_elements", ())
    rows = np.array([(each.frequency, each.amplitude, each.phase) for each in elements], float).reshape(-1, 3)
    rows = rows[(rows[:, :2] > 0).all(1)]
    return rows[np.unique(rows[:, 0], return_index=True)[1]]


def _is_list(stage: Any) -> bool:
    """Long enough for ObsPy's cubic spline."""
    return len(getattr(stage, "response_list_elements", ())) > 3


def _is_digital_filter(stage: Any) -> bool:
    kind = getattr(stage, "pz_transfer_function_type", None) or getattr(stage, "cf_transfer_function_type", None)
    terms = ("poles", "numerator", "coefficients" if hasattr(stage, "symmetry") else "zeros")
    has_terms = any(len(getattr(stage, name, ())) for name in terms)
    return has_terms and (kind or "DIGITAL").startswith("DIGITAL")


def _is_laplace(stage: Any) -> bool:
    return getattr(stage, "pz_transfer_function_type", "").startswith("LAPLACE")


def _per_hz(stage: Any) -> float:
    return 1 if "HERTZ" in stage.pz_transfer_function_type else 2 * np.pi


def _reference_hz(response: Any) -> float:
    """That of the overall sensitivity, or else of the sensor's gain."""
    of_sensor = [stage.stage_gain_frequency for stage in response.response_stages[:1]]
    return float(next(filter(None, [getattr(response.instrument_sensitivity, "frequency", None), *of_sensor]), 1.0))
