"""How much sooner eight workers give the answer than one: python examples/benchmarks/parallel.py

The calls are made through ask and tell on a simulated clock, so the figures are those of a
simulator that is far slower than the solver. Last, real threads sleep through uneven calls.
"""

import argparse
import heapq
import itertools
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyomo.environ as pyo

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import pyomo_blackbox  # noqa: F401  It registers the solvers.
from benchmarks import scale
from benchmarks.meter import Meter
from benchmarks.suites import SUITES, build_case
from benchmarks.tables import markdown

WORKERS, SIGMA = 8, 0.8
MODES = {
    "1 worker": {},
    "8 workers": {"workers": WORKERS},
    "8, asynchronous": {"workers": WORKERS, "asynchronous": True},
}


class ClockedSolver:
    """Stands in for a solver. Durations are lognormal; ``seconds`` is when the target was met."""

    def __init__(self, solver: Any, rng: np.random.Generator) -> None:
        self._solver, self._rng = solver, rng
        self.seconds: float | None = None

    def solve(self, model: Any, **options: Any) -> None:
        blocks = {block.name: block for block in model.block_data_objects()}
        sign = 1 if next(model.component_data_objects(pyo.Objective)).is_minimizing() else -1
        workers, order = options.get("workers", 1), itertools.count()
        now, running = 0.0, []

        def watch(record: Any) -> None:
            if record.feasible and sign * (record.objective - options["target"]) <= 0:
                self.seconds = self.seconds or now

        with self._solver.study(model, callback=watch, **options) as study:
            while self.seconds is None:
                for request in study.ask(workers - len(running)):
                    end = now + self._rng.lognormal(0, SIGMA)
                    heapq.heappush(running, (end, next(order), request))
                if not running:
                    break
                now, _, request = heapq.heappop(running)
                try:
                    result = blocks[request.box]._function.target(*request.args)
                except (ArithmeticError, RuntimeError, ValueError) as error:
                    result = error
                study.tell(request, result)


def time_to_answer(suite: str, problem: str, seed: int, options: dict[str, Any]) -> float | None:
    """Eight workers get four times the budget: calls are the price of being early."""
    case = build_case(suite, problem, seed)
    budget = case.budget * (4 if options else 1)
    solver = ClockedSolver(pyo.SolverFactory("blackbox"), np.random.default_rng(seed))
    options = options | {"max_evals": budget, "seed": seed, "target": case.good_enough}
    with mock.patch.object(pyo, "SolverFactory", lambda name: solver):
        case.solve(Meter(budget, for_peer=False), "blackbox", options)
    return solver.seconds


def speed_ups(suite: str, problems: list[str], seeds: list[int], modes: list[str]) -> list[str]:
    """Geometric means over the runs that one worker solves too."""
    ratios: dict[str, list[float]] = {mode: [] for mode in modes}
    solved = 0
    for problem, seed in itertools.product(problems, seeds):
        if (alone := time_to_answer(suite, problem, seed, {})) is None:
            continue
        solved += 1
        for mode in modes:
            seconds = time_to_answer(suite, problem, seed, MODES[mode])
            ratios[mode] += [alone / seconds] if seconds else []
            print(problem, seed, mode, alone, seconds, file=sys.stderr, flush=True)
    cells = (f"{statistics.geometric_mean(r):.1f} ({len(r)}/{solved})" for r in ratios.values())
    return [SUITES[suite].title, *cells]


def busy_share(asynchronous: bool, calls: int = 240) -> float:
    """The share of the workers' time spent in calls of 0.2 s, one in seven taking 4 s.

    It is measured until the last call begins, since nothing is left to hand out after that.
    """
    spans, rng = [], np.random.default_rng(0)

    def function(x: np.ndarray) -> float:
        seconds = 4.0 if rng.random() < 1 / 7 else 0.2
        spans.append((time.monotonic(), seconds))
        time.sleep(seconds)
        return scale.rastrigin(x)

    with ThreadPoolExecutor(WORKERS) as threads:
        options = {"max_evals": calls, "executor": threads, "asynchronous": asynchronous}
        pyo.SolverFactory("blackbox").solve(scale.box_model(4, function), **options)
    first, last = spans[0][0], spans[-1][0]
    return sum(min(seconds, last - start) for start, seconds in spans) / (WORKERS * (last - first))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="*", default=["greybox", "unseen", "continuous"])
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--modes", nargs="+", choices=list(MODES)[1:], default=list(MODES)[1:])
    parser.add_argument("--no-threads", action="store_true", help="leave out the busy share")
    args = parser.parse_args()
    rows = []
    for suite in args.suites:
        problems = [p for p in SUITES[suite].problems if p in (args.problems or [p])]
        rows += [speed_ups(suite, problems, args.seeds, args.modes)] if problems else []
    if not args.no_threads:
        shares = (busy_share("asynchronous" in MODES[mode]) for mode in args.modes)
        rows.append(["Busy share with uneven calls", *(f"{share:.0%}" for share in shares)])
    print(markdown(["Times as soon as one worker (runs solved)", *args.modes], rows))


if __name__ == "__main__":
    main()
