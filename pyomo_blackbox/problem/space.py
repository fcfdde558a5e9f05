"""The searched variables together: all that a method needs to know of their kinds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_blackbox.problem.axes import Axis

Bounds = tuple[np.ndarray, np.ndarray]

# Points closer than this share of every range are one point, so that a round trip through
# the unit cube does not cost a second call.
_RESOLUTION = 2.0**-44
# However vast the range, points are distinct if they differ by this much, or this share if over 1.
_COARSEST = 2.0**-24
_MANY_DISCRETE = 12
# So far below one step that rounding undoes any move, and that other options lie many reaches off.
_CATEGORY_REACH = 0.01


class Space:
    """A box of coordinates with ``lower < upper``. Points are float arrays, one a row.

    ``step`` is 1 on a discrete axis and 0 on a continuous one, so ``np.maximum(length, step)``
    is a length that moves either. ``discrete`` marks the former for builders of Pyomo blocks.
    """

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes, self.n = tuple(axes), len(axes)
        # What the user sees of a point. A choice that was written with binaries has several.
        self.columns = {name: column for axis in axes for name, column in axis.columns.items()}
        self.names = tuple(self.columns)
        self.lower = np.array([axis.lower for axis in axes], dtype=float)
        self.upper = np.array([axis.upper for axis in axes], dtype=float)
        self.width = self.upper - self.lower
        self.step = np.array([axis.step for axis in axes], dtype=float)
        self.discrete = self.step > 0
        self.ordered = np.array([axis.is_ordered for axis in axes], dtype=bool)
        self.categories = np.flatnonzero(~self.ordered)
        self.n_discrete = int(self.discrete.sum())
        self.is_discrete = self.n_discrete == self.n
        # Too many to search by smooth models and branching alone.
        self.is_large_lattice = self.n_discrete > _MANY_DISCRETE
        self._vast = np.flatnonzero(self.width * _RESOLUTION > _COARSEST)
        self.size = self.count(self.lower, self.upper)

    def values(self, point: np.ndarray) -> dict[str, Any]:
        """A point as the user sees it: floats, ints and options, by name."""
        parts = (axis.values(x) for axis, x in zip(self.axes, point.tolist()))
        return {name: value for part in parts for name, value in part.items()}

    def point(self, values: Mapping[str, Any]) -> np.ndarray:
        """The inverse of ``values``, with NaN where they name no coordinate."""
        return np.array([axis.coordinate(values) for axis in self.axes], dtype=float)

    def count(self, lower: np.ndarray, upper: np.ndarray) -> float:
        """The number of points in a box: infinite unless every axis is discrete."""
        return math.prod((upper - lower + 1).tolist()) if self.is_discrete else math.inf

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points - self.lower) / self.width

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """The inverse of ``to_unit``, exact at the bounds. It does not round."""
        return self.lower * (1 - unit) + self.upper * unit

    def encode(self, points: np.ndarray) -> np.ndarray:
        """What a model should be fitted in: ``to_unit``, but with sizes and indicators."""
        columns = (axis.encode(points[..., i]) for i, axis in enumerate(self.axes))
        return np.concatenate([points[..., :0], *columns], axis=-1)

    def decode(self, features: np.ndarray) -> np.ndarray:
        """The points nearest to any features, such as the optimum of a relaxation."""
        parts = np.split(features, np.cumsum([axis.n_features for axis in self.axes]), axis=-1)
        return self.snap(np.stack([a.decode(part) for a, part in zip(self.axes, parts)], axis=-1))

    def sample(self, unit: np.ndarray, within: Bounds | None = None) -> np.ndarray:
        """Map uniform numbers into a box, so that every value of a discrete side is as likely."""
        lower, upper = within or (self.lower, self.upper)
        points = lower + unit * (upper - lower + self.step)
        return np.where(self.discrete, np.minimum(np.floor(points), upper), points)

    def snap(self, points: np.ndarray) -> np.ndarray:
        """The nearest points of the space: inside the bounds, and rounded."""
        rounded = np.where(self.discrete, np.rint(points), points)
        return np.clip(rounded, self.lower, self.upper) + 0.0  # Adding zero turns -0.0 into 0.0.

    def contains(self, point: np.ndarray) -> bool:
        return bool(np.array_equal(self.snap(point), point))

    def inner(self, lower: np.ndarray, upper: np.ndarray) -> Bounds:
        """The largest box within this one whose corners are points of the space."""
        lower = np.where(self.discrete, np.ceil(lower - 1e-9), lower)
        upper = np.where(self.discrete, np.floor(upper + 1e-9), upper)
        return self.snap(lower), self.snap(upper)

    def reach(self, radius: float) -> np.ndarray:
        """A share of each range as a length: one step at least, but never to another category."""
        length = radius * self.width
        length = np.where(self.discrete, np.maximum(np.rint(length), 1), length)
        return np.where(self.ordered, length, _CATEGORY_REACH)

    def around(self, centre: np.ndarray, radius: float) -> Bounds:
        """The box within ``reach`` of a point. Its categories are those of the point."""
        reach = self.reach(radius)
        return self.inner(centre - reach, centre + reach)

    def pinned(self, point: np.ndarray, within: Bounds) -> Bounds:
        """A box in which only the continuous axes can leave ``point``."""
        return np.where(self.discrete, point, within[0]), np.where(self.discrete, point, within[1])

    def moves(self, point: np.ndarray) -> np.ndarray:
        """Each change of one discrete axis, a row each: a step, or any other category.

        A step may cross a bound.
        """
        unit = np.eye(self.n)
        steps = unit[self.discrete & self.ordered]
        others = [np.setdiff1d(np.arange(self.upper[i] + 1), point[i]) for i in self.categories]
        switches = (np.outer(to - point[i], unit[i]) for i, to in zip(self.categories, others))
        return np.vstack([steps, -steps, *switches])

    def offsets(self, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Differences as shares of each range. Any other category is a whole range away."""
        return np.where(self.ordered, (points - centre) / self.width, points != centre)

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The Euclidean length of ``offsets``, from each row of ``first`` to each of ``second``."""
        units = (self.to_unit(points)[:, self.ordered] for points in (first, second))
        switched = sum(first[:, None, i] != second[:, i] for i in self.categories)
        return np.sqrt(cdist(*units, "sqeuclidean") + switched)

    def keys(self, points: np.ndarray) -> list[int]:
        """A 64-bit hash of each row, by which known points are found."""
        cells = np.where(self.discrete, points, np.rint(self.to_unit(points) / _RESOLUTION))
        if self._vast.size:
            cells = np.hstack([cells, np.rint(np.arcsinh(points[:, self._vast]) / _COARSEST)])
        return [hash(row.tobytes()) for row in cells + 0.0]
