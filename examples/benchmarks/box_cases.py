"""One function over a box: the RBFOpt paper's Table 2, and the IDONE paper's noisy problems."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.meter import Meter
from benchmarks.task import Evaluation, Task

CONTINUOUS = """
    branin camel ex4_1_1 ex4_1_2 ex8_1_1 ex8_1_4 goldsteinprice hartman3 hartman6 least perm0_8
    perm_6 rbrock schoen_10_1 schoen_10_2 schoen_6_1 schoen_6_2 shekel10 shekel5 shekel7
"""
INTEGER = """
    gear gear4 nvs02 nvs03 nvs04 nvs06 nvs07 nvs09 nvs14 nvs15 nvs16 prob03 sporttournament06
    st_miqp1 st_miqp3 st_test1
"""


@dataclass
class BoxCase:
    """If ``noisy`` is given, solvers call that, and ``function`` only scores the answer."""

    function: Callable[[np.ndarray], float]
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    optimum: float
    budget: int
    noisy: Callable[[np.ndarray], float] | None = None
    solved_at: int | None = None

    @property
    def has_integers(self) -> bool:
        return bool(self.integer.any())

    @property
    def good_enough(self) -> float:
        return self.optimum + 0.01 * max(1.0, abs(self.optimum))

    def _simulator(self, meter: Meter) -> Callable[[np.ndarray], float]:
        if self.noisy:
            return meter.watch(self.noisy, noisy=True)

        def simulate(x: np.ndarray) -> float:
            # As floats, because some of the functions overflow 64-bit integers.
            value = float(self.function(x.astype(float)))
            if self.solved_at is None and value <= self.good_enough:
                self.solved_at = meter.calls
            return value

        return meter.watch(simulate)

    def task(self, meter: Meter) -> Task:
        simulate = self._simulator(meter)
        return Task(self.lower, self.upper, self.integer, meter, lambda x: Evaluation(simulate(x)))

    def solve(self, meter: Meter, solver: str, options: dict[str, Any]) -> np.ndarray | None:
        import pyomo.environ as pyo

        from pyomo_blackbox import ExternalBlackBox

        m = pyo.ConcreteModel()
        m.x = pyo.Var(
            range(len(self.lower)),
            bounds=lambda m, i: (float(self.lower[i]), float(self.upper[i])),
            domain=lambda m, i: pyo.Integers if self.integer[i] else pyo.Reals,
        )
        m.box = ExternalBlackBox(
            function=self._simulator(meter), inputs=m.x, noisy=self.noisy is not None
        )
        m.objective = pyo.Objective(expr=m.box.output)
        pyo.SolverFactory(solver).solve(m, **options)
        x = [var.value for var in m.x.values()]
        return None if None in x else np.array(x, dtype=float)

    def check(self, x: np.ndarray) -> Evaluation:
        return Evaluation(float(self.function(x))).within(x, self.lower, self.upper, self.integer)


def table_2(name: str) -> BoxCase:
    from rbfopt import rbfopt_test_functions

    problem = getattr(rbfopt_test_functions, name)
    return BoxCase(
        problem.evaluate,
        problem.var_lower.astype(float),
        problem.var_upper.astype(float),
        problem.var_type == "I",
        float(problem.optimum_value),
        budget=30 * (problem.dimension + 1),
    )


def discrete(name: str, seed: int, br17: Path | None) -> BoxCase:
    from benchmarks.discrete_problems import binaries, routing

    problem = binaries(seed) if name == "binaries" else routing(br17, seed)
    return BoxCase(
        lambda x: problem.true(np.rint(x).astype(int)),
        np.asarray(problem.lower, dtype=float),
        np.asarray(problem.upper, dtype=float),
        np.ones(len(problem.lower), dtype=bool),
        float(problem.optimum),
        budget=1000,
        noisy=lambda x: problem.noisy(np.rint(x).astype(int)),
    )
