"""One ground motion gives the same channels, however its sensors are tilted, named or listed."""

import copy

import numpy as np
import obspy
import pandas as pd
import pytest
from obspy.signal.rotate import rotate2zne

import kit
import seisml
from seisml.detectors.conditioning import sensors
from seisml.errors import Notes
from seisml.io.inputs import load_stations, load_waveforms
from seisml.pipeline.metadata import resolve
from seisml.pipeline.sites import match_sites
from seisml.tables.channels import is_usable
from seisml.tables.colocated import Colocated
from seisml.tables.waveforms import Channel, Segment, instrument_at

pytestmark = pytest.mark.filterwarnings("ignore")
STATIONS, EVENT, NOW_S = kit.local_stations(4), kit.events([(0, 3, -4, 6)]), kit.MIDNIGHT.timestamp()
AZIMUTHS_DEG, DIP_DEG, GAINS = (90, 330, 210), -35.26, (1, 2, -0.5)


def recorded(n_stations=1):
    return kit.waveforms(STATIONS[:n_stations], EVENT, -30, 30), kit.inventory(STATIONS[:n_stations])


def resolved(stream, inventory):
    (stations, instruments), waveforms = load_stations(inventory, notes := Notes()), load_waveforms(stream, Notes())
    return resolve(waveforms, instruments, match_sites(waveforms.extents, stations, notes), "counts", notes), list(
        notes
    )


def best_sensor(waveforms):
    return sensors(waveforms.read("XX", "S00", NOW_S - 30, NOW_S + 30), waveforms.instruments)[0]


def tilted(names, gains=GAINS):
    stream, inventory = recorded()
    angles = [(azimuth_deg, DIP_DEG) for azimuth_deg in AZIMUTHS_DEG]
    rows = rotate2zne(*(x for trace, own in zip(stream, angles, strict=True) for x in (trace.data, *own)), inverse=True)
    for trace, channel, row, name, own, gain in zip(stream, inventory[0][0], rows, names, angles, gains, strict=True):
        trace.data, trace.stats.channel, channel.code = gain * row, f"HH{name}", f"HH{name}"
        (channel.azimuth, channel.dip), channel.response = own, copy.deepcopy(channel.response)
        channel.response.instrument_sensitivity.value *= gain
    return stream, inventory


@pytest.mark.parametrize("names", ["UVW", "123", "ZNE"])
def test_a_tilted_sensor_gives_the_grounds_own_components(names):
    waveforms, notes = resolved(*tilted(names))
    for channel, (segment,), true in zip(*best_sensor(waveforms), recorded()[0], strict=True):
        gain = instrument_at(waveforms.instruments, channel, NOW_S).counts_per_m_s(1.0)
        assert str(channel) == true.id
        assert segment.samples / gain.real == pytest.approx(true.data / 1e9, abs=1e-11)
    assert ["rotated" in note for note in notes] == [True]


def test_u_v_and_w_with_no_metadata_give_the_vertical():
    channels, rows = best_sensor(resolved(tilted("UVW", (1, 1, 1))[0], STATIONS[:1])[0])
    assert [channel.channel for channel in channels] == ["HHZ", "HH1", "HH2"]
    assert rows[0][0].samples == pytest.approx(recorded()[0][0].data, abs=0.01)


def test_tilted_components_that_are_clipped_or_incomplete_give_no_amplitude():
    stream, inventory = tilted("UVW")
    stream[0].data[4000:4010] = 5e4
    assert [len(segment.samples) for segment in best_sensor(resolved(stream, inventory)[0])[1][0]] == [4000, 1990]
    waveforms, (note,) = resolved(stream[:2], inventory)
    assert not any(
        instrument_at(waveforms.instruments, c, NOW_S).counts_per_m_s for c in best_sensor(waveforms)[0] if c
    )
    assert "XX.S00..HHU, XX.S00..HHV: they are tilted" in note


@pytest.mark.parametrize(
    "expected",
    [
        ["39.HHZ 38.HHN 37.HHE", "49.HHZ 48.HHN 47.HHE"],
        ["01.HHZ 03.HHN 05.HHE", "02.HHZ 04.HHN 06.HHE"],
        ["00.HHZ 00.HHN 00.HHE", "10.HHZ 10.HH1 10.HH2"],
        [".DP2 .DP3 .DP4"],
        [".DP3 .DP1 .DP2"],
        ["J.SBZ J.SBN J.SBE", "J.S_Z J.S_N J.S_E", "J.A_Z J.A_N J.A_E"],
    ],
)
def test_channels_are_sorted_into_sensors_and_components(expected):
    named = [tuple(Channel("", "A", *name.replace("_", " ").split(".")) for name in own.split()) for own in expected]
    segments = [Segment(channel, 0, 100, np.ones(99)) for channel in sorted(c for own in named for c in own)]
    assert all(is_usable(segment.channel.channel, 100) for segment in segments)
    assert [channels for channels, _ in sensors(segments, {})] == named


def test_seisans_sample_is_picked_and_traces_with_no_codes_are_refused():
    samples = f"{obspy.__path__[0]}/io"
    assert seisml.detect(f"{samples}/seisan/tests/data/9701-30-1048-54S.MVO_21_1")["station"].nunique() >= 6
    for source in (path := f"{samples}/win/tests/data/10030302.00", obspy.read(path)):
        with pytest.raises(seisml.InputError, match=r"without a station code.*Name them"):
            seisml.detect(source)


def test_channels_with_no_response_are_named_and_blank_codes_find_theirs():
    stream, inventory = recorded(4)
    stream[0].stats.channel, inventory[0][1][0].end_date = "SHZ", obspy.UTCDateTime(NOW_S - 999)
    inventory[0][2][0].location_code = "00"
    for trace in stream.select(station="S03"):
        trace.stats.network = ""
    checked = seisml.check(stream, inventory, velocity=kit.VELOCITY)
    missing = [note.split(": ")[0].split("from ")[1] for note in checked.notes if "are missing" in note]
    assert missing == ["XX.S00..SHZ", "XX.S01..HHZ"]
    assert "Responses: 10 channels of the 12 recorded" in checked.summary


def twice(table):
    return pd.concat([table, table.assign(network="YY")], ignore_index=True)


def test_waveforms_under_two_network_codes_count_once_and_fill_each_others_gaps():
    stream, inventory = recorded(4)
    plain = seisml.run(stream, inventory, velocity=kit.VELOCITY)
    other, inventory.networks = stream.copy(), [*inventory, copy.deepcopy(inventory[0])]
    for trace in other:
        trace.stats.network = inventory[1].code = "YY"
    stream.select(station="S01").trim(endtime=obspy.UTCDateTime(NOW_S - 20))
    result = seisml.run(stream + other, inventory, velocity=kit.VELOCITY)
    assert plain.events["n_stations"].tolist() == [4]
    pd.testing.assert_frame_equal(result.events, plain.events)
    assert any("YY.S00 as XX.S00" in note for note in result.notes)


def test_picks_under_two_network_codes_count_once(tmp_path):
    picks, options = kit.arrivals(STATIONS, EVENT).drop(columns=["path_km", "back_deg"]), {"velocity": kit.VELOCITY}
    both = twice(picks)[1:]
    both.loc[both["network"] == "YY", "time"] += pd.Timedelta(seconds=0.02)
    result = seisml.associate(both, twice(STATIONS), **options)
    assert result.events[["n_stations", "n_associated"]].to_numpy().tolist() == [[4, 8]]
    assert len(result.arrivals) == 8
    EVENT.to_csv(tmp_path / "reference_events.csv")
    both.to_csv(tmp_path / "reference_picks.csv")
    located = seisml.locate(tmp_path, twice(STATIONS), **options)
    assert located.events[["n_stations", "n_associated"]].to_numpy().tolist() == [[4, 8]]


def test_the_code_that_has_data_stays_and_lines_of_nodes_stay_apart():
    listed = kit.checked(twice(STATIONS))
    assert set(Colocated.of(listed, listed[4:], Notes()).stations["network"]) == {"YY"}
    line = pd.DataFrame({"network": "1", "station": list("1234"), "latitude": 46.0, "elevation_m": 0.0})
    line["longitude"] = 8 + 0.0003 * line.index
    nodes = kit.checked(pd.concat([line, line.assign(network="2", latitude=46.0002)], ignore_index=True))
    assert len(Colocated.of(nodes, nodes, Notes()).stations) == 8
