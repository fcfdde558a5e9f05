"""The searched variables: their four kinds, and the space that they span together."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_blackbox.wiring import positions_of

# The four kinds of searched variable.
#
# A point holds one *coordinate* for each axis: the number itself on a continuous or an integer
# axis, and the option's position, from zero, on a catalogue or a category.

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
        self.has_many_integers = self.n_discrete > _MANY_DISCRETE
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

    def inscribed(self, lower: np.ndarray, upper: np.ndarray) -> Bounds:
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
        return self.inscribed(centre - reach, centre + reach)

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
