"""The second look, and the codes that picks carry. The waveforms are simulated."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kit
import seisml
from seisml.errors import Notes
from seisml.io.bulletins import load_bulletin
from seisml.store.database import SCHEMA_VERSION, Database

STATIONS, TRUTH = kit.local_stations(7), kit.events([(0, 3, -4, 6)])
TRUE = kit.arrivals(STATIONS, TRUTH).assign(time_s=lambda table: (table["time"] - kit.MIDNIGHT).dt.total_seconds())


class Told(seisml.Detector):
    """Each record's vertical holds the probability of P, and its north that of S."""

    def probabilities(self, samples, rate_hz):
        return (samples[:2] - np.median(samples[:2], axis=1, keepdims=True)).clip(0, 1)


def stream_with(faint):
    """Clear peaks at S00 to S04, and these: (station, phase, seconds after the true time)."""
    stream = kit.waveforms(STATIONS, TRUTH, -40, 40, size=0)
    for trace in stream:
        trace.stats.location, trace.data = "00", np.random.default_rng(0).normal(0, 1e-3, trace.stats.npts)
        own = (trace.stats.station, {"Z": "P", "N": "S"}.get(trace.stats.channel[2]))
        for true in TRUE[(TRUE["station"] == own[0]) & (TRUE["phase"] == own[1])].itertuples():
            peaks = [(0.0, 0.9)] if own[0] < "S05" else [(late_s, 0.2) for *at, late_s in faint if tuple(at) == own]
            for late_s, height in peaks:
                trace.data += height * np.exp(-(((trace.times() - 40 - true.time_s - late_s) / 0.1) ** 2) / 2)
    return stream


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    stream = stream_with([("S05", "P", 0.03), ("S05", "S", -0.03), ("S06", "P", -4.0)])
    return seisml.run(stream, STATIONS, velocity=kit.VELOCITY, detector=Told(), out=tmp_path_factory.mktemp("run"))


def test_faint_peaks_at_predicted_times_join_the_event_and_change_nothing_of_it(result):
    found = result.arrivals.query("second_look == 1").merge(result.associations, on="arrival_id")
    assert found[["station", "phase_y", "time_defining"]].to_numpy().tolist() == [["S05", "P", 0], ["S05", "S", 0]]
    assert len(result.arrivals) == 12
    assert result.arrivals["time"].is_monotonic_increasing
    blind = seisml.run(stream_with([]), STATIONS, velocity=kit.VELOCITY, detector=Told()).events
    assert (result.events["n_associated"] - blind["n_associated"]).tolist() == [2]
    pd.testing.assert_frame_equal(result.events.drop(columns="n_associated"), blind.drop(columns="n_associated"))


def test_associating_them_again_does_not_take_them_for_blind_picks(result):
    again = seisml.associate(result.folder, STATIONS, velocity=kit.VELOCITY)
    assert again.events[["n_associated", "n_defining", "n_stations"]].to_numpy().tolist() == [[12, 10, 5]]
    assert again.arrivals["arrival_id"].tolist() == result.arrivals["arrival_id"].tolist()


def test_codes_and_marks_reach_quakeml_and_come_back(result):
    (event,) = result.catalog()
    ids = {(pick.phase_hint, pick.waveform_id.id.split(".", 2)[2]) for pick in event.picks}
    assert ids == {("P", "00.HHZ"), ("S", "00.HHN")}
    assert sum("second-look" in str(pick.method_id) for pick in event.picks) == 2
    read = load_bulletin(result.folder / "bulletin.xml", Notes()).arrivals
    columns = ["location", "channel", "second_look"]
    pd.testing.assert_frame_equal(read[columns].fillna(0), result.arrivals[columns])


def test_a_version_1_database_is_read_as_it_is_and_migrated_by_its_run(tmp_path):
    path = Path(shutil.copy(Path(__file__).parents[1] / "stored/format-1/live/live.sqlite", tmp_path))
    with closing(sqlite3.connect(path)) as plain:
        before = pd.read_sql("SELECT arrival_id, snr FROM picks", plain)
    for is_owner, version in ((False, 1), (True, SCHEMA_VERSION)):
        with Database(path, create=is_owner) as database:
            picks = database.table("picks")
            assert database.one("PRAGMA user_version") == version
        assert len(before)
        pd.testing.assert_frame_equal(picks[list(before)], before)
        assert (set(picks["channel"]), picks["second_look"].isna().all()) == ({""}, True)
