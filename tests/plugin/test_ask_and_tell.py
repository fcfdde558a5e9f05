import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import bowl, box_model, in_series, solve

from pyomo_blackbox import JournalError, ModelError, StudyError, WiringError


def study_of(m, solver="blackbox", **options):
    return pyo.SolverFactory(solver).study(m, **options)


def test_a_wrong_answer_is_refused_and_loses_nothing():
    with study_of(box_model(), max_evals=8) as study, study_of(box_model()) as other:
        first, second = study.ask(2)
        with pytest.raises(WiringError, match="expected 1 output"):
            study.tell(first, [1.0, 2.0])
        with pytest.raises(StudyError, match="another study"):
            study.tell(other.ask(1)[0], 1.0)
        with pytest.raises(StudyError, match="takes one request"):
            study.tell([first], 1.0)
        with pytest.raises(StudyError, match="number of requests"):
            study.ask(1.5)
        study.tell(pickle.loads(pickle.dumps(first)), 7.0)
        with pytest.raises(StudyError, match="answered already"):
            study.tell(first, 1.0)
        study.tell(second, 9.0)
    with pytest.raises(StudyError, match="closed"):
        study.ask(1)
    found = study.results.blackbox
    assert [record.objective for record in found.history] == [7, 9]
    assert found.stop_reason == "paused"


def test_none_and_exceptions_are_failed_calls():
    m = box_model()
    with study_of(m, max_evals=30) as study:
        for request, result in zip(study.ask(3), [None, OSError("spilt"), 2.0]):
            study.tell(request, result)
    history = study.results.blackbox.history
    assert [record.status for record in history] == ["failed", "failed", "ok"]
    assert history[1].error == "OSError: spilt" and pyo.value(m.cost) == 2


def test_an_answer_behind_an_open_request_is_kept_and_the_open_one_comes_first(tmp_path):
    path = tmp_path / "lab.jsonl"
    with study_of(box_model(), journal=path) as study:
        slow, quick = study.ask(2)
        study.tell(quick, 3.0)
        with pytest.raises(JournalError, match="locked"):
            study_of(box_model(), journal=path)
    assert study.results.blackbox.best.objective == 3
    with study_of(box_model(), "sgo", journal=path, seed=5) as study:
        again, *others = study.ask(5)
    assert again.args == slow.args and quick.args not in [other.args for other in others]
    assert study.results.blackbox.best.objective == 3


def test_only_a_study_does_without_a_function():
    with pytest.raises(ModelError, match="'first' has no function.*study"):
        solve(in_series())


def test_cheap_functions_are_called_and_not_asked_for():
    m, asked = box_model(low_fidelity=lambda x, y: [bowl(x, y)] * 3), 0
    with study_of(m, max_evals=6) as study:
        while requests := study.ask(2):
            asked += len(requests)
            for request in requests:
                study.tell(request, bowl(*request.args))
    assert asked == 6 and study.results.blackbox.n_low_fidelity_evals > 0


def test_a_noisy_study_replicates_its_answer():
    m, rng = box_model(noisy=True), np.random.default_rng(0)
    with study_of(m, max_evals=40) as study:
        while requests := study.ask(4):
            for request in reversed(requests):
                study.tell(request, bowl(*request.args) + 0.01 * rng.standard_normal())
    assert study.results.blackbox.n_replications > 1
    assert bowl(m.x[0].value, m.x[1].value) < 1.05


@pytest.mark.parametrize("is_front", [False, True])
def test_snapshots_keep_their_moment_and_change_neither_the_model_nor_the_run(is_front):
    def run(watches):
        m, calls, snapshots = box_model(), [], []
        m.size = pyo.Objective(expr=m.x[0] ** 2)
        m.size.deactivate()
        with study_of(m, max_evals=10, objectives=[m.cost, m.size] if is_front else None) as study:
            while requests := study.ask(1):
                snapshots += [study.snapshot()] if watches else []
                calls.append(requests[0].args)
                study.tell(requests[0], bowl(*calls[-1]))
            assert m.x[0].value is None
        return calls, snapshots

    calls, snapshots = run(watches=True)
    assert calls == run(watches=False)[0]
    for count, found in enumerate(snapshots):
        assert len(found.history) == found.n_evals == count and found.stop_reason == "paused"
        assert not count or found.best.objective == min(bowl(*call) for call in calls[:count])
