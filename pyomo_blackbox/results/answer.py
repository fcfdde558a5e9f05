"""The point that a run returns, as values of the user's variables."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.problem import Configuration, Problem
from pyomo_blackbox.problem.axes import Listed
from pyomo_blackbox.problem.feasibility import worst_rows
from pyomo_blackbox.problem.reading.algebra import violations
from pyomo_blackbox.results.history import History, Record
from pyomo_blackbox.results.precision import Precision, precision_of
from pyomo_blackbox.search.estimates import Estimate, Estimator, replicates_at
from pyomo_blackbox.subsolvers import CompiledExpressions

_ACTIVE_ERRORS = 4  # A noisy answer keeps up to this many standard errors from an active limit.


@dataclass(frozen=True)
class Answer:
    """A point to report, with its state and inner variables.

    On a noisy model its outputs are the means of repeated calls.
    """

    configuration: Configuration
    record: Record
    state: list[float]
    rest: np.ndarray | None
    precision: Precision = Precision()

    @property
    def problem(self) -> Problem:
        return self.configuration.problem


def find_answer(study: Study, leader: Configuration, history: History) -> Answer | None:
    """Return the best feasible point of the best configuration, if it has one."""
    if leader.problem.noisy and study.archive is None:
        estimate = study.scheduler.noisy_answer()
        return None if estimate is None else _mean_answer(study, leader, history, estimate)
    best = leader.samples.best
    return None if best is None else _sample_answer(study, leader, history, best)


def _sample_answer(study: Study, leader: Configuration, history: History, own: int) -> Answer:
    index = leader.indices[own]
    return Answer(leader, history[index], leader.state_of(own), study.ledger.rests.get(index))


def _mean_answer(
    study: Study, leader: Configuration, history: History, estimate: Estimate
) -> Answer:
    record = _mean_record(leader, history, estimate, feasible=True)
    precision = precision_of(leader.problem, leader.samples, estimate, leader.outputs)
    unspent = study.max_evals - study.ledger.n_evals
    if unspent and study.reason is StopReason.MAX_EVALS:
        note = f"{unspent} calls were not made, since the answer's replications had ended."
        precision = replace(precision, notes=[*precision.notes, note])
    return Answer(leader, record, estimate.state, estimate.rest, precision)


def _mean_record(
    leader: Configuration, history: History, estimate: Estimate, feasible: bool
) -> Record:
    """Return the replications of one point as one record."""
    problem, record = leader.problem, history[leader.indices[estimate.replicates[0]]]
    means = estimate.state[problem.boxes[0].outputs.start :]
    return replace(
        record,
        outputs=record.outputs | dict(zip(leader.outputs, means)),
        objective=problem.algebra.sign * estimate.objective,
        violation=estimate.violation,
        feasible=feasible,
    )


def broken_requirements(problem: Problem, answer: Answer) -> dict[str, float]:
    """The user's constraints and logic that fail at an answer, as Pyomo evaluates them.

    An equality on noisy outputs holds only within their errors, by the record's ``violation``.
    """
    allowance = answer.record.violation if problem.noisy and answer.record.feasible else None
    tolerance = problem.tolerance + (allowance or 0.0)
    return problem.algebra.broken_requirements(full_vector(problem, answer), tolerance)


def remember_calls(problem: Problem, answer: Answer) -> None:
    """Let the user evaluate each black box's own constraint at the answer without a call."""
    for box, inputs in zip(problem.boxes, declared_inputs(problem, answer)):
        box.port.component._last_call = (inputs, answer.state[box.outputs])


def declared_inputs(problem: Problem, answer: Answer) -> list[list[float]]:
    """Return each black box's inputs at the answer, as its declaration gives them.

    Downstream of noise, no call had these values.
    """
    x, variables = full_vector(problem, answer), problem.algebra.x
    return [
        CompiledExpressions(box.port.declared, variables).values(x).tolist()
        for box in problem.boxes
    ]


def full_vector(problem: Problem, answer: Answer) -> np.ndarray:
    """Return the value of each of the algebra's variables at an answer."""
    x = np.empty(len(problem.algebra.x))
    x[problem.flowsheet.known] = answer.state
    x[problem.completion.rest] = [] if answer.rest is None else answer.rest
    return x


def active_constraints(problem: Problem, answer: Answer) -> list[str]:
    """The inequalities and the bounds of searched variables that hold with no room to spare."""
    bodies = problem.completion.row_values(answer.state, answer.rest)
    active = []
    for number, (row, body) in enumerate(zip(problem.algebra.rows, bodies.tolist())):
        margin = _ACTIVE_ERRORS * answer.precision.row_errors.get(number, 0.0)
        room = min(body - row.lower, row.upper - body) - margin
        if (
            not row.is_equality
            and row.variables
            and room <= 10 * problem.tolerance * max(1, abs(body))
        ):
            active.append(row.name)
    space = problem.space
    unit = space.to_unit(np.array(answer.state[: space.n]))
    is_range = np.array([not isinstance(axis, Listed) for axis in space.axes], dtype=bool)
    has_ends = is_range & (space.width > space.step)
    for i in np.flatnonzero(has_ends & (np.minimum(unit, 1 - unit) < 1e-7)):
        side = "lower" if unit[i] < 0.5 else "upper"
        # A bound that constraints imply is not the user's to widen.
        if getattr(space, side)[i] == getattr(problem.algebra, side)[problem.flowsheet.searched[i]]:
            active.append(f"the {side} bound of {space.axes[i].name}")
    return active


def nearest_miss(study: Study, leader: Configuration, history: History) -> Answer | None:
    """Return the least infeasible point of the best configuration, in the form of an answer."""
    if leader.samples.least_infeasible is None:
        return None
    if estimate := _nearest_mean(leader):
        record = _mean_record(leader, history, estimate, feasible=False)
        return Answer(leader, record, estimate.state, estimate.rest)
    return _sample_answer(study, leader, history, leader.samples.least_infeasible)


def violated_constraints(miss: Answer) -> dict[str, float]:
    """Return the constraints that an infeasible point misses most, with the amounts."""
    problem = miss.problem
    rows, bodies = problem.algebra.rows, problem.completion.row_values(miss.state, miss.rest)
    worst = worst_rows(rows, violations(rows, bodies), problem.tolerance)
    return worst or broken_requirements(problem, miss)


def _nearest_mean(leader: Configuration) -> Estimate | None:
    """The mean at the point that was called most, if it is infeasible. One call may be lucky."""
    problem, samples = leader.problem, leader.samples
    firsts = samples.first_at_same_point[~np.isnan(samples.objectives)].astype(int)
    if not problem.noisy or np.bincount(firsts).max(initial=0) < 2:
        return None
    draws = replicates_at(samples, samples.points[np.bincount(firsts).argmax()])
    with np.errstate(all="ignore"):
        estimate = Estimator(problem, samples).estimate(draws)
    return estimate if problem.tolerance < estimate.violation < np.inf else None
