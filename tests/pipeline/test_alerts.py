"""Which events alert, what an alert says, and sizes that grow as the data come."""

import json

import brune
import pandas as pd
import pytest

import kit
import seisml
from seisml.pipeline.live.alerts import AlertRule
from seisml.pipeline.live.publishing import Revision, publish
from seisml.pipeline.live.webhook import AlertSender
from seisml.store.database import Database
from seisml.tables.bulletin import EVENT_COLUMNS, Bulletin
from seisml.tables.columns import conform
from seisml.tables.sizes import SIZE_TABLES

ORIGIN_S = kit.MIDNIGHT.timestamp()
SURE = {"magnitude": 6.5, "magnitude_type": "Mw", "probability": 0.99, "n_stations": 9, "gap_deg": 310.0, "flags": ""}
CLIPPED = {"event_id": "e0", "magnitude_type": "ML", "excluded": "clipped"}


def alerts_for(folder, versions, rule):
    """One event, found as each of these in turn, ten seconds apart."""
    with Database(folder / "live.sqlite", create=True) as database, database.transaction():
        for number, changes in enumerate(versions, 1):
            events = conform(kit.events([(0, 0, 0, 8)]).assign(**SURE | changes | {"clipped": None}), EVENT_COLUMNS)
            found, old = Bulletin(events.assign(status=changes.get("status", "preliminary"))), database.bulletin("1")
            readings = pd.DataFrame({"magnitude": changes.get("clipped", [])}).assign(**CLIPPED)
            found.sizes["station_magnitudes"] = conform(readings, SIZE_TABLES["station_magnitudes"])
            revision = Revision(
                found, old, {"e0": "e0"} if number > 1 else {}, pd.Series([True] * len(old.events), dtype=bool)
            )
            publish(database, revision, lambda news, _: news, lambda number=number: ORIGIN_S + 10 * number, rule)
        return [json.loads(row["body"]) for row in database.records("SELECT body FROM alerts")]


@pytest.mark.parametrize(
    ("doubt", "changes"),
    [
        ("low_probability", {"probability": 0.7}),
        ("few_stations", {"n_stations": 3}),
        ("maybe_distant", {"flags": "edge maybe_distant"}),
        ("single_station_magnitude", {"flags": "single_station_magnitude", "status": "trusted"}),
        ("doubtful_units", {"flags": "doubtful_units", "status": "trusted"}),
    ],
)
@pytest.mark.parametrize("wants_all", [False, True])
def test_a_doubtful_event_alerts_once_it_is_sure_or_if_asked(tmp_path, caplog, doubt, changes, wants_all):
    (alert,) = alerts_for(tmp_path, [changes, {}], AlertRule(6.0, wants_all))
    assert (alert["reason"], alert["delay_s"], alert["doubts"]) == (
        ("new", 10, [doubt]) if wants_all else ("new", 20, [])
    )
    assert (f"while it is doubtful ({doubt})" in caplog.text) != wants_all


def test_an_offshore_event_alerts_and_an_impossible_size_is_taken_back(tmp_path):
    impossible = {"magnitude": None, "flags": "impossible_size", "status": "completed"}
    versions = [{"flags": "edge", "probability": None}, {"magnitude": None, "status": "trusted"}, impossible]
    first, second = alerts_for(tmp_path, versions, AlertRule(6.0))
    assert (first["gap_deg"], first["n_stations"], first["flags"]) == (310, 9, "edge")
    assert (second["reason"], second["version"], second["magnitude"]) == ("magnitude", 3, None)


@pytest.mark.slow
def test_a_large_event_is_sized_again_after_its_place_has_settled(tmp_path):
    """On so small a network the search is over long before the rupture is."""
    stations, events = brune.ring(6, 6, 22), brune.sources((0, 6.3), depth_km=12)
    stream = brune.records(stations, events, "HN", range_s=(-70, 90), noise_m_s=1e-6)
    waveforms, _, velocity = kit.write_inputs(tmp_path, stream, stations)
    brune.inventory(stations, "HN").write(str(tmp_path / "stations.xml"), "STATIONXML")
    inputs = (velocity, f"stations={tmp_path}/stations.xml", "detector=stalta", "waveform_unit=counts")
    with kit.webhook() as (url, posts):
        options = ("speed=max", "serve=false", "schedule.network_s=4", f"webhook={url}", f"out={tmp_path}/live")
        kit.command("live", waveforms.replace("waveforms=", "source="), *inputs, *options)
    kit.command("run", waveforms, *inputs, f"out={tmp_path}/run")
    assert len({post["event_id"] for post in posts}) == 1
    assert posts[0]["status"] != "completed"
    assert posts[0]["delay_s"] < 60
    live, archive = (seisml.Result(tmp_path / name).events for name in ("live", "run"))
    pd.testing.assert_frame_equal(live.drop(columns="event_id"), archive.drop(columns="event_id"))
    assert archive["magnitude"].max() == pytest.approx(6.3, abs=0.2)
    with Database(tmp_path / "live" / "live.sqlite") as database:
        versions = database.table("origin_versions", "event_id = ? AND status != 'completed'", posts[0]["event_id"])
    assert versions["magnitude_type"].iloc[-1] == "Mw"


def deliver(path, url, condition):
    """Sends until the condition holds, and then as a run does when it ends."""
    sender = AlertSender(path, url)
    sender.start()
    kit.wait_for(condition)
    sender.close()
    return sender


def test_delivery_does_not_wait_for_a_cycle_and_is_not_repeated_after_a_kill_in_it(tmp_path):
    alerts_for(tmp_path, [{}, {"magnitude": 7.0, "status": "trusted"}], AlertRule(6))
    with kit.webhook(n_refused=0) as (url, posts), Database(tmp_path / "live.sqlite") as database:
        with database.transaction():  # as a cycle that never ends
            sender = deliver(database.path, url, lambda: not database.unsent_alerts())
        assert ([post["reason"] for post in posts], list(sender.problems)) == (["new", "magnitude"], [])
        deliver(database.path, url, lambda: not database.one("SELECT count(*) FROM alerts WHERE sent_s IS NULL"))
    assert len(posts) == 2


def test_a_failed_write_is_reported_and_the_alert_counts_as_delivered(tmp_path, caplog):
    alerts_for(tmp_path, [{}], AlertRule(6))
    with kit.webhook(n_refused=0) as (url, posts), Database(tmp_path / "live.sqlite") as database:
        database.sql.execute("CREATE TRIGGER t BEFORE UPDATE ON alerts BEGIN SELECT raise(fail, 'disk I/O error'); END")
        for _ in range(2):
            (problem,) = deliver(database.path, url, lambda: posts).problems
        assert (len(posts), database.unsent_alerts()) == (1, set())
    assert "disk I/O error" in problem and problem in caplog.text


def test_an_alert_has_the_origin_time_with_its_fraction(tmp_path):
    (alert,) = alerts_for(tmp_path, [{"time": pd.Timestamp("2021-03-01T00:00:01.25Z")}], AlertRule(6))
    assert alert["time"] == "2021-03-01T00:00:01.250000Z"


def test_an_event_that_clips_every_record_alerts_on_its_lower_bound(tmp_path):
    def clipped(status, *readings):
        return {"magnitude": None, "magnitude_type": "", "flags": "clipped", "status": status, "clipped": readings}

    versions = [clipped("preliminary", 5.0, 5.2, 5.9), clipped("trusted", 5.9, 6.1, 6.6), {"magnitude": 6.2}]
    alerts = alerts_for(tmp_path, versions, AlertRule(6))
    said = [[each[key] for key in ("reason", "magnitude", "magnitude_is_lower_bound")] for each in alerts]
    assert said == [["new", 6.1, True], ["magnitude", 6.2, False]]
