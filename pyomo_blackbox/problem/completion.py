"""Solving the rest of the model once the inputs and the true outputs are known."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_blackbox.problem.algebra import Algebra, Row, constraint_block, violations
from pyomo_blackbox.problem.elastic import elastic_block, random_starts, usable_start
from pyomo_blackbox.problem.user_solver import UserProgram
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Status

_MULTISTART_SIZE = 100  # Remainders with more variables are solved from one start.


class Completed(NamedTuple):
    """Objective and violation are NaN where the algebra is undefined; -inf is unbounded."""

    objective: float
    violation: float
    rest: np.ndarray | None = None


UNDEFINED = Completed(math.nan, math.nan)


def n_unmatched(rows: Sequence[Row], free: Sequence[int]) -> int:
    """How many of the equalities are left when each takes one free variable of its own."""
    column = {index: position for position, index in enumerate(free)}
    equalities = [row for row in rows if row.is_equality and row.variables]
    entries = [
        (r, column[i]) for r, row in enumerate(equalities) for i in row.variables if i in column
    ]
    if not entries:
        return len(equalities)
    pattern = csr_matrix(
        (np.ones(len(entries)), tuple(zip(*entries))), (len(equalities), len(free))
    )
    return int((maximum_bipartite_matching(pattern, perm_type="column") < 0).sum())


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
        self._rng, self._solver = rng, solver
        expressions = [algebra.objective, *(row.body for row in algebra.rows)]
        self._values = CompiledExpressions(expressions, algebra.variables(known + self.rest))
        self._limits = [(row.lower, row.upper) for row in algebra.rows]
        self._lower, self._upper = algebra.lower[self.rest], algebra.upper[self.rest]
        self._first_start = usable_start(algebra.initial[self.rest], self._lower, self._upper)
        self._best = Completed(math.inf, math.inf, self._first_start)
        self._count = 0
        is_rest = set(self.rest)
        self._rows = [row for row in algebra.rows if not is_rest.isdisjoint(row.variables)]
        self._overdetermined = n_unmatched(self._rows, self.rest) > 0
        self._has_freedom = len(self.rest) > sum(row.is_equality for row in self._rows)

    @property
    def start(self) -> np.ndarray:
        """The rest of the best point so far."""
        assert self._best.rest is not None
        return self._best.rest

    @property
    def solver_error(self) -> str:
        """The last exception of the user's own solver."""
        return self._strict.program.last_error if self._solver and self.rest else ""

    def complete(self, state: list[float], guess: np.ndarray | None = None) -> Completed:
        """The best values of the rest; if there are none, those that break the rows least."""
        if not self.rest:
            return self._evaluate(state)
        for index, value in zip(self._known, state):
            self._algebra.x[index].set_value(value, skip_validation=True)
        with self._algebra.fixing(self._known):
            completed = self._solve_remainder(state, self.start if guess is None else guess)
        if self._rank(completed) < self._rank(self._best) and completed.rest is not None:
            self._best = completed
        return completed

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
        best = self._solve_from(state, start)
        if self._strict.is_linear or self._solver or best.objective == -math.inf:
            return best
        # Nonconvex algebra has local optima and false infeasibilities: now and then, look afar.
        explore = self._count <= 5 or self._count % 10 == 0
        failed = self._rank(best)[0] > self._tolerance and not self._overdetermined
        starts = (
            [] if not failed or np.array_equal(start, self._first_start) else [self._first_start]
        )
        if explore and len(self.rest) <= _MULTISTART_SIZE and (failed or self._has_freedom):
            starts += list(random_starts(self._rng, 3, start, self._lower, self._upper))
        for other in starts:
            best = min(
                best, self._solve_from(state, other, relax=self._overdetermined), key=self._rank
            )
        return best

    def _solve_from(self, state: list[float], start: np.ndarray, relax: bool = True) -> Completed:
        if not self._overdetermined or self._strict.is_linear:
            solution = self._strict.program.solve(start=self._strict.start(start))
            if solution.status is Status.UNBOUNDED and self._other_rows_hold(state, start):
                return Completed(-math.inf, 0.0)
            if solution.ok:
                return self._evaluate(state, self._strict.rest(solution.x, start))
        return self._solve_elastic(state, start) if relax else UNDEFINED

    def _other_rows_hold(self, state: list[float], rest: np.ndarray) -> bool:
        solved = {id(row) for row in self._rows}
        amounts = violations(self._algebra.rows, self.row_values(state, rest))
        return all(
            id(r) in solved or a <= self._tolerance for r, a in zip(self._algebra.rows, amounts)
        )

    def _solve_elastic(self, state: list[float], start: np.ndarray) -> Completed:
        """Find the least violation, then the best objective that adds nothing to it."""
        part = self._elastic
        part.block.weight = 0
        least = part.program.solve(start=part.start(start))
        if not least.ok:
            return UNDEFINED
        first = self._evaluate(state, part.rest(least.x, start))
        part.block.weight = 1
        upper = least.x + self._tolerance / 100
        upper[part.positions] = self._upper[part.columns]
        best = part.program.solve(start=least.x, upper=upper)
        second = self._evaluate(state, part.rest(best.x, start)) if best.ok else UNDEFINED
        return second if second.violation <= max(self._tolerance, 1.1 * first.violation) else first

    @cached_property
    def _strict(self) -> _Part:
        block = constraint_block("remainder", self._rows)
        block.objective = pyo.Objective(expr=self._algebra.objective)
        return _Part(block, self._algebra, self.rest, self._solver)

    @cached_property
    def _elastic(self) -> _Part:
        block = elastic_block(self._rows, self._algebra.objective)
        return _Part(block, self._algebra, self.rest, self._solver)


class _Part:
    """A compiled block, and where the rest of the model lies among its variables."""

    def __init__(self, block: Any, algebra: Algebra, rest: list[int], solver: Any) -> None:
        compiled = Program(block)
        variables = list(compiled.variables)
        self.block, self.is_linear, self._size = block, compiled.is_linear, len(variables)
        self.program: Any = (
            UserProgram(solver, algebra.model, block, variables) if solver else compiled
        )
        self.positions = [p for p, v in enumerate(variables) if v.parent_block() is algebra.model]
        self.columns = np.searchsorted(rest, [variables[p].index() for p in self.positions])

    def start(self, rest: np.ndarray) -> np.ndarray:
        start = np.zeros(self._size)
        start[self.positions] = rest[self.columns]
        return start

    def rest(self, x: np.ndarray, start: np.ndarray) -> np.ndarray:
        rest = start.copy()
        rest[self.columns] = x[self.positions]
        return rest
