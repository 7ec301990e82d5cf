"""Measure the ratios by which ML is converted from verticals, from P and from high-passed records.

    python scripts/fit_amplitude_ratios.py SHARED

SHARED holds data/picked-waveforms. None of these records is in a set that magnitudes are scored on. Ratios need no
gains, and the seismometers are taken to be flat in velocity.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import obspy
import pandas as pd

from seisml.io.waveform_file import segments_of
from seisml.source.size import wood_anderson as ml
from seisml.source.size.amplitudes import Swings
from seisml.source.size.motion import Trace, filtered, high_pass, wood_anderson
from seisml.source.size.paths import s_window_end_s
from seisml.tables.times import epoch_s, parse_times
from seisml.tables.waveforms import Instrument, Segment

SOURCES = (
    *("california-ncedc", "stead-sample", "martinique", "corinth-greece"),
    *("corinth-2019", "utah-valais", "sichuan-axi"),
)
MOST_PER_SOURCE, LEAST_LOG_SNR, VP_VS = 300, 1.0, 1.73
FLAT = Instrument(-np.inf, np.inf, 0, -90, np.ones_like, True)


def records(folder: Path) -> Iterator[tuple[list[Segment], float, float]]:
    """The three components of a seismometer, vertical first, with the times of P and S."""
    picks = pd.read_csv(folder / "picks.csv", dtype=str)
    picks = picks.assign(time_s=epoch_s(parse_times(picks["time"])))
    both = picks.pivot_table(index=["event_id", "station"], columns="phase", values="time_s")[["P", "S"]].dropna()
    for (event_id, station), p_s, s_s in both[:MOST_PER_SOURCE].itertuples():
        segments = segments_of(obspy.read(folder / "waveforms" / f"{event_id}.mseed").select(station=station))
        if len(segments) == 3 and segments[0].channel.channel[1] not in "NL":
            yield sorted(segments, key=lambda each: each.channel.channel[-1] != "Z"), p_s, s_s


def log_ratios(segments: list[Segment], p_s: float, s_s: float) -> dict[str, float]:
    """Of the horizontal S to each other reading."""
    traces = (Trace(replace(each, samples=each.samples.astype(float)), FLAT) for each in segments)
    vertical, *horizontals = (
        Swings(t.through(lambda s: wood_anderson(s) * high_pass(s, ml.LOWEST_HZ))) for t in traces
    )
    start_s, end_s = ml.s_start_s(p_s, s_s), s_window_end_s(p_s - (s_s - p_s) / (VP_VS - 1), s_s)
    readings = {
        "noise": [each.before(p_s - 0.3, end_s - start_s)[0] for each in horizontals],
        "vertical S": [vertical.largest(start_s, end_s).amplitude],
        "vertical P": [vertical.largest(p_s - 0.1, min(start_s, p_s + ml.P_WINDOW_S)).amplitude],
    }
    for corner_hz in ml.HIGH_PASS_LOSS:
        higher = (Swings(filtered(each.record, partial(high_pass, corner_hz=corner_hz))) for each in horizontals)
        swings = [each.largest(start_s, end_s) for each in higher]
        if corner_hz * np.sqrt(swings[0].period_s * swings[1].period_s) <= 1:  # as the band is used only then
            readings[f"above {corner_hz:g} Hz"] = [ml.unfiltered(swing, corner_hz) for swing in swings]
    standard = np.log10([each.largest(start_s, end_s).amplitude for each in horizontals]).mean()
    return {name: standard - np.log10(values).mean() for name, values in readings.items()}


if __name__ == "__main__":
    root = Path(sys.argv[1]) / "data" / "picked-waveforms"
    table = pd.DataFrame([log_ratios(*record) for source in SOURCES for record in records(root / source)])
    clear = table[table.pop("noise") > LEAST_LOG_SNR]
    scatter = 1.48 * (clear - clear.median()).abs().median()
    print(f"{len(clear)} records", pd.DataFrame({"log10 ratio": clear.median(), "scatter": scatter}).round(2), sep="\n")
