"""``results.blackbox``: what a run found, beyond what Pyomo's results hold."""

from __future__ import annotations

import os
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap

from pyomo_blackbox.engine.stopping import StopReason, is_only_infeasible
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.model import Configuration
from pyomo_blackbox.results.answer import (
    Answer,
    Limit,
    Precision,
    active_constraints,
    broken_requirements,
    chosen_disjuncts,
    find_answer,
    full_vector,
    limits_at,
    nearest_miss,
    remember_calls,
    searched_ranges,
    users_constraints,
    violated_constraints,
)
from pyomo_blackbox.results.designs import Designs
from pyomo_blackbox.results.explanation import Explanation, distinct_optima, explain, noise_notes
from pyomo_blackbox.results.flowsheets import absent_disjuncts
from pyomo_blackbox.results.front import NOISY, knee_of, pareto_front
from pyomo_blackbox.results.history import History, Record
from pyomo_blackbox.results.prediction import Prediction, Predictor
from pyomo_blackbox.results.recognition import recognition_notes, sentinel_warnings
from pyomo_blackbox.results.report.files import checked_path, data_files, replace_file
from pyomo_blackbox.results.report.page import compact_page, full_page
from pyomo_blackbox.results.report.standing import Drawn
from pyomo_blackbox.results.slices import Slices
from pyomo_blackbox.results.summary import summarize
from pyomo_blackbox.search.configurations import ConfigurationView
from pyomo_blackbox.search.interface import Region


class CallCounts(dict[str, int]):
    """How often each simulator really ran, by the black box's name.

    An indexed one has one entry, since its members share their runs. A member's name can be looked
    up too, and gives the runs that it was the first to need.
    """

    def __init__(self, counts: Iterable[tuple[Any, int]] = ()) -> None:
        self.members: dict[str, int] = {}
        for box, count in counts:
            name = box.parent_component().name
            self[name], self.members[box.name] = self.get(name, 0) + count, count

    def __missing__(self, name: str) -> int:
        return self.members[name]


@dataclass(frozen=True, repr=False, eq=False)
class BlackBoxResults:
    """What a run found: ``results.blackbox``. Printing it gives a summary.

    Objectives and bounds are in the model's own sense.
    """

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
    _predictor: Predictor
    _slices: Slices | None
    _drawn: Drawn
    front: Sequence[Record] = ()
    knee: Record | None = None
    _maximized: Mapping[str, bool] = field(default_factory=dict)
    _warnings: Sequence[str] = ()
    _has_journal: bool = False
    _max_evals: int = 0
    _details: Mapping[str, Any] = field(default_factory=dict)
    _absent: Collection[str] = ()
    _limits: Sequence[Limit] = ()
    _ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    _data_files: Mapping[str, str] = field(default_factory=dict)

    def load(self, record: Record, model: Any) -> None:
        """Give the variables of the model, or of a copy, their values at a feasible record."""
        self._designs.load(record, model)

    def predict(self, inputs: Mapping[Any, Any]) -> Prediction:
        """Return the surrogates' outputs, their errors, the objective and the violation at a point.

        ``inputs`` has keys of ``record.inputs``. Those left out are the best point's.
        """
        return self._predictor.predict(inputs)

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the page that the option ``report`` leaves at the end of a run."""
        replace_file(checked_path(path, self._data_files), full_page(self))

    def _repr_html_(self) -> str:
        return compact_page(self)

    def __getattr__(self, name: str) -> Any:
        details = self.__dict__.get("_details", {})
        if name not in details:
            raise AttributeError(f"These results have no '{name}'.")
        return details[name]

    def __repr__(self) -> str:
        return summarize(self)


def conclude(study: Study, history: History, solver: str) -> tuple[BlackBoxResults, Any, Any]:
    """Return the results of a study so far, the values of the user's variables, and the duals.

    The answer, its prices and its slices are those of the best configuration. With several
    objectives, ``best`` and the values are the front's end that is best in the first. The values
    are None if there is no answer.
    """
    model, view = study.model, _leading_view(study)
    leader = view.configuration if view else None
    answer, miss, violated = _answer_or_miss(study, leader, history)
    values = _values_at(answer) if answer else None
    explanation, report = explain(study, answer), study.report()
    precision = answer.precision if answer else Precision(n_replications=0)
    active = active_constraints(answer.problem, answer) if answer else []
    shown_active = users_constraints(answer.problem, active, values) if answer else []
    front = pareto_front(study, history) if answer else []
    best, values = (front[0], _values_at(front[0])) if front else (answer, values)
    if answer and best and best.record.index != answer.record.index:
        shown_active = []
    records = [each.record for each in front]
    maximized = history._objectives.maximized if history._objectives and front else {}
    reason, least = _stop_reason(study), model.samples.reported_least_infeasible
    least_infeasible = None if least is None else history[least]
    # What is known of one flowsheet says nothing of the others.
    is_whole = not model.switches
    warnings = sentinel_warnings(front or ([answer] if answer else []))
    predictor = Predictor(model, history, best or miss)
    found = BlackBoxResults(
        solver=solver,
        stop_reason=reason,
        message=_stop_message(study, history, reason, answer is not None, violated),
        n_evals=study.evaluations.n_evals,
        n_failed=study.evaluations.n_failed,
        n_calls=_count_calls(study),
        n_low_fidelity_evals=study.low_fidelity.n_evals,
        seconds=time.monotonic() - study.started,
        history=history,
        variables=history._variables,
        objective_name=model.objective.name,
        maximize=model.sign < 0,
        best=best.record if best else None,
        least_infeasible=miss.record if miss and is_whole else least_infeasible,
        disjuncts=_disjuncts(best or miss, values),
        optima=[] if front else [history[i] for i in _optima(study, leader, explanation)],
        shadow_prices=explanation.prices.of_constraints,
        bound_prices=explanation.prices.of_bounds,
        active_constraints=shown_active,
        violated_constraints=violated,
        standard_error=precision.standard_error,
        n_replications=precision.n_replications,
        output_errors=dict(precision.output_errors),
        bound=model.sign * report.bound if is_whole and report.bound is not None else None,
        bound_history=[(n, model.sign * b) for n, b in report.bound_history] if is_whole else [],
        regions=list(report.regions) if is_whole else [],
        notes=[
            *warnings,
            *report.notes,
            *study.notes,
            *precision.notes,
            *recognition_notes(model),
            *(noise_notes(leader.problem) if leader else []),
            *explanation.prices.notes,
            *study.scheduler.configurations.notes(),
            *model.notes,
            *([NOISY] if front and model.noisy else []),
        ],
        front=records or (),
        knee=knee_of(records, list(maximized.values())),
        _maximized=maximized,
        _designs=Designs(study, history, answer),
        _predictor=predictor,
        _slices=Slices(view.context, predictor, answer, active) if view and answer else None,
        _drawn=Drawn(leader.space.columns, leader.indices[:], list(report.regions))
        if leader
        else Drawn({}, [], []),
        _story=explanation.story,
        _reached_at=explanation.reached_at,
        _max_evals=study.max_evals,
        _warnings=warnings,
        _has_journal=study.options.journal is not None,
        _details=dict(report.details),
        _absent=absent_disjuncts(model.objective.model()),
        _limits=limits_at(shown) if (shown := best or miss) else (),
        _ranges=searched_ranges(shown) if shown else {},
        _data_files=data_files(study.options),
    )
    return found, values, explanation.prices.duals


def _leading_view(study: Study) -> ConfigurationView | None:
    """Return the configuration of the answer, or else of the least infeasible point."""
    samples = study.samples
    index = samples.reported_best
    index = samples.reported_least_infeasible if index is None else index
    # The search may have set that sample aside, but a suspicion never overrules the ranking.
    has_mean = study.model.noisy and samples.best is not None
    if index is None or not samples.is_set_aside(index) or has_mean:
        return study.scheduler.leader()
    return study.scheduler.configurations.at(samples.points[index])


def _answer_or_miss(
    study: Study, leader: Configuration | None, history: History
) -> tuple[Answer | None, Answer | None, dict[str, float]]:
    """Return the answer or, without one, the least infeasible point and the worst constraints.

    An answer that breaks a constraint as Pyomo evaluates it is none.
    """
    if leader is None:
        return None, None, study.contradiction or {}
    answer = None if study.reason is StopReason.UNBOUNDED else find_answer(study, leader, history)
    broken = broken_requirements(leader.problem, answer) if answer else {}
    if answer and not broken:
        return answer, None, {}
    miss = nearest_miss(study, leader, history)
    return None, miss, broken or (violated_constraints(miss) if miss else study.contradiction or {})


def _values_at(answer: Answer) -> Any:
    """Return the values of the user's variables. The black boxes remember the answer's calls."""
    problem = answer.problem
    remember_calls(problem, answer)
    values = problem.algebra.users_values(full_vector(problem, answer))
    return ComponentMap((var, value) for var, value in values.items() if not var.fixed)


def _disjuncts(shown: Answer | None, values: Any) -> list[str]:
    """Return the names of the disjuncts that hold at a point, also in a transformed model."""
    if shown is None:
        return []
    if shown.configuration.key or values is None:
        return shown.configuration.disjuncts
    return chosen_disjuncts(shown.problem, values)


def _optima(study: Study, leader: Configuration | None, explanation: Explanation) -> list[int]:
    """Return the run's indices of the local optima of all configurations, best first."""
    optima = [leader.indices[own] for own in explanation.optima] if leader else []
    for other in study.model.sampled:
        if other is not leader:
            context = study.scheduler.configurations.of(other).context
            optima += [other.indices[own] for own in distinct_optima(context)]
    return sorted(optima, key=study.samples.objectives.__getitem__)


def _count_calls(study: Study) -> dict[str, int]:
    counts = study.evaluations.requests.n_calls
    return CallCounts((box.component, counts[k]) for k, box in enumerate(study.model.boxes))


def _stop_reason(study: Study) -> StopReason:
    reason = study.final_reason
    has_ended = reason in (StopReason.MAX_EVALS, StopReason.FINISHED)
    has_only_failures = 0 < len(study.samples) == study.samples.reported_n_failed
    is_hopeless = has_ended and has_only_failures and not is_only_infeasible(study.model)
    return StopReason.ALL_FAILED if is_hopeless else reason


def _stop_message(
    study: Study,
    history: History,
    reason: StopReason,
    has_answer: bool,
    violated: Mapping[str, float],
) -> str:
    """Return the sentences that say why the run ended, and what it lacks if it has no answer."""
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
    errors = (each.problem.inner_problem.solver_error for each in study.model.configurations)
    error = max(errors, default="")
    if error and not has_answer:
        sentences.append(f"algebra_solver raised {error}")
    return " ".join(sentences)


def _spent_budget(study: Study) -> str:
    unused = study.max_evals - study.evaluations.n_evals
    kept = f", but for {unused} that were kept to replicate a noisy answer" if unused > 0 else ""
    return f"The budget of {study.max_evals} calls is spent{kept}."


def _outage(study: Study) -> str:
    check = study.outages.check
    if check is None or check.result is None:
        return ""
    name = study.model.boxes[check.call.box].simulator.wiring.name
    cause = check.result.error.strip().partition("\n")[0].rstrip(".")
    return (
        f"Black box '{name}' seems to be down: after a streak of failures, it also failed at "
        f"inputs that worked before ({cause})."
    )
