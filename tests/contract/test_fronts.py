"""Every solver finds a trade-off."""

import numpy as np
import pyomo.environ as pyo
from kit import assert_true_and_feasible, box_model, solve


def test_the_front_of_two_bowls_is_the_line_between_them(solver):
    m = box_model(lambda x, y: (x * x + y * y, (x - 1) ** 2 + y * y), outputs=["a", "b"])
    m.a = pyo.Objective(expr=m.box.outputs["a"])
    m.b = pyo.Objective(expr=m.box.outputs["b"])
    found = solve(m, solver, objectives=[m.a, m.b], max_evals=20).blackbox
    a, b = np.array([[r.objectives["a"], r.objectives["b"]] for r in found.front]).T
    assert len(a) >= 8 and np.median(np.sqrt(a) + np.sqrt(b)) < 1.001
    assert a[0] < 1e-3 and b[-1] < 1e-3 and pyo.value(m.a) == a[0]
    assert len(set(m.simulator.calls)) == found.n_evals == 20
    assert_true_and_feasible(m)
