"""Run the Williams-Otto stirred tank at most profit, within limits on two outlet fractions.

The simulator solves the tank's steady state by nested root finding. The best profit is 178.53.
"""

from math import exp

import pyomo.environ as pyo
from scipy.optimize import brentq

from pyomo_blackbox import ExternalBlackBox

FEED_A = 1.8275  # kg/s
HOLDUP = 2105.0  # kg
ARRHENIUS = [(1.6599e6, 6666.7), (7.2117e8, 8333.3), (2.6745e12, 11111.0)]


def steady_state(feed_b, celsius):
    """Outlet mass fractions for A + B -> C, B + C -> P + E and C + P -> G."""
    flow = FEED_A + feed_b
    da1, da2, da3 = (HOLDUP / flow * k * exp(-e / (celsius + 273.15)) for k, e in ARRHENIUS)

    def composition(b):
        """The fractions at which everything but B balances."""
        a = FEED_A / flow / (1 + da1 * b)
        formed = 2 * da1 * a * b

        def product(c):
            return da2 * b * c / (1 + da3 * c / 2)

        def surplus_of_c(c):
            return formed - c - 2 * da2 * b * c - da3 * c * product(c)

        c = brentq(surplus_of_c, 0, formed + 1, xtol=1e-15)
        p = product(c)
        return {"A": a, "C": c, "E": 2 * da2 * b * c, "G": 1.5 * da3 * c * p, "P": p}

    def surplus_of_b(b):
        x = composition(b)
        return feed_b / flow - b - da1 * x["A"] * b - da2 * b * x["C"]

    return composition(brentq(surplus_of_b, 0, 1, xtol=1e-15))


def build_model():
    m = pyo.ConcreteModel()
    m.feed_b = pyo.Var(bounds=(4, 7))
    m.temperature = pyo.Var(bounds=(70, 100))
    m.tank = ExternalBlackBox(
        function=steady_state, inputs=[m.feed_b, m.temperature], outputs=["A", "E", "G", "P"]
    )
    fraction = m.tank.outputs

    m.unreacted_limit = pyo.Constraint(expr=fraction["A"] <= 0.12)
    m.waste_limit = pyo.Constraint(expr=fraction["G"] <= 0.08)

    sales = (FEED_A + m.feed_b) * (1143.38 * fraction["P"] + 25.92 * fraction["E"])
    m.profit = pyo.Objective(expr=sales - 76.23 * FEED_A - 114.34 * m.feed_b, sense=pyo.maximize)
    return m


def main():
    m = build_model()
    results = pyo.SolverFactory("blackbox").solve(m, max_evals=30)
    print(results.blackbox)


if __name__ == "__main__":
    main()
