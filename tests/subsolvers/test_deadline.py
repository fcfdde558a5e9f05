"""A deadline or Ctrl-C ends any solve, and the user's own HiGHS is left as it was."""

import _thread
import threading
import time

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_blackbox.subsolvers import Program, Status, until


def market_split(penalty):
    """Cornuéjols and Dawande's small program, which branch and bound does not finish."""
    weights = np.random.default_rng(0).integers(0, 100, (5, 40)).tolist()
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(40), within=pyo.Binary)
    m.miss = pyo.Var(range(5), [1, -1], bounds=(0, 2000))
    m.split = pyo.ConstraintList()
    for i, row in enumerate(weights):
        share = sum(weight * m.z[j] for j, weight in enumerate(row))
        m.split.add(share + m.miss[i, 1] - m.miss[i, -1] == sum(row) // 2)
    m.cost = pyo.Objective(expr=sum(map(penalty, m.miss.values())))
    return Program(m)


PENALTIES = pytest.mark.parametrize("penalty", [lambda s: s, lambda s: s + s**3 / 1e4])


@PENALTIES
def test_a_solve_that_is_cut_short_gives_no_verdict(penalty):
    program = market_split(penalty)
    with until(time.monotonic() + 0.3):
        assert program.solve(max_nodes=10**7).status in (Status.FEASIBLE, Status.FAILED)
        assert program.solve(relax_integers=True).status is Status.FAILED
    assert program.solve(relax_integers=True).status is Status.OPTIMAL


@PENALTIES
def test_ctrl_c_reaches_a_solve_and_leaves_the_program_usable(penalty):
    program = market_split(penalty)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.3, _thread.interrupt_main).start()
        program.solve(max_nodes=10**7)
    assert program.solve(relax_integers=True).status is Status.OPTIMAL


def own_highs_works(threads):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", threads)
    highs.minimize(highs.addVariable(lb=2, ub=3))
    return highs.getObjectiveValue() == 2


@pytest.mark.parametrize("relax", [True, False])
@pytest.mark.parametrize("threads", [1, 3])
def test_the_users_highs_works_before_and_after_ours(threads, relax):
    m = pyo.ConcreteModel()
    m.n = pyo.Var([0, 1], within=pyo.NonNegativeIntegers)
    m.demand = pyo.Constraint(expr=2 * m.n[0] + 3 * m.n[1] >= 7)
    m.cost = pyo.Objective(expr=3 * m.n[0] + 4 * m.n[1])
    program = Program(m)
    highspy.Highs.resetGlobalScheduler(True)
    for _ in range(2):
        assert program.solve(relax_integers=relax).objective == pytest.approx(
            28 / 3 if relax else 10
        )
        assert own_highs_works(threads)
    highspy.Highs.resetGlobalScheduler(True)
