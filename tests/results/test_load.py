import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import Counted, assert_true_and_feasible, bowl, box_model, solve, values_of
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import Choice, ExternalBlackBox, LoadError


def plant():
    """Two units in series, a Param and a fixed Var as inputs, and algebra with an integer."""
    m = pyo.ConcreteModel()
    m.a, m.fed = pyo.Var(bounds=(0, 2)), pyo.Var()
    m.ambient, m.size = pyo.Param(mutable=True, initialize=1.0), pyo.Var(initialize=0.5)
    m.size.fix()
    m.simulator = Counted(lambda a, t, size: t + size * (a - 1.2) ** 2)
    m.first = ExternalBlackBox(function=m.simulator, inputs=[m.a, m.ambient, m.size])
    m.feed = pyo.Constraint(expr=m.fed == 2 * m.first.output)
    m.second = ExternalBlackBox(function=lambda fed, a: fed + a, inputs=[m.fed, m.a])
    m.trucks = pyo.Var(within=pyo.NonNegativeIntegers)
    m.carry = pyo.Constraint(expr=0.3 * m.trucks >= m.second.output)
    m.limit = pyo.Constraint(expr=m.second.output <= 4)
    m.cost = pyo.Objective(expr=m.trucks + m.first.output)
    return m


@pytest.fixture(scope="module")
def solved():
    m = plant()
    return m, solve(m, "pbnb", max_evals=12, refine=False).blackbox


@pytest.mark.parametrize("target", ["clone", "rebuilt", "pickled"])
def test_every_feasible_record_loads_with_no_call(solved, target):
    m, found = solved
    found = pickle.loads(pickle.dumps(found)) if target == "pickled" else found
    other = m.clone() if target == "clone" else plant()
    records = [record for record in found.history if record.feasible]
    assert len(records) > 3
    for record in records:
        before = len(m.simulator.calls), len(other.simulator.calls)
        found.load(record, other)
        assert pyo.value(other.first.link[0].body) == 0
        assert (len(m.simulator.calls), len(other.simulator.calls)) == before
        assert other.a.value == record.inputs["a"]
        assert pyo.value(other.cost) == pytest.approx(record.objective)
        assert_true_and_feasible(other)


def test_a_variable_that_was_fixed_gets_its_value_back(solved):
    other = plant()
    other.size.unfix()
    other.size = 7
    solved[1].load(solved[1].best, other)
    assert values_of(other) == values_of(solved[0])


def test_a_noisy_answer_loads_its_means():
    rng = np.random.default_rng(0)
    m = box_model(lambda x, y: bowl(x, y) + 0.01 * rng.standard_normal(), noisy=True)
    found = solve(m, "pbnb", max_evals=30, refine=False).blackbox
    answer = values_of(m)
    found.load(found.history[0], m)
    assert m.box.output.value == found.history[0].objective
    found.load(found.best, m)
    assert values_of(m) == answer


def test_a_noisy_answer_loads_though_no_call_downstream_got_its_mean():
    rng = np.random.default_rng(0)
    m = box_model(lambda x, y: bowl(x, y) + 0.01 * rng.standard_normal(), noisy=True)
    m.next = ExternalBlackBox(function=lambda u: 2 * u, inputs=[m.box.output**2])
    m.limit = pyo.Constraint(expr=m.next.output <= 1e4)
    other = m.clone()
    found = solve(m, "pbnb", max_evals=15, refine=False).blackbox
    found.load(found.best, other)
    assert found.n_replications > 1 and values_of(other) == values_of(m)


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda m: m.ambient.set_value(2), "input ambient of 'first'"),
        (lambda m: m.size.fix(0.6), "input size of 'first'"),
        (lambda m: m.a.fix(-1), "'a' is fixed at -1"),
        (lambda m: m.del_component(m.trucks), "no variable 'trucks'"),
    ],
)
def test_a_model_that_the_record_does_not_fit_is_left_unchanged(solved, change, words):
    other = plant()
    change(other)
    before = values_of(other)
    with pytest.raises(LoadError, match=words):
        solved[1].load(solved[1].best, other)
    assert values_of(other) == before


def test_what_is_no_feasible_record_of_the_run_is_refused(solved):
    m, found = solved
    foreign = solve(plant(), "pbnb", max_evals=5, seed=1).blackbox.history[-1]
    infeasible = next(record for record in found.history if not record.feasible)
    for record, words in [(None, "takes a record"), (foreign, "not one"), (infeasible, "violates")]:
        with pytest.raises(LoadError, match=words):
            found.load(record, m)
    with pytest.raises(LoadError, match="concrete model"):
        found.load(found.best, "m")


def with_decisions(superstructure):
    m = box_model()
    m.grade, m.fouling = Choice(options=["a", "b"]), pyo.Var(initialize=1e-7)
    m.is_open, m.is_lit, m.spare = pyo.BooleanVar(), pyo.BooleanVar(), pyo.Var(initialize=1)
    m.lit = pyo.Var(domain=pyo.Binary)
    m.is_lit.associate_binary_var(m.lit)
    m.rule = pyo.LogicalConstraint(expr=m.is_open.implies(m.is_lit))
    m.cost.expr += m.grade.chosen["b"] + 1e6 * m.fouling + m.lit
    m.grade.fix("a")
    for var, value in [(m.fouling, 1e-7), (m.is_open, True), (m.spare, 1)]:
        var.fix(value)
    if superstructure:
        m.on, m.off = Disjunct(), Disjunct()
        m.either = Disjunction(expr=[m.on, m.off])
        m.on.indicator_var.fix(True)
    return m


@pytest.mark.parametrize("superstructure", [False, True])
def test_a_record_that_todays_fixed_values_contradict_is_refused(superstructure):
    found = solve(with_decisions(superstructure), max_evals=3).blackbox
    changes = [
        lambda m: m.grade.fix("b"),
        lambda m: m.fouling.fix(2e-7),
        lambda m: m.is_open.fix(False),
        lambda m: m.is_lit.fix(False),
        lambda m: m.lit.fix(0),
    ]
    if superstructure:
        changes += [
            lambda m: m.on.indicator_var.fix(False),
            lambda m: m.off.indicator_var.fix(True),
        ]
    for change in changes:
        m = with_decisions(superstructure)
        change(m)
        before = values_of(m)
        with pytest.raises(LoadError, match="is fixed at"):
            found.load(found.best, m)
        assert values_of(m) == before
    m = with_decisions(superstructure)
    m.spare.fix(2)  # Nothing uses it.
    m.is_lit.fix(True)
    found.load(found.best, m)
    assert pyo.value(m.cost) == pytest.approx(found.best.objective)
