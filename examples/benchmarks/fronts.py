"""Trade-off fronts beside egobox, Optuna and NSGA-II: python examples/benchmarks/fronts.py

Each problem, from pymoo, is one black box with 20 (n + 1) calls. A solver's score is the
hypervolume of its feasible calls, as a share of that of a long run of NSGA-II.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import moocore
import numpy as np
import pyomo.environ as pyo
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.functional import FunctionalProblem

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks.tables import figure, markdown
from pyomo_blackbox import ExternalBlackBox

PROBLEMS = {
    "bnh": {},
    "tnk": {},
    "osy": {},
    "truss2d": {},
    "zdt1": {"n_var": 5},
    "dtlz2": {"n_var": 4},
    "zdt3": {"n_var": 3},
    "welded_beam": {},  # Nothing was tuned on this one.
}
FEASIBLE = 1e-4


class Simulator:
    """Objectives, then constraints that hold at or below zero. It keeps each distinct call."""

    def __init__(self, name: str) -> None:
        self.problem = problem = get_problem(name, **PROBLEMS[name])
        if name == "truss2d":  # The stress in a bar is infinite at no area.
            problem.xl = np.maximum(problem.xl, 1e-5)
        self.bounds = np.array([problem.xl, problem.xu], dtype=float).T
        self.k, self.n_limits = problem.n_obj, problem.n_ieq_constr
        self.budget = 20 * (problem.n_var + 1)
        self.calls: dict[bytes, np.ndarray] = {}

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        if x.tobytes() not in self.calls:
            self.calls[x.tobytes()] = np.hstack(
                self.problem.evaluate(x, return_values_of=["F", "G"])
            )
        return self.calls[x.tobytes()]

    def share_of(self, reference: np.ndarray) -> float:
        made = np.array(list(self.calls.values())[: self.budget])
        found = made[made[:, self.k :].max(axis=1, initial=0) <= FEASIBLE, : self.k]
        corner = reference.max(axis=0) + 0.1 * np.ptp(reference, axis=0)
        volume = moocore.hypervolume(found, ref=corner) if len(found) else 0.0
        return volume / moocore.hypervolume(reference, ref=corner)


def blackbox(simulator: Simulator, seed: int, seconds: float) -> None:
    m, k = pyo.ConcreteModel(), simulator.k
    m.x = pyo.Var(range(len(simulator.bounds)), bounds=lambda m, i: tuple(simulator.bounds[i]))
    m.box = ExternalBlackBox(function=simulator, inputs=m.x, outputs=range(k + simulator.n_limits))
    m.goal = pyo.Objective(range(k), rule=lambda m, i: m.box.outputs[i])
    m.limit = pyo.Constraint(range(simulator.n_limits), rule=lambda m, i: m.box.outputs[k + i] <= 0)
    pyo.SolverFactory("blackbox").solve(m, objectives=m.goal, max_evals=simulator.budget, seed=seed)


def egobox(simulator: Simulator, seed: int, seconds: float) -> None:
    from egobox import Belfegor

    design = 2 * (len(simulator.bounds) + 1)
    counts = {"n_obj": simulator.k, "n_cstr": simulator.n_limits, "n_doe": design}
    Belfegor(simulator.bounds.tolist(), **counts).minimize(
        lambda rows: np.array(list(map(simulator, rows))),
        max_iters=simulator.budget - design,
        seed=seed,
        timeout=seconds,
    )


def optuna_tpe(simulator: Simulator, seed: int, seconds: float) -> None:
    import optuna

    def outputs(trial: optuna.trial.FrozenTrial) -> np.ndarray:
        return simulator(np.array(list(trial.params.values())))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(
        seed=seed, constraints_func=lambda trial: [0.0, *outputs(trial)[simulator.k :]]
    )
    study = optuna.create_study(directions=["minimize"] * simulator.k, sampler=sampler)
    axes = {
        f"x{i}": optuna.distributions.FloatDistribution(*ends)
        for i, ends in enumerate(simulator.bounds)
    }
    for _ in range(simulator.budget):
        trial = study.ask(axes)
        study.tell(trial, outputs(trial)[: simulator.k].tolist())


def nsga2(simulator: Simulator, seed: int, seconds: float) -> None:
    parts = [lambda x, i=i: simulator(x)[i] for i in range(simulator.k + simulator.n_limits)]
    lower, upper = simulator.bounds.T
    problem = FunctionalProblem(
        len(lower), parts[: simulator.k], constr_ieq=parts[simulator.k :], xl=lower, xu=upper
    )
    minimize(problem, NSGA2(pop_size=15), ("n_eval", simulator.budget), seed=seed)


SOLVERS = {solver.__name__: solver for solver in (blackbox, egobox, optuna_tpe, nsga2)}


def reference_front(name: str, folder: Path) -> np.ndarray:
    path = folder / f"front-{name}.txt"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        long_run = minimize(Simulator(name).problem, NSGA2(pop_size=200), ("n_gen", 150), seed=0)
        np.savetxt(path, long_run.F)
    return np.loadtxt(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=150, help="egobox's limit for one run")
    parser.add_argument("--results", type=Path, default=Path("benchmark-results"))
    args, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for solver in args.solvers:
        shares, seconds, calls = [], 0.0, 0
        for name in args.problems:
            simulator, start = Simulator(name), time.process_time()
            SOLVERS[solver](simulator, args.seed, args.seconds)
            seconds, calls = seconds + time.process_time() - start, calls + len(simulator.calls)
            shares.append(simulator.share_of(reference_front(name, args.results)))
            print(solver, name, shares[-1], len(simulator.calls), file=sys.stderr, flush=True)
        cells = (f"{share:.2f}" for share in [*shares, np.mean(shares)])
        rows.append([solver, *cells, figure(1000 * seconds / calls)])
    print(markdown(["Solver", *args.problems, "Mean", "Own ms a call"], rows))


if __name__ == "__main__":
    main()
