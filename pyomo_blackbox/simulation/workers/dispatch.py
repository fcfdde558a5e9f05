"""What every way of running calls has in common."""

from __future__ import annotations

import contextlib
import itertools
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from pyomo_blackbox.errors import BlackBoxError
from pyomo_blackbox.simulation import signals
from pyomo_blackbox.simulation.calls import FAILED, Call, Result
from pyomo_blackbox.simulation.signals import handlers_watched, interrupt_deferred, last_raised

Waiting = deque[tuple[int, Call]]
Ended = Iterator[tuple[int, Result]]
OnResult = Callable[[int, Result], None]

#: Seconds between looks at things that send no signal. It also lets Ctrl-C in on Windows.
POLL_SECONDS = 0.25


class ExecutorDown(BlackBoxError):
    """The executor runs no jobs any more. Every call that it finished has been passed on."""


class Keeper:
    """Hands results to ``keep`` in the threads that receive them, until it is closed.

    ``kept`` holds those that were handed over and have not been ``claim``ed since.
    """

    def __init__(self, keep: OnResult | None = None) -> None:
        self.kept: dict[int, Result] = {}
        self._keep, self._signalled = keep, last_raised()
        self._claimed: set[int] = set()
        self._lock = threading.Lock()

    def offer(self, position: int, result: Result) -> None:
        """Take a call that has just ended. A failure waits for any signal that caused it."""
        if self._keep is not None and result.status == FAILED:
            timer = threading.Timer(signals.SECONDS_FOR_SIGNAL, self._hand_over, [position, result])
            timer.daemon = True
            timer.start()
        else:
            self._hand_over(position, result)

    def _hand_over(self, position: int, result: Result) -> None:
        with self._lock:
            if self._keep is None or position in self._claimed:
                return
            if result.status == FAILED and (signals.is_signal_pending() or self.is_signalled()):
                return
            # The solve's own thread meets the error again, and can raise it.
            with contextlib.suppress(Exception):
                self._keep(position, result)
                self.kept[position] = result

    def claim(self, position: int, result: Result) -> tuple[int, Result]:
        """Take a call over for the solve's own thread, with the result that was kept, if any."""
        if self._keep is None:
            return position, result
        with self._lock:
            self._claimed.add(position)
            return position, self.kept.pop(position, result)

    def is_signalled(self) -> bool:
        return last_raised() is not self._signalled

    def close(self) -> None:
        with self._lock:
            self._keep = None


class Runner(ABC):
    """Runs calls. Leaving its ``with`` block ends every process that it started.

    Inside that block, an exit from a signal's handler ends the run, and is not a failed call.
    """

    #: True if nothing is gained over calling ``calls.execute`` directly.
    in_process = False
    #: That of the ``run`` under way.
    keeper = Keeper()

    def __enter__(self) -> Runner:
        self._watching = contextlib.ExitStack()
        self._watching.enter_context(handlers_watched())
        return self

    def __exit__(self, *exception: object) -> None:
        with self._watching, interrupt_deferred():
            self._close()

    def run(
        self,
        calls: Sequence[Call],
        on_result: OnResult,
        deadline: float | None = None,
        more: Callable[[], Call | None] | None = None,
        keep: OnResult | None = None,
    ) -> None:
        """Run the calls, and pass each one's position and result to ``on_result`` as it ends.

        When a worker is free and all results are passed on, ``more`` is asked for a call, which
        takes the next position. If it has none, it is asked again after the next result.
        No call starts after ``deadline``, a ``time.monotonic``, so some may have no result.
        On Ctrl-C or an error, the finished calls are still passed on and the others are ended.

        ``on_result`` has to wait while this thread is busy, as in ``more``. ``keep`` does not: it
        gets a result at most once, before ``on_result`` does, and in any thread.
        """
        ended: deque[tuple[int, Result]] = deque()
        self.keeper = Keeper(keep)
        with signals.arrivals_noted() if keep else contextlib.nullcontext():
            try:
                self._dispatch(calls, ended, on_result, deadline, more)
            except BaseException as error:
                with interrupt_deferred():
                    by_signal = isinstance(error, KeyboardInterrupt) or self.keeper.is_signalled()
                    self._rescue(ended, on_result, by_signal)
                raise
            finally:
                self.keeper.close()

    def _dispatch(
        self,
        calls: Sequence[Call],
        ended: deque[tuple[int, Result]],
        on_result: OnResult,
        deadline: float | None,
        more: Callable[[], Call | None] | None,
    ) -> None:
        waiting, positions = deque(enumerate(calls)), itertools.count(len(calls))
        may_ask = True
        while True:
            may_ask |= self._deliver(waiting, ended, on_result)
            is_late = deadline is not None and time.monotonic() >= deadline
            if is_late:
                waiting.clear()
            elif waiting:
                if self._start_all(waiting):
                    continue
            elif more is not None and may_ask and (not self._is_busy() or self._has_room()):
                call = more()
                may_ask = call is not None
                waiting.extend([] if call is None else [(next(positions), call)])
                continue
            if not waiting and not self._is_busy():
                return
            self._wait(is_late)

    def _start_all(self, waiting: Waiting) -> bool:
        started = False
        while waiting and self._start(waiting):
            started = True
        return started

    def _deliver(
        self, waiting: Waiting, ended: deque[tuple[int, Result]], on_result: OnResult
    ) -> bool:
        """Pass on results until there is none; whether there was any."""
        delivered = False
        while True:
            with interrupt_deferred():
                ended.extend(self._collect(waiting))
            if not ended:
                return delivered
            delivered = True
            while ended:
                with interrupt_deferred():
                    on_result(*self.keeper.claim(*ended.popleft()))

    def _rescue(
        self, ended: Sequence[tuple[int, Result]], on_result: OnResult, by_signal: bool
    ) -> None:
        try:
            self.keeper.close()
            # The signal may have reached the call too, so a failure now may be its doing.
            results = {
                position: result
                for position, result in itertools.chain(ended, self._finished())
                if result.status != FAILED or not by_signal
            }
            for position, result in (results | self.keeper.kept).items():
                # The first error is the one to report.
                with contextlib.suppress(Exception):
                    on_result(position, result)
        finally:
            self._abort()

    @abstractmethod
    def _is_busy(self) -> bool:
        """Whether some call has started and has not been collected."""

    @abstractmethod
    def _has_room(self) -> bool:
        """Whether another call would start at once."""

    @abstractmethod
    def _start(self, waiting: Waiting) -> bool:
        """Start the first waiting call. False if there is no room for it yet."""

    @abstractmethod
    def _wait(self, is_late: bool) -> None:
        """Wait a while for something to happen. Past the deadline, hopeless calls are dropped."""

    @abstractmethod
    def _collect(self, waiting: Waiting) -> Ended:
        """The calls that have ended. One that must be made again goes back to ``waiting``."""

    @abstractmethod
    def _finished(self) -> Ended:
        """The results that are in hand. This never raises."""

    @abstractmethod
    def _abort(self) -> None:
        """End and forget the running calls."""

    def _close(self) -> None:
        self._abort()
