"""The time by which every solve must end, and letting Ctrl-C reach a solve in compiled code."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)
_POLL_SECONDS = 0.1  # Windows delivers Ctrl-C only between two waits.


@contextmanager
def until(deadline: float | None) -> Iterator[None]:
    """Solves in this context end at ``deadline``, on the clock of ``time.monotonic``.

    One that is cut short is FEASIBLE or FAILED, and so proves nothing. The innermost context
    counts, and None lifts the deadline.
    """
    token = _DEADLINE.set(math.inf if deadline is None else deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    """Return the seconds to the deadline: infinite without one, and zero after it."""
    return max(_DEADLINE.get() - time.monotonic(), 0.0)


def interruptibly(solve: Callable[[], T], stop: Callable[[], None]) -> T:
    """Run ``solve`` in a thread, so that this one stays free to handle signals.

    ``stop`` asks the solver to return; it is called at the deadline or on an exception.
    """
    result: Future[T] = Future()

    def work() -> None:
        try:
            result.set_result(solve())
        except BaseException as error:
            result.set_exception(error)

    thread = threading.Thread(target=work, name="subsolver", daemon=True)
    thread.start()
    try:
        while not wait([result], _POLL_SECONDS).done and seconds_left():
            pass
    finally:
        while not result.done():
            stop()
            wait([result], _POLL_SECONDS)
        thread.join()
    return result.result()
