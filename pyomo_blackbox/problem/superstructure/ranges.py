"""The range of each variable of a superstructure, whichever flowsheet is chosen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.problem.reading.bounds import intervals_of, loosened
from pyomo_blackbox.problem.reading.disjunctions import Part
from pyomo_blackbox.problem.reading.expressions import variables_in
from pyomo_blackbox.problem.space import Bounds
from pyomo_blackbox.problem.superstructure.layout import Layout

_MOST_PASSES = 12  # Each carries bounds past one more disjunction, if they stand in a bad order.

Limit = tuple[list[int], np.ndarray, np.ndarray]  # Variables, with their lower and upper bounds.


class Ranges(NamedTuple):
    """The range of each variable of a superstructure, whichever flowsheet is chosen.

    ``given`` has the narrower bounds where a part holds, and lacks the parts that cannot.
    """

    lower: np.ndarray
    upper: np.ndarray
    given: dict[Part, Bounds]


class Propagation:
    """Interval propagation, in which a disjunction leaves the hull of what its members leave."""

    def __init__(self, layout: Layout, tolerance: float) -> None:
        self._layout = layout
        self._columns = {part: layout.variables_of(part) for part in layout.parts}
        self._intervals = {
            part: intervals_of(layout.algebra, loosened(layout.rows[part], tolerance), columns)
            for part, columns in self._columns.items()
        }

    def ranges(self, limits: Mapping[Part, Sequence[Limit]]) -> Ranges | None:
        """``limits`` are further bounds that hold with a part. None if no flowsheet is possible."""
        layout = self._layout
        box: Bounds | None = layout.algebra.lower, layout.algebra.upper
        given: dict[Part, Bounds] = {}
        n_open = np.inf
        for _ in range(_MOST_PASSES):
            given = {}
            if box is None or (box := self._narrow(layout.root, box, limits, given)) is None:
                return None
            before, n_open = n_open, np.isinf(box).sum()
            if n_open == before:
                break
        assert box is not None
        lower, upper = np.array(box)
        for part, (low, high) in given.items():
            private = layout.private[part]
            lower[private], upper[private] = low[private], high[private]
        return Ranges(lower, upper, given)

    def _narrow(
        self,
        part: Part,
        outer: Bounds,
        limits: Mapping[Part, Sequence[Limit]],
        given: dict[Part, Bounds],
    ) -> Bounds | None:
        lower, upper = np.array(outer)
        indicator = self._layout.indicators[part]
        switch = [var.index() for var in variables_in(indicator)]
        one = np.ones(len(switch))
        for columns, low, high in [(switch, one, one), *limits.get(part, ())]:
            lower[columns] = np.maximum(lower[columns], low)
            upper[columns] = np.minimum(upper[columns], high)
        if (lower > upper).any() or not (switch or indicator):
            return None
        if not self._apply_rows(part, lower, upper):
            return None
        for members in part.disjunctions:
            boxes = [self._narrow(member, (lower, upper), limits, given) for member in members]
            possible = np.array([box for box in boxes if box is not None])
            if not len(possible):
                return None
            lower, upper = possible[:, 0].min(axis=0), possible[:, 1].max(axis=0)
        if part.disjunctions and not self._apply_rows(part, lower, upper):
            return None
        given[part] = lower, upper
        return lower, upper

    def _apply_rows(self, part: Part, lower: np.ndarray, upper: np.ndarray) -> bool:
        columns = self._columns[part]
        narrowed = self._intervals[part].narrow(lower[columns], upper[columns])
        if narrowed is not None:
            lower[columns], upper[columns] = narrowed
        return narrowed is not None
