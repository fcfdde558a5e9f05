"""The solver ``blackbox``: it reads the model, and chooses the plan that suits it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pyomo_blackbox.domains import one_of, option
from pyomo_blackbox.methods.idone import Idone
from pyomo_blackbox.methods.pbnb import Pbnb
from pyomo_blackbox.methods.rbfopt import Rbfopt
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.interface import Method, Scope, Search
from pyomo_blackbox.search.multistart import suits_trust_region
from pyomo_blackbox.search.plans import Activity, Phase, Plan, Planner


@dataclass(frozen=True)
class BlackBoxOptions:
    scope: str = option(
        "global",
        one_of("global", "local"),
        "With 'local', search from the model's starting point, and end at the first confirmed "
        "local optimum.",
    )


class DefaultSolver(Planner):
    name = "blackbox"
    summary = "Chooses and combines the methods to suit the model: the solver to try first"
    Options = BlackBoxOptions
    max_variables = 1000

    @staticmethod
    def plan(search: Search, options: BlackBoxOptions, refine: bool) -> Plan:
        plan, reason = _choose(search)
        if not refine:
            plan = Plan(plan.method, plan.options, choice=plan.method.name)
        elif options.scope == "local":
            plan, reason = _locally(search, plan), "the scope is local"
        elif not search.has_budget:
            plan = _with_stopping_rules(search, plan)
        return replace(plan, choice=f"Chose {plan.choice}, because {reason}.")


def _choose(search: Search) -> tuple[Plan, str]:
    """Return a plan and the reason for it. The first test that holds decides."""
    n = search.simplex - 1
    is_cheap = search.remaining() >= PARAMETERS.cheap_calls * search.simplex
    global_method = Pbnb if is_cheap or n > Rbfopt.max_variables else Rbfopt
    if search.has_many_integers:
        return _neighbourhoods(search), f"{search.space.n_discrete} variables are integers"
    if search.low_fidelity_remaining() and n <= Rbfopt.max_variables:
        return _global_first(Rbfopt), "there is a low-fidelity function to explore with"
    if search.noisy and not search.is_bound_constrained and search.space.ordered.any():
        return _refinement_first(
            global_method
        ), "the calls are noisy and the algebra carries structure"
    if search.noisy:
        size = "large" if is_cheap else "small"
        return _global_first(global_method), f"the calls are noisy and the budget is {size}"
    if search.is_bound_constrained:
        return _design_first(
            search, global_method
        ), "the objective is one output, with no other algebra"
    opening = (Phase(Activity.FIRST_SEARCHES),)
    choice = f"refinement on surrogates in the whole model, with turns of {global_method.name}"
    plan = _restarts(search, global_method, opening, choice)
    return plan, "the algebra carries structure that saves calls"


def _with_stopping_rules(search: Search, plan: Plan) -> Plan:
    """Return the same plan, led by refinement, which knows when to stop."""
    most = PARAMETERS.method_opening * search.simplex
    opening = tuple(
        phase._replace(calls=min(phase.calls, most)) if phase.activity is Activity.METHOD else phase
        for phase in plan.opening
    )
    return replace(plan, opening=opening, leader=Activity.REFINEMENT, scope=Scope.STOPPING_RULES)


def _locally(search: Search, plan: Plan) -> Plan:
    """Return a plan for the nearest optimum, with no design that might leave the start's basin."""
    has_start = search.samples.best is not None or search.noisy or search.has_many_integers
    first = () if has_start else (Phase(Activity.FIRST_SEARCHES),)
    return Plan(
        plan.method,
        plan.options,
        opening=(*first, Phase(Activity.REFINEMENT)),
        leader=Activity.REFINEMENT,
        choice="a local search to the nearest optimum",
        scope=Scope.LOCAL,
    )


def _neighbourhoods(search: Search) -> Plan:
    first = "one local search in the whole model, then " if suits_trust_region(search) else ""
    return Plan(
        Idone,
        Idone.Options(),
        opening=(Phase(Activity.REFINEMENT),),
        leader=Activity.REFINEMENT,
        choice=f"{first}a neighbourhood search with annealing",
    )


def _global_first(global_method: type[Method]) -> Plan:
    share = 0.9 if global_method is Pbnb else 0.35
    return Plan(
        global_method,
        global_method.Options(),
        opening=(Phase(Activity.METHOD, share=share), Phase(Activity.REFINEMENT)),
        cycle=(Phase(Activity.METHOD, share=1 / 2), Phase(Activity.REFINEMENT)),
        choice=f"{global_method.name}, then refinement",
    )


def _refinement_first(global_method: type[Method]) -> Plan:
    return Plan(
        global_method,
        global_method.Options(),
        opening=(Phase(Activity.REFINEMENT), Phase(Activity.METHOD, 0)),
        cycle=(Phase(Activity.METHOD, share=1 / 2), Phase(Activity.REFINEMENT)),
        choice=f"refinement on regressions in the whole model, then turns of {global_method.name}",
    )


def _design_first(search: Search, global_method: type[Method]) -> Plan:
    """Return a plan with an early local search, in case the run is cut short, and more design."""
    size, budget = search.simplex, search.remaining()
    first = max(min(2 * size, PARAMETERS.largest_first_design, budget // 4), size + 1)
    opening = (
        Phase(Activity.FIRST_DESIGN, first),
        Phase(Activity.FIRST_SEARCHES),
        Phase(Activity.DESIGN, PARAMETERS.second_design * size, share=1 / 4),
    )
    choice = f"a design, then refinement with restarts and turns of {global_method.name}"
    return _restarts(search, global_method, opening, choice)


def _restarts(
    search: Search, global_method: type[Method], opening: tuple[Phase, ...], choice: str
) -> Plan:
    """Return a plan of restarts, which find good optima soonest. Later a global method joins in."""
    size = search.simplex
    return Plan(
        global_method,
        global_method.Options(),
        opening=(*opening, Phase(Activity.REFINEMENT, PARAMETERS.first_refinement * size)),
        cycle=(
            Phase(Activity.METHOD, PARAMETERS.exploration * size, share=1 / 3),
            Phase(Activity.REFINEMENT, PARAMETERS.later_refinement * size),
        ),
        leader=Activity.REFINEMENT,
        choice=choice,
    )
