"""What a catalogue's sizes and prices are between its options, so that IPOPT can move along it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from pyomo_blackbox.problem.reading.algebra import Algebra
from pyomo_blackbox.problem.reading.flowsheet import Flowsheet
from pyomo_blackbox.problem.reading.tabulation import is_even
from pyomo_blackbox.subsolvers import VectorNode


def relaxed_variables(
    block: Any, algebra: Algebra, flowsheet: Flowsheet, x: Sequence[Any]
) -> list[tuple[Any, Any]]:
    """Each searched or tabulated variable, with its expression in the coordinates ``x``."""
    pairs = list(zip(algebra.variables(flowsheet.searched), x))
    for table in flowsheet.tables:
        position = x[flowsheet.searched.index(table.position)]
        node = VectorNode(_Curves(table.values))
        block.add_component(f"table_{table.position}", node)
        for number, (index, column) in enumerate(zip(table.variables, table.values.T)):
            line = float(column[0]) + float(column[-1] - column[0]) / (len(column) - 1) * position
            curve = line if is_even(column) else node.output(number, [position])
            pairs.append((algebra.x[index], curve))
    return pairs


class _Curves:
    """Cubics through each column that never overshoot, so a size stays between its neighbours.

    Fritsch and Butland, "A method for constructing local monotone piecewise cubic interpolants".
    """

    def __init__(self, values: np.ndarray) -> None:
        self._pieces = PchipInterpolator(np.arange(len(values)), values).c.swapaxes(0, 1)

    def _piece(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        piece = min(max(int(x[0]), 0), len(self._pieces) - 1)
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
