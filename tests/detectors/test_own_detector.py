import json
import re
import shutil
import sys
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import kit
import seisml
from seisml.cli.compose import jobs_for
from seisml.settings import DetectSettings, Serving, identity_of
from seisml.web.server import serving

ROOT = Path(__file__).parents[2]
PICKER = re.search(r"(?s)title=picker.py\n(.*?)```", (ROOT / "docs/own-detector.md").read_text(encoding="utf-8"))[1]
STATIONS, TRUTH = kit.local_stations(5), kit.events([(0, 3, -4, 6)])
STREAM = kit.waveforms(STATIONS, TRUTH, -30, 30)
TARGET = "detector._target_=picker.EnergyJump"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("picker.py").write_text(PICKER)
    sys.modules.pop("picker", None)
    yield
    sys.modules.pop("picker", None)


def energy_jump(**arguments):
    sys.path.append(str(Path.cwd()))
    return import_module("picker").EnergyJump(**arguments)


class Calling(seisml.Detector):
    def __init__(self, function):
        self.function = function

    def probabilities(self, samples, rate_hz):
        return self.function(samples, rate_hz)


def test_peaks_become_picks_and_gaps_none():
    seen = []

    def bells(samples, rate_hz):
        seen.append(samples)
        time_s = (np.arange(samples.shape[1]) - samples[0].argmax()) / rate_hz
        p, s, faint, in_gap = (np.exp(-0.5 * ((time_s - at_s) / 0.1) ** 2) for at_s in (0, 3.01, 6, 15))
        return 0.9 * p + 0.2 * faint + in_gap, torch.tensor(0.6 * s + 0.5 * p)

    stream, midnight = STREAM.select(station="S00", channel="HH[ZE]").copy(), STREAM[0].stats.starttime + 30
    stream[0].data[:] = (
        500 + 1000 * np.exp(-0.5 * ((np.arange(6000) - 3003) / 20) ** 2) + 9 * (-1) ** np.arange(1, 6001)
    )
    picks = seisml.detect(stream.cutout(midnight + 14, midnight + 17), detector=Calling(bells))
    assert picks["phase"].tolist() == ["P", "S"]
    assert (picks["time"] - kit.MIDNIGHT).dt.total_seconds().tolist() == pytest.approx([0.03, 3.04])
    assert picks["probability"].tolist() == pytest.approx([0.9, 0.6])
    assert picks["time_sigma_s"].tolist() == pytest.approx([0.1, 0.1], abs=0.01)
    assert seen[-1][0].max() == pytest.approx(1009, abs=20)
    assert [bool(row.any()) for row in seen[-1]] == [True, False, True]


@pytest.mark.parametrize("associator", ["pedal", "wceds"])
def test_it_finds_the_event(associator):
    found = seisml.run(STREAM, STATIONS, velocity=kit.VELOCITY, detector=energy_jump(), associator=associator)
    kit.assert_finds(found.events, TRUTH, km=2, seconds=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("associator", ["pedal", "wceds"])
def test_it_finds_the_event_live(associator):
    waveforms, *earth = kit.write_inputs(Path("in"), STREAM, STATIONS)
    options = ("speed=max", "serve=false", "schedule.station_s=10", f"associator={associator}")
    kit.command("live", waveforms.replace("waveforms=", "source="), *earth, TARGET, *options, "out=live")
    kit.assert_finds(seisml.Result("live").events, TRUTH, km=2, seconds=0.5)


@pytest.mark.slow
def test_a_class_that_cannot_be_imported_reaches_dasks_workers():
    class Local(type(energy_jump())):
        pass

    expected = seisml.detect(STREAM, detector=Local(0.4))
    found = seisml.detect(STREAM, detector=Local(0.4), executor=seisml.ExecutorSettings("dask", 1))
    assert len(expected) >= 8
    pd.testing.assert_frame_equal(found, expected)


def test_the_command_line_and_python_make_the_same_run(capsys):
    waveforms = kit.write_inputs(Path("in"), STREAM, STATIONS)[0]
    kit.command("detect", waveforms, TARGET, "+detector.window_s=0.4", "out=picks")
    written = Path("picks/arrivals.csv").stat().st_mtime_ns
    assert len(seisml.detect("in/waves", detector=energy_jump(window_s=0.4), out="picks")) >= 8
    kit.command("detect", "config=picks/config.yaml")
    assert Path("picks/arrivals.csv").stat().st_mtime_ns == written
    assert "differs in detector" in kit.refusal(capsys, "detect", "config=picks/config.yaml", "detector.window_s=0.3")
    (job,) = jobs_for("detect", ["config=picks/config.yaml", "detector=stalta"])
    assert job.settings.detector == seisml.DetectorSettings("stalta")


def test_a_group_file_can_name_it():
    Path("my/detector").mkdir(parents=True)
    Path("my/detector/jump.yaml").write_text("_target_: picker.EnergyJump\nwindow_s: 4e-1\nthreshold: 0.6\n")
    (job,) = jobs_for("detect", ["waveforms=w", "out=o", "detector=jump", "detector.clear_ratio=7"], config_dir="my")
    found = job.settings.detector
    assert (vars(found.name)["window_s"], found.name.clear_ratio, found.threshold) == (0.4, 7, 0.6)


def test_the_identity_follows_the_code_the_arguments_and_their_files():
    def identity(detector):
        return json.dumps(identity_of(DetectSettings("w", seisml.DetectorSettings(detector))))

    def typed_at_a_prompt(factor):
        names = {"seisml": seisml}
        exec(f"class Mine(seisml.Detector):\n def probabilities(self, x, rate_hz): return x[:2] * {factor}", names)
        return names["Mine"]()

    @dataclass(frozen=True)
    class Model(seisml.Detector):
        checkpoint: object = None
        bands: list = field(default_factory=list)

        def probabilities(self, samples, rate_hz):
            return np.zeros_like(samples[:2])

    def identities():
        Path("weights").write_text("old")
        models = [Model(), Model(bands=[1]), Model(torch.ones(3)), Model(torch.zeros(3)), Model("weights")]
        found = [identity(each) for each in (*models, typed_at_a_prompt(1), typed_at_a_prompt(2))]
        Path("weights").write_text("new")
        return [*found, identity(Model("weights"))]

    assert identities() == identities()
    assert len(set(identities())) == 8
    assert seisml.detect(STREAM[:3], detector=Model("weights")).empty  # its checkpoint is not taken for one of ours


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, _: 1 / 0, r"Calling.probabilities failed: ZeroDivisionError.*test_own_detector.py, line \d+"),
        (lambda x, _: x, r"gave an array of shape \(3, \d+\); it must give two traces"),
        (lambda x, _: (x[0], x[1, 1:]), r"gave an array of shape \(\d+,\) and an array"),
        (lambda x, _: None, "gave None"),
        (lambda x, _: x[:2] * 0 + 7, "gave 7, and a probability is from 0 to 1"),
        (lambda x, _: x[:2] * np.nan, "gave nan"),
    ],
)
def test_a_broken_detector_gets_one_message_and_leaves_nothing(function, message):
    with pytest.raises(seisml.InputError, match=message):
        seisml.detect(STREAM[:3], detector=Calling(function), out="picks")
    assert not Path("picks").exists()


def test_what_is_no_detector_object_is_refused():
    class Clashing(Calling):
        def __init__(self, threshold=1):
            pass

    for given, message in ((Calling, "not the class Calling"), (len, "not a builtin"), (Clashing(), "another name")):
        with pytest.raises(seisml.InputError, match=message):
            seisml.DetectorSettings(given)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["detector._target_=picker"], "must be a module and a class"),
        (["detector._target_=absent.Picker"], "no module absent is installed"),
        (["detector._target_=picker.EnergyJmp"], "did you mean EnergyJump?"),
        (["detector._target_=broken.Picker"], "cannot be imported: ModuleNotFoundError: No module named 'absent' ("),
        (["detector._target_=os.mkdir", "detector.path=made"], "is not a subclass of seisml.Detector"),
        (["detector._target_=seisml.own_detector.Detector"], "cannot be made: TypeError"),
        ([TARGET, "detector.window=1"], "EnergyJump has no argument window; did you mean window_s?"),
        (["detector.window_s=1"], "detect has no option detector.window_s"),
    ],
)
def test_a_bad_target(capsys, words, message):
    Path("broken.py").write_text("import absent")
    assert message in kit.refusal(capsys, "detect", "waveforms=w", "out=o", *words)
    assert not Path("made").exists()


def test_a_run_folder_that_is_only_read_imports_nothing(capsys):
    sys.path.append(str(Path.cwd()))
    folder = Path(shutil.copytree(ROOT / "tests/stored/format-1/run", "run"))
    config = yaml.safe_load((folder / "config.yaml").read_text()) | {"detector": {"_target_": "picker.EnergyJump"}}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    kit.command("export", "run=run", "out=out.xml")
    kit.command("run", "config=run/config.yaml", "--cfg", "job")
    assert "_target_: picker.EnergyJump" in capsys.readouterr().out
    with serving(folder, Serving(port=0)) as address:
        event_id = seisml.Result(folder).events["event_id"][0]
        assert httpx.get(f"{address}/event/{event_id}", trust_env=False, timeout=60).status_code == 200
    assert "picker" not in sys.modules
