"""A constant that leaves the model undefined is reported before any call, with its component."""

import math

import pyomo.environ as pyo
import pytest
from kit import Counted, solve
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import Choice, ExternalBlackBox, ModelError


def model(value, inputs=lambda m: [m.x]):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.p = pyo.Param(mutable=True, initialize=value)
    m.data = pyo.Param([1, 2], initialize={1: 0.5, 2: value})
    m.held = pyo.Var(initialize=value)
    m.held.fix()
    m.simulator = Counted(lambda x, *settings: (x - 0.3) ** 2)
    m.box = ExternalBlackBox(function=m.simulator, inputs=inputs(m))
    m.cost = pyo.Objective(expr=m.box.output)
    return m


def add_cost(m, term):
    m.cost.expr = m.cost.expr + term


def add_limit(m, relation):
    m.limit = pyo.Constraint(expr=relation)


def add_named(m):
    m.fuel = pyo.Expression(expr=m.p.value * m.x)
    add_cost(m, m.fuel)


def add_disjuncts(m):
    m.cheap, m.dear = Disjunct(), Disjunct()
    m.cheap.limit = pyo.Constraint(expr=m.x <= 0.8)
    m.dear.limit = pyo.Constraint(expr=m.p * m.x <= 1)
    m.either = Disjunction(expr=[m.cheap, m.dear])


def add_prices(m):
    m.grade = Choice(options=["a", "b"])
    add_cost(m, m.grade.chosen["a"] + m.p * m.grade.chosen["b"])


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: add_cost(m, m.p * m.x), "objective 'cost'.*Param 'p'"),
        (lambda m: add_cost(m, (m.box.output - m.held) ** 2), "fixed Var 'held'"),
        (lambda m: add_cost(m, m.data[2]), r"Param 'data\[2\]'"),
        (add_named, "in 'fuel'"),
        (lambda m: add_limit(m, m.box.output >= m.p), "constraint 'limit'.*'p'"),
        (lambda m: add_limit(m, m.box.output + m.held == 1), "constraint 'limit'.*'held'"),
        (lambda m: add_limit(m, m.box.output <= m.p * m.x), "constraint 'limit'.*'p'"),
        (lambda m: m.x.setlb(m.p), "lower bound of 'x'.*'p'"),
        (lambda m: m.box.output.setlb(m.p), "lower bound of 'box.output'"),
        (lambda m: m.box.output.fix(m.p.value), "'box.output'"),
        (add_disjuncts, "'dear.limit'.*'p'"),
        (add_prices, "objective 'cost'.*'p'"),
    ],
)
def test_a_harmful_constant_is_named_before_any_call(change, words, value):
    m = model(value)
    change(m)
    with pytest.raises(ModelError, match=words):
        solve(m, max_evals=5)
    assert not m.simulator.calls


@pytest.mark.parametrize(
    ("value", "inputs"),
    [
        (math.nan, lambda m: [m.x, m.p]),
        (math.inf, lambda m: [m.x, m.p]),
        (math.inf, lambda m: [m.x, m.x + m.p]),
        (-1.0, lambda m: [m.x, m.x * pyo.log(m.p)]),
    ],
)
def test_so_is_one_in_an_input(value, inputs):
    with pytest.raises(ModelError, match=r"Input 2 of 'box'.*\bp\b"):
        solve(model(value, inputs), max_evals=5)


def test_so_is_one_in_a_further_objective():
    m = model(math.nan)
    m.mass = pyo.Objective(expr=m.x * m.p)
    m.mass.deactivate()
    assert solve(m, max_evals=3).blackbox.best
    with pytest.raises(ModelError, match="objective 'mass'"):
        solve(m, max_evals=3, objectives=[m.cost, m.mass])


@pytest.mark.parametrize(
    ("value", "change"),
    [
        (math.nan, lambda m: None),
        (math.nan, lambda m: (add_limit(m, m.x <= m.p), m.limit.deactivate())),
        (math.nan, lambda m: add_cost(m, pyo.Expr_if(m.data[1] >= 1, m.p * m.x, 0))),
        (math.nan, lambda m: add_cost(m, pyo.Expr_if(m.x >= 2, m.p, 0))),
        (math.nan, lambda m: (add_disjuncts(m), m.dear.deactivate())),
        (math.nan, lambda m: (add_disjuncts(m), m.dear.indicator_var.fix(False))),
        (math.nan, lambda m: (add_disjuncts(m), m.cheap.indicator_var.fix(True))),
        (math.inf, lambda m: add_limit(m, m.box.output <= m.p)),
        (math.inf, lambda m: add_limit(m, m.box.output <= m.x + m.p)),
        (math.inf, lambda m: m.box.output.setub(m.p)),
        (math.inf, lambda m: add_cost(m, m.x / m.p + pyo.exp(-m.p))),
    ],
)
def test_a_constant_that_does_no_harm_is_no_error(value, change):
    m = model(value)
    change(m)
    assert solve(m, max_evals=3).blackbox.best.objective == pytest.approx((m.x.value - 0.3) ** 2)


def test_a_nan_in_a_branch_that_may_be_taken_gets_a_warning(caplog):
    m = model(math.nan)
    add_cost(m, pyo.Expr_if(m.x >= 0.9, m.p, 0))
    assert solve(m, max_evals=3).blackbox.best
    assert "'cost' may be undefined at some points, since the Param 'p' is NaN" in caplog.text


@pytest.mark.parametrize(
    "limit",
    [
        lambda m: m.box.output <= m.p + m.extra,
        lambda m: m.x <= m.p + m.extra,
        lambda m: m.p - m.box.output >= 0,
    ],
)
def test_an_infinite_limit_leaves_the_optimum_where_it_is(limit):
    m = model(math.inf)
    m.extra = pyo.Var(bounds=(0, 1))
    add_limit(m, limit(m))
    add_cost(m, m.extra)
    found = solve(m, max_evals=10).blackbox
    assert (m.x.value, m.extra.value) == pytest.approx((0.3, 0), abs=1e-3)
    assert not found.active_constraints
