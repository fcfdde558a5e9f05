"""Descents guided by a model, and annealing whenever one stalls."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np
from scipy.special import ndtr

from pyomo_blackbox.methods.contract import Batch, Ending, Outcomes, Proposals, Search
from pyomo_blackbox.methods.refinement.lattice.annealing import Annealing
from pyomo_blackbox.methods.refinement.lattice.moves import MOST_LEVELS, Moves
from pyomo_blackbox.methods.sampling import design
from pyomo_blackbox.surrogates.integers import IntegerSurrogate

_DESIGN = 10
_SMALLEST_WINDOW, _LARGEST_WINDOW = 130, 300
_CANDIDATES, _PARENTS, _GENERATIONS = 100, 5, 2
_PATIENCE = 2  # Calls without a better point, for each variable.
_ANNEALING = 60  # Calls for each variable.


class LatticeSearch:
    """``ends`` holds where each descent ended or now stands, the latest first."""

    def __init__(self, search: Search) -> None:
        self.ends: list[np.ndarray] = []
        self._search = search
        self._moves = Moves(search.space, search.rng)
        space = search.space
        self._process = IntegerSurrogate(
            space.lower, space.upper, space.discrete, space.ordered, MOST_LEVELS
        )

    def propose(self) -> Proposals:
        search, samples = self._search, self._search.samples
        annealing = Annealing(search, self._moves)
        yield Batch(design(search, max(_DESIGN, search.workers) - len(samples)), "design")
        while True:
            before = len(samples)
            if samples.n_failed < len(samples):
                centre = yield from self._descend()
                calls = min(_ANNEALING * search.space.n, search.remaining() - 2 * search.space.n)
                yield from annealing.run(centre, calls)
            if len(samples) == before:
                yield Batch(design(search, max(_DESIGN, search.workers)), "design")
            if len(samples) == before:
                return Ending(False, "it finds no point that is new and feasible")

    def _descend(self) -> Generator[Batch, Outcomes, int]:
        """Go on from the best sample until progress stalls, and return the last centre."""
        search, samples, n = self._search, self._search.samples, self._search.space.n
        centre = record = int(np.nanargmin(samples.values()))
        self.ends.insert(0, samples.points[centre].copy())
        window, seen, steps_left, last_gain = np.empty(0, int), len(samples), 0, len(samples)
        while len(samples) - last_gain <= _PATIENCE * n + 10 or search.remaining() <= 2 * n:
            is_due = steps_left <= 0
            window = self._nearest(centre) if is_due else np.r_[window, seen : len(samples)]
            steps_left = int(np.clip(len(window) // 3, 3, 30)) if is_due else steps_left
            seen = len(samples)
            points, values = samples.points[window], _warped(samples.values(window))
            smooth = self._process.fit(points, values, len(samples))
            order = np.lexsort((-window, smooth if search.noisy else values))
            centre, self.ends[0] = int(window[order[0]]), points[order[0]]
            if np.less(*samples.values(np.array([centre, record]))):
                record, last_gain = centre, len(samples)
            outcomes = yield Batch(self._choose(points[order[:10]], int(order[0])), "neighbourhood")
            steps_left -= search.workers
            last_gain -= not outcomes.fresh.any()  # A step that finds nothing new tries patience.
            if not len(outcomes.fresh):
                break
        return centre

    def _nearest(self, centre: int) -> np.ndarray:
        points, space = self._search.samples.points, self._search.space
        size = int(np.clip(2.5 * space.n, _SMALLEST_WINDOW, _LARGEST_WINDOW))
        distances = np.abs(space.offsets(points, points[centre])).sum(axis=1)
        return np.sort(np.argsort(distances, kind="stable")[:size])

    def _choose(self, good: np.ndarray, centre: int) -> np.ndarray:
        """The new neighbours, and neighbours of those, with the most expected improvement."""
        search = self._search
        parents, pool, scores = good[:1], np.empty((0, search.space.n)), np.empty(0)
        for generation in range(5 * _GENERATIONS):
            if generation >= _GENERATIONS and len(pool):
                break
            starts = parents[search.rng.integers(len(parents), size=_CANDIDATES)]
            moved = self._moves.mixed(starts, parents if len(pool) else good)
            moved = moved[search.constraints.satisfied(moved) & ~search.samples.known(moved)]
            if not len(moved):
                parents = self._moves.single(starts)
                continue
            mean, deviation = self._process.predict_change(moved, centre)
            z = np.maximum(-mean / deviation, -30)
            improvement = deviation * (z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
            pool, scores = np.vstack([pool, moved]), np.r_[scores, improvement]
            parents = pool[np.argsort(-scores, kind="stable")[:_PARENTS]]
        ranked = pool[np.argsort(-scores, kind="stable")[: 10 * search.workers]]
        distinct = dict(zip(search.space.keys(ranked), ranked))
        return np.array(list(distinct.values())[: search.workers])


def _warped(values: np.ndarray) -> np.ndarray:
    """Logarithms above the median, and a failure as bad as the worst."""
    values = np.nan_to_num(values, nan=np.nanmax(values))
    low = values.min()
    return np.log1p((values - low) / (np.median(values) - low or np.ptp(values) or 1))
