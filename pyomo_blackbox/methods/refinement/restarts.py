"""Descents from distinct good points, hops around the best optimum, and its final polish."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Ending, Proposals, Search, Steps
from pyomo_blackbox.methods.members import points_for_slopes
from pyomo_blackbox.methods.optima import Scope
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.closing import precision_notes
from pyomo_blackbox.methods.refinement.creases import Creases
from pyomo_blackbox.methods.refinement.descent import Descent
from pyomo_blackbox.methods.refinement.evidence import Evidence
from pyomo_blackbox.methods.refinement.hops import hop
from pyomo_blackbox.methods.refinement.lattice import LatticeSearch
from pyomo_blackbox.methods.refinement.noisy import NoisyRefinement
from pyomo_blackbox.methods.refinement.race import Race
from pyomo_blackbox.methods.refinement.starts import (
    is_futile,
    is_settled,
    next_start,
    samples_to_hide,
    users_start,
)
from pyomo_blackbox.methods.sampling import design, first_design
from pyomo_blackbox.methods.turns import Turns


def has_useful_algebra(search: Search) -> bool:
    """Whether a large lattice is worth one descent: its outputs tell more than the merit does."""
    algebra, integers = search.problem.algebra, search.space.n_discrete
    constrains_outputs = any(not algebra.outputs.isdisjoint(row.variables) for row in algebra.rows)
    is_affordable = not search.noisy and integers <= constants.MOST_BRANCHED_INTEGERS
    return is_affordable and (constrains_outputs or len(algebra.outputs) > 1)


class Refinement:
    """The local phase of every solver. It remembers its descents, so it can be taken up again."""

    def __init__(self, search: Search, scope: Scope = Scope.BUDGET) -> None:
        self._search = search
        self._descents: list[Descent] = []
        self._race = Race(search, self._descents)
        self._creases = Creases(search)
        self._noisy = NoisyRefinement(search, scope)
        descend = partial(self._descend, radius=constants.FIRST_RADIUS)
        self._evidence = Evidence(search, scope, self._descents, descend)
        self._polished: set[int] = set()
        self._hopped_from: set[int | None] = set()
        self._fruitless = 0  # Restarts in a row that found nothing better.
        self._returns = 0  # Restarts in a row that led back to the best optimum.
        self._polish_reserve = constants.POLISH_RESERVE * (search.space.n + 1)
        self._has_begun = False
        self._interrupted: Descent | None = None  # One whose phase ran out of calls.

    def propose(self) -> Proposals:
        """Restart and hop in turn, until restarts have long found nothing better."""
        if self._search.space.is_large_lattice or not self._search.space.ordered.any():
            return (yield from self._search_lattice())
        if self._search.noisy:
            return (yield from self._noisy.propose())
        self._fruitless = 0
        if self._interrupted is not None:
            yield from self._complete(self._interrupted)
        while self._fruitless < constants.FRUITLESS_DESCENTS:
            yield from self._race.run(self._polish_reserve)
            if ending := (yield from self._evidence.review()):
                return ending
            if self._search.remaining() <= self._polish_reserve:
                yield from self.polish()
            yield Batch(self._new_starts(), "refinement: start")
            self._has_begun = True
            if not (yield from self.descend_once()).converged:
                # Every sample has a better one nearby, which points to one funnel.
                self._fruitless += 1
                self._returns = max(self._returns, 1)
            if self._evidence.wants_hops:
                yield from self.hop()
        yield from self.polish()
        reason = f"{constants.FRUITLESS_DESCENTS} restarts in a row found nothing better"
        return (yield from self._evidence.conclude(reason))

    def descend_from_design(self) -> Proposals:
        """From the best point of a small design, and then from the user's start if that lost.

        Each black box needs only enough calls for a slope in its own inputs.
        """
        size = max(map(points_for_slopes, self._search.problem.boxes))
        yield from first_design(self._search, size)
        best, own = self._next_start(), users_start(self._search)
        radius = constants.FIRST_RADIUS if self._search.problem.is_plain else constants.WIDE_RADIUS
        is_own_waiting = own not in (None, best)
        ending = yield from self._descend(best, radius, may_yield=is_own_waiting)
        first = self._descent_through(best)
        if own is not None and self._descent_through(own) is None:
            yield from self._descend(own, constants.NARROW_RADIUS)
        if is_own_waiting and first and first.radius and is_settled(first):
            yield from self._complete(first)
        return ending

    def descend_once(self) -> Proposals:
        """One descent, from the best point that lies in no basin that is known."""
        if self._search.noisy:
            return (yield from self._noisy.descend_once())
        start = None if self._search.space.is_large_lattice else self._next_start()
        return (yield from self._descend(start, constants.FIRST_RADIUS))

    def notes(self) -> list[str]:
        closures = [closure for descent in self._descents for closure in descent.closures]
        return precision_notes(self._search, closures)

    def hop(self) -> Steps:
        """Look around the best optimum: the longer, the more descents have led back to it."""
        search, best = self._search, self._search.samples.best
        descent = self._descent_through(best)
        # Rounding makes false optima in a narrow valley, so with integers it always pays to look.
        least = 2 if search.space.n_discrete else int(best not in self._hopped_from)
        self._hopped_from.add(best)
        calls = min(least + 2 * self._returns, constants.MOST_HOPS) * (search.space.n + 1)
        if search.problem.is_constrained_lattice:
            calls = search.space.n + 1  # Its better optima lie far off, where only restarts lead.
        while descent is not None:
            spare = search.remaining() - (0 if self._polished else self._polish_reserve)
            choosy = self._fruitless < constants.CHOOSY_RESTARTS
            if not (yield from hop(descent, min(calls, spare) // search.workers, choosy)):
                return
            yield from descent.run(constants.COARSE_RESOLUTION)

    def polish(self) -> Steps:
        """Take the best point to full precision."""
        best = self._search.samples.best
        if best is None or best in self._polished or self._search.noisy:
            return
        descent = self._descent_through(best)
        if descent is None:
            descent = Descent(self._search, best, constants.FIRST_RADIUS)
            self._descents.append(descent)
        descent.radius = max(descent.radius, 3 * constants.COARSE_RESOLUTION)
        yield from descent.run(constants.FINE_RESOLUTION)
        self._polished.update(descent.visited)
        self._evidence.examine(descent.centre)

    def _new_starts(self) -> np.ndarray:
        """At first the middle of the box, since bounds are often drawn around a known design."""
        search, space = self._search, self._search.space
        if not self._has_begun:
            return space.from_unit(np.full((1, space.n), 0.5))
        return design(search, max((space.n + 1) // 2, search.workers))

    def _next_start(self) -> int | None:
        visits = (descent.visited for descent in self._descents)
        return next_start(self._search, set().union(*visits))

    def _descent_through(self, sample: int | None) -> Descent | None:
        return next((descent for descent in self._descents if sample in descent.visited), None)

    def _descend(self, start: int | None, radius: float, may_yield: bool = False) -> Proposals:
        if start is None:
            return Ending(False, "no distinct good point is left")
        if not self._descents and self._race.has_rivals:
            yield from self._race.run(self._polish_reserve)
        else:
            yield from self._descend_exactly(start, radius, may_yield)
        return Ending(True, "the descent converged")

    def _descend_exactly(self, start: int, radius: float, may_yield: bool) -> Steps:
        search, samples, earlier = self._search, self._search.samples, list(self._descents)
        before, incumbent = samples.best_objective, start if samples.best is None else samples.best
        self._has_begun = True
        descent = Descent(search, start, radius, samples_to_hide(search, start, earlier))
        self._descents.append(descent)
        yield from self._complete(descent, may_yield)
        self._evidence.examine(descent.centre)
        is_back = descent.distance(samples.points[incumbent]) < 2 * constants.SAME_BASIN
        self._returns = self._returns + 1 if earlier and is_back else 0
        gained = before - samples.best_objective > 1e-6 * abs(samples.best_objective)
        self._fruitless = 0 if gained else self._fruitless + 1

    def _complete(self, descent: Descent, may_yield: bool = False) -> Steps:
        """With ``may_yield``, only until the descent has settled."""
        others = [other for other in self._descents if other is not descent]
        self._interrupted = descent

        def should_pause(_: Descent) -> bool:
            if may_yield and is_settled(descent):
                return True
            return is_futile(self._search, descent, others) or self._creases.may_hold(descent)

        yield from descent.run(constants.COARSE_RESOLUTION, should_pause)
        while self._creases.may_hold(descent) and not (yield from self._creases.follow(descent)):
            yield from descent.run(constants.COARSE_RESOLUTION, should_pause)
        self._interrupted = None

    def _search_lattice(self) -> Proposals:
        """Move the integers from neighbour to neighbour, and descend in the other variables."""
        search = self._search
        if has_useful_algebra(search) and not self._descents:
            calls = min(4 * (search.space.n + 1), search.remaining() * 2 // 3)
            yield from Turns(search, self.descend_from_design()).take(calls)
        method = LatticeSearch(search)
        turns = Turns(search, method.propose())
        while turns.ending is None:
            yield from turns.take(min(5 * search.space.n, search.remaining() // 2 + 1))
            search.nominees[:] = method.ends
            if not search.space.is_discrete:
                yield from Turns(search, self._race.run(0)).take(search.remaining() // 4)
                yield from Turns(search, self.polish()).take(search.remaining() // 2 + 1)
            if ending := (yield from self._evidence.review_lattice()):
                return ending
        return turns.ending
