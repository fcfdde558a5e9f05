"""The end of a noisy run: choosing among the best points by repeating their calls."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Ending, Proposals, Search
from pyomo_blackbox.problem import Samples

_FEWEST_FRESH = 4
_MOST_CANDIDATES = 16


def replication_budget(max_evals: int) -> int:
    wanted = min(max_evals // 10, 2 * math.isqrt(max_evals))
    return min(max(12, wanted), max_evals // 3)


def ranked_groups(samples: Samples, most: int = 50) -> list[np.ndarray]:
    """The successful samples of each point, best first by a mean that distrusts few draws."""
    values = samples.values()
    succeeded = ~np.isnan(values)
    first = samples.first_at_same_point.astype(np.int32)
    points = np.flatnonzero(np.bincount(first[succeeded]))
    if not len(points):
        return []
    values, group = values[succeeded], np.searchsorted(points, first[succeeded])
    counts = np.bincount(group)
    means = np.bincount(group, values) / counts
    values -= means[group]
    noise = math.sqrt(values @ values / max(len(values) - len(counts), 1))
    order = np.argsort(means + 2 * noise / np.sqrt(counts), kind="stable")
    return [np.flatnonzero(succeeded & (first == point)) for point in points[order[:most]]]


class Replication:
    """Successive halving among the candidates, then fresh calls at the winner.

    The draws that nominated a point flatter it, so they count neither in the race nor in the
    estimate.
    """

    def __init__(self, search: Search, nominated: Sequence[np.ndarray]) -> None:
        self._search = search
        self._first = len(search.samples)
        self._winner_from = math.inf
        self._nominated = list(nominated)
        self._ranking: list[np.ndarray] = []

    def propose(self) -> Proposals:
        search = self._search
        race = search.remaining() * 3 // 5 if search.space.n else 0
        field = self._candidates(min(max(race // 5, 2), _MOST_CANDIDATES) if race >= 4 else 1)
        self._ranking = list(field)
        rounds = math.ceil(math.log2(len(field))) if field else 0
        for left in range(rounds, 0, -1):
            repeats = max(race // (left * len(field)), 1)
            outcomes = yield Batch(np.repeat(field, repeats, axis=0), "replication", project=False)
            race -= len(outcomes.values)
            field = sorted(outcomes.points[::repeats], key=self._score)
            self._ranking[: len(field)] = field
            field = field[: math.ceil(len(field) / 2)]
        if field and search.remaining():
            self._winner_from = len(search.samples)
            outcomes = yield Batch(
                np.repeat(field, search.remaining(), axis=0), "replication", project=False
            )
            self._ranking[0] = outcomes.points[0]
        return Ending(False, "the best points were replicated")

    def _candidates(self, count: int) -> list[np.ndarray]:
        """Those that the method named, in turn with the best of the samples."""
        samples, space = self._search.samples, self._search.space
        sampled = [samples.points[group[0]].copy() for group in ranked_groups(samples, count)]
        named = [space.snap(point) for point in self._nominated] if sampled else []
        turns = [(rank + 0.0, p) for rank, p in enumerate(named)]
        turns += [(2 * rank + 0.5, p) for rank, p in enumerate(self._search.nominees)]
        turns += [(2 * rank + 1.5, p) for rank, p in enumerate(sampled)]
        distinct = {point.tobytes(): point for _, point in sorted(turns, key=lambda turn: turn[0])}
        return list(distinct.values())[:count]

    def _draws(self, point: np.ndarray, since: float) -> np.ndarray:
        samples = self._search.samples
        indices = np.arange(min(since, len(samples)), len(samples), dtype=int)
        at_point = (samples.points[indices] == point).all(axis=1)
        return indices[at_point & ~np.isnan(samples.objectives[indices])]

    def _score(self, point: np.ndarray) -> float:
        samples, draws = self._search.samples, self._draws(point, self._first)
        if not len(draws):
            return math.inf
        # Feasibility is judged at the mean outputs, so a minority of draws may break a constraint.
        is_feasible = samples.feasible[draws].mean() > 0.5
        return float((samples.objectives[draws] if is_feasible else samples.values(draws)).mean())

    def groups(self) -> list[np.ndarray]:
        """Sets of replications, the one to be believed first."""
        groups = [self._draws(point, self._first) for point in self._ranking]
        fresh = self._draws(self._ranking[0], self._winner_from) if groups else np.empty(0, int)
        groups = ([fresh] if len(fresh) >= _FEWEST_FRESH else []) + groups
        return [group for group in groups if len(group)] + ranked_groups(self._search.samples)
