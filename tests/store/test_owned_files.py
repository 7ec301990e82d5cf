"""A command replaces and removes only what it wrote."""

import json
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import kit
import seisml
from seisml.errors import InputError
from seisml.settings import TrainTolerancesSettings
from seisml.store.owned_files import OwnedFiles
from seisml.store.run_folder import fresh_folder

STATIONS, TRUTH = kit.local_stations(4), kit.events()[:1]
STORED = Path(__file__).parents[1] / "stored"
THEIRS = ("work/thesis/one.tex", "work/model.npz", "comparison/notes.txt", "tensorboard/a", "reference_events.csv")


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")


def mine(folder):
    return {path.relative_to(folder).as_posix() for path, content in kit.files_in(folder).items() if content == b"mine"}


def associate(out, **options):
    return seisml.associate(kit.arrivals(STATIONS, TRUTH), STATIONS, velocity=kit.VELOCITY, out=out, **options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    put(folder := tmp_path_factory.mktemp("finished"), *THEIRS[:2])
    associate(folder, reference=TRUTH)
    return folder


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_overwrite_removes_a_runs_own_files_and_no_others(run):
    put(run, *THEIRS, "tensorboard/events.out.tfevents.1.mine", ".notes.1.part")
    before = mine(run)
    assert (run / "comparison/scores.json").exists()
    seisml.detect(kit.waveforms(STATIONS[:1], TRUTH, -110, -80), detector="stalta", out=run, overwrite=True)
    assert mine(run) == before
    assert not [*run.glob("events.csv"), *run.glob("work/block-*"), *run.glob("comparison/*.json")]
    assert len(list(run.glob("tensorboard/*"))) == 2


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("name", ["stations.csv", "config.yaml", "run.json", "run.log", "comparison/scores.json"])
def test_a_clash_is_refused_and_nothing_is_changed(tmp_path, name, overwrite):
    put(tmp_path, name, *THEIRS)
    before = kit.files_in(tmp_path)
    with pytest.raises(InputError, match=f"{name}: this command did not write it") as refusal:
        associate(tmp_path, reference=TRUTH, overwrite=overwrite)
    assert "overwrite" not in str(refusal.value).replace(str(tmp_path), "")
    assert kit.files_in(tmp_path) == before


def test_a_clash_in_a_run_folder_is_refused_before_the_run_is_removed(run):
    put(run, "shifts.csv")
    before = kit.files_in(run)
    with pytest.raises(InputError, match=r"shifts\.csv: this command did not write it"):
        seisml.locate(STORED / "format-2/run", STATIONS, velocity=kit.VELOCITY, out=run, overwrite=True)
    assert kit.files_in(run) == before


@pytest.mark.parametrize("arrivals", ["", "arrivals.csv", "arr*.csv"])
def test_an_input_is_never_replaced(run, arrivals):
    with pytest.raises(InputError, match="where it would be replaced"):
        seisml.associate(run / arrivals, STATIONS, velocity=kit.VELOCITY, out=run, overwrite=True)
    assert len(seisml.Result(run).events) == 1


@pytest.mark.parametrize("overwrite", [False, True])
def test_an_edited_result_is_kept_and_a_deleted_one_is_written_again(run, overwrite):
    before = {name: (run / name).read_bytes() for name in ("events.csv", "bulletin.xml")}
    put(run, "events.csv")
    (run / "bulletin.xml").unlink()
    associate(run, overwrite=overwrite)
    assert {name: (run / name).read_bytes() for name in before} == before
    assert "events-kept.csv" in mine(run)


@pytest.mark.parametrize("sample", ["format-1", "format-2"])
def test_a_folder_with_no_record_owns_what_its_run_wrote(tmp_path, sample):
    run = shutil.copytree(STORED / sample / "run", tmp_path / "run")
    put(run, *THEIRS, "stack.csv", "shifts.csv")
    before = mine(run)
    associate(run, overwrite=True)
    assert mine(run) == before
    assert not [*run.glob("availability.csv"), *run.glob("*-kept*")]


@pytest.mark.parametrize("overwrite", [False, True])
def test_later_work_in_a_folder_with_no_record_is_kept(run, overwrite):
    (run / ".seisml-files.json").write_text('"damaged"')
    put(run, "clock_corrections.csv", "stations.csv")
    os.utime(run / "stations.csv", (0, (run / "run.json").stat().st_mtime + 60))
    associate(run, overwrite=overwrite)
    assert {name.replace("-kept", "") for name in mine(run)} == {"clock_corrections.csv", "stations.csv", *THEIRS[:2]}


def test_export_loses_neither_its_input_nor_a_shared_station_list(finished, tmp_path):
    seisml.export(finished, tmp_path / "a.pha")
    seisml.export(finished, xml := tmp_path / "a.xml")
    before = kit.files_in(tmp_path)
    for source, out in ((xml, xml), (tmp_path / "*.xml", xml), (finished, finished / "bulletin.xml")):
        with pytest.raises(InputError, match="this input would be replaced"):
            seisml.export(source, out, overwrite=True)
    assert kit.files_in(tmp_path) == before
    for stations in (None, tmp_path / "station.dat"):
        seisml.export(xml, tmp_path / "a.pha", stations=stations, overwrite=True)
        assert (tmp_path / "station.dat").exists()


def test_picks_that_are_gone_from_a_run_are_named(run, tmp_path, capsys):
    lines = (run / "associations.csv").read_text().splitlines(keepends=True)
    (run / "associations.csv").write_text("".join(lines[:-3]))
    kit.command("export", f"run={run}", f"out={tmp_path / 'a.xml'}")
    assert "associations.csv lacks 3 picks" in "".join(capsys.readouterr())


def test_compare_replaces_only_a_comparison(run, tmp_path):
    for out in (run / "comparison", tmp_path, tmp_path):
        seisml.compare(TRUTH, kit.events(), out=out)
        assert json.loads((out / "scores.json").read_text())["missed"] == 2
    put(tmp_path / "other", "missed.png")
    with pytest.raises(InputError, match=r"missed\.png: this command did not write it"):
        seisml.compare(TRUTH, TRUTH, out=tmp_path / "other")
    assert [path.name for path in (tmp_path / "other").iterdir()] == ["missed.png"]


@pytest.mark.parametrize("theirs", ["out.pha", "out_ids.csv", "station.dat"])
def test_export_replaces_only_its_own_export(finished, tmp_path, theirs):
    put(tmp_path, theirs)
    for overwrite in (False, True):
        with pytest.raises(InputError, match=f"{theirs}: this command did not write it"):
            seisml.export(finished, tmp_path / "out.pha", overwrite=overwrite)
    assert [path.name for path in tmp_path.iterdir()] == [theirs] == list(mine(tmp_path))
    (tmp_path / theirs).unlink()
    for name, overwrite in (("out.pha", False), ("out.pha", True), ("other.pha", False)):
        assert len(seisml.export(finished, tmp_path / name, overwrite=overwrite)) == 3
    with pytest.raises(InputError, match="already exists"):
        seisml.export(finished, tmp_path / "out.pha")


def test_a_training_owns_its_own_logs_and_state(tmp_path):
    settings = TrainTolerancesSettings(bulletin="b", stations="s", out=str(tmp_path), overwrite=True)
    with fresh_folder(settings):
        for name in ("work/resume.ckpt", "tensorboard/events.out.tfevents.1"):
            (tmp_path / name).parent.mkdir()
            (tmp_path / name).write_text("of the training")
    put(tmp_path, *THEIRS)
    with fresh_folder(settings):
        assert b"of the training" not in kit.files_in(tmp_path).values()
    assert mine(tmp_path) == set(THEIRS)


STEPS = st.tuples(st.sampled_from(["user", "write", "killed", "remove"]), st.sampled_from(["a", "b", "in/c"]))


@given(st.lists(STEPS, max_size=12))
def test_nothing_that_a_user_saved_is_ever_lost(tmp_path_factory, steps):
    folder, saved = tmp_path_factory.mktemp("steps"), set()
    for number, (step, name) in enumerate(steps):
        files, path = OwnedFiles(folder, ".record"), folder / name
        if step == "user":
            path.parent.mkdir(parents=True, exist_ok=True)
            saved = saved - {kit.files_in(folder).get(path)} | {f"user {number}".encode()}
            path.write_text(f"user {number}")
        elif step == "remove":
            files.remove()
            assert set(kit.files_in(folder).values()) == saved
        else:
            with pytest.MonkeyPatch.context() as patch:
                try:
                    with files.replacing() as new:
                        (new / name).parent.mkdir(exist_ok=True)
                        (new / name).write_text(f"ours {number}")
                        if step == "killed":
                            patch.setattr(Path, "replace", killed_after_the_record)
                    assert path.read_text() == f"ours {number}"
                except KeyboardInterrupt:
                    assert step == "killed"
                except InputError:
                    assert path.read_bytes() in saved
        assert saved <= set(kit.files_in(folder).values())


def killed_after_the_record(source, target, real=Path.replace):
    real(source, target)
    if target.name != ".record":
        raise KeyboardInterrupt
