"""``optimal``, ``exhausted``, ``infeasible`` and ``unbounded`` are said only with good reason."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import assert_true_and_feasible, box_model, solve
from pyomo.opt import TerminationCondition

from pyomo_blackbox import ExternalBlackBox, ModelError
from pyomo_blackbox.model import surrogate_model
from pyomo_blackbox.subsolvers import Program, until


def lattice(function=lambda n: (n - 2) ** 2, top=4):
    return box_model(function, [(0, top)], integers=[0])


def solve_at_every_point(m):
    points = [{"x[0]": n} for n in range(m.x[0].ub + 1)]
    return solve(m, "blackbox", initial_data=points).blackbox


@pytest.mark.parametrize(
    "row",
    [
        lambda T: pyo.Expr_if(T >= 373, T - 373, 0) >= 20,
        lambda T: pyo.tanh((T - 400) / 10) >= 0.5,
        lambda T: pyo.exp(-(((T - 450) / 40) ** 2)) >= 0.5,
        lambda T: pyo.floor(T / 100) >= 4,
    ],
)
def test_a_row_that_is_flat_at_the_start_is_not_infeasible(row):
    m = box_model(lambda x: 300 + 100 * x, [(0, 3)])
    m.x[0].value = 1.5
    m.hot = pyo.Constraint(expr=row(m.box.output))
    assert solve(m, "blackbox", max_evals=1).blackbox.best.objective == 450


@pytest.mark.parametrize("lower", [0, 3])
def test_the_condition_of_an_if_is_no_constraint(lower):
    m = box_model(lambda n: (n - 7) ** 2, [(lower, None)], integers=[0])
    m.spare, m.tariff = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cap = pyo.Constraint(expr=m.x[0] + m.spare <= 10)
    m.price = pyo.Constraint(expr=m.tariff == pyo.Expr_if(m.x[0] <= 2, m.x[0], 1 + m.x[0] / 2))
    m.cost.expr += m.tariff
    solve(m, "blackbox", max_evals=11)
    assert (m.x[0].value, pyo.value(m.cost)) == (7, pytest.approx(4.5))


def test_no_region_is_ruled_out_by_the_condition_of_an_if():
    m = box_model(lambda x: (x - 3.5) ** 2, [(0, 4)])
    m.row = pyo.Constraint(expr=pyo.Expr_if(m.x[0] <= 1, m.x[0] - 5, m.x[0]) >= 3)
    solve(m, "ddsbb", max_evals=15, refine=False)
    assert m.x[0].value == pytest.approx(3.5, abs=0.1)


@pytest.mark.parametrize("huge", [1e9, 1e20])
def test_a_bound_that_stands_for_none_gives_way_to_the_rows(huge):
    m = box_model(lambda x, y: (x - 3) ** 2 + (y - 4) ** 2, [(0, huge)] * 2)
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] <= 10)
    assert solve(m, "blackbox", max_evals=20).blackbox.best.objective < 1e-2


def test_a_range_too_wide_to_resolve_is_not_called_optimal():
    m = box_model(lambda x: (x - 3) ** 2, [(0, 1e20)])
    results = solve(
        m,
        "sgo",
        refine=False,
        initial_data=[{"x[0]": x, "box.output": (x - 3) ** 2} for x in (1, 2)],
    )
    assert m.x[0].value == 2
    assert results.solver.termination_condition == TerminationCondition.feasible
    assert "'x[0]' is too wide" in results.blackbox.message


@pytest.mark.parametrize(
    ("spoil", "best"),
    [
        (lambda m: m.x[0].setub(0.3 / 0.1), 3),
        (lambda m: m.rows.add(0.1 * m.x[0] <= 0.3), 3),
        (lambda m: m.rows.add(0.1 * m.x[0] + 1e8 <= 1e8 + 0.3), 3),
        (lambda m: [m.rows.add(m.y >= 0.1 + 0.2), m.rows.add(m.y <= 0.3)], 4),
        (lambda m: m.y.setlb(0.1 + 0.2) or m.y.setub(0.3), 4),
    ],
)
def test_roundoff_in_a_bound_loses_no_point(spoil, best):
    m = lattice(lambda n: -n)
    m.y, m.rows = pyo.Var(bounds=(0.3, 0.3)), pyo.ConstraintList()
    m.other = ExternalBlackBox(function=abs, inputs=m.y)
    spoil(m)
    assert solve(m, "blackbox").blackbox.stop_reason == "exhausted"
    assert m.x[0].value == best


@pytest.mark.parametrize(
    ("bound", "row", "cost", "k"),
    [
        (1e18, lambda k, y: k >= pyo.exp(35 + y), lambda k: 1e-15 * k, math.exp(35)),
        (None, lambda k, y: 1e-9 * k <= 1e12 - y * 1e11, lambda k: -1e-21 * k, 1e21),
        (1e20, lambda k, y: k >= y, lambda k: -1e-20 * k, 1e20),
        (None, lambda k, y: k >= y, lambda k: (1e-17 * k) ** 4 / 4 - 1e-17 * k, 1e17),
    ],
)
def test_large_numbers_are_not_unbounded(bound, row, cost, k):
    m = lattice()
    m.k = pyo.Var(bounds=(0, bound), initialize=1e15)
    m.row = pyo.Constraint(expr=row(m.k, m.box.output))
    m.cost.expr += cost(m.k)
    assert solve_at_every_point(m).stop_reason != "unbounded"
    assert (m.x[0].value, m.k.value) == (2, pytest.approx(k, rel=1e-3))


@pytest.mark.parametrize("big", [1e3, 1e9, 1e12, 1e18])
def test_a_big_m_neither_leaks_nor_makes_a_point_infeasible(big):
    m = lattice(lambda n: 4 - n)
    m.on, m.bought = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, None))
    m.demand = pyo.Constraint(expr=m.bought >= m.box.output)
    m.switch = pyo.Constraint(expr=m.bought <= big * m.on)
    m.cost.expr = 3 * m.x[0] + m.bought + 5 * m.on
    found = solve_at_every_point(m)
    assert sorted(record.objective for record in found.history) == pytest.approx(
        [9, 11, 12, 13, 15]
    )


def test_exhausted_means_that_the_other_variables_are_optimal_too():
    m = lattice(lambda n: n, top=7)
    m.z = pyo.Var(bounds=(0, 30), initialize=1)
    m.cost.expr = m.z * pyo.sin(m.z + m.box.output)
    found = solve_at_every_point(m)
    z = np.linspace(0, 30, 300_001)
    assert found.stop_reason == "exhausted"
    assert found.best.objective == pytest.approx(min(min(z * np.sin(z + n)) for n in range(8)))


def test_a_rest_that_is_only_locally_optimal_is_not_exhausted():
    m = lattice()
    m.z = pyo.Var(bounds=(0, 1000), initialize=1)
    m.cost.expr += pyo.Expr_if(abs(m.z - 700) <= 0.01, -5, 0)
    results = solve(m, "blackbox")
    assert results.solver.termination_condition == TerminationCondition.feasible
    assert "every point was simulated" in results.blackbox.message


def test_a_descent_whose_subsolver_always_fails_has_not_converged(monkeypatch):
    class OutOfTime(Program):
        def solve(self, **options):
            with until(0):
                return super().solve(**options)

    monkeypatch.setattr(surrogate_model, "Program", OutOfTime)
    m = box_model()
    m.row = pyo.Constraint(expr=m.box.output + m.x[0] <= 50)
    assert solve(m, "sgo", max_evals=2000).blackbox.stop_reason == "finished"


@pytest.mark.parametrize(
    ("domain", "least"),
    [
        (lambda: pyo.Set(initialize=[0, 5, 7]), 5),
        (lambda: pyo.RangeSet(0, 9, 3), 3),
        (lambda: pyo.RangeSet(-9, -3, 0) | pyo.RangeSet(3.5, 9, 0), 4),
        (lambda: pyo.NonNegativeIntegers, 1),
        (lambda: pyo.Binary, 1),
        (lambda: pyo.PercentFraction, 1),
        (lambda: pyo.Any, -0.5),
    ],
)
def test_the_domain_of_an_output_holds(domain, least):
    m = lattice(lambda n: n or -0.5, top=6)
    m.box.output.domain = domain()
    assert solve_at_every_point(m).stop_reason == "exhausted"
    assert m.box.output.value == least


def test_fixed_booleans_and_constant_external_functions_are_numbers():
    m = lattice()
    m.is_on, m.size = pyo.BooleanVar(), pyo.Var()
    m.is_on.fix(True)
    m.size.fix(2)
    m.square = pyo.ExternalFunction(lambda a: a * a)
    m.constant = pyo.Constraint(expr=m.square(m.size) >= 1)
    m.row = pyo.Constraint(expr=pyo.Expr_if(m.is_on, m.x[0], 0) >= m.square(m.size) - 1)
    solve(m, "blackbox")
    assert m.x[0].value == 3
    assert_true_and_feasible(m)
    m.is_on.unfix()
    with pytest.raises(ModelError, match="is_on"):
        solve(m, "blackbox")


@pytest.mark.parametrize("rename", [True, False])
def test_a_scaled_model_is_refused_by_name(rename):
    m = box_model()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x[0]] = 10
    with pytest.raises(ModelError, match=r"core\.scale_model"):
        solve(pyo.TransformationFactory("core.scale_model").create_using(m, rename=rename))


def test_a_python_external_function_is_shown_how_to_be_a_black_box():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.simulate = pyo.ExternalFunction(lambda x: x)
    m.cost = pyo.Objective(expr=m.simulate(m.x))
    with pytest.raises(
        ModelError, match=r"ExternalFunction 'simulate'.*ExternalBlackBox\(function="
    ):
        solve(m)


@pytest.mark.parametrize("algebra_solver", [None, "highs"])
def test_a_call_whose_algebra_outlasts_the_time_limit_is_still_the_answer(algebra_solver):
    weights = np.random.default_rng(0).integers(0, 100, (5, 40)).tolist()
    m = box_model(lambda x: x, [(0, 1)])
    m.z, m.miss = pyo.Var(range(40), within=pyo.Binary), pyo.Var(range(5), bounds=(0, None))
    m.split = pyo.ConstraintList()
    for i, row in enumerate(weights):
        m.split.add(sum(w * m.z[j] for j, w in enumerate(row)) + m.miss[i] == sum(row) // 2)
    m.cost.expr += sum(m.miss.values())
    m.x[0].value = 0.5
    found = solve(m, "blackbox", time_limit=1.5, algebra_solver=algebra_solver).blackbox
    assert (found.stop_reason, found.n_evals) == ("time_limit", 1)
    assert found.best.feasible
    assert_true_and_feasible(m)
