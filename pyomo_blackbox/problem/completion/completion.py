"""Solving the rest of the model once the inputs and the true outputs are known."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.problem.completion.elastic import random_starts, usable_start
from pyomo_blackbox.problem.completion.remainder import Remainder
from pyomo_blackbox.problem.reading.algebra import Algebra, violations
from pyomo_blackbox.subsolvers import CompiledExpressions, Status, seconds_left, until

_MULTISTART_SIZE = 100  # Remainders with more variables are solved from one start.
_OVERTIME = 1.5  # Seconds past the deadline, in all, for completing calls that were already made.


class Completed(NamedTuple):
    """Objective and violation are NaN where the algebra is undefined; -inf is unbounded."""

    objective: float
    violation: float
    rest: np.ndarray | None = None


UNDEFINED = Completed(math.nan, math.nan)


class Completion:
    """Turns a state into an objective and a violation. ``rest`` are the other variables."""

    def __init__(
        self,
        algebra: Algebra,
        known: list[int],
        tolerance: float,
        rng: np.random.Generator,
        solver: Any = None,
    ) -> None:
        self.rest = sorted(set(range(len(algebra.x))) - set(known))
        self._algebra, self._known, self._tolerance = algebra, known, tolerance
        self._rng, self._has_own_solver = rng, solver is not None
        expressions = [algebra.objective, *(row.body for row in algebra.rows)]
        self._values = CompiledExpressions(expressions, algebra.variables(known + self.rest))
        self._limits = [(row.lower, row.upper) for row in algebra.rows]
        self._lower, self._upper = algebra.lower[self.rest], algebra.upper[self.rest]
        self._first_start = usable_start(algebra.initial[self.rest], self._lower, self._upper)
        self._best = Completed(math.inf, math.inf, self._first_start)
        self._count = 0
        self._overtime = _OVERTIME
        self._remainder = Remainder(algebra, self.rest, solver)

    @property
    def start(self) -> np.ndarray:
        """The rest of the best point so far."""
        assert self._best.rest is not None
        return self._best.rest

    @property
    def solver_error(self) -> str:
        """The last exception of the user's own solver."""
        return self._remainder.solver_error

    def complete(self, state: list[float], guess: np.ndarray | None = None) -> Completed:
        """The best values of the rest; if there are none, those that break the rows least."""
        if not self.rest:
            return self._evaluate(state)
        for index, value in zip(self._known, state):
            self._algebra.x[index].set_value(value, skip_validation=True)
        with self._algebra.fixing(self._known), self._with_overtime():
            completed = self._solve_remainder(state, self.start if guess is None else guess)
        if self._rank(completed) < self._rank(self._best) and completed.rest is not None:
            self._best = completed
        return completed

    @contextmanager
    def _with_overtime(self) -> Iterator[None]:
        started, left = time.monotonic(), seconds_left()
        with until(started + max(left, self._overtime)):
            yield
        self._overtime -= max(time.monotonic() - started - left, 0.0)

    def row_values(self, state: Sequence[float], rest: np.ndarray | None) -> np.ndarray:
        """The value of each row's body."""
        return self._values.values(np.concatenate([state, [] if rest is None else rest]))[1:]

    def evaluate_batch(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Objectives and violations of many states, for a model that has no rest."""
        values = self._values.batch_values(states)
        return values[:, 0], violations(self._algebra.rows, values[:, 1:]).max(axis=1, initial=0)

    def _evaluate(self, state: list[float], rest: np.ndarray | None = None) -> Completed:
        objective, *bodies = self._values.scalar_values(
            state if rest is None else state + rest.tolist()
        )
        violation = 0.0
        for body, (lower, upper) in zip(bodies, self._limits):
            if not lower <= body <= upper:
                if not math.isfinite(body):
                    return UNDEFINED
                violation = max(violation, lower - body, body - upper)
        return Completed(objective, violation, rest) if math.isfinite(objective) else UNDEFINED

    def _rank(self, completed: Completed) -> tuple[float, float]:
        if math.isnan(completed.objective):
            return math.inf, math.inf
        return max(completed.violation, self._tolerance), completed.objective

    def _solve_remainder(self, state: list[float], start: np.ndarray) -> Completed:
        self._count += 1
        remainder = self._remainder
        is_small = len(self.rest) <= _MULTISTART_SIZE
        best = self._solve_from(state, start)
        if remainder.is_linear or self._has_own_solver or best.objective == -math.inf:
            return best
        # Nonconvex algebra has local optima and false infeasibilities: now and then, look afar.
        failed = self._rank(best)[0] > self._tolerance and not remainder.is_overdetermined
        starts = [self._first_start] if failed and (is_small or best is UNDEFINED) else []
        if is_small and (self._count <= 5 or self._count % 10 == 0):
            afar = random_starts(self._rng, 3, start, self._lower, self._upper)
            if failed:
                starts += list(afar)
            elif remainder.has_freedom:
                # Far from their start, equations have unphysical roots that look like bargains.
                starts += list(np.where(np.isfinite(self._upper - self._lower), afar, start))
        for other in starts:
            found = (
                self._relax(state, other)
                if remainder.is_overdetermined
                else self._optimize(state, other)
            )
            best = found if self._is_clearly_better(found, best) else best
        return best

    def _is_clearly_better(self, found: Completed, best: Completed) -> bool:
        violation, objective = self._rank(found)
        return (violation, objective + 1e-9 * abs(objective)) < self._rank(best)

    def _solve_from(self, state: list[float], start: np.ndarray) -> Completed:
        remainder = self._remainder
        if remainder.is_square and (rest := remainder.simulate(start)) is not None:
            return self._evaluate(state, rest)
        if not remainder.is_overdetermined or remainder.is_linear:
            found = self._optimize(state, start)
            if found is not UNDEFINED:
                return found
        return self._relax(state, start)

    def _optimize(self, state: list[float], start: np.ndarray) -> Completed:
        status, rest = self._remainder.optimize(start)
        if status is Status.UNBOUNDED and self._other_rows_hold(state, start):
            return Completed(-math.inf, 0.0)
        return UNDEFINED if rest is None else self._evaluate(state, rest)

    def _other_rows_hold(self, state: list[float], rest: np.ndarray) -> bool:
        solved = {id(row) for row in self._remainder.rows}
        amounts = violations(self._algebra.rows, self.row_values(state, rest))
        return all(
            id(r) in solved or a <= self._tolerance for r, a in zip(self._algebra.rows, amounts)
        )

    def _relax(self, state: list[float], start: np.ndarray) -> Completed:
        found = [
            self._evaluate(state, rest)
            for rest in self._remainder.relax(start, self._tolerance / 100)
        ]
        if not found:
            return UNDEFINED
        return (
            found[-1]
            if found[-1].violation <= max(self._tolerance, 1.1 * found[0].violation)
            else found[0]
        )
