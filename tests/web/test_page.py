import json
import shutil

import httpx
import pandas as pd
import pytest
from obspy import UTCDateTime, read_events
from obspy.clients.fdsn import Client
from obspy.clients.fdsn.header import FDSNNoDataException

import kit
import seisml
from seisml.errors import Notes
from seisml.pipeline.bulletins import open_bulletin
from seisml.pipeline.live.alerts import AlertRule, queue_alerts
from seisml.pipeline.live.verdicts import copy_verdicts
from seisml.settings import Serving
from seisml.store.database import Database
from seisml.web.run_view import RunView
from seisml.web.server import serving

STATIONS = kit.local_stations(5).replace({"station": {"S01": "<img/src=x>"}})
QUICKLY = ("speed=max", "schedule.station_s=8", "schedule.network_s=8")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, arrivals = tmp_path_factory.mktemp("live"), kit.arrivals(STATIONS, kit.events())
    arrivals.assign(
        amplitude_nm=arrivals["event_id"].map({"e0": 1e4, "e1": 1e6, "e2": 1e5}) / arrivals["path_km"] ** 1.5
    ).to_csv(folder / "arrivals.csv")
    STATIONS.to_csv(folder / "stations.csv")
    kit.VELOCITY.to_csv(folder / "velocity.csv")
    inputs = [
        f"source={folder / 'arrivals.csv'}",
        f"stations={folder / 'stations.csv'}",
        f"velocity={folder / 'velocity.csv'}",
    ]
    kit.command("live", *inputs, f"out={folder / 'run'}", *QUICKLY, "port=0")
    (folder / "velocity.csv").unlink()
    return folder / "run"


@pytest.fixture
def site(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "run")
    with serving(folder, Serving(port=0)) as address:
        yield folder, address


def stall(folder):
    with Database(folder / "live.sqlite") as database, database.transaction():
        database.set_state(finished=False, beat_s=0)


@pytest.mark.filterwarnings("ignore")
def test_obspys_client_can_query_it(site):
    client, events = Client(site[1]), seisml.Result(site[0]).events
    assert [event.preferred_magnitude().mag for event in client.get_events(orderby="time-asc")] == events[
        "magnitude"
    ].tolist()
    (largest,) = client.get_events(minmagnitude=events["magnitude"].max() - 0.1, includearrivals=True)
    assert len(largest.picks) == 10
    assert len(client.get_events(starttime=UTCDateTime(2021, 3, 1), latitude=46, longitude=8, maxradius=0.2)) == 1
    assert len(client.get_events(eventid=events["event_id"][0])) == 1
    with pytest.raises(FDSNNoDataException):
        client.get_events(minlongitude=170, maxlongitude=-170)


@pytest.mark.filterwarnings("ignore")
def test_a_rejected_event_is_marked_or_left_out_everywhere(site, tmp_path, capsys):
    folder, address = site
    event_id, token = seisml.Result(folder).events["event_id"][1], (folder / "review-token").read_text()
    with Database(folder / "live.sqlite") as database:
        queue_alerts(database, [event_id], AlertRule(0, includes_doubtful=True))
        for _ in range(2):
            httpx.post(
                f"{address}/review/{event_id}",
                json={"verdict": "rejected"},
                headers={"Authorization": f"Bearer {token}"},
                trust_env=False,
            )
        assert [json.loads(row["body"])["reason"] for row in database.records("SELECT body FROM alerts")] == [
            "new",
            "rejected",
        ]
    assert len(Client(address).get_events()) == 2
    for name in ("out.obs", "out.xml"):
        kit.command("export", f"run={folder}", f"out={tmp_path / name}")
    assert "1 rejected event left out" in capsys.readouterr().out
    assert (tmp_path / "out.obs").read_text().count("PUBLIC_ID") == 2
    marks = [(event.event_type, event.origins[0].evaluation_status) for event in read_events(tmp_path / "out.xml")]
    assert marks == [(None, "preliminary"), ("not existing", "rejected"), (None, "preliminary")]


@pytest.mark.slow
def test_a_verdict_that_missed_the_database_reaches_it_when_the_run_goes_on(site, monkeypatch):
    folder, address = site
    monkeypatch.setattr("seisml.web.saving._tell_live_run", lambda _: None)  # as if killed between the two files
    kit.Analyst(folder, address).save(seisml.Result(folder).events["event_id"][1], verdict="rejected")
    kit.VELOCITY.to_csv(folder.parent / "velocity.csv")
    kit.command("live", f"config={folder / 'config.yaml'}", f"out={folder}", f"velocity={folder.parent}/velocity.csv")
    assert seisml.Result(folder).events["flags"].tolist() == ["", "rejected", ""]


def test_the_page_predicts_with_the_runs_own_model_wherever_the_folder_is(site):
    assert RunView(site[0]).inputs.space.predictor.table.model.vp.tolist() == [kit.VP] * 2


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ("format=text", 200),
        ("catalog=seisml&contributor=seisml", 200),
        ("catalog=ISC", 204),
        ("minmag=big", 400),
        ("colour=red", 400),
        ("orderby=1;DROP", 400),
        ("eventid=' OR '1'='1", 204),
        ("mindepth=99&nodata=404", 404),
    ],
)
def test_queries_are_values_and_never_sql(site, query, status):
    assert httpx.get(f"{site[1]}/fdsnws/event/1/query?{query}").status_code == status


def test_a_review_needs_the_token_and_reaches_the_bulletin(site):
    folder, address = site
    url = f"{address}/review/{seisml.Result(folder).events['event_id'][1]}"
    assert httpx.post(url, json={"verdict": "rejected"}, headers={"Authorization": "Bearer guess"}).status_code == 401
    token = (folder / "review-token").read_text()
    assert (
        httpx.post(url, json={"verdict": "rejected"}, headers={"Authorization": f"Bearer {token}"}).status_code == 200
    )
    assert seisml.compare(folder, kit.events()).events["flags"].tolist() == ["", "rejected", ""]
    assert len(seisml.compare(kit.events(), folder).reference) == 2


def test_health_turns_when_the_loop_stops(site):
    assert httpx.get(f"{site[1]}/health").json()["state"] == "finished"
    stall(site[0])
    assert httpx.get(f"{site[1]}/health").status_code == 503
    assert [row["n_associated"] for row in httpx.get(f"{site[1]}/api/stations", timeout=60).json()] == [6] * 5


@pytest.mark.filterwarnings("ignore")
def test_the_service_tests_the_magnitude_of_the_type_asked_for_and_knows_event_types(site):
    folder, address = site
    ids = seisml.Result(folder).events["event_id"].tolist()
    with Database(folder / "live.sqlite") as database:
        database.sql.execute("INSERT INTO magnitudes VALUES (?, 'mb', 7.5, 0.1, 3)", (ids[0],))
        database.sql.execute("UPDATE origins SET magnitude = NULL WHERE event_id = ?", (ids[1],))
    kit.Analyst(folder, address).save(ids[2], event_type="quarry blast")

    def found(query):
        lines = httpx.get(f"{address}/fdsnws/event/1/query?format=text&{query}").text.splitlines()[1:]
        return [ids.index(line.split("|")[0]) for line in lines]

    assert [found(f"minmag=7&magtype={kind}") for kind in ("MB", "all", "ML", "preferred")] == [[0], [0], [], []]
    assert (found("orderby=magnitude"), found("orderby=magnitude-asc")) == ([2, 0, 1], [0, 2, 1])
    assert (found("eventtype=quarry*,landslide"), found("eventtype=unknown")) == ([2], [1, 0])
    assert httpx.get(f"{address}/fdsnws/event/1/query?eventtype=quake").status_code == 400
    assert httpx.get(f"{address}/fdsnws/event/1/").status_code == 200


def test_a_verdict_follows_an_unfinished_event_and_an_edit_does_not(site):
    folder, address = site
    analyst, ids = kit.Analyst(folder, address), seisml.Result(folder).events["event_id"].tolist()

    def cycle(change):
        with Database(folder / "live.sqlite") as database:
            database.sql.execute(f"UPDATE origins SET {change}")
            database.sql.execute("INSERT INTO origin_versions (event_id) VALUES ('so that the page sees a change')")

    cycle("status = 'preliminary'")
    analyst.save(ids[0], verdict="confirmed")
    analyst.save(ids[1], picks=analyst.picks(ids[1])[1:])
    cycle("depth_km = 33")
    assert [analyst.event(name)["event"]["depth_km"] for name in ids] == [33, pytest.approx(9, abs=0.3), 33]
    cycle("status = 'withdrawn'")
    assert open_bulletin(folder, Notes()).events["flags"].tolist() == ["confirmed", "manual"]


@pytest.mark.slow
def test_the_live_page_in_a_browser(site, page):
    from playwright.sync_api import expect

    folder, address = site
    page.goto(address)
    expect(page.locator("#events tr")).to_have_count(3)
    expect(page.locator("#ages")).to_contain_text("<img/src=x>")
    expect(page.locator("#map")).to_contain_text("<img/src=x>")
    stall(folder)
    expect(page.locator("#alarm")).to_contain_text("Feed stalled")  # with no reload
    page.fill("[name=min_magnitude]", f"{seisml.Result(folder).events['magnitude'].max() - 0.3:.1f}")
    expect(page.locator("#events tr")).to_have_count(1)
    page.click("#events a")
    page.wait_for_selector("body[data-ready]")
    assert page.locator("#versions tr").count() >= 4
    expect(page.locator("#picks")).to_contain_text("<img/src=x>")
    page.click("text=Accept")
    expect(page.locator("#message")).to_contain_text("needs the token")
    page.fill("[name=token]", (folder / "review-token").read_text())
    page.click("text=Accept")
    expect(page.locator(".badge.confirmed")).to_be_visible()


def test_a_verdict_reaches_the_database_of_a_rerun_that_gave_other_ids(site):
    folder, address = site
    event_id = seisml.Result(folder).events["event_id"][1]
    kit.Analyst(folder, address).save(event_id, verdict="rejected")
    with Database(folder / "live.sqlite") as database, database.transaction():
        database.sql.execute("DELETE FROM reviews")
        for table in ("origins", "associations", "picks"):
            database.sql.execute(f"UPDATE {table} SET event_id = 'new' || event_id")
        copy_verdicts(database)
        assert [row["event_id"] for row in database.records("SELECT * FROM reviews")] == [f"new{event_id}"]
    assert open_bulletin(folder, Notes()).events["flags"].tolist() == ["", "rejected", ""]


def test_the_page_follows_changed_stations(site):
    stations = pd.read_csv(site[0] / "stations.csv")
    pd.concat([stations, stations[:1].assign(station="NEW")]).to_csv(site[0] / "stations.csv", index=False)
    assert "XX.NEW" in httpx.get(f"{site[1]}/api/ground").json()["stations"]["names"]


@pytest.mark.slow
def test_a_replay_takes_a_folder_of_pick_tables(finished, tmp_path):
    arrivals = kit.arrivals(STATIONS, kit.events())
    (tmp_path / "picks").mkdir()
    for event_id, own in arrivals.groupby("event_id"):
        own.to_csv(tmp_path / "picks" / f"{event_id}.csv")
    inputs = (f"source={tmp_path / 'picks'}", f"stations={finished}/stations.csv", f"velocity={finished}/velocity.csv")
    kit.command("live", *inputs, f"out={tmp_path / 'run'}", *QUICKLY, "serve=false")
    kit.assert_finds(seisml.Result(tmp_path / "run").events, kit.events(), km=0.5, seconds=0.1)
