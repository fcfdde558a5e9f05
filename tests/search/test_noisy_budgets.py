import random

import pyomo.environ as pyo
import pytest
from kit import bowl, box_model, solve


@pytest.mark.parametrize("max_evals", range(21, 27))
def test_noisy_refinement_spends_any_budget_even_if_its_last_round_is_one_call(max_evals):
    noise = random.Random(0)
    m = box_model(lambda x, y: bowl(x, y) + noise.gauss(0, 0.02), noisy=True)
    assert solve(m, "blackbox", max_evals=max_evals).blackbox.n_evals == max_evals


def with_a_floor(floor, deviation):
    noise = random.Random(0)
    m = box_model(lambda x: x * x + noise.gauss(0, deviation), [(0, 1)], noisy=True)
    m.floor = pyo.Constraint(expr=m.box.output >= floor)
    return m


def test_a_run_with_hardly_any_noise_stops_by_itself():
    m = with_a_floor(0.25, 1e-9)
    found = solve(m, "blackbox", max_evals=None).blackbox
    assert found.stop_reason == "converged" and found.n_evals < 150
    assert m.x[0].value == pytest.approx(0.5, abs=1e-4)


def test_a_limit_out_of_reach_is_missed_by_the_mean_and_is_no_convergence():
    found = solve(with_a_floor(1.1, 0.05), "blackbox", max_evals=None).blackbox
    assert found.best is None and found.stop_reason == "max_evals"
    assert found.violated_constraints == pytest.approx({"floor": 0.1}, abs=0.03)
    assert found.least_infeasible.outputs == pytest.approx({"box.output": 1}, abs=0.03)


def test_errors_that_rest_on_few_calls_say_so():
    found = solve(with_a_floor(-1, 0.05), "blackbox", max_evals=9).blackbox
    assert found.n_replications == 3
    assert any("allow 4.3 errors" in note for note in found.notes)
