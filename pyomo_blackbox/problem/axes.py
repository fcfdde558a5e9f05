"""The four kinds of searched variable.

A point holds one *coordinate* for each axis: the number itself on a continuous or an integer
axis, and the option's position, from zero, on a catalogue or a category.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_blackbox.wiring import positions_of

Columns = Mapping[str, Sequence[Any]]


class Axis:
    """A continuous range, and what the other kinds override."""

    step = 0.0  # The gap between neighbouring coordinates.
    is_ordered = True
    n_features = 1

    def __init__(self, name: str, lower: float, upper: float) -> None:
        self.name, self.lower, self.upper = name, float(lower), float(upper)
        self.columns: Columns = {name: ()}

    def values(self, coordinate: float) -> dict[str, Any]:
        """What the user sees at a coordinate, for each of ``columns``."""
        return {self.name: coordinate}

    def coordinate(self, values: Mapping[str, Any]) -> float:
        """The inverse of ``values``. NaN if they are missing, or are those of no coordinate."""
        value = values.get(self.name)
        return math.nan if value is None or isinstance(value, str) else float(value)

    def shown(self, low: float, high: float) -> list[tuple[float, float]]:
        """The ends of each of ``columns`` over a range. Those of names are their positions."""
        return [(low, high)]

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

    def values(self, coordinate: float) -> dict[str, Any]:
        return {self.name: round(coordinate)}

    def split(self, low: float, high: float, parts: int) -> list[tuple[float, float]]:
        """The parts share no point, are fewer if there are too few, and come largest first."""
        count = int(high - low) + 1
        each, spare = divmod(count, min(parts, count))
        starts = [low + i * each + min(i, spare) for i in range(min(parts, count) + 1)]
        return [(start, following - 1) for start, following in pairwise(starts)]


class Listed(Integer):
    """One of some options.

    ``columns`` holds what the user sees of each option, where that is not the option itself: the
    values of the binaries or tied Vars that the choice was written with.
    """

    def __init__(self, name: str, options: Sequence[Any], columns: Columns | None = None) -> None:
        super().__init__(name, 0, len(options) - 1)
        self.options = tuple(options)
        self.columns = columns or {name: self.options}

    def values(self, coordinate: float) -> dict[str, Any]:
        return {name: column[round(coordinate)] for name, column in self.columns.items()}

    def coordinate(self, values: Mapping[str, Any]) -> float:
        fitting = (set(positions_of(values.get(name), c)) for name, c in self.columns.items())
        return float(min(set.intersection(*fitting), default=math.nan))

    def shown(self, low: float, high: float) -> list[tuple[float, float]]:
        spans = []
        for column in self.columns.values():
            part = column[round(low) : round(high) + 1]
            is_text = any(isinstance(value, str) for value in column)
            spans.append((low, high) if is_text else (min(part), max(part)))
        return spans


class Catalogue(Listed):
    """One of some sizes, in ascending order. Models see the size, not its position."""

    def __init__(self, name: str, options: Sequence[float], columns: Columns | None = None) -> None:
        super().__init__(name, options, columns)
        self._shares = (np.array(options, dtype=float) - options[0]) / (options[-1] - options[0])

    def encode(self, coordinates: np.ndarray) -> np.ndarray:
        return np.interp(coordinates, np.arange(len(self.options)), self._shares)[..., None]

    def decode(self, features: np.ndarray) -> np.ndarray:
        return np.interp(features[..., 0], self._shares, np.arange(len(self.options)))


class Category(Listed):
    """One of some options that have no order. Models see an indicator for each."""

    is_ordered = False

    def __init__(self, name: str, options: Sequence[Any], columns: Columns | None = None) -> None:
        super().__init__(name, options, columns)
        self.n_features = len(options) if len(options) > 2 else 1

    def encode(self, coordinates: np.ndarray) -> np.ndarray:
        positions = np.arange(len(self.options))[-self.n_features :]
        return (np.rint(coordinates)[..., None] == positions).astype(float)

    def decode(self, features: np.ndarray) -> np.ndarray:
        return features.argmax(axis=-1) if self.n_features > 1 else features[..., 0]

    def split(self, low: float, high: float, parts: int) -> list[tuple[float, float]]:
        """One part for each option: no two belong together more than any others."""
        return super().split(low, high, len(self.options))
