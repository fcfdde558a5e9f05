"""How a running study stands, read from its records without disturbing its search.

Full results ask the method for its last word and solve subproblems, which moves warm starts and
bounds. A report that did so at times set by the clock would change the calls that follow.
"""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.engine.requests import PendingPoint
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.model.pareto.archive import is_nondominated
from pyomo_blackbox.results import answer as answers
from pyomo_blackbox.results.explanation import confirmed_prices
from pyomo_blackbox.results.flowsheets import absent_disjuncts
from pyomo_blackbox.results.front import knee_of
from pyomo_blackbox.results.history import History, Record
from pyomo_blackbox.results.recognition import sentinel_warnings
from pyomo_blackbox.search.interface import Region


class Drawn(NamedTuple):
    """What plots of the searched variables show: those of the best configuration alone.

    ``columns`` has each variable's options, if any, and ``indices`` the places of the records.
    """

    columns: Mapping[str, Sequence[Any]]
    indices: Sequence[int]
    regions: Sequence[Region]


@dataclass(frozen=True)
class Standing:
    """The attributes of ``results.blackbox`` that a page reads, and the points under way.

    Any thread may read it while the study goes on. ``front`` is left to ``with_front``.
    """

    solver: str
    objective_name: str
    maximize: bool
    history: Sequence[Record]
    variables: Sequence[str]
    n_evals: int
    seconds: float
    notes: Sequence[str]
    under_way: Sequence[PendingPoint]
    _max_evals: int
    _maximized: Mapping[str, bool]
    _drawn: Drawn
    _absent: Collection[str]
    best: Record | None = None
    least_infeasible: Record | None = None
    disjuncts: Sequence[str] = ()
    shadow_prices: Mapping[str, float] = field(default_factory=dict)
    bound_prices: Mapping[str, float] = field(default_factory=dict)
    active_constraints: Sequence[str] = ()
    violated_constraints: Mapping[str, float] = field(default_factory=dict)
    front: Sequence[Record] = ()
    knee: Record | None = None
    _limits: Sequence[answers.Limit] = ()
    _ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    _warnings: Sequence[str] = ()
    _story: str = ""
    # These are known only at the end.
    optima = bound_history = ()
    standard_error = bound = None
    output_errors: Mapping[str, float] = field(default_factory=dict)

    def with_front(self) -> Standing:
        """Return the standing with the nondominated records, if there are several objectives."""
        records = (r for r in (self.history if self._maximized else ()) if r.feasible)
        if not (feasible := [replace(record, outputs={}) for record in records]):
            return self
        maximized = list(self._maximized.values())
        values = np.array([list(record.objectives.values()) for record in feasible])
        values = np.where(maximized, -values, values)
        kept = np.flatnonzero(is_nondominated(values))
        front = [feasible[row] for row in kept[np.argsort(values[kept, 0])]]
        return replace(self, front=front, knee=knee_of(front, maximized))

    def rows_under_way(self) -> list[dict[str, Any]]:
        """Return, by title, the state, inputs and known outputs of each point under way."""
        return [_row(point) for point in self.under_way if not point.is_low_fidelity]


class Watcher:
    """Takes a study's standing. That is quick, unless the best point has changed."""

    def __init__(self, solver: str) -> None:
        self._solver = solver
        self._key: tuple[Any, ...] = ()
        self._of_leader: dict[str, Any] = {}
        self._absent: Collection[str] | None = None

    def standing(self, study: Study, history: History) -> Standing:
        samples, drawn = study.samples, Drawn({}, [], [])
        if self._absent is None:
            self._absent = absent_disjuncts(study.model.objective.model())
        index = samples.reported_best
        index = samples.reported_least_infeasible if index is None else index
        if (key := (history, index, len(study.context.optima.indices))) != self._key:
            self._of_leader = {} if index is None else _of_leader(study, history, index)
            self._key = key
        if index is not None:
            leader = history._locate(index)[0]
            indices = leader.indices[:] if study.model.switches else range(len(history))
            drawn = Drawn(leader.space.columns, indices, [])
        return Standing(
            solver=self._solver,
            objective_name=study.model.objective.name,
            maximize=study.model.sign < 0,
            history=history._as_of_now((), study.evaluations.outside),
            variables=history._variables,
            n_evals=study.evaluations.n_evals,
            seconds=time.monotonic() - study.started,
            notes=[*self._of_leader.get("_warnings", ()), *study.notes],
            under_way=list(study.evaluations.under_way),
            _max_evals=study.max_evals,
            _maximized=history._objectives.maximized if history._objectives else {},
            _drawn=drawn,
            _absent=self._absent,
            **self._of_leader,
        )


def _of_leader(study: Study, history: History, index: int) -> dict[str, Any]:
    """Return the fields of a standing that describe the best or the least infeasible record."""
    configuration, own = history._locate(index)
    shown, problem = (
        answers.sample_answer(study, configuration, history, own),
        configuration.problem,
    )
    fields = {
        "disjuncts": configuration.disjuncts,
        "_limits": answers.limits_at(shown),
        "_ranges": answers.searched_ranges(shown),
    }
    if not shown.record.feasible:
        violated = answers.violated_constraints(shown)
        return fields | {"least_infeasible": shown.record, "violated_constraints": violated}
    values = problem.algebra.users_values(answers.full_vector(problem, shown))
    active = answers.active_constraints(problem, shown)
    prices = confirmed_prices(study, shown)
    return fields | {
        "best": shown.record,
        "active_constraints": answers.users_constraints(problem, active, values),
        "shadow_prices": prices.of_constraints,
        "bound_prices": prices.of_bounds,
        "_warnings": sentinel_warnings([shown]),
        "_story": "The calls are noisy, and the best so far is the luckiest one." * problem.noisy,
    }


def _row(point: PendingPoint) -> dict[str, Any]:
    configuration, state = point.configuration, "answered"
    outputs: dict[str, float] = {}
    for number, names in zip(configuration.numbers, configuration.output_names):
        result = request.result if (request := point.requests[number]) else None
        if result is not None and result.outputs is None:
            state = result.status
        elif result is not None:
            outputs.update(zip(names, result.outputs or ()))
        elif state == "answered":
            state = "open"
    inputs = configuration.space.values(np.array(configuration.own(point.point)))
    return {"": state, "flowsheet": ", ".join(configuration.disjuncts)} | inputs | outputs
