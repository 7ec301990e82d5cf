"""Which events alert, what an alert says, and sizes that grow as the data come."""

import json
import time

import brune
import pandas as pd
import pytest

import kit
import seisml
from seisml.pipeline.live.alerts import AlertRule, AlertSender
from seisml.pipeline.live.publishing import Revision, publish
from seisml.store.database import Database
from seisml.tables.bulletin import EVENT_COLUMNS, Bulletin
from seisml.tables.columns import conform

ORIGIN_S = kit.MIDNIGHT.timestamp()
SURE = {"magnitude": 6.5, "magnitude_type": "Mw", "probability": 0.99, "n_stations": 9, "gap_deg": 310.0, "flags": ""}


def alerts_for(folder, versions, rule):
    """One event, found as each of these in turn, ten seconds apart."""
    with Database(folder / "live.sqlite", create=True) as database, database.transaction():
        for number, changes in enumerate(versions, 1):
            events = conform(kit.events([(0, 0, 0, 8)]).assign(**SURE | changes), EVENT_COLUMNS)
            found, old = Bulletin(events.assign(status=changes.get("status", "preliminary"))), database.bulletin("1")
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
    inputs = (velocity, f"stations={tmp_path}/stations.xml", "detector=stalta")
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


def test_an_alert_is_not_sent_again_because_the_database_was_busy(tmp_path, monkeypatch):
    alerts_for(tmp_path, [{}], AlertRule(6))
    transaction, n_locked = Database.transaction, [2]

    def locked_twice(database):
        if n_locked[0]:
            n_locked[0] -= 1
            raise seisml.InputError("database is locked")
        return transaction(database)

    monkeypatch.setattr(Database, "transaction", locked_twice)
    with kit.webhook() as (url, posts), Database(tmp_path / "live.sqlite") as database:
        sender, deadline_s = AlertSender(database.path, url), time.monotonic() + 30
        sender.start()
        while database.n_unsent_alerts() and time.monotonic() < deadline_s:
            time.sleep(0.1)
        sender.close()
        assert (database.n_unsent_alerts(), len(posts)) == (0, 2)  # the webhook turned the first away
