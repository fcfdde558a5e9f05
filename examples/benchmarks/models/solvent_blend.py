"""The cheapest blend of five solvents, whose fractions sum to one and mix far from ideally."""

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

PRICE = [1.0, 1.6, 2.9, 0.7, 2.2]
HANSEN = np.array(
    [[18.0, 1.4, 2.0], [15.8, 5.3, 7.2], [17.8, 8.4, 5.1], [15.8, 6.1, 16.4], [15.5, 10.4, 7.0]]
)
RESIN = np.array([17.2, 7.0, 7.5])
VISCOSITY = np.array([0.56, 0.43, 2.02, 2.04, 0.31])
VAPOUR_PRESSURE = np.array([3.8, 12.6, 0.6, 6.0, 30.6])
INTERACTION = np.array(
    [
        [0.0, 0.2, 0.3, 1.5, 0.6],
        [0.2, 0.0, -0.2, 0.7, 0.1],
        [0.3, -0.2, 0.0, 0.4, -0.3],
        [1.5, 0.7, 0.4, 0.0, 0.6],
        [0.6, 0.1, -0.3, 0.6, 0.0],
    ]
)


def properties(x):
    """Hansen's distance, Grunberg and Nissan's viscosity, and a Margules bubble pressure."""
    excess = x @ INTERACTION @ x / 2
    activity = x * np.exp(INTERACTION @ x - excess)
    return {
        "distance": np.linalg.norm([2, 1, 1] * (x @ HANSEN - RESIN)),
        "viscosity": np.exp(x @ np.log(VISCOSITY) - 1.2 * excess),
        "pressure": activity @ VAPOUR_PRESSURE,
    }


def build_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(PRICE)), bounds=(0, 1))
    m.lab = ExternalBlackBox(
        function=properties, inputs=m.x, outputs=["distance", "viscosity", "pressure"]
    )
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.dissolves = pyo.Constraint(expr=m.lab.outputs["distance"] <= 1.8)
    m.sprays = pyo.Constraint(expr=m.lab.outputs["viscosity"] <= 0.7)
    m.emissions = pyo.Constraint(expr=m.lab.outputs["pressure"] / 12 <= 1)
    m.cost = pyo.Objective(expr=sum(PRICE[i] * m.x[i] for i in m.x))
    return m
