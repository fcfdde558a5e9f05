"""Continuous nonlinear programs, through IPOPT."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping
from functools import cache, wraps
from typing import Any

import numpy as np

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.subsolvers.deadline import seconds_left
from pyomo_blackbox.subsolvers.derivatives.compiled import Point
from pyomo_blackbox.subsolvers.instance import Instance, Outcome, better
from pyomo_blackbox.subsolvers.presolve import (
    BOUND_PUSH,
    Scaling,
    rows_to_bounds,
    scaling_at,
    usable_starts,
)
from pyomo_blackbox.subsolvers.solution import Status


def _guarded(callback: Callable[..., Any]) -> Callable[..., Any]:
    """Report NaN and exceptions to IPOPT as failed evaluations.

    cyipopt would let IPOPT go on with an unfilled array, and a NaN can crash its linear solver.
    """

    @wraps(callback)
    def guarded(self: Callbacks, *args: Any) -> Any:
        if self.exception is None:
            try:
                result = callback(self, *args)
                if math.isfinite(result.sum()):
                    return result
            except BaseException as exception:
                self.exception = exception
        from cyipopt import CyIpoptEvaluationError

        raise CyIpoptEvaluationError

    return guarded


class Callbacks:
    """An instance as the object that ``cyipopt.Problem`` calls back.

    IPOPT sees the unfixed variables and the given rows, and then ``padding`` idle variables.

    IPOPT refuses more equalities than variables, and ignores the objective when the counts are
    equal. Both are wrong if equalities are redundant, so idle variables tip the count.
    """

    def __init__(self, instance: Instance, rows: np.ndarray, start: Point) -> None:
        self.exception: BaseException | None = None
        self._instance, self._point = instance, start
        is_free = instance.lower < instance.upper
        self.free, self.rows = np.flatnonzero(is_free), np.flatnonzero(rows)
        self._functions = self.rows + 1
        self._key = start.x[self.free].tobytes()
        column_of, row_of = np.cumsum(is_free) - 1, np.cumsum(rows) - 1

        first = instance.functions.jacobian_plan
        moving = is_free[first.columns]
        self._gradient = np.flatnonzero(moving & (first.rows == 0))
        self._gradient_columns = column_of[first.columns[self._gradient]]
        self._jacobian = kept = np.flatnonzero(moving & np.append(False, rows)[first.rows])
        self._jacobian_structure = row_of[first.rows[kept] - 1], column_of[first.columns[kept]]

        surplus = int((instance.row_lower == instance.row_upper)[rows].sum()) - len(self.free)
        self.padding = surplus + 1 if surplus > 0 or (surplus == 0 and len(self._gradient)) else 0
        self.size = len(self.free) + self.padding

        second = instance.functions.hessian_plan
        self._hessian = kept = np.flatnonzero(is_free[second.rows] & is_free[second.columns])
        idle = np.arange(len(self.free), self.size)
        self._hessian_structure = (
            np.append(column_of[second.rows[kept]], idle),
            np.append(column_of[second.columns[kept]], idle),
        )

    def reduced(self, full: np.ndarray, idle: float) -> np.ndarray:
        return np.append(full[self.free], [idle] * self.padding)

    def at(self, x: np.ndarray) -> Point:
        x = x[: len(self.free)]
        key = x.tobytes()
        if key != self._key:
            full = self._instance.lower.copy()
            full[self.free] = x
            self._point, self._key = self._instance.at(full), key
        return self._point

    @_guarded
    def objective(self, x: np.ndarray) -> np.float64:
        return self._instance.sign * self.at(x).values[0]

    @_guarded
    def gradient(self, x: np.ndarray) -> np.ndarray:
        gradient = np.zeros(self.size)
        gradient[self._gradient_columns] = self._instance.sign * self.at(x).jacobian[self._gradient]
        return gradient

    @_guarded
    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self.at(x).values[self._functions]

    @_guarded
    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.at(x).jacobian[self._jacobian]

    @_guarded
    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        point = self.at(x)
        weights = np.zeros(len(point.values))
        weights[0], weights[self._functions] = self._instance.sign * factor, multipliers
        entries = point.hessian(weights)[self._hessian]
        entries[~np.isfinite(entries)] = 0.0  # Newton's method survives a wrong curvature.
        # Curvature keeps the idle variables, whose gradient is zero, from a singular matrix.
        return np.append(entries, np.ones(self.padding)) if self.padding else entries

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._jacobian_structure

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian_structure

    def intermediate(self, *progress: Any) -> bool:
        return self.exception is None and seconds_left() > 0


# IPOPT's return codes.
_CONVERGED = (0, 1, 3, 6)  # Solved, acceptable, step below roundoff, square system solved.
_INFEASIBLE = 2
_LIMITS = (-1, -4, -5, 5)  # Iterations, CPU time, wall time, our deadline.

_DIVERGED = 1e15  # Iterates this large are tested for a ray, and then followed further.
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "bound_relax_factor": 0.0,  # A relaxed bound can lie outside the domain of sqrt or log.
    "bound_push": BOUND_PUSH,
    "bound_frac": BOUND_PUSH,
    "mu_init": 1e-2,
    "nlp_scaling_method": "user-scaling",
    "diverging_iterates_tol": _DIVERGED,
    "acceptable_iter": 5,
    "min_refinement_steps": 0,
    "mumps_mem_percent": 100,
}
_SECOND_TRY = {"mu_strategy": "adaptive", "min_refinement_steps": 1, "mumps_pivtol": 1e-4}
_LARGE_NUMBERS = {
    "diverging_iterates_tol": 1e100,
    "nlp_lower_bound_inf": -1e100,
    "nlp_upper_bound_inf": 1e100,
}


@cache
def _cyipopt() -> Any:
    import cyipopt

    # It logs every callback at INFO, and so would flood a program that logs at that level.
    cyipopt.set_logging_level(logging.WARNING)
    return cyipopt


def solve_nonlinear(instance: Instance) -> Outcome:
    """Return IPOPT's local solution of a continuous program, or why it has none."""
    instance, rows = rows_to_bounds(instance)
    if (instance.lower == instance.upper).all():
        return instance.judge_only_point()
    starts = usable_starts(instance)
    start = next(starts, None)
    if start is None:
        return instance.stop(Status.FAILED, "No point was found where every function has a value.")
    if (instance.broken_rows(start) & ~rows).any():
        return Outcome(
            Status.INFEASIBLE, start, "A constraint cannot be met within the bounds.", True
        )
    outcome, settled = _solve_from(instance, rows, start, {})
    if settled:
        return outcome
    if _has_run_off(instance, outcome.point):
        second, _ = _solve_from(instance, rows, outcome.point, _SECOND_TRY | _LARGE_NUMBERS)
    else:
        second, _ = _solve_from(instance, rows, next(starts, start), _SECOND_TRY)
    return better(instance, outcome, second)


def _has_run_off(instance: Instance, point: Point) -> bool:
    return bool(np.abs(point.x[instance.lower < instance.upper]).max() > _DIVERGED)


def _solve_from(
    instance: Instance, rows: np.ndarray, start: Point, options: Mapping[str, Any]
) -> tuple[Outcome, bool]:
    """The outcome, and whether it is pointless to try again."""
    scaling = scaling_at(instance, start)
    code, outcome = _run(instance, rows, start, scaling, options)
    for _ in range(3):
        if outcome.status is not Status.OPTIMAL or scaling.factors[0] > 1e-2:
            break
        # A scaling taken on a steep flank makes the test of convergence too lax in the valley.
        old, scaling = scaling, scaling_at(instance, outcome.point)
        if scaling.factors[0] < 100 * old.factors[0]:
            break
        _, finer = _run(instance, rows, outcome.point, scaling, options)
        outcome = better(instance, finer, outcome)
    return outcome, code in _LIMITS or outcome.status not in (Status.FAILED, Status.FEASIBLE)


def _run(
    instance: Instance, rows: np.ndarray, start: Point, scaling: Scaling, extra: Mapping[str, Any]
) -> tuple[int, Outcome]:
    callbacks = Callbacks(instance, rows, start)
    problem = _problem(instance, callbacks, scaling)
    try:
        _set_options(problem, instance, extra)
        x, info = problem.solve(callbacks.reduced(start.x, 0.0))
    finally:
        problem.close()
    if callbacks.exception is not None:
        raise callbacks.exception
    point = callbacks.at(x) if np.isfinite(x).all() else start
    message = "IPOPT: " + info["status_msg"].decode()
    return info["status"], Outcome(_status(instance, info["status"], start, point), point, message)


def _problem(instance: Instance, callbacks: Callbacks, scaling: Scaling) -> Any:
    low, high = instance.row_lower[callbacks.rows], instance.row_upper[callbacks.rows]
    factors = scaling.factors[callbacks.rows + 1]
    # Inequalities that together form an equality leave no interior unless they give a little.
    give = np.where(low < high, 0.1 * instance.tolerance / np.maximum(factors, 1.0), 0.0)
    problem = _cyipopt().Problem(
        n=callbacks.size,
        m=len(low),
        problem_obj=callbacks,
        lb=callbacks.reduced(instance.lower, -np.inf),
        ub=callbacks.reduced(instance.upper, np.inf),
        cl=low - give,
        cu=high + give,
    )
    units = callbacks.reduced(scaling.units, 1.0)
    problem.set_problem_scaling(
        scaling.factors[0],
        None if (units == 1).all() else 1 / units,
        None if (factors == 1).all() else factors,
    )
    return problem


def _set_options(problem: Any, instance: Instance, extra: Mapping[str, Any]) -> None:
    options = {
        **_OPTIONS,
        "tol": instance.tolerance,
        "constr_viol_tol": instance.tolerance,
        "acceptable_tol": 100 * instance.tolerance,
        "acceptable_constr_viol_tol": 1000 * instance.tolerance,
        "max_iter": instance.max_iterations,
        **extra,
        **instance.ipopt_options,
    }
    for name, value in options.items():
        try:
            problem.add_option(name, value.item() if isinstance(value, np.generic) else value)
        except TypeError:
            raise OptionError(f"IPOPT does not accept the option {name}={value!r}.") from None


def _status(instance: Instance, code: int, start: Point, point: Point) -> Status:
    if not instance.accepts(point):
        return Status.INFEASIBLE if code == _INFEASIBLE else Status.FAILED
    ran_off = _has_run_off(instance, point) or instance.cost(point) < -1e20
    if ran_off and instance.falls_without_end(point, point.x - start.x):
        return Status.UNBOUNDED
    return Status.OPTIMAL if code in _CONVERGED and (code < 2 or not ran_off) else Status.FEASIBLE
