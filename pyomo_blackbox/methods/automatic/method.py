"""Reading the model, and the plan of methods that suits it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from pyomo_blackbox.methods.contract import Batch, Ending, Method, Proposals, Report, Search
from pyomo_blackbox.methods.idone import Idone
from pyomo_blackbox.methods.pbnb import Pbnb
from pyomo_blackbox.methods.rbfopt import Rbfopt
from pyomo_blackbox.methods.refinement import Refinement, has_useful_algebra
from pyomo_blackbox.methods.sampling import design, first_design
from pyomo_blackbox.methods.turns import Turns

# In calls for each searched variable, plus one.
_FIRST_DESIGN, _SECOND_DESIGN = 2, 4
_FIRST_REFINEMENT, _LATER_REFINEMENT, _EXPLORATION = 30, 15, 5
_CHEAP_CALLS = 500  # With such a budget, calls must be cheap, and a model for each is too slow.

_GLOBAL_SHARE = 0.35


@dataclass(frozen=True)
class AutomaticOptions:
    """It has none of its own."""


class Automatic(Method):
    """All methods of a plan share one set of samples."""

    name = "blackbox"
    summary = "Chooses and combines the methods to suit the model: the solver to try first"
    Options = AutomaticOptions
    max_variables = 1000
    takes_low_fidelity = True
    refines_itself = True

    def __init__(self, search: Search, options: AutomaticOptions) -> None:
        super().__init__(search, options)
        self._refinement = Refinement(search)
        self._global_class, self._plan, self._reason = self._choose()
        self._global: Method | None = None

    def _choose(self) -> tuple[type[Method], Callable[[], Proposals], str]:
        search, n = self.search, self.search.space.n
        is_cheap = search.remaining() >= _CHEAP_CALLS * (n + 1)
        explorer: type[Method] = Pbnb if is_cheap or n > Rbfopt.max_variables else Rbfopt
        if search.space.is_large_lattice:
            count = search.space.integer.sum()
            return Idone, self._refinement.propose, f"{count} variables are integers"
        if search.low_fidelity_remaining() and n <= Rbfopt.max_variables:
            return Rbfopt, self._global_first, "there is a low-fidelity function to explore with"
        if search.noisy:
            size = "large" if is_cheap else "small"
            return explorer, self._global_first, f"the calls are noisy and the budget is {size}"
        if search.problem.is_plain:
            return (
                explorer,
                self._design_first,
                "the objective is one output, with no other algebra",
            )
        return explorer, self._model_first, "the algebra carries structure that saves calls"

    def propose(self) -> Proposals:
        if self.refine:
            return (yield from self._plan())
        turns = self._explorer(self.search.remaining)
        yield from turns.take(math.inf)
        return turns.ending or turns.unfinished

    def report(self) -> Report:
        name = self._global_class.name
        descent = "one descent in the whole model, then " if has_useful_algebra(self.search) else ""
        choice = {
            self._refinement.propose: f"{descent}a neighbourhood search with annealing",
            self._global_first: f"{name}, then refinement",
            self._design_first: f"a design, then refinement with restarts and turns of {name}",
            self._model_first: f"refinement on surrogates in the whole model, with turns of {name}",
        }[self._plan]
        choice = f"Chose {choice if self.refine else name}, because {self._reason}."
        candidates = self._global.report().candidates if self._global else ()
        return Report(candidates=candidates, details={"choice": choice}, notes=[choice])

    def _explorer(self, remaining: Callable[[], int]) -> Turns:
        view = replace(self.search, remaining=remaining)
        self._global = self._global_class(view, self._global_class.Options())
        return Turns(self.search, self._global.propose())

    def _global_first(self) -> Proposals:
        search = self.search
        is_pbnb = self._global_class is Pbnb
        share = math.ceil(search.remaining() * (0.9 if is_pbnb else _GLOBAL_SHARE))
        turns: Turns = self._explorer(lambda: max(share - turns.spent, 1))
        yield from turns.take(share)
        while turns.ending is None:
            yield from self._refinement.propose()
            share += math.ceil(search.remaining() / 2)
            yield from turns.take(share - turns.spent)
        yield from self._refinement.propose()
        return turns.ending

    def _design_first(self) -> Proposals:
        """One early descent serves a run that is cut short; a larger design then seeds the rest."""
        search, size = self.search, self.search.space.n + 1
        least = min(size + 1, search.remaining() - 1)
        yield from first_design(
            search, max(min(_FIRST_DESIGN * size, search.remaining() // 4), least)
        )
        yield from self._refinement.descend_once()
        if count := min(_SECOND_DESIGN * size, search.remaining() // 4):
            yield Batch(design(search, count, tries=10), "design")
        return (yield from self._alternate())

    def _model_first(self) -> Proposals:
        yield from self._refinement.descend_from_design()
        return (yield from self._alternate())

    def _alternate(self) -> Proposals:
        """Restarted descents find good optima soonest; on a long run a global method joins in."""
        search, size = self.search, self.search.space.n + 1
        local = Turns(search, self._refinement.propose())
        explorer = self._explorer(search.remaining)
        yield from local.take(_FIRST_REFINEMENT * size)
        while local.ending is None:
            yield from explorer.take(min(_EXPLORATION * size, search.remaining() // 3))
            yield from local.take(_LATER_REFINEMENT * size)
        if search.samples.best is None:
            yield from explorer.take(math.inf)
            return explorer.ending or explorer.unfinished
        return Ending(True, local.ending.reason)
