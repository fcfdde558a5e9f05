import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
import rbfopt.rbfopt_test_functions as table_2
from kit import Counted, bowl, box_model, solve
from scipy.interpolate import CubicSpline

from pyomo_blackbox.methods.rbfopt import (
    bumpiness_block,
    infstep_block,
    least_bumpy_block,
    minimum_block,
)
from pyomo_blackbox.methods.rbfopt.nodes import order_errors
from pyomo_blackbox.subsolvers import Program

# In one variable the cubic interpolant is the natural spline, an independent reference.
X, F = np.array([0, 0.3, 0.5, 1.0]), np.array([1.0, 0.2, 0.1, 0.9])
GRID = np.linspace(0.52, 0.98, 231)


def spline_bumpiness(x, f):
    order, dense = np.argsort(x), np.linspace(0, 1, 4001)
    return np.square(CubicSpline(x[order], f[order], bc_type="natural")(dense, 2)).mean()


def solved(block, start):
    block.x[0].value = start
    block.pprint(ostream=io.StringIO())
    solution = Program(block).solve()
    assert solution.ok
    return solution[block.x[0]]


def test_the_minimum_block_against_a_natural_spline():
    dense = np.linspace(0, 1, 10001)
    expected = dense[CubicSpline(X, F, bc_type="natural")(dense).argmin()]
    assert solved(minimum_block(X[:, None], F, [0], [1]), 0.6) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("target", [-0.5, -np.inf])
def test_bumpiness_and_infstep_against_the_splines_curvature(target):
    if np.isfinite(target):
        block = bumpiness_block(X[:, None], F, [0.5], [1], target)
    else:
        block, target = infstep_block(X[:, None], [0.5], [1]), -1e6
    expected = GRID[np.argmin([spline_bumpiness(np.r_[X, y], np.r_[F, target]) for y in GRID])]
    assert solved(block, 0.7) == pytest.approx(expected, abs=3e-3)


def test_the_least_bumpy_interpolant_against_brute_force():
    lower, upper = F - [0, 0.2, 0.15, 0], F + [0, 0.2, 0.15, 0]
    block = least_bumpy_block(X[:, None], lower, upper)
    choices = itertools.product([1.0], *np.linspace(lower, upper, 21).T[1:3], [0.9])
    expected = min(choices, key=lambda f: spline_bumpiness(X, np.array(f)))
    assert Program(block).solve().values(list(block.v.values())) == pytest.approx(
        expected, abs=0.02
    )


def test_order_errors_count_places():
    assert order_errors(np.array([3.0, 1, 2, 4]), np.array([3.1, 3.5, 0, 9])).tolist() == [
        2,
        1,
        0,
        0,
    ]


def branin(**options):
    problem = table_2.branin
    bounds = list(zip(problem.var_lower, problem.var_upper))
    return box_model(lambda *x: problem.evaluate(x), bounds, **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"basis": "cubic", "infstep": True}, {"basis": "thin_plate", "repeat_local": True}],
)
def test_the_papers_algorithm_alone_solves_branin(options):
    found = solve(branin(), "rbfopt", refine=False, max_evals=90, target=0.408, **options).blackbox
    assert found.stop_reason == "target"
    steps = [record.step for record in found.history]
    cycle = ["infstep"] * options.get("infstep", 0) + ["global"] * 5 + ["local"]
    assert steps[: 3 + len(cycle)] == ["design"] * 3 + cycle


def test_a_flat_function_restarts():
    found = solve(
        box_model(lambda x, y: 1.0), "rbfopt", refine=False, max_evals=20, restart_cycles=1
    ).blackbox
    assert [record.step for record in found.history].count("design") > 3


@pytest.mark.parametrize("basis", ["linear", "multiquadric", "auto"])
def test_values_over_twenty_decades(basis):
    m = box_model(lambda x, y: 10 ** (2 * bowl(x, y) - 2))
    solve(m, "rbfopt", refine=False, max_evals=40, target=1.029, basis=basis)
    assert pyo.value(m.cost) < 1.03


def test_the_fast_oracle_saves_exact_calls_and_is_counted_apart():
    rng = np.random.default_rng(0)

    def rough(*x):
        estimate = table_2.branin.evaluate(x) * rng.uniform(0.9, 1.1)
        return estimate, estimate / 1.1, estimate / 0.9

    cheap, options = Counted(rough), {"refine": False, "max_evals": 90, "target": 0.408}
    alone = solve(branin(), "rbfopt", **options).blackbox
    m = branin(low_fidelity=cheap)
    both = solve(m, "rbfopt", **options).blackbox
    assert both.stop_reason == "target" and 2 * both.n_evals < alone.n_evals
    assert (both.n_evals, both.n_low_fidelity_evals) == (len(m.simulator.calls), len(cheap.calls))
    assert m.box.output.value == table_2.branin.evaluate([x.value for x in m.x.values()])


def test_the_accurate_phase_follows_a_spent_low_fidelity_budget():
    cheap = Counted(lambda x, y: (bowl(x, y) + 0.2, bowl(x, y) - 0.1, bowl(x, y) + 0.5))
    m = box_model(low_fidelity=cheap)
    solve(m, "rbfopt", refine=False, max_evals=25, max_low_fidelity_evals=15)
    assert len(cheap.calls) == 15 and pyo.value(m.cost) == pytest.approx(1, abs=0.01)
