"""Run ``blackbox`` with no budget, and check when it stops and what it says of its answer.

    python examples/benchmarks/stopping.py greybox extra unseen continuous --seeds 0 1 2

On a grey-box problem, SLSQP then descends from each confirmed optimum with central differences
of the real simulators, the integers being held. Its multipliers at the answer, which need
SciPy 1.16, are the true prices.
"""

import argparse
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean, mean, median
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import box_cases
from benchmarks.meter import Meter
from benchmarks.model_cases import FlatModel
from benchmarks.suites import OPTIMA, SUITES
from benchmarks.tables import markdown


class Result(NamedTuple):
    """``needed`` is None if unsolved. ``gains`` and ``errors`` are shares of the true values."""

    calls: int
    needed: int | None
    gains: list[float] = []
    errors: list[float] = []
    unpriced: int = 0


class ExactDescent:
    """SLSQP on a model's real functions, in the unit cube of its continuous variables."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self._flat = flat = FlatModel(model)
        self._start = np.array([var.value for var in flat.variables], dtype=float)
        self._free = ~flat.integer
        self._lower, self._width = flat.lower[self._free], (flat.upper - flat.lower)[self._free]
        self.rows = list(model.component_data_objects(pyo.Constraint, descend_into=False))
        self._known: dict[bytes, np.ndarray] = {}
        self._unit = (self._start[self._free] - self._lower) / self._width
        self._first = self._values(self._unit)[0]
        self._sizes = np.abs(self._slopes(self._unit)).max(axis=1)

    def _values(self, unit: np.ndarray) -> np.ndarray:
        """The minimized objective, and then each row's body."""
        if unit.tobytes() not in self._known:
            x = self._start.copy()
            x[self._free] = self._lower + unit * self._width
            objective = self._flat.evaluate(x).objective
            self._known[unit.tobytes()] = np.array([objective, *(row() for row in self.rows)])
        return self._known[unit.tobytes()]

    def _slopes(self, unit: np.ndarray) -> np.ndarray:
        ends = [np.clip(unit + side * 1e-6 * np.eye(len(unit)), 0, 1) for side in (1, -1)]
        rises = [self._values(up) - self._values(down) for up, down in zip(*ends)]
        return np.transpose(rises) / (ends[0] - ends[1]).diagonal()

    def solve(self) -> tuple[float, dict[str, float]]:
        """The share of the objective that it gains, and the constraints' duals."""
        limits = [
            (row, (place, sign / self._sizes[place], bound))
            for place, row in enumerate(self.rows, start=1)
            for sign, bound in ((1, row.lb), (-1, None if row.equality else row.ub))
            if bound is not None and self._sizes[place] > 0
        ]
        limits.sort(key=lambda limit: not limit[0].equality)  # As SLSQP orders its multipliers.
        kinds, functions = {True: "eq", False: "ineq"}, {"fun": self._room, "jac": self._slope}
        size = abs(self._first)
        found = minimize(
            self._room,
            self._unit,
            (0, 1 / size, self._first),
            "SLSQP",
            self._slope,
            bounds=[(0, 1)] * len(self._unit),
            constraints=[{"type": kinds[r.equality], "args": a, **functions} for r, a in limits],
            options={"ftol": 1e-12, "maxiter": 60},
        )
        duals = dict.fromkeys((row.name for row in self.rows), 0.0)
        for (row, (_, factor, _)), multiplier in zip(limits, found.multipliers):
            duals[row.name] += self._flat.sign * size * factor * multiplier
        return -float(found.fun), duals

    def _room(self, unit: np.ndarray, place: int, factor: float, bound: float) -> float:
        return factor * (self._values(unit)[place] - bound)

    def _slope(self, unit: np.ndarray, place: int, factor: float, bound: float) -> np.ndarray:
        return factor * self._slopes(unit)[place]


def run_model(suite: str, problem: str, seed: int, **options: Any) -> Result:
    package = "greybox" if suite == "greybox" else "benchmarks.models"
    model = importlib.import_module(f"{package}.{problem}").build_model()
    solver = pyo.SolverFactory(options.pop("solver", "blackbox"))
    found, optimum = solver.solve(model, seed=seed, **options).blackbox, OPTIMA[suite][problem]
    sign, gains = -1 if found.maximize else 1, []
    good = (r for r in found.history if r.feasible)
    good = (r for r in good if sign * (r.objective - optimum) <= 1e-3 * abs(optimum))
    for record in found.optima:
        found.load(record, model)
        gains.append(ExactDescent(model).solve()[0])
    found.load(found.best, model)
    exact = ExactDescent(model)
    duals = exact.solve()[1]
    prices = [(price, duals[name]) for name, price in found.shadow_prices.items()]
    floor = 1e-6 * abs(optimum)  # A price of zero has no relative error.
    errors = [abs(price - true) / max(abs(true), floor) for price, true in prices]
    binding = {r.name for r in exact.rows if r.equality or r.name in found.active_constraints}
    unpriced = len(binding - set(found.shadow_prices))
    return Result(found.n_evals, next((r.index + 1 for r in good), None), gains, errors, unpriced)


def run_box(problem: str, seed: int) -> Result:
    case = box_cases.table_2(problem)
    meter = Meter(case.budget, for_peer=False)
    case.solve(meter, "blackbox", {"seed": seed})
    return Result(meter.calls, case.solved_at)


def cells(name: str, results: list[Result]) -> Iterator[str]:
    solved = [result for result in results if result.needed]
    gains = [gain for result in results for gain in result.gains]
    errors = [error for result in results for error in result.errors]
    yield from (name, f"{len(solved)}/{len(results)}", f"{median(r.calls for r in results):.0f}")
    yield f"{geometric_mean(r.calls / r.needed for r in solved):.1f}" if solved else "-"
    yield f"{mean(len(r.gains) for r in results):.1f}" if gains else ""
    yield f"{100 * max(0, *gains):.4f} %" if gains else ""
    asked = len(errors) + sum(result.unpriced for result in results)
    yield f"{len(errors)}/{asked}" if asked else ""
    yield f"{100 * max(errors):.2f} %" if errors else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", choices=[*OPTIMA, "continuous", "integer"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    header = ["Problem", "Solved", "Calls", "Calls / needed", "Optima", "Exact gain"]
    rows, groups = [], {}
    for suite in args.suites:
        for problem in SUITES[suite].problems:
            results = [
                run_model(suite, problem, seed) if suite in OPTIMA else run_box(problem, seed)
                for seed in args.seeds
            ]
            print(problem, [(r.needed, r.calls) for r in results], file=sys.stderr, flush=True)
            rows += [list(cells(problem, results))] * (suite in OPTIMA)
            groups.setdefault("grey-box" if suite in OPTIMA else suite, []).extend(results)
    rows += [list(cells(f"**All {name}**", results)) for name, results in groups.items()]
    print(markdown([*header, "Priced", "Price error"], rows))


if __name__ == "__main__":
    main()
