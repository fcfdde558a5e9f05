"""What a catalogue's sizes and prices are between its options, so that IPOPT can move along it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from pyomo_blackbox.problem.reading.algebra import Algebra
from pyomo_blackbox.problem.reading.expressions import variables_in
from pyomo_blackbox.problem.reading.flowsheet import Flowsheet
from pyomo_blackbox.problem.reading.tabulation import Table, is_even
from pyomo_blackbox.subsolvers import VectorNode

_MOST_KEPT_CUBICS = 100_000


def relaxed_variables(
    block: Any, algebra: Algebra, flowsheet: Flowsheet, x: Sequence[Any]
) -> list[tuple[Any, Any]]:
    """Each searched variable and each tabulated one in use, with its expression in ``x``."""
    pairs = list(zip(algebra.variables(flowsheet.searched), x))
    if not flowsheet.tables:
        return pairs
    inputs = (e for box in flowsheet.boxes for e in box.features.expressions)
    used = {var.index() for e in (*algebra.objectives, *inputs) for var in variables_in(e)}
    used.update(index for row in algebra.rows for index in row.variables)
    for table in flowsheet.tables:
        position, count = x[flowsheet.searched.index(table.position)], len(table.ones)
        places = [place for place, index in enumerate(table.variables) if index in used]
        node = VectorNode(_Curves(table, places))
        block.add_component(f"table_{table.position}", node)
        for number, index in enumerate(table.variables[place] for place in places):
            column = table.column(index)
            line = column[0] + (column[-1] - column[0]) / (count - 1) * position
            is_line = count == 2 or (index not in table.indicators and is_even(np.array(column)))
            pairs.append((algebra.x[index], line if is_line else node.output(number, [position])))
    return pairs


class _Curves:
    """Cubics through some columns that never overshoot, so a size stays between its neighbours.

    Fritsch and Butland, "A method for constructing local monotone piecewise cubic interpolants".
    """

    def __init__(self, table: Table, places: list[int]) -> None:
        self._table, self._places = table, places
        self._pieces: dict[int, np.ndarray] = {}

    def _piece(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The place of ``x`` in its piece, and the coefficients. They depend on four options."""
        table, count = self._table, len(self._table.ones)
        piece = min(max(int(x[0]), 0), count - 2)
        if piece not in self._pieces:
            if len(self._pieces) * len(self._places) > _MOST_KEPT_CUBICS:
                self._pieces.clear()
            knots = np.arange(max(piece - 1, 0), min(piece + 3, count))
            lines = np.zeros((len(knots), len(table.variables)))
            table.fill(lines, knots)
            cubics = PchipInterpolator(knots, lines[:, self._places]).c
            self._pieces[piece] = cubics[:, piece - knots[0]].copy()
        return float(x[0]) - piece, self._pieces[piece]

    def values(self, x: np.ndarray) -> np.ndarray:
        t, coefficients = self._piece(x)
        return np.dot([t**3, t * t, t, 1], coefficients)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        t, coefficients = self._piece(x)
        return np.dot([3 * t * t, 2 * t, 1, 0], coefficients)[:, None]

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        t, coefficients = self._piece(x)
        return np.array([[np.dot([6 * t, 2, 0, 0], coefficients) @ weights]])
