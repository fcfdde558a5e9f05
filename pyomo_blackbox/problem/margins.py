"""Stepping back from the inequalities that uncertain outputs may break."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_blackbox.problem.completion.completion import Completion
from pyomo_blackbox.problem.problem import Problem
from pyomo_blackbox.problem.reading.algebra import Algebra, Row
from pyomo_blackbox.problem.surrogate_model.model import SurrogateModel
from pyomo_blackbox.subsolvers import CompiledExpressions

_DAMPING = 1e-10  # Makes the equations solvable when a recycle leaves more of them than variables.
_WIDEST = 0.45  # As a share of the room between the two sides of a row.


def with_back_off(algebra: Algebra, rows: Sequence[Row], margins: Sequence[Any]) -> Algebra:
    """Return a copy of the algebra in which each of these rows holds by its back-off."""
    tightened, replaced = copy.copy(algebra), set(map(id, rows))
    tightened.rows = [row for row in algebra.rows if id(row) not in replaced]
    for row, margin in zip(rows, margins):
        if math.isfinite(row.lower):
            tightened.rows.append(replace(row, body=row.body - margin, upper=math.inf))
        if math.isfinite(row.upper):
            tightened.rows.append(replace(row, body=row.body + margin, lower=-math.inf))
    return tightened


class BackOff:
    """Keeps the solutions of ``model`` back from each inequality that errors may break.

    ``model`` is the model on surrogates. The bounds of the inner variables count as inequalities,
    since equations may tie those variables to outputs.
    """

    def __init__(self, problem: Problem) -> None:
        algebra, known, rest = problem.algebra, problem.flowsheet.known, problem.completion.rest
        moving = [i for i in rest if not algebra.integer[i]]
        uncertain = algebra.outputs.union(problem.flowsheet.following, moving)
        rows = [row for row in algebra.rows if not uncertain.isdisjoint(row.variables)]
        equalities = [row for row in rows if row.is_equality]
        tied = sorted({i for row in equalities for i in row.variables}.intersection(moving))
        self._rows = [row for row in rows if not row.is_equality] + [
            Row("a bound", algebra.x[i], algebra.lower[i], algebra.upper[i], (i,))
            for i in tied
            if np.isfinite([algebra.lower[i], algebra.upper[i]]).any()
        ]
        self._bodies = CompiledExpressions(
            [row.body for row in self._rows + equalities], algebra.variables(known + rest)
        )
        self._moving = len(known) + np.flatnonzero(~algebra.integer[rest])
        self._block = pyo.ConcreteModel("back-off")
        self._block.margin = pyo.Param(range(len(self._rows)), mutable=True, initialize=0)
        self.is_needed = bool(self._rows)
        tightened = with_back_off(algebra, self._rows, list(self._block.margin.values()))
        rng, solver = np.random.default_rng(0), problem.algebra_solver
        self._completion = Completion(tightened, known, problem.tolerance, rng, solver)
        self.model = SurrogateModel(tightened, problem.flowsheet, self._completion)

    def set(self, state: np.ndarray, rest: np.ndarray, errors: np.ndarray) -> None:
        """Make each back-off the error of its row, to first order around this state.

        Each row of ``errors`` is an independent change of the state.
        """
        jacobian = self._bodies.jacobian(np.r_[state, rest])
        jacobian.data = np.nan_to_num(jacobian.data, posinf=0, neginf=0)
        changes, count = jacobian[:, : len(state)] @ errors.T, len(self._rows)
        by_rest = jacobian[:, self._moving]
        if by_rest[count:].nnz:
            changes[:count] += _through_equations(by_rest[:count], by_rest[count:], changes[count:])
        room = np.array([row.upper - row.lower for row in self._rows])
        margins = np.minimum(np.linalg.norm(changes[:count], axis=1), _WIDEST * room)
        self._block.margin.store_values(dict(enumerate(np.nan_to_num(margins).tolist())))
        self._completion.refresh()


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
