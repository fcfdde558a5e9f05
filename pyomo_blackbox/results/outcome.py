"""``results.blackbox``: what a run found, beyond what Pyomo's results hold."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap

from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.problem import Problem
from pyomo_blackbox.results.answer import (
    Answer,
    active_constraints,
    broken_requirements,
    find_answer,
    full_vector,
    nearest_miss,
    remember_calls,
)
from pyomo_blackbox.results.counts import CallCounts
from pyomo_blackbox.results.designs import Designs
from pyomo_blackbox.results.disjuncts import chosen_disjuncts, users_constraints
from pyomo_blackbox.results.explanation import Explanation, explain
from pyomo_blackbox.results.history import History, Record
from pyomo_blackbox.results.precision import Precision
from pyomo_blackbox.results.roughness import noise_notes
from pyomo_blackbox.results.slices import Slices
from pyomo_blackbox.results.summary import summarize
from pyomo_blackbox.search.interface import Region


@dataclass(frozen=True, repr=False, eq=False)
class BlackBoxResults:
    """Printing it gives a summary. Objectives and bounds are in the model's own sense."""

    solver: str
    stop_reason: StopReason
    message: str
    n_evals: int
    n_failed: int
    n_calls: Mapping[str, int]
    n_low_fidelity_evals: int
    seconds: float
    history: History
    variables: tuple[str, ...]
    objective_name: str
    maximize: bool
    best: Record | None
    least_infeasible: Record | None
    disjuncts: Sequence[str]
    optima: Sequence[Record]
    shadow_prices: Mapping[str, float]
    bound_prices: Mapping[str, float]
    active_constraints: Sequence[str]
    violated_constraints: Mapping[str, float]
    standard_error: float | None
    n_replications: int
    output_errors: Mapping[str, float]
    bound: float | None
    bound_history: Sequence[tuple[int, float]]
    regions: Sequence[Region]
    notes: Sequence[str]
    _designs: Designs
    _story: str
    _reached_at: int
    _slices: Slices | None
    front: Sequence[Record] = ()
    knee: Record | None = None
    _maximized: Mapping[str, bool] = field(default_factory=dict)
    _has_journal: bool = False
    _max_evals: int = 0
    _best_flowsheet: BlackBoxResults | None = None
    _details: Mapping[str, Any] = field(default_factory=dict)

    def load(self, record: Record, model: Any) -> None:
        """Give the variables of the model, or of a copy, their values at a feasible record."""
        self._designs.load(record, model)

    def __getattr__(self, name: str) -> Any:
        details = self.__dict__.get("_details", {})
        if name not in details:
            raise AttributeError(f"These results have no '{name}'.")
        return details[name]

    def __repr__(self) -> str:
        return summarize(self)


def conclude(study: Study, history: History, solver: str) -> tuple[BlackBoxResults, Any, Any]:
    """The results of a closed study, the values of the user's variables if any, and the duals."""
    answer = None if study.reason is StopReason.UNBOUNDED else find_answer(study, history)
    broken = broken_requirements(study.problem, answer) if answer else {}
    answer = None if broken else answer
    values = None if answer is None else values_at(study.problem, answer)
    explanation = explain(study, answer)
    found = _collect(study, history, solver, answer, values, explanation, broken)
    return found, values, explanation.prices.duals


def values_at(problem: Problem, answer: Answer) -> Any:
    """Those of the user's variables. The black boxes remember the calls that gave them."""
    remember_calls(problem, answer)
    values = problem.algebra.users_values(full_vector(problem, answer))
    return ComponentMap((var, value) for var, value in values.items() if not var.fixed)


def count_calls(study: Study) -> dict[str, int]:
    counts = study.ledger.requests.n_calls
    return CallCounts((box.component, counts[k]) for k, box in enumerate(study.problem.boxes))


def _collect(
    study: Study,
    history: History,
    solver: str,
    answer: Answer | None,
    values: Any,
    explanation: Explanation,
    broken: Mapping[str, float],
) -> BlackBoxResults:
    problem, report = study.problem, study.report()
    sign = problem.algebra.sign
    precision = answer.precision if answer else Precision(n_replications=0)
    least_infeasible, violated = nearest_miss(study, history, answer)
    violated = dict(broken) or violated
    active = active_constraints(problem, answer) if answer else []
    reason = study.reason
    assert reason is not None
    if (
        reason in (StopReason.MAX_EVALS, StopReason.FINISHED)
        and 0 < len(study.samples) == study.samples.n_failed
    ):
        reason = StopReason.ALL_FAILED
    return BlackBoxResults(
        solver=solver,
        stop_reason=reason,
        message=stop_message(study, history, reason, answer is not None, violated),
        n_evals=study.ledger.n_evals,
        n_failed=study.ledger.n_failed,
        n_calls=count_calls(study),
        n_low_fidelity_evals=study.low_fidelity.n_evals,
        seconds=time.monotonic() - study.started,
        history=history,
        variables=problem.space.names,
        objective_name=problem.objective.name,
        maximize=sign < 0,
        best=answer.record if answer else None,
        least_infeasible=least_infeasible,
        disjuncts=chosen_disjuncts(problem, values) if answer else [],
        optima=[history[index] for index in explanation.optima],
        shadow_prices=explanation.prices.of_constraints,
        bound_prices=explanation.prices.of_bounds,
        active_constraints=users_constraints(problem, active, values),
        violated_constraints=violated,
        standard_error=precision.standard_error,
        n_replications=precision.n_replications,
        output_errors=dict(precision.output_errors),
        bound=None if report.bound is None else sign * report.bound,
        bound_history=[(count, sign * bound) for count, bound in report.bound_history],
        regions=list(report.regions),
        notes=[
            *report.notes,
            *study.notes,
            *precision.notes,
            *noise_notes(problem),
            *explanation.prices.notes,
        ],
        _designs=Designs(study, history, answer),
        _slices=Slices(study.search, answer, active) if answer else None,
        _story=explanation.story,
        _reached_at=explanation.reached_at,
        _max_evals=study.max_evals,
        _has_journal=study.options.journal is not None,
        _details=dict(report.details),
    )


def stop_message(
    study: Study,
    history: History,
    reason: StopReason,
    has_answer: bool,
    violated: Mapping[str, float],
) -> str:
    options = study.options
    own_reason = study.ending.reason.rstrip(".") if study.ending else ""
    sentences = [
        {
            StopReason.MAX_EVALS: _spent_budget(study),
            StopReason.TIME_LIMIT: f"The time limit of {options.time_limit} s has passed.",
            StopReason.TARGET: f"The target of {options.target} is reached.",
            StopReason.STALL: f"The last {options.stall_evals} calls brought no progress.",
            StopReason.CALLBACK: "The callback asked to stop.",
            StopReason.INTERRUPTED: "The run was interrupted.",
            StopReason.PAUSED: "The study was left before its end.",
            StopReason.OUTAGE: study.executor_outage or _outage(study),
            StopReason.CONVERGED: f"The method converged: {own_reason}.",
            StopReason.EXHAUSTED: "Every point that the inputs allow has been simulated.",
            StopReason.FINISHED: f"The method ended: {own_reason}.",
            StopReason.ALL_FAILED: f"All {len(history)} points failed.",
            StopReason.INFEASIBLE: "The constraints cannot hold, whatever the outputs are.",
            StopReason.UNBOUNDED: f"The objective '{study.rules.unbounded.name}' is unbounded in "
            "the variables that feed no black box. Give them bounds.",
        }[reason]
    ]
    if reason is StopReason.ALL_FAILED:
        sentences.append(f"The first cause: {history[0].error.rstrip().rstrip('.')}.")
    elif not has_answer and reason not in (StopReason.INFEASIBLE, StopReason.UNBOUNDED):
        sentences.append("No feasible point was found.")
    if violated:
        worst = ", ".join(f"{name} (by {amount:.3g})" for name, amount in violated.items())
        sentences.append(f"Most violated: {worst}.")
    error = max((case.problem.completion.solver_error for case in study.problem.cases), default="")
    if error and not has_answer:
        sentences.append(f"algebra_solver raised {error}")
    return " ".join(sentences)


def _spent_budget(study: Study) -> str:
    unused = study.max_evals - study.ledger.n_evals
    kept = f", but for {unused} that were kept to replicate a noisy answer" if unused > 0 else ""
    return f"The budget of {study.max_evals} calls is spent{kept}."


def _outage(study: Study) -> str:
    check = study.outages.check
    if check is None or check.result is None:
        return ""
    name = study.problem.boxes[check.call.box].simulator.wiring.name
    cause = check.result.error.strip().partition("\n")[0].rstrip(".")
    return (
        f"Black box '{name}' seems to be down: after a streak of failures, it also failed at "
        f"inputs that worked before ({cause})."
    )
