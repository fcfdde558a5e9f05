"""Operators round settings, skip runs, try their own ideas and mistype results."""

import math
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import SOLVERS, box_model, solve
from laboratory import TRUTH, Operator, call_of, laboratory, results_in, run

from pyomo_blackbox import ExternalBlackBox, Measurement, StudyError, WiringError

FIXTURES = Path(__file__).parents[1] / "fixtures"


def study_of(kind="plain", solver="blackbox", **options):
    m, needed = laboratory(kind) if isinstance(kind, str) else (kind, {})
    return pyo.SolverFactory(solver).study(m, **needed, **options)


def finish(study, edit=lambda request: {}):
    """Answer until the end, and return the calls that were asked for."""
    asked = []
    while requests := study.ask(2):
        for request in requests:
            asked.append(call_of(request))
            study.tell(request, run(request, **edit(request)), inputs=edit(request))
    return asked


KINDS = ["plain", "choices", "noisy", "front", "superstructure", "inner"]


@pytest.mark.parametrize("seed", range(6))
def test_random_operations_leave_the_history_of_a_plain_list(seed, tmp_path):
    options = {"max_evals": 9, "workers": 3, "asynchronous": seed % 2 == 1}
    operator = Operator(seed, KINDS[seed], tmp_path / "run", SOLVERS[seed], **options)
    for step in range(28):
        operator.step()
        if step % 4 == 3:
            found = operator.study.snapshot()
            assert results_in(found.history) == Counter(operator.results)
            assert found.n_evals == operator.spent <= 9
    operator.study.close()
    with study_of(KINDS[seed], initial_data=tmp_path / "run") as later:
        assert results_in(later.snapshot().history) == Counter(operator.results)


def test_an_operator_who_rounds_every_setting_reaches_the_optimum_and_an_end():
    with study_of() as study:
        asked = finish(study, lambda r: {k: round(v, 1) for k, v in r.kwargs.items()})
    found = study.results.blackbox
    assert found.stop_reason == "converged" and found.best.inputs == {"T": 37, "pH": 6.8}
    assert len(set(asked)) == len(asked) == len(found.history) == found.n_evals < 60


def test_a_run_outside_the_bounds_trains_the_surrogate_and_is_never_the_answer(tmp_path):
    with study_of(max_evals=4, journal=tmp_path / "run") as study:
        study.tell(study.ask()[0], -5.0, inputs={"T": 83.0, "pH": 7.0})
        finish(study)
    found = study.results.blackbox
    outside = found.history[-1]
    assert found.n_evals == len(found.history) == 4 and found.best.objective > 0
    assert (outside.inputs["T"], outside.violation, outside.feasible) == (83, 3, False)
    assert found.predict({"T": 82.9, "pH": 7.0}).objective < -4
    with study_of(max_evals=4, journal=tmp_path / "run") as study:
        study.retract(outside)
        assert study.snapshot().predict({"T": 82.9, "pH": 7.0}).objective > 0 and not study.ask()


def test_an_input_that_is_an_expression_is_solved_for_its_variable():
    m = pyo.ConcreteModel()
    m.T, m.dose = pyo.Var(bounds=(20, 80)), pyo.Param(initialize=2, mutable=True)
    m.box = ExternalBlackBox(inputs={"kelvin": m.T + 273.15, "dose": m.dose})
    m.cost = pyo.Objective(expr=m.box.output)
    with study_of(m) as study:
        first, second = study.ask(2)
        study.tell(first, 2.0, inputs={"kelvin": 310.15})
        study.tell(second, 0.0, inputs={"dose": 2.5})
        m.dose = 7  # A study keeps to the model as it was opened.
        study.add("box", {"kelvin": 300.15}, 1.0)
    records = [(r.inputs["T"], r.objective, r.feasible) for r in study.results.blackbox.history]
    assert records[:2] == [(pytest.approx(37), 2, True), (pytest.approx(27), 1, True)]
    assert records[2] == (pytest.approx(second.kwargs["kelvin"] - 273.15), 0, False)


def test_the_next_black_box_is_fed_by_the_edited_call_and_its_own_feed_cannot_be_edited(tmp_path):
    with study_of("series", max_evals=2) as study:
        study.tell(study.ask()[0], 1.25, inputs={"T": 39.0})
        [second] = study.ask()
        study.tell(second, 0.5)
        study.tell(study.ask()[0], 1.4271)
        study.tell(study.ask()[0], 0.0, inputs={"y": 1.43})
    found = study.results.blackbox
    assert second.kwargs["y"] == 1.25 and found.best.inputs["T"] == 39
    assert found.history[1].violation == pytest.approx(0.0029)
    found.history.to_csv(tmp_path / "runs.csv")
    with study_of("series", initial_data=tmp_path / "runs.csv") as study:
        assert study.snapshot().best.objective == 0.5


@pytest.mark.parametrize("at_once", [1, 2])
def test_black_boxes_of_one_variable_both_follow_its_edit(at_once):
    with study_of("side by side", max_evals=1) as study:
        while requests := study.ask(at_once):
            for request in requests:
                study.tell(request, run(request, T=30.0), inputs={"T": 30.0})
    found = study.results.blackbox
    assert found.n_calls == {"batch": 1, "cooler": 1} and found.best.inputs["T"] == 30


@pytest.mark.parametrize("solver", ["blackbox", "pbnb"])
def test_an_abandoned_request_is_free_and_never_comes_back(solver, tmp_path):
    options, asked = {"max_evals": 20, "journal": tmp_path / "run"}, []
    for seed in range(2):
        with study_of(box_model(abs, [(0, 4)], [0]), solver, seed=seed, **options) as study:
            while requests := study.ask():
                asked += requests[0].args
                study.abandon(*requests) if asked[-1] == 0 else study.tell(*requests, asked[-1])
    found = study.results.blackbox
    assert sorted(asked) == [0, 1, 2, 3, 4] and (found.n_evals, found.n_failed) == (4, 0)
    assert found.stop_reason != "exhausted"


def test_a_unit_whose_first_requests_are_all_abandoned_is_still_tried():
    with study_of("superstructure", max_evals=10) as study:
        for _ in range(8):
            study.abandon(*study.ask())
        finish(study)
    assert study.results.blackbox.best.objective == pytest.approx(1, abs=0.01)


def test_added_calls_of_black_boxes_in_series_make_a_point_and_share_its_fate():
    with study_of("series", max_evals=1) as study:
        [request] = study.ask()
        study.add("first", {"T": 36.0}, 12.0)
        study.add("first", [36.0], 1.2)  # No record rests on the slip yet, so this replaces it.
        assert not study.snapshot().history
        for pH in (6.0, 7.0):
            study.add("second", {"y": 1.2, "pH": pH}, TRUTH["second"](1.2, pH))
        found = study.snapshot()
        assert found.best.inputs == {"T": 36, "pH": 7} and found.n_evals == 0
        study.retract(found.history[1])
        assert list(study.snapshot().history) == [found.history[0]]
        study.add("second", {"y": 1.2, "pH": 8.0}, 0.0)
        study.retract(found.history[0])
        assert not study.snapshot().history
        study.tell(request, 1.0)
        assert study.ask()[0].kwargs["y"] == 1


def test_points_that_needed_no_call_of_their_own_outlast_an_addition():
    m = pyo.ConcreteModel()
    m.n = pyo.Var([0, 1], bounds=(0, 2), domain=pyo.Integers)
    m.unit = ExternalBlackBox([0, 1], inputs=lambda m, k: m.n[k])
    m.cost = pyo.Objective(expr=m.unit[0].output - m.unit[1].output)
    with study_of(m) as study:
        while requests := study.ask():
            study.tell(*requests, requests[0].args[0] + 0.5)
        before = study.snapshot()
        study.add("unit[0]", [7], 0.0)
        assert before.n_evals < len(before.history) == len(study.snapshot().history) == 9


def test_a_retracted_slip_leaves_the_answer_and_a_later_solve(tmp_path):
    with study_of(journal=tmp_path / "run", target=0) as study:
        first, second = study.ask(2)
        study.tell(first, run(first))
        study.tell(second, -100.0)
        assert not study.ask()
        study.retract(study.snapshot().best)
        study.add("batch", second.kwargs, run(second))
        assert study.snapshot().n_evals == 2 and study.ask()
    m = laboratory(functions=True)[0]
    found = solve(m, journal=tmp_path / "run", max_evals=15).blackbox
    assert found.best.objective == pytest.approx(1) and len(found.history) == 15


def test_a_row_of_earlier_data_can_be_retracted(tmp_path):
    rows = [{"T": 30, "pH": 6, "output": -9}, {"T": 40, "pH": 7, "output": 1}]
    with study_of(initial_data=iter(rows), journal=tmp_path / "run") as study:
        study.retract(study.snapshot().best)
        assert study.snapshot().best.objective == 1
    with study_of(initial_data=rows, journal=tmp_path / "run") as study:
        assert [record.objective for record in study.snapshot().history] == [1]


def test_a_bad_argument_changes_nothing(tmp_path):
    path, good = tmp_path / "run", {"T": 30.0, "solvent": "oil", "n": 2}
    with study_of("choices", journal=path) as study, study_of("choices") as other:
        other.add("mix", good, 5.0)
        study.add("mix", good, 1.0)
        request, closed = study.ask(2)
        study.abandon(closed)
        before = path.read_bytes(), list(study.snapshot().history)
        for inputs, cause in [
            (good | {"t": 3}, "no input 't'"),
            (good | {"T": math.nan}, "finite number"),
            (good | {"T": "30"}, "finite number"),
            (good | {"T": [1, 2]}, "takes 1 value"),
            (good | {"n": 2.5}, "whole number"),
            (good | {"solvent": "ether"}, "one of water, brine, oil"),
            ([30.0], "3 inputs"),
            (30.0, "dict or a list"),
        ]:
            with pytest.raises(StudyError, match=cause):
                study.tell(request, 1.0, inputs=inputs)
            with pytest.raises(StudyError, match=cause):
                study.add("mix", inputs, 1.0)
        for change, cause in [
            (lambda: study.tell(request, [1, 2], inputs=good), "expected 1 output"),
            (lambda: study.add("mixer", good, 1.0), "names"),
            (lambda: study.add("mix", {"T": 3.0}, 1.0), "lack solvent, n"),
            (lambda: study.add("mix", good, 2.0), "retract its record"),
            (lambda: study.add("mix", request.kwargs, 2.0), "is open"),
            (lambda: study.abandon(closed), "abandoned"),
            (lambda: study.abandon(other.ask()[0]), "another study"),
            (lambda: study.retract(0), "takes a record"),
            (lambda: study.retract(other.snapshot().best), "not in this study"),
        ]:
            with pytest.raises((StudyError, WiringError), match=cause):
                change()
        assert (path.read_bytes(), list(study.snapshot().history)) == before
        study.tell(request, 3.0)


def test_a_request_that_was_edited_in_place_gets_a_warning(caplog):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 1))
    m.box = ExternalBlackBox(inputs=m.x)
    m.cost = pyo.Objective(expr=m.box.output)
    with study_of(m) as study:
        first, second, third = study.ask(3)
        study.tell(first, 1.0)
        np.round(second.args[0], 1, out=second.args[0])
        study.tell(second, 0.0, inputs=second.args)
        assert not caplog.records
        third.args[0][0] = 0.0
        study.tell(third, 2.0)
    assert "inputs=" in caplog.text and [m.x[0].value, m.x[1].value] == list(second.args[0])


@pytest.mark.parametrize(
    "version, results, n_open",
    [
        (1, [1.4425, 1.7420939070467965, None, 2.627260967155591, 2.5914833410169873], 0),
        (2, [1.4425, 2.6835196941398296], 1),
        (3, [1.5, 2.5, 1.0], 1),
    ],
)
def test_a_journal_of_each_version_opens_whole_and_goes_on(version, results, n_open, tmp_path):
    path = Path(shutil.copy(FIXTURES / f"study-v{version}.jsonl", tmp_path))
    written = path.read_bytes()
    with study_of("noisy", journal=path, max_evals=1) as study:
        history = study.snapshot().history
        assert results_in(history) == Counter(results) and len(study.ask(5)) == n_open
        assert history[0].output_errors == ({"batch.output": 0.25} if version == 3 else {})
    with study_of("noisy", journal=path, asynchronous=True) as study:
        first, second = study.ask(2)
        study.tell(first, Measurement(7.0, 0.5), inputs={"T": 21.0})
        study.abandon(second)
        study.add("batch", [22.0, 6.0], 8.0)
        study.retract(next(record for record in history if record.objective == results[0]))
    with study_of("noisy", journal=path) as study:
        assert results_in(study.snapshot().history) == Counter([*results[1:], 7, 8])
    assert path.read_bytes().startswith(written)
