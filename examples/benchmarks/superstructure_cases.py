"""Superstructures. We get the GDP model; a peer gets a category and a dose for each stage.

The peer's function runs the chosen units in order, as a flowsheet simulator would. For both, a
point at which any unit runs counts as one call.
"""

import importlib
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.meter import Meter
from benchmarks.task import Evaluation, Task
from benchmarks.versions import Version


class StagesCase:
    """``module`` is written like ``models/treatment_train.py``."""

    has_integers, solved_at = True, None

    def __init__(self, module: str, optimum: float, version: Version) -> None:
        self._module = plant = importlib.import_module(module)
        self._count = count = len(plant.STAGES)
        self.budget = version.calls_per_input * (2 * count + 1)
        self.optimum = optimum
        self.good_enough = optimum + version.accuracy * abs(optimum)
        bounds = [(0, len(plant.KINDS) - 1)] * count + [plant.DOSES] * count
        self._lower, self._upper = np.array(bounds, dtype=float).T
        self._integer = np.arange(2 * count) < count

    def task(self, meter: Meter) -> Task:
        simulate = meter.watch(self._evaluate)
        return Task(
            self._lower,
            self._upper,
            self._integer,
            meter,
            lambda x: simulate(self._without_idle_doses(x)),
            n_inequalities=len(self._evaluate(self._lower).inequalities),
            unordered=range(self._count),
        )

    def solve(self, meter: Meter, solver: str, options: dict[str, Any]) -> np.ndarray | None:
        plant, count_a_point, has_run = self._module, meter.watch(lambda _: None), []

        def unit(*arguments: Any) -> Any:
            has_run.append(repr(arguments))
            return plant.unit(*arguments)

        def after_a_point(_: Any) -> None:
            if has_run:
                count_a_point(has_run)
                has_run.clear()

        m = plant.build_model(unit)
        results = pyo.SolverFactory(solver).solve(m, callback=after_a_point, **options)
        if results.blackbox.best is None:
            return None
        chosen = [[m.use[s, k].indicator_var.value for k in plant.KINDS] for s in plant.STAGES]
        doses = [m.dose[stage].value or plant.DOSES[0] for stage in plant.STAGES]
        return np.r_[np.argmax(chosen, axis=1), doses]

    def check(self, x: np.ndarray) -> Evaluation:
        return self._evaluate(x).within(x, self._lower, self._upper, self._integer)

    def _kinds(self, x: np.ndarray) -> list[str]:
        return [self._module.KINDS[round(position)] for position in x[: self._count]]

    def _without_idle_doses(self, x: np.ndarray) -> np.ndarray:
        """So a peer, too, pays only once for points that differ in nothing else."""
        is_idle = [False] * self._count + [kind == "none" for kind in self._kinds(x)]
        return np.where(is_idle, self._lower, x)

    def _evaluate(self, x: np.ndarray) -> Evaluation:
        cost, room = self._module.flowsheet(self._kinds(x), x[self._count :].tolist())
        return Evaluation(cost, inequalities=np.array(room))
