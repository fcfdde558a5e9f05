"""What every benchmark problem offers, and how a solver is run and scored on it."""

import importlib
import time
from typing import Any, Protocol

import numpy as np

from benchmarks.meter import Meter
from benchmarks.peers import PEERS
from benchmarks.runs import Outcome, Run, split_solver
from benchmarks.task import Evaluation, Task

PAPERS = ("ddsbb", "rbfopt", "sgo", "idone", "pbnb")
OURS = ("blackbox", *PAPERS)
ALONE = ":refine=False"
WITH_AND_WITHOUT_REFINEMENT = ("blackbox", *(name + end for name in PAPERS for end in ("", ALONE)))
# The solvers import these on first use, which must not count as their own time.
LATE_IMPORTS = ("scipy.stats", "scipy.spatial", "sklearn.svm", "highspy", "cyipopt")


class Case(Protocol):
    """A problem, built afresh for each run. Objectives are minimized.

    An objective up to ``good_enough`` solves it. ``solved_at`` is the count of calls when that
    was first simulated, or None where only the end of the run tells.
    """

    budget: int
    has_integers: bool
    optimum: float
    good_enough: float
    solved_at: int | None

    def task(self, meter: Meter) -> Task:
        """The problem for a peer."""

    def solve(self, meter: Meter, solver: str, options: dict[str, Any]) -> np.ndarray | None:
        """Run one of our solvers, and return the point that it loads into the model."""

    def check(self, x: np.ndarray) -> Evaluation:
        """Simulate a point again, outside the count and without noise."""


def load(solver: str) -> None:
    name, _ = split_solver(solver)
    if name in PEERS:
        PEERS[name].load()
    else:
        for module in ("pyomo_blackbox", *LATE_IMPORTS):
            importlib.import_module(module)


def attempt(case: Case, run: Run) -> Outcome:
    name, options = split_solver(run.solver)
    meter = Meter(case.budget, for_peer=name in PEERS)
    start = time.process_time()
    if name in PEERS:
        task = case.task(meter)
        if run.quick:
            task.stop_at = case.good_enough
        PEERS[name].run(task, run.seed)
        x = task.best
    else:
        common = {"max_evals": case.budget, "seed": run.seed}
        target = {"target": case.good_enough} if run.quick else {}
        x = case.solve(meter, name, common | target | options)
    own_seconds = time.process_time() - start - meter.simulator_seconds

    if meter.calls > case.budget:
        return Outcome(error=f"made {meter.calls} calls on a budget of {case.budget}")
    checked = None if x is None else case.check(x)
    value = checked.objective if checked and checked.is_feasible else None
    is_solved = value is not None and value <= case.good_enough
    solved_at = (case.solved_at or meter.calls) if is_solved else None
    return Outcome(value, solved_at, meter.calls, own_seconds, fingerprint=meter.fingerprint)
