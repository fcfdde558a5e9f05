"""The budget, the cache, stopping and results."""

import io
import logging
import math
import pickle
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import assert_true_and_feasible, bowl, box_model, solve, values_of
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.opt import TerminationCondition


def test_finds_the_minimum_silently_without_repeating_a_call(solver, capfd, caplog, recwarn):
    m = box_model()
    with caplog.at_level(logging.INFO):
        found = solve(m, solver, max_evals=45).blackbox
    calls = list(m.simulator.calls)
    assert pyo.value(m.cost) == pytest.approx(1, abs=1e-6)
    assert len(set(calls)) == len(calls) == found.n_evals == len(found.history) <= 45
    assert [tuple(record.inputs.values()) for record in found.history] == calls
    assert m.box.output.value == min(bowl(*call) for call in calls)
    assert capfd.readouterr() == ("", "") and not caplog.records and not recwarn.list


def test_maximizes(solver):
    m = box_model(lambda x, y: -bowl(x, y), sense=pyo.maximize)
    results = solve(m, solver, max_evals=40, target=-1 - 9e-5)
    assert pyo.value(m.cost) == pytest.approx(-1, abs=1e-4)
    assert results.problem.lower_bound == pyo.value(m.cost)
    assert results.problem.upper_bound == math.inf


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("budget", [1, 2, 7])
def test_a_tiny_budget_is_kept(solver, budget, refine):
    m = box_model()
    results = solve(m, solver, max_evals=budget, refine=refine)
    assert len(m.simulator.calls) == budget
    assert results.solver.termination_condition == TerminationCondition.maxEvaluations
    assert_true_and_feasible(m)


def test_the_same_seed_gives_the_same_calls_and_leaves_global_state(solver):
    def global_state():
        return random.getstate(), pickle.dumps(np.random.get_state())  # noqa: NPY002

    first, second, state = box_model(), box_model(), global_state()
    solve(first, solver, max_evals=25, seed=3)
    solve(second, solver, max_evals=25, seed=3)
    assert first.simulator.calls == second.simulator.calls
    assert global_state() == state


def test_the_start_is_simulated_first(solver):
    m = box_model()
    m.x.set_values({0: 0.3, 1: -0.6})
    solve(m, solver, max_evals=5)
    assert m.simulator.calls[0] == (0.3, -0.6)
    assert pyo.value(m.cost) == 1


def test_stops_at_the_target(solver):
    m = box_model()
    found = solve(m, solver, max_evals=60, target=1.2).blackbox
    values = [bowl(*call) for call in m.simulator.calls]
    assert found.stop_reason == "target"
    assert values[-1] <= 1.2 < min(values[:-1], default=2)


def test_a_constant_function_stalls(solver):
    m = box_model(lambda x, y: 4.0)
    found = solve(m, solver, stall_evals=3).blackbox
    assert (found.stop_reason, found.n_evals, pyo.value(m.cost)) == ("stall_evals", 4, 4)
    assert solve(box_model(lambda x, y: 0.0), solver, max_evals=30).blackbox.best.objective == 0


def test_the_clock_stops_the_run(solver):
    m = box_model()
    results = solve(m, solver, timelimit=0)
    assert results.solver.termination_condition == TerminationCondition.maxTimeLimit
    assert not m.simulator.calls


def test_a_callback_sees_each_record_and_may_stop(solver):
    m, seen = box_model(), []
    found = solve(m, solver, callback=lambda record: seen.append(record) or len(seen) == 6).blackbox
    assert seen == list(found.history) and len(m.simulator.calls) == 6
    assert pyo.value(m.cost) == min(record.objective for record in seen)


def test_ctrl_c_loads_the_best_point_so_far(solver):
    def impatient(x, y):
        if len(m.simulator.calls) == 6:
            raise KeyboardInterrupt
        return bowl(x, y)

    m = box_model(impatient)
    results = solve(m, solver)
    assert results.solver.termination_condition == TerminationCondition.userInterrupt
    assert pyo.value(m.cost) == min(bowl(*call) for call in m.simulator.calls[:5])


def test_load_solutions_false_leaves_the_model_until_asked(solver):
    m = box_model()
    before = values_of(m)
    results = solve(m, solver, max_evals=10, load_solutions=False)
    assert values_of(m) == before
    m.solutions.load_from(results)
    assert pyo.value(m.cost) == results.blackbox.best.objective


def test_the_new_style_factory_gives_the_same_answer(solver):
    classic, new = box_model(), box_model()
    solve(classic, solver, max_evals=12)
    results = NewFactory(solver).solve(new, max_evals=12)
    assert values_of(new) == values_of(classic)
    assert results.incumbent_objective == pyo.value(new.cost)
    assert results.blackbox.n_evals == 12


def test_only_values_change_even_after_an_exception(solver):
    def printed():
        text = io.StringIO()
        m.pprint(ostream=text)
        return text.getvalue()

    m = box_model()
    m.slack = pyo.Var(bounds=(0, 5))
    m.limit = pyo.Constraint(expr=m.slack >= m.box.output)
    before = printed()
    with pytest.raises(ZeroDivisionError) as raised:
        solve(m, solver, callback=lambda record: 1 / (3 - len(m.simulator.calls)))
    assert printed() == before
    assert len(raised.value.history) == 3


def test_a_journal_finishes_the_same_run(solver, tmp_path):
    whole, first, second = box_model(), box_model(), box_model()
    solve(whole, solver, max_evals=30)
    options = {"max_evals": 30, "journal": tmp_path / "run.jsonl"}
    solve(first, solver, callback=lambda record: len(first.simulator.calls) == 17, **options)
    solve(second, solver, **options)
    assert first.simulator.calls + second.simulator.calls == whole.simulator.calls
    assert values_of(second) == values_of(whole)


def test_a_history_is_free_data_for_a_later_run(solver):
    first, second = box_model(), box_model()
    history = solve(first, "sgo", max_evals=9, refine=False).blackbox.history
    found = solve(second, solver, max_evals=8, initial_data=history).blackbox
    assert found.n_evals == len(second.simulator.calls) <= 8
    assert not set(first.simulator.calls) & set(second.simulator.calls)
    assert pyo.value(second.cost) <= pyo.value(first.cost)
