"""Random neighbours of a point. Only integer variables move."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.problem import Space

MOST_LEVELS = 32  # A variable with no more values than this may be a label, without an order.


class Moves:
    """Each method takes points, one a row, and returns one neighbour of each."""

    def __init__(self, space: Space, rng: np.random.Generator) -> None:
        self._space, self._rng = space, rng
        self._axes = np.flatnonzero(space.discrete)

    def mixed(self, points: np.ndarray, good: np.ndarray) -> np.ndarray:
        """Moves of every kind. ``good`` are points that are worth learning from."""
        kind = self._rng.choice(4, len(points), p=[0.5, 0.2, 0.15, 0.15])
        moved = points.copy()
        moved[kind == 0] = self.single(points[kind == 0])
        moved[kind == 1] = self.transfer(points[kind == 1])
        moved[kind == 2] = self.swap(points[kind == 2])
        moved[kind == 3] = self.borrow(points[kind == 3], good)
        return moved

    def single(self, points: np.ndarray) -> np.ndarray:
        """One variable takes a step, away from its bound if it is at one, or another category."""
        moved, rows = points.copy(), np.arange(len(points))
        axes = self._rng.choice(self._axes, len(points))
        old, step = points[rows, axes], self._steps(axes)
        blocked = old == np.where(step > 0, self._space.upper[axes], self._space.lower[axes])
        moved[rows, axes] += np.where(blocked, -step, step)
        if len(self._space.categories):
            counts = self._space.width[axes] + 1
            other = (old + self._rng.integers(1, counts)) % counts
            moved[rows, axes] = np.where(self._space.ordered[axes], moved[rows, axes], other)
        return self._space.snap(moved)

    def transfer(self, points: np.ndarray) -> np.ndarray:
        """Two variables take the same step, mostly in opposite directions: their sum is kept."""
        moved, rows = points.copy(), np.arange(len(points))
        first, second = self._pairs(len(points))
        step = self._steps(first)
        moved[rows, first] += step
        moved[rows, second] += np.where(self._rng.random(len(points)) < 0.7, -step, step)
        return self._space.snap(moved)

    def swap(self, points: np.ndarray) -> np.ndarray:
        """Two variables exchange their values."""
        moved, rows = points.copy(), np.arange(len(points))
        first, second = self._pairs(len(points))
        moved[rows, first], moved[rows, second] = points[rows, second], points[rows, first]
        return self._space.snap(moved)

    def borrow(self, points: np.ndarray, good: np.ndarray) -> np.ndarray:
        """Some of the difference to a good point is made up, or is doubled."""
        rng, count = self._rng, len(points)
        towards = good[rng.integers(len(good), size=count)] - points
        taken = (rng.random(points.shape) < 0.5) & self._space.discrete
        return self._space.snap(points + rng.choice([1, 1, -1], (count, 1)) * towards * taken)

    def _steps(self, axes: np.ndarray) -> np.ndarray:
        """Signed lengths from one up to the range, each order of magnitude as likely."""
        lengths = np.floor((self._space.width[axes] + 1) ** self._rng.random(len(axes)))
        return lengths * self._rng.choice([-1, 1], len(axes))

    def _pairs(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Half are next to each other, as related variables of a model tend to be."""
        rng, n = self._rng, len(self._axes)
        first = rng.integers(n, size=count)
        apart = np.where(
            rng.random(count) < 0.5, rng.choice([-1, 1], count), rng.integers(n, size=count)
        )
        return self._axes[first], self._axes[(first + apart) % n]
