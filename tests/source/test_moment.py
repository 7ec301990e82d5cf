"""Mw from spectra, and whose waves a magnitude is measured on."""

from dataclasses import replace

import brune
import obspy
import pandas as pd
import pytest
from obspy.io.quakeml.core import _validate

import kit
import seisml
from seisml.io import quakeml
from seisml.source.size import units
from seisml.source.size.motion import OTHERS_WAVES
from seisml.tables.columns import conform
from seisml.tables.sizes import SIZE_TABLES

LOCAL, REGIONAL, VOLCANO = brune.ring(5, 20, 70), brune.ring(5, 150, 450), brune.ring(5, 1, 4)


def simulated(stations, events, sensor, **options):
    return brune.sized(
        stations, events, brune.records(stations, events, sensor, **options), brune.inventory(stations, sensor)
    )


def of_type(bulletin, kind):
    return bulletin.sizes["magnitudes"].query("magnitude_type == @kind").set_index("event_id")["magnitude"]


@pytest.mark.parametrize(
    ("stations", "sensor", "mw", "options"),
    [
        (LOCAL, "HH", 2.5, {}),
        (LOCAL, "HH", 4.0, {"stress_pa": 3e7}),
        (LOCAL, "EH", 4.7, {}),
        (LOCAL, "HN", 5.5, {"stress_pa": 3e5}),
        (LOCAL, "HN", 6.5, {}),
        (LOCAL, "HN", 7.2, {"range_s": (-70, 180)}),
        (REGIONAL, "HH", 5.0, {"range_s": (-70, 260), "rate_hz": 40.0}),
        (REGIONAL, "HN", 7.8, {"range_s": (-70, 400), "rate_hz": 40.0}),
        (VOLCANO, "EH", 1.5, {"range_s": (-30, 20), "rate_hz": 250.0}),
    ],
)
def test_a_brune_source_gives_its_moment(stations, sensor, mw, options):
    events = brune.sources((0, mw), depth_km=2.0 if stations is VOLCANO else 8.0)
    bulletin = simulated(stations, events, sensor, **options)
    assert of_type(bulletin, "Mw")["e0"] == pytest.approx(mw, abs=0.1 if mw < 7 else 0.2)
    assert bulletin.events["magnitude_type"][0] == "Mw" or mw < 6  # ML has saturated


def test_the_preferred_magnitudes_rank_the_events_through_the_change_of_scale():
    events = brune.sources(*((400 * index, 4 + index / 2) for index in range(7)))
    one_by_one = (
        simulated(LOCAL[:3], events[i : i + 1], "HN", range_s=(400 * i - 70, 400 * i + 120)) for i in range(7)
    )
    found = pd.concat([each.events for each in one_by_one])
    assert (found["magnitude"].diff()[1:] > 0).all()
    assert found["magnitude_type"].tolist()[::6] == ["ML", "Mw"]


def test_a_geophone_of_unknown_corner_gives_no_moment():
    events = brune.sources((0, 4.0))
    bulletin = brune.sized(
        LOCAL, events, brune.records(LOCAL, events, "EH"), brune.inventory(LOCAL, "EH", with_poles=False)
    )
    readings = bulletin.sizes["station_magnitudes"].query("magnitude_type == 'Mw'")
    assert set(readings["excluded"]) == {"short-period sensor with gain only"}


def test_clipped_records_are_left_out_and_counted():
    events = brune.sources((0, 6.8))
    clipped = brune.records(LOCAL, events)
    alone = brune.sized(LOCAL, events, clipped, brune.inventory(LOCAL))
    assert (alone.events["magnitude"].isna().all(), alone.events["flags"][0]) == (True, "clipped")
    count, bound = units.notes_on(units.tally(alone))
    assert count.endswith("lower bounds come from 5 clipped records of 1 event")
    assert "e0 (at least ML" in bound

    one = LOCAL[-1:]
    inventory = brune.inventory(LOCAL)
    inventory[0][-1].channels += brune.inventory(one, "HN")[0][0].channels
    helped = brune.sized(LOCAL, events, clipped + brune.records(one, events, "HN"), inventory).events.iloc[0]
    assert (helped["magnitude_type"], helped["flags"]) == ("Mw", "single_station_magnitude")
    assert helped["magnitude"] == pytest.approx(6.8, abs=0.25)


@pytest.mark.parametrize("delay_s", [2, 5, 9])
@pytest.mark.parametrize("small_is_first", [True, False])
def test_a_small_event_never_takes_the_size_of_a_large_one(delay_s, small_is_first):
    small_s = -delay_s if small_is_first else delay_s
    events, inventory = brune.sources((0, 6.0), (small_s, 3.0)), brune.inventory(LOCAL, "HN")
    stream = brune.records(LOCAL, events, "HN")
    both = brune.sized(LOCAL, events, stream, inventory)
    assert both.events["magnitude"][0] == pytest.approx(6.0, abs=0.2)
    assert not (both.sizes["magnitudes"].query("event_id == 'e1'")["magnitude"] > 3.6).any()
    apart = brune.sized(LOCAL, events, stream, inventory, own=["e1"]).sizes["station_magnitudes"]
    pd.testing.assert_frame_equal(apart, both.select(both.events["event_id"] == "e1").sizes["station_magnitudes"])


def test_an_aftershock_that_stands_clear_keeps_its_size():
    bulletin = simulated(LOCAL, brune.sources((0, 5.5), (40, 4.8)), "HN")
    assert of_type(bulletin, "Mw").tolist() == pytest.approx([5.5, 4.8], abs=0.2)


def test_a_large_event_whose_window_is_still_open_is_not_taken_for_its_foreshock():
    events = brune.sources((0, 6.5), (-3, 3.0))
    stream = brune.records(LOCAL, events, "HN", range_s=(-70, 13))
    assert not (brune.sized(LOCAL, events, stream, brune.inventory(LOCAL, "HN")).events["magnitude"][1] > 3.6)


@pytest.mark.parametrize("start_s", [300, -12])  # the second puts a block's seam between the two
def test_amplitudes_of_arrivals_in_a_larger_events_coda_give_no_magnitude(start_s):
    stations = kit.local_stations()
    truth = kit.events([(start_s + after_s, 3.0, -4.0, 6.0) for after_s in (-30, 25, 200)])
    picks = kit.arrivals(stations, truth)
    # The second is read at the level of the first one's coda; the third is as loud, but that coda has gone.
    picks["amplitude_nm"] = picks["event_id"].map({"e0": 4e7, "e1": 4e5, "e2": 4e5}) / picks["path_km"]
    result = seisml.associate(picks, stations, velocity=kit.VELOCITY)
    assert result.events["magnitude"].isna().tolist() == [False, True, False]
    assert set(result.station_magnitudes["excluded"]) == {"", OTHERS_WAVES}


def test_quakeml_keeps_the_mw_of_spectra_apart_from_the_tensors(tmp_path):
    bulletin = simulated(LOCAL, brune.sources((0, 5.4)), "HH")
    assert {"", "clipped"} <= set(bulletin.sizes["station_magnitudes"].query("magnitude_type == 'Mw'")["excluded"])
    tensor = {column.name: 1.0 for column in SIZE_TABLES["tensors"]} | {"event_id": "e0", "reason": "", "mw": 7.0}
    bulletin = replace(
        bulletin, sizes=bulletin.sizes | {"tensors": conform(pd.DataFrame([tensor]), SIZE_TABLES["tensors"])}
    )
    (tmp_path / "one.xml").write_text("".join(quakeml.document(bulletin)), encoding="utf-8")
    assert _validate(str(tmp_path / "one.xml"))
    event = obspy.read_events(tmp_path / "one.xml")[0]
    assert event.preferred_magnitude().mag == bulletin.events["magnitude"][0]
    assert event.focal_mechanisms[0].moment_tensor.moment_magnitude_id.get_referred_object().mag == 7.0
