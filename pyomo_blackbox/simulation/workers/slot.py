"""One local worker, as the solve's process sees it."""

from __future__ import annotations

import contextlib
import functools
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyomo_blackbox.errors import WiringError
from pyomo_blackbox.simulation.calls import FAILED, TIMEOUT, Call, Result, Simulator
from pyomo_blackbox.simulation.processes import ProcessFamily
from pyomo_blackbox.simulation.signals import wait_for_signal
from pyomo_blackbox.simulation.workers import worker
from pyomo_blackbox.simulation.workers.dispatch import OnResult
from pyomo_blackbox.simulation.workers.module_state import NO_STATE
from pyomo_blackbox.simulation.workers.spawning import start_worker

_SECONDS_TO_EXIT = 3.0


class Slot:
    """A worker that is starting, idle, or busy with the call at ``position``.

    A thread takes its replies and a timer enforces the timeout, so neither depends on how long
    the solve's own thread is busy elsewhere. ``news`` is set on a reply or the worker's end.
    """

    def __init__(
        self,
        simulators: Mapping[int, Simulator],
        cargo: worker.Cargo | None,
        news: threading.Event,
    ) -> None:
        """Start a worker from the cargo or, if there is none, by forking."""
        self.position: int | None = None
        self.is_ready = False
        self._simulators, self._news = simulators, news
        self._reply: tuple[str, Any] | None = None
        self._directory = ""
        self._on_end: Callable[[Result], None] | None = None
        self._timer: threading.Timer | None = None
        self._expired = False
        self._ended: float | None = None
        self._family = ProcessFamily()
        try:
            self._process, self._requests, self._replies = start_worker(
                self._family.environment, simulators if cargo is None else None
            )
        except BaseException:
            self._family.end()
            raise
        self._family.adopt(self._process.pid)
        greeting = [({}, NO_STATE)] if cargo is None else [(list(sys.path), list(sys.argv)), cargo]
        self._listener = threading.Thread(target=self._listen, args=[greeting], daemon=True)
        self._listener.start()

    def _listen(self, greeting: Sequence[Any]) -> None:
        with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            for message in greeting:
                worker.send(self._requests, message)
            while True:
                kind, value = pickle.load(self._replies)
                if kind == worker.DIRECTORY:
                    self._directory = value
                    continue
                self._stop_timer()
                on_end, self._on_end = self._on_end, None
                if on_end is not None and kind == worker.RESULT:
                    on_end(Result(*value))
                self._reply = kind, value
                self._news.set()
        self._stop_timer()
        self._replies.close()
        self._ended = time.monotonic()
        self._news.set()
        # Without a position, the worker may have died before the call reached it.
        if (on_end := self._on_end) is not None and self.position is not None:
            _wait_until(lambda: self._process.poll() is not None)
            on_end(self._failure())

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _expire(self) -> None:
        self._expired = True
        self._family.end()

    @property
    def is_idle(self) -> bool:
        return self.is_ready and self.position is None

    def has_died(self) -> bool:
        """If so, nothing is left of its family, and its last reply has been read."""
        if self._ended is None and not self._expired and self._process.poll() is None:
            return False
        # A worker that closes its pipe is about to exit, and its exit code tells why.
        _wait_until(lambda: self._process.poll() is not None)
        self.kill()
        return True

    def greeting(self) -> tuple[str, Any] | None:
        """Take the reply to the cargo; its kind is empty if the worker died. None until then."""
        if self._reply is None and not self.has_died():
            return None
        cause = f"the worker died while it loaded the function{_describe(self._process.poll())}"
        reply, self._reply = self._reply or ("", cause), None
        self.is_ready = reply[0] == worker.READY
        return reply

    def begin(self, position: int, call: Call, serial: int, on_end: OnResult) -> bool:
        """Start a call. False if the worker died while idle, which is no fault of this call.

        The listening thread tells ``on_end`` how it ended.
        """
        if self.has_died():
            return False
        self._directory, self._began = "", time.monotonic()
        self._timeout = self._simulators[call.box].timeout
        if self._timeout is not None:
            self._timer = threading.Timer(min(self._timeout, threading.TIMEOUT_MAX), self._expire)
            self._timer.daemon = True
            self._timer.start()
        request = (call.box, list(map(float, call.inputs)), call.low_fidelity, serial)
        self._on_end = functools.partial(on_end, position)
        try:
            worker.send(self._requests, request)
        except OSError:
            return False
        self.position = position
        return True

    def returned(self) -> Result | None:
        """Take the call's result, if the worker has sent one."""
        if self._reply is None or self._reply[0] != worker.RESULT:
            return None
        result = Result(*self._reply[1])
        self._reply = self.position = None
        return result

    def outcome(self) -> Result | None:
        """Take the call's result, its crash or its timeout. None while it runs."""
        if self._reply is None and not self.has_died():
            return None
        if self._reply is not None:
            kind, value = self._reply
            if kind == worker.RESULT:
                return self.returned()
            raise WiringError(value) if kind == worker.MISWIRED else KeyboardInterrupt
        self.position = None
        if not self._expired:
            wait_for_signal(self._process.poll())
        return self._failure()

    def _failure(self) -> Result:
        """The result of the call during which the worker ended."""
        seconds = (self._ended or time.monotonic()) - self._began
        if self._expired:
            cause = f"The call was ended at its timeout of {self._timeout:g} s."
            return Result(TIMEOUT, None, seconds, cause, directory=self._directory)
        code = self._process.poll()
        cause = f"The worker process crashed or exited during the call{_describe(code)}."
        return Result(FAILED, None, seconds, cause, directory=self._directory)

    def ask_to_exit(self) -> None:
        if self.is_idle:
            with contextlib.suppress(OSError, ValueError):
                worker.send(self._requests, None)

    def has_exited(self) -> bool:
        return self._process.poll() is not None and self.has_died()

    def kill(self) -> None:
        self._stop_timer()
        self._family.end()
        _wait_until(lambda: self._process.poll() is not None)
        self._listener.join(_SECONDS_TO_EXIT)
        with contextlib.suppress(OSError):
            self._requests.close()


def close_slots(slots: Sequence[Slot]) -> None:
    """Let idle workers exit in order, so that they flush files and return licences."""
    try:
        for slot in slots:
            slot.ask_to_exit()
        _wait_until(lambda: not [slot for slot in slots if slot.is_idle and not slot.has_exited()])
    finally:
        for slot in slots:
            slot.kill()


def _wait_until(condition: Callable[[], bool]) -> None:
    give_up = time.monotonic() + _SECONDS_TO_EXIT
    while not condition() and time.monotonic() < give_up:
        time.sleep(0.005)


def _describe(exit_code: int | None) -> str:
    if exit_code is None:
        return ""
    names = {-number: number.name for number in signal.Signals}
    return f": {names.get(exit_code, 'EXIT')}({exit_code})"
