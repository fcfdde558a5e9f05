"""Whether the model can hold although the mean outputs, which have errors, miss it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox.problem.problem import Problem
from pyomo_blackbox.problem.reading.algebra import add_rows, violations
from pyomo_blackbox.problem.reading.expressions import Rewriter, substitution
from pyomo_blackbox.subsolvers import Program

_FARTHEST = 50.0  # In standard errors: a correction that needs more is no matter of noise.
_PLAY = 1e-3  # In standard errors: what a correction may change for a better objective.


class Reconciled(NamedTuple):
    """The other variables, and the sum of the squared corrections in standard errors."""

    rest: np.ndarray
    chi_square: float


class Reconciliation:
    """Data reconciliation, with each output y and its standard error s::

        minimize    Σ c²
        subject to  the user's equalities in y + s c and the other variables
                    the user's inequalities in y, or if they are lenient in y + s c

    The corrections c serve the verdict and the other variables. No output is reported with one.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, algebra = problem, problem.algebra
        known, self._rest = problem.flowsheet.known, problem.completion.rest
        self._slots = [s for box in problem.boxes for s in range(len(known))[box.outputs]]
        block = self._block = pyo.ConcreteModel("reconciliation")
        block.correction = pyo.Var(self._slots, bounds=(-_FARTHEST, _FARTHEST))
        block.error = pyo.Param(self._slots, mutable=True, initialize=0)
        block.lenient = pyo.Param(mutable=True, initialize=0)
        block.weight = pyo.Param(mutable=True, initialize=0)
        movable = algebra.outputs.union(self._rest)
        rows = [row for row in algebra.rows if not movable.isdisjoint(row.variables)]
        # Rows on exact outputs hold to the tolerance, and nothing here can bring them closer.
        give = 0.9 * problem.tolerance
        loose = [replace(row, lower=row.lower - give, upper=row.upper + give) for row in rows]
        rest = set(self._rest)
        rows = [wide if rest.isdisjoint(row.variables) else row for row, wide in zip(rows, loose)]
        is_equality = [row.upper - row.lower <= 2 * problem.tolerance for row in rows]
        for name, share, wanted in (("equalities", 1, True), ("limits", block.lenient, False)):
            chosen = [row for row, kind in zip(rows, is_equality) if kind == wanted]
            add_rows(block, name, chosen, self._corrected(share))
        squares = sum(c**2 for c in block.correction.values())
        block.cost = pyo.Objective(expr=squares + block.weight * algebra.objective)
        with algebra.fixing(known):
            self._program = Program(block)
        self._corrections = [self._program.index(c) for c in block.correction.values()]
        self._others = [row for row in algebra.rows if movable.isdisjoint(row.variables)]

    def _corrected(self, share: Any) -> Rewriter:
        """An input that follows from an output moves with it."""
        block, problem = self._block, self._problem
        shifts = {s: share * block.error[s] * block.correction[s] for s in self._slots}
        for link in (link for box in problem.boxes for link in box.links):
            shifts[link.target] = link.slope * shifts[link.source]
        variables = problem.algebra.variables(problem.flowsheet.known)
        return substitution((variables[s], variables[s] + shift) for s, shift in shifts.items())

    def solve(
        self, state: list[float], errors: np.ndarray, start: np.ndarray, lenient: bool
    ) -> Reconciled | None:
        """``errors`` has one for each place of the state. None if no correction will do."""
        problem, block, program = self._problem, self._block, self._program
        rest = problem.algebra.variables(self._rest)
        known = problem.algebra.variables(problem.flowsheet.known)
        for var, value in zip(known + rest, [*state, *start.tolist()]):
            var.set_value(value, skip_validation=True)
        for slot, correction in block.correction.items():
            block.error[slot] = float(errors[slot])
            correction.bounds, correction.value = (-_FARTHEST, _FARTHEST), 0
        block.lenient, block.weight = int(lenient), 0
        solution = program.solve()
        if not solution.ok or not self._others_hold(state, start):
            return None
        corrections = solution.x[self._corrections]
        if rest:
            for correction, value in zip(block.correction.values(), corrections.tolist()):
                correction.bounds = (value - _PLAY, value + _PLAY)
            block.weight = 1
            best = program.solve(start=solution.x)
            solution = best if best.ok else solution
        return Reconciled(solution.values(rest), float(corrections @ corrections))

    def _others_hold(self, state: list[float], rest: np.ndarray) -> bool:
        """The rows that hold neither outputs nor other variables are not in the block."""
        problem, others = self._problem, set(map(id, self._others))
        rows = problem.algebra.rows
        amounts = violations(rows, problem.completion.row_values(state, rest))
        return all(a <= problem.tolerance for row, a in zip(rows, amounts) if id(row) in others)
