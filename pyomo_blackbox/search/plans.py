"""Plans: how a solver shares its budget between a global method and refinement."""

from __future__ import annotations

import enum
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.interface import Context, Method, Scope, Strategy
from pyomo_blackbox.search.multistart import suits_trust_region


class Activity(enum.Enum):
    """What a phase spends its calls on. ``Scheduler`` has a generator for each."""

    METHOD = "the plan's global method, from where it was left"
    REFINEMENT = "the multistart, from where it was left"
    FIRST_DESIGN = "a design that brings the samples to the phase's calls, the middle first"
    DESIGN = "a further space-filling design"
    FIRST_SEARCHES = "the smallest design that gives gradients, and the first local searches"
    ONE_SEARCH = "one local search, from the best point in no known basin"


class Phase(NamedTuple):
    """An activity, for at most ``calls`` and at most ``share`` of the calls then left.

    It leaves at least ``reserved`` calls to the later phases.
    """

    activity: Activity
    calls: float = math.inf
    share: float = 1.0
    reserved: int = 0


@dataclass(frozen=True)
class Plan:
    """The ``opening`` runs once, and the ``cycle`` repeats until the ``main`` activity ends.

    ``choice`` explains a plan that was not asked for by its method's name.
    """

    method: type[Method]
    options: Any
    opening: tuple[Phase, ...] = (Phase(Activity.METHOD),)
    cycle: tuple[Phase, ...] = ()
    main: Activity = Activity.METHOD
    choice: str = ""
    scope: Scope = Scope.BUDGET


class Planner(Strategy):
    """A solver that has no method of its own, but chooses among the others."""

    @staticmethod
    @abstractmethod
    def plan(context: Context, options: Any, refine: bool) -> Plan:
        """Return the plan that suits this model and budget."""


def plan_for(strategy: type[Strategy], context: Context, options: Any, refine: bool) -> Plan:
    """Return the plan of a solver for this model and budget."""
    if issubclass(strategy, Planner):
        return strategy.plan(context, options, refine)
    assert issubclass(strategy, Method)
    return _with_refinement(strategy, context, options) if refine else Plan(strategy, options)


def _with_refinement(method: type[Method], context: Context, options: Any) -> Plan:
    """Return a paper's plan: its method for at least a third of the budget, and refinement last."""
    budget, gradient_calls = context.remaining(), context.gradient_calls
    fewest, most = (count * gradient_calls for count in PARAMETERS.refinement_calls)
    allowance = min(max(fewest, budget // 4), most, 2 * budget // 3)
    if context.noisy:
        # Under noise every call sharpens the optimum, and the replications take their share too.
        allowance = min(budget // 2, most)
    own, early = budget - allowance, PARAMETERS.method_opening * gradient_calls
    opening: tuple[Phase, ...] = (Phase(Activity.METHOD, own),)
    if context.has_many_integers and suits_trust_region(context):
        calls = min(PARAMETERS.integer_search_calls * gradient_calls, allowance)
        opening = Phase(Activity.FIRST_SEARCHES, calls), *opening
    elif not (context.is_bound_constrained or context.noisy or context.has_many_integers):
        opening = _in_turns(own, allowance)
    elif own > 2 * early:
        # An early local search makes a long run good even if it is stopped by the clock.
        opening = (
            Phase(Activity.METHOD, early),
            Phase(Activity.ONE_SEARCH, allowance // 2),
            Phase(Activity.METHOD, own - early),
        )
    # The method's own test ends only the search of one flowsheet, so restarts need theirs.
    has_stopping_rules = context.has_disjuncts and not context.has_budget
    return Plan(
        method,
        options,
        opening=(*opening, Phase(Activity.REFINEMENT)),
        # When no distinct good point is left to refine, the method gets more than it expected.
        cycle=(Phase(Activity.METHOD, share=2 / 3), Phase(Activity.REFINEMENT)),
        scope=Scope.STOPPING_RULES if has_stopping_rules else Scope.BUDGET,
    )


def _in_turns(own: int, allowance: int) -> tuple[Phase, ...]:
    """Return the first local searches, and the method's ``own`` calls in turns with refinement.

    Where the algebra carries structure a local search is worth most, so refinement follows up each
    turn's finds. It never touches the method's calls, and keeps some for each of its later turns.
    """
    reserve = allowance // (2 * PARAMETERS.method_turns)
    phases = [Phase(Activity.FIRST_SEARCHES, reserved=own + reserve)]
    for turns_left in range(PARAMETERS.method_turns, 0, -1):
        phases += [
            Phase(Activity.REFINEMENT, 2 * reserve, reserved=own + turns_left * reserve),
            Phase(Activity.METHOD, own // turns_left),
        ]
        own -= own // turns_left
    return tuple(phases)
