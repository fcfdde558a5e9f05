"""A solver of the user's own, behind the interface of ``subsolvers.Program``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverResults

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.subsolvers import Status


class UserSolution(NamedTuple):
    status: Status
    x: np.ndarray

    @property
    def ok(self) -> bool:
        return self.status is Status.OPTIMAL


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

    def __init__(self, solver: Any, model: Any, block: Any, variables: list[Any]) -> None:
        self.variables = variables
        self.last_error = ""
        self._solver, self._model, self._block = solver, model, block

    def solve(
        self, *, start: np.ndarray, upper: np.ndarray | None = None, **ours: Any
    ) -> UserSolution:
        """The settings meant for our own subsolvers are ignored."""
        original = [var.ub for var in self.variables]
        for position, var in enumerate(self.variables):
            var.set_value(float(start[position]), skip_validation=True)
            if upper is not None:
                var.setub(float(upper[position]))
        self._model.add_component("part", self._block)
        try:
            with LoggingIntercept(module="pyomo"):
                status = self._solve_and_load()
        except Exception as error:  # A failure at one point must not end the run.
            self.last_error = f"{type(error).__name__}: {error}"
            status = Status.FAILED
        finally:
            self._model.del_component("part")
            for var, bound in zip(self.variables, original):
                var.setub(bound)
        return UserSolution(status, np.array([var.value for var in self.variables], dtype=float))

    def _solve_and_load(self) -> Status:
        options = {"load_solutions": False}
        is_new_style = "raise_exception_on_nonoptimal_result" in getattr(self._solver, "config", ())
        if is_new_style:
            options["raise_exception_on_nonoptimal_result"] = False
        results = self._solver.solve(self._model, **options)
        if isinstance(results, SolverResults):
            ending = str(results.solver.termination_condition)
            solved = pyo.check_optimal_termination(results)
            if solved:
                self._model.solutions.load_from(results)
        else:
            ending = results.termination_condition.name
            solved = results.solution_status.name in ("optimal", "feasible")
            if solved:
                results.solution_loader.load_vars()
        if solved:
            return Status.OPTIMAL
        return Status.UNBOUNDED if ending == "unbounded" else Status.INFEASIBLE
