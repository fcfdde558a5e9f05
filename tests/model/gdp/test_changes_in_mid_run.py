"""Flowsheets are read as the search meets them, and all as the model was at the start."""

import pyomo.environ as pyo
import pytest
from kit import solve
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import ExternalBlackBox

YIELDS = {(0, 0): 1, (0, 1): 2, (1, 0): 4, (1, 1): 8, (2, 0): 16, (2, 1): 32}


def stages():
    """Eight flowsheets, of which two hold every disjunct. The units' inputs are constants."""
    m = pyo.ConcreteModel()
    m.price, m.cap = pyo.Param(mutable=True, initialize=1), pyo.Param(mutable=True, initialize=99)
    m.fee = pyo.Var(initialize=0)
    m.fee.fix()
    m.made, m.sold = pyo.Var(range(3)), pyo.Var(bounds=(0, m.cap))
    m.unit = Disjunct(range(3), range(2))
    for key, unit in m.unit.items():
        unit.box = ExternalBlackBox(function=float, inputs=[YIELDS[key]], outputs=m.made[key[0]])
    m.stage = Disjunction(range(3), rule=lambda m, s: [m.unit[s, 0], m.unit[s, 1]])
    m.supply = pyo.Constraint(expr=m.sold <= m.made[0] - m.made[1] + m.made[2])
    m.income = pyo.Expression(expr=m.price * m.sold)
    m.profit = pyo.Objective(expr=m.income - m.fee, sense=pyo.maximize)
    return m


CHANGES = {
    "param": lambda m: m.price.set_value(100),
    "param in a bound": lambda m: m.cap.set_value(1),
    "fixed value": lambda m: m.fee.fix(-50),
    "fixing": lambda m: m.sold.fix(0),
    "bound": lambda m: m.sold.setub(1),
    "constraint": lambda m: m.supply.set_value(m.sold <= 77),
    "expression": lambda m: m.income.set_value(5 * m.sold),
    "sense": lambda m: m.profit.set_sense(pyo.minimize),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_neither_leaks_into_the_run_nor_is_undone(change):
    m, twin = stages(), stages()
    change(twin)
    found = solve(m, "blackbox", callback=lambda _: change(m), load_solutions=False).blackbox
    assert len(found.history) > 2 and found.best.objective == 2 - 4 + 32
    for record in found.history:
        a, b, c = (record.outputs[f"made[{stage}]"] for stage in range(3))
        assert record.objective == a - b + c

    def settings(model):
        texts = str(model.supply.expr), str(model.income.expr), model.profit.sense
        return model.price.value, model.fee.value, model.sold.fixed, model.sold.bounds, texts

    assert settings(m) == settings(twin)
