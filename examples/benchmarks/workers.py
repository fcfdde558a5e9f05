"""Runs each solver in a process of its own, so that a crash or a hang costs one run."""

import contextlib
import multiprocessing
import os
import queue
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection

import psutil

from benchmarks.runs import Outcome, Run

IDLE_SECONDS = 120


def _serve(connection: Connection, perform: Callable[[Run], Outcome]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")
    os.dup2(2, 1)  # Whatever a solver prints stays out of the tables.
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            run = connection.recv()
            try:
                outcome = perform(run)
            except Exception as error:
                traceback.print_exc()
                outcome = Outcome(error=f"{type(error).__name__}: {error}".splitlines()[0][:200])
            connection.send(outcome)


class Worker:
    """Keeps its process from one run to the next of the same solver, to save the imports."""

    def __init__(self, perform: Callable[[Run], Outcome], cpu_limit: float) -> None:
        self._perform, self._cpu_limit = perform, cpu_limit
        self._process: multiprocessing.process.BaseProcess | None = None
        self._solver: str | None = None

    def run(self, run: Run) -> Outcome:
        # Peak memory belongs to a process, so each run at scale needs a fresh one.
        if run.solver != self._solver or run.suite == "scale":
            self._start(run.solver)
        try:
            self._connection.send(run)
            error = self._wait()
            if error is None:
                return self._connection.recv()
        except (EOFError, OSError, psutil.NoSuchProcess):
            self._process.join()
            error = f"crashed with exit code {self._process.exitcode}"
        self.stop()
        return Outcome(error=error)

    def _start(self, solver: str) -> None:
        self.stop()
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, self._perform))
        self._process.start()
        self._solver = solver
        theirs.close()

    def _wait(self) -> str | None:
        """The reason to give up, if any. The limit is on CPU time, which a busy machine spares."""
        process = psutil.Process(self._process.pid)
        first = last = sum(process.cpu_times()[:2])
        active = time.monotonic()
        while not self._connection.poll(0.5):
            used = sum(process.cpu_times()[:2])
            if used > last:
                last, active = used, time.monotonic()
            if used - first > self._cpu_limit:
                return f"hung: stopped after {self._cpu_limit:g} s of CPU time"
            if time.monotonic() - active > IDLE_SECONDS:
                return f"hung: idle for {IDLE_SECONDS} s"
        return None

    def stop(self) -> None:
        self._solver = None
        if self._process is not None:
            self._connection.close()  # An idle process takes this as its cue to leave tidily.
            self._process.join(timeout=2)
            self._process.kill()
            self._process.join()


def run_all(
    runs: Sequence[Run], perform: Callable[[Run], Outcome], jobs: int, cpu_limit: float
) -> Iterator[tuple[Run, Outcome]]:
    """Yield each run as it ends."""
    waiting = list(reversed(runs))
    finished: queue.Queue[tuple[Run, Outcome]] = queue.Queue()
    workers = [Worker(perform, cpu_limit) for _ in range(jobs)]

    def work(worker: Worker) -> None:
        with contextlib.suppress(IndexError):
            while True:
                run = waiting.pop()
                finished.put((run, worker.run(run)))

    for worker in workers:
        threading.Thread(target=work, args=(worker,), daemon=True).start()
    try:
        for _ in runs:
            yield finished.get()
    finally:
        waiting.clear()
        for worker in workers:
            worker.stop()
