"""The rows that hold variables other than inputs and outputs, as programs that are solved often."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_blackbox.problem.completion.elastic import elastic_block
from pyomo_blackbox.problem.completion.user_solver import UserProgram
from pyomo_blackbox.problem.reading.algebra import Algebra, Row, constraint_block
from pyomo_blackbox.subsolvers import Program, Status

# A square system has nothing to optimize, so IPOPT's barrier and multipliers only cost time.
_NEWTON = {"mu_init": 1e-9, "constr_mult_init_max": 0.0, "bound_mult_init_method": "mu-based"}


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


class Optimum(NamedTuple):
    """A subsolver's verdict. ``rest`` is None unless it found a feasible point."""

    status: Status
    proven: bool
    rest: np.ndarray | None


class Remainder:
    """The rows that hold inner variables, compiled as programs that are solved often.

    Its methods are called while the inputs and outputs are fixed, and return the inner variables.
    """

    def __init__(self, algebra: Algebra, rest: list[int], solver: Any) -> None:
        self._algebra, self._rest, self._solver = algebra, rest, solver
        is_rest = set(rest)
        self.rows = [row for row in algebra.rows if not is_rest.isdisjoint(row.variables)]
        self._equalities = [row for row in self.rows if row.is_equality]
        unmatched = n_unmatched(self.rows, rest)
        self.is_overdetermined = unmatched > 0
        self.has_freedom = len(rest) > len(self._equalities) - unmatched
        self.has_integers = bool(algebra.integer[rest].any())
        self.is_square = not (unmatched or self.has_freedom or self.has_integers)
        self.has_own_solver = solver is not None
        self.lower, self.upper = algebra.lower[rest], algebra.upper[rest]
        self._parts: list[_Part] = []

    @property
    def is_linear(self) -> bool:
        return (self._square if self.is_square else self._strict).is_linear

    @property
    def solver_error(self) -> str:
        """The last exception of the user's own solver."""
        return max((getattr(part.program, "last_error", "") for part in self._parts), default="")

    def simulate(self, start: np.ndarray) -> np.ndarray | None:
        """Solve a square system's equations alone; the inequalities are then only checked."""
        part = self._square
        solution = part.program.solve(
            start=part.start(start), ipopt_options=_NEWTON, max_iterations=30
        )
        return part.rest(solution.x, start) if solution.ok else None

    def optimize(self, start: np.ndarray, globally: bool = False) -> Optimum:
        part = self._strict
        solution = part.program.solve(start=part.start(start), globally=globally)
        rest = part.rest(solution.x, start) if solution.ok else None
        return Optimum(solution.status, solution.proven, rest)

    def relax(self, start: np.ndarray, allowance: float) -> list[np.ndarray]:
        """Return the least violating inner variables, then the best within ``allowance``."""
        part = self._elastic
        part.block.weight = 0
        least = part.program.solve(start=part.start(start))
        solutions = [least]
        if least.ok and self.has_freedom:
            part.block.weight = 1
            upper = least.x + allowance
            upper[part.positions] = self.upper[part.columns]
            solutions.append(part.program.solve(start=least.x, upper=upper))
        return [part.rest(solution.x, start) for solution in solutions if solution.ok]

    @cached_property
    def _square(self) -> _Part:
        return self._compile(constraint_block("equations", self._equalities), 0)

    @cached_property
    def _strict(self) -> _Part:
        return self._compile(constraint_block("inner problem", self.rows), self._algebra.objective)

    @cached_property
    def _elastic(self) -> _Part:
        return self._compile(elastic_block(self.rows, self._algebra.objective), None)

    def _compile(self, block: Any, objective: Any) -> _Part:
        if objective is not None:
            block.objective = pyo.Objective(expr=objective)
        self._parts.append(_Part(block, self._algebra, self._rest, self._solver))
        return self._parts[-1]


class _Part:
    """A compiled block, and where the inner variables lie among its own."""

    def __init__(self, block: Any, algebra: Algebra, rest: list[int], solver: Any) -> None:
        compiled = Program(block)
        variables = list(compiled.variables)
        self.block, self.is_linear, self._size = block, compiled.is_linear, len(variables)
        self.program: Any = (
            UserProgram(solver, algebra.model, block, compiled) if solver else compiled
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
