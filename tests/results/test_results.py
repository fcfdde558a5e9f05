import io
import pickle

import pyomo.environ as pyo
import pytest
from kit import bowl, box_model, solve


def test_the_summary_shows_what_an_engineer_asks_first():
    m = box_model(lambda x, y: bowl(x, y) if y < 0.5 else 1 / 0, [(1, 2), (-2, 1)])
    m.ratio = pyo.Constraint(expr=m.x[1] >= -0.2 * m.x[0])
    text = str(solve(m, max_evals=30).blackbox)
    for expected in ["x[0]", "box.output", "ratio", "lower bound of x[0]", "ZeroDivisionError"]:
        assert expected in text
    assert "What to try next" in text


@pytest.mark.parametrize("terminal", [True, False])
def test_tee_shows_a_table_and_on_a_terminal_a_bar(terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    solve(box_model(), max_evals=15, tee=screen)
    assert "objective" in screen.getvalue() and "Design" in screen.getvalue()
    assert ("call/s" in screen.getvalue()) == terminal


def test_results_can_be_pickled_and_written():
    results = solve(box_model(lambda x, y: x), max_evals=6)
    assert list(pickle.loads(pickle.dumps(results)).blackbox.history) == list(
        results.blackbox.history
    )
    text = io.StringIO()
    results.write(ostream=text)
    assert "maxEvaluations" in text.getvalue()


@pytest.mark.parametrize("form", ["csv", "dataframe"])
def test_a_history_round_trips_with_its_failures(form, tmp_path):
    def model():
        return box_model(lambda x, y: bowl(x, y) if x < 1 else None)

    history = solve(model(), max_evals=12).blackbox.history
    history.to_csv(tmp_path / "run.csv")
    data = tmp_path / "run.csv" if form == "csv" else history.to_dataframe()
    again = solve(model(), max_evals=1, initial_data=data).blackbox.history
    assert [(r.inputs, r.outputs, r.status) for r in again[:12]] == [
        (r.inputs, r.outputs, r.status) for r in history
    ]


def test_earlier_rows_are_free_and_those_outside_the_bounds_are_never_the_answer():
    m = box_model()
    rows = [
        {"x[0]": 9, "x[1]": 0, "output": -100},
        {"x[0]": 1, "x[1]": 0, "output": bowl(1, 0)},
        {"x[0]": 2, "x[1]": 1, "output": None},
    ]
    solve(m, max_evals=1, initial_data=rows)
    assert m.simulator.calls == [(2, 1)] and m.x[0].value == 1


def test_data_taken_at_another_value_of_a_fixed_input_is_not_believed():
    m = box_model(lambda x, y: x + y)
    m.x[1].fix(0)
    history = solve(m, max_evals=3).blackbox.history
    m.x[1].fix(1)
    with pytest.raises(ValueError, match=r"x\[1\] = 1"):
        solve(m, initial_data=history)


def test_a_journal_serves_another_solver_and_objective_within_one_budget(tmp_path):
    first, second = box_model(), box_model(sense=pyo.maximize)
    solve(first, "sgo", max_evals=15, journal=tmp_path / "run.jsonl")
    found = solve(second, "ddsbb", max_evals=20, journal=tmp_path / "run.jsonl").blackbox
    assert len(second.simulator.calls) == 5 and found.n_evals == len(found.history) == 20
    assert pyo.value(second.cost) >= max(bowl(*call) for call in first.simulator.calls)


def test_a_dual_suffix_does_no_harm():
    m = box_model()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m, max_evals=3).blackbox.n_evals == 3


def test_the_answer_is_loaded_and_shown_in_any_encoding():
    def function(x, y):
        if x > 1:
            raise ValueError("ΔT is too small")
        return bowl(x, y)

    m, screen = box_model(function), io.TextIOWrapper(io.BytesIO(), "cp1252")
    solve(m, max_evals=12, tee=screen)
    assert m.box.output.value is not None and b"\\u0394T" in screen.buffer.getvalue()


def test_a_bound_that_a_constraint_implies_is_not_offered_for_widening():
    m = box_model(lambda x, y: x + y * y)
    m.floor = pyo.Constraint(expr=m.x[0] >= -1)
    found = solve(m, max_evals=20).blackbox
    assert found.active_constraints == ["floor"] and "Widen" not in str(found)


@pytest.mark.parametrize(("last", "is_improving"), [(0.3, False), (0.2, True)])
def test_digits_gained_at_an_objective_of_zero_are_no_improvement(last, is_improving):
    m = box_model(lambda x: (x - 0.3) ** 2, [(0, 1)])
    rows = [{"x[0]": x} for x in (0, 1, 0.8, 0.6, last + 1e-6, 0.9, 0.7, 0.3)]
    found = solve(m, "blackbox", max_evals=len(rows), initial_data=rows).blackbox
    assert ("still improving" in str(found)) == is_improving


def test_the_end_of_a_front_is_no_reason_to_widen_a_bound():
    m = box_model(lambda x: 1 / x, [(1, 2)])
    m.size = pyo.Objective(expr=m.x[0])
    found = solve(m, "blackbox", objectives=[m.size, m.cost], max_evals=8).blackbox
    assert "the lower bound of x[0]" in found.active_constraints
    assert "Widen" not in str(found)
