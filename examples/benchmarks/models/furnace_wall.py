"""Three layers of a furnace wall, each of one of five materials and of any thickness.

A material must stay below its temperature limit, and conducts better the hotter it is.
"""

import pyomo.environ as pyo
from scipy.optimize import brentq

from pyomo_blackbox import Choice, ExternalBlackBox

# Conductivity at 0 °C in W/(m K), its rise per K, the limit in °C, and the yearly price of a m³.
MATERIALS = {
    "mineral wool": (0.035, 2.2e-4, 620, 35),
    "dense brick": (1.0, 4e-4, 1500, 110),
    "microporous": (0.02, 2.5e-5, 950, 1500),
    "light brick": (0.2, 2e-4, 1300, 190),
    "silicate": (0.06, 1.1e-4, 1000, 130),
}
LAYERS = [1, 2, 3]
INSIDE, AMBIENT, FILM = 1200, 20, 12  # °C, and W/(m² K).


def wall(materials, thicknesses):
    """The heat flux in W/m², and the temperature behind each layer."""

    def faces(flux):
        temperatures = [AMBIENT + flux / FILM]
        for material, thickness in zip(materials[::-1], thicknesses[::-1]):
            cold, rise, _, _ = MATERIALS[material]
            behind = cold + rise * temperatures[0]
            temperatures.insert(0, ((behind**2 + 2 * rise * flux * thickness) ** 0.5 - cold) / rise)
        return temperatures

    flux = brentq(lambda flux: faces(flux)[0] - INSIDE, 0, FILM * INSIDE, xtol=1e-11)
    return [flux, *faces(flux)[1:-1]]


def build_model():
    m = pyo.ConcreteModel()
    m.material = Choice(LAYERS, options=list(MATERIALS))
    m.thickness = pyo.Var(LAYERS, bounds=(0.02, 0.3))
    m.wall = ExternalBlackBox(
        function=wall, inputs=[m.material, m.thickness], outputs=["flux", 2, 3]
    )

    def of_layer(layer, column):
        return sum(row[column] * m.material[layer].chosen[name] for name, row in MATERIALS.items())

    hot_face = {1: INSIDE, 2: m.wall.outputs[2], 3: m.wall.outputs[3]}
    m.limit = pyo.Constraint(LAYERS, rule=lambda m, i: (hot_face[i] - of_layer(i, 2)) / 100 <= 0)
    m.room = pyo.Constraint(expr=sum(m.thickness.values()) <= 0.45)
    lining = sum(of_layer(i, 3) * m.thickness[i] for i in LAYERS)
    m.cost = pyo.Objective(expr=lining + 0.3 * m.wall.outputs["flux"])
    return m
