import numpy as np
import pandas as pd
import pytest
from ellipticipy import ellipticity_correction
from obspy.geodetics import gps2dist_azimuth, locations2degrees
from obspy.taup import TauPyModel

import kit
import seisml

STATIONS = kit.local_stations()
COARSE = seisml.GridSettings(spacing_deg=2)


def associate(arrivals, stations=STATIONS, **options):
    return seisml.associate(arrivals, stations, velocity=kit.VELOCITY, **options)


@pytest.mark.parametrize("centre", [(46.0, 8.0), (-17.0, 180.0), (89.95, 30.0)])
def test_events_are_found_and_located_anywhere(centre):
    stations, truth = kit.local_stations(centre=centre), kit.events(centre=centre)
    result = associate(kit.arrivals(stations, truth), stations)
    kit.assert_finds(result.events, truth, km=0.1, seconds=0.03)
    assert result.events["depth_km"].to_numpy() == pytest.approx(truth["depth_km"], abs=0.3)
    assert result.events[["n_associated", "n_stations", "flags"]].to_numpy().tolist() == [[16, 8, ""]] * 3


def test_small_events_under_the_dense_part_of_a_wide_network_are_found():
    dense, far = kit.local_stations(20), kit.local_stations(6)
    far["latitude"], far["longitude"] = kit.destination(
        46, 8, *np.array([[-90, 500, 600, 30, 300, -200], [400, 90, -300, -450, 350, -60]])
    )
    stations = pd.concat([dense, far.assign(network="YY")], ignore_index=True)
    heard = kit.arrivals(dense, kit.events()).query("phase == 'P'")
    kit.assert_finds(associate(heard, stations).events, kit.events(), km=0.5)


def test_labels_are_only_hints_and_ids_are_kept():
    truth = kit.arrivals(STATIONS, kit.events()).assign(arrival_id=lambda table: "007-" + table.index.astype(str))
    given = truth.assign(phase=truth["phase"].mask(truth.index % 7 == 0, "S").mask(truth.index % 5 == 0, ""))
    found = associate(given).associations.set_index("arrival_id")["phase"]
    assert found.to_dict() == truth.set_index("arrival_id")["phase"].to_dict()


def test_a_few_wrong_picks_do_not_move_an_event():
    arrivals = kit.arrivals(STATIONS, kit.events())
    arrivals.loc[::8, "time"] += pd.Timedelta(seconds=0.9)
    kit.assert_finds(associate(arrivals).events, kit.events(), km=0.3)


def test_overlapping_events_are_both_found():
    truth = kit.events([(0, -10, -8, 5), (1.5, 12, 9, 8)])
    kit.assert_finds(associate(kit.arrivals(STATIONS, truth)).events, truth)


def test_doubled_picks_and_a_coda_spawn_no_event():
    arrivals, random = kit.arrivals(STATIONS, kit.events()), np.random.default_rng(0)
    later = [
        arrivals.assign(time=arrivals["time"] + pd.to_timedelta(s, unit="s"))
        for s in (0.25, random.uniform(1, 8, len(arrivals)))
    ]
    result = associate(pd.concat([arrivals, *later]))
    kit.assert_finds(result.events, kit.events(), seconds=0.4)
    picks = result.associations.merge(result.arrivals.drop(columns="phase"))
    times = picks.pivot(index=["event_id", "station"], columns="phase", values="time")  # fails if a phase comes twice
    assert (times["S"] > times["P"]).all()


def test_random_picks_give_an_empty_bulletin_with_its_reason():
    random = np.random.default_rng(0)
    time = kit.MIDNIGHT + pd.to_timedelta(random.uniform(0, 3600, 600), unit="s")
    result = associate(
        pd.DataFrame(
            {"station": random.choice(STATIONS["station"], 600), "time": time, "phase": random.choice(["P", "S"], 600)}
        )
    )
    assert result.events.empty
    assert "empty because no set of arrivals fits" in str(result)


def test_events_beside_and_under_the_network_are_located_and_only_a_wall_is_an_edge():
    truth = kit.events([(0, 44, 0, 8), (200, 5, -3, 90)])
    found = associate(kit.arrivals(STATIONS, truth)).events
    kit.assert_finds(found, truth)
    assert (found["depth_km"].tolist(), found["flags"].tolist()) == (pytest.approx([8, 90], abs=1), ["", ""])
    assert associate(kit.arrivals(STATIONS, truth), grid="regional").events["flags"].str.startswith(
        "edge"
    ).tolist() == [True, True]


def test_a_distant_earthquake_is_screened_out_with_its_reason():
    stations = kit.local_stations(14)
    result = associate(kit.arrivals(stations, kit.events([(0, 500, 300, 600)])).query("phase == 'P'"), stations)
    assert result.events.empty
    assert result.screened["reason"].str.contains("flat wave front").tolist() == [True]


def test_three_stations_are_enough():
    kit.assert_finds(associate(kit.arrivals(STATIONS[5:], kit.events()), STATIONS[5:]).events, kit.events())


@pytest.mark.parametrize(("n_stations", "every_s"), [(4, 20), (8, 8)])
def test_events_that_repeat_like_a_drumbeat_are_not_taken_for_noise(n_stations, every_s):
    stations, random = kit.local_stations(n_stations), np.random.default_rng(0)
    truth = kit.events([(every_s * n, *random.uniform(-8, 8, 2), random.uniform(4, 9)) for n in range(22)])
    scores = seisml.compare(
        seisml.associate(kit.arrivals(stations, truth), stations, velocity=kit.VELOCITY), truth
    ).scores
    assert (scores["matched"] >= 20, scores["false"]) == (True, 0)


def test_arrivals_years_apart_and_at_unknown_stations():
    truth = kit.events([(-20 * 365 * 86400, 3, 3, 5), (0, -3, 2, 7)])
    arrivals = kit.arrivals(STATIONS, truth)
    result = associate(pd.concat([arrivals, arrivals[:2].assign(station="WHO")]))
    kit.assert_finds(result.events, truth)
    assert "skipped 2 arrivals at stations with no coordinates: XX.WHO" in result.notes


def test_a_flood_of_arrivals_is_refused_with_the_limit():
    flood = pd.DataFrame({"station": "S01", "time": kit.MIDNIGHT + pd.to_timedelta(np.arange(5000), unit="ms")})
    with pytest.raises(seisml.InputError, match=r"5,000 arrivals .* over the limit of 1,600"):
        associate(flood)


def teleseism(latitude, longitude, depth_km, phases):
    taup, rows = TauPyModel("iasp91"), []

    def geocentric(degrees):
        return np.degrees(np.arctan(0.9933056 * np.tan(np.radians(degrees))))

    for station in kit.global_stations().itertuples():
        degrees = locations2degrees(geocentric(latitude), longitude, geocentric(station.latitude), station.longitude)
        _, back_deg, outward_deg = gps2dist_azimuth(station.latitude, station.longitude, latitude, longitude)
        for name, (near, far) in phases.items():
            if near < degrees < far:
                ray = taup.get_ray_paths(depth_km, degrees, [name])[0]
                travel_s = ray.time + ellipticity_correction(ray, outward_deg, geocentric(latitude))
                time = kit.MIDNIGHT + pd.Timedelta(seconds=travel_s)
                rows.append((f"{station.station} {name}", station.station, time, back_deg, ray.ray_param_sec_degree))
    return pd.DataFrame(rows, columns=["arrival_id", "station", "time", "azimuth_deg", "slowness_s_deg"]).assign(
        phase="P"
    )


def test_later_phases_get_their_names_and_fix_the_depth():
    arrivals = teleseism(
        -21.0, -68.0, 130, {"P": (25, 95), "pP": (30, 90), "PcP": (30, 55), "PKIKP": (118, 140), "PP": (100, 118)}
    )
    arrivals.loc[::3, ["azimuth_deg", "slowness_s_deg"]] = np.nan
    result = seisml.associate(arrivals, kit.global_stations(), grid=COARSE)
    (event,) = result.events.itertuples()
    assert (event.latitude, event.longitude, event.depth_km / 100) == pytest.approx((-21, -68, 1.3), abs=0.02)
    names = result.associations["arrival_id"].str.split().str[1].replace("PKIKP", "PKP")
    assert (names == result.associations["phase"]).sum() >= 0.95 * len(arrivals)


@pytest.mark.parametrize(
    "associator", [seisml.AssociatorSettings("pedal_published"), seisml.AssociatorSettings(arrays_only_above=5)]
)
def test_an_explosion_in_a_quiet_place(associator):
    result = seisml.associate(
        teleseism(58.0, 75.0, 0.5, {"P": (20, 85)}), kit.global_stations(), grid=COARSE, associator=associator
    )
    (event,) = result.events.itertuples()
    is_published = associator.name == "pedal_published"
    assert gps2dist_azimuth(event.latitude, event.longitude, 58, 75)[0] < (200_000 if is_published else 10_000)
    assert np.isnan(event.probability) == is_published


def test_a_sequence_on_the_globe_teaches_its_own_paths_delays():
    one, random = teleseism(52.0, -132.0, 20, {"P": (25, 95)}), np.random.default_rng(0)
    one["time"] += pd.to_timedelta(random.normal(0, 1, len(one)), unit="s")
    # The same source every time, but the later events are seen by a random half, whose delays no longer cancel.
    parts = [one if n < 12 else one.sample(frac=0.5, random_state=n) for n in range(18)]
    delays_s = np.cumsum(random.uniform(200, 600, len(parts)))
    arrivals = pd.concat(
        part.assign(time=part["time"] + pd.Timedelta(seconds=s)) for part, s in zip(parts, delays_s, strict=True)
    )
    events = seisml.associate(arrivals.drop(columns="arrival_id"), kit.global_stations(), grid=COARSE).events
    apart_km = [
        gps2dist_azimuth(*events.loc[0, ["latitude", "longitude"]], e.latitude, e.longitude)[0] / 1e3
        for e in events[12:].itertuples()
    ]
    assert len(events) == 18
    assert np.median(apart_km) < 1.5


@pytest.mark.slow
def test_error_ellipses_hold_the_truth_nine_times_in_ten(tmp_path):
    kit.local_stations(12).to_csv(tmp_path / "stations.csv")
    kit.VELOCITY.to_csv(tmp_path / "velocity.csv")
    inputs = {"stations": tmp_path / "stations.csv", "velocity": tmp_path / "velocity.csv"}
    kit.command(
        "simulate",
        *(f"{name}={path}" for name, path in inputs.items()),
        f"out={tmp_path / 'sim'}",
        "hours=5",
        "events_per_day=1500",
    )
    comparison = seisml.compare(found := seisml.associate(tmp_path / "sim", **inputs), tmp_path / "sim")
    assert comparison.scores["recall"] > 0.6
    assert comparison.scores["unmatched_share"] < 0.05
    both = comparison.events.merge(comparison.reference, left_on="match", right_on="event_id", suffixes=("", "_true"))
    # No ellipse covers an event that is made of another's arrivals.
    true_ids = seisml.Result(tmp_path / "sim").associations.set_index("arrival_id")["event_id"]
    sources = found.associations["arrival_id"].map(true_ids).groupby(found.associations["event_id"])
    both = both[both["event_id"].map(sources.nunique(dropna=False)) == 1]
    inside = []
    for row in both.itertuples():
        metres, azimuth_deg, _ = gps2dist_azimuth(row.latitude, row.longitude, row.latitude_true, row.longitude_true)
        angle = np.radians(azimuth_deg - row.strike_deg)
        inside.append(np.hypot(np.cos(angle) / row.semi_major_km, np.sin(angle) / row.semi_minor_km) * metres < 1000)
    assert 0.83 < np.mean(inside) < 0.96


def test_one_events_p_and_the_next_ones_s_are_not_one_far_event():
    stations = kit.local_stations(10)
    truth = kit.events([(60 * n, 20 + n % 3, 3 - n % 2, 6) for n in range(8)] + [(500, 21, 3, 6), (503, 20, 2, 6)])
    picks = kit.arrivals(stations, truth)
    is_hidden = (picks["event_id"] + picks["phase"]).isin(["e8S", "e9P"]) & (picks["station"] > "S01")
    kit.assert_finds(seisml.associate(picks[~is_hidden], stations, velocity=kit.VELOCITY).events, truth)
