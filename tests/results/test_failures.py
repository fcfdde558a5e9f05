import sys

import pyomo.environ as pyo
from kit import solve

from pyomo_blackbox import Command, ExternalBlackBox


def test_a_commands_failures_are_counted_by_cause_and_not_by_directory(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    command = Command([sys.executable, "-S", "-c", "raise SystemExit(7)"], directory=tmp_path)
    m.box = ExternalBlackBox(function=command, inputs=m.x)
    m.cost = pyo.Objective(expr=m.box.output)
    found = solve(m, max_evals=4).blackbox
    [line] = [line for line in str(found).splitlines() if " x CommandError" in line]
    assert line.startswith("  4 x ") and line.endswith(found.history[0].directories["box"])
