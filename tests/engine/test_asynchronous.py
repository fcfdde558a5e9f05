"""Workers that never wait for a batch."""

import heapq
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import SOLVERS, assert_true_and_feasible, bowl, box_model, solve


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_slow_call_holds_up_no_other(solver):
    others_are_done = threading.Event()

    def function(x, y):
        if (x, y) == (2, 1):
            assert others_are_done.wait(120)
        elif len(m.simulator.calls) == 30:
            others_are_done.set()
        return bowl(x, y)

    m = box_model(function)
    m.x.set_values({0: 2, 1: 1})
    with ThreadPoolExecutor(4) as threads:
        found = solve(m, solver, max_evals=30, executor=threads, asynchronous=True).blackbox
    assert len(set(m.simulator.calls)) == found.n_evals == len(found.history) == 30
    assert found.n_failed == 0
    assert_true_and_feasible(m)


def on_a_clock(function, workers, **options):
    """The simulated time until the target, and the pending inputs when each call began."""
    rng, order, now, running, seen = np.random.default_rng(0), itertools.count(), 0.0, [], []
    m = box_model(function, [(-2, 2), (-1, 3)])
    with pyo.SolverFactory("blackbox").study(m, workers=workers, max_evals=600, **options) as study:
        while True:
            for request in study.ask(workers - len(running)):
                seen.append((request.args, [other.args for *_, other in running]))
                heapq.heappush(running, (now + rng.lognormal(0, 0.8), next(order), request))
            assert len(running) == workers
            now, _, request = heapq.heappop(running)
            study.tell(request, value := function(*request.args))
            if value < 1e-3:
                return now, seen


def test_spare_workers_shorten_the_run_and_keep_clear_of_pending_points():
    def valley(x, y):
        return 100 * (y - x * x) ** 2 + (1 - x) ** 2

    alone, _ = on_a_clock(valley, 1)
    together, seen = on_a_clock(valley, 8, asynchronous=True)
    assert together < alone / 2
    assert all(args not in pending for args, pending in seen)


def test_a_slow_start_does_not_cost_the_users_own_points_their_calls():
    m, rows = box_model(), [{"x[0]": 1, "x[1]": 0}]
    m.x.set_values({0: 2, 1: 1})
    options = {"max_evals": 4, "initial_data": rows, "asynchronous": True}
    with pyo.SolverFactory("blackbox").study(m, **options) as study:
        assert [request.args for request in study.ask(4)][:2] == [(2, 1), (1, 0)]


def test_a_resumed_run_repeats_no_call(tmp_path):
    first, second = box_model(), box_model()
    options = {"max_evals": 30, "journal": tmp_path / "run", "asynchronous": True}
    with ThreadPoolExecutor(3) as threads:
        stopped = solve(
            first, executor=threads, callback=lambda _: len(first.simulator.calls) > 9, **options
        )
        found = solve(second, executor=threads, **options).blackbox
    assert stopped.blackbox.n_evals == len(first.simulator.calls) < 30
    assert len({*first.simulator.calls, *second.simulator.calls}) == found.n_evals == 30
    assert found.n_calls == {"box": 30 - len(first.simulator.calls)}
