"""Our solvers as the subsolvers of Pyomo's own."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import box_model
from pyomo.contrib.multistart.reinit import strategies
from superstructures import BEST_REACTOR_COST, chosen, reactors


def test_gdpopt_enumerates_flowsheets_with_local_solves():
    m = reactors()
    m.price.bounds = m.conversion.bounds = (0, 10)
    pyo.SolverFactory("gdpopt.enumerate").solve(
        m, nlp_solver="blackbox", nlp_solver_args={"scope": "local"}, mip_solver="appsi_highs"
    )
    assert chosen(m) == {"reactor[tube]"}
    assert pyo.value(m.cost) == pytest.approx(BEST_REACTOR_COST)


class ReportingHighs:
    """Pyomo's own interface raises if it has no solution to load."""

    def available(self):
        return True

    def solve(self, model):
        results = pyo.SolverFactory("highs").solve(model, load_solutions=False)
        if pyo.check_optimal_termination(results):
            model.solutions.load_from(results)
        return results


def test_gdpopt_ric_works_with_a_mip_solver_that_reports_infeasibility(request):
    pyo.SolverFactory.register("reporting_highs")(ReportingHighs)
    request.addfinalizer(lambda: pyo.SolverFactory.unregister("reporting_highs"))
    m = reactors()
    m.price.bounds = m.conversion.bounds = (0, 10)
    pyo.SolverFactory("gdpopt.ric").solve(
        m, nlp_solver="blackbox", nlp_solver_args={"scope": "local"}, mip_solver="reporting_highs"
    )
    assert chosen(m) == {"reactor[tube]"}
    assert pyo.value(m.cost) == pytest.approx(BEST_REACTOR_COST)


def test_multistart_keeps_the_best_of_local_solves(monkeypatch):
    starts = iter([-0.4, -2.5, 1.4, 2.9])
    monkeypatch.setitem(strategies, "rand", lambda *_: next(starts))
    m = box_model(lambda x: math.sin(3 * x) + 0.1 * x, bounds=[(-3, 3)])
    m.x[0].value = 2.0
    pyo.SolverFactory("multistart").solve(
        m,
        solver="blackbox",
        solver_args={"scope": "local"},
        iterations=4,
        suppress_unbounded_warning=True,
    )
    x = np.linspace(-3, 3, 20001)
    assert pyo.value(m.cost) == pytest.approx((np.sin(3 * x) + 0.1 * x).min(), abs=1e-5)
