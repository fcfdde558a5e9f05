"""Linear constraints on inputs hold at each call to roundoff, and on the feasible side."""

import itertools
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import SOLVERS, Counted, box_model, solve
from pyomo.gdp import Disjunction

from pyomo_blackbox import Choice, ExternalBlackBox
from pyomo_blackbox.model import Problem, input_constraints
from pyomo_blackbox.model.problem import project

KINDS = ["inequality", "remainder", "total", "equality", "two sides", "constant", "integer"]


def mixture(kind, size=1.0, weight=1.0, **options):
    """Three parts that would be best beyond their limit: ``m.shares @ x <= m.limit``."""
    shares, limit = [0.3 * weight, 0.7 * weight, 1.1 * weight], 0.9 * weight * size
    bounds = [(0, size)] * 3
    if kind == "integer":
        bounds[0], shares[0] = (0, 4), shares[0] * size / 4
    tops = np.array(bounds)[:, 1]
    m = box_model(
        lambda *x: float(((np.array(x) / tops - [0.9, 0.8, 0.3]) ** 2).sum()),
        bounds,
        integers=[0] * (kind == "integer"),
        **options,
    )
    used = sum(share * x for share, x in zip(shares, m.x.values()))
    m.rows = pyo.ConstraintList()
    if kind == "remainder":
        m.left = pyo.Var(bounds=(0, None))
        m.rows.add(used + m.left == limit)
    elif kind == "total":
        m.total = pyo.Var()
        m.rows.add(m.total == used)
        m.rows.add(m.total <= limit)
    else:
        m.rows.add(used == limit if kind == "equality" else used <= limit)
    if kind == "two sides":
        m.rows.add(used >= limit)
    if kind == "constant":
        m.rows.add(m.x[2] == 0.1 * size)
    m.shares, m.limit, m.is_tight = shares, limit, kind in ("equality", "two sides")
    return m


def assert_all_hold(m, calls):
    assert len(calls) > 0
    for x in calls:
        terms = [share * value for share, value in zip(m.shares, x)]
        if m.is_tight:
            assert abs(float(sum(map(Fraction, [*terms, -m.limit])))) <= 2e-15 * m.limit
            continue
        for a, b, c in itertools.permutations(terms):
            assert m.limit - a - b - c >= 0 and a + b + c <= m.limit


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("size", "weight"), [(1, 1), (1e-9, 1), (1e7, 1), (3, 1e-9), (3, 1e7)])
def test_points_near_the_limit_move_to_its_feasible_side_and_stay(kind, size, weight):
    m, rng = mixture(kind, size, weight), np.random.default_rng(0)
    problem = Problem(m, 1e-6, rng)
    space = problem.space
    far = space.sample(0.4 + 0.6 * rng.random((6, space.n)))
    points, found = project(problem, far, None, False)
    points = points[found]
    near = points * (1 + np.logspace(-16, -6, len(points))[:, None] * ~space.discrete)
    moved, found = project(problem, near, None, False)
    assert found.all() and space.distances(moved, points).diagonal().max() < 1e-4
    assert_all_hold(m, problem.sequence.blank_states(moved)[:, :3].tolist())
    assert np.array_equal(project(problem, moved, None, False)[0], moved)


@pytest.mark.parametrize("solver", SOLVERS)
def test_under_every_solver(solver):
    m = mixture("inequality")
    solve(m, solver, max_evals=25)
    assert_all_hold(m, m.simulator.calls)


@pytest.mark.parametrize("kind", ["superstructure", "front", "noisy"])
def test_in_every_kind_of_run(kind):
    m, options = mixture("remainder", noisy=kind == "noisy"), {}
    if kind == "superstructure":
        m.either = Disjunction(expr=[[m.x[0] <= 0.6], [3 * m.x[0] >= 2]])
    if kind == "front":
        m.purity = pyo.Objective(expr=-m.x[1])
        options["objectives"] = [m.cost, m.purity]
    assert solve(m, "blackbox", max_evals=16, **options).blackbox.best is not None
    assert_all_hold(m, m.simulator.calls)


@pytest.mark.parametrize(
    ("start", "is_kept"), [((0.75, 0.25), True), ((0.9, 0.1), False), ((1, 1e-9), False)]
)
def test_a_start_moves_only_if_its_remainder_could_be_negative(start, is_kept):
    m = box_model(bounds=[(0, 1)] * 2)
    m.x.set_values(dict(enumerate(start)))
    m.whole = pyo.Constraint(expr=m.x[0] + m.x[1] <= 1)
    solve(m, max_evals=1)
    [(a, b)] = m.simulator.calls
    assert ((a, b) == start) is is_kept and min(1 - a - b, 1 - b - a) >= 0
    assert (a, b) == pytest.approx(start, abs=2e-9)


def test_a_limit_on_one_input_is_not_overstepped_by_division():
    m = box_model(lambda x: -x, bounds=[(0, 1)])
    m.most = pyo.Constraint(expr=0.3 * m.x[0] <= 0.19)
    assert 0.3 * (0.19 / 0.3) > 0.19
    solve(m, max_evals=10)
    assert 0 <= 0.19 - 0.3 * max(m.simulator.calls)[0] < 1e-15


@pytest.mark.parametrize(
    ("share", "limit", "most"), [(1e-7, 3e-7, 3), (0.1, 0.3, 3), (1 + 1e-7, 3, 2)]
)
def test_integers_get_roundoff_and_not_the_tolerance(share, limit, most):
    m = box_model(lambda a, b: -a - b, bounds=[(0, 3)] * 2, integers=[0, 1])
    m.most = pyo.Constraint(expr=share * m.x[0] + share * m.x[1] <= limit)
    assert solve(m, "blackbox", max_evals=25).blackbox.stop_reason == "exhausted"
    assert max(map(sum, m.simulator.calls)) == most


def test_rows_that_hold_only_within_the_tolerance_still_allow_calls():
    m = box_model(lambda a, b: a, bounds=[(0, 3)] * 2, integers=[0, 1])
    m.thirds = pyo.Constraint(expr=0.3333333 * m.x[0] + 0.3333333 * m.x[1] == 1)
    solve(m, "blackbox", max_evals=10)
    assert (m.x[0].value, m.x[1].value) == (0, 3)


def test_a_journal_whose_points_differ_in_a_last_digit_repeats_no_call(tmp_path, monkeypatch):
    def run():
        m = box_model(bounds=[(0, 1)] * 2)
        m.x.set_values({0: 0.9, 1: 0.1})
        m.whole = pyo.Constraint(expr=m.x[0] + m.x[1] <= 1)
        solve(m, max_evals=1, journal=tmp_path / "calls.jsonl")
        return m.simulator.calls

    with monkeypatch.context() as patch:
        patch.setattr(input_constraints.InputConstraints, "_refine", lambda _, point, __: point)
        assert run() == [(0.9, 0.1)]
    assert run() == []


def test_beside_a_choice():
    m = pyo.ConcreteModel()
    m.dose, m.x = Choice(options=[0.1, 0.3, 0.7]), pyo.Var([0, 1], bounds=(0, 1))
    m.whole = pyo.Constraint(expr=m.dose.expr + m.x[0] + m.x[1] <= 0.9)
    simulator = Counted(lambda *parts: sum((part - 0.6) ** 2 for part in parts))
    m.box = ExternalBlackBox(function=simulator, inputs=[m.dose.expr, m.x[0], m.x[1]])
    m.cost = pyo.Objective(expr=m.box.output)
    solve(m, "blackbox", max_evals=20)
    m.shares, m.limit, m.is_tight = [1, 1, 1], 0.9, False
    assert_all_hold(m, simulator.calls)
