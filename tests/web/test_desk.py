"""The analyst's loop in a real browser."""

import json
import math
import re
import shutil
from contextlib import contextmanager

import numpy as np
import obspy
import pytest

import kit
import seisml
from seisml.settings import Serving
from seisml.web.server import serving

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.slow


def sign_in(page, folder):
    page.wait_for_selector("body[data-ready]")
    page.fill("[name=token]", (folder / "review-token").read_text())
    page.press("[name=token]", "Escape")


def press(page, keys, then):
    for key in keys:
        page.keyboard.press(key)
    expect(page.locator("#message")).to_contain_text(then)
    page.evaluate("document.getElementById('message').textContent = ''")


def open_event(page, desk, number=0, waits=True):
    """With the run's events as the list that N goes through."""
    analyst, folder, ids = desk
    page.goto(f"{analyst.http.base_url}/api/queue")
    stored = {"queue": json.dumps(ids), "token": (folder / "review-token").read_text()}
    page.evaluate("stored => Object.assign(sessionStorage, stored)", stored)
    page.goto(f"{analyst.http.base_url}/event/{ids[number]}")
    if waits:
        settled(page)


def settled(page):
    """The message, once every key has acted."""
    page.wait_for_selector("body[aria-busy=false]")
    return page.inner_text("#message")


def typing(page, *words):
    """A word with a capital is the name of a key, and any other is typed letter by letter."""
    for word in words:
        page.keyboard.press(word) if word[0].isupper() else page.keyboard.type(word)


@contextmanager
def held_back(page, path, then=lambda route: route.continue_()):
    """The next request for this path goes out only when the block ends."""
    routes = []
    page.route(f"**{path}", lambda route: routes.append(route), times=1)
    yield
    while not routes:
        page.evaluate("new Promise(requestAnimationFrame)")
    then(routes[0])


def reviews(folder):
    return seisml.Result(folder).reviewed().events[["flags", "comment", "n_associated"]].to_numpy().tolist()


def drag(page, box, start, end):
    """From and to shares of the box's width and height."""
    for step, (x, y) in enumerate((start, end)):
        page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"], steps=4)
        page.mouse.up() if step else page.mouse.down()


def test_ridgecrest_is_reviewed_exported_and_learned_from(ridgecrest_waveforms, ridgecrest, page, tmp_path):
    folder = shutil.copytree(ridgecrest(), tmp_path / "run")
    run = seisml.Result(folder)
    largest = run.events.loc[run.events["magnitude"].idxmax()]
    with serving(folder, Serving(port=0)) as address:
        page.goto(address)
        page.wait_for_selector("body[data-shown]")
        page.click("[data-tab=queue]")
        expect(page.locator("#events tr").first).to_contain_text(f"{largest['time']:%H:%M:%S}")
        page.click("#events a")
        sign_in(page, folder)
        picks = run.associations.query("event_id == @largest.event_id").merge(run.arrivals, on="arrival_id")
        assert page.locator("#section .pick").count() == len(picks)
        assert page.locator("#section .due.S").count() >= picks["station"].nunique()  # so the traces reach past S
        assert len(page.locator("#section .js-line").first.get_attribute("d")) > 1000

        pick = page.locator("#close .pick.P")
        station, box = pick.get_attribute("data-station"), pick.bounding_box()
        start_s, end_s = page.evaluate("document.querySelector('#close .js-plotly-plot').layout.xaxis.range")
        drag(page, box, (0.5, 0.5), (0.5 + 30 / box["width"], 0.5))
        press(page, [], "from the saved place")
        press(page, "v", "Saved")
        manual = seisml.Result(folder).reviewed().arrivals.query("arrival_id.str.startswith('manual')")
        (old,) = picks["time"][(picks["network"] + "." + picks["station"] == station) & (picks["phase_x"] == "P")]
        wanted_s = 30 * (end_s - start_s) / page.locator("#close .nsewdrag").bounding_box()["width"]
        assert [(time - old).total_seconds() for time in manual["time"]] == [pytest.approx(wanted_s, abs=0.005)]
        press(page, "u", "undone")
        assert seisml.Result(folder).reviewed().events.equals(run.events.assign(author="", comment=""))

        page.fill("[name=high_hz]", "0.5")
        page.keyboard.press("Enter")
        expect(page.locator("#message")).to_contain_text("low corner must be under")
        page.fill("[name=high_hz]", "15")
        page.keyboard.press("Enter")
        expect(page.locator("#message")).to_be_empty()

        press(page, ["ArrowDown", "ArrowRight"], "Located")
        assert page.locator("#picks").evaluate("table => table.offsetWidth <= table.parentElement.clientWidth")
        press(page, "a", "Accepted")
        for verdict, done in ["x", "Rejected"], *[["a", "Accepted"]] * 5:
            last_id = page.get_attribute("body", "data-ready")
            page.keyboard.press("n")
            expect(page.locator("body")).not_to_have_attribute("data-ready", last_id)
            press(page, verdict, done)

    kit.command("export", f"run={folder}", f"out={tmp_path / 'reviewed.xml'}")
    statuses = [event.origins[0].evaluation_status for event in obspy.read_events(tmp_path / "reviewed.xml")]
    assert (statuses.count("confirmed"), statuses.count("rejected"), len(statuses)) == (6, 1, len(run.events))
    quick = ("epochs=1", "batches_per_epoch=2", f"out={tmp_path / 'model'}")
    kit.command("train", "detector", f"waveforms={ridgecrest_waveforms}", f"picks={folder}", *quick)
    learned = json.loads((tmp_path / "model/card.json").read_text())["data"]
    assert re.search(r"of 6 events, reviewed in run; \d+ records? of rejected events", learned)


def test_keys_make_a_new_event_merge_it_and_relabel(page, desk):
    _, folder, _ = desk
    open_event(page, desk, 1)
    new_event = [*["Space", "ArrowDown"] * 4, "e", "v"]
    typing(page, *new_event, "u")
    assert "undone, so that event is gone" in settled(page)
    assert [n for *_, n in reviews(folder)] == [12, 12, 12]

    page.go_back()
    page.wait_for_selector("body[data-ready^='2021']")
    with held_back(page, "/api/moment*"):
        typing(page, *new_event)
    assert settled(page).startswith("Saved")
    assert sorted(n for *_, n in reviews(folder)) == [4, 8, 12, 12]
    press(page, ["g", "ArrowDown", "Enter"], "Located")
    press(page, "v", "Saved")
    assert [n for *_, n in reviews(folder)] == [12, 12, 12]

    typing(page, "ArrowDown", "dpl")
    expect(page.locator("#picks")).to_contain_text("manual, outlier")
    typing(page, "u")
    typing(page, "tquarry", "Enter", "a")
    assert settled(page) == "Accepted."
    events = seisml.Result(folder).reviewed().events
    kit.assert_finds(events, kit.events(), km=0.1, seconds=0.05)
    assert events["flags"][1] == "manual confirmed type:quarry_blast"


def test_an_outlier_is_used_again_once_it_is_relabelled(page, desk):
    analyst, folder, ids = desk
    first, *others = sorted(analyst.picks(ids[0]), key=lambda pick: pick["time_s"])
    analyst.save(ids[0], picks=[first | {"phase": "S"}, *(p for p in others if p["station"] != first["station"])])
    assert analyst.event(ids[0])["event"]["n_defining"] == 10
    open_event(page, desk)
    typing(page, "lv")
    assert settled(page) == "Saved."
    assert seisml.Result(folder).reviewed().events["n_defining"][0] == 11


def test_text_that_is_typed_while_an_event_loads_goes_to_that_event(page, desk):
    analyst, folder, ids = desk
    analyst.save(ids[2], comment="felt")
    open_event(page, desk)
    typing(page, "tquarry", "Enter", "oblast", "Enter", "a")
    settled(page)
    with held_back(page, "/api/event/*"):
        typing(page, "noweal", "Backspace", "k", "Enter", "a")
    settled(page)
    with held_back(page, "/api/event/*"):
        typing(page, "nz7", "Enter", "texpl", "Enter", "oin t")
    expect(page.locator("#comment")).to_have_value("felt in t")
    typing(page, "own", "Enter", "a")
    assert settled(page) == "Accepted."
    assert reviews(folder) == [
        ["confirmed type:quarry_blast", "blast", 12],
        ["confirmed", "weak", 12],
        ["manual fixed_depth confirmed type:explosion", "felt in town", 12],
    ]
    assert analyst.event(ids[2])["event"]["depth_km"] == 7


def test_keys_that_are_typed_during_the_first_load_or_a_save_act_in_order(page, desk):
    analyst, folder, ids = desk
    with held_back(page, "/api/save"):
        with held_back(page, "/api/event/*"):
            open_event(page, desk, waits=False)
            typing(page, "ArrowRight", "a")
        typing(page, "nonoise", "Enter", "x")
    assert settled(page) == "Rejected."
    assert reviews(folder) == [["manual confirmed", "", 12], ["rejected", "noise", 12], ["", "", 12]]

    typing(page, "notypo", "Enter", "u")
    assert "as they were saved" in settled(page)
    page.dblclick("[data-do=accept]")
    settled(page)
    assert analyst.event(ids[2])["version"] == 1
    typing(page, "u")
    assert "undone" in settled(page)
    typing(page, "nx")
    assert settled(page) == "That was the last of the list. These keys were not acted on: X"
    assert reviews(folder)[2] == ["", "", 12]


def test_a_conflict_keeps_both_persons_changes_and_names_what_it_cannot(page, desk):
    analyst, folder, ids = desk
    open_event(page, desk)
    first, *others, _ = sorted(analyst.picks(ids[0]), key=lambda pick: pick["time_s"])
    theirs = {"picks": [first, *others], "event_type": "explosion", "comment": "theirs", "verdict": "confirmed"}
    analyst.save(ids[0], **theirs)
    with held_back(page, "/api/save"):
        typing(page, "ArrowRight", "anonoise", "Enter", "x")
    message = settled(page)
    assert "Ana saved version 1" in message
    assert message.endswith('These keys were not acted on: N O "noise" X')
    typing(page, "a")
    assert settled(page) == "Accepted."
    assert reviews(folder) == [["manual confirmed type:explosion", "theirs", 11], ["", "", 12], ["", "", 12]]
    (moved,) = [pick for pick in analyst.picks(ids[0]) if pick["arrival_id"].startswith("manual.")]
    assert moved["time_s"] > first["time_s"]

    analyst.save(ids[0], picks=others, comment="again")
    typing(page, "ArrowRight", "o mine", "Enter", "v")
    message = settled(page)
    assert f"You both changed {first['station']} P (theirs dropped, yours at" in message
    assert page.input_value("#comment") == "again; theirs mine"
    typing(page, "uuu")
    assert "The last save is that of Ana" in settled(page)
    assert reviews(folder)[0] == ["manual confirmed type:explosion", "again", 10]


def test_a_merge_goes_on_after_someone_has_saved_the_other_event(page, desk):
    analyst, folder, ids = desk
    picks = analyst.picks(ids[1])
    new_id = analyst.save(None, picks=picks[:5])
    open_event(page, desk)
    with held_back(page, "/api/event/*"):
        typing(page, "ng", "ArrowDown", "Escape", "g", "ArrowDown", "Enter")
    settled(page)
    analyst.save(new_id, picks=[picks[0] | {"time_s": picks[0]["time_s"] + 0.02}, *picks[1:5]], comment="moved")
    typing(page, "a")
    assert f'{new_id} is now "edited; moved"' in settled(page)
    typing(page, "a")
    assert settled(page).startswith("Accepted.")
    assert reviews(folder) == [["", "", 12], ["manual confirmed", "", 12], ["", "", 12]]
    assert sum(pick["arrival_id"].startswith("manual.") for pick in analyst.picks(ids[1])) == 1


def test_a_save_whose_answer_is_lost_is_not_in_conflict_with_itself(page, desk):
    analyst, _, ids = desk
    open_event(page, desk)
    with held_back(page, "/api/save", then=lambda route: (route.fetch(), route.abort())):
        typing(page, "da")
    assert "may not be saved" in settled(page)
    typing(page, "a")
    assert settled(page) == "Accepted."
    assert [row["action"] for row in analyst.event(ids[0])["history"]] == ["edited, confirmed"]


def test_the_views_filter_each_other_and_the_b_value_is_akis(page, tmp_path):
    run = seisml.simulate(kit.local_stations(), velocity=kit.VELOCITY, out=tmp_path, hours=48)
    events = run.events
    with serving(tmp_path, Serving(port=0)) as address:
        page.goto(address)
        expect(page.locator("body")).to_have_attribute("data-shown", str(len(events)))
        expect(page.locator("#map")).to_contain_text("largest in view")
        completeness, b = map(float, re.search(r"from (\S+); b = (\S+)", page.inner_text("#b-value")).groups())
        sizes = np.floor(events["magnitude"] / 0.1 + 0.5) / 10
        assert completeness == pytest.approx(sizes.mode()[0] + 0.2)
        assert b == pytest.approx(
            math.log10(math.e) / (sizes[sizes > completeness - 0.01].mean() - completeness + 0.05), abs=0.006
        )

        drag(page, page.locator("#time .nsewdrag").bounding_box(), (0.01, 0.01), (0.5, 0.99))
        expect(page.locator("body")).not_to_have_attribute("data-shown", str(len(events)))
        n_early = int((events["time"] < events["time"].min() + np.ptp(events["time"]) / 2).sum())
        assert int(page.get_attribute("body", "data-shown")) == pytest.approx(n_early, abs=0.01 * len(events))
        assert (
            float(re.search(r"\(([\d,]+) events", page.inner_text("#b-value"))[1])
            < 0.7 * (sizes >= completeness - 0.21).sum()
        )

        page.click("text=Clear")
        expect(page.locator("body")).to_have_attribute("data-shown", str(len(events)))
        width_km = "(([low, high]) => high - low)(document.getElementById('map').layout.xaxis.range)"
        before_km = page.evaluate(width_km)
        page.hover("#map .nsewdrag", force=True)
        page.evaluate("document.getElementById('map').once('plotly_react', () => (document.body.dataset.redrawn = 1))")
        page.mouse.wheel(0, -500)
        page.wait_for_selector("body[data-redrawn]")
        assert page.evaluate(width_km) < 0.95 * before_km
