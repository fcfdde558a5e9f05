"""Whether the algebra can hold for any outputs at all: asked before the first call."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_blackbox.problem.completion.elastic import elastic_block, random_starts, usable_start
from pyomo_blackbox.problem.reading.algebra import Algebra, Row, constraint_block, violations
from pyomo_blackbox.problem.reading.bounds import propagate
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Status

_SCREENED_NUMBERS = 200_000
_STARTS = 12
_MANY_VARIABLES = 500


def find_contradiction(
    algebra: Algebra, tolerance: float, rng: np.random.Generator, proven: bool
) -> dict[str, float] | None:
    """The broken rows at the least infeasible point, or None if the rows may hold.

    Linear rows are decided by HiGHS. Nonlinear ones count as contradictory when intervals prove
    it, or when IPOPT ends at a positive least violation from every one of several starts.
    """
    rows = algebra.rows
    if not rows:
        return None
    bodies = CompiledExpressions([row.body for row in rows], algebra.x)
    starts = _best_starts(algebra, bodies, rng)
    if not proven and violations(rows, bodies.values(starts[0])).max() <= tolerance:
        return None
    strict = Program(constraint_block("feasibility", rows))
    status = strict.solve(start=starts[0][[var.index() for var in strict.variables]]).status
    constants_hold = all(
        r.lower - tolerance <= r.body <= r.upper + tolerance for r in rows if not r.variables
    )
    if not proven and constants_hold and status in (Status.OPTIMAL, Status.FEASIBLE):
        return None
    if strict.is_linear or len(algebra.x) > _MANY_VARIABLES:
        starts = starts[:1]
    least, settled = _least_violations(algebra, bodies, starts, tolerance)
    if not proven and least.max() <= tolerance:
        return None
    settled = settled and (strict.is_linear or len(starts) == _STARTS)
    if proven or settled or not constants_hold or propagate(algebra) is None:
        return worst_rows(rows, least, tolerance)
    return None


def worst_rows(rows: Sequence[Row], amounts: np.ndarray, tolerance: float) -> dict[str, float]:
    """The names and violations of the few rows that are broken most."""
    worst = np.argsort(-np.nan_to_num(amounts, nan=np.inf), kind="stable")[:5]
    return {rows[i].name: float(amounts[i]) for i in worst if not amounts[i] <= tolerance}


def _best_starts(
    algebra: Algebra, bodies: CompiledExpressions, rng: np.random.Generator
) -> np.ndarray:
    """The user's own values, then the random points that break the rows least."""
    own = usable_start(algebra.initial, algebra.lower, algebra.upper)
    size = len(algebra.x) + len(algebra.rows)
    count = 0 if len(algebra.x) > _MANY_VARIABLES else min(2000, _SCREENED_NUMBERS // size)
    points = np.vstack([own, random_starts(rng, count, own, algebra.lower, algebra.upper)])
    points = np.where(algebra.integer, np.rint(points), points)
    worst = violations(algebra.rows, bodies.batch_values(points)).max(axis=1)
    worst[0] *= 1e-6  # An initialized model is a far better start than its violation suggests.
    return points[np.argsort(worst, kind="stable")[:_STARTS]]


def _least_violations(
    algebra: Algebra, bodies: CompiledExpressions, starts: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """The smallest violations found, and whether most of the solves converged."""
    program = Program(elastic_block(algebra.rows))
    own = [p for p, var in enumerate(program.variables) if var.parent_block() is algebra.model]
    indices = [program.variables[position].index() for position in own]
    least = np.nan_to_num(violations(algebra.rows, bodies.values(starts[0])), nan=np.inf)
    converged = 0
    for point in starts.copy():
        start = np.zeros(len(program.variables))
        start[own] = point[indices]
        solution = program.solve(start=start)
        converged += solution.status is Status.OPTIMAL
        if solution.ok:
            point[indices] = solution.x[own]
            least = min(least, violations(algebra.rows, bodies.values(point)), key=np.sum)
        if least.max() <= tolerance:
            break
    return least, converged > len(starts) / 2
