"""One machine's cores. Each takes whole spans or blocks in a process of its own, since most tensors are small."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from statistics import fmean
from typing import Any

import torch

from seisml import process
from seisml.device import threads
from seisml.errors import InputError, log
from seisml.pipeline.tasks import Tasks

WORKER_BYTES = 3 << 29  # of free memory that each is allowed for
WORTH_STARTING_S = 20.0  # of work to come: a process that is not a copy of this one spends seconds on imports


class Cores(ExitStack):
    """The command line forks its workers at once. Inside another program that is not safe, so new processes are
    started, and only when the first pieces show that the rest will take long. It works on until they are ready."""

    def __init__(self, tasks: Tasks, n_pieces: dict[str, int]) -> None:
        """``n_pieces`` is the work of each stage, by the name of its method."""
        super().__init__()
        self._tasks = tasks
        self._pool: ProcessPoolExecutor | None = None
        self._left = {stage: count for stage, count in n_pieces.items() if count > 1 and tasks.can_be_shared(stage)}
        self._n_workers, self._n_threads = n_workers(max(self._left.values(), default=1)), torch.get_num_threads()
        self._started: Future = Future()
        self._took_s: dict[str, list[float]] = {stage: [] for stage in self._left}

    def __enter__(self) -> "Cores":
        # One thread, as in a worker: more gain little, wait long on a busy machine, and round otherwise.
        self.enter_context(threads(1))
        if self._n_workers > 1 and process.may_fork():
            self._start("fork", self._tasks)
            wait([self._started])
        return self

    def __call__(self, stage: str, inputs: Iterable[Any]) -> Iterator[Any]:
        """Only a few pieces are in flight, so memory does not grow with the length of the run."""
        pending: deque[Future] = deque()
        try:
            for item in inputs:
                if self._pool is None or not self._started.done() or stage not in self._left:
                    yield self._here(stage, item)
                    continue
                pending.append(self._pool.submit(_Worker.work, stage, item))
                while len(pending) > 2 * self._n_workers or (pending and pending[0].done()):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except BrokenExecutor as error:
            raise InputError(
                f"one of {self._n_workers} worker processes was killed, perhaps for memory; "
                "the same command with threads=1 goes on from here without them"
            ) from error

    def _here(self, stage: str, item: Any) -> Any:
        began_s = time.perf_counter()
        with threads(1 if self._tasks.can_be_shared(stage) else self._n_threads):
            result = getattr(self._tasks, stage)(item)
        if stage in self._left and self._pool is None and self._n_workers > 1:
            self._left[stage] -= 1
            self._took_s[stage].append(time.perf_counter() - began_s)
            to_come_s = sum(fmean(took_s) * self._left[name] for name, took_s in self._took_s.items() if took_s)
            if to_come_s > WORTH_STARTING_S:
                self.enter_context(process.script_hidden())
                self.enter_context(process.environment_kept())
                os.environ.setdefault(*process.ONE_NUMPY_THREAD)
                self._start("spawn", pickle.dumps(self._tasks.only(self._left)))
        return result

    def _start(self, method: str, tasks: Tasks | bytes) -> None:
        context = multiprocessing.get_context(method)
        theirs, ours = context.Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(self._n_workers, context, _Worker.begin, (tasks, theirs, ours))
        self.callback(theirs.close)
        self.callback(self._pool.shutdown, cancel_futures=True)
        self.callback(ours.close)
        self._started = self._pool.submit(int)  # forks now, while this process has no other thread
        for _ in range(self._n_workers - 1):  # or else starts one process for each task
            self._pool.submit(int)
        log.debug("%d worker processes", self._n_workers)


def n_workers(n_pieces: int) -> int:
    """As many as PyTorch has threads, if there is work and memory for them. 1 means none but this process."""
    if multiprocessing.current_process().daemon:  # which may have no children
        return 1
    most = 61 if sys.platform == "win32" else n_pieces  # Windows cannot wait for more
    return max(min(torch.get_num_threads(), n_pieces, most, process.free_memory_bytes() // WORKER_BYTES), 1)


class _Worker:
    """What a worker process holds."""

    tasks: Tasks
    is_busy = False

    @classmethod
    def begin(cls, tasks: Tasks | bytes, lifeline: Connection, other_end: Connection) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the run's own process answers Ctrl-C
        other_end.close()
        threading.Thread(target=cls._end_with_run, args=(lifeline,), daemon=True).start()
        torch.set_num_threads(1)
        process.keep_freed_memory()
        cls.tasks = pickle.loads(tasks) if isinstance(tasks, bytes) else tasks

    @classmethod
    def work(cls, stage: str, item: Any) -> Any:
        cls.is_busy = True
        try:
            return getattr(cls.tasks, stage)(item)
        finally:
            cls.is_busy = False

    @classmethod
    def _end_with_run(cls, lifeline: Connection) -> None:
        """Once the run has stopped or died. Never halfway through sending a result, which it would wait for."""
        with suppress(EOFError, OSError):
            lifeline.recv()
        parent = multiprocessing.parent_process()
        while parent and parent.is_alive() and not cls.is_busy:
            parent.join(0.05)
        os._exit(1)
