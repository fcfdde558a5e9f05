"""Repeat the experiments of Zhai and Boukouvala: Tables 1 and 2, and the final bound's validity.

The tables give the share of a 100 × 100 grid on which the root's underestimator lies below the
six-hump camel. The paper shows one draw of each; this shows the median and range of many. Its
187 problems are not at hand, so the bound is tried on continuous problems of the rbfopt package.
"""

import argparse

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox
from pyomo_blackbox.methods.ddsbb import underestimator_block
from pyomo_blackbox.methods.ddsbb.underestimators import Svr
from pyomo_blackbox.search.sampling import latin_hypercube
from pyomo_blackbox.subsolvers import Program

SAMPLES = (23, 50, 75, 100, 125, 150, 300)
TABLE_1 = (81.8, 81.9, 94.3, 94.3, 96.9, 96.8, 98.8)
TABLE_2 = (87.3, 82.8, 94.2, 93.2, 94.3, 98.5, 99.6)
VARIANTS = {
    "HF": {"multifidelity": False, "branching": "longest"},
    "HF_VS": {"multifidelity": False, "branching": "importance"},
    "MF": {"multifidelity": True, "branching": "longest"},
    "MF_VS": {"multifidelity": True, "branching": "importance"},
}
PAPER_TOLERANCES = {"absolute_gap": 0.05, "relative_gap": 0.001, "min_width": 0.05}
PROBLEMS = [
    "branin",
    "camel",
    "ex4_1_1",
    "ex4_1_2",
    "ex8_1_1",
    "ex8_1_4",
    "goldsteinprice",
    "hartman3",
    "rbrock",
    "shekel5",
]


def camel(x, y):
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


def camel_on_unit_square(unit):
    return camel(6 * unit[:, 0] - 3, 4 * unit[:, 1] - 2)


def percent_bounded(count, multifidelity, seed):
    """Where the underestimator of ``count`` samples, two of them corners, lies below the camel."""
    rng = np.random.default_rng(seed)
    unit = np.vstack([latin_hypercube(rng, count - 2, 2), [[0, 0], [1, 1]]])
    values = camel_on_unit_square(unit)
    least, spread = values.min(), np.ptp(values)
    cheap = rng.random((100 if multifidelity else 0, 2))
    predictions = least + spread * Svr(unit, (values - least) / spread, False).predict(cheap)
    block = underestimator_block(unit, values, cheap, predictions)
    solution = Program(block).solve()
    a, b = (solution.values(list(var.values())) for var in (block.a, block.b))
    grid = np.mgrid[0:1:100j, 0:1:100j].reshape(2, -1).T
    return 100 * np.mean(grid**2 @ a + grid @ b + solution[block.c] <= camel_on_unit_square(grid))


def print_tables(draws):
    for title, multifidelity, paper in (("Table 1", False, TABLE_1), ("Table 2", True, TABLE_2)):
        print(f"{title}: percent of the box bounded\nsamples  paper  median  range")
        for count, figure in zip(SAMPLES, paper):
            shares = [percent_bounded(count, multifidelity, seed) for seed in range(draws)]
            low, median, high = np.quantile(shares, [0, 0.5, 1])
            print(f"{count:7d} {figure:6.1f} {median:7.1f}  {low:.1f} to {high:.1f}")


def solve(problem, **options):
    m = pyo.ConcreteModel()
    bounds = [*zip(problem.var_lower.tolist(), problem.var_upper.tolist())]
    m.x = pyo.Var(range(len(bounds)), bounds=lambda _, i: bounds[i])
    m.box = ExternalBlackBox(function=problem.evaluate, inputs=m.x)
    m.objective = pyo.Objective(expr=m.box.output)
    results = pyo.SolverFactory("ddsbb").solve(m, refine=False, **options)
    return pyo.value(m.objective), results.blackbox


def print_validity(seeds, **options):
    from rbfopt import rbfopt_test_functions

    print("Final bound (the paper: MF valid on over 90 %; all within 0.5 on over 90 %)")
    print("variant  valid  within 0.5  solved  median calls")
    for name, variant in VARIANTS.items():
        rows = []
        for problem in (getattr(rbfopt_test_functions, each) for each in PROBLEMS):
            optimum = float(problem.evaluate(problem.optimum_point))
            for seed in range(seeds):
                best, run = solve(problem, seed=seed, **variant, **options)
                solved = best <= max(optimum + 0.01, 1.01 * optimum)  # Their equation (14).
                excess = run.bound - optimum
                rows.append((excess <= 1e-6, excess <= 0.5, solved, run.n_evals))
        valid, near, solved, _ = np.mean(rows, axis=0)
        calls = np.median(rows, axis=0)[-1]
        print(f"{name:7} {valid:6.0%} {near:11.0%} {solved:7.0%} {calls:13.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20, help="designs for each table entry")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each problem and variant")
    parser.add_argument("--max-evals", type=int, default=2000)
    parser.add_argument("--paper-tolerances", action="store_true", help="instead of the defaults")
    arguments = parser.parse_args()
    print_tables(arguments.draws)
    tolerances = PAPER_TOLERANCES if arguments.paper_tolerances else {}
    print_validity(arguments.seeds, max_evals=arguments.max_evals, **tolerances)


if __name__ == "__main__":
    main()
