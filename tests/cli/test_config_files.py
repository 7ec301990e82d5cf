import json
import shutil
from itertools import product
from pathlib import Path

import pytest
import yaml
from omegaconf import OmegaConf

import kit
import seisml
from seisml.choices import choices_of
from seisml.cli.commands import COMMANDS
from seisml.cli.compose import jobs_for
from seisml.cli.options import options_of
from seisml.resources import shipped
from seisml.settings import REQUIRED, RunSettings, config_of

STORED = Path(__file__).parents[1] / "stored" / "format-1"
NEEDED = ("waveforms=w", "stations=s", "out=o")
INPUTS = ("waveforms=inputs/waveforms.mseed", "stations=inputs/stations.xml", "velocity=inputs/velocity.csv")
EXPERIMENT = "# @package _global_\n"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "home [1]"))
    return Path.cwd()


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())


def settings(*arguments, command="run", **flags):
    (job,) = jobs_for(command, list(arguments), **flags)
    return job.settings


def from_text(text, *arguments):
    write("my.yaml", text)
    return settings("config=my.yaml", *NEEDED, *arguments)


@pytest.mark.parametrize(
    "text",
    [
        "detector: stalta\ndetector.sta_s: 0.2\n",
        "detector:\n  name: stalta\n  sta_s: 2e-1\ngrid:\n",
        "detector.name: stalta\ndetector: {sta_s: '0.2'}\nstart: ???\n",
        "\ufeff---\r\ndetector: stalta  # mine\r\ndetector.sta_s: .2\r\n",
        "detector: stalta\ndetector.sta_s: 0.2\n".encode("utf-16"),
    ],
)
def test_the_ways_to_write_a_file(text):
    assert from_text(text) == RunSettings("w", seisml.DetectorSettings("stalta", sta_s=0.2), "s", out="o")


def test_an_options_type_decides_how_it_is_read(monkeypatch):
    monkeypatch.setenv("DATA", "/data")
    found = from_text(
        "start: 2021-03-01 00:00:10\nend: 2021-03-02\nvelocity: 010\nreference: no\nmb_table: 'null'\nthreads: 08\n"
        "tolerances: ${oc.env:DATA}/${grid.name}/\\${x}\ngrid.prior: off\nmax_stations: ${threads}\n"
    )
    assert (found.start, found.end, found.velocity) == ("2021-03-01 00:00:10", "2021-03-02", "010")
    assert (found.reference, found.mb_table, found.tolerances) == ("no", "null", "/data/auto/${x}")
    assert (found.threads, found.max_stations, found.grid.prior) == (8, 8, False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\ngrid:\n  spacing: 2", "line 3: run has no option grid.spacing; did you mean grid.spacing_km?"),
        ("min_probability: 2", "line 1: min_probability=2.0 is out of range"),
        ("min_probability:", "line 1: min_probability needs a value"),
        ("min_probability: 0,5", "line 1: min_probability=0,5 must be a number"),
        ("ml_terms: 1", "line 1: ml_terms=1 must be a list"),
        ("reference: [a, b]", "line 1: reference=['a', 'b'] must be a single"),
        ("detector: stlta", "line 1: detector=stlta is unknown; did you mean stalta?"),
        ("detector: fusion\ndetector.sta_s: 1", "line 2: detector.sta_s does not apply"),
        ("grid: {prior: no}\ngrid.prior: yes", "line 2: grid.prior is given twice, first on line 1"),
        ("hours: 3", "line 1: run has no option hours; seisml simulate has"),
        ("start: yesterday", "line 1: start=yesterday is not a time"),
        ("mb_table: nowhere.csv", "line 1: mb_table: nowhere.csv: no such file"),
        ("start: ${nothing}", "line 1: start=${nothing} cannot be filled in"),
        ("threads=2", "line 1: options are written as name: value"),
        ("grid:\n\tprior: no", "line 2: not YAML"),
        ("ml_terms: &a [*a]", "nested without end"),
        ("defaults: [run]", "line 1: defaults is for files under --config-dir"),
        ("start: !!python/object/apply:os.getcwd []", "line 1: start has the tag !!python/object/apply"),
        ("grid: {_target_: os.getcwd}", "line 1: run has no option grid._target_"),
        ("hydra.callbacks.x._target_: os.getcwd", "line 1: run has no option hydra.callbacks.x._target_"),
        ("hydra/launcher: joblib\nhydra.launcher._target_: os.getcwd", "line 2: the joblib launcher takes no"),
    ],
)
def test_a_bad_file_gets_one_line_with_its_name_and_the_key(capsys, text, message):
    write("my.yaml", text)
    line = kit.refusal(capsys, "run", "config=my.yaml", *INPUTS, "out=o")
    assert line.startswith("seisml: my.yaml")
    assert message in line
    assert not Path("o").exists()


@pytest.mark.parametrize(
    "text", ["start: ${spy:1}", "end: spy\nstart: ${${end}:1}", "start: \\\\${spy:1}", "defaults:\n- /grid: ${spy:1}"]
)
def test_a_resolver_that_some_package_registered_is_not_run(capsys, text):
    calls = []
    OmegaConf.register_new_resolver("spy", lambda value: calls.append(value), replace=True)
    write("my/experiment/e.yaml", EXPERIMENT + text)
    assert "e.yaml, line" in kit.refusal(capsys, "run", *NEEDED, "--config-dir=my", "+experiment=e")
    assert calls == []


def test_each_layer_wins_over_the_last():
    text = "min_probability: 0.2\nmax_stations: 5\ndetector.threshold: 0.1\n"
    found = from_text(text, "detector.threshold=0.7", "+experiment=strict")
    assert (found.max_stations, found.min_probability, found.detector.threshold) == (5, 0.95, 0.7)


def test_another_choice_keeps_only_what_still_applies():
    text = "detector: {name: stalta, sta_s: 0.2}\nassociator: {name: wceds, threshold: 3, stack: s}\ngrid.margin_km: 4"
    found = from_text(text, "detector=fusion", "associator=pedal", "grid=regional")
    assert found.detector == seisml.DetectorSettings("fusion")
    assert (found.associator, found.grid.margin_km) == (seisml.AssociatorSettings("pedal", stack="s"), 4)
    assert from_text(text, "detector=stalta").detector.sta_s == 0.2


def test_a_choice_brings_its_values_from_a_file_too():
    write("my.yaml", "schedule: {name: sel0, network_s: 200}")
    live = ("config=my.yaml", "source=a", "stations=s", "out=o")
    found = settings(*live, command="live").schedule
    assert (found.station_s, found.network_s) == (120, 200)


@pytest.mark.parametrize("name", ["fusion", "fusion_mlp"])
def test_a_networks_threshold_is_the_one_it_was_trained_for(name):
    card = json.loads((shipped("checkpoints") / name / "card.json").read_text())
    assert choices_of("detector")[name]["detector.threshold"] == card["threshold"]


@pytest.mark.parametrize("name", COMMANDS)
def test_what_any_command_shows_or_records_can_be_given_back(name, capsys, home):
    needed = [
        f"{each.name}={home}/é ${{x}}" for each in options_of(COMMANDS[name].settings) if each.default == REQUIRED
    ]
    needed += [f"out={home}/o"] * (name == "demo")
    expected = settings(*needed, command=name)
    kit.command(*name.split(), *needed, "--cfg", "job")
    write("shown.yaml", capsys.readouterr().out)
    assert settings("config=shown.yaml", command=name) == expected
    if hasattr(expected, "overwrite") and name not in ("check", "demo", "export"):
        folder = Path(expected.out)
        write(folder / "config.yaml", yaml.safe_dump(config_of(expected)))
        write(folder / "run.json", json.dumps({"identity": {"command": type(expected).__name__[: -len("Settings")]}}))
        assert settings(f"config={folder}/config.yaml", command=name) == expected


def test_the_users_own_groups_and_experiments():
    write("it's [my]/detector/short.yaml", "defaults: [stalta]\nsta_s: 0.2\n")
    write("it's [my]/site/alps.yaml", EXPERIMENT + "velocity: alps.csv\ngrid: regional\n")
    write(
        "it's [my]/experiment/e.yaml", EXPERIMENT + "defaults:\n- /site: alps\n- override /detector: short\nthreads: 2"
    )
    flags, short = {"config_dir": "it's [my]"}, seisml.DetectorSettings("stalta", sta_s=0.2)
    found = settings(*NEEDED, "+experiment=e", **flags)
    assert (found.detector, found.velocity, found.grid.name, found.threads) == (short, "alps.csv", "regional", 2)
    found = settings(*NEEDED, "+experiment=e", "detector=fusion_mlp", "grid=global", **flags)
    assert (found.detector, found.grid.name) == (seisml.DetectorSettings("fusion_mlp"), "global")
    assert settings(*NEEDED, "config=run/config.yaml", "detector=short", **flags).detector == short
    write("my.yaml", "detector: short")
    assert settings(*NEEDED, "config=my.yaml", "+site=alps", **flags).detector == short


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EXPERIMENT + "threads: many", "e.yaml, line 2: threads=many"),
        ("threads: 2", "e.yaml, line 1: run has no option experiment.threads; to set threads, begin the file with"),
        (EXPERIMENT + "defaults:\n- override /detector: none", "e.yaml: defaults: "),
        (EXPERIMENT + "defaults:\n- {a: b, c: d}", "e.yaml: defaults: "),
        (EXPERIMENT + "hydra: {run: {dir: x}}", "e.yaml, line 2: run has no option hydra.run.dir"),
    ],
)
def test_a_bad_experiment_is_named(capsys, text, message):
    write("my/experiment/e.yaml", text)
    assert message in kit.refusal(capsys, "run", *NEEDED, "--config-dir", "my", "+experiment=e")


def test_a_sweeps_folders():
    words = [*NEEDED, "detector=glob(fusion*)", "max_stations=range(3,5)", "velocity=a b.csv,ak135"]
    found = [job.settings for job in jobs_for("run", words, sweep=True)]
    assert len({each.out for each in found}) == 8
    assert Path(found[2].out) == Path("o/detector=fusion,max_stations=4,velocity=a_b.csv")
    assert (found[2].max_stations, found[2].velocity) == (4, "a b.csv")


def test_null_in_a_sweep_is_the_default():
    write("my.yaml", "tolerances: from/the/file")
    words = [*NEEDED, "config=my.yaml", "detector.checkpoint=null,models/mine", "tolerances=t,null", "threads=null,2"]
    found = [job.settings for job in jobs_for("run", words, sweep=True)]
    assert [(each.detector.checkpoint, each.tolerances, each.threads) for each in found] == list(
        product([None, "models/mine"], ["t", None], [None, 2])
    )
    assert Path(found[2].out) == Path("o/detector.checkpoint=null,tolerances=null,threads=null")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((shipped("conf") / "experiment").iterdir()), ids=lambda path: path.stem)
def test_the_shipped_experiments_find_the_events(path):
    kit.command("run", *INPUTS, f"+experiment={path.stem}", "out=found")
    # Loosely: the published PEDAL is coarse with four stations.
    kit.assert_finds(seisml.Result("found").events, seisml.Result("run").events, km=6, seconds=2)


@pytest.mark.slow
def test_a_runs_own_file_repeats_it_from_elsewhere(home, monkeypatch, capsys):
    kit.command("run", *INPUTS, "detector=stalta", "detector.sta_s=0.2", "out=first", "overwrite=true")
    written = (home / "first/events.csv").stat().st_mtime_ns
    monkeypatch.chdir(home.parent)
    kit.command("run", f"config={home}/first/config.yaml")
    assert (home / "first/events.csv").stat().st_mtime_ns == written
    shutil.copy(home / "first/config.yaml", "copy.yaml")
    kit.command("run", "config=copy.yaml", "out=again")
    for name in ("events.csv", "arrivals.csv", "associations.csv"):
        assert Path("again", name).read_bytes() == (home / "first" / name).read_bytes()
    assert len(seisml.Result("again").events) == 2
    assert settings("config=again/config.yaml", "out=picks", command="detect").detector.sta_s == 0.2
    with pytest.raises(seisml.InputError, match="detect needs out="):
        settings("config=again/config.yaml", command="detect")


def test_unfinished_work_goes_on_from_its_own_file(home, monkeypatch):
    kit.command("simulate", *INPUTS[1:], "hours=0.05", "out=made")
    write("made/run.json", json.dumps(json.loads(Path("made/run.json").read_text()) | {"finished": False}))
    monkeypatch.chdir(home.parent)
    kit.command("simulate", f"config={home}/made/config.yaml")
    assert json.loads((home / "made/run.json").read_text())["finished"]


def test_the_released_files(home, monkeypatch, capsys):
    assert "config.yaml, line 1: waveforms came from Python" in kit.refusal(capsys, "run", "config=run/config.yaml")
    typed = (
        "source=inputs/waveforms.mseed",
        *INPUTS[1:],
        "out=live",
        "speed=max",
        "serve=false",
        "schedule.station_s=8",
    )
    expected = settings(*typed, command="live")
    assert settings("config=live/config.yaml", command="live") == expected
    recorded = config_of(expected)
    monkeypatch.chdir(home / "inputs")
    assert config_of(settings(f"config={home}/live/config.yaml", command="live")) == recorded


def test_a_webhook_is_not_dropped_in_silence(capsys):
    path = Path("live/config.yaml")
    write(path, path.read_text().replace("webhook: null", "webhook: <not recorded>"))
    assert "add webhook=URL or webhook=null" in kit.refusal(capsys, "live", f"config={path}")
    assert settings(f"config={path}", "webhook=null", command="live").webhook is None


def test_the_demo_takes_only_its_own_file(capsys):
    assert "not the demo's" in kit.refusal(capsys, "demo", "config=run/config.yaml", "overwrite=true")
    path = Path("run/config.yaml")
    write(
        path, yaml.safe_dump(yaml.safe_load(path.read_text()) | dict.fromkeys(("stations", "velocity"), "<DataFrame>"))
    )
    found = settings(f"config={path}", command="demo")
    assert (found.out, found.live) == ("run", False)


@pytest.mark.slow
def test_the_joblib_launcher_runs_a_sweep_in_other_processes(capfd, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    write(
        "my/experiment/e.yaml",
        EXPERIMENT + "defaults:\n- override /hydra/launcher: joblib\nhydra:\n  launcher:\n    n_jobs: 2\n",
    )
    before = set(Path().iterdir())
    monkeypatch.setattr("seisml.commands.export.run_export", None)  # no job could run in this process
    sweep = ("export", "-m", "format=quakeml,ims", "out=all")
    kit.command(*sweep, "run=run", "--config-dir=my", "+experiment=e")
    assert {path.name for path in Path("all").glob("[!.]*")} == {"format=quakeml", "format=ims"}
    assert set(Path().iterdir()) - before == {Path("all")}
    with pytest.raises(SystemExit, match="2"):
        kit.command(*sweep, "run=nowhere", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    assert "seisml: nowhere" in capfd.readouterr().err
