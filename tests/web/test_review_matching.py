"""Reviews laid over a rerun's bulletin, with no run and no server."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kit
import seisml
from seisml.errors import Notes
from seisml.pipeline.bulletins import open_automatic
from seisml.pipeline.clocks import Clocks, correction_s
from seisml.store.reviewed import InMemory, with_reviews
from seisml.store.reviews import Change, ReviewFile
from seisml.tables.arrivals import ARRIVAL_COLUMNS
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, Bulletin
from seisml.tables.columns import conform
from seisml.tables.times import epoch_s
from web.scene import STATIONS


def bulletin(**events):
    """Each is its seconds after midnight, its km east, and which of its twelve picks it has."""
    truth = kit.events([(time_s, east_km, 0, 6) for time_s, east_km, _ in events.values()]).assign(event_id=[*events])
    picks = pd.concat(
        kit.arrivals(STATIONS, truth[at : at + 1]).iloc[list(rows)] for at, (*_, rows) in enumerate(events.values())
    )
    picks = picks.assign(arrival_id=np.arange(len(picks)).astype(str), time_defining=1)
    columns = (EVENT_COLUMNS, ASSOCIATION_COLUMNS, ARRIVAL_COLUMNS)
    return Bulletin(*map(conform, (truth, picks, picks), columns))


def review_file(folder):
    file = ReviewFile(folder / "reviews.sqlite", create=True)
    file.sql.execute("PRAGMA synchronous = OFF")
    return file


def after_rerun(folder, old, verdicts, new):
    with review_file(folder) as file:
        file.save([Change(name, 0, said, InMemory(old).bulletin([name]), verdict=said) for name, said in verdicts], "")
        return with_reviews(new, file.latest(), None).events


ALL, FIRST, LAST = range(12), range(6), range(6, 12)


@pytest.mark.parametrize(
    ("rerun", "expected"),
    [
        pytest.param({"n": (0.1, 0.5, range(3, 9))}, ["a"], id="half of its picks"),
        pytest.param({"n": (0.1, 0.5, LAST)}, ["a"], id="only other picks"),
        pytest.param({"n": (0.05, 0, range(3)), "o": (0.1, 0, range(3, 6))}, ["a"], id="split in two"),
        pytest.param({"n": (0.9, 0, ALL)}, ["a", "n"], id="lost, beside a distinct one at its place"),
        pytest.param({"n": (0.2, 12, ALL)}, ["a", "n"], id="lost, beside a distinct one at its time"),
        pytest.param({"o": (0.05, 0, ALL), "n": (0.4, 0, ALL)}, ["a", "n"], id="found, beside a distinct one"),
        pytest.param({"a": (50, 0, ALL)}, ["a", "a-2"], id="lost, and its id given to another"),
    ],
)
def test_a_verdict_goes_to_the_one_event_of_a_rerun_that_is_the_same(tmp_path, rerun, expected):
    events = after_rerun(tmp_path, bulletin(a=(0, 0, FIRST)), [("a", "rejected")], bulletin(**rerun))
    assert events["event_id"].tolist() == expected
    assert events["flags"].tolist() == ["rejected", ""][: len(expected)]


def test_two_close_reviews_each_follow_their_own_event(tmp_path):
    old, new = bulletin(a=(0, 0, ALL), b=(0.35, 0, ALL)), bulletin(n=(0.1, 0.2, ALL), o=(0.45, 0.2, ALL))
    events = after_rerun(tmp_path, old, [("b", "rejected"), ("a", "confirmed")], new)
    assert events[["event_id", "flags"]].to_numpy().tolist() == [["a", "confirmed"], ["b", "rejected"]]
    assert events[["time", "longitude"]].equals(new.events[["time", "longitude"]])


@pytest.mark.parametrize(("neighbour_s", "n_picks"), [(-9, {"m": 4}), (0.06, {"m": 4, "n": 8})])
def test_an_event_that_a_person_made_replaces_a_reruns_unless_it_was_split_from_that(tmp_path, neighbour_s, n_picks):
    neighbours_s = {"old": kit.MIDNIGHT.timestamp() + neighbour_s}
    with review_file(tmp_path) as file:
        file.save([Change("m", 0, "new", Bulletin(), bulletin(m=(0, 0, range(4))), neighbours_s=neighbours_s)], "")
        after = with_reviews(bulletin(n=(0.05, 0, ALL)), file.latest(), None)
    assert after.associations["event_id"].value_counts().to_dict() == n_picks
    assert len(after.arrivals) == 12


def test_an_edited_event_takes_no_arrival_that_only_lies_near_one_of_its_own(tmp_path):
    run = bulletin(a=(0, 0, ALL), b=(0.2, 0, ALL))
    one = InMemory(run).bulletin(["a"])
    moved = one.arrivals.assign(
        arrival_id="manual." + one.arrivals["arrival_id"], time=one.arrivals["time"] + pd.Timedelta("50ms")
    )
    edited = replace(one, arrivals=moved, associations=one.associations.assign(arrival_id=moved["arrival_id"]))
    with review_file(tmp_path) as file:
        file.save([Change("a", 0, "edited", one, edited)], "")
        after = with_reviews(run, file.latest(), None)
    assert after.associations["event_id"].value_counts().to_dict() == {"a": 12, "b": 12}


def test_a_changed_clock_correction_moves_a_time_by_the_difference_within_its_period():
    def record(delay_s, start):
        rows = pd.DataFrame({"station": ["S01"], "phase": "clock", "delay_s": delay_s, "start": start})
        return Clocks.of(rows, kit.checked(STATIONS), Notes()).record

    earlier, present = record(20, "2021-03-01T00:01:00Z"), record(18, "2021-03-01T00:02:00Z")
    time_s = epoch_s(pd.Series([kit.MIDNIGHT])) + np.array([30, 50, 110, 110])
    stations = pd.Series(["XX.S01", "XX.S01", "XX.S01", "XX.S02"])
    assert correction_s(stations, time_s, earlier, present).tolist() == [0, 20, 2, 0]


@pytest.mark.slow
@settings(max_examples=30)
@given(st.lists(st.sampled_from(["confirmed", "rejected", "undo"]), max_size=10))
def test_undo_works_as_a_stack_and_loses_no_version(tmp_path_factory, steps):
    one, stack, n_versions = bulletin(e=(0, 0, FIRST)), [], 0
    with review_file(tmp_path_factory.mktemp("undo")) as file:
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
            assert file.history("e")[-1]["verdict"] == "".join(stack[-1:])
        assert len(file.history("e")) == n_versions
        assert file.latest().versions["verdict"].tolist() == stack[-1:]


@pytest.mark.slow
def test_ridgecrest_accepted_whole_is_listed_once_after_a_rerun_with_another_detector(ridgecrest, tmp_path):
    old = InMemory(open_automatic(ridgecrest(), Notes()))
    again = seisml.Result(shutil.copytree(ridgecrest("stalta"), tmp_path / "run"))
    ids = old.whole.events["event_id"].tolist()
    with review_file(again.folder) as file, file.transaction():
        file.save([Change(name, 0, "confirmed", old.bulletin([name]), verdict="confirmed") for name in ids], "")
    events = again.reviewed().events
    is_accepted = events["flags"].str.contains("confirmed")
    assert sorted(events["event_id"][is_accepted]) == ids
    assert events["time"][is_accepted].isin(again.events["time"]).mean() > 0.8
    twins = seisml.compare(events[~is_accepted], events[is_accepted], match="place", max_seconds=0.8, max_km=5)
    assert twins.scores["matched"] == 0
