"""Black boxes that run the same function share their calls and what is learned from them."""

import pickle
from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import Counted, assert_true_and_feasible, solve

from pyomo_blackbox import ExternalBlackBox


def square(load, weight=1):
    return weight * load**2


def sharing_a_load(function, weights=(1, 1, 1), **options):
    """With ``square``, the least cost is 36 / sum(1 / weights)."""
    m = pyo.ConcreteModel()
    m.units = pyo.RangeSet(0, len(weights) - 1)
    m.duty = pyo.Var(m.units, bounds=(0, 5), initialize=6 / len(weights))
    m.simulator = Counted(function)
    m.unit = ExternalBlackBox(
        m.units, function=m.simulator, inputs=lambda m, i: [m.duty[i], weights[i]], **options
    )
    m.demand = pyo.Constraint(expr=sum(m.duty.values()) >= 6)
    m.cost = pyo.Objective(expr=sum(m.unit[i].output for i in m.units))
    return m


def test_an_identical_call_is_never_run_twice(solver):
    m = sharing_a_load(square, (1, 1, 2))
    found = solve(m, solver, max_evals=20).blackbox
    calls = list(m.simulator.calls)
    assert len(calls) == len(set(calls)) < 3 * found.n_evals
    assert found.n_calls == {"unit": len(calls)}
    assert sum(found.n_calls[f"unit[{i}]"] for i in m.units) == len(calls)
    assert pickle.loads(pickle.dumps(found.n_calls))["unit[0]"] == found.n_calls["unit[0]"]
    assert f"{len(calls)} simulator runs" in str(found)
    assert pyo.value(m.cost) == pytest.approx(14.4, rel=1e-4)
    assert_true_and_feasible(m)


def test_separate_black_boxes_share_a_method_but_not_another_function():
    class Plant:
        def __init__(self):
            self.calls = []

        def run(self, x):
            self.calls.append(x)
            return x * x

    plant, other, m = Plant(), Plant(), pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 2))
    m.a, m.b, m.c = (ExternalBlackBox(function=p.run, inputs=m.x) for p in (plant, plant, other))
    m.cost = pyo.Objective(expr=m.a.output + m.b.output + m.c.output)
    found = solve(m, "blackbox", max_evals=6).blackbox
    assert plant.calls == other.calls
    assert found.n_calls == {"a": 6, "b": 0, "c": 6}


def test_a_point_whose_calls_other_members_have_made_is_free():
    m = sharing_a_load(square, (1, 1))
    m.duty.domain = pyo.Integers
    found = solve(m, "blackbox", max_evals=30).blackbox
    assert found.stop_reason == "exhausted"
    assert found.n_evals <= len(m.simulator.calls) == 5 < len(found.history) == 15


def test_noisy_members_never_share_a_draw():
    rng = np.random.default_rng(0)
    m = sharing_a_load(lambda *x: square(*x) + 0.05 * rng.standard_normal(), (1, 1, 2), noisy=True)
    found = solve(m, "blackbox", max_evals=25).blackbox
    assert len(m.simulator.calls) == 3 * found.n_evals == found.n_calls["unit"]
    assert sum(square(m.duty[i].value, w) for i, w in enumerate((1, 1, 2))) < 1.01 * 14.4


def test_a_journal_repeats_no_members_call(tmp_path):
    whole, parts = sharing_a_load(square, (1, 1, 2)), []
    expected = solve(whole, "blackbox", max_evals=9).blackbox
    for patience in (3, 99):
        m, seen = sharing_a_load(square, (1, 1, 2)), iter(range(patience))
        stop = {"callback": lambda *_, seen=seen: next(seen, None) is None}
        found = solve(m, "blackbox", max_evals=9, journal=tmp_path / "j.jsonl", **stop).blackbox
        parts += m.simulator.calls
    assert parts == whole.simulator.calls
    assert (found.n_evals, found.best.objective) == (9, expected.best.objective)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_workers_repeat_no_members_call(tmp_path, asynchronous):
    def logged(load, weight):
        with open(tmp_path / "calls", "a") as file:
            print(load, weight, file=file)
        return weight * load**2

    m = sharing_a_load(logged, (1, 1, 2))
    m.del_component(m.cost), m.del_component(m.unit)
    m.unit = ExternalBlackBox(m.units, function=logged, inputs=lambda m, i: [m.duty[i], 1])
    m.cost = pyo.Objective(expr=sum(m.unit[i].output for i in m.units))
    found = solve(m, "blackbox", max_evals=6, workers=2, asynchronous=asynchronous).blackbox
    runs = Counter((tmp_path / "calls").read_text().splitlines())
    assert runs["2.0 1.0"] == max(runs.values()) == 1
    assert found.n_calls["unit"] == len(runs)


@pytest.mark.parametrize("has_function", [True, False])
def test_a_study_asks_once_unless_only_the_names_tell_what_runs(has_function):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.unit = ExternalBlackBox([1, 2], function=square if has_function else None, inputs=[m.x])
    m.cost = pyo.Objective(expr=m.unit[1].output + m.unit[2].output)
    with pyo.SolverFactory("blackbox").study(m, max_evals=1) as study:
        requests = study.ask(5)
        for request in requests:
            study.tell(request, square(*request.args))
    assert len(requests) == (1 if has_function else 2)
    assert pyo.value(m.cost) == 0.5


def test_many_members_are_a_design_for_each_other():
    weights = np.linspace(1, 3, 16)
    m = sharing_a_load(square, weights.tolist())
    m.duty[:] = None
    found = solve(m, "blackbox", max_evals=3).blackbox
    first = sorted(load for load, _ in m.simulator.calls[:16])
    assert np.floor(np.array(first) * 16 / 5).tolist() == list(range(16))
    assert found.best.objective == pytest.approx(36 / (1 / weights).sum(), rel=1e-3)


def test_many_members_confirm_their_optimum_and_its_price_in_few_points():
    weights = np.linspace(1, 3, 16)
    found = solve(sharing_a_load(square, weights.tolist()), "blackbox", scope="local").blackbox
    assert found.optima and found.n_evals < 16
    assert found.shadow_prices["demand"] == pytest.approx(12 / (1 / weights).sum(), rel=0.02)


def test_a_constant_that_only_labels_unlike_members():
    centres = [4.1, 0.3, 2.9, 1.2, 4.8, 0.7]

    def unlike(x, label):
        return 10 ** (label % 3) * np.cosh(x - centres[int(label)])

    m = sharing_a_load(unlike, range(6))
    solve(m, "blackbox", max_evals=20, target=2 * 111 + 1.9e-4)
    assert [var.value for var in m.duty.values()] == pytest.approx(centres, abs=0.02)


def test_a_fit_to_experiments_as_members():
    def decay(rate, level, time):
        return None if rate * time > 15 else level * np.exp(-rate * time)

    m, times = pyo.ConcreteModel(), np.linspace(0.5, 7, 14).tolist()
    m.rate, m.level = pyo.Var(bounds=(0.05, 3)), pyo.Var(bounds=(1, 5))
    m.run = ExternalBlackBox(times, function=decay, inputs=lambda m, t: [m.rate, m.level, t])
    m.misfit = pyo.Objective(expr=sum((m.run[t].output - decay(0.4, 2, t)) ** 2 for t in times))
    solve(m, "blackbox", max_evals=20, target=1e-7)
    assert (m.rate.value, m.level.value) == pytest.approx((0.4, 2), abs=1e-3)


def test_an_outage_is_held_against_no_members_inputs(tmp_path):
    def licensed(load, weight):
        if len(first.simulator.calls) > 9:
            raise OSError("The server is down.")
        return square(load, weight)

    first, second = (sharing_a_load(function, (1, 2, 3)) for function in (licensed, square))
    options = {"max_evals": 16, "journal": tmp_path / "calls.jsonl"}
    assert solve(first, "blackbox", **options).blackbox.stop_reason == "outage"
    found = solve(second, "blackbox", **options).blackbox
    assert {record.status for record in found.history} == {"ok"}
    assert pyo.value(second.cost) == pytest.approx(36 / (1 + 1 / 2 + 1 / 3), rel=1e-5)
