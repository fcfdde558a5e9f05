import math

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import bowl, box_model, solve


def test_a_curved_valley():
    m = box_model(lambda x, y: 100 * (y - x * x) ** 2 + (1 - x) ** 2, [(-2, 2), (-1, 3)])
    assert solve(m, "blackbox", max_evals=90, target=1e-5).blackbox.stop_reason == "target"


def test_an_optimum_on_the_edge_of_a_failing_region():
    m = box_model(lambda x, y: bowl(x, y) if x + y < -0.9 else None)
    solve(m, "blackbox", max_evals=90)
    assert pyo.value(m.cost) == pytest.approx(1 + 0.6**2 / 1.5, abs=5e-3)


def test_undeclared_noise_is_not_chased():
    m = box_model(lambda x, y: bowl(x, y) + 1e-3 * math.sin(1e7 * (x + 3 * y)))
    solve(m, "blackbox", max_evals=90)
    calls, answer = np.array(m.simulator.calls), [x.value for x in m.x.values()]
    assert bowl(*answer) < 1.003
    assert (np.abs(calls - answer).max(axis=1) < 1e-3).mean() < 1 / 3


@pytest.mark.parametrize(("budget", "share"), [(30, 1 / 3), (200, 1 / 2)])
def test_the_papers_method_keeps_its_share(budget, share):
    m = box_model(lambda x, y: math.sin(9 * x) * math.cos(7 * y) + bowl(x, y))
    steps = [record.step for record in solve(m, "pbnb", max_evals=budget).blackbox.history]
    assert share * budget <= sum(not step.startswith("refinement") for step in steps) < budget


def test_what_a_converged_method_leaves_goes_to_refinement():
    alone = solve(box_model(), "sgo", max_evals=120, refine=False).blackbox
    both = solve(box_model(), "sgo", max_evals=120).blackbox
    assert alone.n_evals < 100 < both.n_evals
