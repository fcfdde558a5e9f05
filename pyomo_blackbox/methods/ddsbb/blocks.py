"""The Pyomo blocks of ``ddsbb``. Equation numbers are those of Zhai and Boukouvala."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.expr import LinearExpression, MonomialTermExpression


def underestimator_block(
    points: ArrayLike,
    values: ArrayLike,
    low_fidelity_points: ArrayLike | None = None,
    low_fidelity_values: ArrayLike | None = None,
) -> pyo.ConcreteModel:
    """The LP for the convex, separable quadratic that lies closest below the samples.

    With samples (x_i, f_i), low-fidelity samples (x_m, f_m) and q(x) = a·x² + b·x + c::

        minimize    Σ_i (f_i − q(x_i)) + Σ_m (f_m − q(x_m))     total_gap           (7)
        subject to  q(x_i) ≤ f_i                                below_samples       (8), (10)
                    q(x_m) ≤ f_m                                below_low_fidelity  (9), (11)
                    a ≥ 0                                                           (12)

    This is (F3); without low-fidelity samples it is (F2). Points are rows. The variables are
    ``a[d]``, ``b[d]`` and ``c``.
    """
    terms, levels = _rows(points, values)
    n = terms.shape[1] // 2
    cheap_terms, cheap_levels = terms[:0], levels[:0]
    if low_fidelity_points is not None or low_fidelity_values is not None:
        cheap_terms, cheap_levels = _rows(low_fidelity_points, low_fidelity_values)
    if cheap_terms.shape[1] != terms.shape[1]:
        raise ValueError(f"Low-fidelity points must have {n} coordinates, like the samples.")

    block = pyo.ConcreteModel("underestimator")
    block.a = pyo.Var(range(n), domain=pyo.NonNegativeReals)
    block.b = pyo.Var(range(n))
    block.c = pyo.Var()
    coefficients = [*block.a.values(), *block.b.values(), block.c]

    def quadratic(row: np.ndarray) -> LinearExpression:
        return LinearExpression([*map(MonomialTermExpression, zip(row.tolist(), coefficients))])

    def below(rows: np.ndarray, limits: np.ndarray) -> pyo.Constraint:
        return pyo.Constraint(
            range(len(rows)), rule=lambda _, i: quadratic(rows[i]) <= float(limits[i])
        )

    block.below_samples = below(terms, levels)
    block.below_low_fidelity = below(cheap_terms, cheap_levels)
    total = float(levels.sum() + cheap_levels.sum())
    block.total_gap = pyo.Objective(
        expr=total - quadratic(terms.sum(axis=0) + cheap_terms.sum(axis=0))
    )
    return block


def _rows(points: ArrayLike | None, values: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """For each sample the factors of (a, b, c), and its value."""
    x, f = np.asarray(points, dtype=float), np.asarray(values, dtype=float)
    if x.ndim != 2 or f.shape != x.shape[:1]:
        raise ValueError(
            f"Expected one row of coordinates for each value, but got points of shape {x.shape} "
            f"and values of shape {f.shape}."
        )
    if not (np.isfinite(x).all() and np.isfinite(f).all()):
        raise ValueError("Points and values must be finite: leave failed samples out.")
    return np.column_stack([x**2, x, np.ones(len(x))]), f


def lower_bound_block(n: int) -> pyo.ConcreteModel:
    """An underestimator's minimum over a node, to which constraints on ``x`` can be added.

    Over the box alone the minimum is known in closed form. The Params are mutable::

        minimize    a·u² + b·u                 underestimator
        where       x = lower + width·u,  0 ≤ u ≤ 1
    """
    block = pyo.ConcreteModel("lower bound")
    sides = range(n)
    block.a = pyo.Param(sides, initialize=1.0, mutable=True)
    block.b = pyo.Param(sides, initialize=0.0, mutable=True)
    block.lower = pyo.Param(sides, initialize=0.0, mutable=True)
    block.width = pyo.Param(sides, initialize=1.0, mutable=True)
    block.u = pyo.Var(sides, bounds=(0, 1), initialize=0.5)
    block.x = pyo.Expression(sides, rule=lambda m, d: m.lower[d] + m.width[d] * m.u[d])
    block.underestimator = pyo.Objective(
        expr=sum(block.a[d] * block.u[d] ** 2 + block.b[d] * block.u[d] for d in sides)
    )
    return block
