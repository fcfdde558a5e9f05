"""The solver ``blackbox``: it reads the model, and chooses the plan that suits it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pyomo_blackbox.domains import one_of, option
from pyomo_blackbox.methods.contract import Method, Search
from pyomo_blackbox.methods.idone import Idone
from pyomo_blackbox.methods.optima import Scope
from pyomo_blackbox.methods.pbnb import Pbnb
from pyomo_blackbox.methods.plans import Activity, Phase, Plan, Planner
from pyomo_blackbox.methods.rbfopt import Rbfopt
from pyomo_blackbox.methods.refinement import has_useful_algebra

# In calls for each searched variable, plus one.
_FIRST_DESIGN, _SECOND_DESIGN = 2, 4
_FIRST_REFINEMENT, _LATER_REFINEMENT, _EXPLORATION = 30, 15, 5
_OPEN_EXPLORATION = 10  # The global method's opening, where there is no budget to take a share of.
_FEW_CALLS = 10  # A first design goes beyond the calls for a slope only up to so many in all.
_CHEAP_CALLS = 500  # With such a budget, calls must be cheap, and a model for each is too slow.


@dataclass(frozen=True)
class AutomaticOptions:
    scope: str = option(
        "global",
        one_of("global", "local"),
        "With 'local', descend from the model's starting point, and end at the first confirmed "
        "local optimum.",
    )


class Automatic(Planner):
    name = "blackbox"
    summary = "Chooses and combines the methods to suit the model: the solver to try first"
    Options = AutomaticOptions
    max_variables = 1000

    @staticmethod
    def plan(search: Search, options: AutomaticOptions, refine: bool) -> Plan:
        plan, reason = _choose(search)
        if not refine:
            plan = Plan(plan.method, plan.options, choice=plan.method.name)
        elif options.scope == "local":
            plan, reason = _locally(search, plan), "the scope is local"
        elif not search.has_budget:
            plan = _on_evidence(search, plan)
        return replace(plan, choice=f"Chose {plan.choice}, because {reason}.")


def _choose(search: Search) -> tuple[Plan, str]:
    """A plan and the reason for it. The first test that holds decides."""
    n = search.space.n
    is_cheap = search.remaining() >= _CHEAP_CALLS * (n + 1)
    explorer = Pbnb if is_cheap or n > Rbfopt.max_variables else Rbfopt
    if search.space.is_large_lattice:
        return _neighbourhoods(search), f"{search.space.n_discrete} variables are integers"
    if search.low_fidelity_remaining() and n <= Rbfopt.max_variables:
        return _global_first(Rbfopt), "there is a low-fidelity function to explore with"
    if search.noisy and not search.problem.is_plain and search.space.ordered.any():
        return _regressions_first(explorer), "the calls are noisy and the algebra carries structure"
    if search.noisy:
        size = "large" if is_cheap else "small"
        return _global_first(explorer), f"the calls are noisy and the budget is {size}"
    if search.problem.is_plain:
        return _design_first(search, explorer), "the objective is one output, with no other algebra"
    opening = (Phase(Activity.FIRST_DESCENT),)
    choice = f"refinement on surrogates in the whole model, with turns of {explorer.name}"
    plan = _restarts(search, explorer, opening, choice)
    return plan, "the algebra carries structure that saves calls"


def _on_evidence(search: Search, plan: Plan) -> Plan:
    """The same plan, led by refinement, which knows when to stop."""
    most = _OPEN_EXPLORATION * (search.space.n + 1)
    opening = tuple(
        phase._replace(calls=min(phase.calls, most)) if phase.activity is Activity.METHOD else phase
        for phase in plan.opening
    )
    return replace(plan, opening=opening, leader=Activity.REFINEMENT, scope=Scope.EVIDENCE)


def _locally(search: Search, plan: Plan) -> Plan:
    """A feasible start needs no design, which might lead out of its basin."""
    has_start = search.samples.best is not None or search.noisy or search.space.is_large_lattice
    first = () if has_start else (Phase(Activity.FIRST_DESCENT),)
    return Plan(
        plan.method,
        plan.options,
        opening=(*first, Phase(Activity.REFINEMENT)),
        leader=Activity.REFINEMENT,
        choice="a descent to the nearest optimum",
        scope=Scope.LOCAL,
    )


def _neighbourhoods(search: Search) -> Plan:
    descent = "one descent in the whole model, then " if has_useful_algebra(search) else ""
    return Plan(
        Idone,
        Idone.Options(),
        opening=(Phase(Activity.REFINEMENT),),
        leader=Activity.REFINEMENT,
        choice=f"{descent}a neighbourhood search with annealing",
    )


def _global_first(explorer: type[Method]) -> Plan:
    share = 0.9 if explorer is Pbnb else 0.35
    return Plan(
        explorer,
        explorer.Options(),
        opening=(Phase(Activity.METHOD, share=share), Phase(Activity.REFINEMENT)),
        cycle=(Phase(Activity.METHOD, share=1 / 2), Phase(Activity.REFINEMENT)),
        choice=f"{explorer.name}, then refinement",
    )


def _regressions_first(explorer: type[Method]) -> Plan:
    return Plan(
        explorer,
        explorer.Options(),
        opening=(Phase(Activity.REFINEMENT), Phase(Activity.METHOD, 0)),
        cycle=(Phase(Activity.METHOD, share=1 / 2), Phase(Activity.REFINEMENT)),
        choice=f"refinement on regressions in the whole model, then turns of {explorer.name}",
    )


def _design_first(search: Search, explorer: type[Method]) -> Plan:
    """One early descent serves a run that is cut short; a larger design then seeds the rest."""
    size, budget = search.space.n + 1, search.remaining()
    first = max(min(_FIRST_DESIGN * size, _FEW_CALLS, budget // 4), size + 1)
    opening = (
        Phase(Activity.FIRST_DESIGN, first),
        Phase(Activity.FIRST_DESCENT),
        Phase(Activity.DESIGN, _SECOND_DESIGN * size, share=1 / 4),
    )
    choice = f"a design, then refinement with restarts and turns of {explorer.name}"
    return _restarts(search, explorer, opening, choice)


def _restarts(
    search: Search, explorer: type[Method], opening: tuple[Phase, ...], choice: str
) -> Plan:
    """Restarted descents find good optima soonest; on a long run a global method joins in."""
    size = search.space.n + 1
    return Plan(
        explorer,
        explorer.Options(),
        opening=(*opening, Phase(Activity.REFINEMENT, _FIRST_REFINEMENT * size)),
        cycle=(
            Phase(Activity.METHOD, _EXPLORATION * size, share=1 / 3),
            Phase(Activity.REFINEMENT, _LATER_REFINEMENT * size),
        ),
        leader=Activity.REFINEMENT,
        choice=choice,
    )
