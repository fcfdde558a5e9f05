"""An exothermic reactor whose simulator fails where it runs away, just beyond the optimum."""

from math import e, exp

import pyomo.environ as pyo
from scipy.special import lambertw

from pyomo_blackbox import ExternalBlackBox

ACTIVATION = 9000  # K


def steady_state(coolant, concentration, hours):
    """Semenov's balance, theta = psi exp(theta), has no solution for psi above 1 / e."""
    cold_rate = 0.4 * exp(-ACTIVATION * (1 / coolant - 1 / 340))
    scale = coolant**2 / ACTIVATION
    psi = 5 * cold_rate * concentration / scale
    if psi > 1 / e:
        raise RuntimeError("thermal runaway")
    theta = -lambertw(-psi).real
    conversion = 1 - exp(-cold_rate * exp(theta) * hours)
    tar = 0.004 * concentration * hours * exp(-14000 * (1 / (coolant + scale * theta) - 1 / 345))
    return {"rise": scale * theta, "yield": conversion * exp(-tar)}


def build_model():
    m = pyo.ConcreteModel()
    m.coolant = pyo.Var(bounds=(310, 360))
    m.concentration = pyo.Var(bounds=(0.5, 6))
    m.hours = pyo.Var(bounds=(1, 12))
    m.reactor = ExternalBlackBox(
        function=steady_state,
        inputs=[m.coolant, m.concentration, m.hours],
        outputs=["rise", "yield"],
    )
    m.safety = pyo.Constraint(expr=m.reactor.outputs["rise"] / 9 <= 1)
    batch = m.concentration * (100 * m.reactor.outputs["yield"] - 45) - 25
    m.profit = pyo.Objective(expr=batch / (m.hours + 2), sense=pyo.maximize)
    return m
