"""A call that lacks some outputs has failed, and keeps the others wherever it is stored."""

import json
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas
import pyomo.environ as pyo
import pytest
from distributed import Client
from kit import Counted, solve
from matplotlib.figure import Figure

from pyomo_blackbox import Command, ExternalBlackBox, JournalError, LoadError, plots

NAN = math.nan
PYTHON = [sys.executable, "-I", "-S"]


def plant(x):
    return x + 1, None if x > 0.7 else 2 * x, 3.0


def model(function=plant, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.75)
    m.box = ExternalBlackBox(function=function, inputs=[m.x], outputs=list("abc"), **options)
    m.cost = pyo.Objective(expr=sum(m.box.outputs.values()))
    return m


def with_another_box(function=plant, other=lambda x: (-x, 5.0), outputs="de"):
    m = model(function)
    m.other = ExternalBlackBox(function=other, inputs=[m.x], outputs=list(outputs))
    m.limit = pyo.Constraint(expr=sum(m.other.outputs.values()) <= 100)
    return m


def run(m, max_evals=1, **options):
    return solve(m, "sgo", max_evals=max_evals, **options).blackbox


def assert_failed_with(record, outputs=(1.75, NAN, 3.0)):
    assert (record.status, record.objective, record.feasible) == ("failed", None, False)
    np.testing.assert_equal(list(record.outputs.values()), list(outputs))


@pytest.mark.parametrize("missing", [None, NAN, -math.inf, pandas.NA])
def test_a_record_has_the_known_outputs_and_nan_for_the_others(missing):
    assert_failed_with(run(model(lambda x: (x + 1, missing, 3))).history[0])


def test_a_call_that_gives_nothing_has_no_outputs():
    assert_failed_with(run(model(lambda x: (NAN, None, math.inf))).history[0], [None] * 3)


def test_workers_and_executors_pass_them_on():
    def function(x):
        return x + 1, None, 3

    assert_failed_with(run(model(function, timeout=60)).history[0])
    with ThreadPoolExecutor(1) as threads:
        assert_failed_with(run(model(function), executor=threads).history[0])
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with Client(n_workers=1, processes=False, set_as_default=False, **local) as client:
        assert_failed_with(run(model(function), executor=client).history[0])


@pytest.mark.parametrize("answer", [[1.75, None, 3], {"c": 3, "b": NAN, "a": 1.75}])
def test_tell_takes_them(answer):
    with pyo.SolverFactory("sgo").study(model(None), max_evals=1) as study:
        study.tell(*study.ask(), answer)
    assert_failed_with(study.results.blackbox.history[0])


def test_black_boxes_of_one_function_both_get_them():
    function = Counted(plant)
    record = run(with_another_box(function, function, "abc")).history[0]
    assert_failed_with(record, (1.75, NAN, 3.0) * 2)
    assert len(function.calls) == 1


def run_program(text, folder, exit_code=0, **options):
    program = [*PYTHON, "-c", f"print(open('text').read()); raise SystemExit({exit_code})"]
    (folder / "text").write_text(text)
    command = Command(program, files=folder / "text", directory=folder / "calls", **options)
    return run(model(command)).history[0]


@pytest.mark.parametrize(
    "text",
    [
        "1.75 nan 3",
        "1.75 -nan(ind) 3",
        "1.75 ***** 3",
        "1.75,,3",
        "[1.75, null, 3]",
        '{"c": 3, "a": 1.75}',
        "c,b,a\n3,,1.75",
        "a,b,c\n1.75,n/a,3",
        "a = 1.75\nb = Infinity\nc = 3",
        "a = 1.75\nb = -1.#IND00\nc = 3",
        "steps = 9\nc = 3\nb =\na = 1.75",
    ],
)
def test_a_program_may_write_nan_or_leave_a_value_out(text, tmp_path):
    record = run_program(text, tmp_path)
    assert_failed_with(record)
    assert [str(path) for path in (tmp_path / "calls").iterdir()] == [record.directories["box"]]


@pytest.mark.parametrize("middle", ["B NaN", "B undefined", ""])
def test_a_pattern_may_find_nothing(middle, tmp_path):
    record = run_program(f"A 1.75\n{middle}\nC 3", tmp_path, patterns=dict(zip("cba", "CBA")))
    assert_failed_with(record)
    assert "'b'" in record.error


@pytest.mark.parametrize(("text", "exit_code"), [("1.75 3", 0), ("1,,2,3", 0), ("1.75 nan 3", 1)])
def test_a_program_gives_none_if_it_crashed_or_the_places_are_unclear(text, exit_code, tmp_path):
    assert_failed_with(run_program(text, tmp_path, exit_code), [None] * 3)


def test_the_outputs_of_an_inner_black_box_are_not_the_outer_ones(tmp_path):
    inner = model(Command([*PYTHON, "-c", "print('7 nan 7')"], directory=tmp_path))
    assert_failed_with(run(model(lambda x: inner.box.evaluate())).history[0], [None] * 3)


def test_the_journal_keeps_them_in_strict_json_and_a_retry_replaces_them(tmp_path):
    journal, function = tmp_path / "run.jsonl", Counted(plant)
    first, again = (run(model(function), journal=journal).history[0] for _ in range(2))
    assert_failed_with(again)
    assert first == again and len(function.calls) == 1
    text = journal.read_text()
    header, _, call = (json.loads(line, parse_constant=pytest.fail) for line in text.splitlines())
    assert (header["version"], call["outputs"]) == (1, None)
    assert call["partial_outputs"] == [1.75, None, 3.0]

    for retry in (True, False):
        [record] = run(model(lambda x: (NAN, 8, 9)), journal=journal, retry_failed=retry).history
        assert_failed_with(record, (NAN, 8, 9))
    assert journal.read_text().startswith(text)

    journal.write_text(text.replace("null, 3.0]", "null]"))
    with pytest.raises(JournalError, match="line 3: it should have 3 partial outputs"):
        run(model(), journal=journal)


@pytest.mark.parametrize("build", [model, with_another_box])
def test_they_come_back_as_initial_data(build, tmp_path):
    history = run(build(), journal=tmp_path / "run.jsonl").history
    history.to_csv(tmp_path / "run.csv")
    outputs = (1.75, NAN, 3.0) if build is model else (1.75, NAN, 3.0, -0.75, 5.0)
    for source in (history, history.to_dataframe(), tmp_path / "run.csv", tmp_path / "run.jsonl"):
        function = Counted(plant)
        assert_failed_with(run(build(function), initial_data=source).history[0], outputs)
        assert (0.75,) not in function.calls
        retried = run(build(lambda x: (1, 2, 3)), initial_data=source, retry_failed=True)
        assert (retried.history[0].inputs, retried.history[0].objective) == ({"x": 0.75}, 6)


@pytest.mark.parametrize(
    ("row", "outputs"),
    [
        ("7,,9,failed", (7, NAN, 9)),
        ("7,NaN,9,timeout", (7, NAN, 9)),
        ("7,#DIV/0!,9,failed", (7, NAN, 9)),
        ("7,failed,9,", (7, NAN, 9)),
        ("7,inf,,", (7, NAN, NAN)),
        ("0,0,0,failed", [None] * 3),
        ("7,,9,", (1.75, NAN, 3)),  # Not marked as failed, so it is simulated.
    ],
)
def test_a_failed_row_keeps_its_outputs_unless_they_are_placeholders(row, outputs, tmp_path):
    (tmp_path / "runs.csv").write_text(f"x,a,b,c,status\n0.75,{row}\n")
    assert_failed_with(run(model(), initial_data=tmp_path / "runs.csv").history[0], outputs)


def test_a_point_left_between_two_black_boxes_passes_them_on():
    with pyo.SolverFactory("sgo").study(with_another_box(None, None), max_evals=1) as study:
        [request] = [request for request in study.ask(2) if request.box == "box"]
        study.tell(request, [7, None, 9])
    history = run(with_another_box(), initial_data=study.results.blackbox.history).history
    assert_failed_with(history[0], (7, NAN, 9, None, None))


def test_results_with_such_a_record_are_printed_plotted_and_pickled():
    m = model()
    results = run(m, max_evals=5)
    assert "returned None or NaN for 'b'" in str(results)
    assert plots.plot_samples(results, m.x, ax=Figure().add_subplot()).has_data()
    with pytest.raises(LoadError, match="Only a feasible record"):
        results.load(pickle.loads(pickle.dumps(results.history[0])), m)
