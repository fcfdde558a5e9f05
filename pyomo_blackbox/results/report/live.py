"""The file of the option ``report``, kept current while a run goes on."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.results.history import History
from pyomo_blackbox.results.report.files import replace_file
from pyomo_blackbox.results.report.page import RELOAD_SECONDS, State, full_page
from pyomo_blackbox.results.report.standing import Standing, Watcher
from pyomo_blackbox.simulation.signals import interrupt_deferred, last_raised, raise_if_signalled

logger = logging.getLogger("pyomo_blackbox")

LEAST_SECONDS = 3.0  # Between two pages.
# Work for the report takes this share of a run's time at most, beyond so many seconds.
SHARE, FREE_SECONDS = 0.1, 3.0
_RUNNING = State("Running", f"This page reloads every {RELOAD_SECONDS} seconds.", "running")
_OVER = State("Closing", "The search is over. Closing the study gives the full results.", "running")
_BEHIND = State("Running", "The runs that were added last appear with the next request.", "running")


class _Allowance:
    """The time that one kind of work may take. It may begin again at ``due``."""

    def __init__(self) -> None:
        self.due = self._paid_off = -math.inf

    @contextmanager
    def charged(self, pause: float = 0.0) -> Iterator[None]:
        """Count the block's time, also if it fails, and then ``pause`` at least."""
        start = time.monotonic()
        try:
            yield
        finally:
            end = time.monotonic()
            self._paid_off = max(self._paid_off, start) + (end - start) / SHARE
            self.due = max(end + pause, self._paid_off - FREE_SECONDS / SHARE)


class LiveReport:
    """Rewrites a page as a study changes. An error in doing so is only logged.

    Any call may be a long one, so each ``update`` takes the study's standing. If no page is due
    then, a timer writes the latest standing later. Its thread never touches the study.
    """

    def __init__(self, path: str, solver: str) -> None:
        self._path, self._watcher = path, Watcher(solver)
        self._standing: Standing | None = None
        self._lock = threading.RLock()
        self._timer: threading.Timer | None = None
        self._writing, self._reopening = _Allowance(), _Allowance()
        self._state = _RUNNING
        self._has_ended = self._has_warned = False

    def update(self, study: Study, history: History, is_behind: bool = False) -> None:
        """Take note of a change. Call it before waiting for a simulator or for the user.

        A study that ``is_behind`` has yet to take in some added runs.
        """
        with self._lock, self._errors_logged():
            if self._has_ended:
                return
            self._standing = self._watcher.standing(study, history)
            is_over = study.reason is not None and not study.evaluations.under_way
            self._state = _BEHIND if is_behind else _OVER if is_over else _RUNNING
            wait = self._writing.due - time.monotonic()
            if wait <= 0:
                self._write(self._state)
            elif self._timer is None:
                # A little late, so that a busy run writes the page itself.
                self._timer = threading.Timer(wait + LEAST_SECONDS / 10, self._catch_up)
                self._timer.name = "report"
                self._timer.start()

    def reopen_early(self, reopen: Callable[[], None]) -> None:
        """Let a study take in added runs for the page's sake, unless that has cost too much."""
        if time.monotonic() >= self._reopening.due:
            with self._reopening.charged():
                reopen()

    def finish(self, found: Any) -> None:
        """Write the last page, from ``results.blackbox``."""
        with self._ending():
            replace_file(self._path, full_page(found))

    def abort(self, error: BaseException, study: Study, history: History) -> None:
        """Write the last page of a run that an exception has ended, if it had begun."""
        if self._has_ended or self._standing is None:
            return
        with self._ending():
            with self._errors_logged():  # What ended the run may strike again.
                self._standing = self._watcher.standing(study, history)
            state = State("Error", f"The run was ended by {type(error).__name__}: {error}", "bad")
            if isinstance(error, KeyboardInterrupt):
                state = State("Interrupted", "The run was interrupted.", "warn")
            self._write(state)

    def _catch_up(self) -> None:
        with self._lock, self._errors_logged():
            if self._timer is threading.current_thread():
                self._write(self._state)

    def _write(self, state: State) -> None:
        standing = self._standing
        assert standing is not None
        self._cancel_timer()
        with self._writing.charged(LEAST_SECONDS):
            page = full_page(standing.with_front(), state, standing.rows_under_way())
            replace_file(self._path, page)
        self._has_warned = False

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None

    @contextmanager
    def _ending(self) -> Iterator[None]:
        """Let the block write the last page, with neither the timer nor Ctrl-C in its way."""
        with interrupt_deferred(), self._lock, self._errors_logged():
            self._has_ended = True
            self._cancel_timer()
            yield

    @contextmanager
    def _errors_logged(self) -> Iterator[None]:
        """Warn of an error in the block: once, until a page has been written again."""
        signalled = last_raised()
        try:
            yield
        except Exception as error:
            raise_if_signalled(signalled)
            if not self._has_warned:
                cause = f"{type(error).__name__}: {error}"
                logger.warning("The report '%s' could not be written. %s", self._path, cause)
            self._has_warned = True
