"""Solving plain algebra with the bundled solvers."""

from __future__ import annotations

import time
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.domains import BOOLEAN, Domain, real
from pyomo_blackbox.errors import ModelError, OptionError
from pyomo_blackbox.model.reading import check_components, nodes_in
from pyomo_blackbox.subsolvers import Program, Solution, Status, seconds_left, until

_MAX_NODES = 10_000
_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.optimal,
    Status.FEASIBLE: TerminationCondition.feasible,
    Status.INFEASIBLE: TerminationCondition.infeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.FAILED: TerminationCondition.noSolution,
}


def solve_block(block: Any, *, globally: bool = False, time_limit: float | None = None) -> Any:
    """Solve a model or block without black boxes by HiGHS, IPOPT or SCIP, and load the answer.

    Parameters
    ----------
    block
        Its active constraints and its active objective, if it has one, are solved.
    globally
        Ask SCIP for the global optimum of a continuous nonlinear model, and not IPOPT alone for
        a local one.
    time_limit
        Seconds, after which the best point so far is loaded.

    Returns Pyomo's ``SolverResults``. Without a feasible point the block is unchanged.
    """
    started = time.monotonic()
    globally = _checked("globally", globally, BOOLEAN)
    seconds = (
        None if time_limit is None else _checked("time_limit", time_limit, real(0, strict=True))
    )
    _require_plain_algebra(block)
    _require_usable_leaves(block)
    program = Program(block)
    with until(None if seconds is None else started + seconds):
        solution = program.solve(max_nodes=_MAX_NODES, globally=globally)
        if not (solution.ok or solution.proven or globally or program.has_integers):
            solution = program.solve(max_nodes=_MAX_NODES, globally=True)
        condition = _condition(solution)
    if solution.ok:
        solution.load()
    results = _results(block, solution, condition)
    results.solver.wallclock_time = time.monotonic() - started
    return results


def _checked(name: str, value: Any, domain: Domain) -> Any:
    try:
        return domain.convert(value)
    except (TypeError, ValueError):
        raise OptionError(f"{name} must be {domain.description}, not {value!r}.") from None


def _require_plain_algebra(block: Any) -> None:
    check_components(block)
    for part in block.component_data_objects((Disjunction, Disjunct), active=True):
        raise ModelError(
            f"solve_block takes plain algebra, but '{part.name}' is a {part.ctype.__name__}. "
            "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' to the model first."
        )
    for part in block.block_data_objects(active=True):
        if isinstance(part, ExternalBlackBoxData):
            raise ModelError(
                f"solve_block takes plain algebra, but '{part.name}' is a black box. "
                "Use SolverFactory('blackbox')."
            )


def _require_usable_leaves(block: Any) -> None:
    parts = block.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    for leaf in nodes_in(part.expr for part in parts):
        is_free = leaf.is_variable_type() and not leaf.fixed
        if is_free and leaf.is_numeric_type() and not (leaf.is_continuous() or leaf.is_integer()):
            raise ModelError(
                f"The domain of {leaf.name} is neither an interval nor a run of integers. For "
                "solve_block, declare a Choice of its values and use the Choice's expr."
            )
        is_given = (leaf.is_variable_type() or leaf.is_parameter_type()) and not is_free
        if is_given and leaf(exception=False) is None:
            raise ModelError(f"'{leaf.name}' is fixed or a Param, but has no value.")


def _condition(solution: Solution) -> Any:
    if solution.proven or solution.status is Status.OPTIMAL:
        return _CONDITIONS[solution.status]
    if not seconds_left():
        return TerminationCondition.maxTimeLimit
    return _CONDITIONS[Status.FEASIBLE if solution.ok else Status.FAILED]


def _results(block: Any, solution: Solution, condition: Any) -> Any:
    results = SolverResults()
    results.solver.name = "solve_block"
    results.solver.status = SolverStatus.ok if solution.ok else SolverStatus.warning
    results.solver.termination_condition = condition
    results.solver.termination_message = results.solver.message = solution.message
    results.problem.name = block.name
    for objective in block.component_data_objects(pyo.Objective, active=True):
        results.problem.sense = objective.sense
        sides = ["upper_bound", "lower_bound"][:: int(objective.sense)]
        for side in sides[: solution.ok + (solution.ok and solution.proven)]:
            setattr(results.problem, side, solution.objective)
    return results
