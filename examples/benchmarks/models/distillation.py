"""A column with integer numbers of trays, and a condenser that is sized by nonlinear algebra."""

from math import log

import pyomo.environ as pyo
from scipy.optimize import brentq

from pyomo_blackbox import ExternalBlackBox

DISTILLATE = 0.5  # Of a unit feed of boiling liquid, half of which is the light component.
WATER_IN = 300  # K


def column(above, below, reflux, pressure):
    """Tray by tray from the top, at constant molar overflow."""
    volatility = 2.3 - 0.3 * log(pressure)
    liquid, vapour = reflux * DISTILLATE, (reflux + 1) * DISTILLATE

    def mismatch(top):
        bottom, y = 1 - top, top
        for tray in range(above + below + 1):
            x = y / (volatility - (volatility - 1) * y)
            rising = liquid * x + DISTILLATE * top
            y = min(max((rising if tray < above else rising + x - 0.5) / vapour, 0), 1)
        return x - bottom

    purity = brentq(mismatch, 0.5, 1, xtol=1e-14)
    boiling = 1 / (1 / 312 - log(pressure) / 3300)
    return {"purity": purity, "top_temperature": boiling + 25 * (1 - purity)}


def build_model():
    m = pyo.ConcreteModel()
    m.above = pyo.Var(domain=pyo.Integers, bounds=(2, 20))
    m.below = pyo.Var(domain=pyo.Integers, bounds=(2, 20))
    m.reflux = pyo.Var(bounds=(1, 6))
    m.pressure = pyo.Var(bounds=(1, 5))
    m.water = pyo.Var(bounds=(0.1, 50))
    m.water_out = pyo.Var(bounds=(301, 311))
    m.area = pyo.Var(bounds=(0.1, 50))
    m.column = ExternalBlackBox(
        function=column,
        inputs=[m.above, m.below, m.reflux, m.pressure],
        outputs=["purity", "top_temperature"],
    )
    top = m.column.outputs["top_temperature"]
    vapour = (m.reflux + 1) * DISTILLATE
    duty = 30 * vapour
    wide, narrow = top - WATER_IN, top - m.water_out
    mean_difference = (wide * narrow * (wide + narrow) / 2) ** (1 / 3)  # Chen's approximation.

    m.specification = pyo.Constraint(expr=m.column.outputs["purity"] / 0.97 >= 1)
    m.water_balance = pyo.Constraint(expr=m.water * (m.water_out - WATER_IN) == duty)
    m.heat_transfer = pyo.Constraint(expr=0.8 * m.area * mean_difference == duty)
    shell = 1.6 * (m.above + m.below) ** 0.9 * pyo.sqrt(vapour) * (1 + 0.03 * m.pressure)
    m.cost = pyo.Objective(expr=shell + 7 * m.area**0.65 + 0.3 * m.water + 0.5 * duty)
    return m
