"""What the algebra shows before any call: the bounds that it implies, or a contradiction."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox.model.algebra import (
    Algebra,
    Row,
    add_rows,
    constraint_block,
    elastic_block,
    limits_of,
    random_starts,
    usable_start,
    violations,
)
from pyomo_blackbox.model.expressions import linear_terms
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Solution, Status, until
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


_SCREENED_NUMBERS = 200_000
_MANY_VARIABLES = 500
_MAX_NODES = 20  # A contradiction that takes a long search to prove is left to the run.


def find_contradiction(
    algebra: Algebra, tolerance: float, rng: np.random.Generator, proven: bool
) -> dict[str, float] | None:
    """The broken rows at the least infeasible point, if it is proven that no point is feasible.

    The proof is HiGHS's, of the linear rows, or one by intervals. That IPOPT finds no feasible
    point proves nothing: it stalls wherever a row is flat.
    """
    if not algebra.rows:
        return None
    rows = algebra.rows + algebra.definitions
    bodies = CompiledExpressions([row.body for row in rows], algebra.x)
    start = _best_start(algebra, bodies, rng)
    at_start = np.nan_to_num(violations(rows, bodies.values(start)), nan=np.inf)
    if not proven and (
        at_start.max() <= tolerance or not _is_contradictory(algebra, tolerance, start)
    ):
        return None
    block = elastic_block(algebra.rows)
    add_rows(block, "definitions", algebra.definitions)
    elastic = Program(block)
    solution = _solve(algebra, elastic, start)
    least = violations(rows, bodies.values(_point(algebra, elastic, solution, start)))
    return worst_rows(rows, min(at_start, least, key=np.sum), tolerance)


def worst_rows(rows: Sequence[Row], amounts: np.ndarray, tolerance: float) -> dict[str, float]:
    """The names and violations of the few rows that are broken most."""
    worst = np.argsort(-np.nan_to_num(amounts, nan=np.inf), kind="stable")[:5]
    return {rows[i].name: float(amounts[i]) for i in worst if not amounts[i] <= tolerance}


def _is_contradictory(algebra: Algebra, tolerance: float, start: np.ndarray) -> bool:
    rows = loosened(algebra.rows, tolerance) + algebra.definitions
    if not all(row.lower <= row.body <= row.upper for row in rows if not row.variables):
        return True
    linear = [row for row in rows if linear_terms(row.body)]
    solution = _solve(algebra, Program(constraint_block("linear rows", linear)), start)
    if solution.status is Status.INFEASIBLE and solution.proven:
        return True
    if solution.ok and len(linear) == len(rows):
        return False
    if not algebra.integer.any():  # A feasible point saves the search for a proof.
        program = Program(constraint_block("feasibility", algebra.rows))
        if _solve(algebra, program, start).ok:
            return False
    return intervals_of(algebra, rows).excludes(algebra.lower, algebra.upper)


def _best_start(
    algebra: Algebra, bodies: CompiledExpressions, rng: np.random.Generator
) -> np.ndarray:
    """The user's own values, or a random point that breaks the rows far less."""
    own = usable_start(algebra.initial, algebra.lower, algebra.upper)
    size = len(algebra.x) + len(algebra.rows)
    count = 0 if len(algebra.x) > _MANY_VARIABLES else min(2000, _SCREENED_NUMBERS // size)
    points = np.vstack([own, random_starts(rng, count, own, algebra.lower, algebra.upper)])
    points = np.where(algebra.integer, np.rint(points), points)
    worst = violations(algebra.rows + algebra.definitions, bodies.batch_values(points)).max(axis=1)
    worst[0] *= 1e-6  # An initialized model is a far better start than its violation suggests.
    return points[np.nan_to_num(worst, nan=np.inf).argmin()]


def _solve(algebra: Algebra, program: Program, point: np.ndarray) -> Solution:
    """Variables that are not the algebra's, which are slacks, start at zero."""
    start = [
        point[v.index()] if v.parent_block() is algebra.model else 0 for v in program.variables
    ]
    return program.solve(start=start, max_nodes=_MAX_NODES)


def _point(algebra: Algebra, program: Program, solution: Solution, start: np.ndarray) -> np.ndarray:
    point = start.copy()
    for var, value in zip(program.variables, solution.x):
        if var.parent_block() is algebra.model:
            point[var.index()] = value
    return point
