"""After any change to its inputs, a run folder that is brought up to date equals a fresh one."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import obspy
import pytest

import kit
import seisml
from seisml.errors import InputError, Notes
from seisml.io.archive import Archive
from seisml.pipeline.detection import DetectionStage

STATIONS, TRUTH = kit.local_stations(4), kit.events([(0, 3, -4, 6)])
INVENTORY = kit.inventory(STATIONS, channels=[band + component for band in ("HH", "HN") for component in "ZNE"])


def records(start_s=-30, size=3000.0, band="HH", most=None):
    stream = kit.waveforms(STATIONS, kit.events([(start_s + 30, 3, -4, 6)]), start_s, start_s + 70, size=size)
    for trace in stream:
        trace.stats.channel = band + trace.stats.channel[-1]
        trace.data = trace.data if most is None else trace.data.clip(-most, most)
    return stream


def write(stream, name):
    stream.write(f"waves/{name}", "MSEED", encoding="INT32", reclen=512)


def run(out):
    return seisml.run("waves", INVENTORY, velocity=kit.VELOCITY, detector="stalta", out=out)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("seisml.commands.run.chapters", lambda *_: [])  # figures are drawn from the tables
    Path("waves").mkdir()


def results(out):
    tables = {path.name: path.read_text() for path in Path(out).iterdir() if path.suffix in (".csv", ".xml")}
    return tables, sorted(seisml.Result(out).notes), seisml.Result(out).summary[:-1]


def add_a_sensor(_):
    write(records(size=4e5, band="HN"), "strong")


def add_a_later_hour(_):
    write(records(start_s=7200), "later")


def add_a_stray_file(_):
    Path("waves/notes.txt").write_text("not a waveform")


def change_samples_and_keep_the_date(random):
    was, stream = Path("waves/first").stat(), obspy.read("waves/first")
    stream[random.integers(len(stream))].data //= 2
    write(stream, "first")
    os.utime("waves/first", ns=(was.st_atime_ns, was.st_mtime_ns))


def delete_a_result(random):
    paths = sorted(Path("run").glob("*.csv"))
    paths[random.integers(len(paths))].unlink()


def damage_the_work_and_delete_the_events(random):
    for path in Path("run/work").iterdir():
        content = bytearray(path.read_bytes())
        content[random.integers(len(content))] ^= 1
        path.write_bytes(content)
    Path("run/events.csv").unlink()


CHANGES = [
    *(add_a_sensor, add_a_later_hour, add_a_stray_file),
    *(change_samples_and_keep_the_date, delete_a_result, damage_the_work_and_delete_the_events),
]


@pytest.mark.slow
def test_a_renewed_folder_equals_a_fresh_one():
    random = np.random.default_rng(0)
    write(records(size=4e5, most=2**13), "first")
    run("run")
    for number, change in enumerate(random.permutation(CHANGES)):
        change(random)
        run("run")
        run(f"fresh-{number}")
        assert results("run") == results(f"fresh-{number}"), change.__name__


def test_a_sensor_that_adds_no_pick_still_gives_its_magnitude():
    write(records(size=4e5, most=2**13), "first")
    before = run("run")._detached()
    add_a_sensor(None)
    after = run("run")
    assert after.arrivals.equals(before.arrivals)
    assert (before.events["flags"][0], before.events["magnitude"].isna()[0]) == ("clipped", True)
    assert (after.events["flags"][0], after.events["magnitude"].isna()[0]) == ("", False)


def test_a_copy_of_the_same_samples_is_no_change():
    write(records(), "first")
    written_ns = (run("run").folder / "events.csv").stat().st_mtime_ns
    os.utime("waves/first", (0, 0))
    assert (run("run").folder / "events.csv").stat().st_mtime_ns == written_ns


@pytest.mark.parametrize("how", ["unmounted", "emptied"])
@pytest.mark.parametrize("form", ["MSEED", "GSE2"])
def test_files_that_drop_out_stop_the_run_and_it_goes_on_when_they_are_back(monkeypatch, how, form):
    records().write("waves/first", form)
    shutil.copytree("waves", "kept")

    def dropping_out(stage, range_s, real=DetectionStage.__call__):
        shutil.rmtree("waves") if how == "unmounted" else Path("waves/first").write_bytes(b"")
        return real(stage, range_s)

    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"waves/first: .* the same command goes on"):
        patch.setattr(DetectionStage, "__call__", dropping_out)
        run("run")
    with pytest.raises(InputError, match="not a finished run"):
        seisml.Result("run")
    shutil.copytree("kept", "waves", dirs_exist_ok=True)
    kit.assert_finds(run("run").events, TRUTH)


@pytest.mark.parametrize(("method", "name"), [("open", "first"), ("iterdir", "waves")])
def test_what_the_system_cannot_read_is_not_passed_over(monkeypatch, method, name):
    for each in ("first", "second"):
        write(records()[:1], each)

    def failing(path, *arguments, real=getattr(Path, method), **options):  # noqa: B008
        if path.name == name:
            raise OSError(errno.EIO, "Input/output error")
        return real(path, *arguments, **options)

    monkeypatch.setattr(Path, method, failing)
    with pytest.raises(InputError, match=f"{name}: cannot be read: Input/output error"):
        Archive("waves", Notes())
