"""Choosing among a few points by repeating their calls: successive halving."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Search, Steps
from pyomo_blackbox.methods.ranking import draws_at, ranked_groups
from pyomo_blackbox.methods.replication.estimates import Estimator, Verdict

_MOST_CANDIDATES = 16


class Race:
    """The calls that nominated a point flatter it, so they do not count in ``ranking``."""

    def __init__(self, search: Search, nominated: Sequence[np.ndarray], estimator: Estimator):
        self._search, self._nominated, self._estimator = search, nominated, estimator
        self._first = len(search.samples)
        self.ranking: list[np.ndarray] = []

    def run(self, calls: int) -> Steps:
        field = self._candidates(min(max(calls // 5, 2), _MOST_CANDIDATES) if calls >= 4 else 1)
        self.ranking = list(field)
        rounds = math.ceil(math.log2(len(field))) if field else 0
        for left in range(rounds, 0, -1):
            repeats = max(calls // (left * len(field)), 1)
            outcomes = yield Batch(np.repeat(field, repeats, axis=0), "replication", project=False)
            calls -= len(outcomes.values)
            field = sorted(outcomes.points[::repeats], key=self._score)
            self.ranking[: len(field)] = field
            field = field[: math.ceil(len(field) / 2)]

    def groups(self) -> list[np.ndarray]:
        """The race's own calls at each point, best first."""
        groups = (draws_at(self._search.samples, point, self._first) for point in self.ranking)
        return [group for group in groups if len(group)]

    def _candidates(self, count: int) -> list[np.ndarray]:
        """Those that the method and refinement named, in turn with the best of the samples."""
        samples, space = self._search.samples, self._search.space
        groups = ranked_groups(samples, count, thinning=self._estimator.is_limited)
        sampled = [samples.points[group[0]].copy() for group in groups]
        named = [space.snap(point) for point in self._nominated] if sampled else []
        if self._estimator.is_limited and count > 1:
            named, count = [*sampled[-1:], *named], count + 1  # The safest is the fallback.
        turns = [(rank + 0.0, p) for rank, p in enumerate(named)]
        turns += [(2 * rank + 0.5, p) for rank, p in enumerate(self._search.nominees)]
        turns += [(2 * rank + 1.5, p) for rank, p in enumerate(sampled)]
        distinct = {point.tobytes(): point for _, point in sorted(turns, key=lambda turn: turn[0])}
        return list(distinct.values())[:count]

    def _score(self, point: np.ndarray) -> tuple[float, float]:
        """First the points that keep a standard error from their limits, cheapest first."""
        samples = self._search.samples
        draws = draws_at(samples, point, self._first)
        if not len(draws):
            return math.inf, math.inf
        if not self._estimator.is_limited:
            return 0, float(samples.values(draws).mean())
        estimate = self._estimator.estimate(draws)
        if self._estimator.survives(estimate, 1 / math.sqrt(len(draws))):
            return 0, estimate.objective
        is_broken = estimate.verdict is Verdict.BROKEN
        return estimate.verdict, estimate.violation if is_broken else estimate.objective
