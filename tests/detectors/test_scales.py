"""Scale, short cuts, the gate, and what released checkpoints pick. The waveforms are simulated."""

from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kit
import seisml
from seisml.detectors.conditioning import condition
from seisml.detectors.detector import Batch
from seisml.detectors.fusion import FusionNetwork
from seisml.detectors.neural import load_network
from seisml.errors import Notes
from seisml.io.inputs import load_waveforms
from seisml.pipeline.tiles import AFTER_S, BEFORE_S, windows_over
from seisml.tables.waveforms import Channel, Segment

STATIONS, TRUTH = kit.local_stations(5), kit.events(kit.SOURCES[1:])
MIDNIGHT_S = kit.MIDNIGHT.timestamp()


def shrunk(stream, factor):
    stream = stream.copy()
    for trace in stream:
        trace.stats.sampling_rate *= factor
        trace.stats.starttime = obspy.UTCDateTime(MIDNIGHT_S + (trace.stats.starttime.timestamp - MIDNIGHT_S) / factor)
    return stream


def since_s(table):
    return (table["time"] - kit.MIDNIGHT).dt.total_seconds().to_numpy()


@pytest.fixture(scope="module")
def full_size():
    stream = kit.waveforms(STATIONS, TRUTH, -40, 100)
    return stream, seisml.run(stream, STATIONS, velocity=kit.VELOCITY)


@pytest.mark.parametrize("factor", [5, 20])
def test_a_shrunk_data_set_gives_the_same_picks_and_events_shrunk_alike(full_size, factor):
    def nearer(table):
        return table.assign(
            latitude=46 + (table["latitude"] - 46) / factor, longitude=8 + (table["longitude"] - 8) / factor
        )

    stream, large = full_size
    small = seisml.run(shrunk(stream, factor), nearer(STATIONS), velocity=kit.VELOCITY)
    ours, theirs = (each.arrivals.query("second_look == 0").sort_values(["station", "time"]) for each in (small, large))
    assert ours["phase"].tolist() == theirs["phase"].tolist()
    np.testing.assert_allclose(since_s(ours) * factor, since_s(theirs), atol=0.003)
    np.testing.assert_allclose(ours["probability"], theirs["probability"], atol=0.002)
    truth = nearer(TRUTH).assign(time=kit.MIDNIGHT + (TRUTH["time"] - kit.MIDNIGHT) / factor)
    kit.assert_finds(small.events, truth, km=1 / factor, seconds=0.3 / factor)


def test_each_station_is_read_at_its_own_rate():
    slow = kit.waveforms(STATIONS[:2], TRUTH, -40, 100)
    fast = shrunk(kit.waveforms(STATIONS[2:3], TRUTH, -40, 100), 10)
    together, alone = seisml.detect(slow + fast).query("station == 'S02'"), seisml.detect(fast)
    assert together["arrival_id"].tolist() == alone["arrival_id"].tolist()
    true_s = since_s(kit.arrivals(STATIONS[2:3], TRUTH)) / 10
    assert (np.abs(true_s[:, None] - since_s(alone)).min(axis=1) < 0.015).all()


@pytest.mark.parametrize("late_s", [-0.02, -0.01, 0, 0.01])
def test_an_onset_at_the_border_of_two_tiles_is_picked_once(late_s):
    stream = kit.waveforms(STATIONS[2:3], TRUTH[:1], -60, 30)  # its P comes 0.02 s after midnight
    for trace in stream:
        trace.stats.starttime += late_s
    assert seisml.detect(stream)["phase"].tolist() == ["P", "S"]


def test_the_gate_changes_no_onset_and_spares_the_quiet(monkeypatch):
    stream = kit.waveforms(STATIONS[:2], TRUTH, -200, 128)
    source, network = load_waveforms(stream, Notes()), load_network("fusion", None, kit.CPU)[0]
    records = [
        condition(source.read("XX", name, 0, 2e9), MIDNIGHT_S - 200, 32768, 100.0, {})
        for name in STATIONS["station"][:2]
    ]
    batch, n_frames = Batch.of(records, kit.CPU), []
    dense = network.density(batch, is_gated=False) * batch.usable(1, 1)[:, None]
    forward = FusionNetwork.forward
    monkeypatch.setattr(FusionNetwork, "forward", lambda *given: n_frames.append(given[1].shape[2]) or forward(*given))
    gated = network.density(batch) * batch.usable(1, 1)[:, None]
    assert (dense > 0.5).any()
    torch.testing.assert_close(gated[dense > 0.1], dense[dense > 0.1], atol=0.01, rtol=0)
    assert (gated - dense).abs().max() < 0.1
    assert sum(n_frames) < 0.5 * 2 * 8192


@given(
    st.lists(st.tuples(st.floats(-100, 700), st.floats(1, 90)), min_size=1, max_size=4), st.sampled_from([1, 2.5, 20])
)
def test_windows_hold_every_moment_once_with_its_margins_and_little_else(cuts_s, speed):
    channel = Channel("XX", "A", "", "HHZ")
    segments = [Segment(channel, start_s, 10.0, np.zeros(round(10 * length_s))) for start_s, length_s in cuts_s]
    windows = list(windows_over(segments, (0.0, 600.0), speed, (0.0, 600.0), trims=True))
    for segment in segments:
        if 0 <= (time_s := segment.end_s - 0.01) < 600 and time_s - segment.start_s > 0.3:
            (own,) = (w for w in windows if w.tile_s[0] <= time_s < w.tile_s[1] and w.data_s[0] <= time_s < w.data_s[1])
            assert own.start_s <= max(segment.start_s, time_s - (BEFORE_S - 0.64) / speed) + 1e-6
            assert own.start_s + own.n_samples / (100 * speed) >= min(segment.end_s, time_s + AFTER_S / speed) - 1e-6
    n_recorded = sum(length_s for _, length_s in cuts_s) * 100 * speed
    assert sum(window.n_samples for window in windows) <= 2 * n_recorded + 16_000 * len(cuts_s)


@pytest.mark.parametrize("name", ["fusion", "fusion_mlp"])
def test_released_checkpoints_give_the_picks_that_the_release_gave(name):
    """The table was written by the release that wrote format 1."""
    sample = Path(__file__).parents[1] / "stored/format-1"
    picks = seisml.detect(sample / "inputs/waveforms.mseed", detector=seisml.DetectorSettings(name, sample / name))
    released = pd.read_csv(Path(__file__).with_name("released_picks.csv")).query("detector == @name")
    assert picks["arrival_id"].tolist() == released["arrival_id"].tolist()
    np.testing.assert_allclose(picks[["probability", "snr"]], released[["probability", "snr"]], rtol=2e-3)
