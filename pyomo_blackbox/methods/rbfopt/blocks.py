"""The auxiliary problems of Costa and Nannicini as Pyomo blocks.

The public builders take the interpolation points x_i, one a row, and their values f(x_i). In each
block ``rbf`` is one vectorized node: output 0 is the interpolant s(x) of equation (2), and output
1 the power 1 / |mu(x)| of equation (8).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.spatial.distance import cdist

from pyomo_blackbox.subsolvers import VectorNode
from pyomo_blackbox.surrogates.rbf import Interpolant, RbfSystem
from pyomo_blackbox.surrogates.rbf_bases import basis_named

FLOOR = 1e-14  # Keeps the logarithms finite at an interpolation point.
_STARTS = 100


def minimum_block(points: Any, values: Any, lower: Any, upper: Any, basis: str = "cubic") -> Any:
    """Minimize s(x) over the box from ``lower`` to ``upper``."""
    return search_block("minimum", _fit(points, values, basis), lower, upper)


def bumpiness_block(
    points: Any, values: Any, lower: Any, upper: Any, target: float, basis: str = "cubic"
) -> Any:
    """Equation (10): maximize the logarithm of h(x) = power(x) / (s(x) - target)^2."""
    block = search_block("bumpiness", _fit(points, values, basis), lower, upper)
    block.target = target
    return _started_apart(block, points)


def infstep_block(points: Any, lower: Any, upper: Any, basis: str = "cubic") -> Any:
    """InfStep: maximize the logarithm of power(x), which is (10) for a target of minus infinity."""
    block = search_block("infstep", _fit(points, np.zeros(len(points)), basis), lower, upper)
    return _started_apart(block, points)


def least_bumpy_block(points: Any, lower: Any, upper: Any, basis: str = "cubic") -> Any:
    """Equations (12) to (14): the least bumpy interpolant with values ``v`` within intervals.

    On the null space of the polynomial conditions the bumpiness is a convex quadratic in ``v``.
    For (13) and (14), give the point with the target value an interval of width zero.
    """
    return smoothing_block(RbfSystem(basis_named(basis), points), lower, upper)


def _fit(points: Any, values: Any, basis: str) -> Interpolant:
    return Interpolant(RbfSystem(basis_named(basis), points), np.asarray(values, dtype=float))


def _started_apart(block: Any, points: Any) -> Any:
    """Start far from the points: at each, the objective is at its worst and has no slope."""
    lower, upper = np.array([var.bounds for var in block.x.values()]).T
    starts = np.random.default_rng(0).uniform(lower, upper, (_STARTS, len(lower)))
    farthest = starts[cdist(starts, points).min(axis=1).argmax()]
    block.x.set_values(dict(enumerate(farthest.tolist())))
    return block


def search_block(kind: str, interpolant: Interpolant, lower: Any, upper: Any) -> Any:
    block = pyo.ConcreteModel(kind)
    box = [(float(low), float(high)) for low, high in zip(lower, upper)]
    block.x = pyo.Var(
        range(len(box)), bounds=lambda _, i: box[i], initialize=lambda _, i: sum(box[i]) / 2
    )
    block.rbf = VectorNode(interpolant)
    value, power = (block.rbf.output(k, list(block.x.values())) for k in (0, 1))
    if kind == "minimum":
        block.lowest_value = pyo.Objective(expr=value)
    elif kind == "infstep":
        block.least_known = pyo.Objective(expr=pyo.log(power + FLOOR), sense=pyo.maximize)
    else:
        block.target = pyo.Param(mutable=True, initialize=0)
        log_h = pyo.log(power + FLOOR) - pyo.log((value - block.target) ** 2 + FLOOR)
        block.least_bumpy = pyo.Objective(expr=log_h, sense=pyo.maximize)
    return block


class Bumpiness:
    """|rows F|^2 as a ``VectorFunction`` of the values F at the ``free`` points."""

    def __init__(self, rows: np.ndarray, values: np.ndarray, free: np.ndarray) -> None:
        self._rows, self._offset = rows[:, free], rows[:, ~free] @ values[~free]
        self._curvature = 2 * self._rows.T @ self._rows

    def values(self, v: np.ndarray) -> np.ndarray:
        return np.square(self._rows @ v + self._offset).sum(keepdims=True)

    def jacobian(self, v: np.ndarray) -> np.ndarray:
        return 2 * ((self._rows @ v + self._offset) @ self._rows)[None]

    def hessian(self, v: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights[0] * self._curvature


def smoothing_block(system: RbfSystem, lower: Any, upper: Any) -> Any:
    """``least_bumpy_block`` for points that are factorized already."""
    lower, upper = np.array([lower, upper], dtype=float)
    middle, free = (lower + upper) / 2, lower != upper
    block = pyo.ConcreteModel("least bumpy interpolant")
    block.v = pyo.Var(
        range(len(middle)),
        bounds=dict(enumerate(zip(lower.tolist(), upper.tolist()))),
        initialize=dict(enumerate(middle.tolist())),
    )
    block.squares = VectorNode(Bumpiness(system.rows, middle, free))
    block.weight = pyo.Param(mutable=True, initialize=1)
    arguments = [block.v[i] for i in np.flatnonzero(free).tolist()]
    block.bumpiness = pyo.Objective(expr=block.weight * block.squares.output(0, arguments))
    return block
