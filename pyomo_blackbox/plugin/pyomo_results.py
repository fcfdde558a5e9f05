"""Pyomo's two kinds of results object, and loading a solution into the model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common import results as new
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoSolutionError
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.results.outcome import BlackBoxResults

_Old, _New = TerminationCondition, new.TerminationCondition
_CONDITIONS = {
    StopReason.MAX_EVALS: (_Old.maxEvaluations, _New.iterationLimit),
    StopReason.TIME_LIMIT: (_Old.maxTimeLimit, _New.maxTimeLimit),
    StopReason.TARGET: (_Old.minFunctionValue, _New.objectiveLimit),
    StopReason.STALL: (_Old.feasible, _New.iterationLimit),
    StopReason.CALLBACK: (_Old.userInterrupt, _New.interrupted),
    StopReason.INTERRUPTED: (_Old.userInterrupt, _New.interrupted),
    StopReason.PAUSED: (_Old.userInterrupt, _New.interrupted),
    StopReason.OUTAGE: (_Old.resourceInterrupt, _New.interrupted),
    StopReason.CONVERGED: (_Old.optimal, _New.convergenceCriteriaSatisfied),
    StopReason.EXHAUSTED: (_Old.optimal, _New.convergenceCriteriaSatisfied),
    StopReason.FINISHED: (_Old.feasible, _New.iterationLimit),
    StopReason.ALL_FAILED: (_Old.error, _New.error),
    StopReason.INFEASIBLE: (_Old.infeasible, _New.provenInfeasible),
    StopReason.UNBOUNDED: (_Old.unbounded, _New.unbounded),
}
# A search that ends in one of these ways without a feasible point is no success.
_SEARCH_ENDS = (
    StopReason.MAX_EVALS,
    StopReason.TARGET,
    StopReason.STALL,
    StopReason.CONVERGED,
    StopReason.EXHAUSTED,
    StopReason.FINISHED,
)


def _conditions(found: BlackBoxResults) -> tuple[Any, Any]:
    if found.best is None and found.stop_reason in _SEARCH_ENDS:
        return _Old.infeasible, _New.locallyInfeasible
    return _CONDITIONS[found.stop_reason]


class _Loader(SolutionLoader):
    """Loads the answer's values and duals, for Pyomo's new-style results."""

    def __init__(self, values: Any, duals: dict[Any, float], model: Any, message: str) -> None:
        self._values, self._duals, self._pyomo_model, self._message = values, duals, model, message

    def get_number_of_solutions(self) -> int:
        return int(self._values is not None)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if self._values is None:
            raise NoSolutionError(self._message)
        chosen = self._values if vars_to_load is None else vars_to_load
        return ComponentMap((var, self._values.get(var, var.value)) for var in chosen)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        """Without a list, those that can be trusted."""
        if self._values is None:
            raise NoSolutionError(self._message)
        chosen = self._duals if cons_to_load is None else cons_to_load
        for constraint in chosen:
            if constraint not in self._duals:
                raise NoDualsError(f"'{constraint.name}' has no dual. See results.blackbox.notes.")
        return {constraint: self._duals[constraint] for constraint in chosen}

    def load_import_suffixes(self) -> None:
        suffixes = self._collect_and_clear_import_suffixes()
        if "dual" in suffixes:
            suffixes["dual"].update(self.get_duals())


def new_style_results(
    found: BlackBoxResults, values: Any, duals: Any, load: bool, model: Any, version: Any
) -> Any:
    """Return ``pyomo.contrib.solver`` results, and ``load`` the answer if asked to."""
    results = new.Results()
    results.declare("blackbox", ConfigValue(visibility=10))
    results.blackbox = found
    results.solver_name, results.solver_version = found.solver, version
    results.termination_condition = _conditions(found)[1]
    results.timing_info.wall_time = found.seconds
    results.solution_loader = _Loader(values, duals, model, found.message)
    if found.best is not None:
        converged = results.termination_condition is _New.convergenceCriteriaSatisfied
        results.solution_status = new.SolutionStatus["optimal" if converged else "feasible"]
        results.incumbent_objective = found.best.objective
        if load:
            results.solution_loader.load_solution()
    return results


def legacy_results(
    found: BlackBoxResults, values: Any, duals: Any, load: bool, model: Any, objective: Any
) -> Any:
    """Return classic ``SolverResults``, and ``load`` the answer if asked to."""
    results = SolverResults()
    # An ordinary attribute would become a section of the results file.
    results.__dict__["blackbox"] = found
    results._smap_id = None
    condition = _conditions(found)[0]
    results.solver.name = found.solver
    results.solver.status = SolverStatus.ok
    results.solver.termination_condition = condition
    results.solver.termination_message = results.solver.message = found.message
    results.solver.wallclock_time = found.seconds
    results.problem.name = model.name
    results.problem.sense = pyo.maximize if found.maximize else pyo.minimize
    results.problem.number_of_objectives = 1
    if found.best is None:
        failed = condition is _Old.error
        results.solver.status = SolverStatus.error if failed else SolverStatus.warning
    else:
        setattr(
            results.problem,
            "lower_bound" if found.maximize else "upper_bound",
            found.best.objective,
        )
        _insert_solution(results, values, objective, found.best.objective)
        if isinstance(model.component("dual"), pyo.Suffix):
            _insert_duals(results, duals)
        if load and hasattr(model, "solutions"):
            model.solutions.load_from(results)
            results.solution.clear()
        elif load:
            _Loader(values, duals, model, found.message).load_solution()
    if found.stop_reason in (StopReason.INTERRUPTED, StopReason.OUTAGE):
        results.solver.status = SolverStatus.aborted
    return results


def _insert_solution(results: Any, values: Any, objective: Any, value: float | None) -> None:
    solution, symbols = Solution(), SymbolMap()
    optimal = results.solver.termination_condition is _Old.optimal
    solution.status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
    solution.gap = None
    for number, (var, var_value) in enumerate(values.items()):
        symbols.addSymbol(var, f"x{number}")
        solution.variable[f"x{number}"] = {"Value": var_value}
    symbols.addSymbol(objective, "objective")
    solution.objective["objective"] = {"Value": value}
    results.solution.insert(solution)
    results._smap = symbols


def _insert_duals(results: Any, duals: dict[Any, float]) -> None:
    for number, (constraint, dual) in enumerate(duals.items()):
        results._smap.addSymbol(constraint, f"c{number}")
        results.solution(0).constraint[f"c{number}"] = {"Dual": dual}
