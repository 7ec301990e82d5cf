import queue
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from unittest import mock

import numpy as np
import obspy
import pandas as pd
import pytest

import kit
import seisml
from benchmarks import seedlink_server
from seisml.errors import InputError
from seisml.io.seedlink import Packet, SeedLinkClient
from seisml.pipeline.live.feeds import SeedLinkFeed
from seisml.pipeline.live.webhook import AlertSender
from seisml.store.database import Database
from seisml.store.run_folder import sole_writer
from seisml.tables.waveforms import Channel, Segment
from seisml.web.run_view import RunView

STATIONS = kit.local_stations(5)
QUIET = ["serve=false", "speed=max", "threads=1"]
SOLUTION = ["time", "latitude", "longitude", "depth_km", "probability", "n_associated"]


def rows(folder, query):
    with closing(sqlite3.connect(folder / "live.sqlite")) as connection:
        return pd.read_sql(query, connection)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder, stream = tmp_path_factory.mktemp("recorded"), kit.waveforms(STATIONS, kit.events()[:2], end_s=30)
    waveforms, *earth = kit.write_inputs(folder, stream, STATIONS)
    return (
        stream,
        waveforms.replace("waveforms=", "source="),
        earth,
        seisml.run(stream, STATIONS, velocity=kit.VELOCITY).events,
    )


@pytest.fixture(scope="module")
def picked(tmp_path_factory):
    folder, arrivals = tmp_path_factory.mktemp("picked"), kit.arrivals(STATIONS, kit.events())
    arrivals.assign(amplitude_nm=9e4 / arrivals["path_km"] ** 1.5).to_csv(folder / "arrivals.csv")
    STATIONS.to_csv(folder / "stations.csv")
    kit.VELOCITY.to_csv(folder / "velocity.csv")
    return [
        "live",
        *(
            f"{option}={folder / name}.csv"
            for option, name in (("source", "arrivals"), ("stations",) * 2, ("velocity",) * 2)
        ),
        *QUIET,
    ]


@pytest.mark.slow
def test_events_keep_one_id_from_preliminary_to_completed(picked, tmp_path, capsys):
    kit.command(*picked, f"out={tmp_path}")
    kit.assert_finds(seisml.Result(tmp_path).events, kit.events(), km=0.1)
    versions = rows(tmp_path, "SELECT * FROM origin_versions ORDER BY written_s")
    for _, own in versions.groupby("event_id"):
        assert own["status"].drop_duplicates().tolist() == ["preliminary", "trusted", "completed"]
        assert own["version"].tolist() == list(range(1, len(own) + 1))
        assert 2 < own["written_s"].iloc[0] - own["time"].iloc[-1] < 15
    assert versions["event_id"].nunique() == 3
    kit.command("export", f"run={tmp_path}", f"out={tmp_path / 'out.xml'}")
    assert len(obspy.read_events(tmp_path / "out.xml")) == 3
    with sole_writer(tmp_path):
        assert "another seisml is writing" in kit.refusal(capsys, *picked, f"out={tmp_path}")


def test_the_sel0_schedule_leaves_out_and_counts_what_is_late(picked, tmp_path, capsys):
    (tmp_path / "latency.csv").write_text("network,station,latency_s\nXX,S00,1900\nXX,S01,700\n")
    kit.command(*picked, f"out={tmp_path / 'out'}", "schedule=sel0", f"latency={tmp_path / 'latency.csv'}")
    assert "6 late" in capsys.readouterr().out
    versions = rows(tmp_path / "out", "SELECT * FROM origin_versions ORDER BY written_s")
    assert versions.groupby("event_id")["n_stations"].agg(["first", "last"]).to_numpy().tolist() == [[3, 4]] * 3
    assert (versions.query("status != 'completed'")["written_s"] % 300 < 30).all()


def live_from(folder, arrivals, stations, *options):
    for name, table in {"arrivals": arrivals, "stations": stations, "velocity": kit.VELOCITY}.items():
        table.to_csv(folder / f"{name}.csv")
    inputs = (f"source={folder}/arrivals.csv", f"stations={folder}/stations.csv", f"velocity={folder}/velocity.csv")
    kit.command("live", *inputs, *QUIET, f"out={folder / 'out'}", *options)
    return folder / "out"


@pytest.mark.slow
def test_the_coda_of_an_event_that_has_come_to_rest_is_no_new_event(tmp_path):
    stations, truth = kit.local_stations(8), kit.events([(100 * n, n - 4, 2, 6) for n in range(8)])
    direct = kit.arrivals(stations, truth)
    codas = direct.assign(time=direct["time"] + pd.Timedelta(seconds=9))[direct["phase"] == "S"]
    out = live_from(tmp_path, pd.concat([direct, codas]), stations, "schedule.network_s=6")
    origins = rows(out, "SELECT status FROM origins")
    assert origins["status"].tolist() == ["completed"] * len(truth)


@pytest.mark.slow
def test_past_events_teach_the_present_one_its_stations_delays(tmp_path):
    stations = kit.local_stations(8)
    truth = kit.events([(60 * n, n % 3, n % 2, 6) for n in range(9)])
    picks = kit.arrivals(stations, truth)
    picks["time"] += pd.to_timedelta(0.35 * (picks["station"] == "S05"), unit="s")
    out = live_from(tmp_path, picks, stations, "schedule.network_s=10")
    versions = rows(out, "SELECT * FROM origin_versions WHERE status = 'trusted' ORDER BY time")
    completed = seisml.Result(out).events
    first_km, last_km = (
        111 * abs(versions["latitude"].iloc[n] - completed["latitude"].iloc[n])
        + 77 * abs(versions["longitude"].iloc[n] - completed["longitude"].iloc[n])
        for n in (0, -1)
    )
    assert last_km < first_km / 2


@pytest.mark.slow
def test_a_replayed_period_has_the_events_of_an_archive_run_and_cannot_grow(picked, tmp_path, capsys):
    period = {"start": "2021-02-28T23:59:50", "end": "2021-03-01T00:01:11"}  # the last arrivals come after it
    kit.command(*picked, f"out={tmp_path}", *(f"{name}={time}" for name, time in period.items()))
    source, stations = (option.partition("=")[2] for option in picked[1:3])
    archive = seisml.associate(source, stations, velocity=kit.VELOCITY, **period).events
    assert len(archive) == 2
    pd.testing.assert_frame_equal(seisml.Result(tmp_path).events[SOLUTION], archive[SOLUTION])
    assert "differs in end" in kit.refusal(capsys, *picked, f"out={tmp_path}", f"start={period['start']}")


@pytest.mark.slow
def test_alerts_are_retried_sent_once_and_taken_back(picked, tmp_path, monkeypatch):
    from seisml.pipeline.association import AssociationStage

    real = AssociationStage.__call__

    def without_the_last(stage, *arguments):
        result = real(stage, *arguments)
        return type(result)(result.index, result.bulletin.during((0, kit.MIDNIGHT.timestamp() + 30)))

    monkeypatch.setattr(AssociationStage, "__call__", without_the_last)  # as if later data had refuted it
    with kit.webhook() as (url, posts):
        kit.command(*picked, f"out={tmp_path}", f"webhook={url}/secret", "alert_magnitude=1", "schedule.network_s=4")
    # The first is refused. It holds up no other event's alerts, so its second try may come after theirs.
    assert posts[1:].count(posts[0]) == 1
    reasons = pd.DataFrame(posts[1:]).groupby("event_id")["reason"].agg(list)
    assert sorted(reasons) == [["new"], ["new"], ["new", "withdrawn"]]
    assert rows(tmp_path, "SELECT status FROM origins ORDER BY time")["status"].tolist() == [
        "completed",
        "completed",
        "withdrawn",
    ]
    assert "secret" not in (tmp_path / "config.yaml").read_text()


def test_a_replay_whose_source_has_grown_is_refused(tmp_path, capsys):
    arrivals = kit.arrivals(STATIONS, kit.events())
    live_from(tmp_path, arrivals[:10], STATIONS, "schedule.network_s=20")
    with pytest.raises(SystemExit):
        live_from(tmp_path, arrivals, STATIONS, "schedule.network_s=20")
    assert "differs in source" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("http://[127.0.0.1/x", "must be an http"),
        ("http://127.0.0.1:port/x", "must be an http"),
        ("http://127.0.0.1/séisme", "percent-encoded"),
        ("http://127.0.0.1/x", "needs responses"),
    ],
)
def test_a_webhook_that_could_never_fire_is_refused(recorded, tmp_path, capsys, url, cause):
    assert cause in kit.refusal(capsys, "live", recorded[1], *recorded[2], f"out={tmp_path}", f"webhook={url}")


def test_an_alert_that_is_turned_away_holds_up_only_its_own_event(tmp_path):
    with Database(tmp_path / "live.sqlite", create=True) as database, database.transaction():
        for name in ("a/1", "a/2", "b/1"):
            database.sql.execute("INSERT INTO alerts VALUES (?, ?, ?, NULL)", (name, name[0], f'"{name}"'))
    with kit.webhook() as (url, posts):
        sender = AlertSender(tmp_path / "live.sqlite", url)
        sender.start()
        sender.close()
    assert posts[:2] == ["a/1", "b/1"]


def test_a_misdated_packet_holds_up_no_other_and_is_not_skipped_on_resuming():
    client = mock.Mock(packets=queue.Queue())
    for sequence, start_s in enumerate((0, 3600, 1, 2)):
        client.packets.put(Packet(sequence, Segment(Channel("XX", "A", "", "HHZ"), start_s, 100, np.zeros(100))))
    feed = SeedLinkFeed(client, follows_data=True, end_s=np.inf)
    delivery = feed.take((0, feed.wait_for(5)))
    assert ([segment.start_s for segment in delivery.segments], delivery.sequences) == ([0, 1, 2], {"XX.A": 0})


def test_stations_that_stopped_early_do_not_keep_a_run_from_its_end(monkeypatch):
    monkeypatch.setattr("seisml.pipeline.live.feeds._LULL_S", 0.05)
    client = mock.Mock(packets=queue.Queue())
    for station, start_s in zip("ABCDE", (0, 0, 0, 3600, 3600), strict=True):
        client.packets.put(Packet(0, Segment(Channel("XX", station, "", "HHZ"), start_s, 100, np.zeros(100))))
    feed, reached_s = SeedLinkFeed(client, follows_data=True, end_s=3500), []
    threading.Thread(target=lambda: reached_s.append(feed.wait_for(3650)), daemon=True).start()
    kit.wait_for(lambda: reached_s)
    assert len(feed.take((0, reached_s[0])).segments) == 5


@pytest.mark.slow
@pytest.mark.parametrize("is_replay", [False, True])
def test_a_station_list_without_networks(recorded, tmp_path, is_replay):
    STATIONS.drop(columns="network").to_csv(tmp_path / "stations.csv")
    with seedlink_server.serving(recorded[0]) as server:
        source = recorded[1] if is_replay else f"source={server.url}"
        options = (f"stations={tmp_path / 'stations.csv'}", recorded[2][1], "end=2021-03-01T00:00:31")
        kit.command("live", source, *options, *QUIET, f"out={tmp_path / 'out'}", "schedule.station_s=30")
    kit.assert_finds(seisml.Result(tmp_path / "out").events, kit.events()[:2])
    assert is_replay or min(server.starts[1].values()) > 0
    site = RunView(tmp_path / "out")
    assert [station["is_late"] for station in site.health()["stations"]] == [False] * 5
    codes, midnight_s = site.inputs.sites()[".S00"].recorded_as[0], kit.MIDNIGHT.timestamp()
    assert site.inputs.waveforms().read(*codes, midnight_s, midnight_s + 1)


def test_a_link_that_goes_quiet_is_resumed_where_it_stopped(recorded):
    with seedlink_server.serving(recorded[0][:6], quiet_s=1.5) as server:
        client = SeedLinkClient(server.url, [("XX", "S00"), ("XX", "S01")], ["?H?"], {}, quiet_s=0.5)
        client.start()
        numbers = [client.packets.get(timeout=20).sequence for _ in server.records]
        client.close()
    assert numbers == list(range(len(server.records)))
    assert max(server.starts[1].values()) == 150


@pytest.mark.slow
def test_a_faulty_seedlink_feed_completes_with_the_archives_events(recorded, tmp_path, capsys):
    stream, _, earth, archive = recorded
    with seedlink_server.serving(stream) as server:
        kit.command(
            "live",
            f"source={server.url}",
            *earth,
            *QUIET,
            f"out={tmp_path}",
            "end=2021-03-01T00:00:31",
            "schedule.station_s=8",
        )
    pd.testing.assert_frame_equal(seisml.Result(tmp_path).events[SOLUTION], archive[SOLUTION])
    assert "repeated" in capsys.readouterr().out
    assert (
        rows(tmp_path, "SELECT first_written_s - time AS delay_s FROM origins WHERE status = 'completed'")[
            "delay_s"
        ].max()
        < 20
    )


@pytest.mark.slow
def test_wceds_live(recorded, tmp_path):
    kit.command(
        "live", recorded[1], *recorded[2], *QUIET, f"out={tmp_path}", "associator=wceds", "schedule.station_s=12"
    )
    kit.assert_finds(seisml.Result(tmp_path).events, kit.events()[:2])
    assert rows(tmp_path, "SELECT version FROM origins")["version"].min() >= 2


KILLER = """
import os, random, signal, sys, threading, time
import seisml.web.server
from seisml.cli.main import main
chance = random.Random(0)
for n_kills in range(21):
    if not (child := os.fork()):
        main(sys.argv[1:])
        os._exit(0)
    if n_kills < 20:
        time.sleep(chance.uniform(0.1, 0.6))
        os.kill(child, signal.SIGKILL)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), file=sys.stderr)
"""


@pytest.mark.slow
def test_twenty_kills_change_nothing(recorded, tmp_path):
    options = ["live", recorded[1], *recorded[2], *QUIET, "schedule.station_s=3"]
    kit.command(*options, f"out={tmp_path / 'whole'}")
    said = subprocess.run(
        [sys.executable, "-c", KILLER, *options, f"out={tmp_path / 'killed'}"],
        capture_output=True,
        text=True,
        check=True,
    ).stderr.splitlines()
    assert (said.count("-9") >= 15, said[-1]) == (True, "0")
    for name in ("events.csv", "associations.csv", "arrivals.csv"):
        assert (tmp_path / "killed" / name).read_text() == (tmp_path / "whole" / name).read_text()
    query = "SELECT event_id, version, status, time FROM origin_versions"
    pd.testing.assert_frame_equal(rows(tmp_path / "killed", query), rows(tmp_path / "whole", query))
    pd.testing.assert_frame_equal(seisml.Result(tmp_path / "whole").events[SOLUTION], recorded[3][SOLUTION])


def test_a_full_disk_and_a_newer_schema_are_clear_errors(tmp_path):
    with Database(tmp_path / "live.sqlite", create=True) as database:
        database.sql.execute("PRAGMA max_page_count = 1")
        with pytest.raises(InputError, match="the disk is full"), database.transaction():
            database.set_state(small=1, large="x" * 1_000_000)
        assert database.state("small") is None
        database.sql.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="by a newer seisml"):
        Database(tmp_path / "live.sqlite")
