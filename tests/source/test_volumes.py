"""3-D models: NonLinLoc's grids, and the travel times through them."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from obspy.geodetics import gps2dist_azimuth

import kit
import seisml
from benchmarks.tilted import VP_VS, Tilted
from seisml.associators.pedal.cells import build_cells
from seisml.associators.wceds.power import Paths
from seisml.earth import geodesy, lateral
from seisml.earth.network import places
from seisml.errors import Notes
from seisml.io.inputs import load_velocity
from seisml.pipeline.search_space import SearchSpace
from seisml.settings import GridSettings
from seisml.source.locate import sensitivities

MEDIUM = Tilted((31, 31, 13), step_km=2.0)
STATIONS, TRUTH, PICKS = MEDIUM.scene(8, 6, pick_sigma_s=0.01)
P, S = torch.tensor([0]), torch.tensor([1])


@pytest.fixture(scope="module")
def header(tmp_path_factory):
    return MEDIUM.write(tmp_path_factory.mktemp("tilted"))


@pytest.fixture(scope="module")
def space(header):
    return space_in(header)


def space_in(header, stations=STATIONS, vp_vs=None):
    model = load_velocity(header, Notes(), vp_vs)
    return SearchSpace.of(kit.checked(stations), model, GridSettings(margin_km=60), kit.CPU)


def at(*km):
    km = np.array(km, float).reshape(-1, 3)
    return places(MEDIUM.degrees(km), kit.CPU), torch.from_numpy(km[:, 2].copy())


def station_km(index):
    row = STATIONS.iloc[index]
    east_deg = (row["longitude"] - MEDIUM.longitude) * np.cos(np.radians(row["latitude"]))
    return np.array([111.195 * east_deg, 111.195 * (row["latitude"] - MEDIUM.latitude), -row["elevation_m"] / 1000])


@given(st.floats(-27, 27), st.floats(-27, 27), st.floats(0, 18), st.integers(0, 7))
def test_times_are_those_of_the_closed_form(space, east_km, north_km, depth_km, station):
    exact_s = MEDIUM.p_time_s(np.array([east_km, north_km, depth_km]), station_km(station))
    predicted = space.predictor(*at(east_km, north_km, depth_km), torch.tensor([station]), torch.cat((P, S)))
    assert predicted.time_s.numpy() == pytest.approx([exact_s, VP_VS * exact_s], rel=0.004, abs=0.02)


@pytest.mark.parametrize("km", [(5.3, -7.7, 6.1), (41.5, 12.2, 8.3), (-9.1, 3.3, 27.7)], ids=["in", "beside", "below"])
def test_the_locators_slopes_are_those_of_the_times(space, km):
    place, depth_km = (x.expand(8, *x.shape[1:]) for x in at(*km))
    station, steps_km = torch.arange(8), 1e-3 * torch.eye(3).double()
    predicted = space.predictor(place, depth_km, station, S)
    moved = [(geodesy.displaced(geodesy.frame(place), step[:2]), depth_km + step[2]) for step in steps_km]
    slopes = torch.stack([space.predictor(*each, station, S).time_s - predicted.time_s for each in moved], 1) / 1e-3
    assert predicted.lateral_s_km.abs().max() > 0.005
    assert torch.allclose(
        sensitivities(space.predictor, geodesy.frame(place), station, predicted)[:, 0, :3], slopes, atol=1e-3
    )


def test_past_the_edge_times_go_on_without_a_step_and_become_those_of_the_mean(space):
    east_km = np.arange(20, 85, 0.1)
    place, depth_km = at(*np.column_stack([east_km, 0 * east_km, 0 * east_km + 8]))
    whole = space.predictor(place, depth_km, torch.tensor([0]), P)
    delay_s = whole.time_s - space.predictor.along(whole.distance_km, whole.azimuth_deg, depth_km, P, P).time_s
    assert delay_s[east_km < 32].abs().max() > 0.1
    assert delay_s.diff().abs().max() < 0.005
    assert abs(delay_s[-1]) < 0.001


def test_both_searches_see_the_times(space):
    grid, station, curve = space.grid, torch.arange(8)[:, None], torch.arange(2)
    cells, node = build_cells(grid, space.predictor), torch.arange(len(grid))[:, None, None]
    whole = space.predictor(grid.place[node], grid.depth_km[node], station, curve)
    delay_s = (
        whole.time_s - space.predictor.along(whole.distance_km, node * 0.0, grid.depth_km[node], station, curve).time_s
    )
    middle_s, slack_s = cells.lateral_s.unbind(-1)
    assert torch.allclose(middle_s[: len(grid)].double(), delay_s, atol=1e-5)
    parent = torch.arange(len(grid), len(middle_s))
    for child in cells.children[:, parent]:
        assert ((middle_s[child] - middle_s[parent]).abs() + slack_s[child] <= slack_s[parent] + 1e-5).all()
    paths = Paths(space.predictor, torch.arange(len(STATIONS)), 2)
    assert torch.allclose(paths.times_s(grid.place, grid.depth_km), whole.time_s.flatten(1).float())


def test_associate_finds_what_a_1d_model_misplaces(header):
    found = seisml.associate(PICKS, STATIONS, velocity=header)
    scores = seisml.compare(found, TRUTH).scores
    assert scores["matched"] == 6
    assert scores["median_km"] < 0.2
    assert scores["median_depth_km"] < 0.4
    assert not any("beyond the 3-D model's edge" in line for line in found.summary)
    assert seisml.compare(seisml.locate(found, STATIONS, velocity=MEDIUM.profile()), TRUTH).scores["median_km"] > 0.5


def test_a_ratio_stands_for_the_grid_of_s(space, tmp_path):
    by_ratio = space_in(MEDIUM.write(tmp_path, "P"), vp_vs=VP_VS).predictor.everywhere(*at(5, -7, 6))
    assert torch.allclose(by_ratio.time_s, space.predictor.everywhere(*at(5, -7, 6)).time_s, atol=0.002)
    load_velocity(tmp_path / "model.P.mod.hdr", notes := Notes())
    assert "vp_vs=1.73 is assumed" in next(iter(notes))
    with pytest.raises(seisml.InputError, match="vp_vs= is for a model of P alone"):
        load_velocity(kit.VELOCITY, Notes(), 1.7)


def test_a_station_is_solved_once_and_a_damaged_table_again(header, tmp_path, monkeypatch):
    monkeypatch.setenv("SEISML_CACHE", str(tmp_path))
    solve, calls = lateral.extra_slowness_s_km, []
    monkeypatch.setattr(lateral, "extra_slowness_s_km", lambda *given: calls.append(1) or solve(*given))
    volume = load_velocity(header, Notes()).volume

    def delays(n_stations):
        return lateral.LateralDelays(volume, space_in(header, STATIONS[:n_stations]).predictor.network, "model")

    monkeypatch.setattr(
        "seisml.earth.travel_times.first_arrivals_s", lambda _, __, *axes: np.ones(list(map(len, axes)))
    )
    path = (*at(5, -7, 6), torch.arange(3), torch.tensor([True]))
    first = delays(3)
    delay_s = first(*path)[0]
    assert torch.equal(pickle.loads(pickle.dumps(first))(*path)[0], delay_s)
    assert len(calls) == 3
    del first
    next(tmp_path.glob("eikonal-*")).write_bytes(b"cut short")
    assert torch.allclose(delays(4)(*path)[0], delay_s, atol=1e-3)
    assert len(calls) == 5


def written(folder, values, kind="VELOCITY FLOAT", transform="SIMPLE LatOrig 46 LongOrig 8 RotCW 0", wave="P"):
    path = folder / f"m.{wave}.mod.hdr"
    path.write_text(f"{' '.join(map(str, values.shape))} -4 -4 -1 2 2 2 {kind}\r\nTRANSFORM  {transform}\r\n")
    values.tofile(path.with_suffix(".buf"))
    return path


SPEEDS = np.linspace(4, 7, 4 * 5 * 3, dtype="<f4").reshape(4, 5, 3)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("VELOCITY", SPEEDS),
        ("VELOCITY_METERS FLOAT", 1000 * SPEEDS),
        ("SLOWNESS DOUBLE", 1 / SPEEDS.astype(float)),
        ("SLOW_LEN FLOAT", (2 / SPEEDS).astype(">f4")),
        ("SLOW2_METERS FLOAT", (1e-3 / SPEEDS) ** 2),
    ],
)
def test_each_quantity_and_byte_order(tmp_path, kind, values):
    model = load_velocity(written(tmp_path, values, kind), Notes())
    assert 1 / model.volume.slowness_s_km[0] == pytest.approx(SPEEDS, rel=1e-5)
    assert model.depth_km.tolist() == [0, 2, 4]  # the middles of the cells


@pytest.mark.parametrize("fluid_km_s", [0.33, 1.5])
def test_a_grid_of_layers_is_a_1d_model_and_air_or_water_is_filled_with_rock(tmp_path, fluid_km_s):
    model = load_velocity(written(tmp_path, np.tile(SPEEDS[:1, :1], (2, 9, 1)), transform="NONE"), Notes())
    assert model.volume is None
    assert model.vp == pytest.approx(SPEEDS[0, 0])
    with_air = SPEEDS.copy()
    with_air[1, 2, 0] = fluid_km_s
    assert 1 / load_velocity(written(tmp_path, with_air), Notes()).volume.slowness_s_km[0, 1, 2, 0] == SPEEDS[1, 2, 1]


@pytest.mark.parametrize(
    ("transform", "point", "xy_km"),
    [  # The first two are the worked examples in Snyder (1987), Map projections: a working manual.
        (
            "LAMBERT RefEllipsoid Clarke-1866 LatOrig 23 LongOrig -96 FirstStdParal 33 SecondStdParal 45 RotCW 0",
            (35, -75),
            (1894.4109, 1564.6495),
        ),
        (
            "TRANS_MERC RefEllipsoid Clarke-1866 LatOrig 0 LongOrig -75 RotCW 0 UseFalseEasting 1 FalseEasting 500000 "
            "ScaleFactor 0.9996",
            (40.5, -73.5),
            (627.1065, 4484.1244),
        ),
        ("AZIMUTHAL_EQUIDIST RefEllipsoid WGS-84 LatOrig 10 LongOrig 20 RotCW 0", (11, 20), (0, 111.3195)),
        ("SIMPLE LatOrig 60 LongOrig 179.5 RotCW 0", (60, -179.5), (55.5975, 0)),
        ("SIMPLE LatOrig 0 LongOrig 0 RotCW 30", (1, 0), (55.5975, 96.2978)),  # north lies clockwise of y
        ("SDC LatOrig 46 LongOrig 8 RotCW 0", (46, 8.1), (gps2dist_azimuth(46, 8, 46, 8.1)[0] / 1000, 0)),
    ],
)
def test_map_transforms(tmp_path, transform, point, xy_km):
    projection = load_velocity(written(tmp_path, SPEEDS, transform=transform), Notes()).volume.projection
    place = geodesy.unit_vector(*torch.tensor(point).double())
    assert projection.xy_km(place).tolist() == pytest.approx(xy_km, abs=0.002)
    beside_km = torch.tensor(xy_km).double() + 150
    assert torch.allclose(projection.xy_km(projection.places(beside_km, place)), beside_km, atol=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("4 5 3", "4 5 4", "m.P.mod.buf: holds 240 bytes, but the 4 × 5 × 4 nodes in m.P.mod.hdr take 320"),
        ("4 5 3", "4000 5000 300", "m.P.mod.hdr: 4,000 × 5,000 × 300 nodes are over the limit of 20,000,000"),
        ("4 5 3", "ENVI", "m.P.mod.hdr, line 1: not the header of a NonLinLoc grid"),
        ("2 2 2", "2000 2000 2000", "lengths must be in km"),
        ("VELOCITY", "VELOCITY_METERS", "m.P.mod.buf, node 0, 0, 0: 0.004 km/s, read as VELOCITY_METERS, is no P"),
        ("VELOCITY", "TIME", "a grid of TIME is no velocity model"),
        ("SIMPLE", "NONE", "TRANSFORM NONE does not place a grid"),
        ("LatOrig 46", "LatOrig x", "needs LatOrig"),
        ("LatOrig 46", "LatOrig -46", "m.P.mod.hdr: the model is far from the stations: the nearest, XX.S0"),
    ],
)
def test_bad_grids_are_refused_by_name(tmp_path, capsys, old, new, cause):
    path = written(tmp_path, SPEEDS)
    path.write_text(path.read_text().replace(old, new))
    kit.local_stations(4).to_csv(tmp_path / "stations.csv")
    options = (f"stations={tmp_path / 'stations.csv'}", f"velocity={path}", f"out={tmp_path / 'out'}")
    assert cause in kit.refusal(capsys, "simulate", *options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (SPEEDS, "m.S.mod.buf, node 0, 0, 0: 4 km/s, read as VELOCITY, is no S speed"),
        (np.where(SPEEDS > 6.99, np.nan, SPEEDS / 2), "m.S.mod.buf, node 3, 4, 2: nan km/s"),
        (SPEEDS[:3] / 2, "m.S.mod.hdr: differs from m.P.mod.hdr in its counts"),
    ],
)
def test_a_grid_of_s_that_does_not_fit(tmp_path, values, cause):
    written(tmp_path, values, wave="S")
    with pytest.raises(seisml.InputError, match=re.escape(cause)):
        load_velocity(written(tmp_path, SPEEDS), Notes())


def test_stations_beyond_the_edge_are_named(header):
    far = MEDIUM.degrees(np.array([[40.0, 0, 0]])).assign(network="XX", station="FAR", elevation_m=0.0)
    result = seisml.associate(PICKS[:16], pd.concat([STATIONS, far]), velocity=header)
    assert any("go on smoothly" in note and note.endswith("XX.FAR") for note in result.notes)
