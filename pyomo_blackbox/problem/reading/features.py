"""A black box's inputs as its surrogates see them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import as_numeric

from pyomo_blackbox.problem.axes import MOST_INDICATORS, option_codes
from pyomo_blackbox.problem.reading.algebra import Port
from pyomo_blackbox.problem.reading.tabulation import Table
from pyomo_blackbox.wiring import Wiring


class Features:
    """The inputs that vary, with an indicator for each option in place of a name.

    A surrogate learns how far apart the indicators are, and so how much one option's calls say
    of another's. Very many indicators, be they of a name or inputs themselves, give way to the
    option's code. ``expressions`` are the features in the algebra's variables.
    """

    def __init__(
        self, port: Port, varying: list[int], wiring: Wiring, tables: Sequence[Table]
    ) -> None:
        self.expressions: list[Any] = []
        self._positions: list[int] = []
        numbers: list[float] = []
        inputs = {position: as_numeric(port.inputs[position]) for position in varying}
        # The positions of a name or of binaries; for binaries, the code of each.
        self._coded: list[tuple[list[int], np.ndarray | None]] = []
        codes = [code for table in tables for code in self._take_coded(inputs, wiring, table)]
        for position, expression in inputs.items():
            options = wiring.categories.get(position)
            features = _indicators(expression, options, tables) if options else {np.nan: expression}
            self.expressions += features.values()
            self._positions += [position] * len(features)
            numbers += features
        self.expressions += codes
        self._numbers = np.array(numbers)
        self._is_number = np.isnan(self._numbers)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """The features of calls, one a row."""
        columns = inputs[:, self._positions]
        features = np.where(self._is_number, columns, columns == self._numbers)
        codes = [
            option_codes(inputs[:, positions[0]]) if each is None else inputs[:, positions] @ each
            for positions, each in self._coded
        ]
        return np.hstack([features, *codes]) if codes else features

    def _take_coded(self, inputs: dict[int, Any], wiring: Wiring, table: Table) -> list[Any]:
        """Remove the inputs that a table's code stands for, and return the code's variables."""
        if not table.codes:
            return []
        indices = {i: e.index() for i, e in inputs.items() if e.is_variable_type()}
        names = [i for i in wiring.categories if indices.get(i) in table.columns]
        binaries = [i for i, index in indices.items() if index in table.indicators]
        coded: list[tuple[list[int], np.ndarray | None]] = [([i], None) for i in names]
        if len(binaries) > MOST_INDICATORS:
            options = [table.indicators[indices[i]] for i in binaries]
            coded += [(binaries, np.column_stack([table.columns[c][options] for c in table.codes]))]
        self._coded += coded
        taken = [inputs.pop(position) for positions, _ in coded for position in positions]
        return [taken[0].parent_component()[index] for _ in coded for index in table.codes]


def _indicators(var: Any, options: Sequence[Any], tables: Sequence[Table]) -> dict[float, Any]:
    """For each number that ``var`` takes, the binary that is then one. Two options share one."""
    if var.is_constant():  # Other flowsheets of a superstructure give it other options.
        return {float(var.value): as_numeric(1.0)}
    table = next(table for table in tables if var.index() in table.variables)
    numbers, x = table.column(var.index()), var.parent_component()
    binaries = {numbers[option]: x[index] for index, option in table.indicators.items()}
    return binaries if len(options) > 2 else dict([binaries.popitem()])
