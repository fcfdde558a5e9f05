"""A chiller simulated in each of four periods, with cold storage and an engine that is on or off.

Once the chiller's size and loads are chosen, what remains is a mixed-integer linear program.
"""

import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

AMBIENT = [18, 27, 35, 25]
COOLING = [2.0, 5.0, 9.0, 4.0]
TARIFF = [6, 12, 24, 14]


def power_drawn(load, size, ambient):
    lift = ambient + 4 + 9 * load / size
    carnot = 278 / lift
    return (0.08 * size + load * (0.8 + 0.25 * (load / size) ** 2)) / (0.5 * carnot)


def build_model():
    m = pyo.ConcreteModel()
    m.periods = pyo.Set(initialize=range(len(AMBIENT)))
    m.size = pyo.Var(bounds=(3, 12))
    m.duty = pyo.Var(m.periods, bounds=(0, 10))
    m.stored = pyo.Var(m.periods, bounds=(0, 5))
    m.bought = pyo.Var(m.periods, bounds=(0, 10))
    m.generated = pyo.Var(m.periods, bounds=(0, 2))
    m.running = pyo.Var(m.periods, domain=pyo.Binary)
    m.chiller = ExternalBlackBox(
        m.periods, function=power_drawn, inputs=lambda m, t: [m.duty[t], m.size, AMBIENT[t]]
    )

    @m.Constraint(m.periods)
    def cooling(m, t):
        return 0.92 * m.stored[m.periods.prevw(t)] + m.duty[t] >= COOLING[t] + m.stored[t]

    @m.Constraint(m.periods)
    def electricity(m, t):
        return m.bought[t] + m.generated[t] >= m.chiller[t].output

    m.capacity = pyo.Constraint(m.periods, rule=lambda m, t: m.duty[t] <= m.size)
    m.engine_most = pyo.Constraint(m.periods, rule=lambda m, t: m.generated[t] <= 2 * m.running[t])
    m.engine_least = pyo.Constraint(m.periods, rule=lambda m, t: m.generated[t] >= m.running[t])
    energy = sum(TARIFF[t] * m.bought[t] + 9 * m.generated[t] + 5 * m.running[t] for t in m.periods)
    m.cost = pyo.Objective(expr=energy + 2.5 * m.size)
    return m
