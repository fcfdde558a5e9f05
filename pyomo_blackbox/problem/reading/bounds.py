"""Bounds that the constraints imply. No feasible point lies outside them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox.problem.reading.algebra import Algebra, Row, constraint_block, limits_of
from pyomo_blackbox.problem.reading.expressions import linear_terms
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Status, until
from pyomo_blackbox.subsolvers.intervals import ROUNDOFF, Bounds, Intervals

_VAST = 1e6  # A range this wide may only stand for "no bound", so all rows are asked about it.
_NARROWER = 100  # A declared range gives way to a derived one that is this many times narrower.
_LAST_DIGITS = 1e-15


def bounds_of_inputs(algebra: Algebra, inputs: Sequence[int], tolerance: float) -> Bounds | None:
    """Bounds of all variables. Those of ``inputs`` are derived where missing or far too wide.

    None proves that no point meets the rows within ``tolerance``.
    """
    # A deadline must not turn a bound that follows from the rows into a missing one.
    with until(None), np.errstate(all="ignore"):
        exact = _derive(algebra, algebra.rows, list(inputs))
        return exact or _derive(algebra, loosened(algebra.rows, tolerance), list(inputs))


def loosened(rows: Sequence[Row], tolerance: float) -> list[Row]:
    """The rows as the user's tolerance lets them hold."""
    return [row.with_bounds(row.lower - tolerance, row.upper + tolerance) for row in rows]


def intervals_of(
    algebra: Algebra,
    rows: Sequence[Row],
    indices: Sequence[int] | None = None,
    roundoff: float = ROUNDOFF,
) -> Intervals:
    """Interval propagation through ``rows``, over all variables or those of ``indices``."""
    indices = list(range(len(algebra.x)) if indices is None else indices)
    bodies = CompiledExpressions([row.body for row in rows], algebra.variables(indices))
    lower, upper = limits_of(rows)
    return Intervals(bodies, lower, upper, algebra.integer[indices], roundoff)


def _derive(algebra: Algebra, rows: Sequence[Row], inputs: list[int]) -> Bounds | None:
    lower, upper = algebra.lower.copy(), algebra.upper.copy()
    is_input = set(inputs)
    if not _apply_single_variable_rows(algebra, rows, is_input, lower, upper):
        return None
    is_vast = (upper - lower)[inputs].max(initial=0) > _VAST
    asked = [row for row in rows if is_vast or not is_input.isdisjoint(row.variables)]
    derived = _propagate(algebra, asked, lower, upper)
    if derived is None:
        return None
    vast = [i for i in inputs if derived[1][i] - derived[0][i] > _VAST]
    if vast and not _apply_linear_programs(algebra, rows, vast, *derived):
        return None
    for i in inputs:
        low, high = derived[0][i], derived[1][i]
        if math.isinf(upper[i] - lower[i]):
            lower[i] = low if math.isinf(lower[i]) else lower[i]
            upper[i] = high if math.isinf(upper[i]) else upper[i]
        if upper[i] - lower[i] > _NARROWER * (high - low + algebra.integer[i]):
            lower[i], upper[i] = low, high
    is_one_value = np.isfinite(lower) & (upper - lower <= _LAST_DIGITS * np.abs(lower))
    return lower, np.where(is_one_value & ~algebra.integer, lower, upper)


def _propagate(
    algebra: Algebra, rows: Sequence[Row], lower: np.ndarray, upper: np.ndarray
) -> Bounds | None:
    """Bounds that allow for roundoff; but 10 and not 10.000000000001 where that is all they add."""
    safe = intervals_of(algebra, rows).narrow(lower, upper)
    if safe is None or np.array_equal(safe, (lower, upper)):
        return safe
    tidy = intervals_of(algebra, rows, roundoff=0.0).narrow(lower, upper) or safe
    sizes = np.nan_to_num(np.abs(safe), posinf=0).max(axis=0)
    is_close = (
        np.abs(np.subtract(tidy, safe)) <= 1e-10 * np.maximum(sizes, 1e-2)
    ) & ~algebra.integer
    low, high = np.where(is_close, tidy, safe) + 0.0
    return low, high


def _apply_single_variable_rows(
    algebra: Algebra, rows: Sequence[Row], inputs: set[int], lower: np.ndarray, upper: np.ndarray
) -> bool:
    """Make bounds of the linear rows of one input. False if one leaves it no value."""
    for row in rows:
        if len(row.variables) != 1 or row.variables[0] not in inputs:
            continue
        constant, coefficients = linear_terms(row.body) or (0, {})
        for i, slope in coefficients.items():
            ends = np.sort(np.array([row.lower - constant, row.upper - constant]) / slope)
            error = _LAST_DIGITS * (np.abs(ends) + abs(constant / slope)) * [-1, 1]
            if algebra.integer[i]:
                ends = np.array(
                    [np.ceil(ends[0] + error[0] - 1e-9), np.floor(ends[1] + error[1] + 1e-9)]
                )
                error[:] = 0
            if ends[0] > ends[1] or ends[0] + error[0] > upper[i] or ends[1] + error[1] < lower[i]:
                return False
            with_ends = slope * ends + constant
            if not row.is_equality:  # Division may round to the wrong side.
                is_outside = (with_ends < row.lower) | (with_ends > row.upper)
                ends = np.where(is_outside, ends - error / 2, ends)
                ends.sort()
            if not np.isnan(ends).any():
                lower[i], upper[i] = ends.clip(lower[i], upper[i]) + 0.0
    return True


def _apply_linear_programs(
    algebra: Algebra, rows: Sequence[Row], vast: list[int], lower: np.ndarray, upper: np.ndarray
) -> bool:
    """Minimize and maximize each variable over the linear rows. False if they are infeasible."""
    block = constraint_block("extent", [row for row in rows if linear_terms(row.body)])
    if not block.rows:
        return True
    block.direction = pyo.Param(vast, mutable=True, initialize=0)
    block.extent = pyo.Objective(expr=sum(block.direction[i] * algebra.x[i] for i in vast))
    program = Program(block)
    columns = [var.index() for var in program.variables]
    box = lower[columns], upper[columns]
    for i in vast:
        ends = [lower[i], upper[i]]
        for side, direction in enumerate((1, -1)):
            block.direction[i] = direction
            solution = program.solve(lower=box[0], upper=box[1], relax_integers=True)
            if solution.status is Status.INFEASIBLE and solution.proven:
                return False
            if solution.status is Status.OPTIMAL and (solution.proven or math.isinf(ends[side])):
                ends[side] = solution[algebra.x[i]]
        block.direction[i] = 0
        if algebra.integer[i]:
            ends = [np.ceil(ends[0] - 1e-6), np.floor(ends[1] + 1e-6)]
        lower[i], upper[i] = sorted(ends)
    return True
