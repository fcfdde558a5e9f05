"""Trade-off fronts beside egobox, Optuna and NSGA-II: python examples/benchmarks/fronts.py

Each problem, from pymoo, is one black box with 20 (n + 1) calls. A solver's score is the
hypervolume of its feasible calls, as a share of that of a long run of NSGA-II.

With --intake it times how earlier calls are taken in, and with --kinks it compares the ends of
nonsmooth objectives with and without the search on hinges.
"""

import argparse
import sys
import tempfile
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
from pyomo_blackbox.parameters import PARAMETERS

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


def model_of(function, n: int, k: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(0, 1))
    m.box = ExternalBlackBox(function=function, inputs=m.x, outputs=range(k))
    m.goal = pyo.Objective(range(k), rule=lambda m, i: m.box.outputs[i])
    return m


def intake_seconds(k: int, count: int, depth: float, from_journal: bool) -> float:
    """Earlier calls lie up to ``depth`` behind a flat front. One new call follows them."""

    def shares(x: np.ndarray) -> list[float]:
        return [*x[:-1], k - sum(x[:-1]) + depth * x[-1]]

    m, solver = model_of(shares, k, k), pyo.SolverFactory("blackbox")
    names = [var.name for var in (*m.x.values(), *m.box.outputs.values())]
    points = np.random.default_rng(0).random((count, k))
    options = {"initial_data": [dict(zip(names, [*x, *shares(x)])) for x in points]}
    with tempfile.TemporaryDirectory() as folder:
        if from_journal:
            options, first = {"journal": Path(folder, "run")}, model_of(shares, k, k)
            first.goal.deactivate()
            first.goal[0].activate()
            designed = {"initial_data": [dict(zip(names, x)) for x in points], "max_evals": count}
            solver.solve(first, **designed, **options)
        start = time.process_time()
        solver.solve(m, objectives=m.goal, max_evals=1 + count * from_journal, **options)
        return time.process_time() - start


def intake() -> None:
    counts, rows = (1000, 10000), []
    intake_seconds(2, 50, 1, False)  # Imports are not timed.
    for k, depth, from_journal in [(2, 1, False), (2, 0, False), (2, 0, True), (4, 0, False)]:
        seconds = (f"{intake_seconds(k, count, depth, from_journal):.1f}" for count in counts)
        source = "journal" if from_journal else "initial_data"
        rows.append([str(k), "few" if depth else "all", source, *seconds])
    print(markdown(["Objectives", "Nondominated", "From", *(f"{n:,} calls" for n in counts)], rows))


KINKED = {  # Each has a least value of zero. Nothing was tuned on them.
    "deviation": lambda x: abs(np.sin(2 * x[0]) * (1 + x[1]) - 0.6),
    "worst case": lambda x: max(0.35 - x[0], x[0] + x[1] - 1.1, 2 * (0.75 - x[1])),
    "tariff": lambda x: (x[0] - 0.2) ** 2 + max(3 * (x[1] - 0.7), 0.7 - x[1]),
}


def kinks(seed: int) -> None:
    rows = []
    for label, PARAMETERS.nonsmooth_anchors in (("off", False), ("on", True)):
        rows.append([label])
        for kinked in KINKED.values():
            ends = []
            for own in range(seed, seed + 3):
                m = model_of(lambda x, f=kinked: (f(x), (x[0] - 0.9) ** 2 + x[1] ** 2), 2, 2)
                pyo.SolverFactory("blackbox").solve(m, objectives=m.goal, max_evals=30, seed=own)
                ends.append(pyo.value(m.goal[0]))
            rows[-1].append(f"{np.median(ends):.1g}")
    print(markdown(["Hinges", *KINKED], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=150, help="egobox's limit for one run")
    parser.add_argument("--results", type=Path, default=Path("benchmark-results"))
    parser.add_argument("--intake", action="store_true")
    parser.add_argument("--kinks", action="store_true")
    args, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    if args.intake or args.kinks:
        return intake() if args.intake else kinks(args.seed)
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
