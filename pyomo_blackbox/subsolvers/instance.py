"""A program with all of its data read: what the subsolvers are given, and how they are judged."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.compiled import CompiledExpressions, Point
from pyomo_blackbox.subsolvers.solution import Status

_ROUNDOFF = 1e-13  # Of the size of a row's terms: no solver can meet the row more closely.
_SLACK = 10  # A point may miss a row by this many tolerances.
_WIDE = 1e9  # Bounds further apart than this say nothing about where to start.


@dataclass(frozen=True)
class Outcome:
    status: Status
    point: Point
    message: str


@dataclass(frozen=True)
class Instance:
    """Minimize ``sign`` times the first of ``functions``; the others are the rows."""

    functions: CompiledExpressions
    sign: float
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    tolerance: float
    max_iterations: int
    ipopt_options: Mapping[str, Any]

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def at(self, x: np.ndarray) -> Point:
        return self.functions.at(self.clip(x))

    def cost(self, point: Point) -> float:
        return self.sign * float(point.values[0])

    def violations(self, point: Point) -> np.ndarray:
        """By row; infinite where a row has no finite value."""
        rows = point.values[1:]
        excess = np.maximum(np.maximum(self.row_lower - rows, rows - self.row_upper), 0.0)
        return np.where(np.isfinite(rows) & ~np.isnan(excess), excess, math.inf)

    def broken_rows(self, point: Point) -> np.ndarray:
        violations = self.violations(point)
        broken = violations > _SLACK * self.tolerance
        if not broken.any():
            return broken
        plan = self.functions.jacobian_plan
        terms = np.abs(point.jacobian * point.x[plan.columns])
        terms[~np.isfinite(terms)] = 0.0
        sizes = np.bincount(plan.rows, terms, len(point.values))[1:]
        return violations > _SLACK * self.tolerance + _ROUNDOFF * sizes

    def accepts(self, point: Point) -> bool:
        return math.isfinite(point.values[0]) and not self.broken_rows(point).any()

    def stop(self, status: Status, message: str) -> Outcome:
        """An outcome for a solve that has no iterate of its own."""
        return Outcome(status, self.at(self.start), message)

    def judge_only_point(self) -> Outcome:
        """The outcome when the bounds leave nothing to choose."""
        point = self.at(self.start)
        if not np.isfinite(point.values).all():
            return Outcome(Status.FAILED, point, "A function has no value at the only point.")
        if self.accepts(point):
            return Outcome(Status.OPTIMAL, point, "The only point is feasible.")
        return Outcome(Status.INFEASIBLE, point, "The only point breaks a constraint.")


def spread(size: int, draw: int) -> np.ndarray:
    """Irregular fractions in (0, 1), from the golden ratio: they avoid symmetric points."""
    return ((np.arange(size) + 1.0) * (draw + 1) * 0.6180339887498949 + 0.37 * draw) % 1.0


def inside(lower: np.ndarray, upper: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The point at ``fractions`` of the box, or near zero where the box is open."""
    wide = ~(upper - lower <= _WIDE)
    low = np.where(wide, np.maximum(lower, np.minimum(0.0, upper - 2.0)), lower)
    high = np.where(wide, np.minimum(upper, low + 2.0), upper)
    return low + fractions * (high - low)
