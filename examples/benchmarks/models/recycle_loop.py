"""A recycle through two simulators: a reactor for A -> B -> C, and a column that returns A."""

from math import exp

import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

VOLATILITY = {"A": 2.2, "B": 1.0}
STAGES = 6


def reactor(temperature, volume, inlet):
    a_in, b_in = inlet
    residence = volume / (a_in + b_in)
    da1 = 4.0 * exp(-5000 * (1 / temperature - 1 / 380)) * residence
    da2 = 0.5 * exp(-8000 * (1 / temperature - 1 / 380)) * residence
    a = a_in / (1 + da1)
    return {"A": a, "B": (b_in + da1 * a) / (1 + da2)}


def column(stripping, feed):
    """What goes overhead, by Kremser's equation, and the reboiler's duty."""
    overhead = {}
    for (species, volatility), flow in zip(VOLATILITY.items(), feed):
        left = 1 / sum((stripping * volatility) ** stage for stage in range(STAGES + 1))
        overhead[species] = flow * (1 - left)
    return {**overhead, "duty": stripping * sum(feed)}


def build_model():
    m = pyo.ConcreteModel()
    m.species = pyo.Set(initialize=["A", "B"])
    m.temperature = pyo.Var(bounds=(340, 420))
    m.volume = pyo.Var(bounds=(2, 30))
    m.inlet = pyo.Var(m.species, bounds={"A": (5, 60), "B": (0, 40)})
    m.stripping = pyo.Var(bounds=(0.3, 1.0))
    m.fresh = pyo.Var(bounds=(0, 20))
    m.purge = pyo.Var(bounds=(0.02, 0.5))

    m.reactor = ExternalBlackBox(
        function=reactor, inputs=[m.temperature, m.volume, m.inlet], outputs=m.species
    )
    m.column = ExternalBlackBox(
        function=column, inputs=[m.stripping, m.reactor.outputs], outputs=["A", "B", "duty"]
    )
    overhead = m.column.outputs
    bottoms = {j: m.reactor.outputs[j] - overhead[j] for j in m.species}

    m.mix_a = pyo.Constraint(expr=m.inlet["A"] == m.fresh + (1 - m.purge) * overhead["A"])
    m.mix_b = pyo.Constraint(expr=m.inlet["B"] == (1 - m.purge) * overhead["B"])
    m.production = pyo.Constraint(expr=bottoms["B"] >= 8)
    m.purity = pyo.Constraint(expr=bottoms["A"] <= 0.15 * bottoms["B"])
    heating = 0.01 * (m.temperature - 320) * sum(m.inlet.values())
    m.cost = pyo.Objective(
        expr=10 * m.fresh + 3 * m.volume**0.7 + 0.4 * overhead["duty"] + 0.5 * heating
    )
    return m
