"""Calls on the user's own executor or Dask client, which is used and never shut down."""

from __future__ import annotations

import functools
import itertools
import logging
import os
import pickle
import time
from collections.abc import Sequence
from concurrent import futures
from typing import Any, NamedTuple

from pyomo_blackbox.errors import BlackBoxError, OptionError
from pyomo_blackbox.simulation.calls import FAILED, OK, Call, Result, Simulator, execute
from pyomo_blackbox.simulation.processes import FAMILIES, ProcessFamily, interrupt_deferred
from pyomo_blackbox.simulation.workers.dispatch import POLL_SECONDS, Ended, Runner, Waiting
from pyomo_blackbox.simulation.workers.noise import SimulatorCopy
from pyomo_blackbox.simulation.workers.pool import PoolRunner
from pyomo_blackbox.simulation.workers.shipping import cannot_send, pack, unpack

_LOGGER = logging.getLogger("pyomo_blackbox")
_SECONDS_TO_TIDY_UP = 2.0
_INTERPRETER = os.urandom(8).hex()


def is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "nthreads")


class _Parcel:
    """A simulator on its way to an executor. It is pickled only if the executor pickles it."""

    def __init__(self, simulator: Simulator, families: set[ProcessFamily] | None) -> None:
        self.simulator = simulator
        self.families = families
        self.copy: SimulatorCopy | None = None
        self._key = os.urandom(8).hex()

    @functools.cached_property
    def packed(self) -> bytes:
        return pack(self.simulator)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Delivery, (self._key, _this_process(), self.packed)

    def opened(self) -> _Parcel:
        return self


class _Delivery(NamedTuple):
    """Opened inside the task: an error while unpickling a task would break the executor."""

    key: str
    sender: str
    packed: bytes

    def opened(self) -> _Parcel:
        return _open(self)


def _this_process() -> str:
    return f"{_INTERPRETER}-{os.getpid()}"


@functools.lru_cache(maxsize=32)
def _open(delivery: _Delivery) -> _Parcel:
    try:
        parcel = _Parcel(unpack(delivery.packed), None)
    except Exception as error:
        raise cannot_send("A black box's function", f"{type(error).__name__}: {error}") from error
    if delivery.sender != _this_process():
        parcel.copy = SimulatorCopy(parcel.simulator)
    return parcel


def simulate(
    sent: _Parcel | _Delivery, inputs: list[float], low_fidelity: bool, serial: int
) -> Result:
    """The task. An executor cannot end one, so a call with a timeout gets a process of its own."""
    parcel = sent.opened()
    token = FAMILIES.set(parcel.families)
    try:
        if parcel.simulator.timeout is not None:
            results: dict[int, Result] = {}
            with PoolRunner([parcel.simulator], 1, itertools.count(serial)) as runner:
                runner.run([Call(0, inputs, low_fidelity)], results.__setitem__)
            return results[0]
        if parcel.copy is not None:
            return parcel.copy.execute(inputs, low_fidelity, serial)
        return execute(parcel.simulator, inputs, low_fidelity)
    finally:
        FAMILIES.reset(token)


class _Task(NamedTuple):
    position: int
    call: Call
    began: float


class ExecutorRunner(Runner):
    def __init__(self, simulators: Sequence[Simulator], workers: int, executor: Any) -> None:
        self._simulators = simulators
        self._workers = workers
        self._families: set[ProcessFamily] = set()
        self._parcels = [_Parcel(simulator, self._families) for simulator in simulators]
        if is_dask_client(executor) or isinstance(executor, futures.ProcessPoolExecutor):
            for parcel in self._parcels:
                parcel.packed  # noqa: B018  Fails now if it is going to.
        self._executor = executor.get_executor(pure=False) if is_dask_client(executor) else executor
        self._serials = itertools.count()
        self._running: dict[futures.Future[Result], _Task] = {}
        self._suspects: list[tuple[_Task, Result]] = []
        self._on_trial: set[int] = set()
        self._is_broken = False
        self._stand_in: PoolRunner | None = None

    def _is_busy(self) -> bool:
        stand_in_is_busy = self._stand_in is not None and self._stand_in._is_busy()
        return bool(self._running or self._suspects) or stand_in_is_busy

    def _advance(self, waiting: Waiting) -> None:
        if self._is_broken and not self._running:
            self._stand_in = self._stand_in or self._replace_executor()
            self._stand_in._advance(waiting)
            return
        room = 1 if self._on_trial else self._workers
        while waiting and len(self._running) < room and not self._is_broken:
            with interrupt_deferred():
                self._submit(waiting)
        futures.wait(self._running, POLL_SECONDS, futures.FIRST_COMPLETED)

    def _submit(self, waiting: Waiting) -> None:
        position, call = waiting[0]
        arguments = (list(map(float, call.inputs)), call.low_fidelity, next(self._serials))
        try:
            future = self._executor.submit(simulate, self._parcels[call.box], *arguments)
        except futures.BrokenExecutor:
            self._is_broken = True
        except RuntimeError as error:
            raise OptionError(f"The executor takes no calls: {error}") from error
        else:
            self._running[future] = _Task(position, call, time.monotonic())
            waiting.popleft()

    def _replace_executor(self) -> PoolRunner:
        """A broken pool does not say which call broke it. Local workers will find out."""
        executor = self._executor
        is_plain_pool = isinstance(executor, futures.ProcessPoolExecutor)
        if not is_plain_pool or getattr(executor, "_initializer", None) is not None:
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
            if future.cancelled():
                raise BlackBoxError("The executor cancelled a call; it may have been shut down.")
            error = future.exception()
            if error is None:
                self._on_trial.discard(task.position)
                yield task.position, future.result()
            elif isinstance(error, futures.BrokenExecutor):
                self._is_broken = True
                waiting.appendleft((task.position, task.call))
            elif type(error).__name__ == "KilledWorker":
                cause = "The call crashed every Dask worker that tried it."
                result = Result(FAILED, None, time.monotonic() - task.began, cause)
                self._suspects.append((task, result))
            else:
                if isinstance(error, pickle.PicklingError):
                    pack(self._simulators[task.call.box])  # Raises with the remedy.
                raise error
        if not self._running and (self._on_trial or not waiting):
            yield from self._judge_suspects(waiting)

    def _judge_suspects(self, waiting: Waiting) -> Ended:
        """Dask blames every task on a worker that dies. If it blames several, each runs alone."""
        suspects, self._suspects = self._suspects, []
        for task, result in suspects:
            if len(suspects) == 1:
                self._on_trial.discard(task.position)
                yield task.position, result
            else:
                self._on_trial.add(task.position)
                waiting.append((task.position, task.call))
        if not waiting:
            self._on_trial.clear()

    def _finished(self, interrupted: bool) -> Ended:
        if self._stand_in is not None:
            yield from self._stand_in._finished(interrupted)
        for future, task in self._running.items():
            has_result = future.done() and not future.cancelled() and future.exception() is None
            # Ctrl-C also reaches the executor's processes, so a failure now may be its doing.
            if has_result and (future.result().status == OK or not interrupted):
                yield task.position, future.result()

    def _abort(self) -> None:
        if self._stand_in is not None:
            self._stand_in._abort()
        for future in self._running:
            future.cancel()
        running, families = list(self._running), list(self._families)
        self._running, self._suspects, self._on_trial = {}, [], set()
        for family in families:
            family.end()
        if families:
            futures.wait(running, _SECONDS_TO_TIDY_UP)

    def _close(self) -> None:
        self._abort()
        if self._stand_in is not None:
            self._stand_in._close()
