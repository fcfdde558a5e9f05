"""Plans: how a solver shares its budget between a global method and refinement."""

from __future__ import annotations

import enum
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo_blackbox.methods.contract import Method, Search, Strategy
from pyomo_blackbox.methods.optima import Scope
from pyomo_blackbox.methods.refinement import has_useful_algebra

# In calls for each searched variable, plus one.
_ONE_SEARCH = 10
_SEVERAL_DESCENTS = 20
_MANY_DESCENTS = 100
_LATTICE_DESCENT = 4

_TURNS = 3  # Of the method, on a model whose algebra carries structure.


class Activity(enum.Enum):
    """What a phase spends its calls on. ``Scheduler`` has a generator for each."""

    METHOD = "the plan's global method, from where it was left"
    REFINEMENT = "descents from distinct good points, from where they were left"
    FIRST_DESIGN = "a design that brings the samples to the phase's calls, the middle first"
    DESIGN = "a further space-filling design"
    FIRST_DESCENT = "the smallest design that gives slopes, and a descent in the whole model"
    DESCENT = "one descent, from the best point in no known basin"


class Phase(NamedTuple):
    """An activity, for at most ``calls`` and at most ``share`` of the calls then left.

    It leaves at least ``spared`` calls to the later phases.
    """

    activity: Activity
    calls: float = math.inf
    share: float = 1.0
    spared: int = 0


@dataclass(frozen=True)
class Plan:
    """The ``opening`` runs once, and then the ``cycle`` repeats until the ``leader`` has ended.

    ``choice`` explains a plan that was not asked for by its method's name.
    """

    method: type[Method]
    options: Any
    opening: tuple[Phase, ...] = (Phase(Activity.METHOD),)
    cycle: tuple[Phase, ...] = ()
    leader: Activity = Activity.METHOD
    choice: str = ""
    scope: Scope = Scope.BUDGET


class Planner(Strategy):
    """A solver that has no method of its own, but chooses among the others."""

    @staticmethod
    @abstractmethod
    def plan(search: Search, options: Any, refine: bool) -> Plan:
        """The plan that suits this model and budget."""


def plan_for(strategy: type[Strategy], search: Search, options: Any, refine: bool) -> Plan:
    if issubclass(strategy, Planner):
        return strategy.plan(search, options, refine)
    assert issubclass(strategy, Method)
    return _refined(strategy, search, options) if refine else Plan(strategy, options)


def _refined(method: type[Method], search: Search, options: Any) -> Plan:
    """The method for at least a third of the budget, an early descent, and refinement last."""
    budget, size = search.remaining(), search.space.n + 1
    wanted = min(max(_SEVERAL_DESCENTS * size, budget // 4), _MANY_DESCENTS * size)
    allowance = min(wanted, 2 * budget // 3)
    if search.noisy:
        # Under noise every call sharpens the optimum, and the replications take their share too.
        allowance = min(budget // 2, _MANY_DESCENTS * size)
    own = budget - allowance
    opening: tuple[Phase, ...] = (Phase(Activity.METHOD, own),)
    if search.space.is_large_lattice and has_useful_algebra(search):
        opening = Phase(Activity.FIRST_DESCENT, min(_LATTICE_DESCENT * size, allowance)), *opening
    elif not (search.problem.is_plain or search.noisy or search.space.is_large_lattice):
        opening = _between_descents(own, allowance)
    elif own > 2 * _ONE_SEARCH * size:
        # An early descent makes a long run good even if it is stopped by the clock.
        opening = (
            Phase(Activity.METHOD, _ONE_SEARCH * size),
            Phase(Activity.DESCENT, allowance // 2),
            Phase(Activity.METHOD, own - _ONE_SEARCH * size),
        )
    return Plan(
        method,
        options,
        opening=(*opening, Phase(Activity.REFINEMENT)),
        # When no distinct good point is left to refine, the method gets more than it expected.
        cycle=(Phase(Activity.METHOD, share=2 / 3), Phase(Activity.REFINEMENT)),
    )


def _between_descents(own: int, allowance: int) -> tuple[Phase, ...]:
    """A descent in the whole model, and the method's ``own`` calls in turns with refinement.

    Where the algebra carries structure a descent is worth most, so refinement follows up each
    turn's finds. It never touches the method's calls, and keeps some for each of its later turns.
    """
    reserve = allowance // (2 * _TURNS)
    phases = [Phase(Activity.FIRST_DESCENT, spared=own + reserve)]
    for turns_left in range(_TURNS, 0, -1):
        phases += [
            Phase(Activity.REFINEMENT, 2 * reserve, spared=own + turns_left * reserve),
            Phase(Activity.METHOD, own // turns_left),
        ]
        own -= own // turns_left
    return tuple(phases)
