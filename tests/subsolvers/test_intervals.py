"""Intervals must never lose a feasible point, and must prove what is plainly so."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_blackbox.subsolvers import CompiledExpressions
from pyomo_blackbox.subsolvers.derivatives.operators import FUNCTIONS
from pyomo_blackbox.subsolvers.intervals import Intervals

OPERATIONS = [
    *(lambda a, b, name=name: getattr(pyo, name, abs)(a) for name in FUNCTIONS),
    *(lambda a, b, p=p: a**p for p in (-3, -2, -0.5, 0.6, 2, 3, 4)),
    *[lambda a, b: a + 1e3 * b, lambda a, b: a - b, lambda a, b: a * b, lambda a, b: a / b] * 2,
    lambda a, b: a**b,
    lambda a, b: 0.5**a,
    lambda a, b: MaxExpression([a, b]),
    lambda a, b: MinExpression([a, b]),
    lambda a, b: pyo.Expr_if(a <= 0.5, b, pyo.log(a)),
    lambda a, b: pyo.Expr_if(a == b, 1, b),
]


def variables():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    return m, list(m.x.values())


def check_no_point_is_lost(seed):
    rng = np.random.default_rng(seed)
    _, x = variables()
    pool = list(x)
    for _ in range(4):
        a, b = (pool[i] for i in rng.integers(len(pool), size=2))
        pool.append(OPERATIONS[rng.integers(len(OPERATIONS))](a, b))
    point = rng.choice([-2, -1, 0, 1, 2, *rng.normal(size=9)], 2) * rng.choice(
        [1e-9, 1, 1, 30, 1e18]
    )
    exact = CompiledExpressions(pool[-2:], x).at(point)
    # What passes through infinity, as tanh(1 / 0) does, has no value in Pyomo.
    values = np.where(np.isinf(exact.nodes).any(), np.nan, exact.values)
    rows = [row for row, value in zip(pool[-2:], values) if np.isfinite(value)]
    values = values[np.isfinite(values)]
    room = rng.choice([0, 0.1, 3, np.inf], (4, 2))
    intervals = Intervals(
        CompiledExpressions(rows, x),
        values - room[0, : len(rows)],
        values + room[1, : len(rows)],
        np.zeros(2, dtype=bool),
    )
    box = intervals.narrow(point - room[2], point + room[3])
    assert box is not None and (box[0] <= point).all() and (point <= box[1]).all(), list(
        map(str, rows)
    )


def test_narrowing_keeps_every_feasible_point():
    for seed in range(600):
        check_no_point_is_lost(seed)


def at_most(limit, body, whole=False):
    _, x = variables()
    functions = CompiledExpressions([body(*x)], x)
    return Intervals(functions, np.array([-np.inf]), np.array([limit]), np.full(2, whole))


@pytest.mark.parametrize(
    ("body", "highest"),
    [
        (lambda a, b: a**2 + b**2, 2),
        (lambda a, b: pyo.exp(a) + abs(b), np.log(4)),
        (lambda a, b: a**3 * (1 + b**2), 4 ** (1 / 3)),
        (lambda a, b: a + pyo.Expr_if(b >= 0, 1, 3), 3),
    ],
)
def test_narrowing_finds_a_missing_bound(body, highest):
    _, upper = at_most(4, body).narrow(np.array([0, -np.inf]), np.full(2, np.inf))
    assert upper[0] == pytest.approx(highest)


@pytest.mark.parametrize(
    ("limit", "whole", "excluded"), [(-0.26, 0, 1), (-0.24, 0, 0), (-0.1, 1, 1)]
)
def test_bisection_proves_what_narrowing_cannot(limit, whole, excluded):
    intervals = at_most(limit, lambda a, b: a * a - a, bool(whole))
    assert intervals.excludes(np.full(2, -9.0), np.full(2, 9.0)) == excluded
