"""A black box's inputs as its surrogates see them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import as_numeric

from pyomo_blackbox.problem.reading.algebra import Port
from pyomo_blackbox.problem.reading.tabulation import Table
from pyomo_blackbox.wiring import Wiring


class Features:
    """The inputs that vary, with an indicator for each option in place of a name.

    A surrogate learns how far apart the indicators are, and so how much one option's calls say
    of another's. ``expressions`` are the features in the algebra's variables.
    """

    def __init__(
        self, port: Port, varying: list[int], wiring: Wiring, tables: Sequence[Table]
    ) -> None:
        self.expressions: list[Any] = []
        self._positions: list[int] = []
        codes: list[float] = []
        for position in varying:
            expression = as_numeric(port.inputs[position])
            options = wiring.categories.get(position)
            features = _indicators(expression, options, tables) if options else {np.nan: expression}
            self.expressions += features.values()
            self._positions += [position] * len(features)
            codes += features
        self._codes = np.array(codes)
        self._is_number = np.isnan(self._codes)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """The features of calls, one a row."""
        columns = inputs[:, self._positions]
        return np.where(self._is_number, columns, columns == self._codes)


def _indicators(var: Any, options: Sequence[Any], tables: Sequence[Table]) -> dict[float, Any]:
    """For each number that ``var`` takes, the binary that is then one. Two options share one."""
    if var.is_constant():  # Other flowsheets of a superstructure give it other options.
        return {float(var.value): as_numeric(1.0)}
    table = next(table for table in tables if var.index() in table.variables)
    codes = table.values[:, table.variables.index(var.index())]
    is_indicator = ((table.values == 0) | (table.values == 1)).all(axis=0)
    columns = np.flatnonzero(is_indicator & (table.values.sum(axis=0) == 1))
    binaries = {
        float(codes[table.values[:, column].argmax()]): var.parent_component()[
            table.variables[column]
        ]
        for column in columns
    }
    return binaries if len(options) > 2 else dict([binaries.popitem()])
