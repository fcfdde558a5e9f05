"""The solver ``blackbox``: it reads the model, and chooses the plan that suits it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pyomo_blackbox.domains import one_of, option
from pyomo_blackbox.methods.idone import Idone
from pyomo_blackbox.methods.pbnb import Pbnb
from pyomo_blackbox.methods.rbfopt import Rbfopt
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.interface import Context, Method, Scope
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
    def plan(context: Context, options: BlackBoxOptions, refine: bool) -> Plan:
        plan, reason = _choose(context)
        if not refine:
            plan = Plan(plan.method, plan.options, choice=plan.method.name)
        elif options.scope == "local":
            plan, reason = _locally(context, plan), "the scope is local"
        elif not context.has_budget:
            plan = _with_stopping_rules(context, plan)
        return replace(plan, choice=f"Chose {plan.choice}, because {reason}.")


def _choose(context: Context) -> tuple[Plan, str]:
    """Return a plan and the reason for it. The first test that holds decides."""
    n = context.gradient_calls - 1
    is_cheap = context.remaining() >= PARAMETERS.cheap_calls * context.gradient_calls
    global_method = Pbnb if is_cheap or n > Rbfopt.max_variables else Rbfopt
    if context.has_many_integers:
        return _neighbourhoods(context), f"{context.space.n_discrete} variables are integers"
    if context.low_fidelity_remaining() and n <= Rbfopt.max_variables:
        return _global_first(Rbfopt), "there is a low-fidelity function to explore with"
    if context.noisy and not context.is_bound_constrained and context.space.ordered.any():
        return _refinement_first(
            global_method
        ), "the calls are noisy and the algebra carries structure"
    if context.noisy:
        size = "large" if is_cheap else "small"
        return _global_first(global_method), f"the calls are noisy and the budget is {size}"
    if context.is_bound_constrained:
        return _design_first(
            context, global_method
        ), "the objective is one output, with no other algebra"
    opening = (Phase(Activity.FIRST_SEARCHES),)
    choice = f"refinement on surrogates in the whole model, with turns of {global_method.name}"
    plan = _restarts(context, global_method, opening, choice)
    return plan, "the algebra carries structure that saves calls"


def _with_stopping_rules(context: Context, plan: Plan) -> Plan:
    """Return the same plan, led by refinement, which knows when to stop."""
    most = PARAMETERS.method_opening * context.gradient_calls
    opening = tuple(
        phase._replace(calls=min(phase.calls, most)) if phase.activity is Activity.METHOD else phase
        for phase in plan.opening
    )
    return replace(plan, opening=opening, main=Activity.REFINEMENT, scope=Scope.STOPPING_RULES)


def _locally(context: Context, plan: Plan) -> Plan:
    """Return a plan for the nearest optimum, with no design that might leave the start's basin."""
    has_start = context.samples.best is not None or context.noisy or context.has_many_integers
    first = () if has_start else (Phase(Activity.FIRST_SEARCHES),)
    return Plan(
        plan.method,
        plan.options,
        opening=(*first, Phase(Activity.REFINEMENT)),
        main=Activity.REFINEMENT,
        choice="a local search to the nearest optimum",
        scope=Scope.LOCAL,
    )


def _neighbourhoods(context: Context) -> Plan:
    first = "one local search in the whole model, then " if suits_trust_region(context) else ""
    return Plan(
        Idone,
        Idone.Options(),
        opening=(Phase(Activity.REFINEMENT),),
        main=Activity.REFINEMENT,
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


def _design_first(context: Context, global_method: type[Method]) -> Plan:
    """Return a plan with an early local search, in case the run is cut short, and more design."""
    size, budget = context.gradient_calls, context.remaining()
    first = max(min(2 * size, PARAMETERS.largest_first_design, budget // 4), size + 1)
    opening = (
        Phase(Activity.FIRST_DESIGN, first),
        Phase(Activity.FIRST_SEARCHES),
        Phase(Activity.DESIGN, PARAMETERS.second_design * size, share=1 / 4),
    )
    choice = f"a design, then refinement with restarts and turns of {global_method.name}"
    return _restarts(context, global_method, opening, choice)


def _restarts(
    context: Context, global_method: type[Method], opening: tuple[Phase, ...], choice: str
) -> Plan:
    """Return a plan of restarts, which find good optima soonest. Later a global method joins in."""
    size = context.gradient_calls
    return Plan(
        global_method,
        global_method.Options(),
        opening=(*opening, Phase(Activity.REFINEMENT, PARAMETERS.first_refinement * size)),
        cycle=(
            Phase(Activity.METHOD, PARAMETERS.exploration * size, share=1 / 3),
            Phase(Activity.REFINEMENT, PARAMETERS.later_refinement * size),
        ),
        main=Activity.REFINEMENT,
        choice=choice,
    )
