"""When a run with no budget has searched enough.

Between two rounds of restarts the best point is confirmed, and then one of two findings ends the
search: the surrogates foretell call after call wherever it is made, or the restarts have led to
known optima so often that little room is left for another. Either is first put to the test by
restarts on the surrogates, which cost no call unless they lead somewhere new.
"""

from __future__ import annotations

from collections.abc import Callable, Generator

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Ending, Outcomes, Proposals, Search, Steps
from pyomo_blackbox.methods.optima import Scope
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.descent import Descent
from pyomo_blackbox.methods.refinement.foresight import foretells_calls, unvisited_optima
from pyomo_blackbox.methods.refinement.optimality import (
    NEIGHBOURHOOD,
    confirm,
    is_local_optimum,
    least_gain,
    separations,
    typical_change,
)

_UNSEEN_SHARE = 0.1  # Of the box: the most that may be expected to drain to unknown optima.
_FEWEST_FRUITLESS = 3  # Rounds of restarts since the last gain.
_FEWEST_FORETOLD = 4  # Calls in a row, or a simplex if that is more.
_CHECK_RADII = (1.0, 0.2, 1.0, 0.07)  # Ripples that the whole box dwarfs show close to the best.
_SHORTEST_LULL = 10  # In simplices, on a large lattice.
_RIPPLE_DISTANCES = (0.04, 0.08)  # From the best point, and up to twice as far.
_RUNNERS_UP = 3  # So many other optima are followed to their end: one that was given up may win.
_RUNNER_UP_CALLS = 5  # In simplices, for each.

Verdict = Generator[Batch, Outcomes, Ending | None]


class Evidence:
    """It reads and adds to refinement's ``descents``. ``descend`` makes one from a sample.

    Where the scope is the budget, it ends no search and only confirms what it can.
    """

    def __init__(
        self,
        search: Search,
        scope: Scope,
        descents: list[Descent],
        descend: Callable[[int], Proposals],
    ) -> None:
        self._scope, self._is_local = scope, scope is Scope.LOCAL
        self._search, self._descents, self._descend = search, descents, descend
        self._leader: int | None = None  # The best sample when it was last put to the test.
        self._is_confirmed = self._has_ripples = False
        self._rounds = self._fruitless = self._checks = self._foretold = 0
        self._followed: list[int] = []

    @property
    def wants_hops(self) -> bool:
        """Hops that have long been fruitless only serve to spend a budget."""
        rounds = _FEWEST_FRUITLESS if self._search.problem.is_plain else 1
        return self._scope is Scope.BUDGET or self._has_ripples or self._fruitless <= rounds

    def examine(self, index: int) -> None:
        """Put the end of a descent to the test, with the calls that there are."""
        search = self._search
        known = search.samples.points[search.optima.indices]
        is_new = separations(search, known, index).min(initial=np.inf) > NEIGHBOURHOOD
        if is_new and is_local_optimum(search, index):
            search.optima.add(index)

    def review(self) -> Verdict:
        """Called before each round of restarts. None means that the search must go on."""
        self._rounds, self._fruitless = self._rounds + 1, self._fruitless + 1
        while self._scope is not Scope.BUDGET and self._search.samples.best is not None:
            yield from self._confirm_best()
            if self._is_local and self._is_confirmed:
                return Ending(True, "the best point is a local optimum")
            reason = yield from self._check_surrogates()
            if not reason and (reason := self._count_restarts()):
                yield from self._look_for_ripples()
                reason = "" if self._has_ripples else reason
            if reason:
                yield from self._restart_on_surrogates()
                yield from self._follow_runners_up()
            if not self._has_gained():
                return self._ending(reason) if reason else None
        return None

    def review_lattice(self) -> Verdict:
        """Called between turns of the neighbourhood search, whose only evidence is a long lull."""
        search, samples = self._search, self._search.samples
        if self._scope is Scope.BUDGET or samples.best is None:
            return None
        lull = len(samples) - 1 - samples.best
        patience = max(2 * samples.best, _SHORTEST_LULL * (search.space.n + 1))
        if lull < (search.space.n if self._is_local and not search.noisy else patience):
            return None
        before = samples.best
        yield from self._confirm_best()
        if (self._is_local and self._is_confirmed) or (lull >= patience and samples.best == before):
            return self._ending(f"the last {lull} calls brought no gain")
        return None

    def conclude(self, reason: str) -> Proposals:
        """End a search whose restarts have long been fruitless. Its calls are to spare."""
        search = self._search
        reserve = (_RUNNERS_UP + 2) * _RUNNER_UP_CALLS * (search.space.n + 1)
        if search.samples.best is None or search.noisy:
            return Ending(False, reason)
        if not self._is_local and search.remaining() > reserve:
            yield from self._follow_runners_up()
        if self._scope is Scope.BUDGET:
            return Ending(False, reason)
        yield from self._confirm_best()
        return self._ending(reason)

    def _ending(self, reason: str) -> Ending:
        if self._is_local:
            said = "the best point is a local optimum" if self._is_confirmed else reason
            return Ending(self._is_confirmed, said)
        return Ending(True, f"further search is unlikely to find anything better, as {reason}")

    def _has_gained(self) -> bool:
        if self._leader is None:
            return True
        samples = self._search.samples
        gain = samples.objectives[self._leader] - samples.best_objective
        return bool(gain > least_gain(self._search, self._leader))

    def _confirm_best(self) -> Steps:
        samples = self._search.samples
        if samples.best is not None and not self._search.noisy and self._has_gained():
            found = yield from confirm(self._search, samples.best, self._descents)
            self._leader, self._is_confirmed = samples.best, found is not None
            self._fruitless, self._foretold = min(self._fruitless, 1), 0
        elif samples.best is not None and not self._is_confirmed:
            self.examine(samples.best)  # The calls since may have supplied what the test lacked.
            self._is_confirmed = samples.best in self._search.optima.indices

    def _check_surrogates(self) -> Generator[Batch, Outcomes, str]:
        """Make calls far from the known ones, for as long as the surrogates foretell them."""
        search = self._search
        needed = max(_FEWEST_FORETOLD, search.space.n + 1)
        # Rounding makes false optima that no smooth model shows, so integers need their hops.
        if self._has_ripples or (search.space.n_discrete and self._fruitless <= 1):
            return ""
        while self._foretold < needed:
            radius = _CHECK_RADII[self._checks % len(_CHECK_RADII)]
            self._checks += 1
            count = yield from foretells_calls(search, radius)
            self._foretold = self._foretold + count if count else 0
            if not count:
                return ""
        return (
            f"the surrogates foretold the last {self._foretold} calls in unexplored places, "
            "and promise no better point"
        )

    def _count_restarts(self) -> str:
        """After N descents have found w optima, others drain a share of w (w + 1) / (N (N - 1)).

        Boender and Rinnooy Kan, "Bayesian stopping rules for multistart global optimization
        methods".
        """
        search, ends, trials = self._search, self._distinct_ends(), self._rounds
        # A variable that does not matter gives many optima of one value, and each category has
        # an optimum of its own. Neither says anything of the landscape.
        levels = np.diff(search.samples.objectives[ends]) > 10 * least_gain(search, ends[0])
        categories = search.samples.points[ends][:, search.space.categories]
        found = max(2 + int(levels.sum()) - len({row.tobytes() for row in categories}), 1)
        is_covered = found * (found + 1) <= _UNSEEN_SHARE * trials * (trials - 1)
        if self._has_ripples or not is_covered or self._fruitless <= _FEWEST_FRUITLESS:
            return ""
        places = "the same optimum" if len(ends) == 1 else f"only {len(ends)} distinct optima"
        return f"{trials} starts led to {places}"

    def _look_for_ripples(self) -> Steps:
        """Descend from close to the best point. Restarts take all optima so close for one."""
        search, samples, best = self._search, self._search.samples, self._leader
        if best is None or search.space.is_discrete:
            return
        for inner in _RIPPLE_DISTANCES:
            apart = separations(search, samples.points, best)
            steps = (samples.points - samples.points[best])[:, search.space.discrete]
            is_start = samples.feasible & ~steps.any(axis=1)
            ring = np.flatnonzero(is_start & (inner < apart) & (apart <= 2 * inner))
            if len(ring) and not self._has_ripples:
                start = int(ring[samples.objectives[ring].argmin()])
                end = yield from self._follow(start, [best], NEIGHBOURHOOD)
                self._has_ripples = end is not None and bool(
                    separations(search, samples.points[end], best) < 2 * constants.SAME_BASIN
                    and abs(samples.objectives[end] - samples.objectives[best])
                    > 10 * least_gain(search, best)
                )

    def _distinct_ends(self) -> list[int]:
        """The best sample and the feasible ends of descents, one for each basin, best first."""
        search, samples = self._search, self._search.samples
        assert samples.best is not None
        ends = [samples.best]
        centres = [d.centre for d in self._descents if samples.feasible[d.centre]]
        for centre in sorted(centres, key=samples.objectives.__getitem__):
            if separations(search, samples.points[ends], centre).min() > 2 * constants.SAME_BASIN:
                ends.append(centre)
        return ends

    def _restart_on_surrogates(self) -> Steps:
        """Descend in earnest from each new optimum that the surrogates show."""
        search = self._search
        known = [descent.centre for descent in self._descents] + self._followed
        for point in unvisited_optima(search, known)[:_RUNNERS_UP]:
            outcomes = yield Batch(point[None], "refinement: start", project=False)
            self._followed += [index for index in outcomes.indices.tolist() if index >= 0]
            if not np.isnan(outcomes.values[0]):
                yield from self._descend(int(outcomes.indices[0]))

    def _follow_runners_up(self) -> Steps:
        search, samples = self._search, self._search.samples
        best, *others = self._distinct_ends()
        worst = samples.best_objective + typical_change(search, best)
        for end in others[:_RUNNERS_UP]:
            if samples.objectives[end] < worst:
                yield from self._follow(end, [best, *search.optima.indices], constants.SAME_BASIN)

    def _follow(
        self, start: int, known: list[int], reach: float
    ) -> Generator[Batch, Outcomes, int | None]:
        """Descend to an optimum and confirm it, unless that leads within reach of a known one."""
        search, samples = self._search, self._search.samples
        limit = len(samples) + _RUNNER_UP_CALLS * (search.space.n + 1)

        def give_up(index: int) -> bool:
            is_known = separations(search, samples.points[known], index).min() < reach
            return bool(is_known) or len(samples) >= limit

        if give_up(start):
            return None
        return (yield from confirm(search, start, self._descents, give_up))
