"""One local worker. Each has a loky pool to itself, since a pool breaks when any worker dies."""

from __future__ import annotations

import math
import multiprocessing
import os
import pkgutil
import re
import runpy
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Future, wait
from pathlib import Path
from typing import Any

from pyomo_blackbox.errors import WiringError
from pyomo_blackbox.simulation.calls import FAILED, TIMEOUT, Call, Result, Simulator
from pyomo_blackbox.simulation.processes import ProcessFamily
from pyomo_blackbox.simulation.workers import worker
from pyomo_blackbox.simulation.workers.spawning import starting_worker, stop_trackers

CAN_FORK = hasattr(os, "fork")
_BOOTSTRAP = (str(Path(__file__).with_name("bootstrap.py")), None, "__bootstrap__")
_SECONDS_TO_EXIT = 3.0


class _InWorker:
    """Unpickles as a function of ``worker``, without importing the top package."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"{worker.__name__}:{self._name}",)


class Slot:
    """``future`` is the start-up or the call under way; ``position`` is that call's."""

    def __init__(
        self, simulators: Mapping[int, Simulator], packed: Mapping[int, bytes] | None
    ) -> None:
        """Start a worker from the pickled simulators or, if there are none, by forking."""
        import loky

        self._family = ProcessFamily()
        self.position: int | None = None
        self.expiry = math.inf
        self.is_usable = True
        environment = self._family.environment
        options = {"initializer": runpy.run_path, "initargs": _BOOTSTRAP, "env": environment}
        if packed is None:
            options = {
                "initializer": worker.inherit,
                "initargs": (simulators, environment),
                "context": multiprocessing.get_context("fork"),
            }
        try:
            with starting_worker(by_fork=packed is None):
                self._pool = loky.ProcessPoolExecutor(1, **options)
                started = self._pool.submit(_InWorker("prepare"), packed or {})
        except BaseException:
            self._family.end()
            raise
        self.future: Future[Any] | None = started
        for pid in list(self._pool._processes):
            self._family.adopt(pid)

    def start_failure(self) -> str:
        """Why the worker could not start. Empty if it has started or is still starting."""
        if self.future is None or not self.future.done():
            return ""
        future, self.future = self.future, None
        if (error := future.exception()) is not None:
            self.is_usable = False
            return f"the worker died while it loaded the function{_exit_code(error)}"
        return future.result()

    def begin(
        self, position: int, call: Call, timeout: float | None, serials: Iterator[int]
    ) -> bool:
        """Start a call. False if the worker died while idle, which is no fault of this call."""
        if self._family.leader_has_died():
            return False
        arguments = (call.box, list(map(float, call.inputs)), call.low_fidelity, next(serials))
        try:
            self.future = self._pool.submit(_InWorker("evaluate"), *arguments)
        except BrokenExecutor:
            return False
        self.position, self._began, self._timeout = position, time.monotonic(), timeout
        self.expiry = math.inf if timeout is None else self._began + timeout
        return True

    def returned(self) -> Result | None:
        """Take the call's result, if the worker has sent one."""
        future = self.future
        if future is None or not future.done() or future.exception() is not None:
            return None
        self.future, self.position, self.expiry = None, None, math.inf
        return Result(*future.result())

    def outcome(self) -> Result | None:
        """Take the call's result, its crash or its timeout. None while it runs."""
        future, seconds = self.future, time.monotonic() - self._began
        assert future is not None
        expired = time.monotonic() >= self.expiry
        if not future.done():
            # loky does not see a worker die while a child of that worker holds its pipes open.
            if not expired and not self._family.leader_has_died():
                return None
            self.is_usable = False
            self._family.end()
            wait([future], _SECONDS_TO_EXIT)
        error = future.exception() if future.done() else BrokenExecutor()
        if error is None:
            return self.returned()
        if isinstance(error, WiringError | KeyboardInterrupt):
            raise error
        self.is_usable = False
        if not isinstance(error, BrokenExecutor):
            cause = f"{type(error).__name__}: {error}"
            return Result(FAILED, None, seconds, cause, str(error.__cause__ or ""))
        if expired:
            cause = f"The call was ended at its timeout of {self._timeout:g} s."
            return Result(TIMEOUT, None, seconds, cause)
        cause = f"The worker process crashed or exited during the call{_exit_code(error)}."
        return Result(FAILED, None, seconds, cause)

    def ask_to_exit(self) -> threading.Thread:
        thread = threading.Thread(target=self._pool.shutdown, daemon=True)
        thread.start()
        return thread

    def kill(self) -> None:
        self._family.end()
        self.ask_to_exit().join(_SECONDS_TO_EXIT)


def close_slots(slots: Sequence[Slot]) -> None:
    """Let idle workers exit in order, so that they flush files and return licences."""
    exits = [slot.ask_to_exit() for slot in slots]
    give_up = time.monotonic() + _SECONDS_TO_EXIT
    try:
        for thread in exits:
            thread.join(max(0.0, give_up - time.monotonic()))
    finally:
        for slot in slots:
            slot.kill()
    for thread in exits:
        thread.join(_SECONDS_TO_EXIT)
    stop_trackers()


def _exit_code(error: BaseException) -> str:
    codes = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
    return f": {codes[1]}" if codes else ""
