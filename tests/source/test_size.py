import numpy as np
import obspy
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy.imaging.scripts.mopad import MomentTensor
from obspy.io.quakeml.core import _validate
from obspy.signal.invsim import corn_freq_2_paz

import kit
import seisml
from seisml.earth.velocity import standard_model
from seisml.source.screening import annotated, near_sea, screened_reasons
from seisml.source.size import inversion, mechanism, rays
from seisml.source.size.long_period import PWave, moment_magnitude
from seisml.source.size.motion import Trace, wood_anderson
from seisml.source.size.network import network_magnitudes, preferred
from seisml.source.size.scales import Scales
from seisml.store.fits import veith_clawson
from seisml.tables.bulletin import EVENT_COLUMNS, Bulletin
from seisml.tables.columns import conform
from seisml.tables.sizes import TENSOR_PARTS
from seisml.tables.waveforms import Channel, Instrument, Segment

STATIONS = kit.local_stations()
SCALES = Scales((1.11, 0.00189, -2.09), veith_clawson())
FLAT = Instrument(-np.inf, np.inf, 0, -90, lambda frequency_hz: np.ones_like(frequency_hz, complex), True)


def fault(strike, dip, rake):
    return np.array(MomentTensor([strike, dip, rake]).get_M(system="NED"))


def test_richters_definition():
    """1 mm on a Wood-Anderson record, magnified 2,080 times, at 100 km is magnitude 3."""
    assert SCALES.ml(np.array(1e6 / 2080), np.array(100.0)) == pytest.approx(3, abs=0.01)


def test_the_wood_anderson_record_is_obspys():
    trace = obspy.read()[0].detrend().taper(0.05)
    ours = Trace(Segment(Channel("", "", "", "HHZ"), 0, 100, trace.data.copy()), FLAT).through(wood_anderson).samples
    theirs = trace.simulate(paz_simulate=corn_freq_2_paz(1.25, 0.7) | {"zeros": [0j]}, taper=False).data
    assert np.ptp(ours) == pytest.approx(np.ptp(theirs), rel=0.01)


@pytest.mark.slow
def test_ml_survives_clipped_dead_and_mis_scaled_channels(tmp_path):
    def sizes(stream, **options):
        return seisml.run(stream, kit.inventory(STATIONS), velocity=kit.VELOCITY, **options)

    stream = kit.waveforms(STATIONS, kit.events(), size=1e5)
    clean = sizes(stream)
    for trace in stream.select(station="S01"):
        trace.data = trace.data.clip(-1500, 2500)
    for trace in stream.select(station="S02"):
        trace.data *= 40
    stream.select(station="S03", component="N")[0].data[:] = 0
    spoilt = sizes(stream, out=tmp_path)
    assert spoilt.events["magnitude"].to_numpy() == pytest.approx(clean.events["magnitude"], abs=0.07)
    excluded = spoilt.station_magnitudes.query("excluded != ''")
    assert set(zip(excluded["station"], excluded["excluded"], strict=True)) == {("S01", "clipped"), ("S02", "outlier")}
    assert sizes(stream, ml_terms=[1.11, 0.00189, -1.09]).events["magnitude"].to_numpy() == pytest.approx(
        spoilt.events["magnitude"] + 1,
        abs=0.011,  # both are rounded to 0.01
    )

    assert _validate(str(tmp_path / "bulletin.xml"))
    event = obspy.read_events(tmp_path / "bulletin.xml")[0]
    assert (event.preferred_magnitude().mag, event.preferred_magnitude().station_count) == (
        spoilt.events["magnitude"][0],
        6,
    )
    assert len(event.station_magnitudes) == len(event.amplitudes) == 8


def test_a_clipped_pick_has_no_amplitude_for_a_later_step_to_size_it_by():
    stream = kit.waveforms(STATIONS[:2], kit.events(kit.SOURCES[2:]), 10, 100, size=1e5)
    for trace in stream.select(station="S01"):
        trace.data = trace.data.clip(-1500, 2500)
    picks = seisml.detect(stream, kit.inventory(STATIONS[:2])).query("phase == 'S'")
    assert picks.groupby("station")["amplitude_nm"].count().tolist() == [1, 0]


@pytest.mark.slow
def test_an_accelerometer_gives_the_seismometers_ml():
    stream = kit.waveforms(STATIONS, kit.events(), size=1e5)
    velocity = seisml.run(stream, kit.inventory(STATIONS), velocity=kit.VELOCITY).events
    acceleration = seisml.run(
        stream.differentiate(), kit.inventory(STATIONS, units="M/S**2"), velocity=kit.VELOCITY
    ).events
    assert acceleration["magnitude"].to_numpy() == pytest.approx(velocity["magnitude"], abs=0.03)


@pytest.mark.parametrize(("gain", "why"), [(None, "no instrument responses"), (1.0, "impossible sizes")])
def test_an_empty_magnitude_comes_with_its_reason(gain, why):
    stations = kit.inventory(STATIONS, gain) if gain else STATIONS
    result = seisml.run(kit.waveforms(STATIONS, kit.events(), size=1e5), stations, velocity=kit.VELOCITY)
    assert result.events["magnitude"].isna().tolist() == [True] * 3
    assert why in str(result)


@pytest.mark.parametrize(
    ("values", "best"),
    [
        ({"ML": (3.0, 9), "mb": (3.4, 2)}, "ML"),
        ({"ML": (4.0, 1), "mb": (4.4, 8)}, "mb"),
        ({"ML": (4.9, 3), "Mw": (4.6, 3)}, "ML"),
        ({"ML": (6.0, 3), "Mw": (6.5, 3)}, "Mw"),
        ({"ML": (6.0, 3), "Mw": (6.5, 1)}, "ML"),
        ({"mb": (6.0, 20), "Mwp": (6.7, 9), "Mwpd": (6.6, 9)}, "Mwp"),
        ({"mb": (6.5, 20), "Mwp": (8.3, 9), "Mwpd": (9.0, 7)}, "Mwpd"),
    ],
)
def test_the_preferred_type_follows_size_and_distance(values, best):
    rows = [("e", kind, value, "") for kind, (value, count) in values.items() for _ in range(count)]
    magnitudes, _ = network_magnitudes(
        pd.DataFrame(rows, columns=["event_id", "magnitude_type", "magnitude", "excluded"])
    )
    assert preferred(magnitudes)["magnitude_type"]["e"] == best


def test_regions_the_sea_flag_and_the_papers_screen():
    rows = [
        ("tohoku", 38.3, 142.4, 24, 9.0, 40),
        ("tibet", 33, 88, 10, 7.5, 40),
        ("fiji", -21, -179, 600, 7.5, 40),
        ("odd", 38.3, 142.4, 10, 4, 2),
    ]
    events = conform(
        pd.DataFrame(rows, columns=["event_id", "latitude", "longitude", "depth_km", "magnitude", "n_stations"]),
        EVENT_COLUMNS,
    )
    magnitudes = pd.DataFrame(
        {
            "event_id": ["odd", "odd", "tibet", "tibet"],
            "magnitude_type": ["mb", "ML"] * 2,
            "magnitude": [4.0, 2.9, 6.0, 7.5],
        }
    )
    events = annotated(Bulletin(events, sizes={"magnitudes": magnitudes})).events
    assert events["flags"].tolist() == ["large_shallow_sea", "", "", "mb_ml_mismatch"]
    assert (screened_reasons(events) != "").tolist() == [False, False, False, True]
    assert events["region"][1] == "XIZANG"
    assert near_sea(pd.DataFrame({"latitude": [-33.4, -31.4], "longitude": [-70.9, -64.2]})).tolist() == [True, False]


@given(st.floats(0, 360), st.floats(5, 85), st.floats(-175, 175), st.floats(0, 45))
def test_nodal_planes_and_the_kagan_angle(strike, dip, rake, turn):
    tensor = fault(strike, dip, rake)
    for plane in mechanism.nodal_planes(tensor):
        assert fault(*plane) == pytest.approx(tensor, abs=1e-4)
    assert mechanism.kagan_angle_deg(tensor, fault((strike + turn) % 360, dip, rake)) == pytest.approx(turn, abs=0.01)
    assert mechanism.from_catalog(mechanism.to_catalog(tensor)) == pytest.approx(tensor)


@given(st.floats(0.001, 0.15))
def test_the_free_surface_conserves_energy_and_gives_the_textbook_pp(p):
    rock = rays.Rock(6.0, 3.5)
    motion, slowness, _ = rays.free_surface(np.array([p]), rock)
    flux = (motion[0] ** 2).sum(1) * np.array([6.0, 6.0, 3.5]) ** 2 * np.abs(slowness[0, :, 1])
    assert flux[1] + flux[2] == pytest.approx(flux[0])
    mixed, plain = 4 * p**2 * slowness[0, 1, 1] * slowness[0, 2, 1], (1 / 3.5**2 - 2 * p**2) ** 2
    assert motion[0, 1, 0] / motion[0, 0, 0] == pytest.approx((mixed - plain) / (mixed + plain))


def noisy_waves(tensor, azimuths_deg):
    """Made in the time domain, at another rate and with another pulse than the inversion's own."""
    model, random, time_s, waves = standard_model("iasp91"), np.random.default_rng(0), np.arange(-300, 400, 0.5), []
    parts = np.linalg.lstsq(rays.BASIS.reshape(5, 9).T, tensor.ravel())[0]
    for azimuth_deg in azimuths_deg:
        degrees = random.uniform(35, 85)
        path = np.array([[degrees * 111.2], [(10.9 - 0.069 * degrees) / 111.2], [-0.069 / 111.2**2]])
        weights, delays_s = rays.radiation(model, 30, path[1], np.array([azimuth_deg]))
        pulses = np.sin(np.pi * ((time_s - delays_s[0][:, None]) / 16).clip(0, 1)) ** 2 / 8
        motion_m = rays.metres_per_moment_rate(model, 30, *path)[0] * (weights[0] @ parts) @ pulses
        velocity = np.gradient(motion_m + random.normal(0, 0.1 * np.abs(motion_m).max(), len(time_s)), time_s)
        trace = Trace(Segment(Channel("XX", "A", "", "BHZ"), -300, 2, velocity), FLAT)
        waves.append(PWave("XX", "A", trace, -600, 0, 300, 150, path[0, 0], azimuth_deg, path[1, 0], path[2, 0]))
    return inversion.invert(model, waves, 30, 7.0)


@pytest.mark.parametrize("plane", [(30, 25, 95), (200, 60, -80), (115, 85, 5)])
def test_a_known_tensor_is_recovered_from_noisy_synthetics(plane):
    solution = noisy_waves(4e19 * fault(*plane), np.arange(0, 360, 26))
    assert solution.reason == ""
    assert mechanism.kagan_angle_deg(solution.tensor, fault(*plane)) < 20
    assert moment_magnitude(mechanism.scalar_moment(solution.tensor)) == pytest.approx(7.0, abs=0.1)


def test_one_azimuth_gives_no_mechanism():
    solution = noisy_waves(4e19 * fault(30, 25, 95), np.arange(40, 70, 3))
    assert (solution.tensor, solution.reason) == (None, "the stations lie within 27° of azimuth")


def test_the_idcs_station_mb(data):
    table = pd.read_csv(data / "ueb-2010-05-20" / "station_magnitudes.csv").query("defining == 1")
    ours = SCALES.mb(table["amplitude_nm"], table["period_s"], table["distance_deg"], table["depth_km"])
    assert len(table) == 106
    assert np.sqrt(((ours - table["magnitude"]) ** 2).mean()) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "is_constrained"), [("illapel-2015", 1), ("sumatra-2004", 1), ("tohoku-2011", 0), ("izu-2012", 0)]
)
@pytest.mark.renders
def test_great_earthquakes_against_global_cmt(data, tmp_path, name, is_constrained):
    folder = data / "teleseismic-p" / name
    kit.command(
        "size",
        f"waveforms={folder}/waveforms",
        f"stations={folder}/stations.xml",
        f"events={folder}/event.csv",
        f"out={tmp_path}",
    )
    result, true = seisml.Result(tmp_path), pd.read_csv(folder / "event.csv").iloc[0]
    assert result.events["magnitude"][0] == pytest.approx(true["magnitude"], abs=0.3)
    assert result.tensors["constrained"].tolist() == [is_constrained]
    assert _validate(str(tmp_path / "bulletin.xml"))
    if is_constrained:
        tensors = (
            mechanism.from_catalog(row[list(TENSOR_PARTS)].to_numpy(float)) for row in (true, result.tensors.iloc[0])
        )
        assert mechanism.kagan_angle_deg(*tensors) < 30
        assert (
            obspy.read_events(tmp_path / "bulletin.xml")[0].focal_mechanisms[0].moment_tensor.tensor.m_rr
            == result.tensors["mrr"][0]
        )
