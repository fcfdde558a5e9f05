"""The box of searched variables."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Points closer than this share of every range are one point, so that a round trip through
# the unit cube does not cost a second call.
_RESOLUTION = 2.0**-44
_MANY_INTEGERS = 12


@dataclass(frozen=True, eq=False)
class Space:
    """Finite bounds with ``lower < upper``, whole numbers where ``integer`` is set."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray

    @property
    def n(self) -> int:
        return len(self.names)

    @cached_property
    def width(self) -> np.ndarray:
        return self.upper - self.lower

    @cached_property
    def size(self) -> float:
        """The number of points: infinite unless every variable is an integer."""
        return math.prod((self.width + 1).tolist()) if self.integer.all() else math.inf

    @cached_property
    def is_large_lattice(self) -> bool:
        """Whether there are too many integers to search by smooth models and branching alone."""
        return bool(self.integer.sum() > _MANY_INTEGERS)

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points - self.lower) / self.width

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """The inverse of ``to_unit``, exact at the bounds. It does not round."""
        return self.lower * (1 - unit) + self.upper * unit

    def snap(self, points: np.ndarray) -> np.ndarray:
        """The nearest points of the space: inside the bounds, with integers rounded."""
        rounded = np.where(self.integer, np.rint(points), points)
        return np.clip(rounded, self.lower, self.upper) + 0.0  # Adding zero turns -0.0 into 0.0.

    def contains(self, point: np.ndarray) -> bool:
        return bool(np.array_equal(self.snap(point), point))

    def keys(self, points: np.ndarray) -> list[int]:
        """A 64-bit hash of each row, by which known points are found."""
        cells = np.where(self.integer, points, np.rint(self.to_unit(points) / _RESOLUTION))
        return [hash(row.tobytes()) for row in cells + 0.0]
