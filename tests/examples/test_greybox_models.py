import importlib

import pyomo.environ as pyo
import pytest
from benchmarks.suites import OPTIMA

from pyomo_blackbox import ExternalBlackBox


def worst_violation(m):
    rows = m.component_data_objects(pyo.Constraint, active=True)
    slacks = [row.slack() for row in rows]
    for var in m.component_data_objects(pyo.Var, descend_into=False):
        slacks += [var.value - var.lb, var.ub - var.value]
        if var.is_integer():
            slacks.append(-abs(var.value - round(var.value)))
    return -min(slacks)


@pytest.mark.parametrize(("name", "optimum"), OPTIMA["greybox"].items())
def test_the_known_optimum_is_reached_and_holds_when_simulated_again(name, optimum):
    m = importlib.import_module(f"greybox.{name}").build_model()
    assert all(var.value is None for var in m.component_data_objects(pyo.Var))
    objective = next(m.component_data_objects(pyo.Objective))
    target = optimum * (1.001 if objective.is_minimizing() else 0.999)

    pyo.SolverFactory("blackbox").solve(m, max_evals=200, target=target)

    for block in m.component_objects(pyo.Block):
        if isinstance(block, ExternalBlackBox):
            block.evaluate()
    assert worst_violation(m) <= 1e-5
    assert pyo.value(objective) == pytest.approx(optimum, rel=0.001)
