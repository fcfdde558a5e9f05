"""Noisy constraints, on every solver. The optima are known in closed form."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import solve

from pyomo_blackbox import ExternalBlackBox


def can(seed=0, noise=0.01):
    """A cylinder of unit volume has the least surface, 5.5358, at a radius of 0.5419."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.radius, m.height = pyo.Var(bounds=(0.2, 1.5)), pyo.Var(bounds=(0.3, 3))
    m.volume = ExternalBlackBox(
        function=lambda r, h: math.pi * r * r * h * rng.normal(1, noise),
        inputs=[m.radius, m.height],
        noisy=True,
    )
    m.surface = pyo.Objective(expr=2 * math.pi * m.radius * (m.radius + m.height))
    return m


def true_volume(m):
    return math.pi * m.radius.value**2 * m.height.value


def test_an_inequality_holds_in_expectation(solver):
    m = can()
    m.holds = pyo.Constraint(expr=m.volume.output >= 1)
    found = solve(m, solver, max_evals=80).blackbox
    assert m.volume.output.value >= 1 and true_volume(m) > 0.997
    assert pyo.value(m.surface) == pytest.approx(5.5358, rel=0.01)
    assert found.active_constraints == ["holds"]
    assert found.standard_error == 0 and "the same in all" in str(found)
    assert f"+/- {found.output_errors['volume.output']:.2g}" in str(found)


def test_an_equality_is_met_to_within_its_error(solver):
    m = can(seed=1)
    m.holds = pyo.Constraint(expr=m.volume.output == 1)
    found = solve(m, solver, max_evals=80).blackbox
    assert true_volume(m) == pytest.approx(1, abs=0.006)
    assert pyo.value(m.surface) == pytest.approx(5.5358, rel=0.01)
    assert "miss holds" in str(found)
    fresh = [r.outputs["volume.output"] for r in found.history[-found.n_replications :]]
    assert m.volume.output.value == pytest.approx(np.mean(fresh), rel=1e-12)
