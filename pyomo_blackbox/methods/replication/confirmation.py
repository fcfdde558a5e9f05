"""Fresh calls at the best point, and a step back if they show that it breaks a constraint."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Sequence

import numpy as np

from pyomo_blackbox.methods.contract import (
    Batch,
    Ending,
    Finalist,
    Outcomes,
    Proposals,
    Search,
    Steps,
)
from pyomo_blackbox.methods.ranking import draws_at, ranked_groups
from pyomo_blackbox.methods.refinement.noisy import NoisyDescent, can_descend
from pyomo_blackbox.methods.replication.estimates import (
    Estimate,
    Estimator,
    Verdict,
    deviations,
    has_noisy_limits,
)
from pyomo_blackbox.methods.replication.race import Race
from pyomo_blackbox.problem import Problem
from pyomo_blackbox.problem.surrogate_model.fitting import SurrogateFitter

_FEWEST_FRESH = 4
_RACE_SHARE, _TRIAL_SHARE = 0.6, 0.6  # Of the calls left: for a race, and before a point is judged.
_FREAK = 3.0  # In deviations: calls are expected to stay within this.
_MOST_TRIALS, _FALLBACKS = 20, 20


def replication_budget(problem: Problem, max_evals: int) -> int:
    """With a noisy limit, these calls also set the margin, so they are worth a larger share."""
    wanted = min(max_evals // 10, 2 * math.isqrt(max_evals))
    if has_noisy_limits(problem):
        wanted = min(max_evals // 4, 10 * math.isqrt(max_evals))
    return min(max(12, wanted), max_evals // 3)


class Replication:
    """Regressions choose the point, or else a race does. Only its own fresh calls measure it.

    So the answer's outputs are plain means: neither a model's values nor flattered by the luck
    that made the point look best.
    """

    def __init__(self, search: Search, nominated: Sequence[np.ndarray]) -> None:
        self._search = search
        self._estimator = Estimator(search.problem, search.samples)
        self._race = Race(search, nominated, self._estimator)
        self._descent: Finalist | None = search.finalists[0] if search.finalists else None
        self._trials: list[tuple[np.ndarray, int]] = []  # A point, and where its fresh calls begin.

    def propose(self) -> Proposals:
        search, errors = self._search, 1.0
        yield from self._choose()
        for _ in range(_MOST_TRIALS):
            if not search.remaining() or (point := self._next_point(errors)) is None:
                break
            self._trials.insert(0, (point, len(search.samples)))
            look = _FEWEST_FRESH if search.remaining() >= 3 * _FEWEST_FRESH else 2
            estimate = yield from self._repeat(2 if self._estimator.is_limited else look)
            if estimate is None or estimate.verdict is Verdict.BROKEN:
                continue  # The regressions were wrong here, and now know better.
            if self._descent is not None and errors == 1 and search.remaining() >= look:
                yield from self._hear_a_challenger(estimate, look)
            if not self._estimator.is_limited:
                yield from self._repeat(search.remaining())
            elif (yield from self._test_limits()):
                break
            errors += 0.5
        return Ending(False, "the best point was replicated")

    def best(self) -> Estimate | None:
        """The answer. It may be asked for at any time."""
        estimator, samples = self._estimator, self._search.samples
        fresh = [draws_at(samples, *trial) for trial in self._trials]
        groups = [draws for draws in fresh if len(draws) >= _FEWEST_FRESH] + self._race.groups()[:1]
        groups += [draws for draws in fresh if 0 < len(draws) < _FEWEST_FRESH]
        if not groups and self._descent is not None:
            return self._cut_short(draws_at(samples, self._descent.point))
        best = min(map(estimator.estimate, groups), key=lambda e: e.verdict, default=None)
        if best is not None and best.verdict is not Verdict.BROKEN:
            return best
        # Once fresh calls have refuted the best point, luck elsewhere is no evidence.
        return self._fall_back(trust_luck=all(len(draws) < _FEWEST_FRESH for draws in fresh))

    def _cut_short(self, draws: np.ndarray) -> Estimate | None:
        """The descent's centre has kept no margin yet, so it counts only if its calls hold."""
        centre = self._estimator.estimate(draws) if len(draws) else None
        if centre is not None and centre.verdict is Verdict.HOLDS:
            return centre
        return self._fall_back(trust_luck=True)

    def _fall_back(self, trust_luck: bool) -> Estimate | None:
        """The best point that holds by a clear margin, or else one that holds at all."""
        lucky = None
        for estimate in self._fallbacks():
            if self._estimator.survives(estimate, 2 / math.sqrt(len(estimate.draws))):
                return estimate
            if lucky is None and estimate.verdict is Verdict.HOLDS:
                lucky = estimate
        return lucky if trust_luck else None

    def _fallbacks(self) -> Iterator[Estimate]:
        yield from map(self._estimator.estimate, self._race.groups())
        groups = ranked_groups(self._search.samples, _FALLBACKS, self._estimator.is_limited)
        yield from map(self._estimator.estimate, groups)

    def _choose(self) -> Steps:
        """Without refinement, limits still need regressions: no method's point keeps a margin."""
        search, space = self._search, self._search.space
        can_model = self._estimator.is_limited and can_descend(space)
        if self._descent is None and can_model and (best := ranked_groups(search.samples, 1)):
            fitter = SurrogateFitter(search.problem.algebra, search.problem.flowsheet)
            self._descent = NoisyDescent(search, int(best[0][0]), fitter)
        if self._descent is None:
            yield from self._race.run(int(_RACE_SHARE * search.remaining()) if space.n else 0)

    def _next_point(self, errors: float) -> np.ndarray | None:
        if self._descent is None:
            return next(iter(self._race.ranking[len(self._trials) :]), None)
        return self._descent.conclude(self._search.remaining(), errors)

    def _repeat(self, calls: int) -> Generator[Batch, Outcomes, Estimate | None]:
        """Call the point on trial, in whole rounds of the workers. None if all its calls failed."""
        search, (point, since) = self._search, self._trials[0]
        calls = min(search.workers * math.ceil(calls / search.workers), search.remaining())
        if calls > 0:
            outcomes = yield Batch(np.tile(point, (calls, 1)), "replication", project=False)
            self._trials[0] = outcomes.points[0], since
        draws = draws_at(search.samples, *self._trials[0])
        if len(draws) and self._descent is not None:
            self._descent.point = self._trials[0][0]
        return self._estimator.estimate(draws) if len(draws) else None

    def _test_limits(self) -> Generator[Batch, Outcomes, bool]:
        """True if the point holds. Its calls go on only while they are unlikely to undo that."""
        search = self._search
        estimate = yield from self._repeat(math.ceil(_TRIAL_SHARE * search.remaining()))
        while estimate is not None and search.remaining():
            calls, count = search.remaining(), len(estimate.draws)
            if estimate.verdict is Verdict.HOLDS:
                survives = self._estimator.survives
                while calls and not survives(estimate, _FREAK * math.sqrt(calls) / (count + calls)):
                    calls //= 3
            elif calls >= _FEWEST_FRESH:
                return False
            if not calls:
                break
            estimate = yield from self._repeat(calls)
        return True

    def _hear_a_challenger(self, estimate: Estimate, calls: int) -> Steps:
        """A regression can miss a narrow optimum, so try a sample that beats its choice by far."""
        samples, estimator = self._search.samples, self._estimator
        deviation = float(deviations(samples.objectives[estimate.draws]))
        goal = estimate.objective - 2 * deviation / math.sqrt(len(estimate.draws))
        for draws in ranked_groups(samples, _FALLBACKS, estimator.is_limited):
            luck = _FREAK / math.sqrt(len(draws))
            is_better = samples.values(draws).mean() + luck * deviation < goal
            if is_better and estimator.survives(estimator.estimate(draws), luck):
                break
        else:
            return
        self._trials.insert(0, (samples.points[draws[0]].copy(), len(samples)))
        other = yield from self._repeat(calls)
        if other is None or other.objective >= goal or not estimator.survives(other, 1):
            del self._trials[0]
