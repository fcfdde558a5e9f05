"""Repeat the Hartmann and discrete sinusoid rows of Table 1 in Zabinsky and others.

As in the paper, a run counts up to a number of points, each with all its replications: it goes on
to the end of the iteration that draws the last of them. The paper's "best value" is the lowest
noisy mean, which flatters, so the true value at that point is shown too. On the sinusoid the runs
reach single points, and end, long before that number.
"""

import argparse
import math
import random
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

HARTMANN_C = np.array([1.0, 1.2, 3.0, 3.2])
HARTMANN_A = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
HARTMANN_P = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
NOISE = 0.1
UNLIMITED = 10**7


def hartmann(x):
    return -float(HARTMANN_C @ np.exp(-(HARTMANN_A * (x - HARTMANN_P) ** 2).sum(axis=1)))


def sinusoid(steps):
    """Each variable is a whole number of steps of 30 degrees."""
    angles = [math.pi / 6 * step for step in steps.tolist()]
    return -2.5 * math.prod(map(math.sin, angles)) - math.prod(math.sin(5 * a) for a in angles)


PROBLEMS = {
    "hartmann": (hartmann, 6, (0, 1), pyo.Reals),
    "sinusoid": (sinusoid, 10, (1, 6), pyo.Integers),
}


@dataclass(frozen=True)
class Row:
    """A row of the paper's table; ``max_iterations`` is its K₀."""

    problem: str
    schedule: str
    max_iterations: int | None
    points: int
    calls: int
    best: float
    volume_ratio: float


TABLE_1 = (
    Row("hartmann", "halved", None, 10_000, 140_000, -3.21, 0.0033),
    Row("hartmann", "fixed", 20, 10_000, 130_000, -3.26, 0.0037),
    Row("sinusoid", "halved", None, 20_000, 480_000, -2.86, 1.04e-5),
    Row("sinusoid", "fixed", 100, 20_000, 250_000, -3.14, 9.83e-6),
)


def run(row, seed):
    """Points, calls, the lowest mean, the true value there, and the volume ratio."""
    function, n, bounds, domain = PROBLEMS[row.problem]
    noise, calls = random.Random(seed), defaultdict(list)
    latest, replicating = [], False

    def simulate(x):
        nonlocal latest
        latest = calls[tuple(x.tolist())]
        latest.append(function(x) * noise.gauss(1, NOISE))
        return latest[-1]

    def is_past_the_iteration(_):
        """An iteration draws its new points, then replicates them; the next draws again."""
        nonlocal replicating
        is_new = len(latest) == 1
        has_ended = is_new and replicating and len(calls) > row.points
        replicating = not is_new
        return has_ended

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=bounds, domain=domain)
    m.box = ExternalBlackBox(function=simulate, inputs=m.x, noisy=True)
    m.objective = pyo.Objective(expr=m.box.output)
    results = pyo.SolverFactory("pbnb").solve(
        m,
        refine=False,
        seed=seed,
        max_evals=UNLIMITED,
        callback=is_past_the_iteration,
        alpha_schedule=row.schedule,
        max_iterations=row.max_iterations,
    )
    level_set = results.blackbox.level_set
    counted = dict(list(calls.items())[: row.points])
    best = min(counted, key=lambda point: np.mean(counted[point]))
    true = function(np.array(best))
    n_calls = sum(map(len, counted.values()))
    return len(counted), n_calls, np.mean(counted[best]), true, level_set.volume_ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="runs of each row (the paper: 100)")
    seeds = range(parser.parse_args().seeds)
    print("problem   α       source  points   calls  lowest mean  true value  volume ratio")
    for row in TABLE_1:
        points, calls, lowest, true, ratio = np.mean([run(row, seed) for seed in seeds], axis=0)
        label = f"{row.problem:9} {row.schedule:7}"
        print(f"{label} paper  {row.points:7d} {row.calls:7d} {row.best:12.2f}", end="")
        print(f"{row.volume_ratio:26.2e}")
        print(f"{label} here   {points:7.0f} {calls:7.0f} {lowest:12.2f}{true:12.2f}{ratio:14.2e}")


if __name__ == "__main__":
    main()
