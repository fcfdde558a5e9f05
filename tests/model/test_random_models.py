"""No false verdict on models that are feasible and bounded by construction."""

import pyomo.environ as pyo
import pytest
from kit import SOLVERS, solve
from random_models import RandomModel


def check(seed, **options):
    case = RandomModel(seed)
    is_initialized = seed % 3 > 0
    if not is_initialized:
        case.forget_values()
    solver = SOLVERS[seed // 3 % len(SOLVERS)]
    budget = 9 if case.is_lattice else 3
    if case.is_lattice:
        options["initial_data"] = [{"x[0]": i, "x[1]": j} for i in range(3) for j in range(3)]
    found = solve(case.model, solver, max_evals=budget, seed=seed, **options).blackbox
    assert found.stop_reason not in ("infeasible", "unbounded")
    assert found.best or not is_initialized
    assert not found.best or case.holds(1e-6)
    if found.stop_reason == "exhausted":
        assert found.best
        cost = pyo.value(case.model.cost)
        best, margin = case.enumerated_optimum()
        assert cost <= best + margin
    return found


@pytest.mark.parametrize("seed", range(18))
def test_verdicts_and_answers_hold(seed):
    check(seed)
