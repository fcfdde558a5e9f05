import pyomo.environ as pyo
import pytest
import simpy_queue


def test_erlangs_formula_gives_the_wait_of_one_server():
    assert simpy_queue.erlang_wait(1, 10) == pytest.approx(0.8 / (10 - 8))


def test_the_desk_is_sized_as_erlangs_formula_says():
    m = simpy_queue.build_model(seed=2)
    pyo.SolverFactory("blackbox").solve(m, max_evals=100)
    assert simpy_queue.erlang_wait(m.agents.value, m.speed.value) < 1.1 * simpy_queue.LONGEST_WAIT
    assert pyo.value(m.cost) < 1.08 * simpy_queue.erlang_optimum()
