import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import Counted, assert_true_and_feasible, box_model, solve
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.network import Arc, Port
from scipy.optimize import brentq, least_squares, minimize_scalar

from pyomo_blackbox import ExternalBlackBox, OptionError


def test_only_inputs_are_searched_among_thousands_of_equations():
    m = box_model()
    m.z = pyo.Var(range(2000), initialize=1)
    m.chain = pyo.Constraint(
        range(2000),
        rule=lambda m, i: m.z[i] + m.z[i] ** 3 / 100 == 1.01 * (m.z[i - 1] if i else m.box.output),
    )
    m.cost.expr = m.z[5]
    found = solve(m, "blackbox", max_evals=14, target=1.008).blackbox
    assert found.variables == ("x[0]", "x[1]")
    assert m.box.output.value == pytest.approx(1, abs=1e-2)
    assert_true_and_feasible(m)


def test_missing_bounds_are_derived():
    m = box_model(bounds=[(None, None)] * 2)
    m.diamond = pyo.ConstraintList()
    for a, b in itertools.product((-1, 1), repeat=2):
        m.diamond.add(a * m.x[0] + b * m.x[1] <= 2)
    solve(m, max_evals=40, target=1 + 9e-6)
    assert pyo.value(m.cost) == pytest.approx(1, abs=1e-5)
    assert m.x[0].bounds == (None, None)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_disjunction_in_the_algebra(transformation):
    m = box_model(lambda x: (x - 1) ** 2, [(0, 4)])
    m.box.output.bounds = (0, 9)
    m.fee = pyo.Var(bounds=(0, 5))
    m.site = Disjunction(expr=[[m.x[0] <= 0.5, m.fee == 2], [m.x[0] >= 2, m.fee == 0.5]])
    m.cost.expr += m.fee
    pyo.TransformationFactory(transformation).apply_to(m)
    solve(m, max_evals=25)
    assert pyo.value(m.cost) == pytest.approx(1.5, abs=1e-5)
    assert not any(0.5 + 1e-5 < x < 2 - 1e-5 for (x,) in m.simulator.calls)
    assert m.site.disjuncts[1].indicator_var.value is True
    assert_true_and_feasible(m)


def test_an_arc_makes_black_boxes_run_in_order():
    m = pyo.ConcreteModel()
    m.duty, m.inlet = pyo.Var(bounds=(0, 3)), pyo.Var()
    m.reactor = ExternalBlackBox(function=lambda t: (t - 4) ** 2, inputs=m.inlet)
    m.heater = ExternalBlackBox(function=lambda q: 2 * q, inputs=m.duty)
    m.hot, m.feed = Port(initialize={"t": m.heater.output}), Port(initialize={"t": m.inlet})
    m.pipe = Arc(source=m.hot, destination=m.feed)
    m.cost = pyo.Objective(expr=m.reactor.output)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    found = solve(m, max_evals=20).blackbox
    assert found.variables == ("duty",) and all(record.feasible for record in found.history)
    assert m.duty.value == pytest.approx(2, abs=1e-3)
    assert_true_and_feasible(m)


def test_a_discretized_differential_equation():
    m = box_model(lambda t: math.exp(t), [(-1, 2)])
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, initialize=1)
    m.dc = DerivativeVar(m.c)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.box.output * m.c[t] ** 2)
    m.c[0].fix(1)
    m.cost.expr = m.c[1] + 0.2 * m.x[0]
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
    exact = minimize_scalar(lambda t: 1 / (1 + math.exp(t)) + 0.2 * t, bounds=(0, 2))
    solve(m, max_evals=20, target=exact.fun + 9e-6)
    assert pyo.value(m.cost) == pytest.approx(exact.fun, abs=1e-5)
    assert_true_and_feasible(m)


def test_a_mixed_integer_nonlinear_remainder_against_enumeration():
    m = box_model(lambda x: 3 + math.sin(x), [(0, 6)])
    m.n = pyo.Var(domain=pyo.Integers, bounds=(1, 6))
    m.size = pyo.Var(bounds=(0.1, 5))
    m.capacity = pyo.Constraint(expr=m.n * m.size >= m.box.output)
    m.cost.expr = m.n * (0.5 + m.size**2)
    least = min(n / 2 + 4 / n for n in range(1, 7))
    solve(m, max_evals=20, target=least + 9e-6)
    assert pyo.value(m.cost) == pytest.approx(least, abs=1e-5)
    assert_true_and_feasible(m)


def test_a_direct_loop_is_torn():
    m = pyo.ConcreteModel()
    m.x, m.back = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 2))
    m.a = ExternalBlackBox(function=lambda x, back: x + math.cos(back), inputs=[m.x, m.back])
    m.b = ExternalBlackBox(function=lambda a: a / 2, inputs=m.a.output, outputs={"back": m.back})
    m.cost = pyo.Objective(expr=-m.back)
    solve(m, max_evals=40)
    assert m.back.value == pytest.approx(brentq(lambda b: 1 + math.cos(b) - 2 * b, 0, 2), abs=1e-5)
    assert_true_and_feasible(m)


@pytest.mark.parametrize("fixed", [True, False])
def test_the_value_or_bounds_of_a_tied_output_are_constraints(fixed):
    m = pyo.ConcreteModel()
    m.x, m.purity = pyo.Var([0, 1], bounds=(0.1, 3)), pyo.Var(bounds=(2, 5))
    if fixed:
        m.purity.fix(2)
    m.box = ExternalBlackBox(function=np.prod, inputs=m.x, outputs={"purity": m.purity})
    m.cost = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    solve(m, max_evals=40, target=4 + 9e-5)
    assert m.x[0].value * m.x[1].value == pytest.approx(2, abs=1e-6)
    assert pyo.value(m.cost) == pytest.approx(4, abs=1e-4)
    assert m.purity.fixed == fixed


def test_a_black_box_whose_inputs_did_not_change_is_not_called_again():
    m = box_model()
    constant = Counted(lambda p: 2 * p)
    m.p = pyo.Param(mutable=True, initialize=3)
    m.side = ExternalBlackBox(function=constant, inputs=m.p)
    m.cost.expr += m.side.output
    solve(m, max_evals=30)
    assert constant.calls == [(3,)] and pyo.value(m.cost) == pytest.approx(7, abs=1e-4)


def test_integer_inputs_meet_a_nonlinear_constraint_at_every_call():
    m = box_model(lambda i, j: -3 * i - 2 * j, [(0, 9)] * 2, integers=(0, 1))
    m.area = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 30)
    solve(m, max_evals=25)
    assert all(i * i + j * j <= 30 for i, j in m.simulator.calls)
    assert pyo.value(m.cost) == -19


def test_a_profile_of_200_outputs_is_fitted_in_few_calls():
    times = np.linspace(0, 3, 200)

    def profile(size, rate):
        return size * np.exp(-rate * times)

    measured = profile(2, 1.3) + 0.02 * np.sin(9 * times)
    m = box_model(profile, [(0, 5), (0, 4)], outputs=range(200))
    m.cost = pyo.Objective(expr=sum((m.box.outputs[i] - measured[i]) ** 2 for i in range(200)))
    best = 2 * least_squares(lambda p: profile(*p) - measured, [1, 1]).cost
    assert solve(m, "blackbox", max_evals=16, target=best * 1.001).blackbox.stop_reason == "target"


def test_long_and_deep_expressions():
    m = box_model()
    deep = m.box.output
    for _ in range(3000):
        deep = abs(deep) * 1.0001 / 1.0001
    m.cost.expr = deep + sum(1e-9 * m.x[0] ** 2 for _ in range(5000))
    assert solve(m, max_evals=12, target=1.01).blackbox.best.objective < 1.5


@pytest.mark.parametrize("make", [str, pyo.SolverFactory, NewFactory])
def test_the_users_own_solver_completes_each_point(make):
    m = box_model()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    m.cover = pyo.Constraint(expr=m.n >= m.box.output + 0.5)
    m.cost.expr += m.n
    solve(m, max_evals=20, target=3.009, algebra_solver=make("highs"))
    assert (m.n.value, pyo.value(m.cost)) == (2, pytest.approx(3, abs=1e-2))
    assert_true_and_feasible(m)


def test_an_unavailable_algebra_solver():
    with pytest.raises(OptionError, match="'no_such_solver' is not available"):
        solve(box_model(), algebra_solver="no_such_solver")
