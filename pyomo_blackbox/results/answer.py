"""The point that a run returns: its values, its precision, its constraints and its disjuncts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, GDP_Error
from pyomo.gdp.disjunct import DisjunctData
from pyomo.gdp.util import get_src_constraint
from scipy.special import stdtrit

from pyomo_blackbox.choice import ChoiceData
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.model import Configuration, Problem, Samples
from pyomo_blackbox.model.algebra import violations
from pyomo_blackbox.model.bounds import worst_rows
from pyomo_blackbox.model.expressions import BLOCKS
from pyomo_blackbox.model.variables import Listed
from pyomo_blackbox.results.history import History, Record
from pyomo_blackbox.search.estimates import Estimate, Estimator, Verdict, deviations, replicates_at
from pyomo_blackbox.subsolvers import CompiledExpressions

# As shares of a value: scatter below these is left by roundoff, or by the solve of the algebra.
_ROUNDOFF, _SUBSOLVER = 1e-13, 1e-8
_MOST_CALLS = 200  # Enough for the deviation of a row.
_ENOUGH_CALLS = 6  # From here on, two errors cover about nine cases in ten.


@dataclass(frozen=True)
class Precision:
    """Standard errors: of the objective, of the outputs by name, and of the rows by position."""

    n_replications: int = 1
    standard_error: float | None = None
    output_errors: Mapping[str, float] = field(default_factory=dict)
    row_errors: Mapping[int, float] = field(default_factory=dict)
    notes: Sequence[str] = ()


def precision_of(
    problem: Problem, samples: Samples, estimate: Estimate, output_names: Sequence[str]
) -> Precision:
    """Return the standard errors that the repeated calls at a noisy answer give."""
    count, first = len(estimate.replicates), problem.boxes[0].outputs.start
    if estimate.errors is not None and (count > 1 or _is_all_measured(problem, estimate.errors)):
        of_objective, of_rows = problem.propagated(estimate.state, estimate.inner, estimate.errors)
        named = dict(zip(output_names, estimate.errors[first:].tolist()))
        notes = _misses(problem, estimate)
        return Precision(count, of_objective, named, dict(enumerate(of_rows.tolist())), notes)
    if count == 1:
        note = "The answer rests on one noisy call, so its error is unknown."
        return Precision(notes=[note, *_misses(problem, estimate)])

    def errors(values: np.ndarray, floor: float) -> list[float]:
        scatter = deviations(values)
        return (
            scatter * (scatter > floor * np.abs(values).max(axis=0)) / math.sqrt(count)
        ).tolist()

    floor = _SUBSOLVER if problem.inner_problem.indices else _ROUNDOFF
    objective = errors(samples.objectives[estimate.replicates, None], floor)[0]
    outputs = errors(estimate.states[:, first:], _ROUNDOFF)
    rows = [
        problem.inner_problem.row_values(s, estimate.inner) for s in estimate.states[:_MOST_CALLS]
    ]
    return Precision(
        count,
        objective,
        dict(zip(output_names, outputs)),
        dict(enumerate(errors(np.array(rows), _ROUNDOFF))),
        _misses(problem, estimate) + _caution(count) * any(outputs),
    )


def _is_all_measured(problem: Problem, errors: np.ndarray) -> bool:
    """Whether stated errors account for all of one call's noise. None is carried downstream."""
    return not any(
        (box.simulator.noisy and not errors[box.outputs].all())
        or any(errors[link.source] for link in box.links)
        for box in problem.boxes
    )


def _caution(count: int) -> list[str]:
    """The deviation of a few calls is often far too small, which Student's t allows for."""
    if count >= _ENOUGH_CALLS:
        return []
    width = stdtrit(count - 1, 0.975)
    return [f"The errors rest on {count} calls, so allow {width:.1f} errors for 95 % confidence."]


def _misses(problem: Problem, estimate: Estimate) -> list[str]:
    """A sentence on the constraints that the mean outputs do not meet to the tolerance."""
    rows = problem.algebra.rows
    bodies = problem.inner_problem.row_values(estimate.state, estimate.inner)
    missed = worst_rows(rows, violations(rows, bodies), problem.tolerance)
    if not missed:
        return []
    amounts = ", ".join(f"{name} by {amount:.2g}" for name, amount in missed.items())
    if estimate.verdict is Verdict.HOLDS:
        return [f"The mean outputs miss {amounts}, which is within the error of the mean."]
    return [f"The mean outputs miss {amounts}. Noise can explain that; more calls would settle it."]


_ACTIVE_ERRORS = 4  # A noisy answer keeps up to this many standard errors from an active limit.


@dataclass(frozen=True)
class Answer:
    """A point to report, with its state and inner variables.

    On a noisy model its outputs are the means of repeated calls.
    """

    configuration: Configuration
    record: Record
    state: list[float]
    inner: np.ndarray | None
    precision: Precision = Precision()

    @property
    def problem(self) -> Problem:
        return self.configuration.problem


def find_answer(study: Study, leader: Configuration, history: History) -> Answer | None:
    """Return the best feasible point of the best configuration, if it has one."""
    if leader.problem.noisy and study.archive is None:
        if (estimate := study.scheduler.noisy_answer()) is not None:
            return _mean_answer(study, leader, history, estimate)
        if leader.samples.best is not None:
            return None
    best = leader.samples.reported_best
    return None if best is None else sample_answer(study, leader, history, best)


def sample_answer(study: Study, leader: Configuration, history: History, own: int) -> Answer:
    """Return one of a configuration's samples in the form of an answer."""
    index = leader.indices[own]
    return Answer(
        leader, history[index], leader.state_of(own), study.evaluations.inner_values.get(index)
    )


def _mean_answer(
    study: Study, leader: Configuration, history: History, estimate: Estimate
) -> Answer:
    record = _mean_record(leader, history, estimate, feasible=True)
    precision = precision_of(leader.problem, leader.samples, estimate, leader.outputs)
    unspent = study.max_evals - study.evaluations.n_evals
    if unspent and study.reason is StopReason.MAX_EVALS:
        note = f"{unspent} calls were not made, since the answer's replications had ended."
        precision = replace(precision, notes=[*precision.notes, note])
    return Answer(leader, record, estimate.state, estimate.inner, precision)


def _mean_record(
    leader: Configuration, history: History, estimate: Estimate, feasible: bool
) -> Record:
    """Return the replications of one point as one record."""
    problem, record = leader.problem, history[leader.indices[estimate.replicates[0]]]
    first = problem.boxes[0].outputs.start
    means, known = (
        estimate.state[first:],
        np.empty(0) if estimate.errors is None else estimate.errors,
    )
    errors = dict(zip(leader.outputs, known[first:].tolist()))
    return replace(
        record,
        outputs=record.outputs | dict(zip(leader.outputs, means)),
        output_errors={name: errors[name] for name in record.output_errors if errors},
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
    x[problem.sequence.known] = answer.state
    x[problem.inner_problem.indices] = [] if answer.inner is None else answer.inner
    return x


def active_constraints(problem: Problem, answer: Answer) -> list[str]:
    """The inequalities and the bounds of searched variables that hold with no room to spare."""
    bodies = problem.inner_problem.row_values(answer.state, answer.inner)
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
        if getattr(space, side)[i] == getattr(problem.algebra, side)[problem.sequence.searched[i]]:
            active.append(f"the {side} bound of {space.axes[i].name}")
    return active


class Limit(NamedTuple):
    """One of the user's constraints at a point: its body's value, and its bounds."""

    name: str
    value: float
    lower: float
    upper: float
    is_violated: bool


def limits_at(shown: Answer) -> list[Limit]:
    """Return the user's inequalities and bounds of outputs, and the equalities that are broken."""
    problem = shown.problem
    rows, bodies = problem.algebra.rows, problem.inner_problem.row_values(shown.state, shown.inner)
    is_missed = (violations(rows, bodies) > problem.tolerance) & (not shown.record.feasible)
    hidden = {relation.name for relation in problem.statement.relations}
    return [
        Limit(row.name, body, row.lower, row.upper, is_violated)
        for row, body, is_violated in zip(rows, bodies.tolist(), is_missed.tolist())
        if (is_violated or not row.is_equality)
        and row.variables
        and (math.isfinite(row.lower) or math.isfinite(row.upper))
        and (row.source not in hidden if isinstance(row.source, str) else _is_written(row.source))
    ]


def _is_written(constraint: Any) -> bool:
    return not (_is_generated(constraint) or isinstance(constraint.parent_block(), ChoiceData))


def searched_ranges(shown: Answer) -> dict[str, tuple[float, float]]:
    """Return the bounds of the searched variables that have no list of options, by name."""
    axes = shown.problem.space.axes
    return {axis.name: (axis.lower, axis.upper) for axis in axes if not isinstance(axis, Listed)}


def nearest_miss(study: Study, leader: Configuration, history: History) -> Answer | None:
    """Return the least infeasible point of the best configuration, in the form of an answer."""
    if leader.samples.reported_least_infeasible is None:
        return None
    if estimate := _nearest_mean(leader):
        record = _mean_record(leader, history, estimate, feasible=False)
        return Answer(leader, record, estimate.state, estimate.inner)
    return sample_answer(study, leader, history, leader.samples.reported_least_infeasible)


def violated_constraints(miss: Answer) -> dict[str, float]:
    """Return the constraints that an infeasible point misses most, with the amounts."""
    problem = miss.problem
    rows, bodies = problem.algebra.rows, problem.inner_problem.row_values(miss.state, miss.inner)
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


# How the names of the blocks begin that Pyomo's transformations of logic and disjunctions add.
_TRANSFORMATIONS = ("_pyomo_gdp", "_logical_to_disjunctive", "logic_to_linear")


def tied_booleans(model: Any) -> Iterator[tuple[Any, Any]]:
    """Each free BooleanVar with its associated binary, which Pyomo does not keep it equal to."""
    for boolean in model.component_data_objects(pyo.BooleanVar, descend_into=BLOCKS):
        binary = boolean.get_associated_binary()
        if binary is not None and not boolean.fixed:
            yield boolean, binary


def chosen_disjuncts(problem: Problem, values: Any) -> list[str]:
    """The names of those whose indicators are true among the values, or are fixed to be."""
    disjuncts = problem.objective.model().component_data_objects(Disjunct, descend_into=BLOCKS)
    return [d.name for d in disjuncts if _is_chosen(d, values) and not _is_generated(d)]


def users_constraints(problem: Problem, names: Sequence[str], values: Any) -> list[str]:
    """Of the rows that stand for logic or disjuncts, only a chosen disjunct's own constraints."""
    hidden = {relation.name for relation in problem.statement.relations}
    wanted = set(names)
    generated = {
        row.name: row.source
        for row in problem.algebra.rows
        if not isinstance(row.source, str) and _is_generated(row.source) and row.name in wanted
    }
    shown = (_origin(generated[name], values) if name in generated else name for name in names)
    return list(dict.fromkeys(name for name in shown if name and name not in hidden))


def _origin(constraint: Any, values: Any) -> str | None:
    try:
        source = get_src_constraint(constraint)
    except GDP_Error:
        return None
    holders = (block for block in _blocks_around(source) if isinstance(block, DisjunctData))
    is_shown = not source.equality and not _is_generated(source)
    return source.name if is_shown and all(_is_chosen(d, values) for d in holders) else None


def _is_chosen(disjunct: Any, values: Any) -> bool:
    binary = disjunct.binary_indicator_var
    return bool(binary.value if binary.fixed else values.get(binary, 0))


def _is_generated(component: Any) -> bool:
    return any(b.local_name.startswith(_TRANSFORMATIONS) for b in _blocks_around(component))


def _blocks_around(component: Any) -> Iterator[Any]:
    while (component := component.parent_block()) is not None:
        yield component
