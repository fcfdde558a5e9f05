"""Moving a point that meets linear rows within a tolerance to where it meets them to roundoff.

This is iterative refinement (Gleixner, Steffy and Wolter, "Iterative refinement for linear
programming"): an LP finds the least correction, with the residuals magnified to about one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox.problem.reading.algebra import Algebra, Row
from pyomo_blackbox.problem.reading.expressions import linear_terms
from pyomo_blackbox.subsolvers import Program

_UNIT_ROUNDOFF = 2.0**-53
_NEGLIGIBLE = 1e-20  # Of a row's range: the roundoff of a row whose terms are all but zero.
_ROUND = 2.0**20  # Multiples of this many last digits of their total add up exactly.
_ROUNDS = 4
_FAR = 1e7  # In sizes of the correction: a limit beyond this is left out of the LP.
# Against one for moving an input: moving a helper, leaving a bound, and giving up a margin.
_HELPER_COST, _BOUND_COST, _MARGIN_COST = 1e-2, 1e2, 1e5


class _Residuals(NamedTuple):
    """By side. One is safe up to ``limit``; a correction aims at ``target``."""

    excess: np.ndarray
    roundoff: np.ndarray
    limit: np.ndarray
    target: np.ndarray

    @property
    def faults(self) -> tuple[int, int]:
        """How many sides miss by more than roundoff, and how many are not safe."""
        return int((self.excess > 2 * self.roundoff).sum()), int((self.excess > self.limit).sum())


class LinearRows:
    """The linear ones of some rows, as *sides* ``a @ z <= b``. The helpers' bounds are sides too.

    ``z`` has the variables of ``columns``: the searched ones, any others that a point decides, and
    last ``n_helpers`` helpers. An inequality is *safe* if it holds in whatever order its terms are
    added, as the simulator may add them; an equality, if it holds to roundoff.
    """

    def __init__(
        self,
        algebra: Algebra,
        rows: Sequence[Row],
        columns: list[int],
        n_helpers: int,
        widths: np.ndarray,
    ) -> None:
        """``widths`` are those of the searched variables, and zero for the discrete ones."""
        first_helper = len(columns) - n_helpers
        sides = _sides(algebra, rows, columns[first_helper:])
        position = {index: column for column, index in enumerate(columns)}
        self.count = len(sides)
        self._bounds = np.array([bound for _, bound, _ in sides])
        self._is_equality = np.array([is_equality for *_, is_equality in sides], dtype=bool)
        self._lengths = np.array([len(coefficients) for coefficients, *_ in sides], dtype=int)
        self._starts = np.cumsum(self._lengths) - self._lengths
        # An item for each term.
        self._side = np.repeat(np.arange(self.count), self._lengths)
        self._column = np.array(
            [position[i] for coefficients, *_ in sides for i in coefficients], dtype=int
        )
        self._coefficient = np.array(
            [a for coefficients, *_ in sides for a in coefficients.values()], dtype=float
        )

        self._is_helper = (np.arange(len(columns)) >= first_helper) & ~algebra.integer[columns]
        self._units = np.append(widths, np.zeros(len(columns) - len(widths)))
        reaches = self._by_column(self._ranges()[self._side] / np.abs(self._coefficient))
        self._units = np.where(self._is_helper, np.where(reaches > 0, reaches, 1.0), self._units)
        self._range = self._ranges()
        self._moving = np.intersect1d(np.flatnonzero(self._units), self._column)
        # No correction can mend these: a point meets them or does not.
        has_helper = self._by_side(self._column >= first_helper) > 0
        self._is_discrete = (self._range == 0) & ~has_helper
        self.has_discrete_rows = bool(self._is_discrete.any())

    def discrete_rows_hold(self, z: np.ndarray) -> np.ndarray:
        """Which points, one a row and with or without helpers, meet those rows to roundoff."""
        terms = self._coefficient * z.take(self._column, axis=1, mode="clip")
        sizes = self._by_side(np.abs(terms)) + np.abs(self._bounds)
        excess = self._by_side(terms) - self._bounds
        return ~(excess > 2 * self._roundoff(sizes))[:, self._is_discrete].any(axis=1)

    def refine(self, z: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
        """The searched variables, moved within their bounds until the rows are safe.

        Rows that leave no room for that hold to roundoff. None if even that fails. A row with a
        helper whose value is NaN is ignored.
        """
        residuals, others = self._residuals(z), np.full(len(z) - len(lower), math.inf)
        best, least, point = z, residuals.faults, z[: len(lower)]
        if not any(least):
            return point
        box = np.append(lower, -others), np.append(upper, others)
        for _ in range(_ROUNDS):
            if not any(least) or (moved := self._corrected(z, residuals, *box)) is None:
                break
            z, residuals = moved, self._residuals(moved)
            if residuals.faults < least:
                best, least = z, residuals.faults
            elif not least[0]:
                break
        if least[0]:
            return None
        only_helpers_moved = np.append(point, best[len(point) :])
        return point if self._residuals(only_helpers_moved).faults <= least else best[: len(point)]

    def _by_side(self, terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms, self._starts, axis=-1) if self.count else terms

    def _by_column(self, terms: np.ndarray) -> np.ndarray:
        largest = np.zeros(len(self._units))
        np.fmax.at(largest, self._column, terms)
        return largest

    def _ranges(self) -> np.ndarray:
        return self._by_side(np.abs(self._coefficient) * self._units[self._column])

    def _roundoff(self, sizes: np.ndarray) -> np.ndarray:
        """The usual bound on the error of a dot product."""
        return (self._lengths + 1) * _UNIT_ROUNDOFF * sizes

    def _residuals(self, z: np.ndarray) -> _Residuals:
        terms, coefficients = self._coefficient * z[self._column], np.abs(self._coefficient)
        sizes = self._by_side(np.abs(terms)) + np.abs(self._bounds)
        grid = _ROUND * np.spacing(sizes)
        is_rounded = (self._by_side(terms % grid[self._side]) + self._bounds % grid) > 0
        own = self._roundoff(sizes)
        margin = own * is_rounded
        # A helper that an equality defines, such as a remainder, is as uncertain as that equality.
        uncertainty = (
            self._by_column((margin * self._is_equality)[self._side] / coefficients)
            * self._is_helper
        )
        inherited = 2 * self._by_side(coefficients * uncertainty[self._column]) * ~self._is_equality
        roundoff = own + inherited + _NEGLIGIBLE * self._range
        limit = np.where(self._is_equality, roundoff, -margin - inherited)
        target = np.where(self._is_equality, 0.0, -2 * (own + inherited))
        limit = np.where(self._range > 0, limit, 2 * roundoff)
        return _Residuals(self._by_side(terms) - self._bounds, roundoff, limit, target)

    def _corrected(
        self, z: np.ndarray, residuals: _Residuals, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray | None:
        excess, roundoff, limit, target = (each[self._range > 0] for each in residuals)
        ranges, moving = self._range[self._range > 0], self._moving
        room = np.where(excess > limit, target - excess, np.maximum(target - excess, 0)) / ranges
        size = -np.nanmin(room, initial=0.0)
        if not size:
            return None
        x, low, high, unit = z[moving], lower[moving], upper[moving], size * self._units[moving]
        block, program = self._program
        costs = np.where((x == low) | (x == high), _BOUND_COST, 1.0)
        costs[self._is_helper[moving]] = _HELPER_COST
        block.cost.store_values(dict(enumerate(costs.tolist())))
        spare = (roundoff / 2 - target) / ranges
        limits = (high - x) / unit, (x - low) / unit, spare / size, room / size
        parts = block.up, block.down, block.margin_lost, block.change
        for part, ends in zip(parts, limits):
            for var, end in zip(part.values(), ends.tolist()):
                var.setub(end if end < _FAR else None)
        solution = program.solve()
        if not solution.ok:
            return None
        step = unit * (solution.values(block.up) - solution.values(block.down))
        moved = x + step
        for exact in (0.0, low, high):
            moved = np.where(np.abs(moved - exact) < 1e-12 * np.abs(step), exact, moved)
        z = z.copy()
        z[moving] = moved.clip(low, high)
        return z

    @cached_property
    def _program(self) -> tuple[Any, Program]:
        """The correction of least 1-norm. Each side is in units of its range."""
        block = pyo.ConcreteModel("correction")
        columns, sides = range(len(self._moving)), np.flatnonzero(self._range).tolist()
        block.up, block.down = (pyo.Var(columns, bounds=(0, None)) for _ in range(2))
        block.margin_lost, block.change = pyo.Var(sides, bounds=(0, None)), pyo.Var(sides)
        block.cost = pyo.Param(columns, mutable=True, initialize=1)
        changes = dict.fromkeys(sides, 0)
        coefficients = self._coefficient * self._units[self._column]
        for term in np.flatnonzero(coefficients):
            side, j = int(self._side[term]), int(self._moving.searchsorted(self._column[term]))
            changes[side] += float(coefficients[term] / self._range[side]) * (
                block.up[j] - block.down[j]
            )
        block.sides = pyo.Constraint(
            sides, rule=lambda b, side: changes[side] - b.margin_lost[side] == b.change[side]
        )
        distance = sum(block.cost[j] * (block.up[j] + block.down[j]) for j in columns)
        block.total = pyo.Objective(expr=distance + _MARGIN_COST * sum(block.margin_lost.values()))
        return block, Program(block)


def _sides(
    algebra: Algebra, rows: Sequence[Row], helpers: list[int]
) -> list[tuple[dict[int, float], float, bool]]:
    """The coefficients by variable, the bound, and whether it is half of an equality."""
    ranges = []
    for row in rows:
        constant, coefficients = linear_terms(row.body) or (0, {})
        if coefficients:
            ranges.append((coefficients, row.lower - constant, row.upper - constant))
    used = {index for coefficients, *_ in ranges for index in coefficients}
    ranges += [({i: 1.0}, algebra.lower[i], algebra.upper[i]) for i in helpers if i in used]
    return [
        ({index: sign * slope for index, slope in coefficients.items()}, sign * bound, low == high)
        for coefficients, low, high in ranges
        for sign, bound in ((1, high), (-1, low))
        if math.isfinite(bound)
    ]
