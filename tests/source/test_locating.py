"""``locate``, known delays, the ground, and errors, on straight rays that seisml did not time."""

import io
from types import SimpleNamespace
from unittest import mock

import numpy as np
import obspy
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from obspy.geodetics import gps2dist_azimuth
from obspy.taup import TauPyModel

import kit
import seisml
from seisml.earth import geodesy
from seisml.earth.calibration import Calibration
from seisml.earth.network import places
from seisml.earth.predictions import StationTerms
from seisml.errors import Notes
from seisml.io import quakeml
from seisml.io.bulletins import load_bulletin
from seisml.io.inputs import load_velocity
from seisml.pipeline import job
from seisml.pipeline.delays import with_known_delays
from seisml.pipeline.relocation import relocated
from seisml.source.ground import ceiling_km
from seisml.store.tolerances import Learned
from seisml.tables.arrivals import ARRIVAL_COLUMNS
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, Bulletin
from seisml.tables.columns import conform

STATIONS, TRUTH = kit.local_stations(), kit.events()


def bulletin_of(truth, stations=STATIONS, given=None, change=lambda picks: picks):
    picks = kit.arrivals(stations, truth)
    picks = change(picks.assign(arrival_id=picks.index.astype(str)))
    events = truth if given is None else given
    return Bulletin(
        conform(events, EVENT_COLUMNS), conform(picks, ASSOCIATION_COLUMNS), conform(picks, ARRIVAL_COLUMNS)
    )


def late(seconds):
    return lambda picks: picks.assign(time=picks["time"] + pd.to_timedelta(seconds(picks), unit="s"))


def scattered(n_events, seed=0):
    random = np.random.default_rng(seed)
    return kit.events([(60 * n, *random.uniform(-12, 12, 2), random.uniform(2, 16)) for n in range(n_events)])


@pytest.mark.renders
def test_the_command_keeps_everything_and_says_what_moved(tmp_path, capsys):
    misplaced = TRUTH.assign(latitude=TRUTH["latitude"] + 0.05, depth_km=[np.nan, 0, 20], magnitude=2.0)

    def spoilt(picks):
        picks = late(lambda picks: 3.0 * (picks["arrival_id"] == "3"))(picks)
        picks.loc[5, "phase"], picks.loc[6, "station"] = "IAML", "GONE"
        return picks[(picks["event_id"] != "e2") | (picks["station"] == "S00")]

    bulletin = bulletin_of(TRUTH, given=misplaced, change=spoilt)
    for name, table in (bulletin.tables() | {"stations": STATIONS, "velocity": kit.VELOCITY}).items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    earth = [f"{name}={tmp_path / name}.csv" for name in ("stations", "velocity")]
    kit.command("locate", f"bulletin={tmp_path}", *earth, f"out={tmp_path / 'out'}")
    printed, result = capsys.readouterr().out, seisml.Result(tmp_path / "out")
    assert all(
        words in printed for words in ("Located 2 of 3", "1 of the 30 picks used are outliers", "IAML", "XX.GONE")
    )
    kit.assert_finds(result.events[:2], TRUTH[:2], km=0.1, seconds=0.03)
    assert result.events["flags"].tolist() == ["", "", "not_located"]
    assert result.events.loc[2, ["latitude", "depth_km"]].tolist() == pytest.approx([misplaced["latitude"][2], 20])
    assert result.shifts["north_km"].tolist() == pytest.approx([-5.56] * 2, abs=0.1)
    assert result.shifts["n_outliers"].tolist() == [1, 0]
    kept = ["event_id", "arrival_id", "phase"]
    assert result.associations[kept].equals(bulletin.associations[kept])
    assert set(result.associations.query("time_defining == 0")["arrival_id"]) == {"3", "5", "6"}
    again = seisml.locate(tmp_path / "out" / "bulletin.xml", STATIONS, velocity=kit.VELOCITY)
    assert again.shifts["offset_km"].max() < 0.05


@given(st.floats(-20, 20), st.floats(-20, 20), st.floats(2, 20), st.floats(-0.4, 0.4), st.floats(-3600, 3600))
def test_one_event_is_found_from_any_start(local, east_km, north_km, depth_km, wrong_deg, wrong_s):
    truth = kit.events([(0, east_km, north_km, depth_km)])
    start = truth.assign(longitude=8 + wrong_deg, depth_km=0.0, time=kit.MIDNIGHT + pd.Timedelta(seconds=int(wrong_s)))
    found = relocated(bulletin_of(truth, given=start), local, Notes()).events
    kit.assert_finds(found, truth, km=0.3, seconds=0.1)
    assert found["depth_from_km"][0] <= depth_km <= found["depth_to_km"][0]


@pytest.mark.parametrize(
    ("mark", "all_picks", "has_say"),
    [
        ({"time_defining": 0}, False, False),
        ({"time_weight": 0}, False, False),
        ({"time_defining": 0}, True, True),
        ({"second_look": 1}, True, False),
    ],
)
def test_a_pick_of_no_weight_gets_a_residual_and_has_no_say(mark, all_picks, has_say):
    def spoilt(picks):
        is_late = picks["station"].isin(["S00", "S01", "S02"])
        picks = late(lambda _: 0.15 * is_late)(picks)
        return picks.assign(**{name: np.where(is_late, value, 1 - value) for name, value in mark.items()})

    found = seisml.locate(bulletin_of(TRUTH, change=spoilt), STATIONS, velocity=kit.VELOCITY, all_picks=all_picks)
    marked = found.associations.merge(found.arrivals[["arrival_id", "station"]]).query("station <= 'S02'")
    assert marked["time_defining"].any() == has_say
    assert (marked["time_residual_s"].mean() == pytest.approx(0.15, abs=0.02)) != has_say


@pytest.mark.parametrize("through", ["tables", "quakeml", "an associator"])
def test_an_outlier_is_judged_again_and_a_given_weight_of_0_holds(local, through):
    def spoilt(picks):
        picks = picks.assign(time_weight=np.where(picks["station"] == "S01", 0, np.nan))
        return late(lambda picks: 2.0 * (picks["station"] == "S03"))(picks)

    def unused(bulletin):
        return set(bulletin.picks().query("time_defining == 0")["station"])

    first = relocated(bulletin_of(TRUTH, change=spoilt), local, Notes())
    assert unused(first) == {"S01", "S03"}
    if through == "quakeml":
        first = load_bulletin(obspy.read_events(io.BytesIO("".join(quakeml.document(first)).encode())), Notes())
    elif through == "an associator":  # whose events have probabilities, and whose picks have no weights
        associations = first.associations.replace({"time_weight": {1: np.nan}})
        first = Bulletin(first.events.assign(probability=0.9), associations, first.arrivals)
    mended = late(lambda picks: -2.0 * (picks["station"] == "S03"))(first.arrivals)
    assert unused(relocated(Bulletin(first.events, first.associations, mended), local, Notes())) == {"S01"}


def test_an_event_that_the_ground_holds_down_is_flagged():
    buried, truth = (
        STATIONS.assign(elevation_m=-2000.0 - 900 * np.arange(8)),
        kit.events([(0, 1, 1, 0.1), (60, 1, 1, 8)]),
    )
    events = seisml.locate(bulletin_of(truth, buried), buried, velocity=kit.VELOCITY).events
    assert events["flags"].str.contains("at_ground").tolist() == [True, False]


@pytest.mark.slow
def test_station_delays_are_not_taken_for_a_model_that_could_be_anything(data):
    folder = data / "calaveras-bulletin"
    given = load_bulletin(folder, Notes())
    inputs = {"stations": folder / "stations.csv", "velocity": folder / "velocity.csv"}
    near = seisml.locate(given, **inputs).associations.query("distance_km < 30")
    events = seisml.locate(Bulletin(given.events, near, given.arrivals), **inputs, all_picks=True).events
    assert events["depth_to_km"].median() < 25
    assert events["time_error_s"].median() < 2.5


def test_depth_can_be_fixed():
    for fixed_depth, depths_km in ((5, [5] * 3), ("given", [6, 9, 4])):
        events = seisml.locate(bulletin_of(TRUTH), STATIONS, velocity=kit.VELOCITY, fixed_depth=fixed_depth).events
        assert events["depth_km"].tolist() == depths_km
        assert set(events["flags"]) == {"fixed_depth"}
        assert events["depth_error_km"].isna().all()
        assert events["semi_major_km"].between(0.01, 3).all()
    with pytest.raises(seisml.InputError, match="fixed_depth=deep must be"):
        seisml.locate(bulletin_of(TRUTH), STATIONS, fixed_depth="deep")


def test_the_grid_makes_room_for_a_deep_event_beside_the_network():
    truth = kit.events([(0, 70, 10, 60)])
    kit.assert_finds(seisml.locate(bulletin_of(truth), STATIONS, velocity=kit.VELOCITY).events, truth, 3, 0.3)


def test_a_bulletin_that_cannot_be_located_is_refused():
    with pytest.raises(seisml.InputError, match="no associated picks"):
        seisml.locate(TRUTH, STATIONS)
    with pytest.raises(seisml.InputError, match="from other stations"):
        seisml.locate(bulletin_of(TRUTH), STATIONS.assign(station=STATIONS["station"] + "x"))


@pytest.mark.slow
def test_a_run_writes_its_delays_and_known_ones_mend_the_locations(tmp_path):
    truth = scattered(16)
    slow = late(lambda picks: (picks["station"] == "S03") * np.where(picks["phase"] == "P", 0.3, 0.5))
    picks = bulletin_of(truth, change=slow).arrivals
    first = seisml.associate(picks, STATIONS, velocity=kit.VELOCITY, out=tmp_path)
    learned = first.corrections.set_index(["station", "phase"])["delay_s"]
    assert (learned["S03"] - learned.groupby("phase").median()).tolist() == pytest.approx([0.3, 0.5], abs=0.12)

    known = pd.DataFrame({"station": ["XX.S03", "S03", "S99"], "phase": ["Pg", "s", "P"], "delay_s": [0.3, 0.5, 1]})
    second = seisml.associate(picks, STATIONS, velocity=kit.VELOCITY, corrections=known)
    kit.assert_finds(second.events, truth, km=0.15, seconds=0.05)
    assert second.associations["time_residual_s"].abs().max() < 0.05
    assert second.corrections.query("station == 'S03'")["delay_s"].tolist() == pytest.approx([0.3, 0.5], abs=0.03)
    assert any("S99" in note for note in second.notes)
    third = seisml.locate(first, STATIONS, velocity=kit.VELOCITY, corrections=tmp_path / "corrections.csv")
    assert third.events["rms_s"].median() < first.events["rms_s"].median() / 3
    with pytest.raises(seisml.InputError, match="differs in corrections"):
        seisml.associate(picks, STATIONS, velocity=kit.VELOCITY, corrections=known, out=tmp_path)


def test_a_known_delay_takes_the_place_of_a_learned_one(local):
    ones, source = torch.ones_like(local.predictor.receiver_slowness), (local.grid.place[:1], local.grid.depth_km[:1])
    learned = local.predictor.corrected(StationTerms(0.2 * ones, 0.5 * ones, 0 * ones, ones))
    known = pd.DataFrame({"station": ["S01"], "phase": "S", "delay_s": 0.7})
    both, plain = (each.everywhere(*source) for each in (with_known_delays(learned, known, Notes()), local.predictor))
    assert (both.time_s - plain.time_s)[0, :2, :2].flatten().tolist() == pytest.approx([0.2, 0.2, 0.2, 0.7])
    assert torch.allclose(both.sigma_s, plain.sigma_s / 2)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("S01,P,250", "line 2, column delay_s: '250.0' is more than 30 s"),
        ("S01,P,0.1\nS01,p,0.2", "line 3, column phase: 'p' already has a delay"),
        ("S01,P,", "line 2, column delay_s: is empty"),
        ("T01,P,0.1", "none of its stations"),
        ("S01,X,0.1", "none of its phases"),
    ],
)
def test_bad_corrections_are_refused(local, tmp_path, rows, cause):
    (tmp_path / "c.csv").write_text(f"station,phase,delay_s\n{rows}\n")
    with pytest.raises(seisml.InputError, match=cause):
        with_known_delays(local.predictor, tmp_path / "c.csv", Notes())


def test_no_event_is_in_the_sea_or_the_air():
    stations = kit.local_stations(12)
    stations["elevation_m"] = np.where(stations["longitude"] > 8, -3000.0, 2000.0)
    under = stations.loc[stations["longitude"].idxmax()]
    truth = kit.events([(0, 0, 0, -1)], (under["latitude"], under["longitude"]))  # its times say: over the water
    bulletin = bulletin_of(truth, stations)
    located = seisml.locate(bulletin, stations, velocity=kit.VELOCITY).events
    found = seisml.associate(bulletin.arrivals, stations, velocity=kit.VELOCITY).events
    assert len(found) == 1
    assert min(located["depth_from_km"][0], found["depth_from_km"][0]) > 2.8


def test_an_event_may_lie_above_a_sensor_in_a_borehole():
    stations = STATIONS.assign(elevation_m=[-2000.0] + [0.0] * 7, ground_m=[0.0] + [np.nan] * 7)
    truth = kit.events([(0, 0.3, 0, 0.8)], stations.loc[0, ["latitude", "longitude"]].tolist())
    events = seisml.locate(bulletin_of(truth, stations), stations, velocity=kit.VELOCITY).events
    assert events["depth_km"][0] == pytest.approx(0.8, abs=0.15)
    inventory = kit.inventory(STATIONS)
    for channel in inventory[0][0]:
        channel.depth = 2000
    assert kit.checked(inventory).loc[0, ["elevation_m", "ground_m"]].tolist() == [-2000, 0]


def test_a_sensor_far_below_its_neighbour_does_not_pull_the_ground_down():
    beside = STATIONS[:1].assign(station="DEEP", latitude=STATIONS["latitude"][0] + 0.001, elevation_m=-2000.0)
    space = kit.search_space(pd.concat([STATIONS, beside]))
    assert 0 <= float(ceiling_km(space.predictor.network, space.grid, places(beside, kit.CPU))) < 0.1


def test_a_station_on_the_sea_floor_is_not_timed_through_the_models_water():
    model = pd.DataFrame({"depth_km": [0, 3, 3, 30], "vp": [1.5, 1.5, 6, 6], "vs": [0, 0, 3.5, 3.5]})
    assert [load_velocity(model, Notes()).speed(wave, np.array(2.0)) for wave in "PS"] == [6, 3.5]


@pytest.mark.parametrize(("n_stations", "sigma_s"), [(5, 0.1), (20, 0.3)])
def test_errors_hold_the_truth_whatever_the_picks_scatter(n_stations, sigma_s):
    truth, stations, random = scattered(150), kit.local_stations(n_stations), np.random.default_rng(1)
    bulletin = bulletin_of(truth, stations, change=late(lambda picks: random.normal(0, sigma_s, len(picks))))
    events = relocated(bulletin, kit.search_space(stations), Notes()).events
    inside = []
    for ours, theirs in zip(events.itertuples(), truth.itertuples(), strict=True):
        metres, azimuth_deg, _ = gps2dist_azimuth(ours.latitude, ours.longitude, theirs.latitude, theirs.longitude)
        angle = np.radians(azimuth_deg - ours.strike_deg)
        inside.append(metres * np.hypot(np.cos(angle) / ours.semi_major_km, np.sin(angle) / ours.semi_minor_km) < 1000)
    assert 0.83 < np.mean(inside) < 0.98  # the model is exact here, which five stations cannot show
    assert 0.83 < truth["depth_km"].between(events["depth_from_km"], events["depth_to_km"]).mean() < 0.97
    assert 0.83 < ((truth["depth_km"] - events["depth_km"]).abs() < events["depth_error_km"]).mean() < 0.97


def test_an_error_that_neighbouring_rays_share_is_not_averaged_away():
    stations, truth = kit.local_stations(24), scattered(30)
    space, random = kit.search_space(stations), np.random.default_rng(0)
    turn = dict(zip(truth["event_id"], random.uniform(0, 360, len(truth)), strict=True))

    def semi_major_km(is_shared):
        def seconds(picks):
            angle_deg = 2 * picks["back_deg"] + picks["event_id"].map(turn)
            angle_deg = angle_deg if is_shared else random.uniform(0, 360, len(picks))
            return np.array(0.006 * picks["path_km"] * np.cos(np.radians(angle_deg)))

        return relocated(bulletin_of(truth, stations, change=late(seconds)), space, Notes()).events["semi_major_km"]

    assert semi_major_km(True).median() > 1.5 * semi_major_km(False).median()


def test_a_depth_that_far_stations_cannot_tell_is_flagged_and_lopsided():
    ring = kit.local_stations(40)[-7:]
    truth = kit.events([(0, 0, 0, 2), (60, 0, 0, 8)])
    without_s = bulletin_of(truth, ring, change=lambda picks: picks.query("event_id == 'e1' or phase == 'P'"))
    events = relocated(without_s, kit.search_space(ring), Notes()).events
    assert events["flags"][0] == "depth_unconstrained"
    above_km, below_km = (abs(events[name][0] - events["depth_km"][0]) for name in ("depth_from_km", "depth_to_km"))
    assert events["depth_from_km"][0] <= 2
    assert below_km > above_km
    assert relocated(bulletin_of(truth), kit.search_space(STATIONS), Notes()).events["flags"][1] == ""


def test_a_slow_top_layer_is_not_taken_to_fill_the_hills():
    stations, truth = kit.local_stations(12).assign(elevation_m=[0.0, 1200, 300, 900] * 3), scattered(20)
    model = pd.DataFrame({"depth_km": [0, 0.01, 0.01], "vp": [2, 2, kit.VP], "vs": [1.17, 1.17, kit.VS]})
    result = seisml.locate(bulletin_of(truth, stations), stations, velocity=model)
    assert any("stations above the model's top" in note for note in result.notes)
    assert result.events["rms_s"].median() < 0.06  # the hills alone would scatter P by 0.16 s


@pytest.mark.parametrize(("name", "ray"), [("P", "P Pdiff"), ("S", "S"), ("PKP", "PKIKP PKiKP"), ("PKKPbc", "PKKP")])
def test_teleseismic_times_have_their_ellipticity(globe, name, ray):
    from ellipticipy import ellipticity_correction

    predictor, model = globe.predictor, TauPyModel("iasp91")
    phase = torch.tensor([[each.name for each in predictor.phases].index(name)])
    place, depth_km = geodesy.unit_vector(*torch.tensor([[-52.0], [30.0]]).double()), torch.tensor([150.0]).double()
    station = torch.arange(len(predictor.network))
    whole = predictor(place, depth_km, station, phase)
    delay_s = whole.time_s - predictor.along(whole.distance_km, whole.azimuth_deg, depth_km, station, phase).time_s
    _, outward_deg = geodesy.seen_from(geodesy.frame(place), predictor.network.place)
    for each in station[(whole.detection_probability > 0) & (whole.distance_km > 3500)][::4][:3]:
        path = model.get_ray_paths(150, float(whole.distance_km[each]) / geodesy.KM_PER_DEG, ray.split())[0]
        azimuth_deg = float(outward_deg[each] + 180 * (path.purist_distance > 180)) % 360
        assert float(delay_s[each]) == pytest.approx(ellipticity_correction(path, azimuth_deg, -51.81), abs=0.03)
    assert delay_s.abs().max() > 0.3


def test_tolerances_from_before_ellipticity_are_used_without_it(globe, monkeypatch):
    source, settings = (
        (globe.grid.place[:1], globe.grid.depth_km[:1]),
        SimpleNamespace(tolerances="t", corrections=None),
    )
    unchanged = mock.Mock(side_effect=lambda predicted, *_: predicted, is_s=globe.predictor.is_s)
    calibration, times_s = Calibration(unchanged), []
    for is_old in (False, True):
        learned = Learned(calibration, globe.grid.seismicity, is_old)
        monkeypatch.setattr(job, "load_learned", lambda *_, learned=learned: learned)
        times_s.append(job.corrected_space(globe, settings, Notes()).predictor.everywhere(*source).time_s)
    assert torch.equal(times_s[0], globe.predictor.everywhere(*source).time_s)
    assert 0.3 < (times_s[0] - times_s[1]).abs().max() < 3


@pytest.mark.slow
def test_every_calaveras_event_is_located_near_the_catalog(data):
    folder = data / "calaveras-bulletin"
    given = load_bulletin(folder, Notes())
    some = given.select(given.events.index % 5 == 0).associated_only()
    result = seisml.locate(some, folder / "stations.csv", velocity=folder / "velocity.csv")
    assert len(result.shifts) == 62
    assert result.shifts["offset_km"].median() < 1.4
