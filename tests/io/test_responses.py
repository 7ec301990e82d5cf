"""Responses against ObsPy's evalresp, and inventories that repeat themselves."""

import copy
import re
from pathlib import Path

import numpy as np
import obspy
import pytest
from obspy.core.inventory import InstrumentSensitivity, PolesZerosResponseStage, Response, ResponseStage

import kit
from seisml.errors import Notes
from seisml.io.inputs import load_stations
from seisml.io.responses import resolve
from seisml.tables.waveforms import instrument_at

pytestmark = pytest.mark.filterwarnings("ignore")
SAMPLES = Path(obspy.__file__).parent
HZ = np.array([0.05, 0.3, 1.0, 4.0])


def sample(path):
    inventory = obspy.read_inventory(SAMPLES / path)
    del inventory.networks[1:], inventory[0].stations[1:], inventory[0][0].channels[1:]
    return inventory, inventory[0][0][0].response


def epoch_of(inventory):
    ((epoch,),) = load_stations(inventory, Notes())[1].values()
    return epoch


def over_evalresp(inventory, response):
    return epoch_of(inventory).counts_per_m_s(HZ) / response.get_evalresp_response_for_frequencies(HZ, "VEL")


@pytest.mark.parametrize("turn_deg", [0, 180])
def test_a_response_list_agrees_with_evalresp(turn_deg):
    inventory, response = sample("core/tests/data/IM_IL31__BHZ.xml")
    for element in response.response_stages[0].response_list_elements:
        element.phase = element.phase - turn_deg
    assert over_evalresp(inventory, response) == pytest.approx(np.ones(4), abs=0.03)
    epoch = epoch_of(inventory)
    assert (epoch.has_shape, epoch.polarity) == (True, -1 if turn_deg else 1)
    # The list falls by a million at the Nyquist frequency, and dividing by that would leave only noise.
    gains = np.abs(epoch.counts_per_m_s(np.array([10.0, 19.99, 50.0])))
    assert gains.min() > gains[0] / 300


@pytest.mark.parametrize(("gain", "a0"), [(1, 1), (-1, 1), (1, -1), (-1, -1)])
def test_the_signs_of_gain_and_a0_agree_with_evalresp(gain, a0):
    inventory = obspy.read_inventory().select(station="FUR", channel="HHZ")
    response = inventory[0][0][0].response
    sensor = response.response_stages[0]
    sensor.normalization_frequency = sensor.stage_gain_frequency = response.instrument_sensitivity.frequency
    sensor.stage_gain *= gain
    sensor.normalization_factor *= a0
    for overall in {1, gain * a0}:
        response.instrument_sensitivity.value = overall * abs(response.instrument_sensitivity.value)
        assert np.angle(over_evalresp(inventory, response), deg=True) == pytest.approx(np.zeros(4), abs=2)
        assert epoch_of(inventory).polarity == gain * a0


def test_a_negative_a0_that_undoes_a_zero_in_the_right_half_plane_reverses_nothing():
    inventory = obspy.read_inventory().select(station="FUR", channel="HHZ")
    before, sensor = epoch_of(copy.deepcopy(inventory)), inventory[0][0][0].response.response_stages[0]
    sensor.zeros = [*sensor.zeros, 999 + 0j]
    sensor.normalization_factor /= -999
    assert epoch_of(inventory).polarity == 1
    assert epoch_of(inventory).counts_per_m_s(HZ) == pytest.approx(before.counts_per_m_s(HZ), rel=0.03)


def sample_epochs():
    """Each channel of ground motion that has stages, in every inventory among ObsPy's sample files."""
    kinds = re.compile(rb"^\d{6}V|FDSNStationXML|<xseed|<Inventory|:inventory")
    for path in sorted(path for path in SAMPLES.glob("**/data/**/*") if path.is_file()):
        with path.open("rb") as file:
            if not kinds.search(file.read(2000)):
                continue
        try:
            inventory = obspy.read_inventory(path)
        except Exception:  # some are broken on purpose
            continue
        for channel in (channel for network in inventory for station in network for channel in station):
            stages = channel.response.response_stages if channel.response else []
            if stages and re.fullmatch(r"N?M(/S.*)?", (stages[0].input_units or "").upper()):
                yield path.name, channel


def test_every_epoch_of_obspys_samples_agrees_with_evalresp_or_is_named():
    n_agreeing, named = 0, set()
    for name, channel in sample_epochs():
        resolved, hz = resolve(channel.response), np.geomspace(0.002, 0.35, 23) * (channel.sample_rate or 20)
        if resolved.remark:
            named.add(name)
        if not resolved.remark or resolved.remark.endswith("the stages are used"):
            theirs = channel.response.get_evalresp_response_for_frequencies(hz, hide_sensitivity_mismatch_warning=True)
            assert abs(resolved.counts_per_m_s(hz) / theirs) == pytest.approx(np.ones(23), abs=0.02), name
            n_agreeing += 1
    assert n_agreeing > 400
    assert {"public-id-slash.xml", "zero_poles_and_zeros.sc3ml", "issue3275.xml"} <= named
    assert len(named) < 15


def test_a_filter_delay_that_the_file_leaves_uncorrected_does_not_shift_the_record():
    inventory, response = sample("io/xseed/tests/data/BN.LPW._.BHE.dataless")
    hz = np.array([1.0, 1.01])
    theirs, ours = response.get_evalresp_response_for_frequencies(hz), epoch_of(inventory).counts_per_m_s(hz)
    delays_s = [np.angle(values[0] / values[1]) / (2 * np.pi * 0.01) for values in (theirs, ours)]
    assert delays_s[0] > 3
    assert abs(delays_s[1]) < 0.05


def staged(overall=6e8, gains=(1500.0, 4e5), a0=1.0, unit="M/S"):
    """A 120 s seismometer and its digitiser, whose true gain is 6e8 counts per m/s."""
    poles, inventory = [-0.037 + 0.037j, -0.037 - 0.037j], kit.inventory(kit.local_stations(1), channels=["HHZ"])
    stages = [PolesZerosResponseStage(1, gains[0], 1, "M/S", "V", "LAPLACE (RADIANS/SECOND)", 1, [0j, 0j], poles, a0)]
    stages += [ResponseStage(2, gain, 1, "V", "COUNTS") for gain in gains[1:]]
    sensitivity = overall and InstrumentSensitivity(overall, 1, unit, "COUNTS")
    inventory[0][0][0].response = Response(instrument_sensitivity=sensitivity, response_stages=stages)
    return inventory


@pytest.mark.parametrize(
    ("faults", "gain", "said"),
    [
        ({}, 6e8, ""),
        ({"overall": None}, 6e8, ""),
        ({"overall": 0.6, "unit": "NM/S"}, 6e8, ""),
        ({"overall": 1.5e8}, 6e8, "the stages are used"),
        ({"gains": (1500.0,)}, 6e8, "lack the digitiser"),
        ({"gains": (1.0, 1.0)}, 6e8, "lack their gains"),
        ({"a0": 39.5}, 6e8, "normalisation"),
        ({"overall": None, "gains": (1500.0,)}, None, "no magnitude"),
        ({"unit": "M/S**2"}, None, "no magnitude"),
    ],
)
def test_stages_against_the_overall_sensitivity(faults, gain, said):
    ((epoch,),) = load_stations(staged(**faults), notes := Notes())[1].values()
    found = epoch.counts_per_m_s and abs(epoch.counts_per_m_s(np.array(3.0)))
    assert found == (gain and pytest.approx(gain, rel=0.01))
    assert [said in note and note.endswith("XX.S00..HHZ") for note in notes] == [True] * bool(said)


@pytest.mark.parametrize("order", [1, -1])
def test_of_overlapping_epochs_the_later_holds_and_of_simultaneous_ones_neither(order):
    station, time = kit.local_stations(1), obspy.UTCDateTime
    spans = [(1e9, 0, None), (4e9, 1000, 2000), (2e9, 3000, None), (3e9, 3000, 4000)]
    inventory = obspy.Inventory()
    for gain, start_s, end_s in spans[::order]:
        inventory += kit.inventory(
            station, gain, channels=["HHZ"], start_date=time(start_s), end_date=end_s and time(end_s)
        )
    instruments = load_stations(inventory, notes := Notes())[1]
    epochs = [instrument_at(instruments, *instruments, time_s) for time_s in (500, 1500, 2500, 3500, 4500)]
    assert [e.counts_per_m_s and abs(e.counts_per_m_s(1.0)) for e in epochs] == [1e9, 4e9, 1e9, None, 2e9]
    assert [note.endswith("XX.S00..HHZ") for note in notes] == [True, True]


@pytest.mark.parametrize(
    ("elevation_m", "depth_m", "sensor_m"),
    [(-25, 0, -25), (475, 300, 475), (775, 300, 475), (773, 300, 473), (0, 0, 775), (2, 0, 775), (900, 0, 900)],
)
def test_a_channels_elevation_is_its_sensors_unless_it_is_the_grounds_or_blank(elevation_m, depth_m, sensor_m):
    inventory = kit.inventory(kit.local_stations(1).assign(elevation_m=775.0))
    for channel in inventory[0][0]:
        channel.elevation, channel.depth = elevation_m, depth_m
    assert load_stations(inventory, Notes())[0]["elevation_m"].tolist() == [sensor_m]


def test_sac_files_give_each_channel_once_and_hide_no_response(tmp_path):
    for number, (channel, depth_m, azimuth_deg) in enumerate(
        [("ENZ", 0, 0), *[("HHZ", 50, 0)] * 3, ("HHN", 50, 0), ("HHN", 50, 30)]
    ):
        header = {
            "stla": 46,
            "stlo": 8,
            "stel": 500,
            "stdp": depth_m,
            "cmpaz": azimuth_deg,
            "cmpinc": 90 * (channel == "HHN"),
        }
        codes = {"network": "XX", "station": "S00", "channel": channel, "sampling_rate": 100, "sac": header}
        obspy.Trace(np.ones(9, "f4"), codes).write(str(tmp_path / f"{number}.sac"), "SAC")
    stations, instruments = load_stations(tmp_path, notes := Notes())
    assert stations["elevation_m"].tolist() == [450]
    assert [len(epochs) for epochs in instruments.values()] == [1, 1, 1]
    assert any("another orientation" in note and note.endswith("used: XX.S00..HHN") for note in notes)

    place = kit.local_stations(1).assign(latitude=46, longitude=8, elevation_m=500)
    kit.inventory(place, start_date=obspy.UTCDateTime(0)).write(str(tmp_path / "z.xml"), "STATIONXML")
    assert load_stations(tmp_path, Notes())[1]["XX", "S00", "", "HHZ"][0].counts_per_m_s
