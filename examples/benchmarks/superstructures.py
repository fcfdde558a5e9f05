"""Points to the optimum, and the solver's overhead, on large superstructures.

    python examples/benchmarks/superstructures.py [MODEL ...] [--seeds 0 1 2]

The optimum is found without our search. A run has 150 points, and is solved within 0.2 %.
"""

import argparse
import itertools
import time

import numpy as np
import pyomo.environ as pyo
from models import large_superstructures

from pyomo_blackbox import solve_block


def by_scip(m: pyo.ConcreteModel) -> float:
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(m))
    return pyo.value(m.cost)


def by_ranking(m: pyo.ConcreteModel) -> float:
    """At each temperature, build the six exchangers that save most."""
    cold, transfer, fixed = np.array(m.data).T[:, :, None]
    areas, times = np.linspace(0.1, 5, 500), np.linspace(0.5, 4, 200).tolist()

    def cost(T: float) -> float:
        savings = 3 * (T - cold) * (1 - np.exp(-transfer * areas)) - fixed - 0.8 * areas**0.7
        reactor = min(8 * t - 150 * large_superstructures.reactor_yield(T, t) for t in times)
        return 18 * T + reactor - np.sort(savings.max(axis=1).clip(0))[-6:].sum()

    return min(map(cost, np.linspace(1, 3, 200).tolist()))


def by_enumeration(m: pyo.ConcreteModel) -> float:
    """Solve the column with each number of trays in each section that can meet the purity."""
    costs, trays = [], list(m.tray)
    sections = trays[: len(trays) // 2], trays[len(trays) // 2 :]
    m.order.deactivate()
    too_few: list[tuple[int, ...]] = []
    for counts in itertools.product(*(range(len(each), -1, -1) for each in sections)):
        if any(min(np.subtract(other, counts)) >= 0 for other in too_few):
            continue
        flowsheet = m.clone()
        for section, count in zip(sections, counts):
            for place, t in enumerate(section):
                flowsheet.tray[t].indicator_var.fix(place < count)
                flowsheet.gap[t].indicator_var.fix(place >= count)
        pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(flowsheet)
        if pyo.check_optimal_termination(solve_block(flowsheet, time_limit=3)):
            costs.append(pyo.value(flowsheet.cost))
        else:
            too_few.append(counts)
    return min(costs)


MODELS = {"product_grade": by_scip, "heat_recovery": by_ranking, "column": by_enumeration}


def run(name: str, seed: int, optimum: float) -> str:
    m, began = getattr(large_superstructures, name)(seed), time.process_time()
    target = optimum + 2e-3 * abs(optimum)
    found = pyo.SolverFactory("blackbox").solve(m, max_evals=150, target=target, seed=seed).blackbox
    seconds = (time.process_time() - began) / found.n_evals
    gap = (found.best.objective - optimum) / abs(optimum) if found.best else float("inf")
    return f"{name}, seed {seed}: {gap:.2%} off after {found.n_evals} points of {seconds:.2f} s"


def find_optimum(name: str, seed: int) -> float:
    m = getattr(large_superstructures, name)(seed, simulated=False)
    return MODELS[name](m)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    arguments = parser.parse_args()
    for name, seed in itertools.product(arguments.models, arguments.seeds):
        print(run(name, seed, find_optimum(name, seed)), flush=True)
