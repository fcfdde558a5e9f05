"""Ctrl-C and a batch system's signals: they end the run, and are no fault of a call.

A signal's handler raises wherever the main thread happens to be, which is mostly inside the
simulator. Watching the handlers tells such an exit from one that the simulator makes itself.
"""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any


def _signals(*names: str) -> list[signal.Signals]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


#: Whatever their handlers raise ends the run. From those of the others, only an exit does.
_ENDING = _signals("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK", "SIGXCPU")
_WATCHED = _ENDING + _signals("SIGUSR1", "SIGUSR2", "SIGALRM")

#: A process's exit codes after such a signal: Python's, a shell's, and Windows' for Ctrl-C.
_STOPPED_CODES = {*(-number for number in _ENDING), 129, 130, 143, 0xC000013A}
#: How much later than a child process this one may get a signal that was sent to both.
SECONDS_FOR_SIGNAL = 0.5


class _SignalState:
    raised: BaseException | None = None
    deferrals = 0
    held: Callable[[], None] | None = None
    arrivals: socket.socket | None = None


class _Watched:
    """A signal's handler that can be deferred, and that notes what it raises."""

    def __init__(self, handler: Callable[..., Any]) -> None:
        self.handler = handler

    def __call__(self, number: int, frame: Any) -> None:
        if _SignalState.deferrals and _SignalState.held is None:
            _SignalState.held = lambda: self(number, frame)
            return
        try:
            self.handler(number, frame)
        except BaseException as error:
            if number in _ENDING or not isinstance(error, Exception):
                _SignalState.raised = error
            raise
        _arrivals(peek=False)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def handlers_watched() -> Iterator[None]:
    """Watch the handlers that are installed now, until the block ends."""
    ours = {}
    try:
        for number in _WATCHED if _in_main_thread() else ():
            handler = signal.getsignal(number)
            if callable(handler) and not isinstance(handler, _Watched):
                ours[number] = _Watched(handler)
                signal.signal(number, ours[number])
        yield
    finally:
        for number, watched in ours.items():
            original = watched.handler
            if signal.getsignal(number) is watched and _in_main_thread():
                signal.signal(number, original)


@contextlib.contextmanager
def arrivals_noted() -> Iterator[None]:
    """Let ``is_signal_pending`` see signals, unless the program has a wakeup file of its own."""
    if not _in_main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        before = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        if before != -1:
            signal.set_wakeup_fd(before)
            yield
            return
        try:
            _SignalState.arrivals = reader
            yield
        finally:
            _SignalState.arrivals = None
            if (latest := signal.set_wakeup_fd(-1)) != writer.fileno():
                signal.set_wakeup_fd(latest)


def is_signal_pending() -> bool:
    """Whether a signal has come whose handler has not returned. Any thread may ask.

    A handler does not even begin while the main thread is in compiled code.
    """
    return any(number in _WATCHED for number in _arrivals(peek=True))


def _arrivals(peek: bool) -> bytes:
    reader = _SignalState.arrivals
    try:
        return b"" if reader is None else reader.recv(4096, socket.MSG_PEEK if peek else 0)
    except OSError:
        return b""


def last_raised() -> BaseException | None:
    """The latest exception with which a watched handler has asked to end the run."""
    return _SignalState.raised


def raise_if_signalled(since: BaseException | None) -> None:
    """Raise again what a handler raised after ``last_raised()`` was ``since``."""
    error = _SignalState.raised
    if error is not since and error is not None and _in_main_thread():
        raise error


def wait_for_signal(exit_code: object) -> None:
    """If a signal stopped a child, give the same one time to get here before blaming a call."""
    if isinstance(exit_code, int) and exit_code in _STOPPED_CODES:
        time.sleep(SECONDS_FOR_SIGNAL)


@contextlib.contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Hold one signal, such as Ctrl-C, back until the block ends. A second one goes through."""
    if not _in_main_thread():
        yield
        return
    is_watched = isinstance(signal.getsignal(signal.SIGINT), _Watched)
    with contextlib.nullcontext() if is_watched else handlers_watched():
        _SignalState.deferrals += 1
        try:
            yield
        finally:
            _SignalState.deferrals = max(0, _SignalState.deferrals - 1)
            if not _SignalState.deferrals and _SignalState.held is not None:
                held, _SignalState.held = _SignalState.held, None
                held()


def drop_handlers() -> None:
    """For a forked worker: what the solve's process does on a signal is not a worker's to do."""
    for number in _ENDING:
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)


def _forget_deferrals() -> None:
    """A process that is forked inside ``interrupt_deferred`` never reaches the block's end."""
    _SignalState.deferrals, _SignalState.held = 0, None
    if _SignalState.arrivals is not None:
        _SignalState.arrivals = None
        signal.set_wakeup_fd(-1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_deferrals)
