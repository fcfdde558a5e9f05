"""A trust region, and the points that its surrogates suggest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.methods.contract import Search
from pyomo_blackbox.methods.refinement.edge import failure_cut
from pyomo_blackbox.methods.sampling import spread_over
from pyomo_blackbox.problem.surrogate_model import Candidate
from pyomo_blackbox.surrogates.local import LocalModel
from pyomo_blackbox.tune import T

_MOST_PAIRS = 500


class Step(NamedTuple):
    """A point with its predicted objective and violation, and the model's other variables."""

    point: np.ndarray
    objective: float
    violation: float
    rest: np.ndarray


class Region:
    """The box within ``radius`` of each range around ``centre``, and one step of each integer."""

    def __init__(
        self,
        search: Search,
        models: Sequence[LocalModel],
        centre: np.ndarray,
        radius: float,
        penalty: float,
    ) -> None:
        space = search.space
        self._search, self._models, self._problem = search, models, search.problem
        self.centre, self.radius, self._penalty = centre, radius, penalty
        reach = np.where(
            space.integer, np.maximum(np.rint(radius * space.width), 1), radius * space.width
        )
        self.lower = np.maximum(centre - reach, space.lower)
        self.upper = np.minimum(centre + reach, space.upper)
        self._reach = reach
        self._cut = failure_cut(search, centre, radius)
        # Without other variables, NumPy can judge points: to pick starts and to round.
        self._can_screen = not self._problem.completion.rest

    def resized(self, centre: np.ndarray, radius: float) -> Region:
        """Another region on the same surrogates."""
        return Region(self._search, self._models, centre, radius, self._penalty)

    def best_step(self, objective: float, rest: np.ndarray) -> Step | None:
        """The optimum of the whole model on the surrogates. None if IPOPT finds none."""
        scale = (objective, self._objective_spread(objective))
        start = self.centre
        if self._can_screen:
            pool = np.vstack([self.centre, self._random_points(40 + 10 * len(start))])
            start = pool[self.merits(pool).argmin()]
        if self._can_screen and self._search.space.integer.any() and not self._problem.algebra.rows:
            return self._relax_and_round(start, scale, rest)
        candidate = self._solve(start, (self.lower, self.upper), rest, scale)
        if candidate is None and start is not self.centre:
            candidate = self._solve(self.centre, (self.lower, self.upper), rest, scale)
        return None if candidate is None else self._step(candidate)

    def _solve(
        self,
        start: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        rest: np.ndarray,
        scale: tuple[float, float],
        relax: bool = False,
    ) -> Candidate | None:
        model = self._problem.surrogate_model
        return model.solve(self._models, start, bounds, rest, scale, self._cut, relax)

    def _step(self, candidate: Candidate) -> Step | None:
        point, objective, rest, consistent = candidate
        if consistent and not self._can_screen:
            return Step(point, objective, 0.0, rest)
        state = self._problem.surrogate_model.predict_states(self._models, point[None])[0]
        objective, violation, _ = self._problem.completion.complete(state.tolist(), rest)
        return (
            Step(point, objective, 0.0 if consistent else violation, rest)
            if np.isfinite(objective)
            else None
        )

    def _relax_and_round(
        self, start: np.ndarray, scale: tuple[float, float], rest: np.ndarray
    ) -> Step | None:
        """Cheaper than branch and bound, and as good when no constraint is in the way."""
        space = self._search.space
        relaxed = self._solve(start, (self.lower, self.upper), rest, scale, relax=True)
        ray = (start if relaxed is None else relaxed.point) - self.centre
        # In a narrow valley, some point along the step rounds better than its end.
        along = self.centre + np.linspace(0.3, 1.2, 19)[:, None] * ray
        pool = np.clip(space.snap(np.vstack([start, along])), self.lower, self.upper)
        merits = self.merits(pool)
        point, merit = pool[merits.argmin()], merits.min()
        for _ in range(10 * space.n):
            pool = self.neighbours(point)
            merits = self.merits(pool)
            if not merits.min() < merit:
                break
            point, merit = pool[merits.argmin()], merits.min()
        if not space.integer.all():
            pinned = (
                np.where(space.integer, point, self.lower),
                np.where(space.integer, point, self.upper),
            )
            polished = self._solve(point, pinned, rest, scale, relax=True)
            point = point if polished is None else polished.point
        return self._step(Candidate(point, np.nan, rest, True))

    def neighbours(self, point: np.ndarray) -> np.ndarray:
        """The points of the region that differ by one in one or two integers."""
        single = np.eye(len(point))[self._search.space.integer]
        single = np.vstack([single, -single])
        pairings = np.transpose(np.triu_indices(len(single), 1))
        first, second = self._search.rng.permutation(pairings)[:_MOST_PAIRS].T
        pairs = single[first] + single[second]
        pool = point + np.vstack([single, pairs[pairs.any(axis=1)]])
        return pool[((pool >= self.lower) & (pool <= self.upper)).all(axis=1)]

    def promising_points(self, count: int, optimism: float, adjacent: bool = False) -> np.ndarray:
        """New points that would be best if the surrogates erred by ``optimism`` deviations."""
        search = self._search
        pool = self._untried(
            self.neighbours(self.centre) if adjacent else self._scatter(), adjacent
        )
        if not self._can_screen or not len(pool):
            return search.rng.permutation(pool)[:count]
        deviations = optimism * search.rng.choice([-1, 1], len(self._problem.flowsheet.known))

        def ranked(pool: np.ndarray) -> np.ndarray:
            merits = np.minimum(self.merits(pool, deviations), self.merits(pool, -deviations))
            return pool[np.lexsort((merits, search.samples.likely_to_fail(pool)))]

        pool = ranked(pool)
        for share in () if adjacent or count > 1 else T("zoom", (0.15, 0.04)):
            leaders = pool[:8]
            jitter = search.rng.standard_normal((12, *leaders.shape))
            nearby = leaders + jitter * np.maximum(share * self._reach, 0.6 * search.space.integer)
            pool = ranked(self._untried(np.vstack([leaders, *nearby]), adjacent))
        return pool[:count]

    def _scatter(self) -> np.ndarray:
        """Candidates in every direction, along a few axes, and along the valley so far."""
        search, n = self._search, len(self.centre)
        pool = self._random_points(60 + 20 * n)
        moves = search.rng.random(pool.shape) < search.rng.choice([1.5 / n, 1], (len(pool), 1))
        best = search.samples.points[
            np.argsort(search.samples.values(), kind="stable")[: 4 * n + 4]
        ]
        first, second = search.rng.integers(len(best), size=(2, T("de", 100)))
        along = self.centre + search.rng.uniform(0.3, 2, (len(first), 1)) * (
            best[first] - best[second]
        )
        return np.vstack([np.where(moves, pool, self.centre), along])

    def _untried(self, pool: np.ndarray, adjacent: bool) -> np.ndarray:
        search = self._search
        pool = np.unique(np.clip(search.space.snap(pool), self.lower, self.upper), axis=0)
        # The descent has already seen what lies close to the centre.
        is_far = np.abs((pool - self.centre) / self._reach).max(axis=1) > T("shell", 0.3)
        pool = pool[(is_far | adjacent) & ~search.samples.known(pool)]
        satisfied = search.constraints.satisfied(pool)
        return pool[satisfied] if satisfied.any() or adjacent else pool

    def merits(self, points: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        """Predicted merits, infinite beyond the edge of failure."""
        states = self._problem.surrogate_model.predict_states(self._models, points, deviations)
        objectives, violations = self._problem.completion.evaluate_batch(states)
        merits = np.nan_to_num(objectives + self._penalty * violations, nan=np.inf, posinf=np.inf)
        return np.where(self._is_safe(points), merits, np.inf)

    def _is_safe(self, points: np.ndarray) -> np.ndarray:
        cut = self._cut
        return (
            np.ones(len(points), dtype=bool) if cut is None else points @ cut.normal <= cut.offset
        )

    def _random_points(self, count: int) -> np.ndarray:
        space = self._search.space
        unit = self._search.rng.random((count, space.n))
        return spread_over(unit, self.lower, self.upper, space.integer)

    def _objective_spread(self, objective: float) -> float:
        """How much the objective changes across the region, by the slopes to nearby samples."""
        samples = self._search.samples
        distances = np.abs((samples.points - self.centre) / self._reach).max(axis=1)
        changes = np.abs(samples.objectives - objective)
        usable = np.flatnonzero((distances > 0) & (changes > 0))
        near = usable[np.argsort(distances[usable], kind="stable")[: 2 * len(self.centre) + 2]]
        spread = np.median(changes[near] / np.maximum(distances[near], 1)) if len(near) else 0.0
        return float(max(spread, 1e-7 * abs(objective)) or 1.0)

    def signal_to_noise(self) -> float:
        """How much the noisy outputs vary across the region, in deviations of their noise."""
        pool = self._random_points(50)
        states = self._problem.surrogate_model.predict_states(self._models, pool)
        return min(
            model.signal_to_noise(box.batch_inputs(states)[:, box.varying])
            for box, model in zip(self._problem.boxes, self._models)
            if box.simulator.noisy
        )

    def is_poised(self) -> bool:
        """Whether samples nearby span every direction, so that the slopes can be believed."""
        samples = self._search.samples
        offsets = (samples.points[~np.isnan(samples.objectives)] - self.centre) / self._reach
        offsets = offsets[np.abs(offsets).max(axis=1) <= T("near", 4)]
        directions = len(self.centre) - self._search.constraints.n_equalities
        if len(offsets) <= directions:
            return False
        return directions < 1 or np.linalg.svd(offsets, compute_uv=False)[directions - 1] >= T(
            "poised", 0.15
        )

    def informative_points(self, count: int, chosen: Sequence[np.ndarray] = ()) -> np.ndarray:
        """New points where the surrogates know least, given those ``chosen`` already."""
        search, space = self._search, self._search.space
        directions = search.rng.standard_normal((30 + 4 * space.n + 2 * count, space.n))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        directions = np.where(
            space.integer & (self._reach == 1), 0.7 * np.sqrt(space.n) * directions, directions
        )
        pool = np.clip(space.snap(self.centre + directions * self._reach), self.lower, self.upper)
        pool = np.unique(pool if search.noisy else pool[~search.samples.known(pool)], axis=0)
        for preferred in (self._is_safe, search.constraints.satisfied):
            pool = pool[preferred(pool)] if preferred(pool).sum() >= count else pool
        pool = np.vstack([*chosen, pool])
        if len(pool) == len(chosen):
            return pool[:0]
        states = self._problem.surrogate_model.predict_states(self._models, pool)
        covariance = sum(
            model.ignorance(box.batch_inputs(states)[:, box.varying])
            for box, model in zip(self._problem.boxes, self._models)
        )
        if T("geo", 0.3) and self._can_screen and count == 1 and not len(chosen):
            v = covariance.diagonal()
            return pool[
                [np.where(v >= T("geo", 0.3) * v.max(), self.merits(pool), np.inf).argmin()]
            ]
        return pool[_greedy_pivots(np.nan_to_num(covariance), len(chosen), count)]


def _greedy_pivots(covariance: np.ndarray, given: int, count: int) -> list[int]:
    """Pivoted Cholesky: after the first ``given`` rows, take the most uncertain, and condition."""
    picked: list[int] = []
    for turn in range(min(given + count, len(covariance))):
        variances = covariance.diagonal().copy()
        variances[picked] = -np.inf
        picked.append(turn if turn < given else int(variances.argmax()))
        column = covariance[picked[-1]]
        covariance = covariance - np.outer(column, column / max(column[picked[-1]], 1e-14))
    return picked[given:]
