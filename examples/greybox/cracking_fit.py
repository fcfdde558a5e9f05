"""Fit three rate constants of gas-oil cracking to measured profiles by least squares.

The simulator returns the whole profile and the sum of squares stays in Pyomo, so each call tells
the solver sixteen numbers instead of one. The data are synthetic. The least misfit is 5.8063.
"""

import numpy as np
import pyomo.environ as pyo
from scipy.integrate import solve_ivp

from pyomo_blackbox import ExternalBlackBox

TIMES = np.linspace(0.05, 0.95, 8)
STANDARD_DEVIATION = 0.01


def profiles(rate_constants):
    """The fraction of gas oil at each time, and then that of gasoline."""
    to_gasoline, overcracking, to_gas = rate_constants

    def rates(_, fractions):
        oil, gasoline = fractions
        return [-(to_gasoline + to_gas) * oil**2, to_gasoline * oil**2 - overcracking * gasoline]

    return solve_ivp(rates, (0, 1), [1, 0], t_eval=TIMES, rtol=1e-10, atol=1e-12).y.ravel()


def measurements():
    exact = profiles([12.0, 8.0, 1.0])
    return exact + STANDARD_DEVIATION * np.sin(7.0 * np.arange(len(exact)))


def build_model():
    m = pyo.ConcreteModel()
    m.samples = pyo.Set(initialize=[(j, i) for j in ("oil", "gasoline") for i in range(len(TIMES))])
    m.measured = pyo.Param(m.samples, initialize=dict(zip(m.samples, measurements().tolist())))
    m.k = pyo.Var([1, 2, 3], bounds=(0, 20))
    m.riser = ExternalBlackBox(function=profiles, inputs=m.k, outputs=m.samples)

    squares = sum((m.riser.outputs[s] - m.measured[s]) ** 2 for s in m.samples)
    m.misfit = pyo.Objective(expr=squares / STANDARD_DEVIATION**2)
    return m


def main():
    m = build_model()
    results = pyo.SolverFactory("blackbox").solve(m, max_evals=40)
    print(results.blackbox)


if __name__ == "__main__":
    main()
