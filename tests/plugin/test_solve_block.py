import math

import pyomo.environ as pyo
import pytest
from kit import box_model
from pyomo.gdp import Disjunction
from pyomo.opt import TerminationCondition

from pyomo_blackbox import ModelError, OptionError, solve_block
from pyomo_blackbox.methods.rbfopt import infstep_block


def model(objective, domain=pyo.Reals, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=domain, bounds=(0, 9), initialize=1)
    m.y = pyo.Var(bounds=(0, None), initialize=1)
    m.share = pyo.Constraint(expr=m.x + m.y == 8.5)
    m.cost = pyo.Objective(expr=objective(m.x, m.y), sense=sense)
    return m


@pytest.mark.parametrize(
    ("objective", "domain", "x"),
    [
        (lambda x, y: y - x, pyo.Reals, 8.5),
        (lambda x, y: y - x, pyo.Integers, 8),
        (lambda x, y: x**2 + y**2, pyo.Reals, 4.25),
        (lambda x, y: pyo.exp(x) + 20 * y, pyo.Reals, math.log(20)),
        (lambda x, y: pyo.exp(x) + 20 * y, pyo.Integers, 3),
        (lambda x, y: pyo.atan(x - 5.2) ** 2, pyo.Integers, 5),
    ],
)
def test_every_kind_of_program_is_solved_and_loaded(objective, domain, x, capfd):
    m = model(objective, domain)
    results = solve_block(m)
    pyo.assert_optimal_termination(results)
    assert (m.x.value, m.y.value) == pytest.approx((x, 8.5 - x), abs=1e-5)
    assert results.problem.upper_bound == pytest.approx(pyo.value(m.cost))
    assert capfd.readouterr() == ("", "")


def test_globally_finds_the_higher_of_two_peaks():
    m = model(lambda x, y: x * pyo.sin(x), sense=pyo.maximize)
    m.x.value, m.y.value = 2, 6.5
    assert solve_block(m).problem.upper_bound == math.inf
    assert m.x.value == pytest.approx(2.0288, abs=1e-3)
    assert solve_block(m, globally=True).problem.upper_bound == pytest.approx(7.9167, abs=1e-3)
    assert m.x.value == pytest.approx(7.9787, abs=1e-3)


def test_without_an_answer_the_model_is_unchanged():
    m = model(lambda x, y: x)
    m.never = pyo.Constraint(expr=m.x * m.y >= 19)
    assert solve_block(m).solver.termination_condition == TerminationCondition.infeasible
    m.never.deactivate()
    late = solve_block(m, time_limit=1e-9)
    assert late.solver.termination_condition == TerminationCondition.maxTimeLimit
    m.share.deactivate()
    m.cost.expr = -m.y
    assert solve_block(m).solver.termination_condition == TerminationCondition.unbounded
    assert (m.x.value, m.y.value) == (1, 1)


def test_what_is_not_plain_algebra_is_refused():
    with_box = box_model()
    with pytest.raises(ModelError, match="'box' is a black box"):
        solve_block(with_box)
    assert not with_box.simulator.calls
    m = model(lambda x, y: x)
    with pytest.raises(OptionError, match="time_limit"):
        solve_block(m, time_limit=-1)
    m.either = Disjunction(expr=[[m.x <= 1], [m.x >= 2]])
    with pytest.raises(ModelError, match=r"gdp\.bigm"):
        solve_block(m)


def test_a_param_without_a_value_is_named():
    m = model(lambda x, y: x)
    m.price = pyo.Param(mutable=True)
    m.cost.expr = m.price * m.x
    with pytest.raises(ModelError, match="'price' is fixed or a Param, but has no value"):
        solve_block(m)


def test_a_var_within_a_set_is_referred_to_choice():
    with pytest.raises(ModelError, match="declare a Choice"):
        solve_block(model(lambda x, y: x, domain=[1, 4, 9]))


def test_infstep_leaves_a_centre_that_is_a_sample():
    block = infstep_block([[0.0], [0.5], [1.0]], [0], [1])
    pyo.assert_optimal_termination(solve_block(block))
    assert 0.2 < abs(block.x[0].value - 0.5) < 0.35
