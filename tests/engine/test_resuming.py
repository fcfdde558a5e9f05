"""A run that is taken up again and again, or handed on as a history, loses and repeats nothing."""

import itertools
from collections import Counter

import pyomo.environ as pyo
import pytest
from kit import Counted, bowl, box_model, in_series, solve
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import ExternalBlackBox


def study_of(m, **options):
    return pyo.SolverFactory("blackbox").study(m, **options)


def call_of(request):
    return request.box, request.args


def two_units(second=None, noisy=False):
    """The first unit, which is tried first, is worse everywhere."""
    m = pyo.ConcreteModel()
    m.x, m.result, m.way = pyo.Var([0, 1], bounds=(0, 1)), pyo.Var(), Disjunct([0, 1])
    for k, function in enumerate([worse, second or better]):
        m.way[k].unit = ExternalBlackBox(
            function=function, inputs=m.x[k], outputs=m.result, noisy=noisy and k == 0
        )
    m.way[0].indicator_var.set_value(True)
    m.which, m.cost = Disjunction(expr=[m.way[0], m.way[1]]), pyo.Objective(expr=m.result)
    return m


def worse(x):
    return 2 + (x - 0.3) ** 2


def better(x):
    return (x - 0.6) ** 2


def answer(request):
    return {"box": bowl, "way[0].unit": worse, "way[1].unit": better}[request.box](*request.args)


def one_answer_a_day(build, **options):
    """Three experiments run at a time. Each day's study must ask again for those left open."""
    running = Counter()
    while True:
        with study_of(build(), workers=3, asynchronous=True, **options) as study:
            requests = study.ask(3)
            assert not running - Counter(map(call_of, requests))
            if requests:
                study.tell(requests[0], answer(requests[0]))
                running = Counter(map(call_of, requests[1:]))
        if not requests:
            return study.results.blackbox


def test_open_requests_do_not_hold_up_an_asynchronous_search(tmp_path):
    found = one_answer_a_day(two_units, max_evals=12, journal=tmp_path / "run")
    assert found.best.objective < 0.01 and found.n_evals == 12
    assert [record.step for record in found.history].count("design") >= 4


def test_a_noisy_asynchronous_study_keeps_its_replications_and_draws_no_design_twice(tmp_path):
    def model():
        m = box_model(noisy=True)
        m.x[0].value, m.x[1].value = 1.5, 0.5
        return m

    found = one_answer_a_day(model, max_evals=12, journal=tmp_path / "run")
    early = [tuple(r.inputs.values()) for r in found.history if r.step in ("start", "design")]
    assert len(set(early)) == len(early) >= 3
    assert found.n_evals == 12 and found.n_replications >= 2


def test_spare_work_tries_every_unit_before_it_favours_one():
    with study_of(two_units(), max_evals=8, asynchronous=True) as study:
        study.tell(first := study.ask(1)[0], answer(first))
        assert {request.box for request in study.ask(7)} == {"way[0].unit", "way[1].unit"}


def test_an_outage_is_noticed_with_one_experiment_a_day(tmp_path):
    options, asked = {"max_evals": 30, "journal": tmp_path / "run"}, []
    for day in range(14):
        with study_of(box_model(), **options) as study:
            [request] = study.ask(1)
            asked.append(request.args)
            study.tell(request, answer(request) if day < 3 else None)
    assert study.results.blackbox.stop_reason == "outage" and asked[-1] in asked[:3]
    m = box_model()
    found = solve(m, "blackbox", **options | {"max_evals": 13}).blackbox
    assert set(m.simulator.calls) == set(asked[3:13]) and found.n_failed == 0


def test_a_check_that_passes_in_a_flowsheet_is_journalled(tmp_path):
    rows = [{"way[0]": 0, "way[1]": 1, "x[1]": i / 12} for i in range(12)]
    options = {"max_evals": 14, "initial_data": rows, "journal": tmp_path / "run"}
    first, second = (Counted(lambda x: None if x else 1.0) for _ in range(2))
    assert solve(two_units(first), "blackbox", **options).blackbox.stop_reason == "max_evals"
    assert first.calls.count((0,)) == 2
    assert solve(two_units(second), "blackbox", **options).blackbox.n_evals == 14
    assert not second.calls


def test_a_history_after_an_outage_keeps_the_calls_upstream(caplog):
    count, first = itertools.count(), Counted(lambda a: a * a)
    broken = in_series(first, lambda y, b: y + b if next(count) < 3 else None)
    found = solve(broken, "blackbox", max_evals=30).blackbox
    assert found.stop_reason == "outage"
    caplog.clear()
    mended = in_series(first, lambda y, b: y + b)
    found = solve(mended, "blackbox", max_evals=10, initial_data=found.history).blackbox
    assert found.n_calls == {"first": 0, "second": 10} and not caplog.records


def test_a_failed_point_in_both_the_history_and_the_journal_is_free(tmp_path):
    def model():
        return in_series(lambda a: a, lambda y, b: None if y > 0.9 else y + b)

    first = solve(model(), max_evals=8, journal=tmp_path / "run").blackbox
    options = {"max_evals": 2, "journal": tmp_path / "run", "initial_data": first.history}
    assert first.n_failed >= 2 and len(solve(model(), **options).blackbox.history) == 10


@pytest.mark.parametrize("stated", [{}, {"duty": 2}, {"box input 1": 1}])
def test_a_table_that_does_not_state_a_param_gets_a_note(stated):
    m = pyo.ConcreteModel()
    m.x, m.duty = pyo.Var(bounds=(0, 1)), pyo.Param(mutable=True, initialize=2)
    m.box = ExternalBlackBox(function=lambda u: u, inputs=[m.duty * m.x])
    m.cost = pyo.Objective(expr=m.box.output)
    rows = [{"x": 0.5, "box.output": 1} | stated]
    notes = solve(m, max_evals=1, initial_data=rows).blackbox.notes
    assert any("from duty = 2" in note for note in notes) == (not stated)


def test_the_advised_budget_is_above_one_that_was_left_unspent(tmp_path):
    found = solve(two_units(noisy=True), "blackbox", max_evals=15, journal=tmp_path / "run")
    assert found.blackbox.n_evals < 15 and "max_evals above 15" in str(found.blackbox)


@pytest.mark.parametrize("n_answers", [1, 5])
def test_a_history_passes_on_the_calls_of_a_point_that_was_left_halfway(n_answers, caplog):
    with study_of(in_series(), max_evals=10, workers=1) as study:
        for _ in range(n_answers):
            [request] = study.ask(1)
            study.tell(request, 0.25)
    history = study.results.blackbox.history
    assert request.box == "first" and len(history) == n_answers // 2
    first, second = Counted(lambda a: a), []
    m = in_series(first, lambda y, b: second.append(y) or b)
    solve(m, "blackbox", max_evals=1, initial_data=history)
    assert not first.calls and second == [0.25] and not caplog.records


def test_a_noisy_superstructure_survives_a_unit_that_never_works():
    found = solve(two_units(lambda x: None, noisy=True), "blackbox", max_evals=15).blackbox
    assert found.best.inputs["way[0].indicator_var"] == 1 and found.n_failed
