import pyomo.environ as pyo
import pytest
from kit import box_model, solve, values_of
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Arc, Port
from pyomo.opt import TerminationCondition

from pyomo_blackbox import ExternalBlackBox, ModelError


def no_bounds(m):
    m.x[1].setub(None)
    return r"'x\[1\]'.*no upper bound"


def crossed_bounds(m):
    m.x[0].bounds = (2, 1)
    return r"'x\[0\]'.*crossed"


def no_whole_number(m):
    m.x[0].domain, m.x[0].bounds = pyo.Integers, (0.2, 0.8)
    return r"'x\[0\]'.*no integer"


def no_objective(m):
    m.cost.deactivate()
    return "no active Objective"


def two_objectives(m):
    m.other = pyo.Objective(expr=m.x[0])
    return "'cost', 'other'"


def no_black_box(m):
    m.box.deactivate()
    return "no active black box"


def too_many_variables(m):
    m.many = pyo.Var(range(3000), bounds=(0, 1))
    m.big = ExternalBlackBox(function=sum, inputs=m.many)
    return "3002 variables.*limit"


def fixed_without_a_value(m):
    m.x[0].fix(None)
    return r"'x\[0\]'.*no value"


def box_in_a_transformed_disjunct(m):
    m.on, m.off = Disjunct(), Disjunct()
    m.on.unit = ExternalBlackBox(function=abs, inputs=m.x[0])
    m.choice = Disjunction(expr=[m.on, m.off])
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=100)
    return "'on.unit' is inside the Disjunct 'on'"


def unexpanded_arc(m):
    m.a, m.b = Port(initialize={"f": m.x[0]}), Port(initialize={"f": m.x[1]})
    m.pipe = Arc(source=m.a, destination=m.b)
    return "'pipe'.*expand_arcs"


def undiscretized_derivative(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t)
    m.rate = DerivativeVar(m.c)
    return "'rate'.*Discretize"


def special_ordered_set(m):
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    return "SOSConstraint 'one'"


def loop_without_bounds(m):
    m.y = pyo.Var()
    m.again = ExternalBlackBox(function=abs, inputs=m.y, outputs={"y": m.y})
    return "loop.*'y"


@pytest.mark.parametrize(
    "spoil",
    [
        no_bounds,
        crossed_bounds,
        no_whole_number,
        no_objective,
        two_objectives,
        no_black_box,
        too_many_variables,
        fixed_without_a_value,
        box_in_a_transformed_disjunct,
        unexpanded_arc,
        undiscretized_derivative,
        special_ordered_set,
        loop_without_bounds,
    ],
)
def test_the_error_names_the_cause_before_any_call(spoil):
    m = box_model()
    with pytest.raises(ModelError, match=spoil(m)):
        solve(m)
    assert not m.simulator.calls


@pytest.mark.parametrize(
    "rule",
    [
        lambda m: m.x[0] >= 3,
        lambda m: m.x[0] + m.x[1] >= 4,
        lambda m: m.box.output**2 + m.x[0] ** 2 <= -1,
        lambda m: pyo.sin(m.x[0]) * pyo.cos(m.x[0]) >= 0.6,
        lambda m: 2 * m.n == 1,
        lambda m: m.fixed >= 2,
    ],
)
def test_algebra_that_cannot_hold_costs_no_call(rule):
    m = box_model()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(-5, 5))
    m.fixed = pyo.Var()
    m.fixed.fix(1)
    m.never = pyo.Constraint(rule=rule)
    results = solve(m)
    assert results.solver.termination_condition == TerminationCondition.infeasible
    assert list(results.blackbox.violated_constraints) == ["never"]
    assert not m.simulator.calls


@pytest.mark.parametrize("power", [1, 3])
def test_an_unbounded_remainder(power):
    m = box_model()
    m.sales = pyo.Var(bounds=(1, None))
    m.cost.expr -= m.sales**power
    before = values_of(m)
    assert solve(m).solver.termination_condition == TerminationCondition.unbounded
    assert values_of(m) == before and len(m.simulator.calls) == 1


@pytest.mark.parametrize("through_a_variable", [False, True])
def test_a_domain_error_at_one_point_does_not_end_the_run(through_a_variable):
    m = box_model(lambda x: x, [(-3, 3)])
    m.log = pyo.Var() if through_a_variable else pyo.Expression(expr=pyo.log(m.box.output))
    if through_a_variable:
        m.definition = pyo.Constraint(expr=m.log == pyo.log(m.box.output))
    m.cost.expr = m.box.output - m.log
    found = solve(m, max_evals=30).blackbox
    assert pyo.value(m.cost) == pytest.approx(1, abs=1e-6)
    assert found.n_failed == 0 and any(record.status == "undefined" for record in found.history)
