import inspect
import logging
import pkgutil
import re
from dataclasses import fields
from pathlib import Path

import obspy
import pandas as pd
import pytest

import kit
import seisml
from seisml.cli.commands import COMMANDS
from seisml.errors import Notes
from seisml.io.inputs import load_arrivals
from seisml.settings import REQUIRED

STATIONS, TRUTH = kit.local_stations(4), kit.events([(0, 3, -4, 6)])
RUN = Path(__file__).parents[1] / "stored" / "format-2" / "run"
VERBS = {name.replace(" ", "_"): each.settings for name, each in COMMANDS.items() if name not in ("live", "serve")}


@pytest.fixture(scope="module")
def stream():
    return kit.waveforms(STATIONS, TRUTH, -30, 30)


@pytest.mark.parametrize("name", VERBS)
def test_a_verb_takes_its_commands_options_with_their_defaults_and_explains_each(name):
    verb = getattr(seisml, name)
    parameters = inspect.signature(verb).parameters
    options = {each.name: each.default for each in fields(VERBS[name])}
    assert set(options) - set(parameters) == ({"live", "port", "host"} if name == "demo" else set())
    plain = {
        option: default
        for option, default in options.items()
        if option in parameters and option != "out" and isinstance(default, str | float | int | None)
    }
    assert {option: parameters[option].default for option in plain} == {
        option: inspect.Parameter.empty if default == REQUIRED else default for option, default in plain.items()
    }
    arguments, rest = inspect.getdoc(verb).split("Args:\n")[1].split("Returns:\n")
    assert re.findall(r"(?m)^    (\w+): ", arguments) == list(parameters)
    assert f"seisml.{name}(" in rest


def test_no_submodule_can_shadow_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(seisml.__path__)} & set(seisml.__all__)


def test_check_gives_what_it_found_and_writes_nothing(stream, tmp_path):
    checked = seisml.check(stream, STATIONS[:3], velocity=kit.VELOCITY, out=tmp_path / "run")
    assert checked.stations == ["XX.S00", "XX.S01", "XX.S02"]
    assert checked.channels == sorted(trace.id for trace in stream)
    (note,) = (note for note in checked.notes if "S03" in note)
    assert f"\nNote: {note}" in str(checked)
    assert not list(tmp_path.iterdir())


def test_ten_times_the_ground_motion_is_one_magnitude_more(stream):
    small, large = (
        seisml.size(stream, kit.inventory(STATIONS, gain), TRUTH, velocity=kit.VELOCITY) for gain in (1e9, 1e8)
    )
    assert small.folder is None
    assert list(small.events["event_id"]) == ["e0"]
    assert large.events["magnitude"][0] - small.events["magnitude"][0] == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_simulation_is_the_same_reference_in_memory_as_on_disk(tmp_path):
    options = {"velocity": kit.VELOCITY, "hours": 0.5, "start": obspy.UTCDateTime(2022, 5, 1)}
    truth = seisml.simulate(STATIONS, **options)
    seisml.simulate(STATIONS, **options, out=tmp_path)
    assert set(truth.events["time"].dt.year) == {2022}
    assert len(truth.events) == len(pd.read_csv(tmp_path / "reference_events.csv"))
    found = seisml.associate(truth.arrivals, STATIONS, velocity=kit.VELOCITY)
    scores = seisml.compare(found, truth).scores
    assert scores == seisml.compare(found, tmp_path).scores
    assert (scores["match"], scores["recall"] > 0.5) == ("ecs", True)


@pytest.fixture(params=["opened", "in memory"])
def result(request):
    return seisml.Result(RUN) if request.param == "opened" else seisml.Result(RUN).reviewed()


def test_a_result_exports_as_its_folder_does(result, tmp_path):
    def texts(run, folder):
        return [
            path.read_text() for name in ("a.xml", "a.pha") for path in seisml.export(run, tmp_path / folder / name)
        ]

    ours = texts(result, "ours")
    assert "<stationMagnitude " in ours[0]
    assert (len(ours), ours) == (4, texts(RUN, "folders"))
    assert set(seisml.export(result, tmp_path / "db", format="css")) == set(tmp_path.glob("db.*"))


@pytest.fixture(scope="module")
def located():
    return seisml.locate(RUN, RUN)


def test_a_result_is_located_as_its_folder_is(result, located):
    assert located.shifts["down_km"].abs().max() < 0.3  # so in the run's own model
    again = seisml.locate(result, result)
    for name in ("events", "associations", "magnitudes"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(located, name))


def test_a_result_in_memory_gives_the_arrivals_of_its_folder():
    pd.testing.assert_frame_equal(load_arrivals(seisml.Result(RUN).reviewed(), Notes()), load_arrivals(RUN, Notes()))


def test_a_result_that_was_edited_means_what_it_holds(tmp_path):
    result = seisml.Result(RUN)
    result.events = result.events[1:]
    assert len(obspy.read_events(seisml.export(result, tmp_path / "a.xml")[0])) == len(seisml.Result(RUN).events) - 1


@pytest.mark.slow
def test_a_result_keeps_its_standard_model_and_its_corrected_clocks():
    picks = kit.arrivals(STATIONS, TRUTH)
    clock = pd.DataFrame({"station": ["S01"], "phase": "clock", "delay_s": 0.1})
    first = seisml.associate(picks, STATIONS, velocity="ak135", corrections=clock)
    again = seisml.locate(first, STATIONS, corrections=clock)
    assert "no velocity model was given, so ak135 is used" in again.notes
    assert again.arrivals["time"].equals(first.arrivals["time"])


def test_export_warns_of_what_it_leaves_out(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("seisml"), "propagate", True)  # the command line turns that off
    seisml.export(TRUTH.assign(flags="rejected"), tmp_path / "events.ims")
    assert "1 rejected event left out" in caplog.text


@pytest.mark.slow
def test_data_from_python_are_named_in_a_message_and_not_printed(stream, tmp_path):
    with pytest.raises(seisml.InputError, match=r"^<DataFrame>: only 1 event"):
        seisml.train_stack(stream, STATIONS, TRUTH, velocity=kit.VELOCITY, out=tmp_path)
    with pytest.raises(seisml.InputError, match=r"^<DataFrame>: this bulletin has no picks"):
        seisml.train_tolerances(TRUTH, STATIONS, velocity=kit.VELOCITY, out=tmp_path)
