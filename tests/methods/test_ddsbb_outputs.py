"""ddsbb on models with algebra, where it estimates the outputs."""

import io
import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from benchmarks.ddsbb_paper import camel
from greybox import two_tanks
from kit import box_model, solve

from pyomo_blackbox import DataError, ExternalBlackBox, solve_block
from pyomo_blackbox.methods.ddsbb import relaxation_block
from pyomo_blackbox.subsolvers import Program, Status

GRID = np.mgrid[0:2:1500j, 0:2:1500j]


def hills(x, y):
    return np.sin(3 * x) * np.cos(2 * y) + x, np.exp(x * y / 2)


def hills_model(function=hills, sense=pyo.minimize, integers=(), bounds=((0, 2), (0, 2))):
    m = box_model(function, bounds, integers, outputs=["height", "effort"])
    m.limit = pyo.Constraint(expr=m.box.outputs["effort"] >= 1.5)
    m.cost = pyo.Objective(expr=int(sense) * (m.box.outputs["height"] + m.x[1]), sense=sense)
    return m


def least_cost(x, y):
    height, effort = hills(x, y)
    return (height + y)[effort >= 1.5].min()


def assert_tight(results, optimum, sign=1):
    run = results.blackbox
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert optimum - 0.002 * abs(optimum) <= sign * run.bound <= optimum
    assert sign * run.best.objective == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_gap_closes_on_an_active_constraint(sense):
    results = solve(hills_model(sense=sense), "ddsbb", refine=False, max_evals=60)
    assert_tight(results, least_cost(*GRID), int(sense))


def test_the_papers_estimator_is_still_to_be_had_and_is_looser():
    run = solve(hills_model(), "ddsbb", refine=False, max_evals=60, estimate="objective").blackbox
    assert run.bound < 0.95 * least_cost(*GRID)


def test_black_boxes_in_series():
    results = solve(two_tanks.build_model(), "ddsbb", refine=False, max_evals=80)
    assert_tight(results, -0.388811, sign=-1)


def test_integers_are_branched_on():
    m = hills_model(lambda i, y: hills(i / 4, y), integers=(0,), bounds=((0, 8), (0, 2)))
    results = solve(m, "ddsbb", refine=False, max_evals=80)
    assert_tight(results, least_cost(*np.mgrid[0:2:9j, 0:2:100_000j]))


def test_the_models_own_binaries_are_not_relaxed():
    m = hills_model()
    m.limit.deactivate()
    m.waiver = pyo.Var(domain=pyo.Binary)
    m.either = pyo.Constraint(expr=m.box.outputs["effort"] + 10 * m.waiver >= 1.5)
    m.cost.expr += 3 * m.waiver
    assert_tight(solve(m, "ddsbb", refine=False, max_evals=60), least_cost(*GRID))


def test_the_bound_leaves_out_where_the_simulator_fails():
    m = box_model(lambda x: (math.exp(x), x) if x < 0.6 else None, [(0, 1)], outputs=["a", "b"])
    m.gain = pyo.Objective(expr=m.box.outputs["a"] + m.box.outputs["b"], sense=pyo.maximize)
    run = solve(m, "ddsbb", refine=False, max_evals=30).blackbox
    assert run.best.objective <= math.exp(0.6) + 0.6 <= run.bound < math.exp(0.62) + 0.62


@pytest.mark.parametrize("budget", [1, 4, 12, 26, 33])
def test_bound_and_regions_hold_wherever_the_run_stops(budget):
    m = box_model(camel, [(-3, 3), (-2, 2)])
    run = solve(m, "ddsbb", refine=False, estimate="outputs", max_evals=budget).blackbox
    assert run.stop_reason == "max_evals" and run.bound <= run.best.objective
    assert budget < 26 or -math.inf < run.bound <= -1.0316
    assert sum(np.prod(r.upper - r.lower) for r in run.regions) == pytest.approx(24)


def test_a_relaxation_that_is_not_solved_closes_no_gap(monkeypatch):
    solve_program = Program.solve

    def unfinished(program, **options):
        solution = solve_program(program, **options)
        object.__setattr__(solution, "status", Status.FEASIBLE)
        return solution

    monkeypatch.setattr(Program, "solve", unfinished)
    run = solve(hills_model(), "ddsbb", refine=False, max_evals=32).blackbox
    assert run.stop_reason != "converged" and run.bound == -math.inf


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_block_bounds_the_optimum_more_tightly_with_more_calls(sense):
    m, gaps = hills_model(sense=sense), []
    for count in (5, 7):
        points = np.array(list(itertools.product(np.linspace(0, 2, count), repeat=2)))
        block = relaxation_block(m, {m.box: (points, np.transpose(hills(*points.T)))})
        block.pprint(ostream=io.StringIO())
        block.u[0].value, block.u[1].value = 0.28, 0.72
        solve_block(block)
        gaps.append(least_cost(*GRID) - int(sense) * pyo.value(block.bound))
    assert 0 < gaps[1] < gaps[0] / 2 and gaps[1] < 0.1
    assert not m.simulator.calls


@pytest.mark.parametrize(
    "calls, message",
    [
        ({}, "No calls"),
        ({"box": (np.ones((9, 2)), np.ones((9, 3)))}, "2 inputs and 2 outputs"),
        ({"box": (np.ones((9, 2)), np.full((9, 2), np.nan))}, "all finite"),
    ],
)
def test_the_block_names_what_is_wrong_with_its_calls(calls, message):
    with pytest.raises(DataError, match=message):
        relaxation_block(hills_model(), calls)


def test_a_black_box_with_only_two_possible_calls():
    m = hills_model()
    m.large = pyo.Var(domain=pyo.Binary)
    m.pump = ExternalBlackBox(function=lambda large: 2 - large, inputs=[m.large])
    m.cost.expr += m.pump.output
    assert_tight(solve(m, "ddsbb", refine=False, max_evals=100), least_cost(*GRID) + 1)
