"""Refinement on categories and catalogues, with budgets that a random search cannot do with."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import solve

from pyomo_blackbox import Choice, ExternalBlackBox


def test_a_category_that_fails_at_the_leaders_point_still_gets_its_descent():
    bowls = {"a": (0.2, 0.2, 1.0), "b": (0.3, 0.1, 1.2), "c": (0.8, 0.7, 0.5), "d": (0.1, 0.4, 2.0)}

    def simulate(name, x):
        *centre, depth = bowls[name]
        if name == "c" and x[0] < 0.5:
            raise ValueError("above the critical point")
        return depth + 4 * ((x - centre) ** 2).sum()

    m = pyo.ConcreteModel()
    m.kind = Choice(options=list(bowls), initialize="a")
    m.x = pyo.Var([0, 1], bounds=(0, 1), initialize=0.2)
    m.box = ExternalBlackBox(function=simulate, inputs=[m.kind, m.x])
    m.cost = pyo.Objective(expr=m.box.output)
    solve(m, "blackbox", max_evals=70, target=0.5001)
    assert (m.kind.value, pyo.value(m.cost)) == ("c", pytest.approx(0.5, abs=1e-4))


def test_the_cheapest_of_ten_thousand_sets_of_uneven_sizes_is_found_in_forty_calls():
    sizes, loads = [1, 1.5, 2, 3, 4, 6, 10, 16, 25, 40], np.array([2, 9, 30, 110])
    designs = np.array(list(itertools.product(sizes, repeat=4)))
    least = (designs[(loads / designs**2).sum(axis=1) <= 2] ** 1.3).sum(axis=1).min()
    m = pyo.ConcreteModel()
    m.d = Choice(range(4), options=sizes)
    m.box = ExternalBlackBox(function=lambda d: (loads / d**2).sum(), inputs=m.d)
    m.loss = pyo.Constraint(expr=m.box.output <= 2)
    m.cost = pyo.Objective(expr=sum(d.expr**1.3 for d in m.d.values()))
    solve(m, "blackbox", max_evals=40, target=least + 1e-9)
    assert pyo.value(m.cost) == pytest.approx(least)
