"""How well `predict` does at random points, beside scikit-learn's Gaussian process.

Run it with ``PYTHONPATH=examples python -m benchmarks.prediction held-out``. Each function is
minimized by several solvers and budgets, and both models get the calls of each run. The settings of
`predict` were chosen on the ``development`` functions alone.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.stats import gmean
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from benchmarks.gate import landscapes
from pyomo_blackbox import ExternalBlackBox

POINTS = 200
NOISE = 0.05  # Of the function's interquartile range.


class Function(NamedTuple):
    formula: Callable[..., float]
    bounds: list[tuple[float, float]]


class Run(NamedTuple):
    """A solver with a budget of ``calls`` times the number of inputs plus two."""

    solver: str
    calls: int
    is_noisy: bool = False


RUNS = [Run("blackbox", 5), Run("blackbox", 12), Run("rbfopt", 8), Run("ddsbb", 10)]
RUNS += [Run("blackbox", 12, is_noisy=True)]


def landscape(kind: landscapes.Landscape, n: int) -> Function:
    rng = np.random.default_rng(n)
    function = kind(rng, rng.uniform(0.2, 0.8, n))
    return Function(lambda *x: function(np.array(x)), [(0, 1)] * n)


def branin(x: float, y: float) -> float:
    valley = y - 5.1 * (x / (2 * math.pi)) ** 2 + 5 * x / math.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x) + 10


def bumps(n: int, count: int, sharpness: float) -> Function:
    """A sum of Gaussian wells, in the manner of Hartmann's functions."""
    rng = np.random.default_rng([n, count])
    centres, depths = rng.random((count, n)), rng.uniform(1, 3, count)
    rates = sharpness * rng.uniform(0.2, 2, (count, n))
    return Function(
        lambda *x: float(-depths @ np.exp(-(rates * (x - centres) ** 2).sum(axis=1))), [(0, 1)] * n
    )


def waves(n: int, frequency: float) -> Function:
    """A bowl with a few plane waves."""
    rng = np.random.default_rng([n, 1])
    vectors, phases = frequency * rng.standard_normal((4, n)), rng.uniform(0, 6, 4)
    return Function(
        lambda *x: float(np.sin(vectors @ x + phases).sum() + 3 * np.sum((np.array(x) - 0.4) ** 2)),
        [(0, 1)] * n,
    )


def piston(m: float, s: float, v: float, k: float, p: float, ambient: float, t: float) -> float:
    force, work = p * s + 19.62 * m - k * v / s, p * v * ambient / t
    volume = s / (2 * k) * (math.sqrt(force**2 + 4 * k * work) - force)
    return 2 * math.pi * math.sqrt(m / (k + s**2 * work / volume**2))


def borehole(*x: float) -> float:
    well, radius, upper, high, lower, low, length, conductivity = x
    log = math.log(radius / well)
    resistance = 1 + 2 * length * upper / (log * well**2 * conductivity) + upper / lower
    return 2 * math.pi * upper * (high - low) / (log * resistance)


def circuit(b1: float, b2: float, f: float, c1: float, c2: float, gain: float) -> float:
    load, base = gain * (c2 + 9), 12 * b2 / (b1 + b2)
    return ((base + 0.74) * load + 11.35 * f + 0.74 * f * load / c1) / (load + f)


def series_yield(temperature: float, time: float) -> float:
    first, second = 4e6 * math.exp(-5500 / temperature), 3e9 * math.exp(-8400 / temperature)
    return first / (first - second) * (math.exp(-first * time) - math.exp(-second * time))


def rosenbrock(*x: float) -> float:
    return sum(100 * (b - a * a) ** 2 + (1 - a) ** 2 for a, b in zip(x, x[1:]))


SETS = {
    "development": {
        "forrester": Function(lambda x: (6 * x - 2) ** 2 * math.sin(12 * x - 4), [(0, 1)]),
        "lot size": Function(lambda x: 40 / x + 3 * x**0.8, [(0.5, 20)]),
        "branin": Function(branin, [(-5, 10), (0, 15)]),
        "sines": Function(
            lambda x, y: math.sin(3 * x) + math.cos(2 * y) + 0.3 * x * y, [(-1, 2), (-1, 2)]
        ),
        "yield": Function(series_yield, [(320, 400), (0.2, 8)]),
        "bumps 3": bumps(3, 4, 8),
        "rates 3": landscape(landscapes.rates, 3),
        "rosenbrock 4": Function(rosenbrock, [(-2, 2)] * 4),
        "waves 4": waves(4, 2),
        "friedman": Function(
            lambda a, b, c, d, e: (
                10 * math.sin(math.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
            ),
            [(0, 1)] * 5,
        ),
        "valley 5": landscape(landscapes.valley, 5),
        "bumps 6": bumps(6, 3, 2),
        "piston": Function(
            piston,
            [
                (30, 60),
                (0.005, 0.02),
                (0.002, 0.01),
                (1e3, 5e3),
                (9e4, 11e4),
                (290, 296),
                (340, 360),
            ],
        ),
        "bowl 8": landscape(landscapes.bowl, 8),
    },
    "held-out": {
        "damped": Function(lambda x: math.exp(-0.4 * x) * math.cos(2 * x), [(0, 6)]),
        "morse": Function(lambda r: (1 - math.exp(1.3 - r)) ** 2, [(0.5, 5)]),
        "camel": Function(
            lambda x, y: (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + 4 * (y**2 - 1) * y**2,
            [(-2, 2), (-1, 1)],
        ),
        "mccormick": Function(
            lambda x, y: math.sin(x + y) + (x - y) ** 2 - 1.5 * x + 2.5 * y, [(-1.5, 4), (-3, 4)]
        ),
        "bumps 2": bumps(2, 5, 10),
        "ishigami": Function(
            lambda x, y, z: math.sin(x) * (1 + 0.1 * z**4) + 7 * math.sin(y) ** 2, [(-3, 3)] * 3
        ),
        "power law 3": landscape(landscapes.power_law, 3),
        "waves 3": waves(3, 2.5),
        "park": Function(
            lambda a, b, c, d: 2 / 3 * math.exp(a + b) - d * math.sin(c) + c, [(0, 1)] * 4
        ),
        "styblinski 4": Function(
            lambda *x: sum(t**4 - 16 * t**2 + 5 * t for t in x), [(-5, 5)] * 4
        ),
        "bumps 5": bumps(5, 4, 3),
        "circuit": Function(
            circuit, [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]
        ),
        "chain 6": landscape(landscapes.chain, 6),
        "trough 7": landscape(landscapes.trough, 7),
        "borehole": Function(
            borehole,
            [(0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110)]
            + [(63.1, 116), (700, 820), (1120, 1680), (9855, 12045)],
        ),
    },
}


def random_points(function: Function) -> tuple[np.ndarray, np.ndarray]:
    """Uniform points within the bounds, and the true values there."""
    lower, upper = np.array(function.bounds).T
    points = np.random.default_rng(0).uniform(lower, upper, (POINTS, len(lower)))
    return points, np.array([function.formula(*point) for point in points])


def solve(function: Function, run: Run, saved: Path | None = None) -> Any:
    """Return a run's results. Its calls are kept in the file ``saved``, and then reused."""
    rng, n = np.random.default_rng(1), len(function.bounds)
    noise = run.is_noisy * NOISE * np.ptp(np.quantile(random_points(function)[1], [0.25, 0.75]))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=dict(enumerate(function.bounds)))
    m.box = ExternalBlackBox(
        function=lambda *x: function.formula(*x) + rng.normal(0, noise),
        inputs=list(m.x.values()),
        noisy=run.is_noisy,
    )
    m.cost = pyo.Objective(expr=m.box.output)
    solver = pyo.SolverFactory(run.solver)
    if saved is not None and saved.exists():
        with solver.study(m, initial_data=saved) as study:
            pass
        return study.results.blackbox
    found = solver.solve(m, max_evals=run.calls * (n + 2), seed=run.calls).blackbox
    if saved is not None:
        found.history.to_csv(saved)
    return found


def baselines(found: Any, function: Function, is_noisy: bool) -> Iterator[np.ndarray]:
    """Yield scikit-learn's predictions: with Matérn 5/2, with RBF, and with its defaults."""
    lower, upper = np.array(function.bounds).T
    calls = np.array([[r.inputs[f"x[{i}]"] for i in range(len(lower))] for r in found.history])
    x, wanted = ((each - lower) / (upper - lower) for each in (calls, random_points(function)[0]))
    lengths = np.full(len(lower), 0.5), (1e-2, 1e2)
    for shape in (kernels.Matern(*lengths, nu=2.5), kernels.RBF(*lengths), None):
        model = GaussianProcessRegressor()
        if shape is not None:
            kernel = kernels.ConstantKernel() * shape
            kernel = kernel + kernels.WhiteKernel(1e-2, (1e-8, 1)) if is_noisy else kernel
            model = GaussianProcessRegressor(
                kernel, alpha=1e-8, normalize_y=True, n_restarts_optimizer=2, random_state=0
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # Length scales at their bounds.
            model.fit(x, [record.objective for record in found.history])
        yield model.predict(wanted)


class Score(NamedTuple):
    """The share of points within two errors, the median error that is stated over the true one,
    and the true one over that of each baseline."""

    coverage: float
    width: float
    ratios: np.ndarray


def score(function: Function, run: Run, saved: Path | None = None) -> Score:
    found, (points, truth) = solve(function, run, saved), random_points(function)
    predictions = [found.predict({f"x[{i}]": x for i, x in enumerate(point)}) for point in points]
    misses = np.abs([each.objective for each in predictions] - truth)
    errors = np.array([error for each in predictions for error in each.errors.values()])
    others = [np.median(np.abs(y - truth)) for y in baselines(found, function, run.is_noisy)]
    miss = np.median(misses)
    return Score(np.mean(misses <= 2 * errors), np.median(errors) / miss, miss / np.array(others))


def summary(title: str, scores: list[Score]) -> str:
    """A line of means, which are geometric for ratios; in brackets the runs that meet the aim."""
    coverage, widths, ratios = map(np.array, zip(*scores))
    ratios = np.c_[ratios, ratios.max(axis=1)]
    cells = (f"{gmean(each):8.2g} ({(each <= 1).sum():2})" for each in ratios.T)
    covered = f"{coverage.mean():8.3f} ({(coverage >= 0.9).sum():2})"
    return f"{title:14}{len(scores):4}{covered}{np.median(widths):7.1f}{''.join(cells)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("functions", choices=SETS)
    parser.add_argument("--calls", type=Path, help="a directory that keeps the runs' calls")
    arguments, scores = parser.parse_args(), []
    titles = "".join(f"{title:>13}" for title in ("/ Matérn", "/ RBF", "/ default", "/ the best"))
    print(f"{'runs':>18}{'coverage':>13}{'width':>7}{titles}")
    for name, function in SETS[arguments.functions].items():
        for run in RUNS:
            file = f"{name} {run.solver} {run.calls}{' noisy' * run.is_noisy}.csv"
            scores.append(score(function, run, arguments.calls and arguments.calls / file))
        print(summary(name, scores[-len(RUNS) :]), flush=True)
    for title, is_noisy in (("all exact", False), ("all noisy", True)):
        print(
            summary(title, [s for s, run in zip(scores, cycle(RUNS)) if run.is_noisy == is_noisy])
        )


if __name__ == "__main__":
    main()
