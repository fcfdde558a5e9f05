import io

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
    assert solved_at <= 1.5 * 40 and found.n_evals <= 1.5 * 112
    assert pyo.value(m.cost) == pytest.approx(0.397887, abs=1e-3)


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
