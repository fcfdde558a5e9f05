"""Reading any model that a solver is given."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_blackbox.problem.model import Model, OrdinaryModel
from pyomo_blackbox.problem.problem import Problem
from pyomo_blackbox.problem.reading.inspection import read_model
from pyomo_blackbox.problem.superstructure.superstructure import Superstructure


def read_problem(
    model: Any, tolerance: float, rng: np.random.Generator, solver: Any, objectives: Any = None
) -> Model:
    """A superstructure if the model has disjuncts to choose from, and else an ordinary model."""
    objective, tree = read_model(model, objectives)
    if tree.has_disjuncts:
        return Superstructure(objective, tree, tolerance, rng, solver)
    return OrdinaryModel(Problem(tree.statement(objective), tolerance, rng, solver))
