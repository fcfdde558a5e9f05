"""A noisy discrete choice with ``idone``: the buffers of a production line.

Seven machines work in series with random processing times. Each slot of a buffer between two of
them costs money, and keeps a slow job from blocking the machines before it.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

MEAN_MINUTES = np.array([0.6, 0.9, 1.0, 0.7, 1.0, 0.8, 0.5])
JOBS = 400
RANDOM = np.random.default_rng(0)


def jobs_an_hour(slots: np.ndarray) -> float:
    """A job leaves a machine when it is done and there is room behind the machine."""
    room = [*(slots + 1).tolist(), JOBS + 1]
    left = [[0.0] for _ in range(len(MEAN_MINUTES) + 1)]
    for job, minutes in enumerate(
        RANDOM.exponential(MEAN_MINUTES, (JOBS, len(MEAN_MINUTES))).tolist(), 1
    ):
        clock = 0.0
        for machine, needed in enumerate(minutes):
            done = max(clock, left[machine][-1]) + needed
            clock = max(done, left[machine + 1][max(job - room[machine], 0)])
            left[machine].append(clock)
    return 60 * JOBS / clock


def main() -> None:
    m = pyo.ConcreteModel()
    m.slots = pyo.Var(range(len(MEAN_MINUTES) - 1), domain=pyo.Integers, bounds=(0, 8))
    m.line = ExternalBlackBox(function=jobs_an_hour, inputs=m.slots, noisy=True)
    m.floor_space = pyo.Constraint(expr=sum(m.slots.values()) <= 20)
    m.profit = pyo.Objective(expr=m.line.output - 0.5 * sum(m.slots.values()), sense=pyo.maximize)
    print(pyo.SolverFactory("idone").solve(m, max_evals=200).blackbox)


if __name__ == "__main__":
    main()
