"""Further work in a folder that the first release wrote."""

import json
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

import kit
import seisml
from seisml.errors import Notes
from seisml.io.inputs import load_waveforms
from seisml.settings import SimulateSettings
from seisml.store.run_folder import fresh_folder
from seisml.store.work import digest
from seisml.tables.waveforms import EXTENT_FIELDS

SAMPLE = Path(__file__).parent / "format-1"


def as_format_1(folder, **changes):
    manifest = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(manifest | {"format_version": 1, "seisml": "0.1.0"} | changes))


def test_a_run_of_a_period_is_left_alone_until_a_file_is_replaced(tmp_path, capsys):
    stations, midnight_s = kit.local_stations(2), kit.MIDNIGHT.timestamp()
    waves, *_ = kit.write_inputs(tmp_path, kit.waveforms(stations, kit.events(), -100, 100), stations)
    command = ("detect", waves, "detector=stalta", f"start={kit.MIDNIGHT.isoformat()}", f"out={tmp_path / 'out'}")
    kit.command(*command)
    # That release took the digest of the hours that it read, and of the 44 s before them.
    extents = load_waveforms(str(tmp_path / "waves"), Notes()).extents[list(EXTENT_FIELDS)]
    as_format_1(tmp_path / "out", waveforms_digest=digest(extents.assign(start_s=midnight_s - 44)))
    kit.command(*command)
    assert "already holds this run" in capsys.readouterr().err
    os.utime(next((tmp_path / "waves").iterdir()), (0, 0))
    kit.command(*command)
    assert "already holds this run" not in capsys.readouterr().err


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_users_file_with_a_name_that_runs_now_write_is_kept(tmp_path, monkeypatch, caplog, overwrite):
    monkeypatch.chdir(shutil.copytree(SAMPLE, tmp_path / "sample"))
    given = {"arrivals": SAMPLE / "run/arrivals.csv", "stations": "inputs/stations.xml", "out": "out"}
    seisml.associate(**given, velocity=kit.VELOCITY)
    as_format_1(Path("out"), finished=False)
    Path("out/corrections.csv").write_text("my,own\n")
    seisml.associate(**given, velocity=kit.VELOCITY, overwrite=overwrite)
    assert Path("out/corrections-kept.csv").read_text() == "my,own\n"
    assert "yours is kept as" in caplog.text
    assert "delay_s" in pd.read_csv("out/corrections.csv")


def test_work_that_was_interrupted_starts_again_and_its_state_is_kept(tmp_path):
    settings = SimulateSettings(stations="stations.csv", out=str(tmp_path))
    with pytest.raises(KeyboardInterrupt), fresh_folder(settings, picks="as digested then"):
        raise KeyboardInterrupt
    (tmp_path / "work").mkdir()
    (tmp_path / "work/resume.ckpt").write_text("of another network")
    with pytest.raises(seisml.InputError, match="differs in picks"), fresh_folder(settings, picks="as digested now"):
        pass
    as_format_1(tmp_path)
    with fresh_folder(settings, picks="as digested now"):
        assert [path.parent.name for path in tmp_path.rglob("resume.ckpt")] == ["work-kept"]
