import re
import subprocess
import sys

import pytest
import yaml

import kit
import seisml
from seisml.cli.commands import COMMANDS
from seisml.cli.compose import jobs_for
from seisml.cli.options import options_of
from seisml.settings import REQUIRED


@pytest.mark.slow
def test_help_loads_nothing_heavy():
    code = (
        "import sys; from seisml.cli.main import main; main(['--help']); "
        "main(['run', '--help']); print(sorted(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "grid.spacing_km" in output
    assert not re.search(r"'(torch|hydra|numpy|pandas|obspy)'", output)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_config_composes_to_the_typed_defaults(name):
    kind = COMMANDS[name].settings
    needed = {option.name: "x" for option in options_of(kind) if option.default == REQUIRED}
    arguments = [f"{option}=x" for option in needed]
    assert [job.settings for job in jobs_for(name, arguments)] == [kind(**needed)]
    for option in options_of(kind):
        for choice in set(option.choices if option.is_group else ()) - ({"wceds"} if name == "associate" else set()):
            weights = {"model": "PhaseNet", "weights": "original"} if choice == "seisbench" else {}
            more = [f"{option.name}={choice}", *(["detector.weights=original"] if weights else [])]
            (job,) = jobs_for(name, [*arguments, *more])
            group = getattr(job.settings, option.name)
            assert group.name == choice
            # No Python verb has a schedule; every other choice must mean what its name does in Python.
            assert group == type(group)(choice, **weights) or choice == "sel0"


@pytest.mark.parametrize("path", ["a b/é=[1],x", "2019", "it's ${HOME}", "C:\\data\\", "true", "???x"])
def test_paths_are_taken_as_typed(path):
    (job,) = jobs_for("detect", [f"waveforms={path}", "out=o"])
    assert job.settings.waveforms == path


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return kit.write_inputs(tmp_path_factory.mktemp("inputs"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("grid.spacing=2", "no option grid.spacing; did you mean grid.spacing_km?"),
        ("detector=stlta", "did you mean stalta?"),
        ("min_probability=2", "min_probability=2.0 is out of range"),
        ("threads=many", "threads=many"),
        ("min_probability=0.5,0.6", "add -m to sweep"),
        ("start=yesterday", "start=yesterday is not a time"),
        ("start=2030-01-01", "no data between start and end"),
        ("stations=nowhere.csv", "nowhere.csv: no such file"),
        ("waveforms=nowhere/*.mseed", "no such file or folder"),
        ("velocity=prem", "takes a file, iasp91 or ak135"),
        ("detector.sta_s=1", "does not apply to detector=fusion"),
        ("out=", "run needs out="),
        ("archive/", "archive/ stands alone; write each option as name=value"),
        ("--min-probability=0.9", "write min_probability=VALUE"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(inputs, tmp_path, capsys, change, message):
    assert message in kit.refusal(capsys, "run", *inputs, f"out={tmp_path / 'out'}", change)
    assert not (tmp_path / "out").exists()


def test_a_misspelt_command(capsys):
    assert "did you mean associate?" in kit.refusal(capsys, "asociate")


@pytest.mark.slow
def test_the_demo_finds_the_unterhaching_events(tmp_path):
    kit.command("demo", f"out={tmp_path}")
    events = seisml.Result(tmp_path).events
    assert {"16:24:3", "16:27:2"} <= set(events["time"].dt.strftime("%H:%M:%S").str[:7])
    assert events[["latitude", "longitude"]].median().tolist() == pytest.approx([48.047, 11.645], abs=0.015)


@pytest.mark.slow
def test_detect_then_associate_then_compare(inputs, tmp_path, capsys):
    waveforms, *earth = inputs
    kit.events().to_csv(tmp_path / "truth.csv")
    kit.command("detect", waveforms, f"out={tmp_path / 'picks'}")
    kit.command(
        "associate",
        f"arrivals={tmp_path / 'picks'}",
        *earth,
        f"out={tmp_path / 'run'}",
        "-m",
        "min_probability=0.2,0.9",
        f"reference={tmp_path / 'truth.csv'}",
    )
    folder = tmp_path / "run" / "min_probability=0.9"
    assert yaml.safe_load((folder / "config.yaml").read_text())["min_probability"] == 0.9
    assert list((folder / "tensorboard").glob("events.*"))
    capsys.readouterr()
    kit.command("compare", f"bulletin={folder}", f"reference={tmp_path / 'truth.csv'}")
    assert "Matched 3 of 3" in capsys.readouterr().out
