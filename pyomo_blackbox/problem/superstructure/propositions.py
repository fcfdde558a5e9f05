"""Questions that the logic of a superstructure answers alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.problem.completion.elastic import elastic_block
from pyomo_blackbox.problem.feasibility import worst_rows
from pyomo_blackbox.problem.reading.algebra import constraint_block, violations
from pyomo_blackbox.problem.reading.disjunctions import Part
from pyomo_blackbox.problem.reading.expressions import variables_in
from pyomo_blackbox.problem.space import Bounds
from pyomo_blackbox.problem.superstructure.layout import Key, Layout
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Solution, Status


class UndecidedLogic(ModelError):
    """The subsolver found neither values that meet the logic nor a proof that none do."""


class Propositions:
    """The disjunctions and logical constraints as one integer program.

    Each "no" rests on a proof. Without one, the question raises ``UndecidedLogic``.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        block = constraint_block("logic", layout.logic)
        block.fewest = pyo.Objective(expr=sum(layout.switch_terms))
        self._program = Program(block)
        self._columns = [var.index() for var in self._program.variables]
        constant = (row for row in layout.logic if not row.variables)
        self._is_void = not all(row.lower <= row.body <= row.upper for row in constant)

    def values_at(self, key: Key) -> Any:
        """Values of the logic's other variables that go with the switches. None if none do."""
        solution = self._solve(self._layout.bounds(key))
        if solution is None:
            return None
        sources = (self._layout.algebra.sources[index] for index in self._columns)
        pairs = zip(sources, solution.x.tolist())
        booleans = (p for p in pairs if not isinstance(p[0], str) and p[0].is_logical_type())
        return ComponentMap((var, round(x)) for var, x in booleans if not var.is_numeric_type())

    def any_key(self) -> Key | None:
        solution = self._solve((self._layout.algebra.lower, self._layout.algebra.upper))
        return self._layout.key_of(solution) if solution else None

    def broken_rows(self) -> dict[str, float]:
        """The fewest that must give way, in a logic that cannot hold."""
        algebra, rows = self._layout.algebra, self._layout.logic
        x = np.nan_to_num(Program(elastic_block(rows)).solve().values(algebra.x))
        bodies = CompiledExpressions([row.body for row in rows], algebra.x).values(x)
        return worst_rows(rows, violations(rows, bodies), 0.5)

    def may_hold_together(self, *parts: Part) -> bool:
        lower, upper = self._layout.algebra.lower.copy(), self._layout.algebra.upper
        for part in parts:
            indicator: Any = self._layout.indicators[part]
            if variables_in(indicator):
                lower[indicator.index()] = 1
            elif not indicator:
                return False
        return self._solve((lower, upper)) is not None

    def _solve(self, bounds: Bounds | None) -> Solution | None:
        if bounds is None or self._is_void:
            return None
        lower, upper = (side[self._columns] for side in bounds)
        solution = self._program.solve(lower=lower, upper=upper)
        if solution.ok:
            return solution
        if solution.status is Status.INFEASIBLE and solution.proven:
            return None
        raise UndecidedLogic(f"The logic of the disjunctions was not solved: {solution.message}")
