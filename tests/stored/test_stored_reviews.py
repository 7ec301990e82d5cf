"""Reviews of each released format must open whole, and take more. The samples are simulated; see make_reviews.py."""

import shutil
from pathlib import Path

import pytest

import kit
import seisml
from seisml.settings import Serving
from seisml.store import reviews
from seisml.web.server import serving
from stored import make

HERE = Path(__file__).parent
SAMPLES = sorted(HERE.glob("reviews-*"))


def test_the_newest_sample_is_of_the_format_last_released():
    stored = int.from_bytes((SAMPLES[-1] / "reviews.sqlite").read_bytes()[60:64])
    assert make.is_sampled(stored, reviews.FORMAT_VERSION)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_stored_reviews_open_and_can_be_undone(sample, tmp_path):
    folder = shutil.copytree(HERE / "format-2/run", tmp_path / "run")
    shutil.copy(sample / "reviews.sqlite", folder)
    reviewed = seisml.Result(folder).reviewed()
    assert reviewed.events["flags"].tolist() == ["manual confirmed type:quarry_blast", "rejected"]
    assert reviewed.associations["arrival_id"].str.startswith("manual.").sum() == 1
    with serving(folder, Serving(port=0)) as address:
        analyst, (first, second) = kit.Analyst(folder, address), reviewed.events["event_id"]
        assert [(row["author"], row["comment"]) for row in analyst.event(first)["history"]] == [
            ("tester", "Blast at noon")
        ]
        assert [analyst.undo(event_id).status_code for event_id in (first, second)] == [200, 200]
    assert seisml.Result(folder).reviewed().events.equals(seisml.Result(folder).events)
