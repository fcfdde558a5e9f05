"""Objectives and violations of many predicted states at once, with no subsolver."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.problem.reading.algebra import Algebra, limits_of, violations
from pyomo_blackbox.subsolvers import CompiledExpressions

_ACTIVE = 1e-6  # Of a bound's size, plus one.
_NEWTON_STEPS = 4


class Screen:
    """Evaluates the algebra near one state, at which the inner variables have their optimum.

    The inner variables follow each other state by the chord method: they keep the rows that are
    active at the first state active, with its Jacobian. That is exact where linear rows define
    them. Where another active set would be better, the result errs toward a worse merit.

    Args:
        expressions: The objective and the rows' bodies, in the state and then the inner variables.
        inner: The indices of the inner variables in the algebra.
        centre: The first state, followed by the values of the inner variables.
    """

    def __init__(
        self,
        algebra: Algebra,
        expressions: CompiledExpressions,
        inner: list[int],
        centre: np.ndarray,
    ) -> None:
        self._rows, self._expressions = algebra.rows, expressions
        self._inner = centre[len(centre) - len(inner) :]
        self._bounds = algebra.lower[inner], algebra.upper[inner]
        self._active, self._is_solvable = np.empty(0, dtype=int), False
        if inner:
            self._linearize(centre, ~algebra.integer[inner])

    def _linearize(self, centre: np.ndarray, is_continuous: np.ndarray) -> None:
        bodies = self._expressions.values(centre)[1:]
        jacobian = self._expressions.jacobian(centre)[1:, len(centre) - len(self._inner) :]
        lower, upper = limits_of(self._rows)
        is_free = is_continuous & _is_inside(self._inner, *self._bounds)
        jacobian = np.nan_to_num(jacobian.toarray(), posinf=0, neginf=0) * is_free
        self._active = np.flatnonzero(~_is_inside(bodies, lower, upper) & jacobian.any(axis=1))
        self._targets = np.where(upper - bodies < bodies - lower, upper, lower)[self._active]
        self._inverse = np.linalg.pinv(jacobian[self._active])
        self._is_solvable = round(np.vdot(jacobian[self._active], self._inverse.T)) == len(
            self._active
        )

    def __call__(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the objective and the violation of each state."""
        inner = np.tile(self._inner, (len(states), 1))
        values = self._expressions.batch_values(np.hstack([states, inner]))
        unsolved = 0.0
        for _ in range(_NEWTON_STEPS if len(self._active) else 0):
            residuals = values[:, 1 + self._active] - self._targets
            if not (np.abs(residuals) > 1e-12 * (1 + np.abs(self._targets))).any():
                break
            inner = inner - residuals @ self._inverse.T
            values = self._expressions.batch_values(np.hstack([states, inner]))
        if self._is_solvable:  # What further steps would remove is no violation.
            unsolved = np.abs(values[:, 1 + self._active] - self._targets)
        if ((clipped := np.clip(inner, *self._bounds)) != inner).any():
            values = self._expressions.batch_values(np.hstack([states, clipped]))
        amounts = violations(self._rows, values[:, 1:])
        amounts[:, self._active] -= unsolved
        return values[:, 0], amounts.max(axis=1, initial=0)


def _is_inside(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    room = _ACTIVE * (1 + np.abs(values))
    return (values - lower > room) & (upper - values > room)
