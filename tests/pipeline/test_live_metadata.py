import json
import threading
from contextlib import suppress

import pandas as pd
import pytest

import centre
import kit
import ring
import seisml
from seisml.errors import InputError, Notes
from seisml.io.fdsn.stations import StationQuery
from seisml.io.seedlink import SeedLinkClient
from seisml.pipeline.live import station_watch, ticking
from seisml.pipeline.live.stages import Past, Stages
from seisml.settings import LiveSettings

STATIONS, TRUTH = kit.local_stations(5), kit.events([(-25, 3, -4, 6), (12, 3, -4, 6)])
THEN_S = kit.MIDNIGHT.timestamp()


@pytest.fixture(autouse=True)
def for_time_alone(monkeypatch, tmp_path):
    monkeypatch.setattr(station_watch, "_LOOK_EVERY_S", 0)
    monkeypatch.setattr("seisml.pipeline.live.closing.write_report", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    kit.VELOCITY.to_csv("velocity.csv")


def live(monkeypatch, source, stations, steps, tick_s):
    """Each step is done after the first tick that is so many seconds past midnight."""

    def settle(cycle, *arguments, real=ticking.settle):
        real(cycle, *arguments)
        if steps and cycle.database.state("ticks_s")[0] >= THEN_S + min(steps):
            steps.pop(min(steps))()

    with monkeypatch.context() as patch:
        patch.setattr(ticking, "settle", settle)
        usual = ("velocity=velocity.csv", "out=out", "serve=false", "speed=max", f"schedule.station_s={tick_s}")
        kit.command("live", f"source={source}", f"stations={stations}", *usual)
    return seisml.Result("out")


@pytest.mark.slow
def test_a_new_station_and_a_new_response_are_taken_up_from_a_centre_as_a_replay_goes_on(monkeypatch, tmp_path):
    real = StationQuery.path.fget
    monkeypatch.setattr(StationQuery, "path", property(lambda query: tmp_path / real(query).name))
    monkeypatch.setattr(station_watch, "_ASK_EVERY_S", 0.2)
    stream, fetched = kit.waveforms(STATIONS, TRUTH[1:], -25, 30), threading.Semaphore(0)
    stream.write("waves.mseed", "MSEED")

    def fetch(query, notes, fresh_s=0, real=StationQuery.fetch):
        path = real(query, notes, fresh_s)
        if b"S04" in path.read_bytes():
            fetched.release()
        return path

    def mend():
        server.inventory = kit.inventory(STATIONS, 1e8)
        assert fetched.acquire(timeout=60)
        monkeypatch.setattr(station_watch, "_ASK_EVERY_S", 900)

    monkeypatch.setattr(StationQuery, "fetch", fetch)
    with centre.serving([], kit.inventory(STATIONS[:4])) as server:
        result = live(monkeypatch, "waves.mseed", server.url, {-20: mend}, 8)
    archive = seisml.run(stream, kit.inventory(STATIONS, 1e8), velocity=kit.VELOCITY).events
    assert (archive["n_stations"].tolist(), archive["magnitude"].notna().all()) == ([5], True)
    columns = ["time", "latitude", "n_stations", "magnitude"]
    pd.testing.assert_frame_equal(result.events[columns], archive[columns])
    assert any(note.endswith("were taken up; added XX.S04") for note in result.notes)


@pytest.mark.slow
def test_a_bad_edit_is_passed_over_and_a_good_one_holds_after_a_stop(monkeypatch, capsys):
    def stop():
        raise KeyboardInterrupt

    def write(table):
        return lambda: table.to_csv("stations.csv")

    kit.arrivals(STATIONS, TRUTH).to_csv("arrivals.csv")
    misplaced = STATIONS.assign(latitude=STATIONS["latitude"] + 0.05)
    write(misplaced)()
    steps = {-24: write(STATIONS.drop(columns="latitude")), -12: write(misplaced.assign(elevation_m=20)), 0: stop}
    with suppress(SystemExit):
        live(monkeypatch, "arrivals.csv", "stations.csv", steps, 3)
    said = capsys.readouterr().err
    assert (said.count("were not taken up"), said.count("were taken up")) == (1, 1)
    write(STATIONS)()
    result = live(monkeypatch, "arrivals.csv", "stations.csv", {1: write(STATIONS[:4])}, 3)
    kit.assert_finds(result.events, TRUTH, km=0.5)
    assert result.events["n_stations"].tolist() == [5, 4]
    assert json.loads((result.folder / "run.json").read_text())["identity"].keys() >= {"stations", "velocity"}
    write(misplaced)()
    with pytest.raises(SystemExit):
        live(monkeypatch, "arrivals.csv", "stations.csv", {}, 3)
    assert "differs in stations" in capsys.readouterr().err


def test_blocks_keep_their_length_and_another_network_is_refused():
    settings = LiveSettings(source="", stations="", out="", velocity=kit.VELOCITY)
    listed, picks = kit.checked(STATIONS), pd.DataFrame()
    assert Stages.of(settings, listed, {}, picks, Past(listed, 777), Notes()).past.block_s == 777
    for past in (Past(listed, 5), Past(listed.assign(network="YY"), 777)):
        with pytest.raises(InputError, match="needs another folder"):
            Stages.of(settings, listed, {}, picks, past, Notes())


def test_a_link_is_made_again_for_a_new_station_and_the_others_go_on():
    with ring.serving([ring.record("A", THEN_S)]) as server:
        client = SeedLinkClient(server.url, [("XX", "A")], ["?H?"], {}, 60)
        client.start()
        client.packets.get(timeout=20)
        client.listen_to([("XX", "A"), ("XX", "B")])
        server.add(ring.record("B", THEN_S), ring.record("A", THEN_S + 1))
        assert [client.packets.get(timeout=20).sequence for _ in range(2)] == [2, 3]
        client.close()
