"""A cooler's tubes: their metal, their size from a catalogue, their length and the speed."""

import math

import pyomo.environ as pyo

from pyomo_blackbox import Choice, ExternalBlackBox

# Conductivity in W/(m K), fouling at 1 m/s in m² K/W, the speed of erosion, and the price of a m².
METALS = {
    "titanium": (22, 1e-4, 4.0, 75),
    "carbon steel": (50, 7e-4, 2.0, 28),
    "brass": (110, 2.5e-4, 1.5, 44),
    "stainless": (16, 2e-4, 3.5, 52),
}
MILLIMETRES = [10, 12, 16, 19, 25, 32, 38, 50]
WALL, WATER, OIL = 1.5e-3, 30, 60e3  # m, kg/s, and W/K.


def cooler(metal, millimetres, length, speed):
    """The oil's outlet in °C, the tubes' area, the pumping power in kW, and the wear."""
    conductivity, fouling, erosion, _ = METALS[metal]
    bore = millimetres / 1e3 - 2 * WALL
    tubes = WATER / (1e3 * speed * math.pi * bore**2 / 4)
    reynolds = 1.25e6 * speed * bore
    film = 0.023 * reynolds**0.8 * 5.4**0.4 * 0.61 / bore
    resistance = 1 / film + 1 / 2500 + WALL / conductivity + fouling / speed * (0.016 / bore) ** 0.7
    area = tubes * math.pi * millimetres / 1e3 * length
    ratio = OIL / (4180 * WATER)
    decay = math.exp(-area / resistance / OIL * (1 - ratio))
    drop = (0.316 * reynolds**-0.25 * length / bore + 4) * 500 * speed**2
    outlet = 120 - 95 * (1 - decay) / (1 - ratio * decay)
    return outlet, area, tubes, drop * WATER / 0.7e6, speed / erosion


def build_model():
    m = pyo.ConcreteModel()
    m.metal, m.size = Choice(options=list(METALS)), Choice(options=MILLIMETRES)
    m.length, m.speed = pyo.Var(bounds=(2, 24)), pyo.Var(bounds=(0.5, 4))
    m.cooler = ExternalBlackBox(
        function=cooler,
        inputs=[m.metal, m.size, m.length, m.speed],
        outputs=["outlet", "area", "tubes", "pumping", "wear"],
    )
    y = m.cooler.outputs
    m.duty = pyo.Constraint(expr=y["outlet"] <= 50)
    m.erosion = pyo.Constraint(expr=y["wear"] <= 1)
    price = sum(row[-1] * m.metal.chosen[metal] for metal, row in METALS.items())
    m.cost = pyo.Objective(expr=price * y["area"] + 6 * y["tubes"] + 250 * y["pumping"])
    return m
