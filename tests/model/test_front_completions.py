"""Fronts in which variables that no black box sees trade one objective for another."""

import pyomo.environ as pyo
import pytest
from kit import solve

from pyomo_blackbox import ExternalBlackBox


def plant(most_bought=1):
    m = pyo.ConcreteModel()
    m.x, m.bought = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, most_bought))
    m.box = ExternalBlackBox(function=lambda x: (1 - x) ** 2, inputs=[m.x])
    m.cost = pyo.Objective(expr=m.x + m.bought)
    m.gain = pyo.Objective(expr=m.bought / 2 - m.box.output, sense=pyo.maximize)
    return m


def test_no_simulated_point_can_be_completed_to_beat_the_front():
    m = plant()
    rows = [{"x": x, "box.output": (1 - x) ** 2} for x in (1, 0.98, 0.9, 0.5, 0.1, 0, 0.75)]
    found = solve(m, objectives=[m.cost, m.gain], initial_data=rows, max_evals=1).blackbox
    for record in found.front:
        cost = record.objectives["cost"]
        affordable = [x for r in found.history if (x := r.inputs["x"]) <= cost + 1e-9]
        best = max(min(cost - x, 1) / 2 - (1 - x) ** 2 for x in affordable)
        assert record.objectives["gain"] == pytest.approx(best, abs=0.005)


def test_a_later_objective_that_is_unbounded_is_named():
    m = plant(most_bought=None)
    found = solve(m, objectives=[m.cost, m.gain], max_evals=9).blackbox
    assert (found.stop_reason, found.n_evals, found.best) == ("unbounded", 1, None)
    assert "'gain' is unbounded" in found.message and not found.front
