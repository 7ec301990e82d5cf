"""Further work in a folder that the first release wrote."""

import json
import os
import shutil
from pathlib import Path

import pytest

import kit
import seisml
from seisml.errors import Notes
from seisml.io.inputs import load_waveforms
from seisml.settings import TrainTolerancesSettings
from seisml.store.run_folder import fresh_folder
from seisml.store.work import digest
from seisml.tables.waveforms import EXTENT_FIELDS

SAMPLE = Path(__file__).parent / "format-1"


def as_format_1(folder, **changes):
    manifest = json.loads((folder / "run.json").read_text())
    manifest.pop("samples_digest", None)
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
def test_a_users_file_with_a_name_that_runs_now_write_is_left_alone(tmp_path, monkeypatch, overwrite):
    monkeypatch.chdir(shutil.copytree(SAMPLE, tmp_path / "sample"))
    Path("run/corrections.csv").write_text("my,own\n")
    before = kit.files_in(Path("run"))
    with pytest.raises(seisml.InputError, match=r"corrections\.csv: this command did not write it"):
        seisml.run("inputs/waveforms.mseed", "inputs/stations.xml", out="run", overwrite=overwrite)
    assert kit.files_in(Path("run")) == before


def test_work_that_was_interrupted_cannot_go_on_and_is_left_as_it_is(tmp_path):
    settings = TrainTolerancesSettings(bulletin="b", stations="s", out=str(tmp_path))
    with pytest.raises(KeyboardInterrupt), fresh_folder(settings, picks="some"):
        raise KeyboardInterrupt
    with pytest.raises(seisml.InputError, match="differs in picks"), fresh_folder(settings, picks="others"):
        pass
    as_format_1(tmp_path)
    before = kit.files_in(tmp_path)
    with pytest.raises(seisml.InputError, match=r"begun by seisml 0\.1\.0"), fresh_folder(settings, picks="some"):
        pass
    assert kit.files_in(tmp_path) == before
