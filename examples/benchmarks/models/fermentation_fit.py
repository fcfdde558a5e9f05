"""Four strongly correlated parameters of Monod growth, fitted to a batch's synthetic profiles."""

import numpy as np
import pyomo.environ as pyo
from scipy.integrate import odeint

from pyomo_blackbox import ExternalBlackBox

HOURS = np.linspace(0, 24, 13)


def profiles(growth, saturation, biomass_yield, death):
    def rates(state, _):
        cells, sugar = state
        uptake = growth * cells * sugar / (saturation + abs(sugar))
        return [uptake - death * cells, -uptake / biomass_yield]

    return odeint(rates, [0.2, 20], HOURS, rtol=1e-11, atol=1e-12)[1:].T.ravel()


def build_model():
    exact = profiles(0.38, 4.0, 0.45, 0.03)
    measured = exact + 0.25 * np.cos(5.0 * np.arange(len(exact)) ** 2)

    m = pyo.ConcreteModel()
    m.growth = pyo.Var(bounds=(0.1, 0.8))
    m.saturation = pyo.Var(bounds=(0.5, 15))
    m.biomass_yield = pyo.Var(bounds=(0.2, 0.8))
    m.death = pyo.Var(bounds=(0, 0.1))
    m.batch = ExternalBlackBox(
        function=profiles,
        inputs=[m.growth, m.saturation, m.biomass_yield, m.death],
        outputs=list(range(len(measured))),
    )
    residuals = [m.batch.outputs[i] - value for i, value in enumerate(measured.tolist())]
    m.misfit = pyo.Objective(expr=sum((residual / 0.25) ** 2 for residual in residuals))
    return m
