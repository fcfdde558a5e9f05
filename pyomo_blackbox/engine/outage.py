"""Telling a simulator that is down from a region in which it fails."""

from __future__ import annotations

from collections import deque

import numpy as np

from pyomo_blackbox.engine.requests import PendingPoint, Request
from pyomo_blackbox.model import Model
from pyomo_blackbox.model.sequence import same_function
from pyomo_blackbox.simulation.calls import OK, Call

STEP = "outage check"
STATUS = "outage"
# The failures in a row that prompt a check. A check repeats a call, so each that passes doubles it.
_FIRST_PATIENCE = 10
_MOST_WORKERS = 1000


class OutageWatch:
    """Tells a simulator that is down from a region in which it fails.

    After a streak of failures, a black box is called again at inputs that worked.

    ``suspect`` is a black box that is due for that, and ``check`` the request once it is made.
    """

    def __init__(self, model: Model) -> None:
        self.suspect: int | None = None
        self.check: Request | None = None
        self.is_confirmed = False
        self._boxes = model.boxes
        self._streaks: dict[int, list[Request]] = {}
        self._broken: deque[Request] = deque(maxlen=_MOST_WORKERS)  # Of the streaks that ended.
        self._patience = _FIRST_PATIENCE

    def resume(self, n_checks: int) -> None:
        """Allow for the checks that passed in earlier runs."""
        self._patience *= 2**n_checks

    def see(self, evaluation: PendingPoint, is_explained: bool) -> None:
        """Take note of a point that is on record, and whose known violation may explain a gap."""
        if not evaluation.failed and not self._streaks:
            return
        for request in evaluation.requests:
            if request is None or request.result is None or not (request.origin or request).is_live:
                continue
            box = request.call.box
            if request.result.partial_outputs and is_explained:
                continue
            if request.result.status != OK:
                streak = self._streaks.setdefault(box, [])
                streak += [] if request in streak else [request]
            elif not self.is_confirmed:
                self._broken.extend(self._streaks.pop(box, ()))
        self.suspect = next(filter(self._is_due, self._streaks), None)

    def _is_due(self, box: int) -> bool:
        log = self._boxes[box].calls
        return len(self._streaks[box]) >= self._patience and len(log) > len(log.failures)

    def begin_check(self) -> Request:
        """A request for the suspect's last call that worked."""
        assert self.suspect is not None
        log = self._boxes[self.suspect].calls
        row = np.flatnonzero(~np.isnan(log.outputs[:, 0]))[-1]
        self.check = Request(Call(self.suspect, tuple(log.inputs[row].tolist())), (), STEP)
        return self.check

    def judge(self) -> None:
        """Read the answer to the check."""
        assert self.check is not None and self.check.result is not None
        self.is_confirmed = self.check.result.status != OK
        if not self.is_confirmed:
            self.dismiss()

    def dismiss(self) -> None:
        """Let the failures stand, and the next check wait for twice the streak."""
        assert self.check is not None
        self._streaks.pop(self.check.call.box, None)
        self.suspect, self.check, self._patience = None, None, 2 * self._patience

    def excuse(self, workers: int) -> list[Request]:
        """Mark the failures that a confirmed outage caused, and return them."""
        down = [self.check.call.box] if self.check else []
        groups = same_function([box.simulator for box in self._boxes])
        down = next((group for group in groups if set(down) & set(group)), down)
        excused = [request for box in down for request in self._streaks.get(box, [])]
        if workers > 1:
            # A call that began beside the first failure may still have got through after it.
            firsts = {request.call.box: request.row or 0 for request in reversed(excused)}
            excused += [
                request
                for request in self._broken
                if (request.row or 0) >= firsts.get(request.call.box, np.inf) - workers
            ]
        for request in excused:
            failures = self._boxes[request.call.box].calls.failures
            assert request.row is not None
            failures[request.row] = failures[request.row]._replace(status=STATUS)
        return [request for request in excused if request.origin is None]
