"""A call is known by what its function received, whichever way it arrives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import Counted, assert_true_and_feasible, bowl, box_model, in_series, solve

from pyomo_blackbox import DataError, ExternalBlackBox, WiringError


def scaled(inputs):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.p = pyo.Param(initialize=1, mutable=True)
    m.unit = pyo.Block()
    m.unit.q = pyo.Var(initialize=1)
    m.unit.q.fix()
    m.box = ExternalBlackBox(
        function=lambda *args, **kwargs: (np.prod([*args, *kwargs.values()]) - 0.5) ** 2,
        inputs=inputs(m),
    )
    m.cost = pyo.Objective(expr=m.box.output)
    return m


def by_route(route, history, tmp_path):
    history.to_csv(tmp_path / "run.csv")
    return {"history": history, "csv": tmp_path / "run.csv", "frame": history.to_dataframe()}[route]


@pytest.mark.parametrize("route", ["history", "csv", "frame"])
@pytest.mark.parametrize(
    "inputs",
    [
        lambda m: [m.p * (m.x + 1)],
        lambda m: [(m.x + 1) / m.unit.q],
        lambda m: {"a": m.x, "b": 3 * m.p},
        lambda m: {"a": m.x, "b": m.unit.q},
    ],
)
def test_a_history_holds_only_under_its_own_conditions(inputs, route, tmp_path):
    m = scaled(inputs)
    data = by_route(route, solve(m, max_evals=4).blackbox.history, tmp_path)
    assert len(solve(m, max_evals=1, initial_data=data).blackbox.history) == 5
    m.p, m.unit.q.value = 2, 2
    with pytest.raises(DataError, match="No row"):
        solve(m, max_evals=1, initial_data=data)


def test_a_history_of_another_expression_is_not_believed():
    history = solve(scaled(lambda m: [m.x]), max_evals=4).blackbox.history
    with pytest.raises(DataError, match="No row"):
        solve(scaled(lambda m: [m.x + 1]), max_evals=1, initial_data=history)


@pytest.mark.parametrize(
    ("inputs", "title"),
    [
        *[(lambda m: {"a": m.x, "b": m.unit.q}, t) for t in ("unit.q", "q", "b", "Q (bar)")],
        (lambda m: [m.p * m.x], "p"),
    ],
)
def test_a_fixed_input_answers_to_the_titles_of_a_searched_one(inputs, title):
    m = scaled(inputs)
    rows = [{"x": 0.25, title: 2, "output": 0}, {"x": 0.75, title: 1, "output": 0.0625}]
    found = solve(m, max_evals=1, initial_data=rows).blackbox
    assert found.history[0].inputs == {"x": 0.75} and "other conditions" in str(found)
    assert_true_and_feasible(m)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_call_that_arrives_by_two_routes_counts_once(noisy, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "run"
    m = box_model(lambda x, y: bowl(x, y) + noisy * rng.random(), noisy=noisy)
    history = solve(m, max_evals=12, journal=path).blackbox.history
    found = solve(m, max_evals=6, journal=path, initial_data=history).blackbox
    values = [record.objective for record in found.history]
    assert len(values) == len(set(values)) == len(m.simulator.calls) == 18


@pytest.mark.parametrize("route", ["history", "csv"])
def test_failed_rows_of_several_black_boxes_come_back_as_failed_points(route, tmp_path):
    def model():
        first = Counted(lambda a: None if a > 1.6 else a * a)
        return first, in_series(first, lambda y, b: None if b > 1.2 else y + b)

    history = solve(model()[1], "sgo", max_evals=9, refine=False).blackbox.history
    assert {record.outputs["first.output"] is None for record in history if record.error} == {
        True,
        False,
    }
    first, m = model()
    again = solve(m, "sgo", max_evals=1, initial_data=by_route(route, history, tmp_path))
    assert [(r.inputs, r.outputs, r.status) for r in again.blackbox.history[:9]] == [
        (r.inputs, r.outputs, r.status) for r in history
    ]
    assert len(first.calls) <= 1


def test_a_journal_binds_a_model_only_once_it_holds_a_call(tmp_path):
    wrong = box_model(outputs=["a", "b"])
    wrong.cost = pyo.Objective(expr=wrong.box.outputs["a"])
    with pytest.raises(WiringError):
        solve(wrong, journal=tmp_path / "run")
    with pyo.SolverFactory("sgo").study(wrong, journal=tmp_path / "run") as study:
        assert study.ask(1)
    first, second = box_model(), box_model()
    solve(first, max_evals=3, journal=tmp_path / "run")
    assert solve(second, max_evals=3, journal=tmp_path / "run").blackbox.n_evals == 3
    assert len(first.simulator.calls) == 3 and not second.simulator.calls


def test_an_unknown_status_is_named_in_the_summary():
    rows = [{"x[0]": 1, "x[1]": 0, "output": 0, "status": "diverged"}]
    rows.append({"x[0]": 0, "x[1]": 0, "output": 1.81, "status": "OK"})
    notes = solve(box_model(), max_evals=1, initial_data=rows).blackbox.notes
    assert sum("unknown status 'diverged'" in note and "1 such" in note for note in notes) == 1
