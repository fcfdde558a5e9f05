"""A solver of the user's own, behind the interface of ``subsolvers.Program``."""

from __future__ import annotations

import math
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.opt import OptSolver, SolverResults, SolverStatus

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.subsolvers import Program, Solution, Status, seconds_left

_STOPPED_EARLY = ("maxTimeLimit", "maxIterations", "maxEvaluations", "feasible")
_VERDICTS = {
    "infeasible": Status.INFEASIBLE,
    "provenInfeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
}


class UserSolution(NamedTuple):
    status: Status
    x: np.ndarray
    proven: bool

    @property
    def ok(self) -> bool:
        return self.status.ok


def available_solver(solver: Any) -> Any:
    """The solver object for the option ``algebra_solver``, which may be a name."""
    name = solver if isinstance(solver, str) else getattr(solver, "name", type(solver).__name__)
    with LoggingIntercept(module="pyomo"):
        found = pyo.SolverFactory(solver) if isinstance(solver, str) else solver
        try:
            available = not hasattr(found, "available") or found.available()
        except (ApplicationError, RuntimeError):
            available = False
    if not available:
        raise OptionError(f"algebra_solver: the solver '{name}' is not available.")
    return found


class UserProgram:
    """Solves ``block``, whose variables live on ``model``, as a part of that model."""

    def __init__(self, solver: Any, model: Any, block: Any, ours: Program) -> None:
        self.variables, self._ours = ours.variables, ours
        self.last_error = ""
        self._solver, self._model, self._block = solver, model, block

    def solve(
        self, *, start: np.ndarray, upper: np.ndarray | None = None, **ours: Any
    ) -> UserSolution | Solution:
        """The settings meant for our own subsolvers are ignored. An optimum is taken on trust."""
        original = [var.ub for var in self.variables]
        for position, var in enumerate(self.variables):
            var.set_value(float(start[position]), skip_validation=True)
            if upper is not None:
                var.setub(float(upper[position]))
        self._model.add_component("part", self._block)
        config = getattr(self._solver, "config", None)
        own_limit = getattr(config, "time_limit", None)
        try:
            with LoggingIntercept(module="pyomo"):
                status = self._solve_and_load()
        except Exception as error:  # A failure at one point must not end the run.
            self.last_error = f"{type(error).__name__}: {error}"
            status = Status.FAILED
        finally:
            self._model.del_component("part")
            if config is not None and hasattr(config, "time_limit"):
                self._solver.config.time_limit = own_limit  # Some interfaces would keep ours.
            for var, bound in zip(self.variables, original):
                var.setub(bound)
        if status is Status.UNBOUNDED:  # Solvers also say so of large numbers: look for the ray.
            return self._ours.solve(start=start, upper=upper)
        x = np.array([var.value for var in self.variables], dtype=float)
        is_refuted = status is Status.INFEASIBLE and self._ours.is_linear
        return UserSolution(status, x, status is Status.OPTIMAL or is_refuted)

    def _solve_and_load(self) -> Status:
        if not seconds_left():
            return Status.FAILED
        results = self._solver.solve(self._model, **_solve_options(self._solver))
        if isinstance(results, SolverResults):
            ending = str(results.solver.termination_condition)
            is_optimal = pyo.check_optimal_termination(results)
            has_point = is_optimal or (ending in _STOPPED_EARLY and len(results.solution) > 0)
            if has_point:
                results.solver.status = SolverStatus.ok  # Pyomo may refuse an aborted solve.
                self._model.solutions.load_from(results)
        else:
            ending = results.termination_condition.name
            is_optimal = results.solution_status.name == "optimal"
            has_point = is_optimal or results.solution_status.name == "feasible"
            if has_point:
                results.solution_loader.load_vars()
        if has_point:
            return Status.OPTIMAL if is_optimal else Status.FEASIBLE
        return _VERDICTS.get(ending, Status.FAILED)


def _solve_options(solver: Any) -> dict[str, Any]:
    """Each of Pyomo's kinds of solver interface names these options in its own way."""
    options: dict[str, Any] = {"load_solutions": False}
    config = getattr(solver, "config", ())
    if "raise_exception_on_nonoptimal_result" in config:
        options["raise_exception_on_nonoptimal_result"] = False
    if math.isfinite(seconds_left()):
        seconds = min(math.ceil(seconds_left()), getattr(config, "time_limit", None) or math.inf)
        if isinstance(solver, OptSolver) or "timelimit" in signature(solver.solve).parameters:
            options["timelimit"] = seconds
        elif "time_limit" in config:
            options["time_limit"] = seconds
    return options
