"""Every solver takes every model."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import Counted, assert_true_and_feasible, bowl, box_model, solve, values_of
from pyomo.opt import TerminationCondition

from pyomo_blackbox import ExternalBlackBox


@pytest.mark.parametrize("refine", [True, False])
def test_six_integer_points_take_at_most_six_calls(solver, refine):
    m = box_model(lambda i, j: (i - 1) ** 2 - j, [(0, 2), (3, 4)], integers=(0, 1))
    solve(m, solver, refine=refine)
    assert len(m.simulator.calls) == len(set(m.simulator.calls)) <= 6
    assert (m.x[0].value, m.x[1].value) == (1, 4)


def test_mixed_integers(solver):
    def mixed(n, x):
        assert type(n) is int and type(x) is float
        return (n - 6.3) ** 2 + (x - n / 10) ** 2

    m = box_model(mixed, [(0, 20), (-2, 2)], integers=(0,))
    assert solve(m, solver, max_evals=60, target=0.09 + 9e-5).blackbox.n_failed == 0
    assert (m.x[0].value, m.x[1].value) == (6, pytest.approx(0.6, abs=1e-2))


def test_equal_bounds_and_fixed_variables_are_not_searched(solver):
    m = box_model(lambda x, y, z: bowl(x, y) + z, [(-2, 2), (1, 1), (0, 9)])
    m.x[2].fix(5)
    assert solve(m, solver, max_evals=20).blackbox.variables == ("x[0]",)
    assert [x.value for x in m.x.values()] == [pytest.approx(0.3, abs=1e-3), 1, 5]
    m.x[0].fix()
    assert solve(m, solver).blackbox.n_evals == 1


@pytest.mark.parametrize(("inputs", "output"), [(1e7, 1e-7), (1e-7, 1e7)])
def test_scaling_does_not_spoil_the_answer(solver, inputs, output):
    bounds = [(-2 * inputs, 2 * inputs), (-2, 1)]
    m = box_model(lambda x, y: output * bowl(x / inputs, y), bounds)
    solve(m, solver, max_evals=45, target=output * (1 + 9e-6))
    assert pyo.value(m.cost) / output == pytest.approx(1, abs=1e-5)


def test_an_optimum_next_to_a_failing_region(solver):
    def fragile(x, y):
        if x + y > -0.25:
            raise RuntimeError("diverged")
        return None if x < -1.5 else math.nan if y < -1.7 else bowl(x, y)

    m = box_model(fragile)
    m.x.set_values({0: 1, 1: 0})
    found = solve(m, solver, max_evals=70, target=1 + 9e-4).blackbox
    assert pyo.value(m.cost) == pytest.approx(1, abs=1e-3)
    assert found.n_failed == sum(record.status == "failed" for record in found.history)
    assert "diverged" in found.history[0].traceback


def test_a_simulator_that_always_fails_ends_early_with_the_cause(solver):
    m = box_model(lambda x, y: open("no such licence file"))  # noqa: SIM115
    results = solve(m, solver, max_evals=300)
    assert len(m.simulator.calls) <= 30
    assert results.solver.termination_condition == TerminationCondition.error
    assert "no such licence file" in results.solver.termination_message
    assert m.x[0].value is None


def test_a_constraint_on_an_output(solver):
    m = box_model(lambda x, y: (x + y, x * x + y * y), outputs=["sum", "square"])
    m.disc = pyo.Constraint(expr=m.box.outputs["square"] <= 1)
    m.cost = pyo.Objective(expr=m.box.outputs["sum"])
    found = solve(m, solver, max_evals=50, target=1e-6 - math.sqrt(2)).blackbox
    assert pyo.value(m.cost) == pytest.approx(-math.sqrt(2), abs=1e-4)
    assert found.active_constraints == ["disc"]
    assert_true_and_feasible(m)


@pytest.mark.parametrize("refine", [True, False])
def test_fractions_sum_to_one_at_every_call(solver, refine):
    m = box_model(lambda a, b, c: (a - 0.2) ** 2 + (b - 0.7) ** 2 + (c - 0.1) ** 2, [(0, 1)] * 3)
    m.closure = pyo.Constraint(expr=sum(m.x.values()) == 1)
    solve(m, solver, max_evals=40, refine=refine)
    assert np.abs(np.sum(m.simulator.calls, axis=1) - 1).max() < 1e-8
    assert pyo.value(m.cost) < (1e-6 if refine else 0.2)


def test_a_thousandth_of_the_box_is_feasible(solver):
    m = box_model(lambda x, y: x + y, [(0, 1)] * 2)
    radius = math.sqrt(0.001 / math.pi)
    m.disc = pyo.Constraint(expr=(m.x[0] - 0.8) ** 2 + (m.x[1] - 0.3) ** 2 <= radius**2)
    solve(m, solver, max_evals=24)
    assert all(math.dist(call, (0.8, 0.3)) ** 2 <= radius**2 + 1e-6 for call in m.simulator.calls)
    assert pyo.value(m.cost) == pytest.approx(1.1 - math.sqrt(2) * radius, abs=1e-4)


def test_a_recycle_is_closed_by_the_true_simulator(solver):
    m = pyo.ConcreteModel()
    m.size = pyo.Var(bounds=(0.1, 3))
    m.inlet = pyo.Var(bounds=(1, 6))
    m.reactor = ExternalBlackBox(
        function=lambda v, f: f * math.exp(-v / f), inputs=[m.size, m.inlet]
    )
    m.mixer = pyo.Constraint(expr=m.inlet == 1 + 0.8 * m.reactor.output)
    m.cost = pyo.Objective(expr=m.size + 2 * m.reactor.output)
    inlet = np.linspace(1.001, 4.5, 100_000)
    left = (inlet - 1) / 0.8
    least = (inlet * np.log(inlet / left) + 2 * left).min()
    solve(m, solver, max_evals=50, target=least + 9e-5)
    assert pyo.value(m.cost) == pytest.approx(least, abs=1e-4)
    assert_true_and_feasible(m)


def test_black_boxes_in_series_with_a_mixed_integer_remainder(solver):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 2))
    first, second = (
        Counted(lambda a: a * a),
        Counted(lambda y, b: (y - 1) ** 2 + (b - 0.5) ** 2 + 2.5),
    )
    m.first = ExternalBlackBox(function=first, inputs=m.a)
    m.second = ExternalBlackBox(function=second, inputs=[m.first.output, m.b])
    m.trucks = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.haul = pyo.Constraint(expr=m.trucks >= m.second.output)
    m.cost = pyo.Objective(expr=m.trucks + m.second.output)
    assert solve(m, solver, max_evals=40, target=5.5 + 9e-4).blackbox.variables == ("a", "b")
    assert len(first.calls) == len(set(first.calls)) and len(second.calls) <= 40
    assert (m.trucks.value, pyo.value(m.cost)) == (3, pytest.approx(5.5, abs=1e-3))
    assert_true_and_feasible(m)


def test_no_feasible_point_leaves_the_model_and_names_the_constraint(solver):
    m = box_model()
    m.impossible = pyo.Constraint(expr=m.box.output <= 0.5)
    before = values_of(m)
    results = solve(m, solver, max_evals=25)
    assert results.solver.termination_condition == TerminationCondition.infeasible
    assert "impossible" in results.solver.termination_message
    assert results.blackbox.least_infeasible.violation == pytest.approx(0.5, abs=0.05)
    assert values_of(m) == before


def test_a_noisy_answer_is_a_mean_and_not_the_luckiest_draw(solver):
    rng = np.random.default_rng(0)
    m = box_model(lambda x, y: bowl(x, y) + 0.2 * rng.standard_normal(), noisy=True)
    found = solve(m, solver, max_evals=150).blackbox
    truth = bowl(m.x[0].value, m.x[1].value)
    assert truth < 1.25 and len(m.simulator.calls) <= 150
    assert found.n_replications >= 4
    assert m.box.output.value == pytest.approx(truth, abs=4 * 0.2 / math.sqrt(found.n_replications))
    assert m.box.output.value > min(record.objective for record in found.history)
    assert 0.01 < found.standard_error < 0.2


def test_a_run_ends_once_the_constraints_leave_no_new_integer_point(solver):
    m = box_model(bounds=[(0, 5), (-3, 2)], integers=[0, 1])
    m.budget = pyo.Constraint(expr=m.x[0] + m.x[1] <= -1)
    found = solve(m, solver).blackbox
    assert (found.stop_reason, found.n_evals) == ("exhausted", 6)
    assert (m.x[0].value, m.x[1].value) == (0, -1)
