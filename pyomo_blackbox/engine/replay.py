"""Going on from a journal, and writing it.

A run is deterministic, so the same script proposes the journal's points again, and is served
their results at the usual charge. Once it proposes others, what is left of the journal becomes
samples, its half-simulated points are finished first, and the method starts anew.
"""

from __future__ import annotations

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.engine import outage
from pyomo_blackbox.engine.evaluations import Evaluations
from pyomo_blackbox.engine.requests import PendingPoint, Request
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.model import Model
from pyomo_blackbox.model.variables import distinct, fitting_options
from pyomo_blackbox.simulation.calls import OK, Call, Result
from pyomo_blackbox.simulation.journal import Entry, Journal
from pyomo_blackbox.wiring import positions_of


class EarlierPoint(NamedTuple):
    """A point of a journal or of earlier data.

    ``failed`` marks one that is known to have failed, though no call of it may say so.
    """

    values: list[float]
    key: int
    step: str
    failed: bool = False


class Replay:
    """Earlier points that are not yet samples. Their results wait among the requests.

    ``unfinished`` are those that ``absorb`` left out, each with the black boxes that it lacks.
    """

    def __init__(self, evaluations: Evaluations, points: Sequence[EarlierPoint]) -> None:
        self._evaluations, self._points = evaluations, list(points)
        self._counts = Counter(point.key for point in points)
        self.unfinished: list[tuple[EarlierPoint, list[int]]] = []
        self.coordinates = {point.key: point.values for point in points}

    def follow(self, points: np.ndarray) -> bool:
        """Take these points off the backlog. False if the run has left the recorded path."""
        if not self._counts:
            return True
        evaluations = self._evaluations
        keys = evaluations.model.space.keys(points)
        if not evaluations.model.noisy:
            keys = [key for key in dict.fromkeys(keys) if evaluations.samples.find(key) is None]
        free = self._free_keys(points) if evaluations.model.switches else set()
        proposed = Counter([key for key in keys if key not in free][: evaluations.remaining()])
        if proposed - self._counts and self._counts - proposed:
            return False
        self._counts -= proposed
        return True

    def _free_keys(self, points: np.ndarray) -> set[int]:
        """Return the keys of the points that need only other flowsheets' calls.

        Such a point leaves no line in the journal.
        """
        evaluations, free = self._evaluations, set()
        for point, key in zip(points.tolist(), evaluations.model.space.keys(points)):
            if key not in self._counts:
                evaluation = PendingPoint(evaluations.model, point, key, "")
                free |= {key} if evaluation.advance(evaluations.requests, may_ask=False) else set()
                evaluations.requests.put_back(evaluation.requests)
        return free

    def absorb(self) -> StopReason | None:
        """Make samples of the points that need no call. Returns the first reason to stop."""
        evaluations, first_reason = self._evaluations, None
        points, self._points, self._counts = self._points, [], Counter()
        for point in points:
            if not evaluations.model.noisy and evaluations.samples.find(point.key) is not None:
                continue
            evaluation = PendingPoint(evaluations.model, point.values, point.key, point.step)
            if not evaluation.advance(evaluations.requests, may_ask=False):
                if not point.failed:
                    lacking = [
                        box
                        for box in evaluation.configuration.numbers
                        if evaluation.requests[box] is None
                    ]
                    self.unfinished.append((point, lacking))
                    evaluations.requests.put_back(evaluation.requests)
                    continue
                evaluation.failed = True
                evaluations.samples.failed_earlier.add(len(evaluations.samples))
            if point.failed:  # The journal may hold the failure too, and name its black box.
                for request in filter(None, evaluation.requests):
                    request.is_free = True
            reason = evaluations.record(evaluation)
            # Old failures and stalls say nothing about the method that starts now.
            if reason not in (StopReason.STALL, StopReason.ALL_FAILED):
                first_reason = first_reason or reason
        return first_reason


def points_of(entries: Sequence[Entry], model: Model) -> list[EarlierPoint]:
    """The points of this model at which the calls would be made."""
    points = []
    calls: Counter[tuple[int, int]] = Counter()
    counts: Counter[int] = Counter()
    for entry in entries:
        point = None if entry.call.low_fidelity else _point_of(entry, model)
        if point is not None:
            [key] = model.space.keys(point[None])
            calls[key, entry.call.box] += 1
            # The calls of several black boxes at one point are one evaluation.
            if calls[key, entry.call.box] > counts[key]:
                counts[key] += 1
                points.append(EarlierPoint(point.tolist(), key, entry.step))
    return points


def as_listed(entries: Sequence[Entry], model: Model) -> list[Entry]:
    """The entries, with each size that is a catalogue's but for roundoff exactly as listed."""
    exact = []
    for entry in entries:
        inputs = list(entry.call.inputs)
        for position, (_, column) in model.boxes[entry.call.box].listed.items():
            values = distinct(column)
            for option in positions_of(inputs[position], values)[:1]:
                inputs[position] = values[option]
        exact.append(entry._replace(call=entry.call._replace(inputs=tuple(inputs))))
    return exact


def _point_of(entry: Entry, model: Model) -> np.ndarray | None:
    configuration = model.configuration_named(entry.point)
    if configuration is None or entry.call.box not in configuration.numbers:
        return None
    space = configuration.space
    box = configuration.problem.boxes[configuration.numbers.index(entry.call.box)]
    point = space.point(entry.point)
    for slot, value in zip(box.slots, entry.call.inputs):
        if slot is not None and slot < space.n:
            point[slot] = value
    # What the function received names the option, however the model was written then.
    received: dict[int, list[tuple[float, Sequence[float]]]] = {}
    for position, (axis, column) in box.listed.items():
        received.setdefault(axis, []).append((entry.call.inputs[position], column))
    for axis, columns in received.items():
        options = fitting_options(columns)
        point[axis] = point[axis] if point[axis] in options else min(options, default=np.nan)
    constants = set(range(len(box.slots))).difference(box.varying)
    same_constants = all(box.port.inputs[i] == entry.call.inputs[i] for i in constants)
    if not same_constants or not space.contains(point):
        return None
    return np.array(configuration.lift(point.tolist()))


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
