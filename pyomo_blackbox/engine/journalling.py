"""What a study reads from its journal when it opens, and writes there as it goes."""

from __future__ import annotations

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from pyomo_blackbox.engine import outage
from pyomo_blackbox.engine.replay import EarlierPoint, as_listed, points_of
from pyomo_blackbox.engine.requests import Request
from pyomo_blackbox.model import Model
from pyomo_blackbox.simulation.calls import OK, Call, Result
from pyomo_blackbox.simulation.journal import Journal
from pyomo_blackbox.simulation.journal_lines import (
    ADDED,
    CALL,
    CANCELLED,
    OPEN,
    WITHDRAWN,
    Entry,
    Values,
)


class Journalling:
    """A study's side of its journal.

    Attributes:
        entries: The finished calls to replay, less those that ``initial_data`` also gave, and the
            abandoned requests, all in the order of their requests.
        open: The requests that were left open.
        began: The number of lines about calls before the search last began.
        n_checks, n_retracted: The outage checks and the retracted points, whose calls are spent.
    """

    def __init__(
        self,
        journal: Journal,
        model: Model,
        given: Sequence[Entry],
        retry_failed: bool,
        start: Values,
    ) -> None:
        self._journal, self._model, self._start = journal, model, start
        self._lock = threading.Lock()  # Results come from the threads that receive them.
        contents = journal.contents
        self.began = contents.search_began if journal.start is None else contents.position
        self.n_checks = sum(entry.step == outage.STEP for entry in contents.entries)
        self.entries, self.open = (
            as_listed(contents.abandoned, model),
            as_listed(contents.open, model),
        )
        self._streaks: dict[int, list[Entry]] = {}
        duplicates = Counter(map(_identity, given))
        for stored, entry in zip(contents.entries[:], as_listed(contents.entries, model)):
            if not (entry.has_failed or entry.call.low_fidelity):
                self._streaks.pop(entry.call.box, None)
            if retry_failed and entry.has_failed and points_of([entry], model):
                step = "retried" if entry.step == ADDED else entry.step
                changes: dict[str, Any] = {"result": None, "asked": None, "step": step}
                journal.write((WITHDRAWN, stored._replace(**changes)))
                self.open.append(entry._replace(**changes, ended=math.inf))
            elif duplicates[_identity(entry)]:
                duplicates[_identity(entry)] -= 1
            elif entry.step != outage.STEP:
                self.entries.append(entry)
                if entry.has_failed:
                    self._streaks.setdefault(entry.call.box, []).append(entry)
        self.entries.sort(key=attrgetter("begun"))
        self._listed: Counter[Call] = Counter(entry.call for entry in self.open)
        self.n_retracted = 0
        if contents.retracted:
            kept, lost = (
                self._asked(self.entries),
                self._asked(as_listed(contents.retracted, model)),
            )
            self.n_retracted = len(points_of(kept + lost, model)) - len(points_of(kept, model))

    @staticmethod
    def _asked(entries: Sequence[Entry]) -> list[Entry]:
        return [entry for entry in entries if entry.result and entry.step != ADDED]

    def begin_search(self) -> None:
        """Let the next line say that the search has begun anew, and from which values."""
        self._journal.start, self.began = self._start, self._journal.contents.position

    def recorded_points(self) -> list[EarlierPoint]:
        """Return the points of today's model that the journal has calls for."""
        entries = self.entries + self.open + self._journal.contents.reused
        return points_of(sorted(entries, key=attrgetter("begun")), self._model)

    def n_lost(self, unfinished: Sequence[EarlierPoint]) -> int:
        """Return how many of these points have cost a call, and then lost one to a retraction."""
        contents = self._journal.contents
        free = {point.key for point in points_of(contents.reused, self._model)}
        is_lost = (point.step != ADDED and point.key not in free for point in unfinished)
        return sum(is_lost) if contents.retracted else 0

    def between_stages(
        self, unfinished: Sequence[tuple[EarlierPoint, list[int]]]
    ) -> list[EarlierPoint]:
        """Those whose run ended after one black box had answered and before the next was asked.

        The others lack a call because it was retracted or never asked for, or the model has
        changed: their next black box was added later, or has a line here with other inputs.
        """
        contents = self._journal.contents
        lines: defaultdict[int, Counter[int]] = defaultdict(Counter)
        last: dict[int, int] = {}
        written = contents.entries + contents.open + contents.retracted if unfinished else []
        for number, entry in enumerate(written):
            # By its name alone, so that a call with other constants counts too.
            if not entry.call.low_fidelity and (key := self._key_of(entry.point)) is not None:
                lines[key][entry.call.box] += not entry.is_moved
                last[key] = number if entry.result else last.get(key, -1)
        points = []
        for point, lacking in unfinished:
            counts = lines[point.key]
            if (
                counts
                and lacking
                and point.step != ADDED
                and all(
                    counts[box] < max(counts.values())
                    and contents.declared_after.get(box, math.inf) <= last[point.key]
                    for box in lacking
                )
            ):
                counts.update(lacking)
                points.append(point._replace(ended=math.inf))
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

    def take_open(self) -> list[Entry]:
        """Return the open requests, to be asked for again whether the search wants them or not."""
        self._listed.clear()
        return sorted(self.open, key=attrgetter("begun"))

    def note_request(self, request: Request, is_written: bool) -> None:
        """Name a request's point and, if it ``is_written``, journal it as open."""
        # Named now, since the thread that brings the result must not touch the model.
        request.named = self._named(request)
        if self._listed[request.call]:
            self._listed[request.call] -= 1
        elif is_written and not request.call.low_fidelity:
            with self._lock:
                request.begun = self._journal.contents.position
                self._journal.write((OPEN, entry_of(request)))

    def note_result(self, request: Request, result: Result) -> None:
        """Write a result, unless that has been done. Any thread may call this."""
        # A check belongs to no point, and its failure says nothing of its inputs.
        if request.step == outage.STEP and result.status != OK:
            return
        with self._lock:
            if not request.is_journalled:
                self._journal.write((CALL, entry_of(request, result)))
                request.is_journalled = True

    def cancel(self, request: Request) -> None:
        """Close a request that its point no longer needs. Unlike an abandoned one, it may recur."""
        self.write((CANCELLED, entry_of(request)))

    def withdraw(self, request: Request) -> None:
        """Turn a recorded failure back into an open request."""
        request.named = request.named or self._named(request)
        self.write((WITHDRAWN, entry_of(request)))

    def write(self, *changes: tuple[str, Entry]) -> None:
        with self._lock:
            self._journal.write(*changes)

    def _named(self, request: Request) -> dict[str, Any]:
        configuration = self._model.configuration_at(request.point)
        return configuration.values(np.array(configuration.own(request.point)))


def entry_of(request: Request, result: Result | None = None) -> Entry:
    point, step = request.named or {}, request.step
    return Entry(request.call, result, point, step, None, request.is_moved, request.begun)


def _identity(entry: Entry) -> Hashable:
    outputs = entry.result.outputs if entry.result else None
    return entry.call.box, tuple(entry.call.inputs), tuple(outputs or ())
