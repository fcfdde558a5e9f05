"""Constraints on uncertain outputs: back-off from inequalities, and data reconciliation."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_blackbox.model.algebra import Algebra, Row, add_rows, violations
from pyomo_blackbox.model.expressions import Rewriter, substitution
from pyomo_blackbox.model.fitting import propagate_errors
from pyomo_blackbox.model.inner_problem import InnerProblem
from pyomo_blackbox.model.problem import Problem
from pyomo_blackbox.model.surrogate_model import SurrogateModel
from pyomo_blackbox.subsolvers import CompiledExpressions, Program
from pyomo_blackbox.surrogates import BlackBoxSurrogate

_DAMPING = 1e-10  # Makes the equations solvable when a recycle leaves more of them than variables.
_WIDEST = 0.45  # As a share of the room between the two sides of a row.


def with_back_off(algebra: Algebra, rows: Sequence[Row], back_offs: Sequence[Any]) -> Algebra:
    """Return a copy of the algebra in which each of these rows holds by its back-off."""
    tightened, replaced = copy.copy(algebra), set(map(id, rows))
    tightened.rows = [row for row in algebra.rows if id(row) not in replaced]
    for row, back_off in zip(rows, back_offs):
        if math.isfinite(row.lower):
            tightened.rows.append(replace(row, body=row.body - back_off, upper=math.inf))
        if math.isfinite(row.upper):
            tightened.rows.append(replace(row, body=row.body + back_off, lower=-math.inf))
    return tightened


class BackOff:
    """Keeps the solutions on surrogates back from each inequality that errors may break.

    The bounds of the inner variables count as inequalities, since equations may tie those variables
    to outputs.
    """

    def __init__(self, problem: Problem) -> None:
        algebra = problem.algebra
        known = problem.sequence.known
        inner = problem.inner_problem.indices
        moving = [i for i in inner if not algebra.integer[i]]
        uncertain = algebra.outputs.union(problem.sequence.following, moving)
        rows = [row for row in algebra.rows if not uncertain.isdisjoint(row.variables)]
        equalities = [row for row in rows if row.is_equality]
        tied = sorted({i for row in equalities for i in row.variables}.intersection(moving))
        self._rows = [row for row in rows if not row.is_equality] + [
            Row("a bound", algebra.x[i], algebra.lower[i], algebra.upper[i], (i,))
            for i in tied
            if np.isfinite([algebra.lower[i], algebra.upper[i]]).any()
        ]
        self._bodies = CompiledExpressions(
            [row.body for row in self._rows + equalities], algebra.variables(known + inner)
        )
        self._moving = len(known) + np.flatnonzero(~algebra.integer[inner])
        self._block = pyo.ConcreteModel("back-off")
        self._block.back_off = pyo.Param(range(len(self._rows)), mutable=True, initialize=0)
        self.is_needed = bool(self._rows)
        tightened = with_back_off(algebra, self._rows, list(self._block.back_off.values()))
        rng, solver = np.random.default_rng(0), problem.algebra_solver
        self._inner_problem = InnerProblem(tightened, known, problem.tolerance, rng, solver)
        self._sequence = problem.sequence
        self._model = SurrogateModel(tightened, problem.sequence, self._inner_problem)

    def at(
        self,
        surrogates: Sequence[BlackBoxSurrogate],
        point: np.ndarray,
        inner: np.ndarray,
        factor: float,
        calls: float = math.inf,
    ) -> SurrogateModel:
        """Return the model on surrogates, with each back-off this factor times its row's error.

        That is the error, to first order, of the mean of so many ``calls`` at the point.
        """
        [state] = self._model.predict_states(surrogates, point[None])
        errors = factor * propagate_errors(self._sequence, surrogates, point, calls)
        jacobian = self._bodies.jacobian(np.r_[state, inner])
        jacobian.data = np.nan_to_num(jacobian.data, posinf=0, neginf=0)
        changes, count = jacobian[:, : len(state)] @ errors.T, len(self._rows)
        by_inner = jacobian[:, self._moving]
        if by_inner[count:].nnz:
            changes[:count] += _through_equations(
                by_inner[:count], by_inner[count:], changes[count:]
            )
        room = np.array([row.upper - row.lower for row in self._rows])
        back_offs = np.minimum(np.linalg.norm(changes[:count], axis=1), _WIDEST * room)
        self._block.back_off.store_values(dict(enumerate(np.nan_to_num(back_offs).tolist())))
        self._inner_problem.refresh()
        return self._model


def _through_equations(
    rows: sparse.csr_matrix, equations: sparse.csr_matrix, residuals: np.ndarray
) -> np.ndarray:
    """How rows change as the other variables mend these residuals of the equations.

    It is zero for a row that the equations do not fix: the variables' freedom takes up its error.
    """
    count, size = equations.shape
    lengths = np.sqrt(np.asarray(equations.multiply(equations).sum(axis=1)).ravel())
    weights = 1 / np.where(lengths > 0, lengths, 1)
    scaled = sparse.diags(weights) @ equations
    system = sparse.bmat([[sparse.eye(size), scaled.T], [scaled, -_DAMPING * sparse.eye(count)]])
    solve = splu(system.tocsc()).solve
    right = np.vstack([np.zeros((size, residuals.shape[1])), -weights[:, None] * residuals])
    probe = 2 + np.sin(np.arange(size) ** 2.0)  # Any vector with no pattern will do.
    freedom = solve(np.r_[probe, np.zeros(count)])[:size]
    is_fixed = np.abs(rows @ freedom) <= 1e-3 * (abs(rows) @ probe)
    return is_fixed[:, None] * (rows @ solve(right)[:size])


_FARTHEST = 50.0  # In standard errors: a correction that needs more is no matter of noise.
_PLAY = 1e-3  # In standard errors: what a correction may change for a better objective.


class Reconciled(NamedTuple):
    """The other variables, and the sum of the squared corrections in standard errors."""

    inner: np.ndarray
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
        known, self._inner = problem.sequence.known, problem.inner_problem.indices
        self._slots = [s for box in problem.boxes for s in range(len(known))[box.outputs]]
        block = self._block = pyo.ConcreteModel("reconciliation")
        block.correction = pyo.Var(self._slots, bounds=(-_FARTHEST, _FARTHEST))
        block.error = pyo.Param(self._slots, mutable=True, initialize=0)
        block.lenient = pyo.Param(mutable=True, initialize=0)
        block.weight = pyo.Param(mutable=True, initialize=0)
        movable = algebra.outputs.union(self._inner)
        rows = [row for row in algebra.rows if not movable.isdisjoint(row.variables)]
        # Rows on exact outputs hold to the tolerance, and nothing here can bring them closer.
        give = 0.9 * problem.tolerance
        loose = [replace(row, lower=row.lower - give, upper=row.upper + give) for row in rows]
        inner = set(self._inner)
        rows = [wide if inner.isdisjoint(row.variables) else row for row, wide in zip(rows, loose)]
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
        variables = problem.algebra.variables(problem.sequence.known)
        return substitution((variables[s], variables[s] + shift) for s, shift in shifts.items())

    def solve(
        self, state: list[float], errors: np.ndarray, start: np.ndarray, lenient: bool
    ) -> Reconciled | None:
        """``errors`` has one for each place of the state. None if no correction will do."""
        problem, block, program = self._problem, self._block, self._program
        inner = problem.algebra.variables(self._inner)
        known = problem.algebra.variables(problem.sequence.known)
        for var, value in zip(known + inner, [*state, *start.tolist()]):
            var.set_value(value, skip_validation=True)
        for slot, correction in block.correction.items():
            block.error[slot] = float(errors[slot])
            correction.bounds, correction.value = (-_FARTHEST, _FARTHEST), 0
        block.lenient, block.weight = int(lenient), 0
        solution = program.solve()
        if not solution.ok or not self._others_hold(state, start):
            return None
        corrections = solution.x[self._corrections]
        if inner:
            for correction, value in zip(block.correction.values(), corrections.tolist()):
                correction.bounds = (value - _PLAY, value + _PLAY)
            block.weight = 1
            best = program.solve(start=solution.x)
            solution = best if best.ok else solution
        return Reconciled(solution.values(inner), float(corrections @ corrections))

    def _others_hold(self, state: list[float], inner: np.ndarray) -> bool:
        """The rows that hold neither outputs nor other variables are not in the block."""
        problem, others = self._problem, set(map(id, self._others))
        rows = problem.algebra.rows
        amounts = violations(rows, problem.inner_problem.row_values(state, inner))
        return all(a <= problem.tolerance for row, a in zip(rows, amounts) if id(row) in others)
