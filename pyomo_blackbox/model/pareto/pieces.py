"""Nonsmooth algebra, solved on one smooth piece at a time.

IPOPT does not converge at a kink, which is where the minimum of a distance or of a worst case lies.
On one side of every kink the algebra is smooth, and the kinks are constraints. A solution that
meets some of them is followed by one on their other side.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import (
    AndExpression,
    InequalityExpression,
    RangedExpression,
    UnaryFunctionExpression,
)
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_blackbox.model.algebra import Algebra, Row
from pyomo_blackbox.model.expressions import Rewriter, variables_in
from pyomo_blackbox.subsolvers import CompiledExpressions, seconds_left

_MOST_PIECES = 8  # In one solve.
# As shares of the size of a switching function's terms.
_ACTIVE = 1e-3
_CLEAR_OF_A_JUMP = 1e-6

Solution = TypeVar("Solution")


class Pieces(Rewriter):
    """The ``objectives`` and ``rows`` of an algebra on one piece, and the ``limits`` of that piece.

    Each abs, max, min and inequality that holds one of the ``free`` variables has a *switching
    function*, whose sign says which branch holds. A point lists the variables in ``order``.
    """

    def __init__(self, algebra: Algebra, order: Sequence[int], free: Collection[int]) -> None:
        super().__init__(lambda leaf: leaf)
        self._free, self._settings = free, pyo.ConcreteModel("piece")
        for name in ("side", "weight", "margin"):
            parameter = pyo.Param(pyo.NonNegativeIntegers, mutable=True)
            self._settings.add_component(name, parameter)
        self._switches: list[Any] = []
        self._jumps: list[int] = []  # The switching functions of inequalities.
        self.limits: list[Row] = []
        self.objectives = list(map(self, algebra.objectives))
        self.rows = list(map(self._on_piece, algebra.rows))
        self._values = CompiledExpressions(self._switches, algebra.variables(order))

    @property
    def n_jumps(self) -> int:
        return len(self._jumps)

    def jump_values(self, point: np.ndarray) -> np.ndarray:
        """The switching functions at whose zeros the algebra may be discontinuous."""
        return self._values.values(point)[self._jumps] if self._jumps else np.empty(0)

    def keep_from_jumps(self, margins: np.ndarray) -> None:
        """Let solutions keep these distances, since a small error there may cost a whole jump."""
        self._settings.margin.store_values(dict(zip(self._jumps, margins.tolist())))

    def minimize(
        self,
        start: np.ndarray,
        solve: Callable[[Solution | None], tuple[Solution, np.ndarray, float] | None],
    ) -> Solution | None:
        """The best solution on the piece of ``start`` and on those that it leads to.

        ``solve`` starts from the last solution, if any, and gives one with its point and merit.
        """
        if not self._switches:
            found = solve(None)
            return None if found is None else found[0]
        sides, sizes = self._enter(start)
        margins = np.array([margin.value for margin in self._settings.margin.values()])
        best, least, point = None, math.inf, start
        for _ in range(_MOST_PIECES):
            found = solve(best)
            if found is not None and found[2] < least:
                best, point, least = found
            elif best is not None or point is not start:
                break
            distances = (np.abs(self._values.values(point)) - margins) / sizes
            if best is None:  # The first piece may be infeasible, and the next one not.
                is_crossed, point = distances <= np.fmin.reduce(distances), start.copy()
            else:
                is_crossed = distances <= _ACTIVE
            if not is_crossed.any() or not seconds_left():
                break
            sides = np.where(is_crossed, -sides, sides)
            self._load(sides, sizes)
        return best

    def _enter(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Load the piece of a point. Returns the sides and sizes of its switching functions."""
        sides = sizes = np.ones(len(self._switches))
        for _ in range(len(sides) + 1):  # A switching function may hold other kinks.
            self._load(sides, sizes)
            at = self._values.at(point)
            before, sides = sides, np.where(at.values < 0, -1.0, 1.0)
            if (before == sides).all():
                break
        sizes = np.abs(at.values) + np.nan_to_num(at.term_sizes(np.ones(len(point), dtype=bool)))
        sizes = np.where(sizes == 0, 1.0, sizes)
        self._load(sides, sizes)
        return sides, sizes

    def _load(self, sides: np.ndarray, sizes: np.ndarray) -> None:
        """A switching function with no value is no limit: its branch is not taken."""
        weights = np.where(np.isfinite(sizes), sides / sizes, 0.0)
        for name, values in (("side", sides), ("weight", weights)):
            self._settings.component(name).store_values(dict(enumerate(values.tolist())))
        self._values.refresh()

    def _on_piece(self, row: Row) -> Row:
        body = row.body if isinstance(row.source, str) else self(row.body)  # Only the user's own.
        return row if body is row.body else replace(row, body=body)

    def _rebuild(self, node: Any, args: list[Any]) -> Any:
        is_abs = isinstance(node, UnaryFunctionExpression) and node.getname() == "abs"
        kinds = MaxExpression | MinExpression | InequalityExpression | RangedExpression
        if not (is_abs or isinstance(node, kinds)) or not self._is_free(node):
            return super()._rebuild(node, args)
        if is_abs:
            return self._side(args[0]) * args[0]
        if isinstance(node, MaxExpression | MinExpression):
            sign = 1 if isinstance(node, MaxExpression) else -1
            return reduce(lambda a, b: pyo.Expr_if(self._side(sign * (a - b)) >= 0, a, b), args)
        tests = [self._side(high - low, may_jump=True) >= 0 for low, high in zip(args, args[1:])]
        return AndExpression(tests) if tests[1:] else tests[0]

    def _is_free(self, expression: Any) -> bool:
        return any(var.index() in self._free for var in variables_in(expression))

    def _side(self, switch: Any, may_jump: bool = False) -> Any:
        """Add a switching function, and return the Param that holds its sign."""
        number, settings = len(self._switches), self._settings
        settings.side[number] = settings.weight[number] = 1.0
        settings.margin[number] = 0.0
        self._switches.append(switch)
        self._jumps += [number] * may_jump
        if self._is_free(switch):
            weight = settings.weight[number]
            clearance = abs(weight) * settings.margin[number] + _CLEAR_OF_A_JUMP * may_jump
            body = pyo.Expr_if(abs(weight) > 0, weight * switch - clearance, 1.0)
            indices = tuple(var.index() for var in variables_in(switch))
            self.limits.append(Row("a kink", body, 0.0, math.inf, indices))
        return settings.side[number]
