"""One ground motion gives one result, however its records are signed or scaled. All but Illapel is simulated."""

import copy

import numpy as np
import obspy
import pandas as pd
import pytest

import kit
import seisml
from seisml.errors import Notes
from seisml.io.inputs import load_stations, load_waveforms
from seisml.pipeline.detection import detection_stage
from seisml.settings import DetectorSettings

pytestmark = pytest.mark.filterwarnings("ignore")
STATIONS, EVENT = kit.local_stations(4), kit.events()[:1]
ORIGIN_S = EVENT["time"][0].timestamp()


def recorded(stations=STATIONS):
    start_s = ORIGIN_S - kit.MIDNIGHT.timestamp()
    stream = kit.waveforms(stations, EVENT, start_s - 60, start_s + 50)
    inventory = obspy.read_inventory().select(station="FUR", channel="HHZ")
    ours = kit.inventory(stations)
    for channel in (channel for station in ours[0] for channel in station):
        channel.response = copy.deepcopy(inventory[0][0][0].response)
    return stream, ours


def reverse(stream, inventory, codes, ways):
    """Some verticals, each in the next of these ways, with metadata that say so."""
    for number, code in enumerate(codes):
        for way in ways[number % len(ways)].split():
            for trace in stream.select(station=code, component="Z"):
                trace.data = -trace.data
            for channel in (c for n in inventory for s in n for c in s if s.code == code and c.code.endswith("Z")):
                if way == "dip":
                    channel.dip = 90
                elif way == "a0":
                    channel.response.response_stages[0].normalization_factor *= -1
                else:
                    channel.response.response_stages[0].stage_gain *= -1
                    channel.response.instrument_sensitivity.value *= -1


def arrivals(stream, inventory, array=""):
    stations, instruments = load_stations(inventory, Notes())
    waveforms, range_s = load_waveforms(stream, Notes()), (ORIGIN_S // 8 * 8 - 16, ORIGIN_S // 8 * 8 + 40)
    stations = stations.assign(array=array)
    stage = detection_stage(waveforms, stations, instruments, DetectorSettings(), kit.CPU, Notes())
    return stage.over([range_s], range_s).arrivals


@pytest.mark.parametrize("array", ["", "ARR"])
def test_reversed_verticals_give_the_same_picks_and_back_azimuths(array):
    stations = STATIONS
    if array:
        stations = stations.assign(
            **{name: c + (stations[name] - c) / 40 for name, c in (("latitude", 46.2), ("longitude", 8.2))}
        )
    stream, inventory = recorded(stations)
    plain = arrivals(stream, inventory, array)
    assert plain["azimuth_deg"].notna().sum() >= (1 if array else 4)
    reverse(stream, inventory, stations["station"], ["dip", "gain", "a0", "dip gain"])
    pd.testing.assert_frame_equal(arrivals(stream, inventory, array), plain)


def test_a_reversed_horizontal_gives_the_same_back_azimuth():
    stream, inventory = recorded(STATIONS[:2])
    plain = arrivals(stream, inventory)["azimuth_deg"].dropna()
    for trace in stream.select(component="N"):
        trace.data = -trace.data
    inventory[0][0][1].azimuth = 180
    inventory[0][1][1].response.instrument_sensitivity.value *= -1
    assert len(plain) == 2
    assert arrivals(stream, inventory)["azimuth_deg"].dropna().tolist() == pytest.approx(plain.tolist(), abs=2)


@pytest.mark.slow
def test_reversed_verticals_give_illapel_the_same_mechanism(data, tmp_path):
    folder = data / "teleseismic-p" / "illapel-2015"
    stream, inventory = obspy.read(str(folder / "waveforms" / "*")), obspy.read_inventory(folder / "stations.xml")
    plain = seisml.size(stream, inventory, folder / "event.csv", out=tmp_path / "plain").tensors
    reverse(stream, inventory, sorted({t.stats.station for t in stream})[::2], ["dip", "gain", "a0", "dip a0"])
    assert plain["constrained"].all()
    pd.testing.assert_frame_equal(
        seisml.size(stream, inventory, folder / "event.csv", out=tmp_path / "turned").tensors, plain
    )


def sized(stream, inventory, out, **options):
    result = seisml.size(stream, inventory, EVENT, velocity=kit.VELOCITY, out=out, **options)
    return result.events["magnitude"][0], " ".join(result.notes)


@pytest.fixture(scope="module")
def ml(tmp_path_factory):
    return sized(*recorded(), tmp_path_factory.mktemp("counts"))[0]


@pytest.mark.parametrize("output", ["DISP", "VEL", "ACC", None])
def test_a_stream_that_obspy_corrected_gives_the_same_ml(ml, output, tmp_path):
    stream, inventory = recorded()
    if output:
        stream.remove_response(inventory, output=output, pre_filt=(0.05, 0.1, 40, 45))
    else:
        stream.remove_sensitivity(inventory)
    magnitude, notes = sized(stream, inventory, tmp_path)
    assert magnitude == pytest.approx(ml, abs=0.03)
    assert "already corrected" in notes


def test_files_of_ground_motion_get_no_ml_until_their_unit_is_given(ml, tmp_path):
    stream, inventory = recorded()
    stream.remove_response(inventory, pre_filt=(0.05, 0.1, 40, 45))
    for trace in stream:
        trace.data *= 1e9  # about as large as the counts
    stream.write(str(files := tmp_path / "nm.mseed"), "MSEED")
    magnitude, notes = sized(files, inventory, tmp_path / "twice")
    assert np.isnan(magnitude)
    assert "from XX.S00..HHE, XX.S00..HHN, XX.S00..HHZ" in notes
    assert "waveform_unit=" in notes
    assert arrivals(files, inventory)["amplitude_nm"].isna().all()
    assert sized(files, kit.inventory(STATIONS, 1, "NM/S"), tmp_path / "once")[0] == pytest.approx(ml, abs=0.03)
    for name, stations in (("stated", inventory), ("no responses", STATIONS)):
        assert sized(files, stations, tmp_path / name, waveform_unit="nm/s")[0] == pytest.approx(ml, abs=0.03)


def test_filtered_counts_are_counts_once_that_is_stated(ml, tmp_path):
    stream, inventory = recorded()
    stream.detrend().filter("lowpass", freq=20)
    assert np.isnan(sized(stream, inventory, tmp_path / "unknown")[0])
    assert sized(stream, inventory, tmp_path / "stated", waveform_unit="counts")[0] == pytest.approx(ml, abs=0.03)


@pytest.mark.parametrize("scale", [1, 1e6, 1e9])
def test_counts_over_the_sensitivity_are_known_by_their_levels(ml, scale, tmp_path):
    stream, inventory = recorded()
    stream.detrend("linear").remove_sensitivity(inventory)
    for trace in stream:
        trace.data, trace.stats.processing = (scale * trace.data).astype("f4"), []
    assert sized(stream, inventory, tmp_path)[0] == pytest.approx(ml, abs=0.01)
