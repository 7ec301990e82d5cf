import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from obspy.geodetics import gps2dist_azimuth
from obspy.taup import TauPyModel

import kit
from seisml.earth import geodesy
from seisml.earth.geodesy import KM_PER_DEG
from seisml.earth.local_rays import first_arrivals_s
from seisml.earth.network import Network
from seisml.earth.predictions import Predictor
from seisml.earth.travel_times import global_travel_times, local_travel_times
from seisml.earth.velocity import VelocityModel, standard_model
from seisml.store.fits import veith_clawson

places = st.tuples(st.floats(-90, 90), st.floats(-180, 180))


def vector(latitude, longitude):
    return geodesy.unit_vector(*torch.tensor([latitude, longitude], dtype=torch.float64))


def predict(predictor, distance_km, depth_km, phase=0, station=0):
    distance, depth = torch.tensor([[distance_km], [depth_km]], dtype=torch.float64)
    return predictor.along(distance, distance * 0, depth, torch.tensor([station]), torch.tensor([phase]))


def times(depths_km, speeds, receiver_km, source_km, distance_km):
    model = VelocityModel("test", np.array(depths_km, float), np.array(speeds, float), np.array(speeds) / 1.7)
    return first_arrivals_s(
        model, "P", np.array([receiver_km], float), np.array([source_km], float), np.array(distance_km, float)
    )[0, 0]


@given(places, st.floats(-3000, 3000), st.floats(-3000, 3000))
def test_offsets_invert_displacements_everywhere(place, east_km, north_km):
    origin, offset = geodesy.frame(vector(*place)), torch.tensor([east_km, north_km], dtype=torch.float64)
    assert torch.allclose(geodesy.offset_km(origin, geodesy.displaced(origin, offset)), offset, atol=1e-6)


@given(st.floats(-80, 80), st.floats(-180, 180), st.floats(1, 8), st.floats(-8, 8))
def test_distance_and_azimuth_agree_with_the_ellipsoid(latitude, longitude, north, east):
    metres, azimuth_deg, _ = gps2dist_azimuth(
        latitude, longitude, latitude + north, (longitude + east + 180) % 360 - 180
    )
    distance_km, ours_deg = geodesy.seen_from(
        geodesy.frame(vector(latitude, longitude)), vector(latitude + north, longitude + east)
    )
    assert float(distance_km) == pytest.approx(metres / 1000, rel=0.003)
    assert abs(float(geodesy.wrapped_deg(ours_deg - azimuth_deg))) < 0.05


def test_a_uniform_model_gives_straight_rays_from_a_raised_station():
    distance_km = np.array([0, 1, 5, 30])
    assert times([0], [5], -2, 7, distance_km) == pytest.approx(np.hypot(distance_km, 9) / 5, rel=1e-3)


def test_a_gradient_gives_circular_rays():
    distance_km, top, bottom = np.array([0, 3, 10, 40]), 4.0, 4.5
    exact = np.arccosh(1 + 0.1**2 * (distance_km**2 + 25) / (2 * top * bottom)) / 0.1
    assert times([0, 40], [4, 8], 0, 5, distance_km) == pytest.approx(exact, rel=2e-3)


def test_a_head_wave_under_a_low_velocity_layer():
    def delay(thickness_km, speed):
        return thickness_km * np.sqrt(1 / speed**2 - 1 / 8**2)

    found = times([0, 3, 3, 6, 6], [6, 6, 4, 4, 8], 0, 4, [0, 80])
    assert found == pytest.approx([3 / 6 + 1 / 4, 80 / 8 + delay(3, 6) + delay(5, 4)], rel=2e-3)


def test_in_a_low_velocity_layer_the_fast_lid_carries_the_first_arrival():
    assert times([0, 2, 2], [7, 7, 4], 3, 4, [50]) == pytest.approx(50 / 7 + 3 * np.sqrt(1 / 16 - 1 / 49), rel=2e-3)


def test_each_station_has_its_own_elevation():
    elevation_m = [-3100, 0, 40, 333, 1250, 2222, 2900, 3000]
    predictor = kit.search_space(kit.local_stations().assign(elevation_m=elevation_m)).predictor
    for station, height_m in enumerate(elevation_m):
        predicted = predict(predictor, 4, 6, 1, station)
        path_km = np.hypot(4, 6 + height_m / 1000)
        assert float(predicted.time_s) == pytest.approx(path_km / kit.VS, abs=0.008)
        assert float(predicted.slowness_s_km) == pytest.approx(4 / path_km / kit.VS, abs=0.008)


def test_regional_tables_agree_with_taup():
    network, taup = Network.of(kit.checked(kit.local_stations()), kit.CPU), TauPyModel("iasp91")
    predictor = Predictor(network, local_travel_times(standard_model("iasp91"), np.zeros(1), (0, 200), 1500))
    for distance_km, depth_km in np.random.default_rng(0).uniform(0, (1500, 200), (8, 2)):
        for phase, names in enumerate((["p", "P", "Pn"], ["s", "S", "Sn"])):
            theirs = taup.get_travel_times(depth_km, distance_km / KM_PER_DEG, names)[0].time
            assert float(predict(predictor, distance_km, depth_km, phase).time_s) == pytest.approx(theirs, abs=0.06)


@pytest.mark.parametrize("model", ["iasp91", "ak135"])
def test_global_tables_agree_with_taup(model):
    network, taup = Network.of(kit.checked(kit.local_stations()), kit.CPU), TauPyModel(model)
    predictor = Predictor(network, global_travel_times(standard_model(model), veith_clawson()))
    index = {phase.name: number for number, phase in enumerate(predictor.phases)}
    cases = [
        ("P", "P", 47.3),
        ("P", "Pdiff", 103),
        ("S", "S", 33.3),
        ("PKP", "PKIKP", 161),
        ("PKP", "PKiKP", 109),
        ("pP", "pP", 61),
        ("sP", "sP", 44),
        ("PcP", "PcP", 38),
        ("ScP", "ScP", 41),
        ("PP", "PP", 111),
        ("PKPbc", "PKP", 150),
        ("PKPab", "PKP", 170),
    ]
    for (ours, name, degrees), depth_km in zip(
        [*cases, ("PKKPbc", "PKKP", 100)], np.linspace(11, 590, 13), strict=True
    ):
        theirs = taup.get_travel_times(depth_km, degrees, [name])[0]
        predicted = predict(predictor, degrees * KM_PER_DEG, depth_km, index[ours])
        assert float(predicted.time_s) == pytest.approx(theirs.time, abs=0.1), ours
        assert float(predicted.slowness_s_deg) == pytest.approx(theirs.ray_param_sec_degree, abs=0.03), ours
        assert float(predicted.azimuth_deg) == (180 if name == "PKKP" else 0)
    assert float(predict(predictor, 130 * KM_PER_DEG, 10).detection_probability) == 0
