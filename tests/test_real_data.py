"""The headline figures, by the yardstick that comes with the reference data."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import kit
import seisml

pytestmark = [pytest.mark.slow, pytest.mark.renders]


def run(folder, out, waveforms=None, stations="stations.csv", **options):
    return seisml.run(
        waveforms or folder / "waveforms", folder / stations, velocity=folder / "velocity.csv", out=out, **options
    )


def test_iceland_with_stalta(shared, data, tmp_path):
    run(data / "iceland-dike-2014", tmp_path, detector="stalta")
    scores = kit.score(shared, tmp_path, data / "iceland-dike-2014")
    assert scores["matched"] >= 26
    assert scores["median_km"] <= 0.25
    ours = seisml.compare(tmp_path, data / "iceland-dike-2014", match="place").scores
    assert [ours[name] for name in ("matched", "unmatched_share")] == [
        scores[name] for name in ("matched", "unmatched_share")
    ]


def test_ridgecrest_with_defaults_and_its_magnitudes(shared, data, tmp_path):
    events = run(data / "ridgecrest-2019", tmp_path, stations="stations.xml").events
    scores = kit.score(shared, tmp_path, data / "ridgecrest-2019")
    assert scores["matched"] >= 118
    assert scores["found"] <= 250
    assert scores["median_km"] <= 1.3  # the 1-D model shifts all events alike, by 1 km
    assert scores["median_magnitude"] <= 0.2
    assert events["magnitude"].notna().all()
    assert events["magnitude"].max() == pytest.approx(6.4, abs=0.15)


def test_amatrices_tiny_events_are_sized_above_their_noise(data):
    folder = data / "amatrice-2016-dense"
    result = run(folder, None, stations="stations.xml")
    comparison = seisml.compare(result, folder, match="place")
    matched = comparison.events[comparison.events["class"] == "valid"].dropna(subset="magnitude")
    catalog = matched["match"].map(comparison.reference.set_index("event_id")["magnitude"])
    assert len(matched) >= 26
    assert np.polyfit(catalog, matched["magnitude"], 1)[0] == pytest.approx(1, abs=0.15)
    assert not result.station_health["problem"].str.contains("its amplitudes are").any()


def test_ridgecrest_picks_pass_the_control(shared, data, tmp_path):
    folder = data / "ridgecrest-picks"
    subprocess.check_call([sys.executable, shared / "scramble.py", folder, tmp_path / "scrambled"])
    earth = {"stations": folder / "stations.csv", "velocity": folder / "velocity.csv"}
    seisml.associate(folder, **earth, out=tmp_path / "real")
    scores = kit.score(shared, tmp_path / "real", folder)
    assert scores["matched"] >= 448
    assert scores["unmatched_share"] <= 0.18
    assert scores["median_km"] <= 1.2
    assert len(seisml.associate(tmp_path / "scrambled", **earth).events) <= 1


def test_the_analysts_global_bulletin(shared, data, tmp_path):
    folder = data / "ueb-2010-05-20"
    seisml.associate(folder, folder / "stations.csv", out=tmp_path)
    scores = kit.score(shared, tmp_path, folder, "--ecs")
    assert scores["matched"] == 19
    assert scores["unmatched"] <= 3
    assert scores["median_km"] <= 18
    assert scores["median_magnitude"] <= 0.2
    assert seisml.compare(tmp_path, folder).scores["matched"] == scores["matched"]


@pytest.mark.parametrize("name", ["yka", "grf"])
def test_real_arrays_point_at_their_teleseism(data, name):
    folder = data / "arrays" / name
    picks, true = (
        seisml.detect(folder / "waveforms", folder / "stations.csv"),
        pd.read_csv(folder / "event.csv").iloc[0],
    )
    pick = picks.iloc[(picks["time"] - pd.Timestamp(true["predicted_p_time"])).abs().argmin()]
    assert pick["azimuth_deg"] == pytest.approx(true["predicted_azimuth_deg"], abs=5)
    assert pick["slowness_s_deg"] == pytest.approx(true["predicted_slowness_s_deg"], abs=1)
