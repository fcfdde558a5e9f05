"""Reading choices from a model, in each way of writing them."""

import itertools

import pyomo.environ as pyo
import pytest
from kit import Counted, assert_true_and_feasible, solve
from pyomo.opt import TerminationCondition

from pyomo_blackbox import Choice, ExternalBlackBox, ModelError


def with_box(m, function, inputs, extra=0):
    m.simulator = Counted(function)
    m.box = ExternalBlackBox(function=m.simulator, inputs=inputs)
    m.cost = pyo.Objective(expr=m.box.output + extra)
    return m


def one_hot(count, relation=lambda total: total == 1):
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(count), domain=pyo.Binary)
    m.one = pyo.Constraint(expr=relation(sum(m.y.values())))
    return m, lambda values: sum(value * m.y[k] for k, value in enumerate(values))


def test_several_properties_tied_to_one_choice_arrive_together():
    m, chosen = one_hot(3)
    m.rho, m.mm, m.area = pyo.Var(), pyo.Var(), pyo.Var()
    m.density = pyo.Constraint(expr=m.rho == chosen([998.2, 789.0, 1260.1]))
    m.size = pyo.Constraint(expr=m.mm / 1000 == chosen([0.15, 0.35, 0.7]))
    m.section = pyo.Constraint(expr=m.area == m.mm**2)
    solve(with_box(m, lambda rho, mm, area: rho - mm, [m.rho, m.mm, m.area]), "blackbox")
    assert sorted(m.simulator.calls) == [
        (789, 350, 350**2),
        (998.2, 150, 150**2),
        (1260.1, 700, 49e4),
    ]
    assert (m.y[1].value, m.mm.value) == (1, 350)


def test_at_most_one_size_includes_none():
    m, chosen = one_hot(3, lambda total: total <= 1)
    solve(with_box(m, lambda d: d, [chosen([2, 3, 5])]), "blackbox")
    assert sorted(m.simulator.calls) == [(0,), (2,), (3,), (5,)]
    assert [y.value for y in m.y.values()] == [0, 0, 0]


def test_options_that_the_model_rules_out_are_never_called():
    m = pyo.ConcreteModel()
    m.d = Choice(options=[1, 2, 4, 8, 16])
    m.d.chosen[2].fix(0)
    m.fits = pyo.Constraint(expr=m.d.expr**2 <= 70)
    solve(with_box(m, lambda d: -d, [m.d]), "blackbox")
    assert (sorted(m.simulator.calls), m.d.value) == ([(1,), (4,), (8,)], 8)


@pytest.mark.parametrize(
    "decide",
    [
        lambda m: m.kind.fix("bb"),
        lambda m: m.kind.chosen["bb"].fix(1),
        lambda m: m.add_component("only", pyo.Constraint(expr=m.kind.chosen["bb"] >= 1)),
    ],
)
def test_a_decided_choice_is_a_constant(decide):
    m, names = pyo.ConcreteModel(), set()
    m.kind, m.n = Choice(options=["a", "bb", "ccc"]), pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    decide(m)
    with_box(m, lambda kind, n: names.add(kind) or abs(n - len(kind)), [m.kind, m.n])
    found = solve(m, "blackbox").blackbox
    assert (names, m.kind.value, m.n.value, found.variables) == ({"bb"}, "bb", 2, ("n",))


def test_choices_that_feed_no_black_box_cost_no_calls():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(1, 3))
    m.motor, m.cable = Choice(options=["small", "large"]), pyo.Var(within=[0.1, 0.7, 2.3])
    m.step = pyo.Var(within=pyo.RangeSet(0, 50, 5))
    large = m.motor.chosen["large"]
    with_box(m, lambda n: -4.0 * n, [m.n], large + m.cable + m.step / 100)
    m.power = pyo.Constraint(expr=-m.box.output <= 5 + 10 * large)
    m.current = pyo.Constraint(expr=m.cable >= 0.2 * m.n)
    m.reach = pyo.Constraint(expr=m.step >= -m.box.output)
    solve(m, "blackbox")
    assert (m.n.value, m.motor.value, m.cable.value, m.step.value) == (3, "large", 0.7, 15)
    assert len(m.simulator.calls) == 3


def test_an_assignment_is_searched_among_its_permutations():
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(3), range(3), domain=pyo.Binary)
    m.column = pyo.Constraint(range(3), rule=lambda m, k: sum(m.y[:, k]) == 1)
    m.row = pyo.Constraint(range(3), rule=lambda m, i: sum(m.y[i, :]) == 1)
    sizes = [sum(size * m.y[i, k] for k, size in enumerate([1, 2, 5])) for i in range(3)]
    solve(with_box(m, lambda a, b, c: 2 * a + 3 * b + c, sizes), "blackbox", max_evals=20)
    assert set(m.simulator.calls) <= set(itertools.permutations([1, 2, 5]))
    assert pyo.value(m.cost) == 12
    assert_true_and_feasible(m)


def test_sizes_that_cannot_add_up_are_infeasible_without_a_call():
    m = pyo.ConcreteModel()
    m.d = pyo.Var([0, 1], within=[1, 2, 8])
    m.total = pyo.Constraint(expr=m.d[0] + m.d[1] == 6)
    results = solve(with_box(m, lambda a, b: a, list(m.d.values())), "blackbox")
    assert results.solver.termination_condition == TerminationCondition.infeasible
    assert (m.simulator.calls, list(results.blackbox.violated_constraints)) == ([], ["total"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"within": [1, 2, 8], "initialize": 3}, "starts at 3, which is not among"),
        ({"within": ["a", "b"]}, "declare a Choice"),
        ({"within": [1, 2, 8], "bounds": (3, 7)}, "no member within"),
        ({"within": pyo.RangeSet(0, None, 2)}, "have an end"),
    ],
)
def test_a_bad_domain_is_refused_before_any_call(options, cause):
    m = pyo.ConcreteModel()
    m.d = pyo.Var(**options)
    with pytest.raises(ModelError, match=cause):
        solve(with_box(m, abs, [m.d]), "blackbox")
    assert not m.simulator.calls


def test_a_deactivated_choice_is_refused():
    m = pyo.ConcreteModel()
    m.kind = Choice(options=["a", "b", "c"])
    m.kind.deactivate()
    with pytest.raises(ModelError, match="Choice 'kind'.*deactivated"):
        solve(with_box(m, len, [m.kind]), "blackbox")
