"""Choose which units of a process to build, with binaries that no simulator sees.

Unit 1 turns B into the product C. B is bought, or made from A in the simulated units 2 and 3.
Only the two feeds are searched; the binaries are solved for exactly. The best profit is 1.9231.
"""

from math import log1p

import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

CAPACITY = 5
FIXED_COST = {1: 3.5, 2: 1.0, 3: 1.5}
RUNNING_COST = {2: 1.0, 3: 1.2}


def make_b(feeds):
    return {2: log1p(feeds[0]), 3: 1.2 * log1p(feeds[1])}


def build_model():
    m = pyo.ConcreteModel()
    m.units = pyo.Set(initialize=[1, 2, 3])
    m.makers = pyo.Set(initialize=[2, 3])
    m.feed_a = pyo.Var(m.makers, bounds=(0, CAPACITY))
    m.bought_b = pyo.Var(bounds=(0, CAPACITY))
    m.built = pyo.Var(m.units, domain=pyo.Binary)

    m.plant = ExternalBlackBox(function=make_b, inputs=m.feed_a, outputs=m.makers)
    made_b = m.plant.outputs
    m.total_b = pyo.Expression(expr=m.bought_b + sum(made_b[u] for u in m.makers))
    m.product = pyo.Expression(expr=0.9 * m.total_b)

    m.demand = pyo.Constraint(expr=m.product <= 1)
    m.converter_built = pyo.Constraint(expr=m.total_b <= CAPACITY * m.built[1])
    m.maker_built = pyo.Constraint(m.makers, rule=lambda m, u: m.feed_a[u] <= CAPACITY * m.built[u])

    fixed = sum(FIXED_COST[u] * m.built[u] for u in m.units)
    making = sum(1.8 * m.feed_a[u] + RUNNING_COST[u] * made_b[u] for u in m.makers)
    m.profit = pyo.Objective(
        expr=11 * m.product - 7 * m.bought_b - making - fixed, sense=pyo.maximize
    )
    return m


def main():
    m = build_model()
    results = pyo.SolverFactory("blackbox").solve(m, max_evals=40)
    print(results.blackbox)
    print("Build units", [u for u in m.units if m.built[u].value > 0.5])


if __name__ == "__main__":
    main()
