"""Bounds that the constraints imply."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException, IntervalException
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.fbbt.fbbt import FBBTException, fbbt

from pyomo_blackbox.problem.reading.algebra import Algebra, constraint_block
from pyomo_blackbox.problem.reading.expressions import linear_terms
from pyomo_blackbox.subsolvers import Program, Status

Bounds = tuple[np.ndarray, np.ndarray]


def bounds_of_inputs(algebra: Algebra, inputs: Sequence[int]) -> Bounds | None:
    """Bounds of all variables, with the missing ones of ``inputs`` derived where they can be.

    None means that the constraints contradict each other.
    """
    lower, upper = algebra.lower.copy(), algebra.upper.copy()
    _apply_single_variable_rows(algebra, set(inputs), lower, upper)
    missing = [i for i in inputs if not np.isfinite(upper[i] - lower[i])]
    if missing:
        propagated = propagate(algebra)
        if propagated is None:
            return None
        for own, derived in zip((lower, upper), propagated):
            own[missing] = np.where(np.isfinite(own), own, derived)[missing]
        missing = [i for i in missing if not np.isfinite(upper[i] - lower[i])]
    if missing and not _apply_linear_programs(algebra, missing, lower, upper):
        return None
    lower = np.where(algebra.integer, np.ceil(lower - 1e-9), lower)
    upper = np.where(algebra.integer, np.floor(upper + 1e-9), upper)
    if (lower - upper > 1e-12 * np.abs(upper)).any():
        return None
    return np.minimum(lower, upper), upper


def propagate(algebra: Algebra) -> Bounds | None:
    """Interval propagation through every row. None proves that no point is feasible."""
    block = constraint_block("propagation", algebra.rows)
    original = [var.bounds for var in algebra.x]
    try:
        with LoggingIntercept(module="pyomo"):
            fbbt(block)
    except InfeasibleConstraintException:
        return None
    except (FBBTException, IntervalException, ArithmeticError, ValueError, RecursionError):
        pass  # An operator has no interval rule. What was tightened so far still holds.
    finally:
        lower = np.array([-math.inf if var.lb is None else var.lb for var in algebra.x], float)
        upper = np.array([math.inf if var.ub is None else var.ub for var in algebra.x], float)
        for var, bounds in zip(algebra.x, original):
            var.bounds = bounds
    return lower, upper


def _apply_single_variable_rows(
    algebra: Algebra, inputs: set[int], lower: np.ndarray, upper: np.ndarray
) -> None:
    for row in algebra.rows:
        if len(row.variables) == 1 and row.variables[0] in inputs:
            constant, slopes = linear_terms(row.body) or (0, {})
            for i, slope in slopes.items():
                low, high = sorted(((row.lower - constant) / slope, (row.upper - constant) / slope))
                lower[i], upper[i] = max(lower[i], low), min(upper[i], high)


def _apply_linear_programs(
    algebra: Algebra, missing: Sequence[int], lower: np.ndarray, upper: np.ndarray
) -> bool:
    """Minimize and maximize each variable over the linear rows. False if they are infeasible."""
    block = constraint_block("extent", [r for r in algebra.rows if linear_terms(r.body)])
    block.direction = pyo.Param(missing, mutable=True, initialize=0)
    block.extent = pyo.Objective(expr=sum(block.direction[i] * algebra.x[i] for i in missing))
    program = Program(block)
    for i in missing:
        for direction, bound in ((1, lower), (-1, upper)):
            if not math.isfinite(bound[i]):
                block.direction[i] = direction
                solution = program.solve(relax_integers=True)
                if solution.status is Status.INFEASIBLE:
                    return False
                if solution.status is Status.OPTIMAL:
                    bound[i] = solution[algebra.x[i]]
        block.direction[i] = 0
    return True
