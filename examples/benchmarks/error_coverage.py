"""How often the stated errors of a noisy answer cover the true values, over 100 seeded runs.

Run it with ``python examples/benchmarks/error_coverage.py``. The problem has one input, a cost with
normal noise, and an active limit on an output whose noise is skewed and grows with it.
"""

import math

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_blackbox import ExternalBlackBox

RUNS, BUDGET, LIMIT = 100, 100, 2.0


def means(x: float) -> np.ndarray:
    return np.array([(x - 1.5) ** 2, math.exp(x)])


def run(seed: int) -> tuple[np.ndarray, int, bool]:
    """Each output's miss in stated errors, the calls in its mean, and whether the limit holds."""
    rng = np.random.default_rng([seed, 1])

    def simulate(x: float) -> tuple[float, float]:
        cost, load = means(x)
        return rng.normal(cost, 0.05), load * rng.lognormal(-0.02, 0.2)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.box = ExternalBlackBox(function=simulate, inputs=[m.x], outputs=["cost", "load"], noisy=True)
    m.limit = pyo.Constraint(expr=m.box.outputs["load"] <= LIMIT)
    m.cost = pyo.Objective(expr=m.box.outputs["cost"])
    found = pyo.SolverFactory("blackbox").solve(m, max_evals=BUDGET, seed=seed).blackbox
    truth = means(m.x.value)
    errors = [found.standard_error, found.output_errors[m.box.outputs["load"].name]]
    misses = np.abs(list(found.best.outputs.values()) - truth) / errors
    return misses, found.n_replications, truth[1] <= LIMIT


def main() -> None:
    misses, counts, holds = map(np.array, zip(*map(run, range(RUNS))))
    for width in (1, 2):
        claimed = np.mean(2 * stats.t.cdf(width, counts - 1) - 1)
        cost, load = (misses <= width).mean(axis=0)
        print(f"Within {width}: objective {cost:.2f}, output {load:.2f}, claimed {claimed:.2f}")
    print(f"The true limit holds in {holds.sum()} of {RUNS} runs.")


if __name__ == "__main__":
    main()
