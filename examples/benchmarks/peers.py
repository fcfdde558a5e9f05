"""The peers, at their default settings. Each runs until its task raises ``Finished``."""

import contextlib
import functools
import importlib
import io
import itertools
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
from scipy import optimize

from benchmarks.meter import Finished
from benchmarks.task import FEASIBILITY_TOLERANCE, REQUESTS_PER_CALL, Evaluation, Task

# By default these would stop short of a local task's precision, and COBYQA would leave the basin.
LOCAL_OPTIONS = {
    "SLSQP": {"ftol": 1e-12, "maxiter": 1000},
    "COBYQA": {"initial_tr_radius": 0.2, "final_tr_radius": 1e-9},
}


def random_search(task: Task, seed: int) -> None:
    for x in itertools.islice(task.starts(np.random.default_rng(seed)), task.budget):
        task.evaluate(x)


def direct(task: Task, seed: int) -> None:
    def objective(x: np.ndarray) -> float:
        try:
            return task.objective(x)
        except Finished:  # No exception crosses the C of SciPy 1.11, and DIRECT soon ends.
            return task.best_objective

    optimize.direct(objective, optimize.Bounds(task.lower, task.upper), maxfun=task.budget)


def restarted_scipy(method: str, task: Task, seed: int) -> None:
    """A local method on the unit box, from one start after another."""
    width = task.upper - task.lower

    # SciPy asks for the objective and each kind of constraint separately, and COBYQA asks again
    # about old points. Counting those as requests would end its run early.
    @functools.cache
    def at(*u: float) -> Evaluation:
        return task.evaluate(task.lower + np.array(u) * width)

    constraints = []
    if task.n_equalities:
        constraints.append(optimize.NonlinearConstraint(lambda u: at(*u).equalities, 0, 0))
    if task.n_inequalities:
        constraints.append(optimize.NonlinearConstraint(lambda u: at(*u).inequalities, 0, np.inf))
    for start in task.starts(np.random.default_rng(seed)):
        unit = (start - task.lower) / width
        # SLSQP's first step is as long as the gradient, so it wants an objective of size one.
        size = max(1, abs(at(*unit).objective)) if task.is_local and method == "SLSQP" else 1
        optimize.minimize(
            lambda u, size=size: at(*u).objective / size,
            unit,
            method=method,
            bounds=[(0, 1)] * len(unit),
            constraints=constraints,
            options=LOCAL_OPTIONS[method] if task.is_local else None,
        )


def nomad(task: Task, seed: int) -> None:
    import PyNomad

    starts = task.starts(np.random.default_rng(seed))
    n_constraints = task.n_equalities + task.n_inequalities
    finished = False

    def black_box(point: Any) -> int:
        nonlocal finished
        if not finished:
            try:
                result = task.evaluate(np.array([point.get_coord(i) for i in range(point.size())]))
            except Finished:  # No exception crosses NOMAD's C++.
                finished = True
        if finished:
            # Refused points stop NOMAD soonest, but crash it if all variables are integers.
            point.setBBO(b" ".join([b"1e20"] * (1 + n_constraints)))
            return int(task.integer.all())
        bands = np.abs(result.equalities) - FEASIBILITY_TOLERANCE
        outputs = [result.objective, *bands, *-result.inequalities]
        point.setBBO(" ".join(repr(float(output)) for output in outputs).encode())
        return int(np.isfinite(outputs).all())

    settings = [
        f"BB_INPUT_TYPE ({' '.join('I' if integer else 'R' for integer in task.integer)})",
        "BB_OUTPUT_TYPE OBJ" + " PB" * n_constraints,
        f"SEED {seed + 1}",
        "DISPLAY_DEGREE 0",
    ]
    while not finished and (left := task.budget - task.meter.calls):
        limit = f"MAX_BB_EVAL {REQUESTS_PER_CALL * task.budget if n_constraints else left}"
        start, lower, upper = (v.tolist() for v in (next(starts), task.lower, task.upper))
        PyNomad.optimize(black_box, start, lower, upper, [*settings, limit])


def bads(task: Task, seed: int) -> None:
    """Under noise its answer is its own choice, not its luckiest call. Else it is restarted."""
    from pybads import BADS

    options = {"max_fun_evals": task.budget, "uncertainty_handling": task.is_noisy}
    options |= {"random_seed": seed, "display": "off"}
    for start in task.starts(np.random.default_rng(seed)):
        found = BADS(
            task.objective, start, task.lower, task.upper, options=dict(options)
        ).optimize()
        if task.is_noisy:
            task.best = np.ravel(found["x"])
            return


def tpe(task: Task, seed: int) -> None:
    import optuna

    def suggest(trial: optuna.Trial, i: int) -> float:
        if i in task.unordered:
            return trial.suggest_categorical(f"x{i}", range(int(task.upper[i]) + 1))
        if task.integer[i]:
            return trial.suggest_int(f"x{i}", int(task.lower[i]), int(task.upper[i]))
        return trial.suggest_float(f"x{i}", task.lower[i], task.upper[i])

    def objective(trial: optuna.Trial) -> float:
        result = task.evaluate(np.array([suggest(trial, i) for i in range(len(task.lower))], float))
        violations[trial.number] = [result.violation - FEASIBILITY_TOLERANCE]
        if np.isnan(result.objective):  # TPE learns nothing from a trial that returns NaN.
            violations[trial.number] = [1e20]
        return np.nan_to_num(result.objective, nan=np.inf)

    violations: dict[int, list[float]] = {}
    options = {"constraints_func": lambda trial: violations.get(trial.number, [1e20])}
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Optuna marks its constraints as experimental.
        sampler = optuna.samplers.TPESampler(seed=seed, **options if task.n_inequalities else {})
    study = optuna.create_study(sampler=sampler)
    study.enqueue_trial(
        {f"x{i}": int(x) if task.integer[i] else x for i, x in enumerate(task.start.tolist())}
    )
    study.optimize(objective, n_trials=task.budget)


def dycors(task: Task, seed: int) -> None:
    from poap.controller import SerialController
    from pySOT import experimental_design, optimization_problems, strategy, surrogate

    problem = optimization_problems.OptimizationProblem()
    problem.dim, problem.lb, problem.ub = len(task.lower), task.lower, task.upper
    problem.int_var, problem.cont_var = np.flatnonzero(task.integer), np.flatnonzero(~task.integer)
    np.random.seed(seed)  # noqa: NPY002 (pySOT draws from the global state)
    controller = SerialController(task.objective)
    controller.strategy = strategy.DYCORSStrategy(
        max_evals=task.budget,
        opt_prob=problem,
        exp_design=experimental_design.SymmetricLatinHypercube(problem.dim, 2 * problem.dim + 2),
        surrogate=surrogate.RBFInterpolant(problem.dim, task.lower, task.upper),
        extra_points=task.start[None],
    )
    controller.run()


def _minimize_rbf(settings, n, k, lower, upper, integers, _, nodes, weights, tail, start):
    """L-BFGS-B and rounding, in place of the Bonmin executable that pip does not install."""
    from rbfopt.rbfopt_utils import bulk_evaluate_rbf

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        steps = 1e-6 * np.maximum(upper - lower, 1e-6)
        points = np.vstack([x, x + np.diag(steps), x - np.diag(steps)])
        values = bulk_evaluate_rbf(settings, points, n, k, nodes, weights, tail)
        return values[0], (values[1 : n + 1] - values[n + 1 :]) / (2 * steps)

    bounds = optimize.Bounds(lower, upper)
    x = optimize.minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    if len(integers):
        x[integers] = np.rint(x[integers])
    return x


def rbfopt(task: Task, seed: int) -> None:
    import rbfopt

    types = np.where(task.integer, "I", "R")
    box = rbfopt.RbfoptUserBlackBox(len(types), task.lower, task.upper, types, task.objective)
    settings = rbfopt.RbfoptSettings(max_evaluations=task.budget, rand_seed=seed + 1)
    with mock.patch("rbfopt.rbfopt_aux_problems.minimize_rbf", _minimize_rbf):
        algorithm = rbfopt.RbfoptAlgorithm(settings, box, init_node_pos=task.start[None])
        algorithm.set_output_stream(io.StringIO())
        algorithm.optimize()


def egobox(task: Task, seed: int) -> None:
    """Efficient global optimization with trust regions (TREGO), from the start and a design."""
    import egobox

    os.environ["EGOBOX_LOG"] = "off"  # It would log ``Finished`` as an error.

    def objective(points: np.ndarray) -> np.ndarray:
        return np.array([[task.objective(x)] for x in points])

    bounds = np.column_stack([task.lower, task.upper])
    design = np.vstack([task.start, egobox.lhs(bounds, max(len(bounds), 4), seed=seed)])
    optimizer = egobox.Egor(bounds, x_doe=design, trego=True, seed=seed)
    with contextlib.suppress(RuntimeError):  # This is what ``Finished`` becomes in its Rust.
        optimizer.minimize(objective, max_iters=task.budget, stop_on_error=True)


@dataclass(frozen=True)
class Peer:
    search: Callable[[Task, int], None]
    modules: tuple[str, ...] = ()
    takes_integers: bool = True
    is_random: bool = True
    takes_constraints: bool = True

    def load(self) -> None:
        for module in self.modules:
            importlib.import_module(module)

    def run(self, task: Task, seed: int) -> None:
        with contextlib.suppress(Finished):
            self.search(task, seed)


PEERS = {
    "random": Peer(random_search),
    "scipy-direct": Peer(direct, takes_integers=False, is_random=False),
    "scipy-slsqp": Peer(functools.partial(restarted_scipy, "SLSQP"), takes_integers=False),
    "scipy-cobyqa": Peer(functools.partial(restarted_scipy, "COBYQA"), takes_integers=False),
    "pysot-dycors": Peer(dycors, ("poap.controller", "pySOT.strategy", "pySOT.surrogate")),
    "optuna-tpe": Peer(tpe, ("optuna",)),
    "nomad": Peer(nomad, ("PyNomad",)),
    "pybads": Peer(bads, ("pybads",), takes_integers=False, takes_constraints=False),
    "coin-rbfopt": Peer(rbfopt, ("rbfopt",)),
    "egobox": Peer(egobox, ("egobox",), takes_integers=False),
}
