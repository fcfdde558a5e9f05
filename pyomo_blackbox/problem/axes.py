"""The four kinds of searched variable.

A point holds one *coordinate* for each axis: the number itself on a continuous or an integer
axis, and the option's position, from zero, on a catalogue or a category.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np


class Axis:
    """A continuous range, and what the other kinds override."""

    step = 0.0  # The gap between neighbouring coordinates.
    is_ordered = True
    n_features = 1

    def __init__(self, name: str, lower: float, upper: float) -> None:
        self.name, self.lower, self.upper = name, float(lower), float(upper)

    def value(self, coordinate: float) -> Any:
        """What the user sees at a coordinate."""
        return coordinate

    def encode(self, coordinates: np.ndarray) -> np.ndarray:
        """The ``n_features`` columns, from 0 to 1, in which a model should see this axis."""
        return ((coordinates - self.lower) / (self.upper - self.lower))[..., None]

    def decode(self, features: np.ndarray) -> np.ndarray:
        """The inverse of ``encode``, before rounding."""
        return self.lower * (1 - features[..., 0]) + self.upper * features[..., 0]

    def split(self, low: float, high: float, parts: int) -> list[tuple[float, float]]:
        """The ends of even parts of a range, in ascending order."""
        return list(pairwise([*(low + (high - low) * i / parts for i in range(parts)), high]))


class Integer(Axis):
    """The whole numbers of a range."""

    step = 1.0

    def value(self, coordinate: float) -> Any:
        return round(coordinate)

    def split(self, low: float, high: float, parts: int) -> list[tuple[float, float]]:
        """The parts share no point, are fewer if there are too few, and come largest first."""
        count = int(high - low) + 1
        each, spare = divmod(count, min(parts, count))
        starts = [low + i * each + min(i, spare) for i in range(min(parts, count) + 1)]
        return [(start, following - 1) for start, following in pairwise(starts)]


class Listed(Integer):
    """One of some options."""

    def __init__(self, name: str, options: Sequence[Any]) -> None:
        super().__init__(name, 0, len(options) - 1)
        self.options = tuple(options)

    def value(self, coordinate: float) -> Any:
        return self.options[round(coordinate)]


class Catalogue(Listed):
    """One of some sizes, in ascending order. Models see the size, not its position."""

    def __init__(self, name: str, options: Sequence[float]) -> None:
        super().__init__(name, options)
        self._shares = (np.array(options, dtype=float) - options[0]) / (options[-1] - options[0])

    def encode(self, coordinates: np.ndarray) -> np.ndarray:
        return np.interp(coordinates, np.arange(len(self.options)), self._shares)[..., None]

    def decode(self, features: np.ndarray) -> np.ndarray:
        return np.interp(features[..., 0], self._shares, np.arange(len(self.options)))


class Category(Listed):
    """One of some options that have no order. Models see an indicator for each."""

    is_ordered = False

    def __init__(self, name: str, options: Sequence[Any]) -> None:
        super().__init__(name, options)
        self.n_features = len(options) if len(options) > 2 else 1

    def encode(self, coordinates: np.ndarray) -> np.ndarray:
        positions = np.arange(len(self.options))[-self.n_features :]
        return (np.rint(coordinates)[..., None] == positions).astype(float)

    def decode(self, features: np.ndarray) -> np.ndarray:
        return features.argmax(axis=-1) if self.n_features > 1 else features[..., 0]

    def split(self, low: float, high: float, parts: int) -> list[tuple[float, float]]:
        """One part for each option: no two belong together more than any others."""
        return super().split(low, high, len(self.options))
