"""What every way of running calls has in common."""

from __future__ import annotations

import contextlib
import itertools
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from pyomo_blackbox.simulation.calls import Call, Result
from pyomo_blackbox.simulation.processes import interrupt_deferred

Waiting = deque[tuple[int, Call]]
Ended = Iterator[tuple[int, Result]]

#: Seconds between looks at things that send no signal. It also lets Ctrl-C in on Windows.
POLL_SECONDS = 0.25


class Runner(ABC):
    """Runs batches of calls. Leaving its ``with`` block ends every process that it started."""

    #: True if nothing is gained over calling ``calls.execute`` directly.
    in_process = False

    def __enter__(self) -> Runner:
        return self

    def __exit__(self, *exception: object) -> None:
        with interrupt_deferred():
            self._close()

    def run(
        self,
        calls: Sequence[Call],
        on_result: Callable[[int, Result], None],
        deadline: float | None = None,
        more: Callable[[], Call | None] = lambda: None,
    ) -> None:
        """Run the calls, and pass each one's position and result to ``on_result`` as it ends.

        Whenever no call waits, ``more`` is asked for one, which takes the next position.
        No call starts after ``deadline``, a ``time.monotonic``. On Ctrl-C or an error, the calls
        that have finished are still passed on and the others are ended.
        """
        waiting, positions = deque(enumerate(calls)), itertools.count(len(calls))
        try:
            while True:
                while not waiting and (call := more()) is not None:
                    waiting.append((next(positions), call))
                if deadline is not None and time.monotonic() >= deadline:
                    waiting.clear()
                if not waiting and not self._is_busy():
                    return
                self._advance(waiting)
                with interrupt_deferred():
                    for position, result in self._collect(waiting):
                        on_result(position, result)
        except BaseException as error:
            with interrupt_deferred():
                self._rescue(on_result, isinstance(error, KeyboardInterrupt))
            raise

    def _rescue(self, on_result: Callable[[int, Result], None], interrupted: bool) -> None:
        try:
            for position, result in self._finished(interrupted):
                # The first error is the one to report.
                with contextlib.suppress(Exception):
                    on_result(position, result)
        finally:
            self._abort()

    @abstractmethod
    def _is_busy(self) -> bool:
        """Whether some call has started and has not been collected."""

    @abstractmethod
    def _advance(self, waiting: Waiting) -> None:
        """Start the calls for which there is room, then wait a while for something to end."""

    @abstractmethod
    def _collect(self, waiting: Waiting) -> Ended:
        """The calls that have ended. One that must be made again goes back to ``waiting``."""

    @abstractmethod
    def _finished(self, interrupted: bool) -> Ended:
        """The results that are in hand. This never raises."""

    @abstractmethod
    def _abort(self) -> None:
        """End and forget the running calls."""

    def _close(self) -> None:
        self._abort()
