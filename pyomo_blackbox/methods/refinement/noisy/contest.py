"""Short descents from distinct good points, and then the calls go to those that may be best."""

from __future__ import annotations

import math

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Ending, Proposals, Search, Steps
from pyomo_blackbox.methods.optima import Scope
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.noisy.descent import NoisyDescent
from pyomo_blackbox.methods.refinement.optimality import least_gain
from pyomo_blackbox.methods.refinement.starts import next_start
from pyomo_blackbox.methods.sampling import design, first_design
from pyomo_blackbox.problem import Space
from pyomo_blackbox.problem.surrogate_model.fitting import SurrogateFitter

# In calls for each searched variable, plus one.
_DESIGN, _FEWEST_CALLS, _MOST_CALLS = 4, 20, 200
_EXPLORING_SHARE = 0.45
_MOST_STARTS, _MOST_ROUNDS = 4, 8
_GROWTH = 0.2  # Each round is this share of the calls before it, since it takes that many to tell.
_STEADY_ROUNDS = 4
_OPTIMISM = 1.5  # In errors of the objective.


def can_descend(space: Space) -> bool:
    """Many integers, or categories alone, are left to the neighbourhood search and a race."""
    return bool(space.ordered.any()) and not space.is_large_lattice


class NoisyRefinement:
    """It keeps its leading descent in ``search.finalists``, for the end of the run."""

    def __init__(self, search: Search, scope: Scope = Scope.BUDGET) -> None:
        self._search, self._scope = search, scope
        self._estimates: list[float] = []  # Of the optimum, by the leader after each round.
        self._descents: list[NoisyDescent] = []
        self._used: set[int] = set()
        self._spent = 0

    def propose(self) -> Proposals:
        search = self._search
        budget = min(search.remaining(), _MOST_CALLS * (search.space.n + 1))
        first = self._spent
        yield from self._find_a_success()
        for _ in range(1 if self._scope is Scope.LOCAL else _MOST_STARTS):
            if self._descents and self._spent - first >= _EXPLORING_SHARE * budget:
                break
            yield from self.descend_once()
        explored = self._spent
        while (
            self._descents and (left := min(first + budget - self._spent, search.remaining())) > 0
        ):
            calls = self._round(_GROWTH * (self._spent - explored / 2))
            descent = min(self._descents, key=lambda d: self._rank(d, -_OPTIMISM))
            yield from self._advance(descent, left if left < 1.5 * calls else calls)
            if self._scope is not Scope.BUDGET and self._is_steady():
                return Ending(False, "more calls no longer move the optimum by more than its error")
        return Ending(False, "the optimum is as sharp as refinement's calls can make it")

    def descend_once(self) -> Proposals:
        """Descend from the best point in no known basin, until noise hides the progress."""
        search = self._search
        start = next_start(search, self._used) if can_descend(search.space) else None
        if start is None:
            return Ending(False, "no distinct good point is left")
        self._used.add(start)
        fitter = SurrogateFitter(search.problem.algebra, search.problem.flowsheet)
        fitter = self._descents[0].fitter.fork() if self._descents else fitter
        descent = NoisyDescent(search, start, fitter)
        self._descents.append(descent)
        for _ in range(_MOST_ROUNDS):
            yield from self._advance(descent, self._round(0))
            if descent.is_settled or descent not in self._descents:
                break
        return Ending(True, "the descent settled")

    def _is_steady(self) -> bool:
        """Whether the last rounds have left the leader's objective where it was."""
        search, leader = self._search, min(self._descents, key=lambda d: self._rank(d, 1.0))
        is_feasible = leader.violation <= search.problem.tolerance
        self._estimates = [*self._estimates, leader.objective][-_STEADY_ROUNDS:] * is_feasible
        # Where noise hardly reaches the optimum, the subsolver's last digits exceed its error.
        nearest = int(np.nanargmin(np.abs(search.samples.objectives - leader.objective)))
        slack = max(2 * leader.error, least_gain(search, nearest))
        return (
            len(self._estimates) == _STEADY_ROUNDS
            and self._spent >= _FEWEST_CALLS * (search.space.n + 1)
            and np.ptp(self._estimates) <= slack < math.inf
        )

    def _find_a_success(self) -> Steps:
        search, samples = self._search, self._search.samples
        size = search.space.n + 1
        wanted = min(_DESIGN * size, len(samples) + search.remaining() // 3)
        yield from first_design(search, wanted)
        if samples.n_failed == len(samples):
            yield Batch(design(search, self._round(0)), "refinement: start")

    def _round(self, wanted: float) -> int:
        workers, n = self._search.workers, self._search.space.n
        return workers * math.ceil(max(wanted, n + 1, 3) / workers)

    def _advance(self, descent: NoisyDescent, calls: int) -> Steps:
        search, before = self._search, len(self._search.samples)
        yield from descent.advance(calls)
        self._spent += calls
        self._used.update(range(before, len(search.samples)))
        for other in self._descents:
            apart = np.abs(search.space.offsets(other.point, descent.point)).max()
            if other is not descent and apart < constants.SAME_BASIN:
                # The older of the two knows the basin better.
                self._descents.remove(max(other, descent, key=self._descents.index))
                break
        search.finalists[:] = [min(self._descents, key=lambda d: self._rank(d, 1.0))]

    def _rank(self, descent: NoisyDescent, errors: float) -> tuple[float, float]:
        error = descent.error if math.isfinite(descent.error) else 0.0
        violation = max(descent.violation, self._search.problem.tolerance)
        return violation, descent.objective + errors * error
