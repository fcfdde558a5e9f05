"""Whether the algebra can hold for any outputs at all: asked before the first call."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_blackbox.problem.completion.elastic import elastic_block, random_starts, usable_start
from pyomo_blackbox.problem.reading.algebra import (
    Algebra,
    Row,
    add_rows,
    constraint_block,
    violations,
)
from pyomo_blackbox.problem.reading.bounds import intervals_of, loosened
from pyomo_blackbox.problem.reading.expressions import linear_terms
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Solution, Status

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
