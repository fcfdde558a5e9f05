"""Confirmed optima, and runs that have no budget."""

import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import bowl, box_model, solve

from pyomo_blackbox import OptionError

CAP = 300  # Of a run in two variables.


def wells(x, y):
    """Its minima are roots of 4 x^3 - 4 x + 0.3, at y = 0.5."""
    return (x * x - 1) ** 2 + 0.3 * x + (y - 0.5) ** 2 + 2


DEEP, _, SHALLOW = np.sort(np.roots([4, 0, -4, 0.3]))


def points_of(records):
    return np.array([list(record.inputs.values()) for record in records])


@pytest.fixture(scope="module")
def on_wells():
    m, screen = box_model(wells), io.StringIO()
    return m, solve(m, "blackbox", tee=screen), screen.getvalue()


def test_a_default_run_ends_by_itself_and_lists_both_optima(on_wells):
    _, results, _ = on_wells
    found = results.blackbox
    assert pyo.check_optimal_termination(results)
    assert found.n_evals < CAP / 2
    assert "unlikely to find anything better" in found.message
    assert points_of(found.optima) == pytest.approx(np.c_[[DEEP, SHALLOW], [0.5, 0.5]], abs=2e-3)
    assert found.optima[0] == found.best


def test_the_progress_and_the_summary_tell_when_the_work_was_done(on_wells):
    _, results, shown = on_wells
    found = results.blackbox
    table = shown.partition("blackbox:")[0]
    assert table.count("local optimum confirmed") == 2
    reached = next(
        r.index + 1 for r in found.history if r.objective < 1.0001 * found.best.objective
    )
    assert f"reached at call {reached}, and is a confirmed local optimum" in shown
    assert f"The {found.n_evals - reached} calls after it" in shown


def test_a_given_budget_is_spent_although_the_optimum_is_confirmed():
    alone = solve(box_model(), "blackbox").blackbox
    found = solve(box_model(), "blackbox", max_evals=alone.n_evals + 20).blackbox
    assert alone.n_evals < 50
    assert (found.stop_reason, found.n_evals) == ("max_evals", alone.n_evals + 20)
    assert found.optima == [found.best]


def test_a_landscape_of_many_optima_gets_a_long_search():
    def rastrigin(x, y):
        return sum(z * z - 10 * math.cos(2 * math.pi * z) + 10 for z in (x - 0.7, y + 1.3))

    m = box_model(rastrigin, [(-5, 5)] * 2)
    found = solve(m, "blackbox", callback=lambda record: record.index > CAP / 2).blackbox
    assert found.stop_reason == "callback"


def test_a_local_run_ends_in_the_basin_of_its_start():
    m = box_model(wells)
    m.x.set_values({0: 1.5, 1: -1})
    results = solve(m, "blackbox", scope="local")
    assert results.solver.termination_condition == "optimal"
    assert results.blackbox.n_evals < 35
    assert points_of(results.blackbox.optima) == pytest.approx(np.c_[SHALLOW, 0.5], abs=1e-3)


def test_a_saddle_point_is_no_optimum():
    m = box_model(lambda x, y: x * x + (y * y - 1) ** 2 + 1, [(-2, 2)] * 2)
    m.x.set_values({0: 0, 1: 0})
    assert solve(m, "blackbox", scope="local").blackbox.best.objective == pytest.approx(1)


def test_a_point_on_a_sharp_ridge_is_no_optimum():
    m = box_model(lambda x, y: 10 * abs(y - x * x + 1) + (x - 1) ** 2 + 1)
    found = solve(m, "blackbox", scope="local", max_evals=130).blackbox
    assert all(record.objective < 1.001 for record in found.optima)


def test_the_edge_of_failure_is_no_optimum_but_the_run_still_ends():
    m = box_model(lambda x, y: bowl(x, y) if x < 0 else None)
    found = solve(m, "blackbox").blackbox
    assert found.n_evals < CAP
    assert found.best.objective == pytest.approx(bowl(0, -0.6), rel=1e-2)
    assert not found.optima
    assert "not confirmed" in str(found)


def test_a_run_that_is_cut_short_confirms_nothing():
    m = box_model(lambda x, y: 100 * (y - x * x) ** 2 + (1 - x) ** 2 + 1, [(-2, 2)] * 2)
    results = solve(m, "blackbox", max_evals=8, scope="local")
    assert not results.blackbox.optima
    assert results.solver.termination_condition == "maxEvaluations"


@pytest.mark.parametrize("n, scope", [(3, "global"), (3, "local"), (14, "global"), (14, "local")])
def test_a_discrete_optimum_has_no_better_neighbour(n, scope):
    aim, width = np.arange(n) % 3 + 0.2, 20 if n == 3 else 2
    m = box_model(lambda *x: ((x - aim) ** 2).sum(), [(0, width)] * n, integers=range(n))
    found = solve(m, "blackbox", scope=scope).blackbox
    assert found.stop_reason == "converged"
    assert found.n_evals < 30 * (n + 1)
    assert points_of(found.optima).tolist() == [np.rint(aim).tolist()]


def test_an_equality_among_integers_does_not_make_every_point_an_optimum():
    m = box_model(lambda x, y: (x - 7.2) ** 2 + y, [(0, 20)] * 2, integers=[0, 1])
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] == 20)
    m.x.set_values({0: 19, 1: 1})
    assert not solve(m, "blackbox", max_evals=1).blackbox.optima
    assert points_of(solve(m, "blackbox", scope="local").blackbox.optima).tolist() == [[8, 12]]


def test_a_noisy_run_ends_by_itself_and_claims_no_optimum():
    rng = np.random.default_rng(0)
    m = box_model(lambda x, y: bowl(x, y) + 0.02 * rng.standard_normal(), noisy=True)
    found = solve(m, "blackbox").blackbox
    assert found.n_evals < CAP / 2
    assert bowl(*found.best.inputs.values()) < 1.01
    assert found.n_replications > 5 and not found.optima


def test_a_resumed_run_stops_at_the_same_place(on_wells, tmp_path):
    whole, journal = on_wells[1].blackbox, tmp_path / "calls.jsonl"
    last = whole.n_evals - 5
    solve(box_model(wells), "blackbox", journal=journal, callback=lambda r: r.index + 1 == last)
    m = box_model(wells)
    resumed = solve(m, "blackbox", journal=journal).blackbox
    assert (resumed.message, len(m.simulator.calls)) == (whole.message, 5)
    assert np.array_equal(points_of(resumed.history), points_of(whole.history))


def test_a_study_with_workers_runs_out_of_questions():
    with pyo.SolverFactory("blackbox").study(box_model(), workers=4) as study:
        while requests := study.ask(4):
            for request in reversed(requests):
                study.tell(request, bowl(*request.args))
    found = study.results.blackbox
    assert found.stop_reason == "converged" and found.n_evals < CAP / 3
    assert found.optima[0].objective == pytest.approx(1)


@pytest.mark.parametrize("options", [{"scope": "near"}, {"scope": "local", "refine": False}])
def test_a_scope_that_cannot_be_had_is_refused_before_any_call(options):
    m = box_model()
    with pytest.raises(OptionError, match="scope"):
        solve(m, "blackbox", **options)
    assert not m.simulator.calls
