"""A heat pump with a hot-water tank: one simulator of three inputs, in each period of a day."""

from math import cos, exp, pi

import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox


def power_drawn(heat, fan, ambient):
    """A faster fan lets the refrigerant evaporate nearer to the air's temperature."""
    approach = 2 + 0.6 * heat / (fan * (1 - exp(-1.5 / fan**0.3)))
    lift = 45 + 0.8 * heat - ambient + approach
    return heat * lift / (0.45 * (318 + 0.8 * heat)) + 0.35 * fan**3


def build_model(periods=24):
    m = pyo.ConcreteModel()
    m.periods = pyo.RangeSet(periods)
    phase = {t: 2 * pi * t / periods for t in m.periods}
    m.heat = pyo.Var(m.periods, bounds=(0, 12))
    m.fan = pyo.Var(m.periods, bounds=(0.3, 1.5))
    m.stored = pyo.Var(m.periods, bounds=(0, 20))
    m.pump = ExternalBlackBox(
        m.periods,
        function=power_drawn,
        inputs=lambda m, t: [m.heat[t], m.fan[t], 2 - 6 * cos(phase[t] - 0.8)],
    )

    @m.Constraint(m.periods)
    def tank(m, t):
        demand = 6 + 2 * cos(phase[t] - 1)
        return m.stored[t] == 0.99 * m.stored[m.periods.prevw(t)] + m.heat[t] - demand

    tariff = {t: 0.25 - 0.05 * cos(2 * phase[t] - 1.5) for t in m.periods}
    m.cost = pyo.Objective(expr=sum(tariff[t] * m.pump[t].output for t in m.periods))
    return m
