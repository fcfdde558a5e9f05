"""Simulated annealing, for landscapes too rugged for a model to be of use."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Search, Steps
from pyomo_blackbox.methods.refinement.lattice.moves import MOST_LEVELS, Moves

_FIRST_HEAT, _LAST_HEAT = 0.16, 0.08  # As shares of the median rise of a move.
_GREED = 3.0
_CANDIDATES = 60


class Annealing:
    """Remembers how each value of each variable has fared, and tries the better ones more."""

    def __init__(self, search: Search, moves: Moves) -> None:
        self._search, self._moves = search, moves
        space = search.space
        self._axes = np.flatnonzero(space.discrete)
        self._is_label = space.width < MOST_LEVELS
        self._rises: list[float] = []
        self._harm, self._tries = (
            np.zeros((space.n, MOST_LEVELS)),
            np.ones((space.n, MOST_LEVELS)),
        )
        self._harm[np.arange(MOST_LEVELS) > space.width[:, None]] = np.inf

    def run(self, centre: int, calls: int) -> Steps:
        search, samples = self._search, self._search.samples
        for heat in np.linspace(_FIRST_HEAT, _LAST_HEAT, max(calls // search.workers, 0)):
            origin, value = samples.points[centre].copy(), samples.values(np.array([centre]))[0]
            points = self._neighbours(origin)
            if not len(points):
                return
            outcomes = yield Batch(points, "annealing")
            changes = np.nan_to_num(outcomes.values - value, nan=np.inf)
            self._rises += changes[(changes > 0) & (changes < np.inf)].tolist()
            typical = float(np.median(self._rises[-200:])) if self._rises else 1.0
            for point, change in zip(outcomes.points, changes):
                self._learn(origin, point, change / typical if self._rises else 0.0)
            if changes.min() < heat * typical * search.rng.exponential():
                centre = int(outcomes.indices[changes.argmin()])

    def _learn(self, origin: np.ndarray, point: np.ndarray, change: float) -> None:
        space = self._search.space
        axes = np.flatnonzero((point != origin) & self._is_label & space.discrete)
        levels = (point - space.lower)[axes].astype(int)
        self._harm[axes, levels] += np.clip(change, -2, 2) - 0.7  # About zero for a usual move.
        self._tries[axes, levels] += 1

    def _neighbours(self, origin: np.ndarray) -> np.ndarray:
        """New points, one a worker; farther ones only when the nearest are all known."""
        search = self._search
        pool = origins = np.tile(origin, (_CANDIDATES + 2 * search.workers, 1))
        for _ in range(10):
            pool = self._change_one(pool)
            # One variable alone cannot keep an equality.
            moved = (
                np.vstack([pool, self._moves.transfer(origins)])
                if search.constraints.present
                else pool
            )
            moved = moved[search.constraints.satisfied(moved) & ~search.samples.known(moved)]
            if len(moved):
                return np.array(
                    list(dict(zip(search.space.keys(moved), moved)).values())[: search.workers]
                )
        return pool[:0]

    def _change_one(self, points: np.ndarray) -> np.ndarray:
        space, rng = self._search.space, self._search.rng
        weights = np.sqrt(np.minimum(space.width[self._axes], MOST_LEVELS))
        axes = rng.choice(self._axes, len(points), p=weights / weights.sum())
        # Gumbel's trick draws each level with a weight of exp(-greed * mean harm).
        merit = (
            rng.gumbel(size=(len(points), MOST_LEVELS)) - _GREED * (self._harm / self._tries)[axes]
        )
        relabelled = points.copy()
        relabelled[np.arange(len(points)), axes] = space.lower[axes] + merit.argmax(axis=1)
        return np.where(self._is_label[axes, None], relabelled, self._moves.single(points))
