"""Inner variables do not switch off screening and rounding."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import box_model, solve


def with_bill(m, form):
    """The same optimum, with the objective passed through a variable that feeds no black box."""
    m.bill, cost = pyo.Var(), m.cost.expr
    m.billing = pyo.Constraint(expr=m.bill == cost if form == "equation" else m.bill >= cost)
    m.cost.expr = m.bill
    return m


def sizing():
    loads = np.array([2, 9, 30, 110])
    m = box_model(lambda *d: loads @ np.power(d, -2.0), [(1, 20)] * 4, integers=range(4))
    m.loss = pyo.Constraint(expr=m.box.output <= 2)
    m.cost.expr = sum(d**1.3 for d in m.x.values())
    designs = np.array(list(itertools.product(range(1, 21), repeat=4)), dtype=float)
    return m, (designs[designs**-2 @ loads <= 2] ** 1.3).sum(axis=1).min()


@pytest.mark.parametrize("form", ["equation", "epigraph"])
def test_integers_are_rounded_alike_with_an_auxiliary_variable(form):
    (plain, least), (billed, _) = sizing(), sizing()
    for m in (plain, with_bill(billed, form)):
        assert solve(m, max_evals=40, target=least + 1e-6).blackbox.stop_reason == "target"
    assert billed.simulator.calls[:10] == plain.simulator.calls[:10]
