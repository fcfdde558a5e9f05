"""What a study reads from its journal when it opens, and writes there as it goes."""

from __future__ import annotations

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pyomo_blackbox.engine import outage
from pyomo_blackbox.engine.replay import EarlierPoint, as_listed, points_of
from pyomo_blackbox.engine.requests import Request
from pyomo_blackbox.problem import Model
from pyomo_blackbox.simulation.calls import OK, Call, Result
from pyomo_blackbox.simulation.journal import Entry, Journal


class Journalling:
    """What a study reads from its journal when it opens, and writes there as it goes.

    ``entries`` are the finished calls to replay, less those that ``initial_data`` also gave.
    """

    def __init__(
        self, journal: Journal, model: Model, given: Sequence[Entry], retry_failed: bool
    ) -> None:
        self._journal, self._model = journal, model
        self._lock = threading.Lock()  # Results come from the threads that receive them.
        self.n_checks = sum(entry.step == outage.STEP for entry in journal.entries)
        self.entries: list[Entry] = []
        self._open = as_listed(journal.open, model)
        self._streaks: dict[int, list[Entry]] = {}
        duplicates = Counter(map(_identity, given))
        for stored, entry in zip(journal.entries, as_listed(journal.entries, model)):
            if not (entry.has_failed or entry.call.low_fidelity):
                self._streaks.pop(entry.call.box, None)
            if retry_failed and entry.has_failed and points_of([entry], model):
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
        """Return the points of today's model that the journal has calls for."""
        return points_of(self.entries + self._open, self._model)

    def open_points(
        self, unfinished: Sequence[tuple[EarlierPoint, list[int]]]
    ) -> list[EarlierPoint]:
        """The points that an earlier run left half simulated, and this one has not taken up.

        They have an open request, or are among the ``unfinished`` of the backlog.
        """
        left = self._listed.copy()
        entries = []
        for entry in self._open:
            entries += [entry] if left[entry.call] > 0 else []
            left[entry.call] -= 1
        return points_of(entries, self._model) + self._between_stages(unfinished)

    def _between_stages(
        self, unfinished: Sequence[tuple[EarlierPoint, list[int]]]
    ) -> list[EarlierPoint]:
        """Those whose run ended after one black box had answered and before the next was asked.

        The others lack a call because the model has changed: their next black box was added
        later, or has a line at this point with other inputs.
        """
        journal = self._journal
        lines: defaultdict[int, Counter[int]] = defaultdict(Counter)
        last: dict[int, int] = {}
        entries = as_listed(journal.entries + journal.open, self._model) if unfinished else []
        for number, entry in enumerate(entries):
            # By its name alone, so that a call with other constants counts too.
            if not entry.call.low_fidelity and (key := self._key_of(entry.point)) is not None:
                lines[key][entry.call.box] += 1
                last[key] = number if entry.result else last.get(key, -1)
        points = []
        for point, lacking in unfinished:
            counts = lines[point.key]
            if (
                counts
                and lacking
                and all(
                    counts[box] < max(counts.values())
                    and journal.declared_after.get(box, math.inf) <= last[point.key]
                    for box in lacking
                )
            ):
                counts.update(lacking)
                points.append(point)
        return points

    def _key_of(self, named: dict[str, Any]) -> int | None:
        configuration = self._model.configuration_named(named)
        if configuration is None or np.isnan(point := configuration.space.point(named)).any():
            return None
        return self._model.space.keys(np.array([configuration.lift(point.tolist())]))[0]

    def last_failures(self) -> list[tuple[Call, list[float]]]:
        """The calls, with their points, that failed since their black box last worked."""
        streaks = (entry for streak in self._streaks.values() for entry in streak)
        return [(e.call, p.values) for e in streaks for p in points_of([e], self._model)]

    def note_request(self, request: Request, is_written: bool) -> None:
        """Name a request's point and, if it ``is_written``, journal it as open."""
        # Named now, since the thread that brings the result must not touch the model.
        request.named = self._named(request)
        if self._listed[request.call]:
            self._listed[request.call] -= 1
        elif is_written and not request.call.low_fidelity:
            with self._lock:
                self._journal.append(request.call, None, request.named, request.step)

    def note_result(self, request: Request, result: Result) -> None:
        """Write a result, unless that has been done. Any thread may call this."""
        # A check belongs to no point, and its failure says nothing of its inputs.
        if request.step == outage.STEP and result.status != OK:
            return
        with self._lock:
            if not request.is_journalled:
                self._journal.append(request.call, result, request.named or {}, request.step)
                request.is_journalled = True

    def withdraw(self, request: Request) -> None:
        with self._lock:
            self._journal.withdraw(request.call, self._named(request), request.step)

    def _named(self, request: Request) -> dict[str, Any]:
        configuration = self._model.configuration_at(request.point)
        return configuration.values(np.array(configuration.own(request.point)))


def _identity(entry: Entry) -> Hashable:
    outputs = entry.result.outputs if entry.result else None
    return entry.call.box, tuple(entry.call.inputs), tuple(outputs or ())
