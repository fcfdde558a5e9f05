"""Calls on the user's own executor, which is used and never shut down."""

from __future__ import annotations

import asyncio
import functools
import itertools
import logging
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from dataclasses import dataclass
from typing import Any

from pyomo_blackbox.errors import BlackBoxError, OptionError
from pyomo_blackbox.simulation.calls import FAILED, Call, Result, Simulator
from pyomo_blackbox.simulation.processes import ProcessFamily
from pyomo_blackbox.simulation.signals import interrupt_deferred
from pyomo_blackbox.simulation.workers import module_state
from pyomo_blackbox.simulation.workers.dispatch import (
    POLL_SECONDS,
    Ended,
    ExecutorDown,
    Keeper,
    Runner,
    Waiting,
)
from pyomo_blackbox.simulation.workers.pool import PoolRunner
from pyomo_blackbox.simulation.workers.shipping import pack
from pyomo_blackbox.simulation.workers.task import Parcel, Reply, simulate

_LOGGER = logging.getLogger("pyomo_blackbox")
_SECONDS_TO_TIDY_UP = 2.0
#: How often a lost call is submitted again, and how often an empty job is tried before the last.
RESUBMISSIONS = 3
#: The pause after a call's second lost job. It doubles with each further one.
_FIRST_PAUSE = 0.25


def size_of(executor: Any) -> int | None:
    """How many calls an executor runs at once. There is no public way to ask, so it may not say."""
    size = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
    return size if isinstance(size, int) and size > 0 else None


@dataclass(eq=False)
class Task:
    """A call, through all its submissions. It keeps its ``serial``, and so its noise.

    Before its last submission it ``is_probing``: an empty job goes in its place. If that is lost
    too, the executor is to blame and not the call.
    """

    position: int
    call: Call
    serial: int
    began: float
    losses: int = 0
    lost_probes: int = 0
    is_probing: bool = False
    not_before: float = 0.0


class ExecutorRunner(Runner):
    """Runs calls on any ``concurrent.futures`` executor, which it never shuts down.

    A job that is lost, cancelled or refused is submitted again. Local workers stand in for a pool
    that breaks.
    """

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
        self._running: dict[futures.Future[Any], Task] = {}
        self._lost: list[Task] = []
        self._failed: list[tuple[int, Result]] = []
        self._news, self._warnings = threading.Event(), module_state.Warnings()
        self._is_broken = self._has_accepted = self._has_reported_loss = False
        self._outage: BlackBoxError | None = None
        self._stand_in: PoolRunner | None = None

    def _is_busy(self) -> bool:
        is_standing_in = self._stand_in is not None and self._stand_in._is_busy()
        return bool(self._running or self._lost or self._failed) or is_standing_in

    def _has_room(self) -> bool:
        if self._stand_in is not None:
            return self._stand_in._has_room()
        return self._may_submit()

    def _may_submit(self) -> bool:
        is_usable = not self._is_broken and self._outage is None
        return is_usable and len(self._running) + len(self._lost) < self._workers

    def _start(self, waiting: Waiting) -> bool:
        if self._is_broken and not self._running:
            self._stand_in = self._stand_in or self._replace_executor()
            self._stand_in.keeper = self.keeper
            return self._stand_in._start(waiting)
        if not self._may_submit():
            return False
        self._launch(Task(*waiting.popleft(), next(self._serials), time.monotonic()))
        return True

    def _launch(self, task: Task) -> None:
        box, inputs, low_fidelity = task.call
        arguments = (self._parcels[box], list(map(float, inputs)), low_fidelity, task.serial)
        with interrupt_deferred():
            try:
                future = self._submit(int) if task.is_probing else self._submit_call(*arguments)
            except futures.BrokenExecutor:
                self._is_broken = True
                self._lost.append(task)
            except Exception as error:
                self._handle(error, task)
            else:
                self._running[future], self._has_accepted = task, True
                future.add_done_callback(functools.partial(self._on_done, self.keeper, task))

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
        return self._executor.submit(function, *arguments)

    def _submit_call(self, parcel: Parcel, *arguments: Any) -> futures.Future[Any]:
        return self._submit(simulate, parcel, *arguments)

    def _on_done(self, keeper: Keeper, task: Task, future: futures.Future[Any]) -> None:
        """Runs in one of the executor's threads."""
        self._news.set()
        if (reply := _reply_of(future)) is not None:
            keeper.offer(task.position, reply.result)

    def _wait(self, is_late: bool) -> None:
        if self._stand_in is not None:
            self._stand_in._wait(is_late)
            return
        if is_late:
            self._lost = []
            self._drop_unstarted()
        for task in [task for task in self._lost if task.not_before <= time.monotonic()]:
            if not self._is_broken and self._outage is None:
                self._lost.remove(task)
                self._launch(task)
        self._news.wait(POLL_SECONDS)
        self._news.clear()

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
            if (reply := _reply_of(future)) is not None:
                self._warnings.note(reply.differing, on_executor=True)
                self._warnings.note(reply.not_copied)
                yield task.position, reply.result
            elif error is None and task.is_probing:
                task.is_probing, task.not_before = False, 0.0
                self._lost.append(task)
            else:
                self._handle(error or RuntimeError("the job ended without a result"), task)
        while self._failed:
            yield self._failed.pop()
        if self._is_broken:
            lost, self._lost = self._lost, []
            waiting.extendleft((task.position, task.call) for task in reversed(lost))
        if self._outage is not None and not self._running:
            raise self._outage

    def _handle(self, error: BaseException, task: Task) -> None:
        """Deal with an error of the executor or of the wiring; the simulator's own are results."""
        if isinstance(error, pickle.PicklingError):
            pack(self._simulators[task.call.box])  # Raises with the remedy.
        is_ours = isinstance(error, BlackBoxError)
        if is_ours or not isinstance(error, Exception | asyncio.CancelledError):
            raise error
        cause = f"{type(error).__name__}: {error}".partition("\n")[0].rstrip(":. ")
        task.lost_probes += task.is_probing
        task.losses += not task.is_probing
        if task.losses > RESUBMISSIONS:
            cause = (
                f"The executor lost this call {task.losses} times, but runs other jobs ({cause})."
            )
            seconds = time.monotonic() - task.began
            self._failed.append((task.position, Result(FAILED, None, seconds, cause)))
        elif task.lost_probes < RESUBMISSIONS:
            self._retry(task, cause)
        elif self._has_accepted:
            self._outage = ExecutorDown(
                f"The executor seems to be down: it loses every job ({cause})."
            )
        else:
            self._outage = OptionError(f"The executor takes no calls: {cause}")

    def _retry(self, task: Task, cause: str) -> None:
        if not self._has_reported_loss:
            _LOGGER.warning("The executor lost a job (%s). Lost jobs are submitted again.", cause)
        count, self._has_reported_loss = task.losses + task.lost_probes, True
        task.is_probing = task.losses == RESUBMISSIONS
        task.not_before = time.monotonic() + (_FIRST_PAUSE * 2 ** (count - 2) if count > 1 else 0)
        self._lost.append(task)

    def _finished(self) -> Ended:
        if self._stand_in is not None:
            yield from self._stand_in._finished()
        yield from self._failed
        for future, task in self._running.items():
            if (reply := _reply_of(future)) is not None:
                yield task.position, reply.result

    def _abort(self) -> None:
        if self._stand_in is not None:
            self._stand_in._abort()
        self._lost, self._failed, self._outage = [], [], None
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


def _reply_of(future: futures.Future[Any]) -> Reply | None:
    """What a job brought back, if it was a call and has ended."""
    if not future.done() or future.cancelled() or future.exception() is not None:
        return None
    return future.result() if isinstance(future.result(), Reply) else None
