"""The part of the search space that a grid covers: the paper's refined bounds."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.problem import Space


class Window:
    """A share ``size`` of each ordered axis, centred on a point as far as the bounds allow.

    No polynomial joins the options of a category, so those stay as they are at ``centre``.
    ``half`` is half the width along each of ``axes``, which the grid's variables stand for.
    """

    def __init__(self, space: Space, centre: np.ndarray, size: float) -> None:
        self._space, self.centre = space, centre
        self.axes = np.flatnonzero(space.ordered)
        whole = space.width / 2
        half = space.ordered * np.maximum(size * whole, np.minimum(whole, space.step))
        self.middle = np.clip(centre, space.lower + half, space.upper - half)
        self.half = half[self.axes]

    def points(self, x: np.ndarray) -> np.ndarray:
        """The points at rows of [-1, 1]^n, exact at the bounds of the space."""
        space, points = self._space, np.tile(self.middle, (len(x), 1))
        points[:, self.axes] += self.half * x
        # A node halfway between two integers rounds toward the centre.
        points += 1e-6 * space.step * np.sign(self.centre - points)
        unit = space.to_unit(points)
        return np.where(unit < 1e-14, space.lower, np.where(unit > 1 - 1e-14, space.upper, points))
