"""Going on from a journal.

A run is deterministic, so the same script proposes the journal's points again, and is served
their results at the usual charge. Once it proposes others, what is left of the journal becomes
samples and the method starts anew from those.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.engine.ledger import Ledger
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.problem import Problem
from pyomo_blackbox.simulation.journal import Entry


class Diverged(Exception):
    """The method has left the path that the journal recorded."""


class _Point(NamedTuple):
    values: list[float]
    key: int
    step: str


class Backlog:
    """The points of a journal that have not been replayed yet."""

    def __init__(self, ledger: Ledger, entries: Sequence[Entry]) -> None:
        self._ledger = ledger
        self._points: list[_Point] = []
        problem = ledger.problem
        calls: Counter[tuple[int, int]] = Counter()
        self._counts: Counter[int] = Counter()
        for entry in entries:
            ledger.caller.enqueue(entry.call, entry.result)
        for entry in entries:
            point = None if entry.call.low_fidelity else _point_of(entry, problem)
            if point is not None:
                [key] = problem.space.keys(point[None])
                calls[key, entry.call.box] += 1
                # The calls of several black boxes at one point are one evaluation.
                if calls[key, entry.call.box] > self._counts[key]:
                    self._counts[key] += 1
                    self._points.append(_Point(point.tolist(), key, entry.step))

    def follow(self, points: np.ndarray) -> None:
        """Take these points off the backlog, or raise Diverged."""
        if not self._counts:
            return
        ledger = self._ledger
        keys = ledger.problem.space.keys(points)
        if not ledger.problem.noisy:
            keys = [key for key in dict.fromkeys(keys) if ledger.samples.find(key) is None]
        proposed = Counter(keys[: ledger.remaining])
        if proposed - self._counts and self._counts - proposed:
            raise Diverged
        self._counts -= proposed

    def absorb(self, free: bool = False) -> StopReason | None:
        """Make samples of the points not yet among them. Returns the first reason to stop."""
        ledger = self._ledger
        first_reason = None
        for point, key, step in self._points:
            if (
                ledger.problem.noisy or ledger.samples.find(key) is None
            ) and ledger.caller.is_ready(point):
                _, reason = ledger.record(point, key, step, free=free)
                # Old failures and stalls say nothing about the method that starts now.
                if reason not in (StopReason.STALL, StopReason.ALL_FAILED):
                    first_reason = first_reason or reason
        self._points, self._counts = [], Counter()
        return first_reason


def _point_of(entry: Entry, problem: Problem) -> np.ndarray | None:
    """The point of this model at which the call would be made, if there is one."""
    space, box = problem.space, problem.boxes[entry.call.box]
    point = np.array([entry.point.get(name, np.nan) for name in space.names], dtype=float)
    for slot, value in zip(box.slots, entry.call.inputs):
        if slot is not None and slot < space.n:
            point[slot] = value
    constants = [i for i in range(len(box.slots)) if i not in box.varying]
    same_constants = all(box.port.inputs[i] == entry.call.inputs[i] for i in constants)
    return point if same_constants and space.contains(point) else None
