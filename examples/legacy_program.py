"""Optimize a program that says little: a pass/fail flag, 1e+20, nan, and a cost that jumps.

The program rates a solvent recovery column in an existing shell, by the shortcut method of Fenske,
Underwood and Gilliland. It has the habits of old plant codes, and the model declares none of them:

- It says whether the column floods, as 0 or 1, and not by how much. The best design nearly does.
- Below the minimum reflux it cannot finish, and prints 1e+20 for the cost.
- It prints nan for the condenser's area if the vapour is colder than the cooling water's outlet.
- It rounds the number of trays up, so the cost jumps.
"""

import sys
import tempfile
from pathlib import Path

import pyomo.environ as pyo

from pyomo_blackbox import Command, ExternalBlackBox

PROGRAM = """
import math, sys

FEED, Z, TOP = 100.0, 0.45, 0.99  # kmol/h, and the solvent's fractions in feed and distillate


def rate(reflux, pressure, recovery, preheat):
    distillate = FEED * Z * recovery / TOP
    bottom = FEED * Z * (1 - recovery) / (FEED - distillate)
    vapour = (reflux + 1) * distillate
    floods = int(vapour / math.sqrt(pressure) > 125)

    boils_at = 1 / (1 / 338 - math.log(pressure) / 4300)
    area = math.nan
    if boils_at > 318:  # The water is warmed from 303 K to 318 K.
        area = 12 * vapour * math.log((boils_at - 303) / (boils_at - 318)) / 15

    alpha = 2.5 * pressure**-0.2
    low, high = 1.0, alpha
    for _ in range(50):
        root = (low + high) / 2
        is_above = alpha * Z / (alpha - root) + (1 - Z) / (1 - root) > preheat
        low, high = (low, root) if is_above else (root, high)
    least_reflux = alpha * TOP / (alpha - root) + (1 - TOP) / (1 - root) - 1
    x = (reflux - least_reflux) / (reflux + 1)
    if x < 0.01:
        return 1e20, area, floods

    least_stages = math.log(TOP / (1 - TOP) * (1 - bottom) / bottom) / math.log(alpha)
    y = 1 - math.exp((1 + 54.4 * x) / (11 + 117.2 * x) * (x - 1) / math.sqrt(x))
    trays = math.ceil((least_stages + y) / (1 - y) / 0.7)
    steam = 2.4 * (vapour - preheat * FEED) + 1.1 * preheat * FEED
    lost_solvent = 60 * FEED * Z * (1 - recovery)
    return steam + 6 * trays + lost_solvent, area, floods


if __name__ == "__main__":
    print("COST = %g\\nAREA = %g\\nFLOODS = %d" % rate(*map(float, sys.argv[1:])))
"""


def build_model(folder):
    (folder / "column.py").write_text(PROGRAM)
    program = Command([sys.executable, "-S", "-I", folder / "column.py"], directory=folder)

    m = pyo.ConcreteModel()
    m.reflux = pyo.Var(bounds=(1, 4), initialize=3)
    m.pressure = pyo.Var(bounds=(0.3, 3), initialize=2.5)  # bar
    m.recovery = pyo.Var(bounds=(0.9, 0.999), initialize=0.95)
    m.preheat = pyo.Var(bounds=(0, 0.8), initialize=0.1)  # The share of the feed that is vapour.
    m.column = ExternalBlackBox(
        function=program,
        inputs=[m.reflux, m.pressure, m.recovery, m.preheat],
        outputs=["COST", "AREA", "FLOODS"],
    )
    m.no_flooding = pyo.Constraint(expr=m.column.outputs["FLOODS"] <= 0)
    m.condenser_fits = pyo.Constraint(expr=m.column.outputs["AREA"] <= 80)  # m2
    m.cost = pyo.Objective(expr=m.column.outputs["COST"])  # k$ a year
    return m


def main():
    with tempfile.TemporaryDirectory() as folder:
        m = build_model(Path(folder))
        results = pyo.SolverFactory("blackbox").solve(m, max_evals=100)
    print(results.blackbox)
    return results


if __name__ == "__main__":
    main()
