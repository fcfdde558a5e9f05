"""What a study reads from its journal when it opens, and writes there as it goes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pyomo_blackbox.engine import outage
from pyomo_blackbox.engine.replay import EarlierPoint, as_listed, points_of
from pyomo_blackbox.engine.requests import Request
from pyomo_blackbox.problem import Problem
from pyomo_blackbox.simulation.calls import OK, Call, Result
from pyomo_blackbox.simulation.journal import Entry, Journal


class Journalling:
    """``entries`` are the finished calls to replay, less those that ``initial_data`` also gave."""

    def __init__(
        self, journal: Journal, problem: Problem, given: Sequence[Entry], retry_failed: bool
    ) -> None:
        self._journal, self._problem = journal, problem
        self.n_checks = sum(entry.step == outage.STEP for entry in journal.entries)
        self.entries: list[Entry] = []
        self._open = as_listed(journal.open, problem)
        self._streaks: dict[int, list[Entry]] = {}
        duplicates = Counter(map(_identity, given))
        for stored, entry in zip(journal.entries, as_listed(journal.entries, problem)):
            if not (entry.has_failed or entry.call.low_fidelity):
                self._streaks.pop(entry.call.box, None)
            if retry_failed and entry.has_failed and points_of([entry], problem):
                journal.withdraw(stored.call, entry.point, entry.step)
                self._open.append(entry._replace(result=None))
            elif duplicates[_identity(entry)]:
                duplicates[_identity(entry)] -= 1
            elif entry.step != outage.STEP:
                self.entries.append(entry)
                if entry.has_failed:
                    self._streaks.setdefault(entry.call.box, []).append(entry)
        self._listed: Counter[Call] = Counter(entry.call for entry in self._open)

    def recorded_points(self) -> list[EarlierPoint]:
        return points_of(self.entries + self._open, self._problem)

    def open_points(self) -> list[EarlierPoint]:
        """The points whose requests were left open and have not been made again."""
        left = self._listed.copy()
        entries = []
        for entry in self._open:
            entries += [entry] if left[entry.call] > 0 else []
            left[entry.call] -= 1
        return points_of(entries, self._problem)

    def last_failures(self) -> list[tuple[Call, list[float]]]:
        """The calls, with their points, that failed since their black box last worked."""
        streaks = (entry for streak in self._streaks.values() for entry in streak)
        return [(e.call, p.values) for e in streaks for p in points_of([e], self._problem)]

    def note_request(self, request: Request, is_written: bool) -> None:
        if self._listed[request.call]:
            self._listed[request.call] -= 1
        elif is_written and not request.call.low_fidelity:
            self._journal.append(request.call, None, self._named(request), request.step)

    def note_result(self, request: Request, result: Result) -> None:
        # A check that fails says nothing of its inputs.
        if request.step != outage.STEP or result.status == OK:
            self._journal.append(request.call, result, self._named(request), request.step)

    def withdraw(self, request: Request) -> None:
        self._journal.withdraw(request.call, self._named(request), request.step)

    def _named(self, request: Request) -> dict[str, Any]:
        if request.step == outage.STEP:
            return {}  # A check belongs to no point.
        case = self._problem.case_of(request.point)
        return case.values(np.array(case.own(request.point)))


def _identity(entry: Entry) -> Hashable:
    outputs = entry.result.outputs if entry.result else None
    return entry.call.box, tuple(entry.call.inputs), tuple(outputs or ())
