"""The largest events are never lost and never invented. All arrivals here are simulated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from obspy.geodetics import gps2dist_azimuth

import kit
import seisml

STATIONS = kit.local_stations(10)


def associate(picks, stations=STATIONS, **options):
    return seisml.associate(pd.concat(picks).drop(columns="event_id"), stations, velocity=kit.VELOCITY, **options)


def picks_of(truth, snr_at_10_km, stations=STATIONS, seed=0):
    picks = kit.arrivals(stations, truth)
    scatter = 10 ** np.random.default_rng(seed).normal(0, 0.15, len(picks))
    return picks.assign(snr=snr_at_10_km * scatter * (10 / picks["path_km"]) ** 1.5)


def noise(stations=STATIONS, per_station=15):
    random, n = np.random.default_rng(1), per_station * len(stations)
    columns = {"station": random.choice(stations["station"], n), "phase": random.choice(["P", "S"], n)}
    time = kit.MIDNIGHT + pd.to_timedelta(random.uniform(20, 560, n), unit="s")
    return pd.DataFrame(columns).assign(network="XX", event_id="", time=time, snr=3 + random.pareto(2, n))


@settings(max_examples=8)
@given(decades=st.floats(0, 9), clip=st.sampled_from([np.inf, 1e4, 100]), has_s=st.booleans(), n=st.integers(5, 10))
def test_raising_an_events_amplitudes_never_loses_it(decades, clip, has_s, n):
    truth = kit.events([(300, 2, -3, 8)])
    picks = picks_of(truth, 60 * 10**decades, STATIONS[:n])
    picks = picks.assign(snr=picks["snr"].clip(upper=clip))[(picks["phase"] == "P") | has_s]
    events = associate([picks, noise(STATIONS[:n])], STATIONS[:n]).events
    assert seisml.compare(events, truth).scores["matched"] == 1


def test_a_main_shock_with_no_s_on_four_stations_is_found():
    stations, truth = STATIONS[6:], kit.events([(60 * n, n - 3, 2, 7) for n in (1, 2, 4, 6)] + [(300, 1, 1, 9)])
    picks = picks_of(truth, 100, stations)
    is_main = picks["event_id"] == "e4"
    picks["snr"] *= np.where(is_main, 3000, 1)
    kit.assert_finds(associate([picks[~is_main | (picks["phase"] == "P")]], stations).events, truth.sort_values("time"))


def test_a_strong_event_keeps_its_s_picks_though_the_coda_of_p_makes_them_look_weak():
    truth = kit.events([(30 * n, n % 5 - 2, 2, 7) for n in range(1, 9)] + [(300, 1, 1, 9)])
    picks = picks_of(truth, 100)
    picks["snr"] *= np.where(picks["event_id"] == "e8", np.where(picks["phase"] == "P", 3000, 0.2), 1)
    events = associate([picks]).events
    kit.assert_finds(events, truth)
    assert events["n_associated"].iloc[-1] == 20


def test_an_emergent_event_that_is_picked_only_here_and_there_is_found():
    stations, truth = kit.local_stations(40), kit.events([(40 * n, n - 4, 2, 7) for n in range(1, 9)])
    picks = picks_of(truth, 100, stations)
    picks = picks[(picks["event_id"] != "e5") | picks["station"].isin(stations["station"][3::7])]
    kit.assert_finds(associate([picks], stations).events, truth)


def test_a_coda_makes_no_event_but_an_aftershock_in_it_is_found():
    truth = kit.events([(300, 2, -3, 8), (312, 6, 1, 5)])
    main, after = picks_of(truth[:1], 1e6), picks_of(truth[1:], 3e3)
    # Triggers in the shaking that happen to line up, at the far stations alone.
    ghost = picks_of(kit.events([(305, -6, 8, 3)]), 2e3).query("phase == 'S' and station > 'S04'")
    kit.assert_finds(associate([main, after, ghost, noise()]).events, truth)


def front(stations, time_s, back_azimuth_deg, speed_km_s, phase="P"):
    metres, azimuth_deg, _ = np.array(
        [gps2dist_azimuth(46, 8, s.latitude, s.longitude) for s in stations.itertuples()]
    ).T
    time_s = time_s - metres / 1000 * np.cos(np.radians(azimuth_deg - back_azimuth_deg)) / speed_km_s
    time = kit.MIDNIGHT + pd.to_timedelta(time_s, unit="s")
    return stations[["network", "station"]].assign(event_id="", time=time, phase=phase, snr=30.0, period_s=0.9)


@pytest.mark.parametrize("n_stations", [4, 10])
def test_a_teleseism_and_its_later_phases_give_rows_with_direction_and_speed(n_stations):
    stations = STATIONS[-n_stations:]
    result = associate([front(stations, 100, 310, 16), front(stations, 240, 310, 12.5)], stations)
    assert result.events.empty
    assert result.screened["back_azimuth_deg"].tolist() == pytest.approx([310, 310], abs=3)
    assert result.screened["speed_km_s"].tolist() == pytest.approx([16, 12.5], rel=0.06)
    assert "all events that were found were screened out" in str(result)


def test_on_three_stations_a_front_is_no_sure_local_event():
    events = associate([front(STATIONS[-3:], 100, 310, 16)], STATIONS[-3:]).events
    assert events.empty or ("maybe_distant" in events["flags"][0] and events["probability"][0] < 0.95)


def test_loud_arrivals_that_make_no_event_get_a_note_with_their_time():
    loud = picks_of(kit.events([(300, 2, -3, 8)]), 1e5).query("phase == 'P' and station < 'S02'")
    assert "loud arrivals from 2021-03-01T00:05:01" in str(associate([loud, noise()]))


def test_events_minutes_apart_with_p_alone_do_not_make_the_stations_look_deaf():
    stations, truth = kit.local_stations(80), kit.events([(200 * n, n - 2, 3, 8) for n in range(6)])
    result = associate([kit.arrivals(stations, truth).query("phase == 'P'")], stations)
    kit.assert_finds(result.events, truth, seconds=1)
    assert len(result.associations) == 6 * 80
