"""Objectives with kinks, on which smooth surrogates stall."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import assert_true_and_feasible, box_model, solve


def penalized(a, b, c, d):
    """Lowest at (1, -2, 0.5, 2), with the value zero, where both penalties begin."""
    x = np.array([a - 1, b + 2, c - 0.5, d - 2])
    first, second = x @ [1, 0.7, -0.4, 0.2] + 0.1 * np.sin(x[0]), x @ [-0.3, 1, 0.8, -0.6]
    return 0.2 * x @ x - 2 * first - second + 100 * (max(first, 0) + max(second, 0))


def steps_of(found):
    return [record.step for record in found.history]


def test_an_optimum_where_two_penalties_begin():
    runs = [
        solve(box_model(penalized, [(-5, 5)] * 4), "blackbox", max_evals=150, target=0.01, seed=s)
        for s in range(5)
    ]
    assert sum(run.blackbox.stop_reason == "target" for run in runs) >= 3


def test_a_penalized_lattice_agrees_with_brute_force():
    def cost(a, b, c):
        return 0.01 * (3 * a + 2 * b + c) + np.maximum(0, 900 - a * b - 8 * c) + 3 * abs(c - 2 * b)

    least = cost(*np.array(list(itertools.product(range(81), repeat=3))).T).min()
    answers = []
    for seed in range(5):
        m = box_model(cost, [(0, 80)] * 3, integers=range(3))
        found = solve(m, "blackbox", max_evals=120, target=1.01 * least, seed=seed).blackbox
        answers.append(found.best.objective)
    assert np.median(answers) <= 1.01 * least


@pytest.mark.parametrize("workers", [1, 3])
def test_steps_along_a_crease_keep_to_the_constraints_and_are_new(workers):
    m = box_model(lambda *x: penalized(*x) if x[0] < 3 else None, [(-5, 5)] * 4)
    m.limit = pyo.Constraint(expr=m.x[0] + m.x[3] <= 2.5)
    with pyo.SolverFactory("blackbox").study(m, max_evals=150, workers=workers) as study:
        while requests := study.ask(workers):
            for request in requests:
                study.tell(request, m.simulator(*request.args))
    calls = np.array([list(record.inputs.values()) for record in study.results.blackbox.history])
    assert "refinement: crease" in steps_of(study.results.blackbox)
    assert (calls[:, 0] + calls[:, 3]).max() <= 2.5 + 1e-6
    assert len(np.unique(calls, axis=0)) == len(calls)
    assert_true_and_feasible(m)


def test_a_smooth_function_is_left_to_the_descent():
    m = box_model(lambda x, y, z: np.cosh(x - 1) + (y - x * x) ** 2 + (z + y) ** 2, [(-2, 3)] * 3)
    assert "refinement: crease" not in steps_of(solve(m, "blackbox", max_evals=80).blackbox)


def test_a_kink_is_followed_within_a_constraint_on_an_output():
    """The limit binds at the optimum with the multiplier one, so the least value is still zero."""

    def plant(*x):
        load = x[0] + x[3] - 3
        return penalized(*x) - load, load + 0.05 * load**2

    def run(seed):
        m = box_model(plant, [(-5, 5)] * 4, outputs=["cost", "load"])
        m.bill = pyo.Var()
        m.billing = pyo.Constraint(expr=m.bill == m.box.outputs["cost"])
        m.limit = pyo.Constraint(expr=m.box.outputs["load"] <= 0)
        m.cost = pyo.Objective(expr=m.bill)
        return solve(m, max_evals=150, target=0.02, seed=seed).blackbox

    runs = [run(seed) for seed in range(3)]
    assert any("refinement: crease" in steps_of(found) for found in runs)
    assert sum(found.stop_reason == "target" for found in runs) >= 2
