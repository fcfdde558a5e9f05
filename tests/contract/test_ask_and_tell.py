"""A study is the same run as a solve, whoever makes the calls and in whatever order."""

import random

import pyomo.environ as pyo
import pytest
from kit import bowl, box_model, in_series, solve, values_of

FUNCTIONS = {"first": lambda a: a * a, "second": lambda y, b: (y - 1) ** 2 + (b - 0.5) ** 2}


def answer(request):
    return FUNCTIONS[request.box](*request.args, **request.kwargs)


def test_a_study_makes_the_calls_of_a_solve(solver):
    solved, asked, calls = box_model(), box_model(), []
    solve(solved, solver, max_evals=16)
    with pyo.SolverFactory(solver).study(asked, max_evals=16) as study:
        while requests := study.ask(3):
            assert len(requests) <= 3
            calls += [request.args for request in requests]
            for request in reversed(requests):
                study.tell(request, bowl(*request.args))
    assert calls == solved.simulator.calls and not asked.simulator.calls
    assert values_of(asked) == values_of(solved)
    assert study.results.blackbox.stop_reason == "max_evals"


@pytest.mark.parametrize("asynchronous", [False, True])
def test_black_boxes_in_series_are_answered_out_of_order(solver, asynchronous):
    m, rng, waiting, calls = in_series(), random.Random(0), [], []
    options = {"max_evals": 30, "workers": 3, "asynchronous": asynchronous}
    with pyo.SolverFactory(solver).study(m, **options) as study:
        while waiting := waiting + study.ask(3 - len(waiting)):
            request = waiting.pop(rng.randrange(len(waiting)))
            calls.append((request.box, *request.args, *request.kwargs.values()))
            study.tell(request, answer(request))
    found = study.results.blackbox
    assert len(calls) == len(set(calls)) == sum(found.n_calls.values())
    assert max(found.n_calls.values()) <= found.n_evals <= 30
    assert (m.a.value, m.b.value) == pytest.approx((1, 0.5), abs=0.02)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_one_experiment_a_day(solver, asynchronous, tmp_path):
    options = {"max_evals": 5, "journal": tmp_path / "lab.jsonl", "asynchronous": asynchronous}
    running, calls = None, []
    while running or not calls:
        m = in_series()
        with pyo.SolverFactory(solver).study(m, **options) as study:
            if running:
                [again] = study.ask(1)
                assert (again.box, again.args, again.kwargs) == running
                study.tell(again, answer(again))
            running = next(((r.box, r.args, r.kwargs) for r in study.ask(1)), None)
            calls += [repr(running)] if running else []
    found = study.results.blackbox
    assert len(calls) == len(set(calls)) and found.n_evals == len(found.history) == 5
    assert pyo.value(m.cost) == min(record.objective for record in found.history)
