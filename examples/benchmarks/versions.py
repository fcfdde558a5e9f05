"""Rough versions of a grey-box problem: what happens to its simulators, and how it is judged."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from benchmarks.task import Evaluation

NOISE = 0.01
_CALLS_FOR_A_DEVIATION = 200


class Version:
    """The problem as it stands. A rough version overrides what it changes.

    The budget is ``calls_per_input`` (n + 1), and an objective within ``accuracy`` of the optimum
    solves the problem.
    """

    calls_per_input, accuracy = 30, 0.001
    is_noisy = False

    def __init__(self, seed: int = 0) -> None:
        self.rng = np.random.default_rng([seed, 1])  # Apart from the solvers' own streams.

    def declare(self, function: Callable, **options: Any) -> dict[str, Any]:
        """The arguments of an ``ExternalBlackBox``, from those that the model gives it."""
        return {"function": function, **options}

    def restate(self, model: Any) -> Any:
        """The model, with its algebra as this version has it."""
        return model

    def prepare(self, problem: str, flat: Any) -> None:
        """Look at the problem's ``FlatModel`` before any run, with calls that do not count."""

    def judge(self, exact: Evaluation, rough: Callable[[], Evaluation]) -> Evaluation:
        """What counts for an answer, given its exact evaluation and a way to get rough ones."""
        return exact


class Choosing(Version):
    """The problem as it stands, where the best options matter more than the last digits."""

    accuracy = 0.01


class RealUnits(Version):
    """Each constraint on an output is stated in units a thousand times smaller.

    The models have flows of about 20, as in t/h. In kg/h, the same absolute tolerance asks a
    balance for ten digits.
    """

    def restate(self, model: Any) -> Any:
        own = set(map(id, model.component_data_objects(pyo.Var, descend_into=False)))
        for row in model.component_data_objects(pyo.Constraint, descend_into=False):
            if not own.issuperset(map(id, identify_variables(row.body))):
                sides = (row.lb, row.body, row.ub)
                lower, body, upper = (None if side is None else 1000 * side for side in sides)
                row.set_value(body == upper if row.equality else (lower, body, upper))
        return model


class Noisy(Version):
    """Each output has independent normal noise of 1 % of its value.

    A constraint counts as met if its true value is off by at most two deviations of its noise.
    """

    calls_per_input, accuracy = 60, 0.01
    is_noisy = True

    def declare(self, function: Callable, **options: Any) -> dict[str, Any]:
        def disturb(value: Any) -> np.ndarray:
            return value * (1 + NOISE * self.rng.standard_normal(np.shape(value)))

        def noisy(*inputs: Any) -> Any:
            outputs = function(*inputs)
            if isinstance(outputs, Mapping):
                return {name: disturb(value) for name, value in outputs.items()}
            return disturb(np.asarray(outputs))

        return {"function": noisy, **options, "noisy": True}

    def judge(self, exact: Evaluation, rough: Callable[[], Evaluation]) -> Evaluation:
        if exact.is_feasible:
            return exact
        calls = [rough() for _ in range(_CALLS_FOR_A_DEVIATION)]
        leeway = 2 * np.std([call.equalities for call in calls], axis=0)
        equalities = np.maximum(np.abs(exact.equalities) - leeway, 0)
        leeway = 2 * np.std([call.inequalities for call in calls], axis=0)
        return Evaluation(exact.objective, equalities, exact.inequalities + leeway)
