"""How far ddsbb's bound lies from each grey-box optimum, with default options and 60 (n + 1) calls.

A negative distance is a bound that is not valid.
"""

import argparse
import importlib
import sys
from pathlib import Path

import pyomo.environ as pyo

if not __package__:  # Run as a script, which sees only its own folder.
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks.model_cases import FlatModel
from benchmarks.suites import OPTIMA

PACKAGES = {"greybox": "greybox", "extra": "benchmarks.models", "unseen": "benchmarks.models"}
PROBLEMS = {
    name: (f"{package}.{name}", optimum)
    for suite, package in PACKAGES.items()
    for name, optimum in OPTIMA[suite].items()
}


def distance(name, seed):
    """From the bound to the optimum, as a share of that."""
    module, optimum = PROBLEMS[name]
    model = importlib.import_module(module).build_model()
    flat = FlatModel(model)
    budget = 60 * (flat.count_inputs() + 1)
    bound = pyo.SolverFactory("ddsbb").solve(model, max_evals=budget, seed=seed).blackbox.bound
    return float("inf") if bound is None else flat.sign * (optimum - bound) / abs(optimum)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    for name in args.problems:
        print(f"{name:18}", *(f"{distance(name, seed):9.2%}" for seed in args.seeds), flush=True)


if __name__ == "__main__":
    main()
