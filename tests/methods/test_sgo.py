import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
import rbfopt.rbfopt_test_functions as functions
from kit import bowl, box_model, solve

from pyomo_blackbox import OptionError
from pyomo_blackbox.methods.sgo import polynomial_block
from pyomo_blackbox.subsolvers import Program


def branin():
    return box_model(lambda *x: functions.branin.evaluate(x), [(-5, 10), (0, 15)])


def test_branin_takes_about_the_papers_calls():
    m = branin()
    found = solve(m, "sgo", refine=False).blackbox
    solved_at = next(i for i, r in enumerate(found.history, 1) if r.objective < 0.397887 + 0.01)
    assert found.stop_reason == "converged"
    assert solved_at <= 1.5 * 40 and 112 / 1.5 <= found.n_evals <= 1.5 * 112
    assert pyo.value(m.cost) == pytest.approx(0.397887, abs=1e-3)


def test_an_input_in_which_the_function_is_quadratic_does_not_end_the_inner_loop():
    def function(x, y):
        return (x - 0.3) ** 2 + (6 * y - 2) ** 2 * math.sin(12 * y - 4)

    m = box_model(function, [(0, 1), (0, 1)])
    assert solve(m, "sgo", refine=False).blackbox.stop_reason == "converged"
    assert pyo.value(m.cost) == pytest.approx(-6.02074, abs=1e-4)


def test_one_level_is_exhausted_before_the_next():
    m = box_model(lambda x, y: math.exp(x - y * x + y), [(-1, 1), (-1, 1)])
    solve(m, "sgo", refine=False)
    # The extrema of levels 0 to 3 are the cosines of 4, 0, 2 and 1 eighths of a half turn.
    eighths = np.rint(np.arccos(m.simulator.calls[:29]) * 8 / np.pi).astype(int)
    levels = np.array([1, 3, 2, 3, 0, 3, 2, 3, 1])[eighths].sum(axis=1)
    assert levels.tolist() == [0] + [1] * 4 + [2] * 8 + [3] * 16


def test_grids_that_the_budget_cuts_short_are_no_convergence():
    results = solve(branin(), "sgo", refine=False, max_evals=70, starts=1)
    assert results.solver.termination_condition != pyo.TerminationCondition.optimal


def test_the_seed_changes_nothing_and_the_other_setting_goes_on():
    first, second = branin(), branin()
    solve(first, "sgo", refine=False, seed=1, max_evals=2000)
    solve(second, "sgo", refine=False, seed=2, max_evals=2000, setting="non_conservative")
    count = len(first.simulator.calls)
    assert (
        second.simulator.calls[:count] == first.simulator.calls
        and len(second.simulator.calls) > count
    )


def test_the_block_finds_a_quadratics_minimum():
    block = polynomial_block(lambda x: bowl(*x) + x[0] * x[1], 2, 2)
    block.pprint(ostream=io.StringIO())
    expected = np.linalg.solve([[2, 1], [1, 4]], [0.6, -2.4])
    assert Program(block).solve().values(list(block.x.values())) == pytest.approx(expected)


def test_thirty_variables_with_a_budget_that_ends_inside_a_grid():
    optimum = np.linspace(-0.8, 0.7, 30)
    m = box_model(lambda *x: np.square(x - optimum).sum(), [(-1, 1)] * 30)
    solve(m, "sgo", refine=False, max_evals=100)
    assert pyo.value(m.cost) < 1e-8


@pytest.mark.parametrize("node", [(0, -0.5), (2, -0.5)])
def test_a_failed_node_does_not_break_the_interpolation(node):
    m = box_model(lambda x, y: None if (x, y) == node else bowl(x, y))
    assert solve(m, "sgo", refine=False).blackbox.n_failed == 1
    assert pyo.value(m.cost) == pytest.approx(1, abs=1e-8)


def test_levels_are_checked():
    with pytest.raises(OptionError, match="initial_level <= max_level"):
        solve(box_model(), "sgo", initial_level=4)
