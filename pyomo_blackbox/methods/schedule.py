"""Sharing one budget between a method and refinement."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from pyomo_blackbox.methods.contract import Method, Proposals, Search
from pyomo_blackbox.methods.refinement import Refinement
from pyomo_blackbox.methods.turns import Turns

# In calls for each searched variable, plus one.
_ONE_SEARCH = 10
_SEVERAL_DESCENTS = 20
_MANY_DESCENTS = 100


def refinement_allowance(budget: int, n: int) -> int:
    """Up to two thirds of a small budget, and a quarter or less of a large one."""
    wanted = min(max(_SEVERAL_DESCENTS * (n + 1), budget // 4), _MANY_DESCENTS * (n + 1))
    return min(wanted, 2 * budget // 3)


def share_budget(
    search: Search, method_class: type[Method], create: Callable[[Search], Method], refine: bool
) -> Proposals:
    """The method, one descent, the rest of the method's share, then refinement to the end."""
    budget, n = search.remaining(), search.space.n
    if not refine or method_class.refines_itself:
        method = create(search)
        method.refine = refine
        turns = Turns(search, method.propose())
        yield from turns.take(math.inf)
        assert turns.ending is not None
        return turns.ending

    allowance = refinement_allowance(budget, n)
    share = budget - allowance
    view = replace(search, remaining=lambda: max(min(share - turns.spent, search.remaining()), 1))
    turns = Turns(search, _lazily(create, view))
    refinement = Refinement(search)
    if share > 2 * _ONE_SEARCH * (n + 1):
        # An early descent makes a long run good even if it is stopped by the clock.
        yield from turns.take(_ONE_SEARCH * (n + 1))
        yield from Turns(search, refinement.descend_once()).take(allowance // 2)
    yield from turns.take(share - turns.spent)
    while search.remaining():
        before = search.remaining()
        yield from Turns(search, refinement.propose()).take(math.inf)
        if turns.ending is not None:
            return turns.ending
        # No distinct good point is left to refine, so the method gets more than it expected.
        share = turns.spent + max(search.remaining() * 2 // 3, 1)
        yield from turns.take(share - turns.spent)
        if search.remaining() == before and turns.ending is None:
            break
    return turns.ending or turns.unfinished


def _lazily(create: Callable[[Search], Method], view: Search) -> Proposals:
    return (yield from create(view).propose())
