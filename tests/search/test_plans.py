"""How a paper's solver shares its budget where the algebra carries structure."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import box_model, solve


def two_outputs():
    m = box_model(lambda x, y: (np.sin(3 * x) + y * y, x + np.cos(2 * y)), outputs=["a", "b"])
    m.limit = pyo.Constraint(expr=m.box.outputs["b"] >= 0.5)
    m.cost = pyo.Objective(expr=m.box.outputs["a"] + 0.1 * m.x[0])
    return m


@pytest.mark.parametrize(
    "solver, own_steps",
    [("pbnb", {"sample"}), ("idone", {"exploration"}), ("sgo", {"grid", "polynomial minimum"})],
)
def test_descents_come_first_and_between_the_turns_of_the_method(solver, own_steps):
    history = solve(two_outputs(), solver, max_evals=60).blackbox.history
    is_own = [record.step in own_steps for record in history]
    turns = [own for own, _ in itertools.groupby(is_own)]
    assert not any(is_own[:6]) and not is_own[-1]
    assert turns.count(True) >= 2
    assert sum(is_own) >= 60 // 3 - (solver == "sgo") * 3  # Its last grid may end sooner.
