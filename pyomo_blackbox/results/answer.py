"""The point that a run returns, as values of the user's variables."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.problem import Problem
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
    """A feasible point. On a noisy model its outputs are the means of repeated calls."""

    record: Record
    state: list[float]
    rest: np.ndarray | None
    precision: Precision = Precision()


def find_answer(study: Study, history: History) -> Answer | None:
    if study.problem.noisy and study.archive is None:
        estimate = study.scheduler.noisy_answer()
        return None if estimate is None else _mean_answer(study, history, estimate)
    best = study.samples.best
    if best is None:
        return None
    return Answer(history[best], study.ledger.state_of(best), study.ledger.rests.get(best))


def _mean_answer(study: Study, history: History, estimate: Estimate) -> Answer:
    problem, record = study.problem, _mean_record(study.problem, history, estimate, feasible=True)
    precision = precision_of(problem, study.samples, estimate, list(record.outputs))
    unspent = study.max_evals - study.ledger.n_evals
    if unspent and study.reason is StopReason.MAX_EVALS:
        note = f"{unspent} calls were not made, since the answer's replications had ended."
        precision = replace(precision, notes=[*precision.notes, note])
    return Answer(record, estimate.state, estimate.rest, precision)


def _mean_record(problem: Problem, history: History, estimate: Estimate, feasible: bool) -> Record:
    """The replications of one point as one record."""
    record = history[int(estimate.replicates[0])]
    return replace(
        record,
        outputs=dict(zip(record.outputs, estimate.state[problem.boxes[0].outputs.start :])),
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
    """Each black box's, at the answer. Downstream of noise, no call had these values."""
    x, variables = full_vector(problem, answer), problem.algebra.x
    return [
        CompiledExpressions(box.port.declared, variables).values(x).tolist()
        for box in problem.boxes
    ]


def full_vector(problem: Problem, answer: Answer) -> np.ndarray:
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


def nearest_miss(
    study: Study, history: History, answer: Answer | None
) -> tuple[Record | None, dict[str, float]]:
    """The least infeasible point and, if there is no answer, its worst constraints."""
    index, problem = study.samples.least_infeasible, study.problem
    if answer is not None:
        return None if index is None else history[index], {}
    if index is None:
        return None, study.contradiction or {}
    if estimate := _nearest_mean(study):
        record = _mean_record(problem, history, estimate, feasible=False)
        state, rest = estimate.state, estimate.rest
    else:
        record = history[index]
        state, rest = study.ledger.state_of(index), study.ledger.rests.get(index)
    rows, bodies = problem.algebra.rows, problem.completion.row_values(state, rest)
    worst = worst_rows(rows, violations(rows, bodies), problem.tolerance)
    return record, worst or broken_requirements(problem, Answer(record, state, rest))


def _nearest_mean(study: Study) -> Estimate | None:
    """The mean at the point that was called most, if it is infeasible. One call may be lucky."""
    samples = study.samples
    firsts = samples.first_at_same_point[~np.isnan(samples.objectives)].astype(int)
    if not study.problem.noisy or np.bincount(firsts).max(initial=0) < 2:
        return None
    draws = replicates_at(samples, samples.points[np.bincount(firsts).argmax()])
    with np.errstate(all="ignore"):
        estimate = Estimator(study.problem, samples).estimate(draws)
    return estimate if study.problem.tolerance < estimate.violation < np.inf else None
