import math

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import SOLVERS, bowl, box_model, solve
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.util import NoDualsError

from pyomo_blackbox import Choice, ExternalBlackBox, solve_block


def plant(sign=1, algebraic=False, **moved):
    """Limits of each kind, and a variable that no black box sees. ``moved`` raises a bound."""

    def unit(x, y, exp=math.exp):
        return x + y + 0.2 * x * y, exp(0.5 * x) + y * y

    def rise(name):
        return moved.get(name, 0)

    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3), initialize=1), pyo.Var(bounds=(0, 3), initialize=1)
    m.bought, m.made, m.fumes = pyo.Var(bounds=(0, 9)), pyo.Var(), pyo.Var()
    if algebraic:
        m.unit = pyo.ConstraintList()
        for output, value in zip((m.made, m.fumes), unit(m.x, m.y, pyo.exp)):
            m.unit.add(output == value)
    else:
        outputs = {"made": m.made, "fumes": m.fumes}
        m.unit = ExternalBlackBox(function=unit, inputs=[m.x, m.y], outputs=outputs)
    m.total = pyo.Var()
    m.balance = pyo.Constraint(expr=m.total - m.made - m.bought == rise("balance"))
    m.demand = pyo.Constraint(expr=m.total >= 4 + rise("demand"))
    m.permit = pyo.Constraint(expr=(0, m.fumes, 2.5 + rise("permit")))
    m.loose = pyo.Constraint(expr=m.x + m.y <= 5)
    cost = m.x**2 + m.y + 3 * m.bought + m.bought**2
    m.cost = pyo.Objective(expr=sign * cost, sense=pyo.minimize if sign > 0 else pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.fixture(scope="module")
def true_prices():
    def optimum(**moved):
        solve_block(m := plant(algebraic=True, **moved))
        return pyo.value(m.cost)

    names = ["balance", "demand", "permit"]
    return {name: (optimum(**{name: 1e-3}) - optimum(**{name: -1e-3})) / 2e-3 for name in names}


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
@pytest.mark.parametrize("sign", [1, -1])
def test_prices_and_duals_are_the_optimums_change_with_each_bound(true_prices, factory, sign):
    m = plant(sign)
    found = factory("blackbox").solve(m, scope="local").blackbox
    wanted = {name: sign * price for name, price in true_prices.items()}
    assert found.shadow_prices == pytest.approx(wanted, rel=0.01)
    assert {name: m.dual[m.component(name)] for name in wanted} == found.shadow_prices
    assert m.dual[m.loose] == 0
    assert f"permit, at a shadow price of {found.shadow_prices['permit']:.4g}" in str(found)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_prices_a_local_optimum(solver):
    m = box_model()
    m.floor = pyo.Constraint(expr=m.x[0] >= 1)
    found = solve(m, solver, max_evals=40).blackbox
    assert found.shadow_prices == pytest.approx({"floor": 2 * (1 - 0.3)}, rel=0.05)
    assert found.optima == [found.best]


def test_a_bound_has_a_price_too():
    found = solve(box_model(bounds=[(1, 2), (-2, -1)]), "blackbox", scope="local").blackbox
    wanted = {"the lower bound of x[0]": 1.4, "the upper bound of x[1]": -1.6}
    assert found.bound_prices == pytest.approx(wanted, rel=0.01)


def test_duals_wait_for_the_solution_to_be_loaded(true_prices):
    m = plant()
    results = solve(m, "blackbox", scope="local", load_solutions=False)
    assert not m.dual
    m.solutions.load_from(results)
    assert m.dual[m.permit] == pytest.approx(true_prices["permit"], rel=0.01)


@pytest.mark.parametrize(
    "relations",
    [
        lambda x, y: [x + y == 1],  # No call ever leaves the line.
        lambda x, y: [x == 1],
        lambda x, y: [x >= 1, 2 * x >= 2],  # Either may carry the whole price.
    ],
)
def test_a_price_that_the_calls_cannot_show_is_left_out_with_a_note(relations):
    m = box_model()
    m.rows = pyo.ConstraintList()
    for relation in relations(m.x[0], m.x[1]):
        m.rows.add(relation)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = NewFactory("blackbox").solve(m, scope="local")
    assert results.blackbox.optima and not results.blackbox.shadow_prices
    assert m.rows[1] not in m.dual
    assert "No shadow price for rows[1]" in str(results.blackbox)
    with pytest.raises(NoDualsError):
        results.solution_loader.get_duals([m.rows[1]])


@pytest.mark.parametrize("noisy, cause", [(False, "no confirmed"), (True, "noisy")])
def test_without_an_optimum_there_are_no_prices_and_no_stale_duals(noisy, cause):
    rng = np.random.default_rng(0)
    m = box_model(lambda x, y: bowl(x, y) + noisy * 0.01 * rng.random(), noisy=noisy)
    m.twice = pyo.Var()
    m.doubling = pyo.Constraint(expr=m.twice == 2 * m.box.output)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual[m.doubling] = 7
    found = solve(m, "pbnb", max_evals=12, refine=False).blackbox
    assert not found.shadow_prices and not m.dual
    assert any(cause in note for note in found.notes)


def test_calls_at_other_options_do_not_bend_the_slopes():
    def unit(x, kind, size):
        return (x * x - 1) ** 2 + 0.3 * x + "bca".index(kind) / 2 + 0.1 * (size - 2) ** 2, x * size

    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(bounds=(-2, 2)), pyo.Var()
    m.kind, m.size = Choice(options=["a", "b", "c"]), Choice(options=[1, 2, 5])
    m.unit = ExternalBlackBox(function=unit, inputs=[m.x, m.kind, m.size], outputs=["f", "g"])
    m.floor = pyo.Constraint(expr=m.unit.outputs["g"] >= -1.6)
    m.bill = pyo.Constraint(expr=m.w == m.unit.outputs["f"] + 1)
    m.cost = pyo.Objective(expr=m.w)
    found = solve(m, "blackbox", max_evals=32).blackbox
    assert found.shadow_prices == pytest.approx({"bill": 1}, rel=0.01)


def test_the_price_of_a_choice_is_not_missed():
    m = box_model(bowl)
    m.tariff = Choice(options=[3, 4])
    m.limit = pyo.Constraint(expr=m.box.output <= 100 * m.tariff.expr)
    assert not any("price" in note for note in solve(m, "blackbox", max_evals=3).blackbox.notes)


def test_a_feed_between_black_boxes_is_no_bound():
    m = box_model(lambda x: x * x, [(0, 2)])
    m.next = ExternalBlackBox(function=lambda u: 2 * u, inputs=[m.box.output])
    m.floor = pyo.Constraint(expr=m.next.output >= 2)
    found = solve(m, "blackbox", scope="local").blackbox
    assert found.shadow_prices == pytest.approx({"floor": 0.5}, rel=0.01)
    assert found.bound_prices == {}
