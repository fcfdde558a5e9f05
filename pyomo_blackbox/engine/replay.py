"""Going on from a journal.

A run is deterministic, so the same script proposes the journal's points again, and is served
their results at the usual charge. Once it proposes others, what is left of the journal becomes
samples, its half-simulated points are finished first, and the method starts anew.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.engine.ledger import Ledger
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.engine.trial import Trial
from pyomo_blackbox.problem import Model
from pyomo_blackbox.problem.axes import distinct, fitting_options
from pyomo_blackbox.simulation.journal import Entry
from pyomo_blackbox.wiring import positions_of


class EarlierPoint(NamedTuple):
    """A point of a journal or of earlier data.

    ``failed`` marks one that is known to have failed, though no call of it may say so.
    """

    values: list[float]
    key: int
    step: str
    failed: bool = False


class Backlog:
    """Earlier points that are not yet samples. Their results wait among the requests.

    ``unfinished`` are those that ``absorb`` left out, each with the black boxes that it lacks.
    """

    def __init__(self, ledger: Ledger, points: Sequence[EarlierPoint]) -> None:
        self._ledger, self._points = ledger, list(points)
        self._counts = Counter(point.key for point in points)
        self.unfinished: list[tuple[EarlierPoint, list[int]]] = []
        self.coordinates = {point.key: point.values for point in points}

    def follow(self, points: np.ndarray) -> bool:
        """Take these points off the backlog. False if the run has left the recorded path."""
        if not self._counts:
            return True
        ledger = self._ledger
        keys = ledger.model.space.keys(points)
        if not ledger.model.noisy:
            keys = [key for key in dict.fromkeys(keys) if ledger.samples.find(key) is None]
        free = self._free_keys(points) if ledger.model.switches else set()
        proposed = Counter([key for key in keys if key not in free][: ledger.remaining()])
        if proposed - self._counts and self._counts - proposed:
            return False
        self._counts -= proposed
        return True

    def _free_keys(self, points: np.ndarray) -> set[int]:
        """Return the keys of the points that need only other flowsheets' calls.

        Such a point leaves no line in the journal.
        """
        ledger, free = self._ledger, set()
        for point, key in zip(points.tolist(), ledger.model.space.keys(points)):
            if key not in self._counts:
                trial = Trial(ledger.model, point, key, "")
                free |= {key} if trial.advance(ledger.requests, may_ask=False) else set()
                ledger.requests.put_back(trial.requests)
        return free

    def absorb(self) -> StopReason | None:
        """Make samples of the points that need no call. Returns the first reason to stop."""
        ledger, first_reason = self._ledger, None
        points, self._points, self._counts = self._points, [], Counter()
        for point in points:
            if not ledger.model.noisy and ledger.samples.find(point.key) is not None:
                continue
            trial = Trial(ledger.model, point.values, point.key, point.step)
            if not trial.advance(ledger.requests, may_ask=False):
                if not point.failed:
                    lacking = [
                        box for box in trial.configuration.numbers if trial.requests[box] is None
                    ]
                    self.unfinished.append((point, lacking))
                    ledger.requests.put_back(trial.requests)
                    continue
                trial.failed = True
                ledger.samples.failed_earlier.add(len(ledger.samples))
            if point.failed:  # The journal may hold the failure too, and name its black box.
                for request in filter(None, trial.requests):
                    request.is_free = True
            reason = ledger.record(trial)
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
