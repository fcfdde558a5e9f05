"""Two holding tubes for a liquid food. The Arrhenius outputs span many decades."""

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

# The rate in 1/s at 400 K, and the activation temperature.
KINETICS = {
    "spores": (0.30, 35000),
    "enzyme": (0.035, 8000),
    "vitamin": (0.0006, 13000),
    "browning": (0.004, 17000),
}


def exposures(temperatures, seconds):
    """The natural logarithm of each reduction."""
    return {
        name: seconds @ (rate * np.exp(-activation * (1 / temperatures - 1 / 400)))
        for name, (rate, activation) in KINETICS.items()
    }


def build_model():
    m = pyo.ConcreteModel()
    m.tubes = pyo.Set(initialize=["preheater", "holder"])
    m.temperature = pyo.Var(m.tubes, bounds={"preheater": (350, 395), "holder": (380, 430)})
    m.seconds = pyo.Var(m.tubes, bounds={"preheater": (10, 600), "holder": (1, 60)})
    m.plant = ExternalBlackBox(
        function=exposures, inputs=[m.temperature, m.seconds], outputs=list(KINETICS)
    )
    exposure = m.plant.outputs

    m.sterile = pyo.Constraint(expr=exposure["spores"] / 27.6 >= 1)
    m.stable = pyo.Constraint(expr=exposure["enzyme"] / 3 >= 1)
    m.colour = pyo.Constraint(expr=exposure["browning"] / 0.25 <= 1)
    steam = 0.004 * (m.temperature["holder"] - m.temperature["preheater"]) ** 2
    tubing = sum(0.4 * seconds**0.6 for seconds in m.seconds.values())
    m.cost = pyo.Objective(expr=steam + tubing + 300 * (1 - pyo.exp(-exposure["vitamin"])))
    return m
