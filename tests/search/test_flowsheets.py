"""How the calls are shared among the flowsheets of a superstructure."""

import math

import pyomo.environ as pyo
import pytest
from kit import solve
from superstructures import Train, chosen, reactors


def test_few_of_many_flowsheets_are_simulated():
    train = Train(stages=3, units=2, seed=2)
    costs, m = train.costs(), train.model()
    least = min(costs.values())
    found = solve(m, "blackbox", max_evals=len(costs), target=least * 1.001).blackbox
    assert found.stop_reason == "target"
    assert pyo.value(m.cost) >= least - 1e-6


def test_a_papers_method_gets_a_third_of_the_budget():
    history = solve(reactors(), "rbfopt", max_evals=30).blackbox.history
    descents = [r for r in history[9:] if r.step.startswith(("refinement", "flowsheet"))]
    assert len(history) - 9 - len(descents) >= 10


def test_a_unit_whose_first_optimum_is_poor_is_searched_further():
    m = reactors()
    m.simulators["bed"].function = lambda T: (
        0.9 * math.exp(-4 * (T - 0.55) ** 2) + 0.9 * math.exp(-150 * (T - 0.1) ** 2)
    )
    solve(m, "blackbox", max_evals=70)
    assert chosen(m) == {"reactor[bed]"} and m.T["bed"].value == pytest.approx(0.1, abs=0.02)


def test_without_a_budget_the_search_ends_by_itself():
    m = reactors()
    results = solve(m, "blackbox")
    assert results.solver.termination_condition == "optimal" and results.blackbox.n_evals < 100
    assert chosen(m) == {"reactor[tube]"}
