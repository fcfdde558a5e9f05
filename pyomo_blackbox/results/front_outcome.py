"""The results of a run with several objectives: those of the first, with the front added."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.problem.front.archive import WORTH_SHOWING
from pyomo_blackbox.problem.front.nondominated import Design
from pyomo_blackbox.results.answer import Answer
from pyomo_blackbox.results.disjuncts import chosen_disjuncts
from pyomo_blackbox.results.front import knee_of
from pyomo_blackbox.results.history import Record
from pyomo_blackbox.results.outcome import BlackBoxResults, values_at
from pyomo_blackbox.subsolvers import until

_LAST_GAPS = 30
_NOISY = "The calls are noisy, and each point of the front rests on one draw, which flatters it."


def with_front(study: Study, found: BlackBoxResults) -> tuple[BlackBoxResults, Any]:
    """The results, and the variables' values at the end that is best in the first objective."""
    archive, objectives = study.archive, found.history._objectives
    assert archive is not None and objectives is not None
    with until(study.rules.deadline):
        archive.fill(_LAST_GAPS, WORTH_SHOWING)
        archive.challenge()

    def record_of(design: Design) -> Record:
        named = objectives.named(design.values)
        rest = () if design.rest is None else tuple(design.rest.tolist())
        first = next(iter(named.values()))
        return replace(found.history[design.sample], objective=first, objectives=named, _rest=rest)

    designs = archive.front()
    front, problem = list(map(record_of, designs)), designs[0].case.problem
    values = values_at(problem, Answer(front[0], designs[0].state, designs[0].rest))
    is_same = found.best is not None and found.best.index == front[0].index
    results = replace(
        found,
        best=front[0],
        front=front,
        knee=knee_of(front, list(objectives.maximized.values())),
        optima=[],
        disjuncts=getattr(designs[0].case, "disjuncts", None) or chosen_disjuncts(problem, values),
        active_constraints=found.active_constraints if is_same else [],
        notes=[*found.notes, *[_NOISY] * study.problem.noisy],
        _maximized=objectives.maximized,
    )
    return results, values
