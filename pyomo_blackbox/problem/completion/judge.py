"""The objective and the violation, once every variable has a value."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.problem.reading.algebra import Algebra, Row, violations
from pyomo_blackbox.problem.reading.bounds import intervals_of, loosened
from pyomo_blackbox.subsolvers import CompiledExpressions
from pyomo_blackbox.subsolvers.intervals import Intervals

# Of the size of a row's terms. No solver can place a variable of 1e12 to within 1e-6.
_LAST_DIGITS = 2e-15


class Completed(NamedTuple):
    """The objective, violation and inner variables at a state.

    Objective and violation are NaN where the algebra is undefined; -inf is unbounded.
    """

    objective: float
    violation: float
    rest: np.ndarray | None = None


UNDEFINED = Completed(math.nan, math.nan)


class Judge:
    """Evaluates the algebra at a state, which holds the ``known`` variables, and inner ones."""

    def __init__(self, algebra: Algebra, known: list[int], rest: list[int], tolerance: float):
        self.tolerance = tolerance
        self._algebra, self._rest, self._order = algebra, rest, known + rest
        expressions = [algebra.objective, *(row.body for row in algebra.rows)]
        self._values = CompiledExpressions(expressions, algebra.variables(self._order))
        self.refresh = self._values.refresh  # For an algebra that holds mutable Params.
        self._limits = [(row.lower, row.upper) for row in algebra.rows]
        self._is_solved_for = np.append(np.zeros(len(known), bool), ~algebra.integer[rest])
        self._is_count = np.isin(rest, list(algebra.in_logic)) & ~algebra.integer[rest]

    def audited(self, state: list[float], completed: Completed) -> Completed:
        """A feasible point, with any violation of the user's own constraints and logic."""
        x = np.empty(len(self._order))
        x[self._order] = state if completed.rest is None else np.append(state, completed.rest)
        worst = max(self._algebra.broken_requirements(x, self.tolerance).values(), default=0.0)
        if worst == math.inf:
            return UNDEFINED
        return completed._replace(violation=max(completed.violation, worst))

    def row_values(self, state: Sequence[float], rest: np.ndarray | None) -> np.ndarray:
        """The value of each row's body."""
        return self._values.values(np.concatenate([state, [] if rest is None else rest]))[1:]

    def evaluate_batch(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return objectives and violations of many states, with no inner variables."""
        values = self._values.batch_values(states)
        return values[:, 0], violations(self._algebra.rows, values[:, 1:]).max(axis=1, initial=0)

    def evaluate(self, state: list[float], rest: np.ndarray | None = None) -> Completed:
        """Return the objective and the violation, with the integers rounded first."""
        if rest is not None:
            rest = np.where(self._algebra.integer[self._rest], np.rint(rest), rest)
            if self._is_count.any():  # Logic knows no tolerance: 1.999999999 crews are not two.
                short = rest.round(3) + 0.0
                rest = np.where(self._is_count & (np.abs(rest - short) < 1e-7), short, rest)
        x = state if rest is None else state + rest.tolist()
        objective, *bodies = self._values.scalar_values(x)
        violation = 0.0
        for body, (lower, upper) in zip(bodies, self._limits):
            if not lower <= body <= upper:
                if not math.isfinite(body):
                    return UNDEFINED
                violation = max(violation, lower - body, body - upper)
        if violation > self.tolerance and rest is not None:
            amounts = violations(self._algebra.rows, np.array(bodies))
            roundoff = _LAST_DIGITS * self._values.at(x).term_sizes(self._is_solved_for)[1:]
            violation = float(amounts[amounts > roundoff].max(initial=0))
        return Completed(objective, violation, rest) if math.isfinite(objective) else UNDEFINED

    def rank(self, completed: Completed) -> tuple[float, float]:
        """Lower is better: feasibility first, and then the objective."""
        if math.isnan(completed.objective):
            return math.inf, math.inf
        return max(completed.violation, self.tolerance), completed.objective

    def is_feasible(self, completed: Completed) -> bool:
        return completed.violation <= self.tolerance

    def holds_apart_from(self, rows: Collection[Row], state: list[float], rest: np.ndarray) -> bool:
        """Whether all rows but these hold."""
        left_out = set(map(id, rows))
        amounts = violations(self._algebra.rows, self.row_values(state, rest))
        pairs = zip(self._algebra.rows, amounts)
        return all(id(row) in left_out or amount <= self.tolerance for row, amount in pairs)

    def rules_out(self, state: list[float]) -> bool:
        """Return whether intervals prove that no inner variables are feasible at a state."""
        algebra = self._algebra
        lower, upper = (np.append(state, end[self._rest]) for end in (algebra.lower, algebra.upper))
        return self._intervals.excludes(lower, upper)

    @cached_property
    def _intervals(self) -> Intervals:
        rows = loosened(self._algebra.rows, self.tolerance)
        return intervals_of(self._algebra, rows, self._order)
