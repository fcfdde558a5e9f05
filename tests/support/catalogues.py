"""Small models with choices, whose optima are known by enumeration."""

import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

SIZES = [0.15, 0.05, 0.4, 0.1, 0.25]
PRICES = dict(zip(SIZES, [4, 1, 12, 2, 7]))


def pressure_drop(first, second):
    return 1e-3 / first**3 + 4e-4 / second**3


def cheapest_pipes(most_drop=1.0):
    pairs = [(a, b) for a in SIZES for b in SIZES if pressure_drop(a, b) <= most_drop]
    return min(pairs, key=lambda pair: PRICES[pair[0]] + PRICES[pair[1]])


def pipes_by_binaries(tied, function=pressure_drop):
    """Two pipes in series, each chosen by binaries. This is how the stored files were made."""
    m = pyo.ConcreteModel()
    m.y = pyo.Var([0, 1], range(5), domain=pyo.Binary)
    m.one = pyo.Constraint([0, 1], rule=lambda m, i: sum(m.y[i, :]) == 1)
    sizes = [sum(size * m.y[i, k] for k, size in enumerate(SIZES)) for i in (0, 1)]
    if tied:
        m.d = pyo.Var([0, 1], bounds=(0.05, 0.4))
        m.size = pyo.Constraint([0, 1], rule=lambda m, i: m.d[i] == sizes[i])
    m.line = ExternalBlackBox(function=function, inputs=list(m.d.values()) if tied else sizes)
    m.drop = pyo.Constraint(expr=m.line.output <= 1)
    m.cost = pyo.Objective(expr=sum(PRICES[SIZES[k]] * y for (_, k), y in m.y.items()))
    return m
