"""Answers, verdicts and overhead on superstructures whose optima are found without our search.

    python examples/benchmarks/superstructures.py [MODEL ...] [--seeds 0 1 2]

A run on a large model has 150 points, and ends within 0.2 % of the optimum. One on a small model
has no budget and no target, and is right within 0.1 %.
"""

import argparse
import itertools
import time

import numpy as np
import pyomo.environ as pyo
from models import large_superstructures, random_superstructures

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


LARGE = {"product_grade": by_scip, "heat_recovery": by_ranking, "column": by_enumeration}
SMALL = {
    "blend": random_superstructures.Blend,
    "sections": random_superstructures.Sections,
    "loop": random_superstructures.Loop,
}


def run_large(name: str, seed: int, optimum: float) -> str:
    m, began = getattr(large_superstructures, name)(seed), time.process_time()
    target = optimum + 2e-3 * abs(optimum)
    found = pyo.SolverFactory("blackbox").solve(m, max_evals=150, target=target, seed=seed).blackbox
    seconds = (time.process_time() - began) / found.n_evals
    gap = (found.best.objective - optimum) / abs(optimum) if found.best else float("inf")
    return f"{name}, seed {seed}: {gap:.2%} off after {found.n_evals} points of {seconds:.2f} s"


def run_small(name: str, seed: int) -> str:
    case = SMALL[name](seed)
    optimum = min(case.costs().values())
    found = pyo.SolverFactory("blackbox").solve(case.model(), seed=seed).blackbox
    right = (r.index + 1 for r in found.history if r.feasible and r.objective <= 1.001 * optimum)
    answer = f"right after {first}" if (first := next(right, 0)) else "WRONG"
    return f"{name}, seed {seed}: {answer}, {found.stop_reason.value} after {found.n_evals} points"


def find_optimum(name: str, seed: int) -> float:
    m = getattr(large_superstructures, name)(seed, simulated=False)
    return LARGE[name](m)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*SMALL, *LARGE]
    parser.add_argument("models", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    arguments = parser.parse_args()
    for name, seed in itertools.product(arguments.models, arguments.seeds):
        is_small = name in SMALL
        line = (
            run_small(name, seed) if is_small else run_large(name, seed, find_optimum(name, seed))
        )
        print(line, flush=True)
