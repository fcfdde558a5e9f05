"""Superstructures with many disjunctions, or many equations. Each seed draws other data.

With ``simulated=False`` the black box's function is written as algebra, to find the optimum.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import ExternalBlackBox


def attach(block, function, inputs, output, simulated):
    if simulated:
        block.unit = ExternalBlackBox(function=function, inputs=inputs, outputs=output)
    else:
        block.equation = pyo.Constraint(expr=output == function(*inputs))


def product_grade(seed, simulated=True, customers=25, properties=4):
    """One grade is made, and sold to each customer whose specification it meets."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(properties), bounds=(0, 1))
    m.making = pyo.Var(bounds=(0, 100))
    cheapest, steepness = rng.random(properties).tolist(), rng.uniform(2, 8, properties).tolist()

    def cost(*x):
        return 1 + sum(
            s * (v - c) ** 2 + 0.3 * pyo.exp(v) for v, c, s in zip(x, cheapest, steepness)
        )

    attach(m, cost, list(m.x.values()), m.making, simulated)
    m.sold, m.lost = Disjunct(range(customers)), Disjunct(range(customers))
    for k in m.sold:
        ideal, weights = rng.random(properties).tolist(), rng.uniform(0.3, 3, properties).tolist()
        miss = sum(w * (v - c) ** 2 for v, c, w in zip(m.x.values(), ideal, weights))
        m.sold[k].specification = pyo.Constraint(expr=miss <= rng.uniform(0.15, 0.4))
    m.customer = Disjunction(range(customers), rule=lambda m, k: [m.sold[k], m.lost[k]])
    sales = sum(rng.uniform(0.5, 2) * each.binary_indicator_var for each in m.sold.values())
    m.cost = pyo.Objective(expr=m.making - sales - 10)
    return m


def reactor_yield(T, time):
    return (1 - pyo.exp(-0.6 * T * time)) * pyo.exp(-0.02 * T**2 * time)


def heat_recovery(seed, simulated=True, exchangers=25):
    """Each optional exchanger recovers heat from the stream that a simulated reactor makes.

    At most six are built, and the rest of the duty is bought.
    """
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.T, m.time = pyo.Var(bounds=(1, 3)), pyo.Var(bounds=(0.5, 4))
    m.made = pyo.Var(bounds=(0, 1))
    attach(m, reactor_yield, [m.T, m.time], m.made, simulated)
    m.heat = pyo.Var(range(exchangers), bounds=(0, 3))
    m.price = pyo.Var(range(exchangers), bounds=(0, 20))
    m.data = rng.uniform([0, 0.2, 0.3], [0.9, 1, 1.5], (exchangers, 3)).tolist()
    m.built, m.absent = Disjunct(range(exchangers)), Disjunct(range(exchangers))
    for k, built in m.built.items():
        built.area = pyo.Var(bounds=(0.1, 5))
        cold, transfer, fixed = m.data[k]
        duty = (m.T - cold) * (1 - pyo.exp(-transfer * built.area))
        built.duty = pyo.Constraint(expr=m.heat[k] == duty)
        built.bill = pyo.Constraint(expr=m.price[k] == fixed + 0.8 * built.area**0.7)
        m.absent[k].nothing = pyo.Constraint(range(2), rule={0: m.heat[k] == 0, 1: m.price[k] == 0})
    m.exchanger = Disjunction(range(exchangers), rule=lambda m, k: [m.built[k], m.absent[k]])
    m.few = pyo.LogicalConstraint(expr=pyo.atmost(6, [d.indicator_var for d in m.built.values()]))
    m.bought = pyo.Var(bounds=(0, 30))
    m.balance = pyo.Constraint(expr=m.bought + sum(m.heat.values()) == 6 * m.T)
    m.cost = pyo.Objective(expr=sum(m.price.values()) + 3 * m.bought + 8 * m.time - 150 * m.made)
    return m


def column(seed, simulated=True, trays=32, optional=6, components=6):
    """A column whose sections each have optional trays, and whose reboiler is simulated.

    Each tray has three nonlinear equations a component.
    """
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    volatility = (
        1.35 ** np.arange(components)[::-1] * rng.uniform(0.97, 1.03, components)
    ).tolist()
    feed, middle, half = 1 / components, trays // 2, components // 2
    m.t, m.c = pyo.RangeSet(0, trays - 1), pyo.RangeSet(0, components - 1)
    m.x, m.y = (pyo.Var(m.t, m.c, bounds=(0, 1), initialize=feed) for _ in range(2))
    m.down, m.up = (pyo.Var(m.t, m.c, bounds=(0, 12), initialize=0.5) for _ in range(2))
    m.boilup, m.steam = pyo.Var(bounds=(1, 8), initialize=3), pyo.Var(bounds=(0, 100))
    attach(m, lambda boilup: 0.5 * boilup**1.4, [m.boilup], m.steam, simulated)
    lower, upper = range(2, 2 + optional), range(middle + 2, middle + 2 + optional)
    m.tray, m.gap = Disjunct([*lower, *upper]), Disjunct([*lower, *upper])
    m.balances = pyo.ConstraintList()
    for t in m.t:
        liquid = 0.5 if t == 0 else m.boilup + (0.5 if t <= middle else -0.5)
        mean = sum(a * m.x[t, c] for c, a in enumerate(volatility))
        for c in m.c:
            above = m.down[t + 1, c] if t < trays - 1 else (m.boilup - 0.5) * m.y[t, c]
            entering = above + (m.up[t - 1, c] if t else 0) + feed * (t == middle)
            m.balances.add(entering == m.down[t, c] + m.up[t, c])
            m.balances.add(m.down[t, c] == liquid * m.x[t, c])
            m.balances.add(m.up[t, c] == m.boilup * m.y[t, c])
        equilibrium = {c: m.y[t, c] * mean == volatility[c] * m.x[t, c] for c in m.c}
        if t in m.tray:
            m.tray[t].equilibrium = pyo.Constraint(m.c, rule=equilibrium)
            m.gap[t].passing = pyo.Constraint(
                m.c, rule={c: m.y[t, c] == m.y[t - 1, c] for c in m.c}
            )
        else:
            for equation in equilibrium.values():
                m.balances.add(equation)
    m.choice = Disjunction(list(m.tray), rule=lambda m, t: [m.tray[t], m.gap[t]])
    m.order = pyo.LogicalConstraintList()
    for t in [*lower[1:], *upper[1:]]:
        m.order.add(m.tray[t].indicator_var.implies(m.tray[t - 1].indicator_var))
    m.purity = pyo.Constraint(expr=sum(m.y[trays - 1, c] for c in range(half)) >= 0.97)
    built = sum(each.binary_indicator_var for each in m.tray.values())
    m.cost = pyo.Objective(expr=m.steam + rng.uniform(0.05, 0.09) * built)
    return m
