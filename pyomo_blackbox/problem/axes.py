"""The four kinds of searched variable.

A point holds one *coordinate* for each axis: the number itself on a continuous or an integer
axis, and the option's position, from zero, on a catalogue or a category.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_blackbox.wiring import positions_of

Columns = Mapping[str, Sequence[Any]]

MOST_INDICATORS = 100  # A surrogate's cost grows with the square of its features, or faster.
_CODE_BITS = 32
_MOST_PARTS = 100  # Of a category at one split: each becomes a node of a tree.


def option_codes(positions: np.ndarray) -> np.ndarray:
    """A row of bits for each position, which surrogates see in place of very many indicators.

    Like indicators, the rows are distinct and all about equally far apart.
    """
    hashed = np.rint(positions).astype(np.uint32).reshape(-1)
    for _ in range(2):  # Each step can be undone, so no two positions get one code.
        hashed = (hashed + np.uint32(1)) * np.uint32(0x9E3779B1)
        hashed ^= hashed >> np.uint32(16)
    bits = (hashed[:, None] >> np.arange(_CODE_BITS, dtype=np.uint32)) & 1
    return bits.reshape(*np.shape(positions), _CODE_BITS).astype(float)


class Indicator(Sequence[Any]):
    """A binary's value at each of ``length`` options, without a list: one at ``option``."""

    def __init__(self, option: int | None, length: int, kind: type) -> None:
        self.option, self._length, self._kind = option, length, kind

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._length)[index]
        if isinstance(chosen, int):
            return self._kind(chosen == self.option)
        is_among = self.option is not None and self.option in chosen
        return Indicator(
            chosen.index(self.option or 0) if is_among else None, len(chosen), self._kind
        )

    def __iter__(self) -> Iterator[Any]:
        values = [self._kind(0)] * self._length
        if self.option is not None:
            values[self.option] = self._kind(1)
        return iter(values)

    @property
    def distinct(self) -> list[Any]:
        """The values that it has, ascending."""
        has_one = self.option is not None
        return [self._kind(0)] * (self._length > has_one) + [self._kind(1)] * has_one


def distinct(column: Sequence[Any]) -> Sequence[Any]:
    """The values of a column, if need be with repeats."""
    return column.distinct if isinstance(column, Indicator) else column


def values_at(column: Sequence[Any], options: Set[int]) -> list[Any]:
    """The values that a column has at some options. Those of an indicator are given once."""
    if not isinstance(column, Indicator):
        return [column[option] for option in sorted(options)]
    return Indicator(0 if column.option in options else None, len(options), int).distinct


def fitting_options(given: Iterable[tuple[Any, Sequence[Any]]]) -> set[int]:
    """The options at which each column has the value that it is paired with."""
    fitting, excluded = None, set()
    for value, column in given:
        if isinstance(column, Indicator):
            fitting = set(range(len(column))) if fitting is None else fitting
            if positions_of(value, (0, 1)) == [0]:
                excluded.add(column.option)
            else:
                fitting &= {column.option} if positions_of(value, (0, 1)) else set()
        else:
            found = set(positions_of(value, column))
            fitting = found if fitting is None else fitting & found
    return (fitting or set()) - excluded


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
        fitting = fitting_options((values.get(name), c) for name, c in self.columns.items())
        return float(min(fitting, default=math.nan))

    def shown(self, low: float, high: float) -> list[tuple[float, float]]:
        spans = []
        for name, column in self.columns.items():
            part = distinct(column[round(low) : round(high) + 1])
            spans.append((low, high) if name in self._of_names else (min(part), max(part)))
        return spans

    @cached_property
    def _of_names(self) -> set[str]:
        columns = self.columns.items()
        return {name for name, c in columns if any(isinstance(x, str) for x in distinct(c))}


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
    """One of some options that have no order. Models see an indicator for each, or its code."""

    is_ordered = False

    def __init__(self, name: str, options: Sequence[Any], columns: Columns | None = None) -> None:
        super().__init__(name, options, columns)
        if len(options) > MOST_INDICATORS:
            # Two options are then as far apart, on average, as their indicators would be.
            self._features = option_codes(np.arange(len(options))) * math.sqrt(4 / _CODE_BITS)
        else:
            self._features = np.eye(len(options))[:, 1 if len(options) == 2 else 0 :]
        self.n_features = self._features.shape[1]

    def encode(self, coordinates: np.ndarray) -> np.ndarray:
        return self._features.take(np.rint(coordinates).astype(int), axis=0, mode="clip")

    def decode(self, features: np.ndarray) -> np.ndarray:
        if self.n_features == 1:
            return features[..., 0]
        lengths = np.square(self._features).sum(axis=1)
        rows = features.reshape(-1, self.n_features)
        nearest = [(2 * (self._features @ row) - (lengths - 1)).argmax() for row in rows]
        return np.reshape(nearest, features.shape[:-1])

    def split(self, low: float, high: float, parts: int) -> list[tuple[float, float]]:
        """One part for each option, since no two belong together, unless there are very many."""
        return super().split(low, high, _MOST_PARTS)
