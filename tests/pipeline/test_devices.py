"""Where tensors go. PyTorch's meta device, which holds no values, stands in for a GPU."""

import gc
import subprocess
from dataclasses import dataclass
from types import FunctionType, ModuleType

import numpy as np
import pytest
import torch

import kit
from seisml import device
from seisml.commands.self_test import WORKLOADS, agree
from seisml.device import choose_device, is_large_association, is_large_detection
from seisml.errors import InputError, Notes
from seisml.learn.tolerances.history import read_history
from seisml.learn.tolerances.module import TolerancesModule
from seisml.parcel import moved
from seisml.pipeline import executors
from seisml.pipeline.bulletins import open_bulletin
from seisml.pipeline.job import prepare
from seisml.pipeline.tasks import Tasks
from seisml.settings import Compute, ExecutorSettings, RunSettings

META, STATIONS = torch.device("meta"), kit.local_stations()


def devices_in(*roots):
    found, seen, waiting = set(), set(), list(roots)
    while waiting:
        if id(each := waiting.pop()) in seen or isinstance(each, type | ModuleType | FunctionType):
            continue
        seen.add(id(each))
        if isinstance(each, torch.Tensor | torch.device):
            found.add(getattr(each, "device", each).type)
        else:
            waiting += gc.get_referents(each)
    return found


@dataclass
class Stage:
    weights: torch.Tensor


class Stages(Tasks):
    def devices(self, _):
        return [stage.weights.device.type for stage in (self.detection, self.association)]


class HostTable(Stage):
    stays_on_host = True


def settings(tmp_path, **options):
    stream = kit.waveforms(STATIONS, kit.events(), -10, 10)
    return RunSettings(waveforms=stream, stations=STATIONS, velocity=kit.VELOCITY, out=str(tmp_path), **options)


def test_the_stages_move_whole(tmp_path):
    job = prepare(settings(tmp_path, device="cpu"))
    tasks = Tasks(tmp_path, job.detection, job.association)
    assert (devices_in(moved(tasks, META)), devices_in(tasks)) == ({"meta"}, {"cpu"})
    assert devices_in(moved([HostTable(torch.ones(1))], META)) == {"cpu"}


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_a_worker_chooses_its_own_device(tmp_path, monkeypatch):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        remote = ExecutorSettings("dask", address=cluster.scheduler_address)
        assert choose_device(settings(tmp_path, device="cuda", executor=remote)) == kit.CPU
        with pytest.raises(InputError, match="no GPU here"):
            choose_device(settings(tmp_path, device="cuda", executor=ExecutorSettings("dask")))

        def where(choice):
            tasks = Stages(tmp_path, Stage(torch.ones(1)), Stage(torch.ones(1)), large=("detect",))
            with executors.executor(remote, tasks, Compute(choice), {}) as run:
                return next(run("devices", [0]))

        with pytest.raises(InputError, match="no GPU on the worker"):
            where("cuda")
        monkeypatch.setattr(
            executors,
            "device_for",
            lambda choice, _, is_large, stage: META if choice != "cpu" and is_large else kit.CPU,
        )
        assert (where("auto"), where("cpu")) == (["meta", "cpu"], ["cpu", "cpu"])


@pytest.fixture
def self_tests(monkeypatch, tmp_path):
    """A pretended GPU. Its tests give what is put here by stage, once each, and by default a quick agreement."""
    outcomes = {stage: [1000.0, 1.0, 1] for stage in WORKLOADS}

    def run(stage, _):
        if isinstance(outcome := outcomes.pop(stage), Exception):
            raise outcome
        return np.array(outcome)

    monkeypatch.setenv("SEISML_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "Pretended")
    monkeypatch.setattr(device, "run_self_test", run)
    device._self_test.cache_clear()
    yield outcomes
    device._self_test.cache_clear()


@pytest.mark.parametrize(
    ("outcome", "kinds", "words"),
    [
        ([1000.0, 1.0, 1], ["cuda", "cuda", "cuda"], ""),
        ([1.0, 1.5, 1], ["cpu", "cuda", "cuda"], ""),
        ([1000.0, 1.0, 0], ["cpu", "cuda", "cpu"], "differ from the CPU's"),
        (
            subprocess.CalledProcessError(1, "", "", "Traceback\nout of memory\n"),
            ["cpu", "cuda", "cpu"],
            "out of memory",
        ),
        (subprocess.TimeoutExpired("", 1), ["cpu", "cuda", "cpu"], "did not finish"),
    ],
)
def test_auto_takes_a_gpu_only_where_it_agrees_and_is_faster(self_tests, caplog, outcome, kinds, words):
    self_tests["detect"] = outcome
    assert [choose_device(Compute(), True, stage).type for stage in ("detect", "associate", "train detect")] == kinds
    assert words in caplog.text and bool(words) == ("GPU is not used" in caplog.text)
    # A later process tests again only what did not come to its end.
    device._self_test.cache_clear()
    self_tests["detect"] = [1000.0, 1.0, 1]
    assert choose_device(Compute(), True, "detect").type == ("cuda" if isinstance(outcome, Exception) else kinds[0])


@pytest.mark.slow
def test_the_self_test_runs_in_its_own_process():
    cpu_s, own_s, agrees = device.run_self_test("scan", "cpu")
    assert cpu_s > 0 and own_s > 0 and agrees


def test_results_agree_only_if_there_are_some_and_all_are_near():
    values = np.array([1.0, 2.0])
    others = (values + 0.05, values + [0, 0.2], values[:1], values * np.nan)  # noqa: RUF005
    assert [agree(values, other, 0.1) for other in others] == [True, False, False, False]
    assert not agree(values[:0], values[:0], 0.1)


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize("stage", WORKLOADS)
def test_a_gpu_gives_the_cpus_results(stage):
    assert device.run_self_test(stage, "cuda")[2]


def test_auto_takes_a_gpu_only_for_a_large_stage(self_tests):
    def kind(choice, is_large):
        return choose_device(Compute(choice), is_large).type

    assert [kind("auto", True), kind("auto", False), kind("cuda", False), kind("cpu", True)] == [
        "cuda",
        "cpu",
        "cuda",
        "cpu",
    ]
    assert is_large_detection(22, 24 * 66) and not is_large_detection(22, 66) and not is_large_detection(3, 1e6)
    day_s, burst_s = np.arange(0, 86400, 10.0), np.arange(0, 7200, 0.5)
    assert not is_large_association(1000, day_s) and is_large_association(10, np.append(day_s, burst_s))
    assert is_large_association(500, None) and not is_large_association(20, None)


def test_a_small_run_stays_on_the_cpu_beside_a_gpu(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    job = prepare(settings(tmp_path))
    assert (devices_in(job.detection, job.association), job.large) == ({"cpu"}, ())


def test_history_and_predictor_follow_the_tolerances_module(local, tmp_path):
    truth = kit.events([(300 * n, n % 7 - 3, n % 5 - 2, 6) for n in range(40)])
    truth.to_csv(tmp_path / "reference_events.csv")
    kit.arrivals(STATIONS, truth).to_csv(tmp_path / "reference_picks.csv")
    history = read_history(open_bulletin(tmp_path, Notes()), local, "the bulletin", Notes())
    module = TolerancesModule(history, local.predictor, 30, 0.1, 0).to(META)
    assert devices_in(module.history, module.predictor, module.tolerances) == {"meta"}
    assert devices_in(history, local.predictor) == {"cpu"}
