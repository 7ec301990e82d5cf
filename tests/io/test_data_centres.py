import os
import re
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import obspy
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy.clients.fdsn import header
from obspy.clients.filesystem.sds import Client

import centre
import kit
import ring
import seisml
from seisml.commands.fetching import with_local_inputs
from seisml.earth.cache import cache_path
from seisml.errors import InputError, Notes
from seisml.io.fdsn import service
from seisml.io.fdsn.address import centre_of
from seisml.io.fdsn.sds import SdsCache, answer_in, records_in
from seisml.io.fdsn.stations import StationQuery, station_xml
from seisml.io.fdsn.stretches import without
from seisml.io.fdsn.waveforms import fetch_waveforms
from seisml.io.inputs import load_stations
from seisml.settings import DetectSettings, TrainDetectorSettings, TrainStackSettings
from seisml.tables.waveforms import Channel
from seisml.web.run_inputs import RunInputs

STATIONS, TRUTH = kit.local_stations(4), kit.events([(0, 3, -4, 6)])
CODES, THEN_S = list(STATIONS["station"]), kit.MIDNIGHT.timestamp()
PERIOD = {"start": "2021-02-28T23:59:50", "end": "2021-03-01T00:00:20"}
HOURS_S = (THEN_S - 7200, THEN_S + 7200)
RAMP = np.arange(1440, dtype=np.int32) ** 2


@pytest.fixture(autouse=True)
def waits_s(monkeypatch, tmp_path):
    """Nothing is waited for, and what is fetched stays apart from the travel times that the tests share."""
    monkeypatch.setattr(service, "time", SimpleNamespace(sleep=(waited := []).append, time=service.time.time))
    for module in ("seisml.io.fdsn.stations", "seisml.commands.fetching"):
        monkeypatch.setattr(f"{module}.cache_path", lambda *parts: tmp_path / "cache" / cache_path(*parts).name)
    monkeypatch.setattr(header, "URL_MAPPINGS", {})  # so that no name can lead to a real centre
    return waited


@pytest.fixture(scope="module")
def stream():
    return kit.waveforms(STATIONS, TRUTH, -30, 30)


@pytest.fixture
def quakes(stream):
    with centre.serving(stream, kit.inventory(STATIONS)) as server:
        yield server


@pytest.fixture
def hours():
    """Four hours around midnight, at a sample in ten seconds."""
    codes = {"network": "XX", "channel": "HHZ", "starttime": HOURS_S[0], "delta": 10}
    traces = [obspy.Trace(RAMP, codes | {"station": code}) for code in CODES]
    with centre.serving(traces, kit.inventory(STATIONS)) as server:
        yield server


def fetch(server, folder, stretch_s=HOURS_S, codes=CODES, path=""):
    notes, wanted_s = Notes(), {Channel("XX", code, "", "HHZ"): [stretch_s] for code in codes}
    fetch_waveforms(centre_of(server.url + path, "waveforms"), folder, wanted_s, stretch_s, notes)
    return "\n".join(notes)


def whole(folder):
    """The stations that ObsPy finds in the tree with every sample, once."""
    found = Client(str(folder)).get_waveforms("XX", "*", "", "HHZ", *map(obspy.UTCDateTime, HOURS_S), merge=None)
    counts = {code: sum(map(len, found.select(station=code))) for code in CODES}
    return [t.stats.station for t in found.merge() if counts[t.stats.station] == 1440 and (t.data == RAMP).all()]


def in_turn(*faults):
    left = iter(faults)
    return lambda _: next(left, None)


def test_hours_are_fetched_in_bulk_and_only_once(hours, tmp_path):
    assert fetch(hours, tmp_path, (THEN_S - 3600, THEN_S + 600), path="/old") == ""
    assert len(hours.posts) == 2  # one of them to the old address
    fetch(hours, tmp_path)
    assert {line[4] for line in hours.posts[-1]} == {HOURS_S[0], THEN_S + 600}
    fetch(hours, tmp_path)
    assert (len(hours.posts), whole(tmp_path)) == (3, CODES)
    next(tmp_path.rglob("XX.S01*")).unlink()
    fetch(hours, tmp_path)
    assert whole(tmp_path) == CODES


def test_a_request_that_is_too_large_is_split_and_the_limit_is_remembered(hours, tmp_path):
    hours.faults["dataselect"] = lambda lines: sum(line[5] - line[4] for line in lines) > 3600 and 413
    assert (fetch(hours, tmp_path), whole(tmp_path)) == ("", CODES)
    assert len(hours.posts) == 16 + 4


def test_a_busy_centre_is_waited_for_as_long_as_it_asks(hours, tmp_path, waits_s):
    record = hours.records["XX", "S00", "", "HHZ"][0].content
    cut, short = (200, record + record[:300], {}), (200, record, {"Content-Length": 1024})
    hours.faults["dataselect"] = in_turn((429, b"", {"Retry-After": "40"}), 503, cut, short)
    assert (fetch(hours, tmp_path), whole(tmp_path), waits_s) == ("", CODES, [40, 2, 4, 8])


@pytest.mark.parametrize("fault", [429, 503, (503, b"", {"Retry-After": "86400"})])
def test_a_centre_that_stays_busy_is_left_alone_with_one_message(hours, tmp_path, waits_s, fault):
    hours.faults["dataselect"] = lambda _: fault
    with pytest.raises(InputError, match=r"XX\.S00, .* could not be fetched: HTTP (429|503)"):
        fetch(hours, tmp_path)
    assert len(hours.posts) <= (40 if fault == 503 else 6)
    assert sum(waits_s) < 60


def test_what_fails_or_is_absent_is_named_and_costs_nothing_else(hours, tmp_path):
    def fault(lines):
        if any(line[1] == "S01" for line in lines):
            return 403
        return any(line[1] == "S02" and line[4] <= THEN_S + 4000 <= line[5] for line in lines) and 500

    hours.faults["dataselect"] = fault
    notes = fetch(hours, tmp_path, codes=[*CODES, "GONE"])
    assert re.search(r"restricted.*: XX.S01 from 2021-02-28T22:00:00Z to 2021-03-01T02:00:00Z", notes)
    assert re.search(r"HTTP 500.*: XX.S02 from 2021-03-01T01:00:00Z to 2021-03-01T02:00:00Z", notes)
    assert notes.endswith(absent := "has no data of XX.GONE from 2021-02-28T22:00:00Z to 2021-03-01T02:00:00Z")
    assert whole(tmp_path) == ["S00", "S03"]
    hours.faults["dataselect"] = in_turn()
    (note,) = fetch(hours, tmp_path, codes=[*CODES, "GONE"]).splitlines()
    assert (note.endswith(absent), whole(tmp_path)) == (True, CODES)
    assert {line[1] for line in hours.posts[-1]} == {"S01", "S02"}


def test_only_204_is_remembered_as_no_data(hours, tmp_path):
    hours.faults["dataselect"] = lambda _: (200, b"", {})
    with pytest.raises(InputError, match="could not be fetched: an empty answer"):
        fetch(hours, tmp_path)
    hours.faults["dataselect"] = in_turn()
    assert (fetch(hours, tmp_path), whole(tmp_path)) == ("", CODES)
    for _ in range(2):
        hours.posts.clear()
        hours.queries.clear()
        with pytest.raises(InputError, match="are not at the centre"):
            fetch(hours, tmp_path, codes=["GONE"])
    assert (hours.posts, hours.queries) == ([], [])


@pytest.mark.parametrize(
    ("place", "damage"),
    [(0, b"\xff" * 64), (0, bytes(512)), (200, b"\xff" * 64), (54, b"\x0b"), (8, b"/"), (30, b"\0\0")],
)
@pytest.mark.parametrize(("code", "index"), [("S01", 2), ("S00", 0), ("S03", -1)])
def test_a_bad_record_in_an_answer_costs_that_record_until_it_comes_whole(hours, tmp_path, code, index, place, damage):
    records = hours.records["XX", code, "", "HHZ"]
    lost = records[index]
    records[index] = lost._replace(content=lost.content[:place] + damage + lost.content[place + len(damage) :])
    times = " to ".join(f"{obspy.UTCDateTime(time_s).isoformat()}Z" for time_s in lost[1:3])
    for n_posts in (1, 2):
        (note,) = fetch(hours, tmp_path).splitlines()
        assert re.search(f"damaged records of HHZ.*: XX.{code} from {times}$", note)
        assert sum(map(len, obspy.read(f"{tmp_path}/2021/*/*/*/*"))) == 4 * 1440 - (lost.end_s - lost.start_s) / 10
        assert len(hours.posts) == n_posts
    if index == 2:
        assert [line[1] for line in hours.posts[1]] == [code]
    records[index] = lost
    assert (fetch(hours, tmp_path), fetch(hours, tmp_path), whole(tmp_path), len(hours.posts)) == ("", "", CODES, 3)


@pytest.mark.parametrize(
    ("n_bytes", "end"),
    [(0, b"<html>Maintenance</html>"), (0, bytes(512)), (812, b""), (768, b""), (512, b"#STREAMERROR".ljust(512))],
)
def test_an_answer_that_is_cut_or_of_another_kind_is_not_remembered(hours, tmp_path, n_bytes, end):
    content = b"".join(record.content for record in hours.records["XX", "S00", "", "HHZ"])
    hours.faults["dataselect"] = lambda _: (200, content[:n_bytes] + end, {})
    with pytest.raises(InputError, match="could not be fetched: a broken answer"):
        fetch(hours, tmp_path)
    hours.faults["dataselect"] = in_turn()
    assert (fetch(hours, tmp_path), whole(tmp_path)) == ("", CODES)


def test_a_centre_that_serves_by_get_alone(hours, tmp_path):
    hours.serves_posts = False
    assert fetch(hours, tmp_path, codes=["GONE", *CODES]).count("has no data of XX.GONE") == 1
    assert whole(tmp_path) == CODES


@pytest.mark.parametrize(("listed", "typed"), [("low", "low"), ("UP", "up")])
def test_codes_are_sent_as_typed_and_then_in_capitals(stream, listed, typed):
    own = stream[:3].copy()
    for trace in own:
        trace.stats.station = listed
    with centre.serving(own, kit.inventory(STATIONS[:1].assign(station=listed))) as server:
        picks = seisml.detect(f"{server.url}?station={typed}", detector="stalta", **PERIOD)
    assert (server.queries[0]["station"], set(picks["station"])) == (typed, {listed})


@pytest.mark.parametrize("name", ["XX.S01*.060", ".fetched.json"])
def test_what_is_damaged_in_the_cache_is_fetched_again(hours, tmp_path, name):
    fetch(hours, tmp_path)
    content = bytearray((path := next(tmp_path.rglob(name))).read_bytes())
    content[200] ^= 1
    path.write_bytes(content)
    assert (fetch(hours, tmp_path), whole(tmp_path), len(hours.posts)) == ("", CODES, 2)
    assert {line[1] for line in hours.posts[1]} == ({"S01"} if "S01" in name else set(CODES))


def test_damaged_stations_are_fetched_again(hours):
    query = StationQuery.of(centre_of(hours.url, "stations"), None, HOURS_S)
    query.path.write_bytes(query.fetch(Notes()).read_bytes().replace(b">46.", b">47."))
    assert load_stations(query.fetch(Notes()), Notes())[0]["latitude"].max() < 47


def test_a_kill_between_the_files_and_the_ledger_loses_and_doubles_nothing(hours, tmp_path, monkeypatch):
    def killed_at_the_third(cache, name, records, real=SdsCache._merge):
        real(cache, name, records)
        if "S02" in name:
            raise KeyboardInterrupt

    hours.faults["dataselect"] = lambda lines: len({line[1] for line in lines}) > 1 and 413
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SdsCache, "_merge", killed_at_the_third)
        fetch(hours, tmp_path)
    hours.posts.clear()
    fetch(hours, tmp_path)
    assert ({line[1] for line in hours.posts[0]}, whole(tmp_path)) == ({"S02", "S03"}, CODES)


def test_stations_come_in_parts_if_they_must_and_an_old_copy_serves_a_centre_that_is_down(hours):
    query, notes = StationQuery.of(centre_of(hours.url, "stations"), None, HOURS_S), Notes()
    hours.faults["station"] = lambda asked: (
        asked["level"] == "response" and len(asked.get("station", "*" * 9)) > 7 and 413
    )
    stations, instruments = load_stations(query.fetch(notes), notes)
    assert (list(stations["station"]), len(instruments), list(notes)) == (CODES, 12, [])
    hours.faults["station"] = lambda _: 503
    os.utime(query.path, (86400, 86400))
    assert query.fetch(notes) == query.path
    assert "those of 1970-01-02" in next(iter(notes))


def test_a_run_from_a_centre_is_that_of_its_files_and_opens_without_it(stream, tmp_path, capsys):
    kit.VELOCITY.to_csv(tmp_path / "velocity.csv")
    far = kit.local_stations(1, (10, 10)).assign(station="FAR")
    with centre.serving(stream[:9], kit.inventory(pd.concat([STATIONS, far]))) as server:
        header.URL_MAPPINGS["HERE"] = server.url
        options = [f"velocity={tmp_path}/velocity.csv", *(f"{name}={time}" for name, time in PERIOD.items())]
        options += ["waveforms=here", f"stations={server.url}/fdsnws/station/1/", "region=[45,47,7,9]"]
        kit.command("run", *options, f"out={tmp_path / 'out'}")
    kit.command("run", *options, f"out={tmp_path / 'out'}")
    assert "already holds this run" in capsys.readouterr().err
    fetched = seisml.Result(tmp_path / "out")
    local = seisml.run(stream[:9], kit.inventory(STATIONS), velocity=kit.VELOCITY, **PERIOD)
    assert fetched.events["magnitude"].notna().tolist() == [True]
    pd.testing.assert_frame_equal(fetched.events, local.events)
    assert any("has no data of XX.S03 from" in note for note in fetched.notes)
    inputs = RunInputs(tmp_path / "out", None)
    assert (len(inputs.waveforms().read("XX", "S00", THEN_S + 5, THEN_S + 6)), len(inputs.instruments)) == (3, 12)


def test_the_other_verbs_take_a_centre(quakes):
    picks = seisml.detect(f"{quakes.url}?sta=S00,S01", detector="stalta", **PERIOD)
    assert set(picks["station"]) == {"S00", "S01"}
    sized = seisml.size(quakes.url, quakes.url, TRUTH, velocity=kit.VELOCITY, region=(45, 47, 7, 9))
    assert sized.magnitudes["n_stations"].max() == 4
    bare = STATIONS.drop(columns="network")
    checked = seisml.check(f"{quakes.url}?channel=??Z", bare, velocity=kit.VELOCITY, detector="stalta", **PERIOD)
    assert checked.channels == [f"XX.{code}..HHZ" for code in CODES]


def test_the_trainings_fetch_only_around_their_picks_and_events(quakes):
    later = TRUTH.assign(time=TRUTH["time"] + pd.Timedelta(days=30), event_id="later")
    events = pd.concat([TRUTH, later])
    for settings in (
        TrainDetectorSettings(waveforms=quakes.url, picks=kit.arrivals(STATIONS, events), out=None),
        TrainStackSettings(waveforms=quakes.url, stations=quakes.url, bulletin=events, velocity=kit.VELOCITY, out=None),
    ):
        assert len(obspy.read(f"{with_local_inputs(settings).waveforms}/*/*/*/*/*").merge()) == 12
        assert sum(line[5] - line[4] for line in quakes.posts[-1]) < 16 * 3600


def test_a_file_wins_over_a_centres_name(tmp_path, monkeypatch):
    header.URL_MAPPINGS["HERE"] = "http://127.0.0.1:1"
    monkeypatch.chdir(tmp_path)
    assert centre_of("HERE?net=xx&loc=", "stations").query == {"location": "--", "network": "xx"}
    (tmp_path / "HERE").mkdir()
    settings = DetectSettings(waveforms="HERE", out=None)
    assert with_local_inputs(settings) is settings


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("end=null", "start= and end= must say"),
        ("start=2999-01-01 end=2999-01-02", "has not come yet"),
        ("start=2020-01-01 end=2020-01-02", "are not at the centre"),
        ("region=[1,2,3,4]", "has no stations for"),
        ("region=[47,45,7,9]", "south below north"),
        ("stations=stations.csv region=[45,47,7,9]", "names no centre"),
        ("stations=HERE", "all of that centre's stations"),
        ("stations=URL/stations.xml", "the address of a file and not of a data centre"),
        ("stations=URL/else", "no FDSN station service"),
        ("waveforms=URL/else", "no FDSN dataselect service"),
        ("waveforms=URL?chanel=HHZ", "did you mean channel?"),
        ("waveforms=URL?channel=BHZ", "no station has a channel"),
        ("waveforms=seedlink://127.0.0.1", "use seisml live"),
        ("waveforms=http://me:secret@127.0.0.1", "waveforms= cannot hold a user name"),
        ("detector.checkpoint=URL/weights", "a local path is needed"),
        ("config=URL/run.yaml", "a local path is needed"),
    ],
)
def test_a_request_that_cannot_be_met_gets_one_message(options, cause, hours, tmp_path, capsys):
    header.URL_MAPPINGS["HERE"] = hours.url
    usual = {"waveforms": hours.url, "stations": hours.url, "out": tmp_path / "out", **PERIOD}
    words = usual | dict(word.replace("URL", hours.url).split("=", 1) for word in options.split())
    with pytest.raises(SystemExit, match="2"):
        kit.command("detect", *(f"{name}={value}" for name, value in words.items()))
    (line,) = (line for line in capsys.readouterr().err.splitlines() if not line.startswith("Fetching"))
    assert cause in line
    assert not (tmp_path / "out").exists()


@given(
    st.sampled_from(["http://", "https:/", "ftp://", "http://[", "http://h/"]), st.text("ah:/?&=.,%[]é 1#", max_size=20)
)
def test_any_address_is_understood_or_refused(start, rest):
    with suppress(InputError):
        assert re.fullmatch(r"https?://[!-~]+", centre_of(start + rest, "stations").root)


@given(st.integers(0, 80), st.binary(max_size=6), st.integers(0, 1024))
def test_any_answer_is_read_or_called_broken(place, damage, length):
    content = bytearray(2 * ring.record("A", THEN_S)[2])
    content[place : place + len(damage)] = damage
    for some in (content, content[:length]):
        with suppress(ValueError):
            assert all(re.fullmatch(r"[\w.-]+", str(each.channel)) for each in records_in(bytes(some)))
        with suppress(ValueError):
            assert all(re.fullmatch(r"[\w.-]+", str(each.channel)) for each in answer_in(bytes(some)).records)
    xml = bytearray(b'<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1"><Network/></FDSNStationXML>')
    xml[place : place + 1] = damage
    with suppress(ValueError):
        assert station_xml(bytes(xml[:length])).tag.endswith("FDSNStationXML")


@given(*[st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), max_size=5)] * 2)
def test_stretches_subtract_as_sets_do(some, others):
    def seconds(stretches):
        return {second for stretch in stretches for second in range(*stretch)}

    assert seconds(without(some, others)) == seconds(some) - seconds(others)
