"""Size two simulated tanks in series, the second fed by the first, under a capital budget.

A turns into the product B, and B decays. The best outlet concentration of B is 0.38881; a single
tank gives the local optima 0.3881 and 0.3746.
"""

import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

FORMATION, DECAY = 0.09755988, 0.0391908


def stirred_tank(volume, a_in, b_in, formation, decay):
    a = a_in / (1 + formation * volume)
    return {"A": a, "B": (b_in + a_in - a) / (1 + decay * volume)}


def first_tank(volume):
    return stirred_tank(volume, 1, 0, FORMATION, DECAY)


def second_tank(volume, inlet):
    return stirred_tank(volume, *inlet, 0.99 * FORMATION, 0.9 * DECAY)["B"]


def build_model():
    m = pyo.ConcreteModel()
    m.species = pyo.Set(initialize=["A", "B"])
    m.volume = pyo.Var([1, 2], bounds=(1e-5, 16))
    m.transfer = pyo.Var(m.species, bounds=(0, 1))

    m.first = ExternalBlackBox(function=first_tank, inputs=[m.volume[1]], outputs=m.species)
    m.second = ExternalBlackBox(function=second_tank, inputs=[m.volume[2], m.transfer])

    m.capital = pyo.Constraint(expr=pyo.sqrt(m.volume[1]) + pyo.sqrt(m.volume[2]) <= 4)
    m.pipe = pyo.Constraint(m.species, rule=lambda m, j: m.transfer[j] == m.first.outputs[j])
    m.product = pyo.Objective(expr=m.second.output, sense=pyo.maximize)
    return m


def main():
    m = build_model()
    results = pyo.SolverFactory("blackbox").solve(m, max_evals=60)
    print(results.blackbox)


if __name__ == "__main__":
    main()
