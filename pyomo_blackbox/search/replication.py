"""The end of a noisy run: choosing the answer, and measuring it by fresh calls.

If those show that it breaks a constraint, the next point backs off further.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyomo_blackbox.model import Problem
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.estimates import (
    Estimate,
    Estimator,
    Verdict,
    has_noisy_limits,
    mean_merit,
    ranked_groups,
    replicates_at,
)
from pyomo_blackbox.search.interface import Batch, Context, Ending, Outcomes, Proposals, Steps
from pyomo_blackbox.search.noise import PosteriorMean
from pyomo_blackbox.search.subproblem import TrustRegion
from pyomo_blackbox.search.trust_region import TrustRegionSearch

_FEWEST_FRESH = 4
_RACE_SHARE, _TRIAL_SHARE = 0.6, 0.6  # Of the calls left: for a race, and before a point is judged.
_FREAK = 3.0  # In deviations: calls are expected to stay within this.
_MOST_TRIALS, _FALLBACKS, _MOST_CANDIDATES = 20, 20, 16


def replication_budget(problem: Problem, max_evals: int) -> int:
    """Return the calls to keep for replication: more if they also set a back-off from a limit."""
    wanted = min(max_evals // 10, 2 * math.isqrt(max_evals))
    if has_noisy_limits(problem):
        wanted = min(max_evals // 4, 10 * math.isqrt(max_evals))
    return min(max(12, wanted), max_evals // 3)


class Replication:
    """Chooses the answer, and measures it by its own fresh calls alone.

    The ``leader`` among the local searches chooses it, or else a race of the ``nominated`` points.

    The answer's outputs are plain means: neither a model's values nor flattered by the luck
    that made the point look best.
    """

    def __init__(
        self, context: Context, nominated: Sequence[np.ndarray], leader: TrustRegionSearch | None
    ) -> None:
        self._context, self._local = context, leader
        self._estimator = Estimator(context.problem, context.samples)
        self._race = SuccessiveHalving(context, nominated, self._estimator)
        self._trials: list[tuple[np.ndarray, int]] = []  # A point, and where its fresh calls begin.

    def propose(self, reserve: int) -> Proposals:
        """Yield the calls, of which there are ``reserve`` with any that an earlier run began."""
        resumed = self._resume(reserve)
        context, errors = self._context, 1.0
        yield from self._choose()
        for number in range(_MOST_TRIALS):
            if not context.remaining():
                break
            if number or not resumed:
                if (point := self._next_point(errors)) is None:
                    break
                self._trials.insert(0, (point, len(context.samples)))
            look = _FEWEST_FRESH if context.remaining() >= 3 * _FEWEST_FRESH else 2
            estimate = yield from self._repeat(2 if self._estimator.is_limited else look)
            if estimate is None or estimate.verdict is Verdict.BROKEN:
                continue  # The surrogates were wrong here, and now know better.
            if not self._estimator.is_limited:
                yield from self._repeat(context.remaining())
            elif (yield from self._test_limits()):
                break
            errors += 0.5
        return Ending(False, "the best point was replicated")

    def best(self) -> Estimate | None:
        """Return the answer. It may be asked for at any time."""
        estimator, samples = self._estimator, self._context.samples
        fresh = [replicates_at(samples, *trial) for trial in self._trials]
        groups = [
            replicates for replicates in fresh if len(replicates) >= _FEWEST_FRESH
        ] + self._race.groups()[:1]
        groups += [replicates for replicates in fresh if 0 < len(replicates) < _FEWEST_FRESH]
        if not groups and self._local is not None:
            return self._cut_short(replicates_at(samples, self._local.iterate.point))
        best = min(map(estimator.estimate, groups), key=lambda e: e.verdict, default=None)
        if best is not None and best.verdict is not Verdict.BROKEN:
            return best
        # Once fresh calls have refuted the best point, luck elsewhere is no evidence.
        return self._fall_back(
            trust_luck=all(len(replicates) < _FEWEST_FRESH for replicates in fresh)
        )

    def _resume(self, reserve: int) -> bool:
        """Take up an earlier run's last trial, if no search has followed and its point is as good.

        That is so if the surrogates put it within two errors of the point that would be tried now.
        """
        context, samples, local = self._context, self._context.samples, self._local
        earlier = context.earlier_replicates()
        if local is None or not earlier or len(samples) > context.n_earlier:
            return False
        point, since = samples.points[earlier[0]].copy(), earlier[0]
        done, region = replicates_at(samples, point, since), local.fit_region()
        if region is None or not len(done):
            return False
        if self._estimator.estimate(done).verdict is Verdict.BROKEN:
            return False
        points = np.array([point, self._next_point(1.0)])
        states = context.problem.surrogate_model.predict_states(region.surrogates, points)
        solve = context.problem.inner_problem.solve
        old, new = (solve(state, simulated=False).objective for state in states.tolist())
        if not old <= new + max(2 * local.acceptance.error, 1e-9 * abs(new)):
            return False
        last = len(samples) + reserve - len(done)
        self._context = replace(
            context, remaining=lambda: max(min(context.remaining(), last - len(samples)), 0)
        )
        self._trials.append((point, since))
        return True

    def _cut_short(self, replicates: np.ndarray) -> Estimate | None:
        """Return the leader's centre only if its calls hold, since it has no back-off yet."""
        centre = self._estimator.estimate(replicates) if len(replicates) else None
        if centre is not None and centre.verdict is Verdict.HOLDS:
            return centre
        return self._fall_back(trust_luck=True)

    def _fall_back(self, trust_luck: bool) -> Estimate | None:
        """Return the best point that holds by a clear margin, or else one that holds at all."""
        lucky = None
        for estimate in self._fallbacks():
            if self._estimator.survives(estimate, 2 / math.sqrt(len(estimate.replicates))):
                return estimate
            if lucky is None and estimate.verdict is Verdict.HOLDS:
                lucky = estimate
        return lucky if trust_luck else None

    def _fallbacks(self) -> Iterator[Estimate]:
        yield from map(self._estimator.estimate, self._race.groups())
        groups = ranked_groups(self._context.samples, _FALLBACKS, self._estimator.is_limited)
        yield from map(self._estimator.estimate, groups)

    def _choose(self) -> Steps:
        """Run the race, unless surrogates choose. They must where the answer needs a back-off."""
        context, space = self._context, self._context.space
        can_model = (
            self._estimator.is_limited and space.ordered.any() and not space.has_many_integers
        )
        if self._local is None and can_model and (best := ranked_groups(context.samples, 1)):
            start, radius = int(best[0][0]), PARAMETERS.restart_radius
            self._local = TrustRegionSearch(context, start, radius, PosteriorMean(context, start))
        if self._local is None:
            yield from self._race.run(int(_RACE_SHARE * context.remaining()) if space.n else 0)

    def _next_point(self, errors: float) -> np.ndarray | None:
        if self._local is None:
            return next(iter(self._race.ranking[len(self._trials) :]), None)
        region = self._local.fit_region()
        trial = self._local.acceptance.trial_point(region) if region else None
        if region is None or trial is None:
            return self._local.iterate.point
        if (context := self._context).back_off.is_needed:
            # The errors are taken at the limits, since noise may be far larger or smaller off them.
            surrogates, calls = region.surrogates, context.remaining()
            model = context.back_off.at(surrogates, trial.point, trial.inner, errors, calls)
            radius, centre = max(region.radius, 0.1), trial._replace(violation=0.0)
            backed_off = TrustRegion(context, surrogates, centre, radius, region.penalty, model)
            trial = backed_off.solve_subproblem() or trial
        if region.length(trial.point) > 0.9 * region.radius:
            self._local.radius = min(2 * region.radius, PARAMETERS.wide_radius)
        return trial.point

    def _repeat(self, calls: int) -> Generator[Batch, Outcomes, Estimate | None]:
        """Call the point on trial, in whole rounds of the workers. None if all its calls failed."""
        context, (point, since) = self._context, self._trials[0]
        calls = min(context.workers * math.ceil(calls / context.workers), context.remaining())
        if calls > 0:
            outcomes = yield Batch(np.tile(point, (calls, 1)), "replication", close_recycles=False)
            self._trials[0] = outcomes.points[0], since
        replicates = replicates_at(context.samples, *self._trials[0])
        if len(replicates) and self._local is not None:
            self._local.centre_index = int(replicates[0])
        return self._estimator.estimate(replicates) if len(replicates) else None

    def _test_limits(self) -> Generator[Batch, Outcomes, bool]:
        """True if the point holds. Its calls go on only while they are unlikely to undo that."""
        context = self._context
        estimate = yield from self._repeat(math.ceil(_TRIAL_SHARE * context.remaining()))
        while estimate is not None and context.remaining():
            calls, count = context.remaining(), len(estimate.replicates)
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


class SuccessiveHalving:
    """Ranks a few points by repeating their calls, and dropping the worse half in each round.

    The calls that nominated a point flatter it, so they do not count in ``ranking``.
    """

    def __init__(self, context: Context, nominated: Sequence[np.ndarray], estimator: Estimator):
        self._context, self._nominated, self._estimator = context, nominated, estimator
        self._first = len(context.samples)
        self.ranking: list[np.ndarray] = []

    def run(self, calls: int) -> Steps:
        field = self._candidates(min(max(calls // 5, 2), _MOST_CANDIDATES) if calls >= 4 else 1)
        self.ranking = list(field)
        rounds = math.ceil(math.log2(len(field))) if field else 0
        for left in range(rounds, 0, -1):
            repeats = max(calls // (left * len(field)), 1)
            outcomes = yield Batch(
                np.repeat(field, repeats, axis=0), "replication", close_recycles=False
            )
            calls -= len(outcomes.values)
            field = sorted(outcomes.points[::repeats], key=self._score)
            self.ranking[: len(field)] = field
            field = field[: math.ceil(len(field) / 2)]

    def groups(self) -> list[np.ndarray]:
        """Return its own calls at each point, best first."""
        groups = (
            replicates_at(self._context.samples, point, self._first) for point in self.ranking
        )
        return [group for group in groups if len(group)]

    def _candidates(self, count: int) -> list[np.ndarray]:
        """Return the nominated points, in turn with the best of the samples."""
        samples, space = self._context.samples, self._context.space
        groups = ranked_groups(samples, count, thinning=self._estimator.is_limited)
        sampled = [samples.points[group[0]].copy() for group in groups]
        named = [space.snap(point) for point in self._nominated] if sampled else []
        if self._estimator.is_limited and count > 1:
            named, count = [*sampled[-1:], *named], count + 1  # The safest is the fallback.
        turns = [(rank + 0.0, p) for rank, p in enumerate(named)]
        turns += [(2 * rank + 1.5, p) for rank, p in enumerate(sampled)]
        distinct = {point.tobytes(): point for _, point in sorted(turns, key=lambda turn: turn[0])}
        return list(distinct.values())[:count]

    def _score(self, point: np.ndarray) -> tuple[float, float]:
        """Sort first the points that keep a standard error from their limits, cheapest first."""
        samples = self._context.samples
        replicates = replicates_at(samples, point, self._first)
        if not len(replicates):
            return math.inf, math.inf
        if not self._estimator.is_limited:
            return 0, mean_merit(samples, replicates)[0]
        estimate = self._estimator.estimate(replicates)
        if self._estimator.survives(estimate, 1 / math.sqrt(len(replicates))):
            return 0, estimate.objective
        is_broken = estimate.verdict is Verdict.BROKEN
        return estimate.verdict, estimate.violation if is_broken else estimate.objective
