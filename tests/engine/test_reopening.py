"""A study that is closed and opened again behaves like one that never was."""

import math
import random

import pyomo.environ as pyo
import pytest
from kit import solve
from laboratory import call_of, laboratory, run

from pyomo_blackbox import ExternalBlackBox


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


def test_an_ask_that_the_budget_leaves_empty_changes_no_later_call():
    def calls(is_eager):
        m, made = laboratory("noisy")[0], []
        with study_of(m, max_evals=11, workers=3, asynchronous=True) as study:
            running = study.ask(3)
            while running:
                request = running.pop(-(len(made) % 2))
                made.append(call_of(request))
                study.tell(request, run(request) + random.Random(len(made)).gauss(0, 0.03))
                is_draining = 5 < len(made) < 8  # The rest of the budget is kept to replicate.
                running += [] if is_draining and not is_eager else study.ask(3 - len(running))
        return made

    assert calls(is_eager=True) == calls(is_eager=False)


def test_a_snapshot_leaves_no_trace_in_the_inner_problem_of_a_noisy_model():
    def records(is_watched):
        m, rng = pyo.ConcreteModel(), random.Random(0)
        m.x, m.z = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(-2, 2))
        m.box = ExternalBlackBox(inputs=m.x, noisy=True)
        m.cost = pyo.Objective(expr=m.box.output + pyo.sin(5 * m.z) + m.z * m.box.output / 9)
        with study_of(m, max_evals=9) as study:
            while requests := study.ask():
                study.tell(requests[0], (requests[0].args[0] - 1.2) ** 2 + rng.gauss(0, 0.03))
                if is_watched:
                    study.snapshot()
        return [(record.inputs, record.objective) for record in study.results.blackbox.history]

    assert records(is_watched=True) == records(is_watched=False)


def test_a_snapshot_leaves_no_trace_in_the_inner_problem_of_a_front():
    def calls(is_watched):
        m, made = pyo.ConcreteModel(), []
        m.x, m.y, m.z = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(-2, 2))
        m.box = ExternalBlackBox(inputs=[m.x, m.y])
        m.cost = pyo.Objective(expr=m.box.output + pyo.sin(5 * m.z))
        m.size = pyo.Objective(expr=m.x + 0.3 * m.z)
        study = study_of(m, objectives=[m.cost, m.size], max_evals=8)
        while requests := study.ask():
            made.append(requests[0].args)
            x, y = made[-1]
            study.tell(requests[0], (x - 1.2) ** 2 + (y - 0.7) ** 2 + 0.3 * math.sin(2 * x))
            if is_watched and len(made) in (3, 5):
                study.snapshot()
        return made

    assert calls(is_watched=True) == calls(is_watched=False)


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


def test_a_noisy_search_that_begins_anew_every_day_ends_with_a_replicated_answer():
    m, rng, history = laboratory("noisy")[0], random.Random(0), None
    m.pH.fix(6.8)
    for _ in range(30):
        with study_of(m, initial_data=history) as study:
            for _ in range(6):
                for request in (requests := study.ask()):
                    study.tell(request, run(request) + rng.gauss(0, 0.03))
        history = (found := study.results.blackbox).history
        if not requests:
            break
    assert found.stop_reason == "converged" and found.n_replications == 20
    assert abs(m.T.value - 37) < 2 and abs(pyo.value(m.cost) - 1) < 0.03
    with study_of(m, initial_data=history) as study:
        assert not study.ask()

    m.cost.expr += m.T / 25  # The optimum moves to 29, so the old replications are of no use.
    with study_of(m, initial_data=history) as study:
        assert abs(study.ask()[0].kwargs["T"] - 29) < 4


def test_a_finished_front_makes_calls_again_only_if_it_can_grow():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.box = ExternalBlackBox(function=lambda x: (x - 2) ** 2, inputs=m.x)
    m.cost, m.size = pyo.Objective(expr=m.box.output), pyo.Objective(expr=m.x)
    options = {"objectives": [m.cost, m.size], "load_solutions": False}
    options["initial_data"] = solve(m, **options).blackbox.history
    found = solve(m, **options).blackbox
    assert found.stop_reason == "finished" and found.n_evals == 0
    m.x.setub(1.2)
    assert solve(m, **options).blackbox.best.inputs["x"] == pytest.approx(1.2)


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
