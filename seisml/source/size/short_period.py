"""ML and mb at single stations, from waveforms or from the amplitudes in an arrival table."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from seisml.detectors.measure import peak_and_period
from seisml.earth.geodesy import KM_PER_DEG
from seisml.source.size.motion import CLIPPED, IN_NOISE, Reader, Sensors, Trace, covering, high_pass, low_pass
from seisml.source.size.paths import READING, s_window_end_s
from seisml.source.size.scales import CLEAR_SNR, LEAST_SNR, MB_RANGE_DEG, ML_FARTHEST_KM, Scales
from seisml.source.size.wood_anderson import LONGEST_NOISE_S, LOWEST_HZ, WoodAnderson, highest_corner_hz
from seisml.tables.waveforms import Channel, Segment

_APART_S = 120.0  # events farther apart than this are cut out separately
_ORIGIN_ERROR_S = 2.0
_SETTLING_S = 20.0  # of the filters, before the noise is read
_OF_PATH = [*READING, "distance_km", "origin_s", "p_s", "s_s", "n_picked", "picked"]
_MEASURED = [
    *("channel", "magnitude_type", "magnitude", "amplitude_nm", "period_s", "excluded", "snr", "read_on"),
    *("corner_hz", "standard_nm", "rise", "peak_s", "end_s"),
]


def from_arrivals(picks: pd.DataFrame, scales: Scales) -> pd.DataFrame:
    """``picks`` has the event's mb_depth_km and hypocentral_km beside each arrival."""
    picks = picks[picks["amplitude_nm"] > 0]
    is_direct = picks["phase"].isin(["P", "Pdiff"]) & picks["period_s"].between(0.05, 3)
    far = picks[is_direct & picks["distance_deg"].between(*MB_RANGE_DEG)]
    mb = far.assign(
        magnitude_type="mb",
        magnitude=scales.mb(far["amplitude_nm"], far["period_s"], far["distance_deg"], far["mb_depth_km"]),
    )
    # With no period, the signal is taken to lie where the seismograph is flat.
    near = picks[picks["phase"].isin(["S", "Sg", "Sn", "Lg"]) & (picks["distance_km"] <= ML_FARTHEST_KM)]
    gain = np.abs(high_pass(2j * np.pi / near["period_s"].where(near["period_s"] > 0, 0.01).to_numpy(), 1.25, 0.7))
    near = near.assign(amplitude_nm=near["amplitude_nm"] * gain)
    ml = near.assign(magnitude_type="ML", magnitude=scales.ml(near["amplitude_nm"], near["hypocentral_km"]))
    # A detector's SNR is not that of the amplitude, and a pick's amplitude is always taken as the event's.
    both = pd.concat([mb, ml]).drop(columns="snr").dropna(subset="magnitude").sort_values("magnitude", kind="stable")
    return both.drop_duplicates(["event_id", "network", "station", "magnitude_type"], keep="last")


def from_waveforms(paths: pd.DataFrame, read: Reader, scales: Scales, from_p: bool = False) -> pd.DataFrame:
    """A reading for each path that has a record, with when its peak came and its window ended."""
    is_near = paths["distance_km"] <= ML_FARTHEST_KM
    end_s = (s_window_end_s(paths["origin_s"], paths["s_s"]) + paths["rupture_s"]).where(is_near, paths["p_s"] + 1)
    noise_s = (end_s - paths["s_s"] + 1).clip(upper=LONGEST_NOISE_S).where(is_near, 11)
    paths = paths.assign(start_s=paths["p_s"] - noise_s - _SETTLING_S, end_s=end_s + 11)
    paths["ml_of_1_nm"] = scales.ml(np.ones(len(paths)), paths["hypocentral_km"].to_numpy())
    paths = paths[is_near | (paths["distance_km"] / KM_PER_DEG).between(*MB_RANGE_DEG)].dropna(subset="end_s")
    paths = paths.sort_values("p_s", kind="stable")
    paths["slack_s"], rows = _slack_s(paths), []
    for name, own in paths.groupby("name"):
        found, blanks = _at_station(name, own, read, scales, from_p, set())
        # Only a clear event shows that a horizontal is dead, but it is then dead in the faint ones too.
        if dead := {channel for channel, excess in blanks.items() if excess >= 0}:
            found, _ = _at_station(name, own, read, scales, from_p, dead)
        rows += found
    return _in_highest_band(pd.DataFrame(rows, columns=[*_OF_PATH, *_MEASURED]))


def _at_station(
    name: str, paths: pd.DataFrame, read: Reader, scales: Scales, from_p: bool, dead: set[Channel]
) -> tuple[list[dict], Counter[Channel]]:
    """The readings, and ``WoodAnderson.blanks`` over all of them."""
    rows, blanks = [], Counter[Channel]()
    runs = [run for _, run in paths.groupby((paths["p_s"] > paths["end_s"].cummax().shift() + _APART_S).cumsum())]
    for run, sensors in zip(
        runs, read(name, [(run["start_s"].min(), run["end_s"].max()) for run in runs]), strict=True
    ):
        local = WoodAnderson(sensors, dead)
        ml, mb = local.of_p if from_p else local.of_s, _mb_reader(sensors, scales)
        for path in run.itertuples():
            of_path = {key: getattr(path, key) for key in _OF_PATH}
            rows += [of_path | row for row in (ml if path.distance_km <= ML_FARTHEST_KM else mb)(path)]
        blanks.update(local.blanks)
    return rows, blanks


def _slack_s(paths: pd.DataFrame) -> pd.Series:
    """With no pick at all, only a catalog's origin time places the windows, and such times are often a little off.

    So they are widened, unless that could take in another event's waves. ``paths`` are sorted by P.
    """
    slack_s = (paths["s_s"] - paths["origin_s"]).clip(upper=_ORIGIN_ERROR_S)
    earlier_end_s = paths.groupby("name")["end_s"].cummax().groupby(paths["name"]).shift()
    is_crowded = (paths["p_s"] < earlier_end_s) | (paths.groupby("name")["p_s"].shift(-1) < paths["end_s"])
    return slack_s.mask(is_crowded | paths.groupby("event_id")["picked"].transform("any"), 0)


def _in_highest_band(rows: pd.DataFrame) -> pd.DataFrame:
    """But in none that is too high for the event as the stations that see it show it, by its period or by its size.

    A station that has lost the event in the noise cannot tell that, and would give far too low a bound.
    """
    has_picks = rows.groupby("event_id")["picked"].transform("any")
    is_seen = np.where(has_picks, (rows["picked"] == 1) & (rows["snr"] >= LEAST_SNR), rows["snr"] >= CLEAR_SNR)
    seen = rows[is_seen.astype(bool)].drop_duplicates(READING, keep="last")
    usual = seen.groupby("event_id")[["period_s", "magnitude"]].median()
    highest_hz = np.minimum(1 / usual["period_s"], highest_corner_hz(usual["magnitude"])).clip(lower=LOWEST_HZ)
    is_too_high = rows["corner_hz"] > rows["event_id"].map(highest_hz)
    return rows[~is_too_high].drop_duplicates(READING, keep="last")


def _mb_reader(sensors: Sensors, scales: Scales) -> Callable[[Any], list[dict]]:
    """The IDC's reading: the largest swing from zero at 0.8 to 4.5 Hz in the first seconds of P."""
    simulated: dict[Trace, Segment] = {}

    def reading(path: Any) -> list[dict]:
        window_s = (path.p_s - 0.5, path.p_s + 5) if path.is_picked else (path.p_s - 3, path.p_s + 8)
        covers = (covering(vertical, window_s[0] - 10, window_s[1]) for vertical, *_ in sensors)
        if (trace := next(filter(None, covers), None)) is None:
            return []
        if trace not in simulated:
            simulated[trace] = trace.through(lambda s: _mb_band(s) / s)
        record = simulated[trace]
        signal = record.cut(*window_s)
        peak, period_samples = (float(value) for value in peak_and_period(torch.from_numpy(signal.samples)[None]))
        period_s = min(period_samples / record.rate_hz, 3.0)
        amplitude_nm = 1e9 * peak / float(abs(_mb_band(np.array(2j * np.pi / period_s))))
        given = (amplitude_nm, period_s, path.distance_km / KM_PER_DEG, path.mb_depth_km)
        noise = record.cut(2 * window_s[0] - window_s[1] - 2, window_s[0] - 2)
        snr = peak / (np.abs(noise.samples).max() + 1e-30)
        row = {
            "channel": trace.channel.channel,
            "magnitude_type": "mb",
            "magnitude": float(scales.mb(*map(np.array, given))),
            "amplitude_nm": amplitude_nm,
            "period_s": period_s,
            "excluded": IN_NOISE if snr < LEAST_SNR else CLIPPED if trace.is_clipped(*window_s) else "",
            "snr": snr,
            "standard_nm": amplitude_nm,
            "rise": snr,
            "peak_s": signal.start_s + np.abs(signal.samples).argmax() / signal.rate_hz,
            "end_s": window_s[1],
        }
        return [row]

    return reading


def _mb_band(s: np.ndarray) -> np.ndarray:
    return high_pass(s, 0.8, 0.5) * s / (s + 2 * np.pi * 0.8) * low_pass(s, 4.5)
