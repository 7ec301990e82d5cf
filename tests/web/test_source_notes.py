"""What a source bulletin said of an event, through a review."""

import io
import shutil

import obspy
import pandas as pd
import pytest
from obspy.io.quakeml.core import _validate

import kit
import seisml
from seisml.settings import Serving
from seisml.web.server import serving

COMMENT = "felt in town\nand beyond"


@pytest.fixture
def given(finished, tmp_path):
    """Every event is Bob's, the second is confirmed already, and every pick has the weight 0.25."""
    folder = shutil.copytree(finished, tmp_path / "run")
    events, links = (pd.read_csv(folder / f"{name}.csv", dtype=str) for name in ("events", "associations"))
    events.assign(author="Bob", comment=COMMENT, flags=["", "confirmed", ""]).to_csv(folder / "events.csv", index=False)
    links.assign(time_weight=0.25).to_csv(folder / "associations.csv", index=False)
    with serving(folder, Serving(port=0)) as address:
        yield kit.Analyst(folder, address), folder, events["event_id"].tolist()


def assert_says(given, number, author, comment):
    """On the page, in an export and from the event service."""
    analyst, folder, ids = given
    assert analyst.event(ids[number])["comment"] == comment
    (path,) = seisml.export(folder, folder.parent / "out.xml", overwrite=True)
    for content in (path.read_bytes(), analyst.http.get("/fdsnws/event/1/query?orderby=time-asc").content):
        assert _validate(io.BytesIO(content))
        event = obspy.read_events(io.BytesIO(content), "QUAKEML")[number]
        assert event.creation_info.author == author
        assert "".join(each.text for each in event.comments if each.resource_id) == comment


def test_a_review_keeps_the_author_and_the_comment_until_that_is_changed(given):
    analyst, _, ids = given
    assert_says(given, 0, "Bob", COMMENT)
    analyst.http.post(f"/review/{ids[0]}", json={"verdict": "confirmed"}).raise_for_status()
    assert_says(given, 0, "Bob", COMMENT)
    analyst.save(ids[0], picks=analyst.picks(ids[0])[1:])
    assert_says(given, 0, "Bob, Ana", COMMENT)
    for comment in ("a blast", ""):
        analyst.save(ids[0], comment=comment)
        assert_says(given, 0, "Bob, Ana", comment)


def test_an_undo_to_the_sources_verdict_has_the_sources_comment(given):
    analyst, _, ids = given
    analyst.save(ids[1], comment="mine")
    analyst.undo(ids[1]).raise_for_status()
    assert_says(given, 1, "Bob", COMMENT)


def test_an_edit_keeps_the_weights(given):
    analyst, _, ids = given

    def weights(event_id):
        return sorted(pick["time_weight"] for pick in analyst.event(event_id)["picks"])

    picks = analyst.picks(ids[0])
    picks[0]["time_s"] += 0.02
    picks[1]["is_used"] = False
    analyst.save(ids[0], picks=picks)
    assert weights(ids[0]) == [0] + [0.25] * 11
    analyst.save(ids[0], picks=analyst.picks(ids[0]))
    assert weights(ids[0]) == [0.25] * 11 + [1]
    assert weights(analyst.save(None, picks=analyst.picks(ids[2])[:6])) == [0.25] * 6
