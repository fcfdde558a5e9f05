"""Going on from earlier points.

A search is deterministic, so the same script proposes the journal's points again, and is served
their results, edits and abandonments at the usual charge. Once it proposes others, what is left of
the journal becomes samples, its half-simulated points are finished first, and the search begins
anew. The journal says where, so that the next run need only follow it from there.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.engine.evaluations import Evaluations
from pyomo_blackbox.engine.requests import PendingPoint
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.model import Model
from pyomo_blackbox.model.variables import distinct
from pyomo_blackbox.simulation.journal_lines import ADDED, Entry
from pyomo_blackbox.wiring import positions_of


class EarlierPoint(NamedTuple):
    """A point of a journal or of earlier data.

    ``failed`` marks one that is known to have failed, though no call of it may say so. ``begun``
    and ``ended`` are the places of its first and last line; the latter is infinite if it is open.
    """

    values: list[float]
    key: int
    step: str
    failed: bool = False
    begun: int = 0
    ended: float = 0


class Replay:
    """Earlier points that have not begun in this run. Their results wait among the requests.

    ``unfinished`` are those that ``absorb`` left out, each with the black boxes that it lacks.
    """

    def __init__(self, evaluations: Evaluations, points: Sequence[EarlierPoint]) -> None:
        self._evaluations, self._left = evaluations, dict(enumerate(points))
        self._places: defaultdict[int, deque[int]] = defaultdict(deque)
        for place, point in self._left.items():
            self._places[point.key].append(place)
        self.unfinished: list[tuple[EarlierPoint, list[int]]] = []
        self.coordinates = {point.key: point.values for point in points}

    def __len__(self) -> int:
        return len(self._left)

    def take(self, key: int) -> EarlierPoint | None:
        """Remove the first point with this key, and return it."""
        places = self._places.get(key)
        return self._left.pop(places.popleft()) if places else None

    def take_all(self) -> list[EarlierPoint]:
        points, self._left = list(self._left.values()), {}
        self._places.clear()
        return points

    def timeline(self) -> list[tuple[EarlierPoint, bool]]:
        """Return each point when it begins and, with True, when it ends, in the journal's order."""
        points = self._left.values()
        events = [(p.begun, False, p) for p in points]
        events += [(int(p.ended), True, p) for p in points if p.ended < math.inf]
        return [(point, is_end) for _, is_end, point in sorted(events, key=lambda e: e[:2])]

    def holds(self, points: np.ndarray) -> bool:
        """Whether a run that proposes these points next is still on the recorded path."""
        if not self._left:
            return True
        evaluations = self._evaluations
        rows = list(zip(evaluations.model.space.keys(points), points.tolist()))
        if not evaluations.model.noisy:
            rows = [row for row in dict(rows).items() if evaluations.samples.find(row[0]) is None]
        keys = [key for key, point in rows if self._places.get(key) or not self.is_free(point, key)]
        proposed = Counter(keys[: evaluations.remaining()])
        shared = sum(min(count, len(self._places.get(key, ()))) for key, count in proposed.items())
        return shared in (proposed.total(), len(self._left))

    def is_free(self, point: list[float], key: int) -> bool:
        """Whether a point needs only other flowsheets' calls, or repeats an edited one.

        Such a point leaves no line in the journal.
        """
        model, requests = self._evaluations.model, self._evaluations.requests
        if not (model.switches or requests.has_edits):
            return False
        evaluation = PendingPoint(model, point, key, "")
        is_free = evaluation.advance(requests, may_ask=False)
        evaluation.put_back(requests)
        return is_free

    def absorb(self) -> StopReason | None:
        """Make samples of the points that need no call. Returns the first reason to stop."""
        evaluations, first_reason = self._evaluations, None
        for point in self.take_all():
            is_known = evaluations.samples.find(point.key) is not None
            if is_known and not (evaluations.model.noisy or point.key in evaluations.edited):
                continue
            evaluation = begin(evaluations, point)
            if not evaluation.advance(evaluations.requests, may_ask=False):
                if not point.failed:
                    numbers = evaluation.configuration.numbers
                    lacking = [box for box in numbers if evaluation.requests[box] is None]
                    self.unfinished.append((point, lacking))
                    evaluation.put_back(evaluations.requests)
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


def begin(evaluations: Evaluations, point: EarlierPoint) -> PendingPoint:
    """Return an earlier point on its way. One that was added may lie outside the space."""
    evaluation = PendingPoint(evaluations.model, point.values, point.key, point.step)
    if evaluations.requests.has_edits:
        evaluation.move_to(np.array(evaluation.configuration.own(point.values)))
    return evaluation


def points_of(entries: Sequence[Entry], model: Model) -> list[EarlierPoint]:
    """The points of this model at which the calls would be requested."""
    points: list[EarlierPoint] = []
    calls: Counter[tuple[int, int]] = Counter()
    places: defaultdict[int, list[int]] = defaultdict(list)
    for entry in entries:
        if entry.call.low_fidelity or (point := _point_of(entry, model)) is None:
            continue
        [key] = model.space.keys(point[None])
        calls[key, entry.call.box] += not entry.is_moved
        own, count = places[key], calls[key, entry.call.box]
        # The calls of several black boxes at one point are one evaluation.
        if count > len(own):
            own.append(len(points))
            times = entry.begun, entry.ended
            points.append(EarlierPoint(point.tolist(), key, entry.step, False, *times))
        elif own:
            place = own[-1 if entry.is_moved else count - 1]
            points[place] = points[place]._replace(ended=max(points[place].ended, entry.ended))
    return points


def as_listed(entries: Sequence[Entry], model: Model) -> list[Entry]:
    """The entries, with each size that is a catalogue's but for roundoff exactly as listed."""
    exact = []
    for entry in entries:
        if not (listed := model.boxes[entry.call.box].listed):
            exact.append(entry)
            continue
        inputs = list(entry.call.inputs)
        for position, (_, column) in listed.items():
            values = distinct(column)
            for option in positions_of(inputs[position], values)[:1]:
                inputs[position] = values[option]
        exact.append(entry._replace(call=entry.call._replace(inputs=tuple(inputs))))
    return exact


def _point_of(entry: Entry, model: Model) -> np.ndarray | None:
    configuration = model.configuration_named(entry.point)
    if configuration is None or entry.call.box not in configuration.numbers:
        return None
    space, inputs = configuration.space, entry.request.inputs
    box = configuration.problem.boxes[configuration.numbers.index(entry.call.box)]
    point = space.point(entry.point)
    if not entry.is_moved:
        point = configuration.problem.sequence.with_inputs(point, box, inputs)
    is_users = entry.step == ADDED or entry.asked is not None
    is_kept = np.isfinite(point).all() if is_users else space.contains(point)
    if not (is_kept and box.has_constants_of(inputs)):
        return None
    return np.array(configuration.lift(point.tolist()))
