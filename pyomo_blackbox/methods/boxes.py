"""Boxes of the search space and their partition, shared by the branch-and-bound methods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.model.variables import Space
from pyomo_blackbox.search.interface import Region

# A side that spans fewer floating-point numbers than this cannot be cut evenly.
_FEWEST_STEPS = 1024


@dataclass(frozen=True, eq=False, slots=True)
class Box:
    """A closed box. An integer side holds the whole numbers from ``lower`` to ``upper``."""

    space: Space
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def whole(cls, space: Space) -> Box:
        return cls(space, space.lower.astype(float), space.upper.astype(float))

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower, self.upper

    @property
    def width(self) -> np.ndarray:
        return self.upper - self.lower

    @property
    def shares(self) -> np.ndarray:
        """Each side as a share of the variable's range: lengths that do not depend on units."""
        return self.width / self.space.width

    @property
    def volume_ratio(self) -> float:
        """The share of the space that the box holds; an integer side counts its points."""
        step = self.space.step
        return float(np.prod((self.width + step) / (self.space.width + step)))

    @property
    def size(self) -> float:
        """The number of points: infinite unless every variable is an integer."""
        return self.space.count(self.lower, self.upper)

    @property
    def divisible(self) -> np.ndarray:
        """Which sides can be cut at all."""
        spacing = np.spacing(np.maximum(np.abs(self.lower), np.abs(self.upper)))
        return self.width >= np.where(self.space.discrete, 1, _FEWEST_STEPS * spacing)

    def region(self, pruned: bool) -> Region:
        """The box as the user sees it."""
        sides = zip(self.space.axes, self.lower.tolist(), self.upper.tolist())
        spans = [span for axis, low, high in sides for span in axis.shown(low, high)]
        lower, upper = np.array(spans, dtype=float).reshape(-1, 2).T
        return Region(lower, upper, pruned)

    def lattice(self) -> np.ndarray:
        """Every point of a box of finite size."""
        ranks = np.arange(int(self.size))[:, None]
        counts = self.width.astype(np.int64) + 1
        return self.lower + ranks // (np.cumprod(counts) // counts) % counts

    def contains(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(((points >= self.lower) & (points <= self.upper)).all(axis=-1))

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Coordinates from 0 to 1; a side of no width is at 0."""
        return (points - self.lower) / np.where(self.width > 0, self.width, 1.0)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """The inverse of ``to_unit``, exact at the bounds, with integers rounded."""
        points = self.space.snap(self.lower * (1 - unit) + self.upper * unit)
        return np.clip(points, self.lower, self.upper)

    def longest_side(self, among: np.ndarray) -> int:
        """The first of the longest sides that ``among`` marks; rounding errors break no tie."""
        shares = np.where(among, self.shares, 0.0)
        return int(np.argmax(shares >= shares.max() * (1 - 1e-6)))

    def split(self, axis: int, parts: int) -> list[Box]:
        """Cut a side as its kind of axis does: a discrete one may give fewer or more parts."""
        low, high = float(self.lower[axis]), float(self.upper[axis])
        children = []
        for start, end in self.space.axes[axis].split(low, high, parts):
            lower, upper = self.lower.copy(), self.upper.copy()
            lower[axis], upper[axis] = start, end
            children.append(Box(self.space, lower, upper))
        return children
