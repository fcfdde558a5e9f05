"""A program with all of its data read: what the subsolvers are given, and how they are judged."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.compiled import CompiledExpressions, Point
from pyomo_blackbox.subsolvers.derivatives.graph import LEAF, SUM
from pyomo_blackbox.subsolvers.solution import Status

_ROUNDOFF = 1e-13  # Of the size of a row's terms: no solver can meet the row more closely.
_SLACK = 10  # A point may miss a row by this many tolerances.
_WIDE = 1e9  # Bounds further apart than this say nothing about where to start.
# Beyond these, the absolute tolerances of HiGHS and SCIP make their verdicts doubtful.
LARGE, WIDEST_RATIO = 1e9, 1e7
_FAR = (1e20, 1e40, 1e60)  # Distances along a ray, in sizes of the point that it leaves.


@dataclass(frozen=True)
class Outcome:
    """A subsolver's status and last point. ``proven`` says that the status holds globally."""

    status: Status
    point: Point
    message: str
    proven: bool = False


@dataclass(frozen=True)
class Instance:
    """A program with all of its data read, as the subsolvers are given it.

    Minimize ``sign`` times the first of ``functions``; the others are the rows.
    """

    functions: CompiledExpressions
    sign: float
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integers: np.ndarray
    start: np.ndarray
    tolerance: float
    max_iterations: int
    ipopt_options: Mapping[str, Any]

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def at(self, x: np.ndarray) -> Point:
        return self.functions.at(self.clip(x))

    def relaxed(self) -> Instance:
        return replace(self, integers=np.zeros_like(self.integers))

    def with_integers_at(self, x: np.ndarray) -> Instance:
        """The continuous program that starts at ``x``, whose integers are fixed at the nearest."""
        x = self.clip(np.where(self.integers, np.round(x) + 0.0, x))
        lower, upper = np.where(self.integers, x, [self.lower, self.upper])
        return replace(self.relaxed(), lower=lower, upper=upper, start=x)

    def cost(self, point: Point) -> float:
        return self.sign * float(point.values[0])

    def violations(self, point: Point) -> np.ndarray:
        """By row; infinite where a row has no finite value."""
        rows = point.values[1:]
        excess = np.maximum(np.maximum(self.row_lower - rows, rows - self.row_upper), 0.0)
        return np.where(np.isfinite(rows) & ~np.isnan(excess), excess, math.inf)

    def broken_rows(self, point: Point, roundoff: float = _ROUNDOFF) -> np.ndarray:
        violations = self.violations(point)
        broken = violations > _SLACK * self.tolerance
        if not broken.any():
            return broken
        # A big-M times a whole number is exact, and excuses nothing.
        sizes = point.term_sizes(~self.integers & (self.lower < self.upper))[1:]
        return violations > _SLACK * self.tolerance + roundoff * sizes

    def accepts(self, point: Point) -> bool:
        is_defined = math.isfinite(point.values[0]) and not self._has_pole(
            point, self.integers | (self.lower == self.upper)
        )
        return is_defined and not self.broken_rows(point).any()

    def accepts_values(self, values: np.ndarray) -> np.ndarray:
        """Which points of a lattice meet the rows, by a row of the functions' values for each."""
        excess = np.maximum(self.row_lower - values[:, 1:], values[:, 1:] - self.row_upper)
        return np.isfinite(values).all(axis=1) & (excess <= _SLACK * self.tolerance).all(axis=1)

    def is_undefined(self) -> bool:
        """Whether the variables that the bounds fix leave a function without a value."""
        return self._has_pole(self.at(self.start), self.lower == self.upper)

    def _has_pole(self, point: Point, among: np.ndarray) -> bool:
        """Whether an operator has no value, of those that depend on some variables alone.

        The functions can still have one, as exp(-1 / n) has at zero, but Pyomo would raise there.
        """
        graph, nodes = self.functions.graph, point.nodes
        if np.isfinite(nodes).all() or "if" in graph.operators:
            return False
        is_other = graph.depends_on(~among)
        return any(
            not is_other[node] and (np.isnan(nodes[node]) or 0 in nodes[list(graph.args[node])])
            for node in np.flatnonzero(~np.isfinite(nodes))
            if graph.operators[node] not in (LEAF, SUM)
        )

    def falls_without_end(self, point: Point, direction: np.ndarray) -> bool:
        """Whether a ray from a feasible point stays feasible while its cost falls ever on."""
        is_open = np.isinf(np.where(direction > 0, self.upper, self.lower))
        direction = np.where(is_open, direction, 0.0)
        if not direction.any() or not self.accepts(point):
            return False
        direction = direction / np.abs(direction).max()
        size = max(np.abs(point.x).max(), 1.0)
        for negligible in (0.0, 1e-12, 1e-6):  # Small entries may be the ray's, or its error.
            ray = np.where(np.abs(direction) > negligible, size * direction, 0.0)
            far = [self.at(point.x + distance * ray) for distance in _FAR]
            a, b, c = map(self.cost, far)
            falls = c == -math.inf or b - c >= 0.99 * (a - b) > 0
            if falls and not any(self.broken_rows(each, 1e-11).any() for each in far):
                return True
        return False

    def stop(self, status: Status, message: str, proven: bool = False) -> Outcome:
        """An outcome for a solve that has no iterate of its own."""
        return Outcome(status, self.at(self.start), message, proven)

    def judge_only_point(self) -> Outcome:
        """The outcome when the bounds leave nothing to choose."""
        point = self.at(self.start)
        if not np.isfinite(point.values).all():
            return Outcome(Status.FAILED, point, "A function has no value at the only point.")
        if self.accepts(point):
            return Outcome(Status.OPTIMAL, point, "The only point is feasible.", True)
        return Outcome(Status.INFEASIBLE, point, "The only point breaks a constraint.", True)


def better(instance: Instance, first: Outcome, second: Outcome) -> Outcome:
    """The lower cost or else the smaller violation. A verdict wins a near tie, then ``first``."""

    def rank(outcome: Outcome) -> tuple[int, float]:
        if outcome.status is Status.UNBOUNDED:
            return 0, 0.0
        if outcome.status.ok:
            bonus = instance.tolerance * ((outcome.status is Status.OPTIMAL) + outcome.proven)
            cost = instance.cost(outcome.point)
            return 1, cost - 100 * bonus * abs(cost) - bonus
        violation = instance.violations(outcome.point).max(initial=0.0)
        return (3 - outcome.proven if outcome.status is Status.INFEASIBLE else 4), violation

    return min(first, second, key=rank)


def spread(size: int, draw: int) -> np.ndarray:
    """Irregular fractions in (0, 1), from the golden ratio: they avoid symmetric points."""
    return ((np.arange(size) + 1.0) * (draw + 1) * 0.6180339887498949 + 0.37 * draw) % 1.0


def inside(lower: np.ndarray, upper: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The point at ``fractions`` of the box, or near zero where the box is open."""
    wide = ~(upper - lower <= _WIDE)
    low = np.where(wide, np.maximum(lower, np.minimum(0.0, upper - 2.0)), lower)
    high = np.where(wide, np.minimum(upper, low + 2.0), upper)
    return low + fractions * (high - low)
