"""Grey-box problems. A Pyomo model is the one definition, for our solvers and the peers alike.

A peer gets the whole model: every constraint, and every variable but the simulators' outputs,
which follow from the others. Each model declares its black boxes in the order that they run.
"""

import importlib
import math
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from benchmarks.meter import Meter
from benchmarks.task import Evaluation, Task
from benchmarks.versions import Version
from pyomo_blackbox import Choice, ExternalBlackBox


def build_metered(module: ModuleType, meter: Meter, version: Version) -> pyo.ConcreteModel:
    """A version of the module's model, with the meter in front of each of its simulators."""

    def black_box(*index_sets: Any, **options: Any) -> ExternalBlackBox:
        options, units = version.declare(**options), math.prod(map(len, index_sets))
        metered = meter.watch(options.pop("function"), units, version.is_noisy)
        return ExternalBlackBox(*index_sets, function=metered, **options)

    with mock.patch.object(module, "ExternalBlackBox", black_box):
        return version.restate(module.build_model())


class FlatModel:
    """A model as a function of one vector: its Vars, and then the position of each Choice."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self._model = model  # Its components refer to it only weakly.
        blocks = list(model.component_data_objects(pyo.Block))
        self.boxes = [b for b in blocks if isinstance(b.parent_component(), ExternalBlackBox)]
        self.choices = [b for b in blocks if isinstance(b.parent_component(), Choice)]
        self.variables = list(model.component_data_objects(pyo.Var, descend_into=False))
        bounds = [v.bounds for v in self.variables] + [
            (0, len(c.options) - 1) for c in self.choices
        ]
        self.lower, self.upper = np.array(bounds, dtype=float).T
        self.integer = np.array(
            [v.is_integer() for v in self.variables] + [True] * len(self.choices)
        )
        self.unordered = [
            len(self.variables) + i for i, c in enumerate(self.choices) if not c.is_catalogue
        ]
        self.initial = self.values()
        self.objective = next(model.component_data_objects(pyo.Objective))
        self.sign = 1 if self.objective.is_minimizing() else -1
        self.equalities, self.inequalities = [], []
        for row in model.component_data_objects(pyo.Constraint, descend_into=False):
            if row.equality:
                self.equalities.append(row.body - row.ub)
                continue
            if row.has_lb():
                self.inequalities.append(row.body - row.lb)
            if row.has_ub():
                self.inequalities.append(row.ub - row.body)

    def values(self) -> np.ndarray:
        """The vector that the model holds, with NaN where it has no value."""
        positions = [None if c.value is None else c.options.index(c.value) for c in self.choices]
        return np.array([var.value for var in self.variables] + positions, dtype=float)

    def count_inputs(self) -> int:
        inputs = (entry for box in self.boxes for entry in box.inputs.values())
        variables = (var for entry in inputs for var in identify_variables(entry))
        return len(
            {
                v.parent_block().name if v.parent_block() in self.choices else v.name
                for v in variables
            }
        )

    def equates_outputs(self) -> bool:
        own = set(map(id, self.variables))
        return any(id(var) not in own for row in self.equalities for var in identify_variables(row))

    def evaluate(self, x: np.ndarray) -> Evaluation:
        for var, value in zip(self.variables, x):
            var.set_value(float(value), skip_validation=True)
        for choice, position in zip(self.choices, x[len(self.variables) :]):
            choice.value = choice.options[round(position)]
        try:
            for box in self.boxes:
                box.evaluate()
            return self._read(pyo.value)
        except (ArithmeticError, RuntimeError, ValueError):
            return self._read(lambda _: math.nan)

    def _read(self, value: Callable[[Any], float]) -> Evaluation:
        return Evaluation(
            self.sign * float(value(self.objective)),
            np.array([value(row) for row in self.equalities], dtype=float),
            np.array([value(row) for row in self.inequalities], dtype=float),
        )


class ModelCase:
    """``module`` has a ``build_model()``; ``optimum`` is in that model's own sense."""

    solved_at = None  # These runs stop at the target, unless noisy, so their length tells.

    def __init__(self, module: str, optimum: float, version: Version | None = None) -> None:
        self._version = version = version or Version()
        self._module = importlib.import_module(module)
        self._plain = FlatModel(version.restate(self._module.build_model()))
        version.prepare(module.rpartition(".")[2], self._unmetered())
        self.budget = version.calls_per_input * (self._plain.count_inputs() + 1)
        self.has_integers = bool(self._plain.integer.any())
        self.optimum = self._plain.sign * optimum
        self.good_enough = self.optimum + version.accuracy * abs(optimum)
        self.has_constraints = bool(self._plain.equalities or self._plain.inequalities)
        self.has_noisy_equalities = version.is_noisy and self._plain.equates_outputs()

    def _unmetered(self) -> FlatModel:
        return FlatModel(build_metered(self._module, Meter(0, for_peer=False), self._version))

    def task(self, meter: Meter) -> Task:
        flat = FlatModel(build_metered(self._module, meter, self._version))

        def evaluate(x: np.ndarray) -> Evaluation:
            # Walking Pyomo's expressions is no part of a peer's own time.
            origin = time.process_time() - meter.simulator_seconds
            evaluation = flat.evaluate(x)
            meter.simulator_seconds = time.process_time() - origin
            return evaluation

        return Task(
            flat.lower,
            flat.upper,
            flat.integer,
            meter,
            evaluate,
            n_equalities=len(flat.equalities),
            n_inequalities=len(flat.inequalities),
            initial=flat.initial,
            unordered=flat.unordered,
            is_noisy=self._version.is_noisy,
        )

    def solve(self, meter: Meter, solver: str, options: dict[str, Any]) -> np.ndarray | None:
        model = build_metered(self._module, meter, self._version)
        if "target" in options:
            options = options | {"target": self._plain.sign * options["target"]}
        pyo.SolverFactory(solver).solve(model, **options)
        x = FlatModel(model).values()
        return None if np.isnan(x).any() else x

    def check(self, x: np.ndarray) -> Evaluation:
        flat, rough = self._plain, self._unmetered()
        judged = self._version.judge(flat.evaluate(x), lambda: rough.evaluate(x))
        return judged.within(x, flat.lower, flat.upper, flat.integer)
