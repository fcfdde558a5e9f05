"""Repeat section 6.4 of Costa and Nannicini: a fast oracle with 10 % noise at a third of the cost.

Each problem of their Table 2 is solved by the paper's algorithm with and without the oracle, until
it is within 1 % of the optimum or has cost 30 (n + 1) exact calls. The run that is solved at the
lower cost wins; if neither is solved, the one with the better exact value.
"""

import argparse
import math
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.box_cases import CONTINUOUS, INTEGER, table_2

RELATIVE_NOISE, ABSOLUTE_NOISE, CHEAP_COST = 0.1, 0.01, 1 / 3


def score(name, with_oracle, seed):
    """The cost of solving, infinite if the budget ends first, and the best exact value."""
    case, rng = table_2(name), np.random.default_rng(seed)
    cost, best = 0.0, math.inf

    def exact(x):
        nonlocal cost, best
        value, cost = float(case.function(x.astype(float))), cost + 1
        best = min(best, value) if cost <= case.budget else best
        return value

    def oracle(x):
        nonlocal cost
        cost += CHEAP_COST
        relative, absolute = rng.uniform(-1, 1, 2) * (RELATIVE_NOISE, ABSOLUTE_NOISE)
        estimate = float(case.function(x.astype(float))) * (1 + relative) + absolute
        error = RELATIVE_NOISE * abs(estimate) + ABSOLUTE_NOISE
        return estimate, estimate - error, estimate + error

    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(case.lower)),
        bounds=lambda m, i: (case.lower[i], case.upper[i]),
        domain=lambda m, i: pyo.Integers if case.integer[i] else pyo.Reals,
    )
    m.box = ExternalBlackBox(
        function=exact, inputs=m.x, low_fidelity=oracle if with_oracle else None
    )
    m.objective = pyo.Objective(expr=m.box.output)
    solver = pyo.SolverFactory("rbfopt", refine=False, seed=seed, target=case.good_enough)
    solver.solve(m, max_evals=case.budget, callback=lambda record: cost >= case.budget)
    return cost if best <= case.good_enough else math.inf, best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=(CONTINUOUS + INTEGER).split())
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    wins = 0
    print(f"{'problem':<18} {'exact: cost':>12} {'value':>12} {'oracle: cost':>13} {'value':>12}")
    for name in arguments.problems:
        alone, both = (score(name, with_oracle, arguments.seed) for with_oracle in (False, True))
        wins += both < alone
        print(
            f"{name:<18} {alone[0]:>12.1f} {alone[1]:>12.5g} {both[0]:>13.1f} {both[1]:>12.5g}",
            flush=True,
        )
    print(f"The oracle wins on {wins} of {len(arguments.problems)} problems.")


if __name__ == "__main__":
    main()
