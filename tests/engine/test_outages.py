"""A simulator that is down is told from a region in which it fails."""

from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from kit import SOLVERS, bowl, box_model, solve


def down_after(count):
    def function(x, y):
        if len(m.simulator.calls) > count:
            raise ConnectionError("no licence")
        return bowl(x, y)

    m = box_model(function)
    return m


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_outage_ends_the_run_and_costs_the_next_one_nothing(solver, tmp_path):
    options = {"max_evals": 30, "journal": tmp_path / "run"}
    first, second = down_after(8), box_model()
    found = solve(first, solver, **options).blackbox
    *calls, check = first.simulator.calls
    assert found.stop_reason == "outage" and "no licence" in found.message
    assert len(calls) == 18 and check in calls[:8]
    assert pyo.value(first.cost) == min(bowl(*call) for call in calls[:8])

    found = solve(second, solver, **options).blackbox
    assert set(second.simulator.calls[:10]) == set(calls[8:])
    assert not set(second.simulator.calls) & set(calls[:8])
    assert (found.n_failed, found.n_evals - len(second.simulator.calls)) == (0, 8)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_an_outage_on_workers_leaves_no_failure_in_the_history_that_is_passed_on(asynchronous):
    with ThreadPoolExecutor(3) as threads:
        first = solve(down_after(8), executor=threads, asynchronous=asynchronous).blackbox
    assert first.stop_reason == "outage" and first.n_evals < 50
    second = solve(box_model(), max_evals=50, initial_data=first.history, target=1.01).blackbox
    assert all(record.status == "ok" for record in second.history)


def test_a_failing_region_is_checked_once_and_is_no_outage(tmp_path):
    def model():
        return box_model(lambda x, y: bowl(x, y) if y < 0 else None)

    rows = [{"x[0]": 0, "x[1]": -1}] + [{"x[0]": i / 10, "x[1]": 0.5} for i in range(12)]
    options = {"max_evals": 20, "initial_data": rows, "journal": tmp_path / "run"}
    first, second = model(), model()
    found = solve(first, **options).blackbox
    assert found.stop_reason == "max_evals"
    assert len(first.simulator.calls) == 20 and first.simulator.calls.count((0, -1)) == 2
    assert solve(second, **options).blackbox.n_evals == 20 and not second.simulator.calls


@pytest.mark.parametrize("route", ["journal", "initial_data"])
def test_retry_failed_calls_the_failed_points_again_and_no_others(route, tmp_path):
    path = tmp_path / "run"
    first, second, third = down_after(5), box_model(), box_model()
    solve(first, max_evals=9, journal=path)
    budget = 9 if route == "journal" else 4
    found = solve(second, max_evals=budget, retry_failed=True, **{route: path}).blackbox
    assert sorted(second.simulator.calls) == sorted(first.simulator.calls[5:])
    assert [record.status for record in found.history] == ["ok"] * 9
    if route == "journal":
        assert solve(third, max_evals=9, journal=path).blackbox.n_failed == 0
        assert not third.simulator.calls


def test_a_failure_that_a_success_overtook_is_still_laid_to_the_outage():
    told = 0
    with pyo.SolverFactory("ddsbb").study(box_model(), workers=3, max_evals=60) as study:
        while requests := study.ask(3):
            for request in requests:
                told += 1
                study.tell(request, bowl(*request.args) if told in (1, 2, 3, 4, 6) else None)
    found = study.results.blackbox
    assert found.stop_reason == "outage"
    assert {record.status for record in found.history} == {"ok", "outage"}
