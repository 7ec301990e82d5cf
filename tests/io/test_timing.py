"""Each sample here holds its own true time, so any error of timing can be read off."""

import numpy as np
import obspy
import pytest

from seisml.detectors.conditioning import condition, joined
from seisml.errors import Notes
from seisml.io.archive import Archive
from seisml.io.inputs import load_waveforms
from seisml.tables.waveforms import Channel, Segment

THEN_S, CHANNEL = 1.6e9, Channel("XX", "A", "", "HHZ")
HEADER = CHANNEL._asdict() | {"sampling_rate": 100}
STATED_S = np.arange(120_000) / 100
CLOCKS = {  # the true time of each sample, and the samples from one stamp to the next
    "slow": (STATED_S / 0.9999, 1000),
    "fast": (STATED_S / 1.0002, 400),
    "tears forward": (STATED_S / 0.999, 1000),
    "tears back": (STATED_S / 1.0007, 3000),
    "wanders and returns": (STATED_S + 0.05 * np.sin(2 * np.pi * STATED_S / 1200), 400),
}


def error_samples(segments):
    return max(
        np.abs(each.start_s - THEN_S + np.arange(len(each.samples)) / each.rate_hz - each.samples / 1e4).max()
        * each.rate_hz
        for each in segments
    )


def packets(true_s, n_samples):
    ticks = (1e4 * true_s).round().astype("i4")
    return [
        Segment(CHANNEL, THEN_S + true_s[n], 100.0, ticks[n : n + n_samples]) for n in range(0, len(ticks), n_samples)
    ]


def written(path, segments):
    traces = [obspy.Trace(each.samples, HEADER | {"starttime": obspy.UTCDateTime(each.start_s)}) for each in segments]
    obspy.Stream(traces).write(str(path), "MSEED", reclen=512)
    return path


@pytest.mark.parametrize("clock", CLOCKS)
def test_an_archive_follows_its_stamps_whatever_span_is_read(tmp_path, clock):
    archive = Archive(str(written(tmp_path / "a.mseed", packets(*CLOCKS[clock]))), notes := Notes())
    whole = archive.read("XX", "A", 0, 2e9)
    assert sum(len(each.samples) for each in whole) == len(STATED_S)
    assert error_samples(whole) < 0.5
    assert archive.extents["end_s"].max() - THEN_S == pytest.approx(CLOCKS[clock][0][-1] + 0.01, abs=0.005)
    assert [note.endswith(str(CHANNEL)) for note in notes] == [True]
    for start_s in THEN_S + np.array([7.3, 608.1, 1101.9]):
        (part,) = joined(archive.read("XX", "A", start_s, start_s + 60))[0]
        assert error_samples([part]) < 0.75
        assert part.samples[0] == next(each.cut(start_s, 2e9) for each in whole if each.end_s > start_s).samples[0]


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_feeds_packets_are_joined_by_their_stamps(clock):
    pieces = joined(packets(*CLOCKS[clock]))[0]
    assert sum(len(each.samples) for each in pieces) == len(STATED_S)
    assert error_samples(pieces) < 0.75
    assert len(pieces) == 1 or "wanders" in clock


def test_a_gap_among_time_tears_stays_a_gap():
    every = packets(*CLOCKS["tears back"])
    pieces = joined(every[:9] + every[10:])[0]
    assert [len(each.samples) for each in pieces] == [27_000, 90_000]
    assert error_samples(pieces) < 0.1


def test_a_drifting_record_lands_on_the_detectors_grid():
    true_s, n_samples = CLOCKS["slow"]
    wave = [
        Segment(CHANNEL, THEN_S + true_s[n], 100.0, np.sin(2 * np.pi * 17 * true_s[n : n + n_samples]))
        for n in range(0, 60_000, n_samples)
    ]
    record = condition(wave, THEN_S + 1, 59_001, 100.0, {})
    assert record.valid[0].all()
    assert record.samples[0] == pytest.approx(np.sin(2 * np.pi * 17 * np.arange(59_001) / 100), abs=0.25)


def test_jitter_gaps_and_repeats_are_not_drift(tmp_path):
    jitter_s = np.random.default_rng(0).uniform(-1e-3, 1e-3, 300).repeat(400)
    (segment,) = Archive(str(written(tmp_path / "a", packets(STATED_S + jitter_s, 400))), Notes()).read(
        "XX", "A", 0, 2e9
    )
    assert segment.rate_hz == 100
    (whole,) = packets(STATED_S, len(STATED_S))
    for n_more, n_pieces in ((1, 1), (-2, 20)):
        pieces = joined([whole.part(first, first + 6000 + n_more) for first in range(0, len(STATED_S), 6000)])[0]
        assert [each.rate_hz for each in pieces] == [100] * n_pieces
        assert error_samples(pieces) < 0.01


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("form", "rate_hz"), [("SAC", 128), ("SAC", 60), ("SAC", 1000 / 3), ("SAC", 99.99), ("AH", 75), ("Q", 128)]
)
def test_a_rounded_interval_does_not_add_up(tmp_path, form, rate_hz):
    ticks = 1e4 * np.arange(400_000) / rate_hz
    header = HEADER | {"sampling_rate": rate_hz, "starttime": obspy.UTCDateTime(THEN_S)}
    obspy.Trace(ticks.astype("f4"), header).write(str(path := tmp_path / "a.QHD"), form)
    for source in (path, obspy.read(path)):
        waveforms, end_s = load_waveforms(source, Notes()), THEN_S + len(ticks) / rate_hz
        (segment,) = waveforms.read(waveforms.extents["network"][0], "A", end_s - 10, end_s)
        # Under a sample in a day, which has twenty times as many.
        assert error_samples([segment]) < 0.05
