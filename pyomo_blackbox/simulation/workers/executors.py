"""Calls on the user's own executor, which is used and never shut down."""

from __future__ import annotations

import itertools
import logging
import pickle
import time
from collections.abc import Sequence
from concurrent import futures
from typing import Any, NamedTuple

from pyomo_blackbox.errors import BlackBoxError, OptionError
from pyomo_blackbox.simulation.calls import Call, Result, Simulator
from pyomo_blackbox.simulation.processes import ProcessFamily
from pyomo_blackbox.simulation.signals import interrupt_deferred
from pyomo_blackbox.simulation.workers.dispatch import POLL_SECONDS, Ended, Runner, Waiting
from pyomo_blackbox.simulation.workers.pool import PoolRunner
from pyomo_blackbox.simulation.workers.shipping import pack
from pyomo_blackbox.simulation.workers.task import Parcel, simulate

_LOGGER = logging.getLogger("pyomo_blackbox")
_SECONDS_TO_TIDY_UP = 2.0


def size_of(executor: Any) -> int | None:
    """How many calls an executor runs at once. There is no public way to ask, so it may not say."""
    size = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
    return size if isinstance(size, int) and size > 0 else None


class Task(NamedTuple):
    position: int
    call: Call
    began: float


class ExecutorRunner(Runner):
    """For any ``concurrent.futures`` executor. Local workers stand in for a pool that breaks."""

    def __init__(self, simulators: Sequence[Simulator], workers: int, executor: Any) -> None:
        self._simulators = simulators
        self._workers = min(workers, size_of(executor) or workers)
        self._families: set[ProcessFamily] = set()
        self._parcels = [Parcel(simulator, self._families) for simulator in simulators]
        if isinstance(executor, futures.ProcessPoolExecutor):
            for parcel in self._parcels:
                parcel.delivery  # noqa: B018  Fails now if it is going to.
        self._executor = executor
        self._serials = itertools.count()
        self._running: dict[futures.Future[Result], Task] = {}
        self._is_broken = False
        self._stand_in: PoolRunner | None = None

    def _is_busy(self) -> bool:
        return bool(self._running) or (self._stand_in is not None and self._stand_in._is_busy())

    def _has_room(self) -> bool:
        if self._stand_in is not None:
            return self._stand_in._has_room()
        return self._may_submit()

    def _may_submit(self) -> bool:
        return len(self._running) < self._workers and not self._is_broken

    def _start(self, waiting: Waiting) -> bool:
        if self._is_broken and not self._running:
            self._stand_in = self._stand_in or self._replace_executor()
            return self._stand_in._start(waiting)
        if not self._may_submit():
            return False
        position, call = waiting[0]
        arguments = (list(map(float, call.inputs)), call.low_fidelity, next(self._serials))
        with interrupt_deferred():
            try:
                future = self._submit(self._parcels[call.box], *arguments)
            except futures.BrokenExecutor:
                self._is_broken = True
            except RuntimeError as error:
                raise OptionError(f"The executor takes no calls: {error}") from error
            else:
                self._running[future] = Task(position, call, time.monotonic())
                waiting.popleft()
        return True

    def _submit(self, parcel: Parcel, *arguments: Any) -> futures.Future[Result]:
        return self._executor.submit(simulate, parcel, *arguments)

    def _wait(self, is_late: bool) -> None:
        if self._stand_in is not None:
            self._stand_in._wait(is_late)
            return
        if is_late:
            self._drop_unstarted()
        futures.wait(self._running, POLL_SECONDS, futures.FIRST_COMPLETED)

    def _drop_unstarted(self) -> None:
        """Only the standard pools are known to refuse to cancel a call that has started."""
        if isinstance(self._executor, futures.ThreadPoolExecutor | futures.ProcessPoolExecutor):
            self._running = {f: task for f, task in self._running.items() if not f.cancel()}

    def _replace_executor(self) -> PoolRunner:
        """A broken pool does not say which call broke it. Local workers will find out."""
        executor = self._executor
        is_plain_pool = isinstance(executor, futures.ProcessPoolExecutor)
        if not is_plain_pool or getattr(executor, "_initializer", "unknown") is not None:
            raise BlackBoxError(
                "The executor is broken, probably because a call crashed one of its workers. The "
                "calls that were running are not recorded as failures. Use workers= without "
                "executor=, or a Dask client: both survive a crash."
            )
        _LOGGER.warning("A worker of the executor died and broke it; going on with local workers.")
        return PoolRunner(self._simulators, self._workers, self._serials, always_isolate=True)

    def _collect(self, waiting: Waiting) -> Ended:
        if self._stand_in is not None:
            yield from self._stand_in._collect(waiting)
        for future in [future for future in self._running if future.done()]:
            task = self._running.pop(future)
            error = futures.CancelledError() if future.cancelled() else future.exception()
            if error is None:
                yield task.position, future.result()
            else:
                self._handle(error, task, waiting)

    def _handle(self, error: BaseException, task: Task, waiting: Waiting) -> None:
        """An error of the executor or of the wiring; the simulator's own are results."""
        if isinstance(error, futures.BrokenExecutor):
            self._is_broken = True
            waiting.appendleft((task.position, task.call))
            return
        if isinstance(error, futures.CancelledError):
            raise BlackBoxError("The executor cancelled a call; it may have been shut down.")
        if isinstance(error, pickle.PicklingError):
            pack(self._simulators[task.call.box])  # Raises with the remedy.
        raise error

    def _finished(self) -> Ended:
        if self._stand_in is not None:
            yield from self._stand_in._finished()
        for future, task in self._running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                yield task.position, future.result()

    def _abort(self) -> None:
        if self._stand_in is not None:
            self._stand_in._abort()
        for future in self._running:
            future.cancel()
        running, families, self._running = list(self._running), list(self._families), {}
        for family in families:
            family.end()
        if families:
            futures.wait(running, _SECONDS_TO_TIDY_UP)

    def _close(self) -> None:
        self._abort()
        if self._stand_in is not None:
            self._stand_in._close()
