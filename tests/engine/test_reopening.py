"""A study that is closed and opened again behaves like one that never was."""

import random

import pyomo.environ as pyo
import pytest
from kit import solve
from laboratory import call_of, laboratory, run


def study_of(m, solver="blackbox", **options):
    return pyo.SolverFactory(solver).study(m, **options)


def campaign(kind, solver, journal, pause, **options):
    """Return the calls of an operator who rounds or skips some, and pauses at every fourth."""
    (m, needed), rng, running, calls = laboratory(kind), random.Random(0), [], []
    options |= needed | {"journal": journal}
    study = study_of(m, solver, **options)
    while running := running + study.ask(options["workers"] - len(running)):
        request, chance = running.pop(rng.randrange(len(running))), rng.random()
        edit = {"T": round(request.kwargs["T"]) + 0.25} if chance < 0.3 else {}
        if chance > 0.9:
            study.abandon(request)
        else:
            noise = rng.gauss(0, 0.03) * (kind == "noisy")
            study.tell(request, run(request, **edit) + noise, inputs=edit)
        calls.append(call_of(request))
        if len(calls) % 4 == 0 and pause == "snapshot":
            study.snapshot()
        elif len(calls) % 4 == 0 and pause == "close":
            study.close()
            study = study_of(m, solver, **options)
            running = study.ask(len(running))
    study.close()
    return calls, study.results.blackbox.best.objective


@pytest.mark.parametrize(
    "kind, solver, asynchronous, pause",
    [
        ("inner", "blackbox", False, "close"),
        ("superstructure", "blackbox", False, "close"),
        ("noisy", "blackbox", True, "close"),
        ("choices", "pbnb", True, "close"),
        ("plain", "ddsbb", True, "snapshot"),
    ],
)
def test_pauses_change_no_call(kind, solver, asynchronous, pause, tmp_path):
    options = {"max_evals": 14, "workers": 3, "asynchronous": asynchronous}
    unbroken = campaign(kind, solver, None, None, **options)
    assert campaign(kind, solver, tmp_path / "run", pause, **options) == unbroken


def test_a_new_start_is_simulated_though_a_loaded_answer_is_none(tmp_path):
    m = laboratory()[0]
    with study_of(m, journal=tmp_path / "run") as study:
        study.tell(study.ask()[0], 1.0)
    m.T.value = 33.0
    with study_of(m, journal=tmp_path / "run") as study:
        assert study.ask()[0].kwargs == {"T": 33, "pH": 7} and m.T.value == 33


@pytest.fixture(scope="module")
def finished():
    return solve(laboratory(functions=True)[0]).blackbox


def test_the_evidence_in_earlier_data_counts(finished, tmp_path):
    finished.history.to_csv(tmp_path / "runs.csv")
    found = solve(laboratory(functions=True)[0], initial_data=tmp_path / "runs.csv").blackbox
    assert found.stop_reason == "converged" and found.n_evals <= 2


@pytest.mark.parametrize("handed_on", ["history", "journal"])
def test_a_search_that_begins_anew_every_day_explores_only_once(handed_on, finished, tmp_path):
    m, history = laboratory()[0], None
    for day in range(finished.n_evals):
        source = {"initial_data": history, "journal": tmp_path / "run"}
        source.pop("journal" if handed_on == "history" else "initial_data")
        with study_of(m, seed=day, **source) as study:
            for request in (requests := study.ask(3)):
                study.tell(request, run(request))
        history = study.results.blackbox.history
        if not requests:
            break
    assert (
        study.results.blackbox.stop_reason == "converged" and len(history) < 1.5 * finished.n_evals
    )
    assert pyo.value(m.cost) == pytest.approx(1)


@pytest.mark.parametrize(
    "ending",
    [{"target": 2}, {"max_evals": 1}, {"time_limit": 0}, {"callback": lambda record: True}],
)
@pytest.mark.parametrize("asynchronous", [False, True])
def test_open_requests_come_back_whatever_has_ended_the_search(ending, asynchronous, tmp_path):
    options = {"journal": tmp_path / "run", "workers": 3, "asynchronous": asynchronous}
    with study_of(laboratory()[0], **options) as study:
        first, *left = study.ask(3)
        study.tell(first, 1.5)
    with study_of(laboratory()[0], **options, **ending) as study:
        again = study.ask(5)
        assert list(map(call_of, again)) == list(map(call_of, left))
        for request in again:
            study.tell(request, 0.5)
        assert not study.ask()
    assert [record.objective for record in study.results.blackbox.history] == [1.5, 0.5, 0.5]


def test_an_open_request_comes_back_though_the_bounds_now_rule_it_out(tmp_path):
    m = laboratory()[0]
    with study_of(m, journal=tmp_path / "run") as study:
        [request] = study.ask()
    m.T.setub(40)
    with study_of(m, journal=tmp_path / "run") as study:
        [again] = study.ask()
        study.tell(again, 3.0)
    assert call_of(again) == call_of(request) and study.results.blackbox.best is None
    with study_of(laboratory()[0], journal=tmp_path / "run") as study:
        assert study.snapshot().best.objective == 3
