"""The file of the option ``report``, kept current while a run goes on."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Iterator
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
# Writing takes this share of a run's time at most, once it has used so many seconds.
SHARE, FREE_SECONDS = 0.1, 3.0
_RUNNING = State("Running", f"This page reloads every {RELOAD_SECONDS} seconds.", "running")
_OVER = State("Closing", "The search is over. Closing the study gives the full results.", "running")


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
        self._due = -math.inf
        self._paid_off = -math.inf  # When the run's share of the time covers the writing so far.
        self._has_ended = self._has_warned = False

    def update(self, study: Study, history: History) -> None:
        """Take note of a change. Call it before waiting for a simulator or for the user."""
        with self._lock, self._errors_logged():
            if self._has_ended:
                return
            self._standing = self._watcher.standing(study, history)
            wait = self._due - time.monotonic()
            if wait <= 0:
                self._write()
            elif self._timer is None:
                # A little late, so that a busy run writes the page itself.
                self._timer = threading.Timer(wait + LEAST_SECONDS / 10, self._catch_up)
                self._timer.name = "report"
                self._timer.start()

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
                self._write()

    def _write(self, state: State | None = None) -> None:
        """Write the latest standing, and set when the next page is due."""
        start, standing = time.monotonic(), self._standing
        assert standing is not None
        state = state or (_OVER if standing.is_over else _RUNNING)
        self._cancel_timer()
        try:
            page = full_page(standing.with_front(), state, standing.rows_under_way())
            replace_file(self._path, page)
            self._has_warned = False
        finally:
            end = time.monotonic()
            self._paid_off = max(self._paid_off, start) + (end - start) / SHARE
            self._due = max(end + LEAST_SECONDS, self._paid_off - FREE_SECONDS / SHARE)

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
