"""Local worker processes: starting one, following its call, and the pool of them."""

from __future__ import annotations

import contextlib
import functools
import itertools
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from pyomo_blackbox.errors import OptionError, WiringError
from pyomo_blackbox.simulation.calls import FAILED, TIMEOUT, Call, Result, Simulator, execute
from pyomo_blackbox.simulation.processes import OWN_GROUP, ProcessFamily
from pyomo_blackbox.simulation.signals import drop_handlers, interrupt_deferred, wait_for_signal
from pyomo_blackbox.simulation.workers import module_state, worker
from pyomo_blackbox.simulation.workers.dispatch import (
    POLL_SECONDS,
    Ended,
    OnResult,
    Runner,
    Waiting,
)
from pyomo_blackbox.simulation.workers.module_state import NO_STATE
from pyomo_blackbox.simulation.workers.shipping import cannot_send, pack

# Starts a worker's process, fresh or forked, with a pipe in each direction.
#
# A pool from ``multiprocessing`` or a library would not do: it cannot end one of its calls, breaks
# when a worker dies, and leaves a resource tracker running after the solve.

CAN_FORK = hasattr(os, "fork")
_BOOTSTRAP = str(Path(__file__).with_name("bootstrap.py"))


class Forked:
    """A forked process, with the part of ``Popen``'s interface that a worker needs."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self._exit_code: int | None = None
        self._lock = threading.Lock()

    def poll(self) -> int | None:
        with self._lock:
            if self._exit_code is None:
                try:
                    pid, status = os.waitpid(self.pid, os.WNOHANG)
                except ChildProcessError:  # The user's program reaps its children itself.
                    pid, status = self.pid, 0
                self._exit_code = os.waitstatus_to_exitcode(status) if pid else None
            return self._exit_code


def start_worker(
    environment: Mapping[str, str], inherited: Mapping[int, Simulator] | None
) -> tuple[subprocess.Popen[bytes] | Forked, IO[bytes], IO[bytes]]:
    """The process, its requests and its replies. It is forked if it is to inherit simulators."""
    (their_requests, requests), (replies, their_replies) = os.pipe(), os.pipe()
    theirs = (their_requests, their_replies)
    process: subprocess.Popen[bytes] | Forked
    try:
        if inherited is None:
            process = _spawn(theirs, environment)
        else:
            process = _fork(theirs, (requests, replies), environment, inherited)
    except BaseException:
        os.close(requests)
        os.close(replies)
        raise
    finally:
        os.close(their_requests)
        os.close(their_replies)
    return process, open(requests, "wb"), open(replies, "rb")


def _spawn(pipes: tuple[int, ...], environment: Mapping[str, str]) -> subprocess.Popen[bytes]:
    options: dict[str, Any] = {"pass_fds": pipes}
    if sys.platform == "win32":
        import msvcrt

        pipes = tuple(map(msvcrt.get_osfhandle, pipes))
        for handle in pipes:
            os.set_handle_inheritable(handle, True)
        options = {"startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": pipes})}
    return subprocess.Popen(
        [sys.executable, _BOOTSTRAP, *map(str, pipes)],
        stdin=subprocess.DEVNULL,
        env={**os.environ, **environment},
        **options,
        **OWN_GROUP,
    )


def _fork(
    pipes: tuple[int, int],
    unused: tuple[int, int],
    environment: Mapping[str, str],
    simulators: Mapping[int, Simulator],
) -> Forked:
    worker.flush_output()  # Or both processes would write what is buffered.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        if pid := os.fork():
            return Forked(pid)
    try:
        os.setsid()
        drop_handlers()
        for descriptor in unused:
            os.close(descriptor)
        os.environ.update(environment)
        # A daemon, such as a Dask worker, may have no children lest they be orphaned. Ours cannot.
        multiprocessing.current_process().daemon = False
        with open(pipes[0], "rb") as requests, open(pipes[1], "wb") as replies:
            worker.serve(requests, replies, simulators)
    finally:
        os._exit(0)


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


class PoolRunner(Runner):
    """Runs calls in local processes, where a crash or a hang costs one call and no other.

    With one worker, only the simulators that have a timeout leave this process.

    ``warn`` is told the module variables that do not reach a worker. By default they are logged.
    """

    def __init__(
        self,
        simulators: Sequence[Simulator],
        workers: int,
        serials: Iterator[int] | None = None,
        always_isolate: bool = False,
        warn: Callable[[Sequence[str]], None] | None = None,
    ) -> None:
        self._simulators = simulators
        self._workers = workers
        self._serials = serials or itertools.count()
        self._isolated = {
            box: simulator
            for box, simulator in enumerate(simulators)
            if workers > 1 or always_isolate or simulator.timeout is not None
        }
        self.in_process = not self._isolated
        # Several copies of a licence or a connection would collide; one stands in for the original.
        self._may_fork = CAN_FORK and workers == 1
        self._slots: list[Slot] = []
        self._news = threading.Event()
        self._made_here: list[tuple[int, Result]] = []
        self._warn = warn or module_state.Warnings().note
        self._cargo = self._pack()

    def _pack(self) -> worker.Cargo | None:
        """What a fresh worker needs. None if it must be forked instead."""
        modules: set[str] = set()
        try:
            packed = {box: pack(simulator, modules) for box, simulator in self._isolated.items()}
        except OptionError:
            if self._may_fork:
                return None
            raise
        return packed, module_state.capture(modules)

    def _is_busy(self) -> bool:
        return bool(self._made_here) or any(slot.position is not None for slot in self._slots)

    def _has_room(self) -> bool:
        self._fill_slots()
        return any(slot.is_idle for slot in self._slots)

    def _fill_slots(self) -> None:
        with interrupt_deferred():
            while len(self._slots) < self._workers:
                self._slots.append(Slot(self._isolated, self._cargo, self._news))

    def _start(self, waiting: Waiting) -> bool:
        position, call = waiting[0]
        if call.box not in self._isolated:
            if self._is_busy():
                return False
            waiting.popleft()
            result = execute(self._simulators[call.box], call.inputs, call.low_fidelity)
            self._made_here.append((position, result))
            return True
        if not self._has_room():
            return False
        with interrupt_deferred():
            slot = next(slot for slot in self._slots if slot.is_idle)
            if slot.begin(position, call, next(self._serials), self.keeper.offer):
                waiting.popleft()
            else:
                self._retire(slot)
        return True

    def _wait(self, is_late: bool) -> None:
        self._news.wait(POLL_SECONDS)
        self._news.clear()

    def _collect(self, waiting: Waiting) -> Ended:
        while self._made_here:
            yield self._made_here.pop()
        for slot in list(self._slots):
            position = slot.position
            if not slot.is_ready:
                self._check_start(slot)
                continue
            if position is not None and (result := slot.outcome()) is not None:
                yield position, result
            if slot.is_idle and slot.has_died():
                self._retire(slot)

    def _check_start(self, slot: Slot) -> None:
        if (greeting := slot.greeting()) is None:
            return
        kind, detail = greeting
        lost, own = detail if kind == worker.READY else ([], [])
        if (lost or kind == worker.UNFIT) and self._may_fork and self._cargo is not None:
            self._cargo = None
            self._retire(slot)
        elif kind == worker.READY:
            self._warn([*lost, *own])
        else:
            self._retire(slot)
            names = ", ".join(repr(simulator.wiring.name) for simulator in self._isolated.values())
            raise cannot_send(f"The function of black box {names}", detail)

    def _finished(self) -> Ended:
        yield from self._made_here
        for slot in self._slots:
            position = slot.position
            if position is not None and (result := slot.returned()) is not None:
                yield position, result

    def _retire(self, slot: Slot) -> None:
        self._slots.remove(slot)
        slot.kill()

    def _abort(self) -> None:
        self._made_here = []
        for slot in [slot for slot in self._slots if not slot.is_idle]:
            self._retire(slot)

    def _close(self) -> None:
        self._abort()
        slots, self._slots = self._slots, []
        close_slots(slots)
