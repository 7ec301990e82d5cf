"""Where the stages run: on this machine's cores, or on Dask's workers. Results come back in order either way."""

import os
import pickle
import socket
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from seisml.device import device_for, without_tf32
from seisml.errors import InputError, first_line, log
from seisml.parcel import Parcel
from seisml.pipeline.cores import Cores
from seisml.pipeline.tasks import Tasks
from seisml.process import environment_kept, keep_freed_memory, script_hidden
from seisml.settings import Compute, ExecutorSettings

Map = Callable[[str, Iterable[Any]], Iterator[Any]]  # the name of a method of Tasks, and its inputs


@contextmanager
def executor(settings: ExecutorSettings, tasks: Tasks, compute: Compute, n_pieces: dict[str, int]) -> Iterator[Map]:
    if settings.name == "local":
        with Cores(tasks, n_pieces) as cores:
            yield cores
        return
    choice, threads = compute.device, compute.threads
    try:
        import distributed
    except ImportError as error:
        raise InputError('executor=dask needs the dask extra: pip install ".[dask]" in the checkout') from error

    class Workshop(distributed.WorkerPlugin):
        """Goes to every worker, including one that joins later or is restarted."""

        def __init__(self, content: bytes) -> None:
            self.content, self.caller = content, _this_process()
            self.opened: Tasks | None = None

        def setup(self, worker: Any) -> None:
            if _this_process() != self.caller:  # a cluster of threads lives in the caller's own process
                torch.set_num_threads(threads or 1)
                keep_freed_memory()
                without_tf32()

        def tasks(self) -> Tasks:
            """On the worker's own device. Not made on arrival, so that a failure comes back as a task's message."""
            if self.opened is None:
                where = f"on the worker at {socket.gethostname()}"
                self.opened = pickle.loads(self.content).opened().placed(partial(device_for, choice, where))
            return self.opened

    def in_order(stage: str, inputs: Iterable[Any]) -> Iterator[Any]:
        """Only a few pieces are in flight, so memory does not grow with the length of the run."""
        pending: deque[Any] = deque()
        try:
            for item in inputs:
                pending.append(client.submit(_work, name, stage, pickle.dumps(item), pure=False))
                while len(pending) > 2 * max(len(client.nthreads()), 1):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except distributed.KilledWorker as error:
            raise InputError(
                f"one piece of work killed every worker that tried it, perhaps for memory: {first_line(error)}"
            ) from error

    with ExitStack() as stack:
        address, content = settings.address, pickle.dumps(Parcel.of(tasks).to(torch.device("cpu")))
        if not address:
            stack.enter_context(environment_kept())
            stack.enter_context(script_hidden())  # to the end, since a worker that dies is started again
            devices = [device_for(choice, "here", stage in tasks.large, stage) for stage in ("detect", "associate")]
            address = stack.enter_context(_local_cluster(settings, max(devices, key=lambda each: each.type == "cuda")))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=20, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"executor.address={settings.address}: no scheduler answers there: {first_line(error)}"
            ) from error
        name = f"seisml-{client.id}"
        client.register_plugin(Workshop(content), name)
        stack.callback(client.unregister_worker_plugin, name)
        log.info("Dask: %d workers", len(client.nthreads()))
        yield in_order


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _work(plugin: str, stage: str, item: bytes) -> Any:
    from distributed import get_worker

    return getattr(get_worker().plugins[plugin].tasks(), stage)(pickle.loads(item))  # type: ignore[attr-defined]


def _local_cluster(settings: ExecutorSettings, device: torch.device) -> Any:
    """On loopback alone. With GPUs, each worker sees just one of them."""
    from dask.system import CPU_COUNT
    from distributed import Nanny, Scheduler, SpecCluster

    gpus = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(torch.cuda.device_count())))).split(",")
    n_workers = settings.workers or (len(gpus) if device.type == "cuda" else CPU_COUNT)
    shared = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    workers = {}
    for number in range(n_workers):
        environment = {"CUDA_VISIBLE_DEVICES": gpus[number % len(gpus)]} if device.type == "cuda" else {}
        workers[number] = {"cls": Nanny, "options": {**shared, "nthreads": 1, "memory_limit": 0, "env": environment}}
    return SpecCluster(workers, {"cls": Scheduler, "options": {**shared, "port": 0}}, silence_logs=50)
