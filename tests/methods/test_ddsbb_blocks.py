import io

import numpy as np
import pytest
from benchmarks.ddsbb_paper import percent_bounded
from scipy.optimize import linprog

from pyomo_blackbox.methods.ddsbb import lower_bound_block, underestimator_block
from pyomo_blackbox.methods.ddsbb.underestimators import Svr
from pyomo_blackbox.subsolvers import Program


def solve(block):
    solution = Program(block).solve()
    assert solution.ok
    coefficients = solution.values([*block.a.values(), *block.b.values(), block.c])
    return coefficients, solution.objective


def test_a_convex_separable_quadratic_is_its_own_underestimator():
    x = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    coefficients, gap = solve(underestimator_block(x, x**2 @ [3, 0] + x @ [-1, 2] + 5))
    assert coefficients == pytest.approx([3, 0, -1, 2, 5], abs=1e-7)
    assert gap == pytest.approx(0, abs=1e-6)


def test_a_concave_function_gets_its_chord():
    x = np.linspace(0, 1, 11)[:, None]
    coefficients, _ = solve(underestimator_block(x, -(x[:, 0] ** 2)))
    assert coefficients == pytest.approx([0, -1, 0], abs=1e-7)


@pytest.mark.parametrize("cheap", [0, 25])
def test_the_block_is_the_papers_lp(cheap):
    rng = np.random.default_rng(cheap)
    x, f = rng.random((30 + cheap, 3)), rng.normal(size=30 + cheap)
    rows = np.column_stack([x**2, x, np.ones(len(x))])
    expected = linprog(-rows.sum(axis=0), rows, f, bounds=[(0, None)] * 3 + [(None, None)] * 4)

    coefficients, gap = solve(underestimator_block(x[:30], f[:30], x[30:], f[30:]))

    assert gap == pytest.approx(f.sum() + expected.fun)
    assert (rows @ coefficients <= f + 1e-7).all()


def test_blocks_print_with_meaningful_names():
    text = io.StringIO()
    underestimator_block([[0], [1]], [1, 2], [[0.5]], [0]).pprint(text)
    lower_bound_block(2).pprint(text)
    for name in ("below_samples", "below_low_fidelity", "total_gap", "underestimator"):
        assert name in text.getvalue()


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([[0], [1]], [1]), "one row of coordinates for each value"),
        (([[0], [1]], [1, np.nan]), "must be finite"),
        (([[0]], [1], [[0, 0]], [1]), "must have 1 coordinates"),
        (([[0]], [1], [[0]]), "one row of coordinates for each value"),
    ],
)
def test_bad_samples_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        underestimator_block(*arguments)


def test_the_lower_bound_block_follows_its_params():
    block = lower_bound_block(2)
    program = Program(block)
    block.b[0], block.a[1], block.b[1] = -0.5, 0, -2
    solution = program.solve()
    assert solution.values(list(block.u.values())) == pytest.approx([0.25, 1], abs=1e-6)
    assert solution.objective == pytest.approx(-2.0625)


@pytest.mark.parametrize(
    "count, multifidelity, paper, margin",
    [(23, False, 81.8, 6), (300, False, 98.8, 1), (23, True, 87.3, 6), (300, True, 99.6, 1)],
)
def test_tables_1_and_2(count, multifidelity, paper, margin):
    shares = [percent_bounded(count, multifidelity, seed) for seed in range(15)]
    assert np.median(shares) == pytest.approx(paper, abs=margin)


def test_importance_is_the_mean_square_of_finite_differences():
    unit = np.random.default_rng(0).random((40, 3))
    svr = Svr(unit, 0.9 * unit[:, 1] ** 2 + 0.1 * unit[:, 2], noisy=False)
    slopes = [(svr.predict(unit + h) - svr.predict(unit - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert svr.importance() == pytest.approx(np.mean(np.square(slopes), axis=1), rel=1e-4)
    assert svr.importance().argsort().tolist() == [0, 2, 1]
