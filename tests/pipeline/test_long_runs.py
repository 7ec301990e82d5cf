import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import obspy
import pytest

import kit
import seisml
from seisml.associators.parameters import BLOCKS
from seisml.store.run_folder import sole_writer

STATIONS = kit.local_stations(4)
TRUTH = kit.events([(3600 * hour + 20, hour - 4, 2, 6) for hour in range(8)])
TABLES = ("events.csv", "associations.csv", "arrivals.csv", "bulletin.xml")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    stream = kit.waveforms(STATIONS, TRUTH[:1], -60, 60)
    for hour in range(1, 8):
        stream += kit.waveforms(STATIONS, TRUTH[hour : hour + 1], 3600 * hour - 60, 3600 * hour + 60)
    return ["run", *kit.write_inputs(tmp_path_factory.mktemp("inputs"), stream, STATIONS), "threads=1"]


def contents(folder):
    return [(folder / name).read_text() for name in TABLES]


@pytest.fixture(scope="module")
def whole(inputs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    kit.command(*inputs, f"out={folder}")
    kit.assert_finds(seisml.Result(folder).events, TRUTH, km=1.5)
    return folder


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers in /proc")
@pytest.mark.parametrize(
    ("how", "whom", "said"),
    [(signal.SIGINT, "run", "stopped;"), (signal.SIGKILL, "run", ""), (signal.SIGKILL, "worker", "threads=1 goes on")],
)
def test_a_stopped_run_goes_on_from_where_it_was(inputs, whole, tmp_path, how, whom, said):
    process = subprocess.Popen(
        [sys.executable, "-m", "seisml", *inputs[:-1], "threads=2", f"out={tmp_path}"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    kit.wait_for(lambda: len(list(tmp_path.glob("work/span-*"))) >= 2)
    workers = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    assert len(workers) == 2
    os.kill(process.pid if whom == "run" else int(workers[0]), how)
    errors = process.communicate(timeout=60)[1]  # which ends only once the workers have
    assert process.returncode != 0 and said in errors and "Traceback" not in errors
    assert not (tmp_path / "events.csv").exists()
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("work/*.npz")}
    kit.command(*inputs, f"out={tmp_path}")
    assert contents(tmp_path) == contents(whole)
    assert {path: path.stat().st_mtime_ns for path in done} == done


@pytest.mark.slow
def test_a_later_end_extends_a_run_and_other_changes_are_refused(inputs, whole, tmp_path, capsys):
    options = [*inputs, f"out={tmp_path}"]
    kit.command(*options, "end=2021-03-01T02:00:20.5")
    assert len(seisml.Result(tmp_path).events) == 3
    kit.command(*options)
    assert contents(tmp_path) == contents(whole)
    written_ns = (tmp_path / "events.csv").stat().st_mtime_ns
    kit.command(*options)
    assert "differs in min_probability" in kit.refusal(capsys, *options, "min_probability=0.7")
    assert "holds a longer run" in kit.refusal(capsys, *options, "end=2021-03-01T01:00")
    with sole_writer(tmp_path):
        assert "another seisml is writing" in kit.refusal(capsys, *options)
    assert (tmp_path / "events.csv").stat().st_mtime_ns == written_ns


@pytest.mark.slow
def test_data_that_come_later_are_added_and_data_that_go_are_missed(tmp_path, capsys):
    truth = TRUTH[:1]
    options = [
        "run",
        *kit.write_inputs(tmp_path, kit.waveforms(STATIONS, truth, -30, 50), STATIONS),
        f"out={tmp_path}/out",
    ]
    hidden = [path.rename(path.with_name(f".{path.name}")) for path in list(tmp_path.glob("waves/XX.S03*"))]
    kit.command(*options)
    assert seisml.Result(tmp_path / "out").events["n_stations"].tolist() == [3]
    back = [path.rename(path.with_name(path.name[1:])) for path in hidden]
    kit.command(*options)
    assert seisml.Result(tmp_path / "out").events["n_stations"].tolist() == [4]
    back[0].unlink()
    extra = obspy.read(back[1])
    extra[0].stats.location = "10"
    extra.write(str(tmp_path / "waves" / "extra"), "MSEED")  # as much again, of another channel
    assert "had 80 s of waveforms that are no longer there, of XX.S03" in kit.refusal(capsys, *options)
    assert seisml.compare(tmp_path / "out", TRUTH).scores["recall"] == 1  # of the events in its time


@pytest.mark.slow
def test_a_finished_run_follows_what_its_inputs_hold_and_not_their_names(tmp_path):
    stream, out = kit.waveforms(STATIONS, TRUTH[:1], -30, 50), tmp_path / "out"
    for trace in stream:
        trace.data = trace.data.astype("float32")
    dead = stream.copy()
    for trace in dead.select(station="S03"):
        trace.data[4000:] = 0

    def run(gain=1e9, **options):
        inventory = kit.inventory(STATIONS, gain)
        return seisml.run(tmp_path / "waves", inventory, velocity=kit.VELOCITY, out=out, **options)

    for given, n_stations in ((dead, 3), (stream, 4)):
        given.write(str(tmp_path / "waves"), "MSEED")
        assert run().events["n_stations"].tolist() == [n_stations]
    written_ns = (out / "events.csv").stat().st_mtime_ns
    assert "1 of 1" in str(run(reference=TRUTH))
    assert (out / "events.csv").stat().st_mtime_ns == written_ns
    with pytest.raises(seisml.InputError, match="differs in instrument responses"):
        run(gain=1.01e9)
    seisml.detect(dead, out=tmp_path / "picks")
    with pytest.raises(seisml.InputError, match="differs in waveforms"):
        seisml.detect(stream, out=tmp_path / "picks")


@pytest.mark.slow
def test_dask_gives_the_same_bulletin_though_a_worker_is_killed(inputs, whole, tmp_path):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def kill():
            kit.wait_for(lambda: len(list(tmp_path.glob("work/span-*"))) >= 2)
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=kill)
        killer.start()
        kit.command(*inputs, f"out={tmp_path}", "executor=dask", f"executor.address={cluster.scheduler_address}")
        killer.join()
        assert victim not in client.run(os.getpid).values()
    assert contents(tmp_path) == contents(whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "said"),
    [("threads=1, executor=seisml.ExecutorSettings('dask', workers=2)", "2 workers"), ("threads=2", "2 worker proc")],
    ids=["dask", "cores"],
)
def test_workers_are_started_from_a_script_without_a_main_guard(inputs, whole, tmp_path, how, said):
    given = dict(option.split("=", 1) for option in inputs[1:-1]) | {"out": str(tmp_path / "run")}
    (tmp_path / "script.py").write_text(
        "import multiprocessing, seisml, seisml.pipeline.cores\n"
        "seisml.pipeline.cores.WORTH_STARTING_S = 0\n"
        "print('began')\n"
        f"seisml.run(**{given!r}, {how})\n"
        "print(__file__, multiprocessing.active_children())\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=False)
    assert done.stdout.splitlines() == ["began", f"{tmp_path / 'script.py'} []"], done.stderr
    assert said in (tmp_path / "run" / "run.log").read_text()
    assert contents(tmp_path / "run") == contents(whole)


def test_an_upgrade_that_reads_the_stations_differently_leaves_a_finished_run_alone(tmp_path, monkeypatch):
    STATIONS.to_csv(stations := tmp_path / "stations.csv")
    os.utime(stations, (0, 0))
    given = {
        "waveforms": kit.waveforms(STATIONS[:1], TRUTH[:1], -30, 30),
        "stations": stations,
        "out": tmp_path / "out",
    }
    with monkeypatch.context() as earlier:
        earlier.setattr("seisml.store.run_folder.__version__", "0.0.1")
        earlier.setattr("seisml.pipeline.job.described", lambda _: "as they were read then")
        seisml.detect(**given)
    written_ns = (tmp_path / "out/arrivals.csv").stat().st_mtime_ns
    seisml.detect(**given)
    assert (tmp_path / "out/arrivals.csv").stat().st_mtime_ns == written_ns
    stations.touch()
    with pytest.raises(seisml.InputError, match="differs in instrument responses"):
        seisml.detect(**given)


def test_an_upgrade_that_reads_other_context_leaves_a_finished_period_alone(inputs, tmp_path, monkeypatch):
    options = [*inputs, "start=2021-03-01T04:00:10", "end=2021-03-01T04:00:30", f"out={tmp_path}"]
    with monkeypatch.context() as earlier:
        earlier.setattr("seisml.commands.run.__version__", "0.0.1")
        earlier.setattr("seisml.store.run_folder.__version__", "0.0.1")
        earlier.setattr("seisml.associators.blocks.BLOCKS", replace(BLOCKS, least_events=1, history_events=1))
        kit.command(*options)
    written_ns = (tmp_path / "events.csv").stat().st_mtime_ns
    kit.command(*options)
    assert (tmp_path / "events.csv").stat().st_mtime_ns == written_ns
    touched = next(Path(inputs[1].partition("=")[2]).iterdir())
    was = touched.read_bytes()
    touched.write_bytes(was + bytes(4096))
    try:
        kit.command(*options)
    finally:
        touched.write_bytes(was)
    assert (tmp_path / "events.csv").stat().st_mtime_ns > written_ns
