import math

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import assert_true_and_feasible, bowl, box_model, solve
from scipy.optimize import LinearConstraint, milp, minimize


def test_a_curved_valley():
    m = box_model(lambda x, y: 100 * (y - x * x) ** 2 + (1 - x) ** 2, [(-2, 2), (-1, 3)])
    assert solve(m, "blackbox", max_evals=90, target=1e-5).blackbox.stop_reason == "target"


@pytest.mark.parametrize("offset", [0.02, 0.11])
def test_the_basin_of_the_users_start_is_searched_early(offset):
    def well_beside_a_bowl(*x):
        x = np.array(x)
        return ((x - 0.2) ** 2).sum() - 4 * math.exp(-((x - 0.8) ** 2).sum() / 0.03)

    m = box_model(well_beside_a_bowl, [(0, 1)] * 4)
    m.x.set_values(dict.fromkeys(m.x, 0.8 + offset))
    assert solve(m, "blackbox", max_evals=75, target=-2.5).blackbox.stop_reason == "target"


def test_bounds_far_wider_than_the_scale_of_the_optimum():
    m = box_model(lambda x, y: (x - 3) ** 2 + 2 * (y + x) ** 2, [(-1e7, 3e7), (-2e7, 1e7)])
    assert solve(m, "blackbox", max_evals=45, target=1e-3).blackbox.stop_reason == "target"


def test_an_optimum_on_the_edge_of_a_failing_region():
    m = box_model(lambda x, y: bowl(x, y) if x + y < -0.9 else None)
    least = 1 + 0.6**2 / 1.5
    solve(m, "blackbox", max_evals=90, target=least + 4.9e-3)
    assert pyo.value(m.cost) == pytest.approx(least, abs=5e-3)


def test_outputs_that_vary_unlike_each_other():
    loads = np.array([61, 37, 19, 7, 1])
    m = box_model(lambda *x: (sum(x), loads @ np.power(x, -3)), [(1, 20)] * 5, outputs=["w", "d"])
    m.stiff = pyo.Constraint(expr=m.box.outputs["d"] <= 1)
    m.cost = pyo.Objective(expr=m.box.outputs["w"])
    lightest = (loads**0.25).sum() ** (4 / 3)  # From the Lagrange conditions.
    found = solve(m, "blackbox", max_evals=70, target=1.001 * lightest).blackbox
    assert found.stop_reason == "target"
    assert_true_and_feasible(m)


def test_constraints_of_very_different_sizes_are_met_from_far_away():
    def exchangers(a, b, c, d, e, f, g, h):
        balances = (d + f) / 400 - 1, (e + g - d) / 400 - 1, (h - e) / 100 - 1
        areas = 833.3 * (d - 100) - a * (f - 100), 1250 * (e - d) - b * (g - d)
        return *balances, *areas, 2500 * (500 - e) - c * (h - e)

    m = box_model(exchangers, [(1e2, 1e4)] * 3 + [(10, 1e3)] * 5, outputs=range(6))
    m.limits = pyo.Constraint(range(6), rule=lambda m, i: m.box.outputs[i] <= 0)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1] + m.x[2])
    found = solve(m, "blackbox", max_evals=120, target=1.001 * 7049.25).blackbox  # HS106.
    assert found.stop_reason == "target"
    assert_true_and_feasible(m)


def test_many_binaries_use_the_algebra_on_their_outputs():
    worth, weight = np.random.default_rng(0).uniform(1, 10, (2, 20))
    m = box_model(lambda *x: (worth @ x, weight @ x), [(0, 1)] * 20, range(20), outputs=["v", "w"])
    m.capacity = pyo.Constraint(expr=m.box.outputs["w"] <= 40)
    m.cost = pyo.Objective(expr=-m.box.outputs["v"])
    best = milp(-worth, constraints=LinearConstraint(weight, ub=40), integrality=1, bounds=(0, 1))
    found = solve(m, "blackbox", max_evals=75, target=0.999 * best.fun).blackbox
    assert found.stop_reason == "target" and "whole model" in found.choice


def test_undeclared_noise_is_not_chased():
    m = box_model(lambda x, y: bowl(x, y) + 1e-3 * math.sin(1e7 * (x + 3 * y)))
    solve(m, "blackbox", max_evals=90)
    calls, answer = np.array(m.simulator.calls), [x.value for x in m.x.values()]
    assert bowl(*answer) < 1.003
    assert (np.abs(calls - answer).max(axis=1) < 1e-3).mean() < 1 / 3


def test_a_nearly_separable_function_needs_fewer_calls_than_a_quadratic_has_terms():
    def chain(*x):
        d = np.array(x) - np.linspace(-1, 1, 12)
        return np.arange(1, 13) @ d**2 + d[0] * d[1] + d[5] * d[6]

    found = solve(box_model(chain, [(-2, 3)] * 12), "blackbox", max_evals=85, target=1e-3).blackbox
    assert found.stop_reason == "target"


def test_digits_that_the_simulator_does_not_print_are_not_chased():
    m = box_model(lambda x, y: float(f"{bowl(x, y) + 0.1 * math.sin(3 * x * y):.4g}"))
    found = solve(m, "blackbox", max_evals=60).blackbox
    least = minimize(lambda x: bowl(*x) + 0.1 * math.sin(3 * x[0] * x[1]), [0.3, -0.6])
    assert found.best.objective == pytest.approx(least.fun, abs=2e-4)
    assert (np.abs(np.array(m.simulator.calls) - least.x).max(axis=1) < 0.02).sum() < 20


@pytest.mark.parametrize(("budget", "share"), [(30, 1 / 3), (200, 1 / 2)])
def test_the_papers_method_keeps_its_share(budget, share):
    m = box_model(lambda x, y: math.sin(9 * x) * math.cos(7 * y) + bowl(x, y))
    steps = [record.step for record in solve(m, "pbnb", max_evals=budget).blackbox.history]
    assert share * budget <= sum(not step.startswith("refinement") for step in steps) < budget


def test_what_a_converged_method_leaves_goes_to_refinement():
    alone = solve(box_model(), "sgo", max_evals=120, refine=False).blackbox
    both = solve(box_model(), "sgo", max_evals=120).blackbox
    assert alone.n_evals < 100 < both.n_evals


def test_a_pole_on_a_bound_does_not_spoil_the_surrogates():
    loads = np.array([9, 4, 2, 1])
    lightest, calls = (loads**0.25).sum() ** (4 / 3), []
    for seed in range(5):
        m = box_model(lambda *x: loads @ np.power(x, -3) - 1, [(1e-7, 4)] * 4, outputs=["sag"])
        m.x.set_values(dict.fromkeys(m.x, 1e-7))
        m.stiff = pyo.Constraint(expr=m.box.outputs["sag"] <= 0)
        m.cost = pyo.Objective(expr=sum(m.x.values()))
        found = solve(m, "blackbox", max_evals=60, target=1.001 * lightest, seed=seed).blackbox
        calls.append(found.n_evals)
    assert np.median(calls) <= 40


def test_no_early_hop_goes_where_the_surrogates_are_sure_of_a_loss():
    history = solve(box_model(), "blackbox", max_evals=200).blackbox.history
    steps = [record.step for record in history]
    assert len(steps) == 200
    assert steps[:30].count("refinement: hop") == 0 < steps.count("refinement: hop")
