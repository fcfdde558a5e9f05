"""A Pyomo block, compiled once and solved as often as its data changes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyomo.core import Constraint, LogicalConstraint, Objective, SOSConstraint

from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.subsolvers.branching import BranchAndBound
from pyomo_blackbox.subsolvers.deadline import seconds_left
from pyomo_blackbox.subsolvers.derivatives.compiled import CompiledExpressions, Vector
from pyomo_blackbox.subsolvers.highs import Highs
from pyomo_blackbox.subsolvers.instance import Instance, Outcome, better, inside, spread
from pyomo_blackbox.subsolvers.ipopt import solve_nonlinear
from pyomo_blackbox.subsolvers.singularities import solve_globally
from pyomo_blackbox.subsolvers.solution import Solution, Status

_LINEAR_NODES = 100  # A node of HiGHS costs a small fraction of a node over IPOPT.
_MOST_CHECKED_INTEGERS, _CHECKING_NODES = 24, 200  # For a second opinion on a doubtful verdict.
# A flowsheet with more is quick for IPOPT, and out of reach for a global solver.
_MOST_CURVED_EQUATIONS = 40


def _objective_of(block: Any) -> Any:
    objectives = list(block.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise ModelError(f"Only one objective may be active, but these are: {names}.")
    return objectives[0] if objectives else None


def _rows_of(block: Any) -> list[tuple[Any, Any, Any]]:
    for other in block.component_data_objects((SOSConstraint, LogicalConstraint), active=True):
        raise ModelError(f"{other.name} is a {other.ctype.__name__}: restate it as algebra.")
    rows = block.component_data_objects(Constraint, active=True)
    return [row.to_bounded_expression() for row in rows]


def _is_integer(var: Any) -> bool:
    if var.is_continuous():
        return False
    if not var.is_integer():
        raise ModelError(f"The domain of {var.name} is neither an interval nor a run of integers.")
    return True


def _bounds_of(var: Any) -> tuple[float, float]:
    try:
        lower, upper = var.bounds
    except (ArithmeticError, TypeError, ValueError):
        return math.nan, math.nan
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


class Program:
    """A Pyomo block, compiled once and solved as often as its data changes.

    The active constraints and the active objective, if there is one, of ``block``.

    Which Vars are fixed now is structure. Their values, mutable Params, bounds and starting
    values are data, read again at every solve. Only ``Solution.load`` writes to the block.
    """

    def __init__(self, block: Any) -> None:
        self._block = block  # Its Vars refer to it only weakly.
        objective, rows = _objective_of(block), _rows_of(block)
        self._sign = 1.0 if objective is None else float(objective.sense)
        bodies = [0.0 if objective is None else objective.expr, *(body for _, body, _ in rows)]
        self._functions = CompiledExpressions(bodies, None)
        ends = [-math.inf if low is None else low for low, _, _ in rows]
        ends += [math.inf if high is None else high for _, _, high in rows]
        self._row_bounds = CompiledExpressions(ends, [])
        self.variables = self._functions.variables
        self._columns = {id(var): column for column, var in enumerate(self.variables)}
        self._integers = np.array([_is_integer(var) for var in self.variables], dtype=bool)
        self.has_integers = bool(self._integers.any())
        degrees = self._functions.degrees
        self._suits_scip = True
        self.n_nodes = 0  # Of HiGHS, in the last solve of a linear program with integers.
        self.is_linear = bool(degrees.max() <= 1)
        self._is_quadratic = degrees[0] == 2 and degrees[1:].max(initial=0) <= 1

    @property
    def n_evaluations(self) -> int:
        """How often its functions have been evaluated, in all solves."""
        return self._functions.n_evaluations

    def index(self, var: Any) -> int:
        """The position of ``var`` in ``variables``."""
        if id(var) not in self._columns:
            raise KeyError(f"{var} is not a free variable of this program")
        return self._columns[id(var)]

    def solve(
        self,
        *,
        start: Vector | None = None,
        lower: Vector | None = None,
        upper: Vector | None = None,
        tolerance: float = 1e-8,
        max_iterations: int = 500,
        max_nodes: int = 1000,
        relax_integers: bool = False,
        globally: bool = False,
        gap: float = 0.0,
        ipopt_options: Mapping[str, Any] | None = None,
    ) -> Solution:
        """Solve with the present data, by the subsolver that suits the program.

        ``start``, ``lower`` and ``upper`` follow ``variables`` and override what they hold.

        With ``globally``, SCIP goes on where IPOPT's finding on a continuous program is local.
        With a ``gap``, integers within that share of the best objective will do, or those that our
        own tree has once it stalls, and no verdict is checked.
        A subsolver's failure is a status, never an exception.
        """
        integers = np.zeros_like(self._integers) if relax_integers else self._integers
        self._functions.refresh()
        self._row_bounds.refresh()
        with np.errstate(all="ignore"):
            row_lower, row_upper = self._row_bounds.values([]).reshape(2, -1)
            lower, upper = self._box(lower, upper, integers)
            instance = Instance(
                functions=self._functions,
                sign=self._sign,
                row_lower=row_lower,
                row_upper=row_upper,
                lower=lower,
                upper=upper,
                integers=integers,
                start=self._start(start, lower, upper, integers),
                tolerance=float(tolerance),
                max_iterations=int(max_iterations),
                ipopt_options=ipopt_options or {},
            )
            outcome = _refuse(instance) or self._dispatch(instance, max_nodes, globally, gap)
            violation = float(instance.violations(outcome.point).max(initial=0.0))
        objective, x = float(outcome.point.values[0]), outcome.point.x.copy()
        proven = outcome.proven or outcome.status is Status.UNBOUNDED
        return Solution(
            outcome.status,
            objective,
            x,
            violation,
            outcome.message,
            proven,
            self.variables,
            self._columns,
        )

    def _array(self, values: Any) -> np.ndarray:
        return np.array(values, dtype=float).reshape(len(self.variables))

    def _box(
        self, lower: Vector | None, upper: Vector | None, integers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if lower is None or upper is None:
            own = np.array([_bounds_of(var) for var in self.variables], dtype=float).reshape(-1, 2)
        low = self._array(own[:, 0] if lower is None else lower)
        high = self._array(own[:, 1] if upper is None else upper)
        low[integers] = np.ceil(low[integers] - 1e-9) + 0.0
        high[integers] = np.floor(high[integers] + 1e-9)
        within_roundoff = np.isfinite(low) & (np.abs(high - low) <= 1e-14 * np.abs(low))
        return low, np.where(within_roundoff, low, high)

    def _start(
        self, start: Vector | None, lower: np.ndarray, upper: np.ndarray, integers: np.ndarray
    ) -> np.ndarray:
        x = self._array([var.value for var in self.variables] if start is None else start)
        if not np.isfinite(x).all():
            near_middle = inside(lower, upper, 0.45 + 0.1 * spread(len(x), 0))
            x = np.where(np.isfinite(x), x, np.nan_to_num(near_middle))
        return np.fmin(np.fmax(np.where(integers, np.round(x), x), lower), upper)

    @cached_property
    def _highs(self) -> Highs:
        return Highs()

    def _dispatch(self, instance: Instance, max_nodes: int, globally: bool, gap: float) -> Outcome:
        if not seconds_left():
            return instance.stop(Status.FAILED, "The time is up.")
        if (instance.integers & (instance.lower < instance.upper)).any():
            return self._solve_mixed(instance, max_nodes, gap)
        local = self._solve_continuous(instance.relaxed(), insist=globally)
        if local.proven or not globally:
            return local
        instance = replace(instance, start=local.point.x)
        found = solve_globally(instance, self._solve_continuous, max_nodes)
        return local if found is None else better(instance, local, found)

    def _solve_mixed(self, instance: Instance, max_nodes: int, gap: float) -> Outcome:
        """Our own tree takes what SCIP cannot or is slow at, and checks a doubtful verdict."""
        tree = BranchAndBound(instance, partial(self._solve_continuous, insist=True), gap)
        first: Outcome | None = None
        if self.is_linear:
            highs = Highs(gap, is_plain=True) if gap else self._highs
            first = highs.solve_linear(instance, _LINEAR_NODES * max_nodes)
            self.n_nodes = highs.n_nodes
        elif self._suits_scip and _n_curved_equations(instance) <= _MOST_CURVED_EQUATIONS:
            first = solve_globally(instance, self._solve_continuous, max_nodes, not gap)
        if first is None:
            return tree.solve(max_nodes)
        is_large = instance.integers.sum() > _MOST_CHECKED_INTEGERS
        is_enough = (
            first.status.ok and is_large or first.status is Status.FEASIBLE and self.is_linear
        )
        if gap:
            return replace(first, proven=first.proven and not first.status.ok)
        if first.proven or is_enough or not seconds_left():
            return first
        best = better(instance, first, tree.solve(min(max_nodes, _CHECKING_NODES)))
        if first.status is Status.FEASIBLE and best.status is Status.OPTIMAL:
            self._suits_scip = False  # The tree finished where SCIP ran into its limit.
        return best

    def _solve_continuous(self, instance: Instance, insist: bool = False) -> Outcome:
        if (instance.lower == instance.upper).all():
            return instance.judge_only_point()
        if self.is_linear:
            linear = self._highs.solve_linear(instance, 0, insist)
            if linear.proven or linear.status.ok:
                return linear
            return better(
                instance, linear, solve_nonlinear(replace(instance, start=linear.point.x))
            )
        if self._is_quadratic and (convex := self._highs.solve_quadratic(instance)):
            return convex
        return solve_nonlinear(instance)


def _n_curved_equations(instance: Instance) -> int:
    is_curved = instance.functions.degrees[1:] > 1
    return int((is_curved & (instance.row_lower == instance.row_upper)).sum())


def _refuse(instance: Instance) -> Outcome | None:
    """The outcome of an instance whose bounds already decide it."""
    lower = np.append(instance.lower, instance.row_lower)
    upper = np.append(instance.upper, instance.row_upper)
    if np.isnan(lower).any() or np.isnan(upper).any():
        status, message = Status.FAILED, "A bound is not a number."
    elif ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        status, message = Status.INFEASIBLE, "A lower bound is above its upper bound."
    else:
        return None
    return Outcome(
        status, instance.functions.at(instance.start), message, status is Status.INFEASIBLE
    )
