"""A smooth, expensive design with ``sgo``: the temperature profile of a batch reactor.

A turns into B, and B into waste. The second reaction gains more from heat, so the best batch
starts hot and cools down.
"""

import numpy as np
import pyomo.environ as pyo
from scipy.integrate import solve_ivp

from pyomo_blackbox import ExternalBlackBox

HOURS = np.array([0, 0.1, 0.4, 1.0])


def yield_of_b(temperatures: np.ndarray) -> float:
    """The fraction of B after one hour, with the temperature linear between the set points."""

    def rates(hour, c):
        kelvin = np.interp(hour, HOURS, temperatures)
        formed = 4000 * np.exp(-2500 / kelvin) * c[0] ** 2
        return -formed, formed - 620_000 * np.exp(-5000 / kelvin) * c[1]

    return solve_ivp(rates, (0, 1), (1, 0), rtol=1e-7, atol=1e-9).y[1, -1]


def main() -> None:
    m = pyo.ConcreteModel()
    m.temperature = pyo.Var(HOURS.tolist(), bounds=(298, 398))
    m.batch = ExternalBlackBox(function=yield_of_b, inputs=m.temperature)
    m.product = pyo.Objective(expr=m.batch.output, sense=pyo.maximize)
    print(pyo.SolverFactory("sgo").solve(m, max_evals=75).blackbox)


if __name__ == "__main__":
    main()
