"""Reviews of a finished run, on simulated picks whose truth is known."""

import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import obspy
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kit
import seisml
from seisml.errors import Notes
from seisml.learn.detector.own_labels import own_labels
from seisml.learn.tolerances.history import read_history
from seisml.learn.tolerances.trial import with_verdicts
from seisml.settings import Serving
from seisml.store.bulletins import open_bulletin
from seisml.store.reviews import Change, ReviewFile
from seisml.tables.bulletin import Bulletin
from seisml.web.run_view import RunView
from seisml.web.server import serving

STATIONS, TRUTH = kit.local_stations(6), kit.events()


def picks_of(truth):
    picks = kit.arrivals(STATIONS, truth)
    return picks.assign(amplitude_nm=1e5 / picks["path_km"] ** 1.5).drop(columns="event_id")


def associate(folder, picks=None, **more):
    picks = picks_of(TRUTH) if picks is None else picks
    return seisml.associate(picks, STATIONS, velocity=kit.VELOCITY, out=folder, **more)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return associate(tmp_path_factory.mktemp("run")).folder


@pytest.fixture
def desk(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "run")
    with serving(folder, Serving(port=0)) as address:
        yield kit.Analyst(folder, address), folder, seisml.Result(folder).events["event_id"].tolist()


def reviewed(folder):
    return seisml.Result(folder).reviewed()


def test_moved_picks_move_the_event_everywhere_but_in_the_runs_own_files(desk, tmp_path):
    analyst, folder, ids = desk
    before = {path: path.read_bytes() for path in folder.glob("*.*")}
    elsewhere = kit.events([(-2.4, -4.0, 3.0, 7.0)])
    true_s = {(f"XX.{p.station}", p.phase): p.time.timestamp() for p in kit.arrivals(STATIONS, elsewhere).itertuples()}
    picks = [pick | {"time_s": true_s[pick["station"], pick["phase"]]} for pick in analyst.picks(ids[1])]
    analyst.save(ids[1], picks=picks, verdict="confirmed", event_type="quarry blast", comment="<b>=1+1")

    assert {path: path.read_bytes() for path in before} == before
    events = reviewed(folder).events
    kit.assert_finds(events, pd.concat([TRUTH[:1], elsewhere, TRUTH[2:]]), km=0.1, seconds=0.03)
    assert events["flags"][1] == "manual confirmed type:quarry_blast"
    assert events["magnitude"].notna().all()
    assert analyst.event(ids[1])["comment"] == "<b>=1+1"
    seisml.export(folder, tmp_path / "out.xml")
    served = analyst.http.get("/fdsnws/event/1/query?orderby=time-asc&includearrivals=true").text
    (tmp_path / "served.xml").write_text(served)
    for name in ("out.xml", "served.xml"):
        untouched, mended, _ = obspy.read_events(tmp_path / name)
        origin = mended.origins[0]
        assert (mended.event_type, origin.evaluation_mode, origin.evaluation_status) == (
            "quarry blast",
            "manual",
            "confirmed",
        )
        assert origin.depth == pytest.approx(7000, abs=200)
        assert [{pick.evaluation_mode for pick in each.picks} for each in (mended, untouched)] == [
            {"manual"},
            {None},  # the run's picks came from a table that does not say
        ]
    offsets_km = seisml.compare(folder, folder, match="place").events["offset_km"]
    assert offsets_km.tolist() == pytest.approx([0, 2.83, 0], abs=0.1)


def test_two_who_save_one_version_get_a_conflict(desk):
    analyst, folder, ids = desk
    others = [kit.Analyst(folder, str(analyst.http.base_url), name) for name in "ABCD"]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda other: other.post("/api/save", ids[0], 0, comment=other.name), others))
    assert sorted(answer.status_code for answer in answers) == [200, 409, 409, 409]
    (winner,) = [other.name for other, answer in zip(others, answers, strict=True) if answer.status_code == 200]
    assert analyst.event(ids[0])["comment"] == winner
    assert all(f"{winner} saved version 1" in answer.text for answer in answers if answer.status_code == 409)


def test_an_event_is_split_and_merged_again_and_both_are_undone(desk):
    analyst, folder, ids = desk
    picks = analyst.picks(ids[0])
    new_id = analyst.save(None, picks=picks[:5], verdict="confirmed")
    split = reviewed(folder)
    assert split.associations["arrival_id"].is_unique
    assert split.events.set_index("event_id")["n_associated"][[ids[0], new_id]].tolist() == [7, 5]
    refusal = analyst.post("/api/save", ids[0], picks=picks)
    assert (refusal.status_code, new_id in refusal.text) == (409, True)

    analyst.save(ids[0], picks=picks, merged=[{"event_id": new_id, "version": 1}])
    assert reviewed(folder).events["n_associated"].tolist() == [12, 12, 12]
    assert analyst.event(new_id)["status"] == "merged"
    assert analyst.undo(ids[0]).status_code == 200
    pd.testing.assert_frame_equal(reviewed(folder).events, split.events)
    assert analyst.undo(new_id).status_code == 200
    pd.testing.assert_frame_equal(reviewed(folder).events, seisml.Result(folder).events)
    assert analyst.undo(ids[0]).status_code == 400


@settings(max_examples=30)
@given(st.lists(st.sampled_from(["confirmed", "rejected", "undo"]), max_size=10))
def test_undo_works_as_a_stack_and_loses_no_version(finished, tmp_path_factory, steps):
    whole, stack, n_versions = open_bulletin(finished, Notes()), [], 0
    one = whole.select(whole.events.index == 0)
    with ReviewFile(tmp_path_factory.mktemp("undo") / "reviews.sqlite", create=True) as file:
        for step in steps:
            if step != "undo":
                file.save([Change("e", n_versions, step, one, verdict=step)], "")
                stack.append(step)
            elif stack:
                file.undo("e", n_versions, "")
                stack.pop()
            else:
                continue
            n_versions += 1
            assert file.latest().versions["verdict"].tolist() == stack[-1:]
        assert len(file.history("e")) == n_versions


def test_reviews_outlive_a_rerun_that_gives_other_ids(desk):
    analyst, folder, ids = desk
    analyst.save(ids[0], verdict="rejected")
    analyst.save(ids[1], picks=analyst.picks(ids[1])[2:])
    picks = picks_of(TRUTH)[1:]  # so that every row number is another arrival's
    again = associate(folder, picks.assign(time=picks["time"] + pd.Timedelta("50ms")), overwrite=True)
    assert not set(again.events["event_id"]) & set(ids)
    after = again.reviewed()
    assert after.events[["event_id", "flags", "n_associated"]].to_numpy().tolist() == [
        [ids[0], "rejected", 12],
        [ids[1], "manual", 10],
        [again.events["event_id"][2], "", 12],
    ]
    joined = after.associations.merge(after.arrivals, on="arrival_id").merge(after.events, on="event_id")
    assert len(joined) == 34
    assert (joined["time_x"] - joined["time_y"]).dt.total_seconds().between(0, 15).all()
    assert analyst.http.get("/api/catalog").json()["columns"]["event_id"] == after.events["event_id"].tolist()


def test_a_kill_during_a_save_leaves_the_reviews_before_it(desk):
    analyst, folder, ids = desk
    analyst.save(ids[0], verdict="rejected")
    killed = (
        "import os, sqlite3, sys; file = sqlite3.connect(sys.argv[1]); file.execute('PRAGMA cache_size = 1');"
        "file.execute('UPDATE versions SET verdict = hex(randomblob(99999))'); os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", killed, folder / "reviews.sqlite"])
    assert (folder / "reviews.sqlite-journal").exists()
    assert reviewed(folder).events["flags"].tolist() == ["rejected", "", ""]


def test_reviews_of_a_newer_release_are_refused(desk):
    analyst, folder, ids = desk
    analyst.save(ids[0], verdict="rejected")
    with closing(sqlite3.connect(folder / "reviews.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 99")
    with pytest.raises(seisml.InputError, match=r"reviews\.sqlite: written in format 99"):
        reviewed(folder)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda picks: {"picks": picks[:2]}, "three picks"),
        (lambda picks: {"picks": [*picks, picks[0]]}, "twice"),
        (
            lambda picks: {"picks": [*picks, picks[0] | {"station": "XX.NONE"}]},
            "XX.NONE: not in the run's station list",
        ),
        (lambda picks: {"picks": [*picks[1:], picks[0] | {"time_s": 0}]}, "hours apart"),
        (lambda _: {"event_type": "dragon"}, "dragon is not"),
        (lambda _: {"merged": [{"event_id": "x", "version": 0}]}, "needs its picks"),
    ],
)
def test_what_cannot_be_saved_is_refused_in_words(desk, change, words):
    analyst, folder, ids = desk
    answer = analyst.post("/api/save", ids[0], **change(analyst.picks(ids[0])))
    assert (answer.status_code, words in answer.json()["detail"]) == (400, True)
    assert not (folder / "reviews.sqlite").exists()


def test_nothing_is_written_without_the_token(desk):
    analyst, folder, ids = desk
    del analyst.http.headers["Authorization"]
    assert {analyst.post(path, ids[0], verdict="rejected").status_code for path in ("/api/save", "/api/undo")} == {401}
    assert not (folder / "reviews.sqlite").exists()


def test_a_silent_station_speaks_against_an_event_and_the_parts_give_the_runs_odds(tmp_path):
    picks = picks_of(TRUTH)
    picks = picks[(picks["station"] != "S01") | ((picks["time"] - TRUTH["time"][1]).dt.total_seconds().abs() > 30)]
    event_id = associate(tmp_path, picks).events["event_id"][1]
    with serving(tmp_path, Serving(port=0)) as address:
        why = kit.Analyst(tmp_path, address).http.get(f"/api/why/{event_id}").json()
    assert [name for name, _ in why["silent"]] == ["XX.S01"]
    assert len(why["picks"]) == 10
    assert min(why["picks"].values()) > 0 > why["prior"]
    assert why["log_odds"] > 10


def test_a_lost_event_is_listed_among_the_loud_arrivals_and_the_queue_begins_with_the_largest(tmp_path):
    truth = kit.events([(60 * n, n, -n, 6) for n in range(6)])
    picks = kit.arrivals(STATIONS, truth)
    picks["amplitude_nm"] = picks["event_id"].map({"e2": 1e7, "e4": 1e7}).fillna(1e5) / picks["path_km"] ** 1.5
    picks = picks[(picks["event_id"] != "e4") | picks["station"].isin(["S00", "S01"])]
    ids = associate(tmp_path, picks).events["event_id"]
    with serving(tmp_path, Serving(port=0)) as address:
        analyst = kit.Analyst(tmp_path, address)
        loud, *_ = analyst.http.get("/api/loud").json()
        assert 0 < loud["time_s"] - truth["time"][4].timestamp() < 10
        assert sorted(loud["stations"]) == ["XX.S00", "XX.S01"]
        assert analyst.http.get("/api/queue").json()[0] == ids[2]
        analyst.save(ids[2], verdict="confirmed")
        assert ids[2] not in analyst.http.get("/api/queue").json()


def test_traces_are_obspys_and_thinning_keeps_the_peaks(finished, tmp_path):
    folder, stream = shutil.copytree(finished, tmp_path / "run"), kit.waveforms(STATIONS[:1], TRUTH)
    stream.write(tmp_path / "waves.mseed", "MSEED")
    start = obspy.UTCDateTime(kit.MIDNIGHT.timestamp() - 5)
    theirs = (
        stream.select(component="Z")[0]
        .detrend("demean")
        .filter("highpass", freq=2, corners=3)
        .slice(start, start + 19.99)
    )
    window = {"station": "XX.S00", "start_s": start.timestamp, "end_s": start.timestamp + 20, "components": [0]}
    with serving(folder, Serving(port=0), str(tmp_path / "waves.mseed")) as address:
        http = kit.Analyst(folder, address).http
        whole, thin = (
            http.post("/api/traces", json={"windows": [window], "low_hz": 2, "n_pixels": n}).json()[0][0]
            for n in (4000, 100)
        )
    assert np.array(whole["y"][:-1]) == pytest.approx(1000 * theirs.data / np.abs(theirs.data).max(), abs=1)
    assert len(thin["y"]) == 201
    assert (max(thin["y"][:-1]), min(thin["y"][:-1])) == (max(whole["y"][:-1]), min(whole["y"][:-1]))


def test_trainings_take_accepted_events_for_real_rejected_ones_for_false_and_the_rest_for_neither(tmp_path):
    random = np.random.default_rng(0)
    truth = kit.events([(40 * n, *random.uniform(-8, 8, 2), 6) for n in range(26)])
    ids = associate(tmp_path, picks_of(truth)).events["event_id"].tolist()
    with serving(tmp_path, Serving(port=0)) as address:
        analyst = kit.Analyst(tmp_path, address)
        analyst.save(ids[0], verdict="rejected")
        analyst.save(ids[1], verdict="confirmed")
        few = own_labels(tmp_path, Notes())
        assert few.whose("run") == "model-labelled by the run run, but for 1 reviewed one"
        for event_id in ids[2:22]:
            analyst.save(event_id, verdict="confirmed")
    labels, bulletin = own_labels(seisml.Result(tmp_path), Notes()), open_bulletin(tmp_path, Notes())
    assert (set(labels.picks["event_id"]), set(labels.false["event_id"])) == (set(ids[1:22]), {ids[0]})
    assert (len(labels.unsure), labels.whose("run")) == (4 * 12, "reviewed in run")
    history = read_history(bulletin, kit.search_space(STATIONS), "run", Notes())
    assert history.bulletin.events["event_id"].tolist() == ids[1:22]
    assert set(history.bulletin.associations["event_id"]) == set(ids[1:])
    found = pd.DataFrame({"match": [ids[0], ids[1], ids[25], ""]})
    assert with_verdicts(found, Bulletin(bulletin.events))["match"].tolist() == ["", ids[1]]


def test_the_page_names_a_late_clock_and_shows_its_traces_on_true_time(tmp_path):
    random = np.random.default_rng(0)
    truth = kit.events([(100 * n + random.uniform(0, 60), *random.uniform(-8, 8, 2), 6) for n in range(20)])
    picks = picks_of(truth)
    picks["time"] += pd.to_timedelta(18 * (picks["station"] == "S00"), unit="s")
    associate(tmp_path / "late", picks)
    with serving(tmp_path / "late", Serving(port=0)) as address:
        rows = kit.Analyst(tmp_path / "late", address).http.get("/api/stations").json()
    assert [(row["station"], round(row["clock_error_s"])) for row in rows if row["problem"]] == [("XX.S00", 18)]

    associate(tmp_path / "mended", picks, corrections=tmp_path / "late/clock_corrections.csv")
    kit.waveforms(STATIONS[:1], truth[:0], 0, 60).write(tmp_path / "waves.mseed", "MSEED")
    extents = RunView(tmp_path / "mended", str(tmp_path / "waves.mseed")).inputs.waveforms().extents
    assert extents["start_s"].min() == pytest.approx(kit.MIDNIGHT.timestamp() - 18, abs=0.1)


def test_a_new_event_removes_the_one_that_it_took_picks_from_only_if_that_cannot_stand(desk):
    analyst, folder, ids = desk
    picks = analyst.picks(ids[1])
    new_id = analyst.save(None, picks=[pick for pick in picks if pick["phase"] == "P" or pick["station"] < "XX.S02"])
    assert sorted(reviewed(folder).events["n_associated"]) == [4, 8, 12, 12]
    analyst.save(new_id, picks=picks[1:])
    assert reviewed(folder).events["event_id"].tolist() == [ids[0], new_id, ids[2]]


def test_an_event_that_is_only_saved_is_not_accepted(desk):
    analyst, folder, ids = desk
    analyst.save(ids[1], picks=analyst.picks(ids[1])[1:])
    assert not open_bulletin(folder, Notes()).is_accepted.any()
    assert ids[1] in analyst.http.get("/api/queue").json()


def test_a_phase_twice_at_a_station_and_a_verdict_on_a_merged_event_are_refused(desk):
    analyst, _, ids = desk
    all_s = [pick | {"phase": "S"} for pick in analyst.picks(ids[0])]
    assert "is picked twice" in analyst.post("/api/save", ids[0], picks=all_s).json()["detail"]
    analyst.save(ids[0], picks=analyst.picks(ids[0]), merged=[{"event_id": ids[1], "version": 0}])
    assert "undo brings it back" in analyst.post("/api/save", ids[1], verdict="rejected").json()["detail"]


def test_a_review_from_before_a_clock_was_corrected_names_the_station(desk):
    analyst, folder, ids = desk
    analyst.save(ids[1], verdict="confirmed")
    assert analyst.event(ids[1])["notes"] == []
    picks = picks_of(TRUTH)
    picks.loc[picks["station"] == "S03", "time"] -= pd.Timedelta("1s")
    associate(folder, picks, overwrite=True)
    with serving(folder, Serving(port=0)) as address:
        assert "no longer has its picks at S03." in kit.Analyst(folder, address).event(ids[1])["notes"][0]
