import numpy as np
import pyomo.environ as pyo
import pytest
import reactor_design


def cost_and_purity(temperature, time):
    """From the closed form of two first-order reactions in series, without the integrator."""
    k1 = 0.100 * np.exp(6000 / 350 - 6000 / temperature)
    k2 = 0.015 * np.exp(9000 / 350 - 9000 / temperature)
    product = k1 / (k2 - k1) * (np.exp(-k1 * time) - np.exp(-k2 * time))
    converted = 1 - np.exp(-k1 * time)
    return (40 + 0.1 * (temperature - 298) + 1.5 * time**0.6) / product, product / converted


def test_the_design_matches_a_dense_search():
    cost, purity = cost_and_purity(*np.mgrid[310:360:1200j, 5:120:1200j])
    optimum = cost[purity >= 0.92].min()
    assert cost.min() < 0.99 * optimum, "the purity constraint should bind"

    m = reactor_design.build_model()
    results = pyo.SolverFactory("ddsbb").solve(m, max_evals=100)

    cost, purity = cost_and_purity(m.temperature.value, m.residence_time.value)
    assert cost == pytest.approx(optimum, rel=2e-4)
    assert pyo.value(m.cost) == pytest.approx(cost, rel=1e-7)
    assert purity >= 0.92 - 2e-6
    assert 0.99 * optimum < results.blackbox.bound <= pyo.value(m.cost) * (1 - 1e-4)
