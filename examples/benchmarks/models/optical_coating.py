"""Three thin films on glass. Interference makes the reflectances multimodal in the thicknesses."""

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

GLASS = 1.52
FILMS = [1.38, 2.1, 1.7]  # Refractive indices, from the air inwards.
BANDS = {"blue": (430, 490), "green": (510, 570), "red": (600, 680)}  # nm


def reflectances(thicknesses):
    """The mean percentage over each band, by the recursion for a film's admittance."""
    result = {}
    for band, edges in BANDS.items():
        wavelengths = np.linspace(*edges, 5)
        admittance = GLASS
        for index, thickness in zip(FILMS[::-1], thicknesses[::-1]):
            phase = 2 * np.pi * index * thickness / wavelengths
            cos, sin = np.cos(phase), 1j * np.sin(phase)
            admittance = (admittance * cos + index * sin) / (cos + admittance * sin / index)
        result[band] = 100 * np.mean(np.abs((1 - admittance) / (1 + admittance)) ** 2)
    return result


def build_model():
    m = pyo.ConcreteModel()
    m.thickness = pyo.Var(range(len(FILMS)), bounds=(20, 220))
    m.stack = ExternalBlackBox(function=reflectances, inputs=m.thickness, outputs=list(BANDS))
    reflected = m.stack.outputs

    m.stress = pyo.Constraint(expr=sum(m.thickness.values()) / 500 <= 1)
    m.tint = pyo.Constraint(expr=reflected["red"] <= reflected["blue"])
    glare = 0.2 * reflected["blue"] + 0.55 * reflected["green"] + 0.25 * reflected["red"]
    m.loss = pyo.Objective(expr=glare + 0.002 * sum(m.thickness.values()))
    return m
