"""What each released format version wrote must open whole, for good. The samples are simulated; see make.py."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import httpx
import obspy
import pandas as pd
import pytest

import kit
import seisml
from seisml.errors import Notes
from seisml.settings import Serving
from seisml.store import checkpoints, database, run_folder
from seisml.store.bulletins import open_bulletin
from seisml.web.server import serving
from stored import make

SAMPLES = sorted(Path(__file__).parent.glob("format-*"))


@pytest.fixture(autouse=True, params=SAMPLES, ids=lambda path: path.name)
def sample(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "sample"))


def query(text):
    with closing(sqlite3.connect("live/live.sqlite")) as connection:
        return connection.execute(text).fetchall()


def test_the_newest_sample_is_of_the_formats_last_released(monkeypatch):
    monkeypatch.chdir(SAMPLES[-1])
    stored = [json.loads(Path(name).read_text())["format_version"] for name in ("run/run.json", "fusion/card.json")]
    stored.append(int.from_bytes(Path("live/live.sqlite").read_bytes()[60:64]))
    written = (run_folder.FORMAT_VERSION, checkpoints.FORMAT_VERSION, database.SCHEMA_VERSION)
    assert all(map(make.is_sampled, stored, written))


@pytest.mark.parametrize("name", ["events", "associations", "arrivals", "magnitudes", "station_magnitudes"])
def test_every_cell_of_a_run_folder_is_read(name):
    plain = pd.read_csv(f"run/{name}.csv").dropna(axis=1, how="all")
    plain = plain.assign(**{column: pd.to_datetime(plain[column]) for column in plain if column == "time"})
    assert len(plain)
    read = getattr(seisml.Result("run"), name)[list(plain)].replace("", None)
    pd.testing.assert_frame_equal(read, plain, check_dtype=False)


def test_a_run_folder_is_still_known_as_its_run_and_is_served_and_exported(monkeypatch):
    # Under the version that made it, other code counts as a developer's edit, and the run is done again.
    monkeypatch.setattr("seisml.commands.run.__version__", "a later release")
    before = Path("run/events.csv").stat().st_mtime_ns
    events = make.run().events
    assert Path("run/events.csv").stat().st_mtime_ns == before
    kit.assert_finds(events, make.TRUTH)
    kit.command("export", "run=run", "out=out.xml")
    assert [event.magnitudes[0].mag for event in obspy.read_events("out.xml")] == events["magnitude"].tolist()
    with serving(Path("run"), Serving(port=0)) as address:
        assert events["region"][0] in httpx.get(f"{address}/event/{events['event_id'][0]}", trust_env=False).text


@pytest.mark.slow
@pytest.mark.parametrize("block_s", [None, 600])
def test_an_interrupted_live_run_goes_on_with_its_versions_and_reviews(block_s):
    if block_s:  # as if it had completed blocks, of a length that today's would not have
        with database.Database(Path("live/live.sqlite")) as stored:
            stored.set_state(block=int(kit.MIDNIGHT.timestamp()) // block_s - 2)
    issued = (
        "SELECT event_id, version, status, time, latitude, magnitude, written_s FROM origin_versions ORDER BY rowid"
    )
    before = query(issued)
    kit.command(*make.LIVE)
    events = seisml.Result("live").events
    kit.assert_finds(events, make.TRUTH)
    assert query(issued)[: len(before)] == before
    assert (events["event_id"][0], events["flags"].tolist()) == (before[0][0], ["confirmed", ""])
    assert query("SELECT DISTINCT status FROM origins") == [("completed",)]
    assert block_s in (None, json.loads(Path("live/run.json").read_text())["block_s"])


@pytest.mark.parametrize(
    "options",
    [
        {"detector": seisml.DetectorSettings(checkpoint="fusion")},
        {"tolerances": "tolerances"},
        {"associator": seisml.AssociatorSettings("wceds", stack="stack")},
    ],
)
def test_checkpoints_still_find_the_events(options):
    found = seisml.run("inputs/waveforms.mseed", "inputs/stations.xml", velocity="inputs/velocity.csv", **options)
    kit.assert_finds(found.events, make.TRUTH, km=2, seconds=0.5)


def test_the_papers_network_still_picks_p():
    picks = seisml.detect("inputs/waveforms.mseed", detector=seisml.DetectorSettings("fusion_mlp", "fusion_mlp"))
    true = kit.arrivals(make.STATIONS, make.TRUTH).query("phase == 'P'").merge(picks, on="station")
    assert ((true["time_x"] - true["time_y"]).abs() < pd.Timedelta(seconds=0.5)).sum() >= 7


@pytest.mark.parametrize("name", ["run", "live"])
def test_a_stored_run_is_reviewed_and_a_verdict_from_before_versions_is_undone_to(name):
    def flags():
        return open_bulletin(name, Notes()).events["flags"][0]

    before, event_id = flags(), open_bulletin(name, Notes()).events["event_id"][0]
    assert before == {"run": "", "live": "confirmed"}[name]
    with serving(Path(name), Serving(port=0)) as address:
        analyst = kit.Analyst(name, address)
        analyst.save(event_id, picks=analyst.picks(event_id)[1:], verdict="rejected")
        assert {"manual", "rejected"} <= set(flags().split())
        analyst.undo(event_id)
    assert flags() == before
