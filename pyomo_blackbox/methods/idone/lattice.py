"""The lattice on which the surrogate lives, and the exploration step along it."""

from __future__ import annotations

import math

import numpy as np

from pyomo_blackbox.problem import Space

_LONGEST_EXACT_RANGE = 32
# The covariance matrix of recursive least squares grows with the square of this.
_MOST_STEPS = 600
_FEWEST_STEPS = 4


class Lattice:
    """Evenly spaced knots along each axis of a box of the space, ``steps`` + 1 of them.

    A *position* counts knots from zero, and is fractional between two of them. An axis is
    ``exact`` if its knots are all the values that the variable has in the box.
    """

    def __init__(self, space: Space, lower: np.ndarray, upper: np.ndarray, steps: int) -> None:
        self.lower, self.upper = lower, upper
        self._space = space
        whole = np.where(space.discrete, upper - lower, np.inf)
        for longest in range(min(max(steps, _LONGEST_EXACT_RANGE), _MOST_STEPS), 0, -1):
            self.exact = whole <= np.where(space.ordered, longest, _MOST_STEPS)
            self.steps = np.where(self.exact, whole, min(steps, longest)).astype(int)
            if self.steps.sum() <= _MOST_STEPS or longest == _FEWEST_STEPS:
                break
        self.spacing = (upper - lower) / self.steps
        self.size = math.prod((self.steps + 1).tolist())

    def points(self, positions: np.ndarray) -> np.ndarray:
        return self._space.snap(self.lower + positions * self.spacing)

    def positions(self, points: np.ndarray) -> np.ndarray:
        return (points - self.lower) / self.spacing

    def holds(self, points: np.ndarray) -> np.ndarray:
        positions = self.positions(points)
        return np.asarray(((positions > -1e-6) & (positions < self.steps + 1e-6)).all(axis=1))

    def everywhere(self) -> np.ndarray:
        return np.indices((self.steps + 1).tolist()).reshape(len(self.steps), -1).T.astype(float)

    def explore(self, positions: np.ndarray, p: float, rng: np.random.Generator) -> np.ndarray:
        """Equation (6): with probability p, a step up or down; at a bound, a step inwards.

        A category has no neighbours, so it steps to any other option.
        """
        draws = rng.random(positions.shape)
        delta = np.where(draws < p / 2, -1, np.where(draws < p, 1, 0))
        outside = (positions + delta < 0) | (positions + delta > self.steps)
        moved = np.clip(positions + np.where(outside, -delta, delta), 0, self.steps)
        for i in self._space.categories:
            switch = (delta[:, i] != 0) * rng.integers(1, self.steps[i] + 1, len(positions))
            moved[:, i] = (positions[:, i] + switch) % (self.steps[i] + 1)
        return moved

    def around(self, centre: np.ndarray, finest: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The next box: centred on a point, and narrower along the axes that are not exact.

        An axis keeps its width if the point is at an end beyond which the space goes on.
        None if there is nothing to gain, widths of ``finest`` of the range being the limit.
        """
        space, width = self._space, self.upper - self.lower
        position = self.positions(centre)
        at_end = (position < 0.5) & (self.lower > space.lower)
        at_end |= (position > self.steps - 0.5) & (self.upper < space.upper)
        narrow = ~self.exact & ~at_end & (space.discrete | (width > finest * space.width))
        if not (narrow | at_end).any():
            return None
        width = np.where(narrow, width * np.maximum(2.5 / self.steps, 0.3), width)
        width = np.where(space.discrete, np.ceil(width), width)
        lower = space.snap(np.minimum(centre - width / 2, space.upper - width))
        return lower, space.snap(lower + width)
