"""Amplitudes and gains in wrong units, and real sizes that must not be taken for them."""

import brune
import numpy as np
import obspy
import pandas as pd
import pytest

import kit
import seisml
from seisml.source.size import units
from seisml.source.size.network import with_magnitudes
from seisml.tables.bulletin import EVENT_COLUMNS, Bulletin
from seisml.tables.columns import conform, empty
from seisml.tables.sizes import SIZE_TABLES

STATIONS = kit.local_stations(5)


def amplitude_nm(ml, distance_km):
    return 10 ** (ml + 2.09 - 1.11 * np.log10(distance_km) - 0.00189 * distance_km)


def bulletin_of(time_s, ml, distance_km=25.0, factor=1.0):
    events = kit.events([(each, 0, 0, 8) for each in time_s])
    rows = events[["event_id"]].assign(ml=ml).merge(STATIONS[["station"]], how="cross")
    rows = rows.assign(
        magnitude_type="ML",
        magnitude=rows["ml"] + np.log10(factor),
        amplitude_nm=factor * amplitude_nm(rows["ml"], distance_km),
        distance_km=distance_km,
    )
    sizes = {name: empty(columns) for name, columns in SIZE_TABLES.items()}
    sizes["station_magnitudes"] = conform(rows, SIZE_TABLES["station_magnitudes"])
    return with_magnitudes(Bulletin(conform(events, EVENT_COLUMNS), sizes=sizes))


def swarm(least, n=60, apart_s=300.0):
    random = np.random.default_rng(0)
    return random.exponential(apart_s, n).cumsum(), least + random.exponential(1 / np.log(10), n)


@pytest.mark.parametrize(
    ("factor", "word"),
    [(1e-9, "impossible"), (1e-7, "impossible"), (1e-6, "impossible"), (1e-3, "small"), (1e3, "large"), (1e6, "large")],
    ids=["m", "cm", "mm", "µm", "times 1000", "times a million"],
)
def test_wrong_units_are_told(factor, word):
    bulletin = bulletin_of(*swarm(1.5), factor=factor)
    verdict = units.verdict_on(units.tally(bulletin))
    assert word in verdict.note
    events = units.under(verdict, bulletin).events
    assert (events["magnitude"].isna() | events["flags"].str.contains("doubtful_units")).all()
    assert events["magnitude"].isna().all() == (word == "impossible")


def aftershocks(main_ml, main_mw, n):
    """Just those above the completeness of their moment."""
    time_s = 60.0 * np.arange(1, n + 1)
    ml = main_mw - 4.5 - 0.75 * np.log10(time_s / 86400) + np.random.default_rng(0).exponential(0.43, n)
    return np.r_[0, time_s], np.r_[main_ml, ml.clip(max=main_ml - 0.3)]


@pytest.mark.parametrize(
    ("events", "distance_km"),
    [
        (aftershocks(6.9, 7.8, 15), 25),
        (aftershocks(6.9, 7.8, 300), 25),
        (aftershocks(6.4, 7.1, 12), 15),
        (swarm(5.0, apart_s=3e6), 25),
        (swarm(-0.5), 25),
        (swarm(-3.0), 0.3),
        (([0], [6.8]), 25),
    ],
    ids=["first minutes", "first hours", "near", "years of strong motion", "quiet boreholes", "mine", "one"],
)
def test_real_extremes_are_not_doubted(events, distance_km):
    bulletin = bulletin_of(*events, distance_km)
    assert not units.verdict_on(units.tally(bulletin))
    assert bulletin.events["magnitude"].notna().all()


def test_a_verdict_can_be_taken_back():
    bulletin = bulletin_of(*swarm(1.5, n=3))
    again = units.under(units.Verdict(), units.under(units.Verdict("wrong", withholds=True), bulletin))
    for name in ("magnitudes", "station_magnitudes"):
        pd.testing.assert_frame_equal(again.sizes[name], bulletin.sizes[name])
    assert again.events["flags"].tolist() == [""] * 3


def picks_in_metres():
    """The first event is large enough to pass for a tiny one, and has a block to itself."""
    picks = kit.arrivals(STATIONS, kit.events([(-400, 3, -4, 6), (200, -6, 5, 9), (500, 8, 7, 4)]))
    ml = picks["event_id"].map({"e0": 7.0, "e1": 3.0, "e2": 2.0})
    return picks.assign(amplitude_nm=1e-9 * amplitude_nm(ml, picks["path_km"]))


@pytest.mark.slow
def test_no_size_is_published_when_most_are_impossible(tmp_path):
    picks = picks_in_metres()
    alone = seisml.associate(picks[picks["event_id"] == "e0"], STATIONS, velocity=kit.VELOCITY)
    assert alone.events["magnitude"].tolist() == pytest.approx([-2], abs=0.1)

    archive = seisml.associate(picks, STATIONS, velocity=kit.VELOCITY, out=tmp_path / "run")
    picks.to_csv(tmp_path / "picks.csv")
    earth = (f"{name}={tmp_path}/run/{name}.csv" for name in ("stations", "velocity"))
    options = ("serve=false", "speed=max", "schedule.network_s=20", f"out={tmp_path}/live")
    kit.command("live", f"source={tmp_path}/picks.csv", *earth, *options)
    for result in (archive, seisml.Result(tmp_path / "live")):
        assert result.events["flags"].tolist() == ["impossible_size"] * 3
        assert result.events["magnitude"].isna().all()
        assert result.magnitudes.empty
        assert not any(event.magnitudes for event in obspy.read_events(result.folder / "bulletin.xml"))
        assert "impossible sizes for 2 of 3 events" in " ".join(result.notes)


@pytest.mark.parametrize("column", ["phase_amplitude", "peak_velocity_m_s", "amp"])
def test_an_amplitude_column_that_is_passed_over_is_named(column):
    picks = kit.arrivals(STATIONS, kit.events()[:1]).assign(**{column: 1e-6, "sample": 1})
    notes = seisml.associate(picks, STATIONS, velocity=kit.VELOCITY).notes
    assert any(f": {column} passed over" in note for note in notes)


@pytest.mark.slow
@pytest.mark.parametrize(("gain_factor", "flag"), [(1, ""), (1e-3, "clipped doubtful_units"), (1e9, "impossible_size")])
def test_gains_in_wrong_units(tmp_path, gain_factor, flag):
    stations = brune.ring(3, 10, 25)
    events = brune.sources(*((90 * index, 1.7 + 0.02 * index) for index in range(11)))
    waveforms, _, velocity = kit.write_inputs(tmp_path, brune.records(stations, events, range_s=(-30, 930)), stations)
    brune.inventory(stations, gain_factor=gain_factor).write(str(tmp_path / "stations.xml"), "STATIONXML")
    events.to_csv(tmp_path / "events.csv")
    inputs = (waveforms, velocity, f"stations={tmp_path}/stations.xml", f"events={tmp_path}/events.csv")
    kit.command("size", *inputs, "waveform_unit=counts", f"out={tmp_path}/out")
    assert set(seisml.Result(tmp_path / "out").events["flags"]) == {flag}
