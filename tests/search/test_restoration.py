import math
import re

import pyomo.environ as pyo
import pytest
from kit import assert_true_and_feasible, solve
from scipy.optimize import brentq, minimize_scalar

from pyomo_blackbox import ExternalBlackBox

FEED, RETURNED = 4e5, 0.9


def unreacted(flow, volume):
    return flow * math.exp(-volume * FEED / flow)


def cost(flow, volume):
    return volume + 8 * flow / FEED


def loop(spoil=lambda value: value):
    """A tubular reactor whose unreacted feed comes back, with flows in kilograms an hour."""
    m = pyo.ConcreteModel()
    m.flow, m.volume = pyo.Var(bounds=(FEED, 10 * FEED)), pyo.Var(bounds=(0.1, 8))
    m.tube = ExternalBlackBox(function=lambda *x: spoil(unreacted(*x)), inputs=[m.flow, m.volume])
    m.mixer = pyo.Constraint(expr=m.flow == FEED + RETURNED * m.tube.output)
    m.cost = pyo.Objective(expr=cost(m.flow, m.volume))
    return m


@pytest.fixture(scope="module")
def cheapest():
    def closed(volume):
        flow = brentq(lambda f: FEED + RETURNED * unreacted(f, volume) - f, FEED, 10 * FEED)
        return cost(flow, volume)

    return minimize_scalar(closed, bounds=(0.1, 8)).fun


@pytest.mark.parametrize("seed", range(3))
def test_a_loop_with_large_flows_is_closed_at_the_optimum(seed, cheapest):
    m = loop()
    found = solve(m, "blackbox", max_evals=25, seed=seed, target=1.0001 * cheapest).blackbox
    assert found.stop_reason == "target"
    assert_true_and_feasible(m)


@pytest.mark.parametrize(("solver", "budget"), [("blackbox", 11), ("rbfopt", 24), ("sgo", 24)])
def test_the_last_calls_close_the_loop(solver, budget):
    m = loop()
    assert solve(m, solver, max_evals=budget).blackbox.best is not None
    assert_true_and_feasible(m)


def test_outputs_printed_with_six_digits_still_close(cheapest):
    m = loop(lambda value: float(f"{value:.6g}"))
    found = solve(m, "blackbox", max_evals=30, target=1.001 * cheapest).blackbox
    assert found.stop_reason == "target"
    assert_true_and_feasible(m)


def test_a_loosely_converged_simulator_is_named_with_a_tolerance_that_works(cheapest):
    def loosely(value):
        return value + 0.02 * math.sin(1e9 * value)

    found = solve(loop(loosely), "blackbox", max_evals=30).blackbox
    assert found.best is None
    tolerance = float(re.search(r"set feasibility_tol=(\S+)\.", " ".join(found.notes))[1])
    assert 1e-3 <= tolerance <= 1
    again = solve(loop(loosely), "blackbox", max_evals=30, feasibility_tol=tolerance).blackbox
    assert again.best.objective == pytest.approx(cheapest, rel=1e-3)
    assert "feasibility_tol" not in " ".join(again.notes)


def test_a_loop_that_cannot_close_is_not_blamed_on_precision():
    m = loop()
    m.flow.setub(1.0001 * FEED)
    found = solve(m, "blackbox", max_evals=25).blackbox
    assert found.best is None and "precise" not in " ".join(found.notes)
