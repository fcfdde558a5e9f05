"""A finished call is in the journal at once and for good, and a lost job is submitted again."""

import contextlib
import ctypes
import itertools
import json
import multiprocessing
import os
import signal
import threading
import time
from collections import Counter
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from kit import Counted, bowl, box_model, in_series, solve

from pyomo_blackbox import ExternalBlackBox
from pyomo_blackbox.simulation.calls import Call
from pyomo_blackbox.simulation.workers import executors
from pyomo_blackbox.simulation.workers.runners import open_runner

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(executors, "_FIRST_PAUSE", 0.0)
    monkeypatch.setattr(executors, "POLL_SECONDS", 0.01)


def calls_in(journal):
    lines = journal.read_text().split("\n")[:-1]
    return [line for line in map(json.loads, lines) if "box" in line]


@contextlib.contextmanager
def executor_for(place):
    if place == "dask":
        options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
        with (
            LocalCluster(n_workers=1, threads_per_worker=3, processes=False, **options) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client
    elif place == "processes":
        with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as processes:
            yield processes
    else:
        with ThreadPoolExecutor(3) as threads:
            yield threads if place == "threads" else None


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("place", ["workers", "threads", "processes", "dask"])
def test_calls_reach_the_journal_once_while_the_solver_is_busy(place, tmp_path, eventually):
    def function(x, y):
        """Of three that run side by side, two wait until the solver is busy, and one then fails."""
        for number in itertools.count():
            with contextlib.suppress(FileExistsError):
                (tmp_path / f"call {number}").touch(exist_ok=False)
                break
        while not (tmp_path / ("busy" if number else "call 2")).exists():
            time.sleep(0.01)
        if number == 2 and place == "workers":
            os._exit(1)
        return None if number == 2 else x + y

    def callback(record):
        (tmp_path / "busy").touch()
        eventually(lambda: len(calls_in(journal)) >= 3)

    journal, m = tmp_path / "run", box_model(function, noisy=True)
    options = {"workers": 3, "asynchronous": True, "journal": journal, "callback": callback}
    with executor_for(place) as executor:
        found = solve(m, "sgo", max_evals=8, executor=executor, **options).blackbox
    assert len(calls_in(journal)) == found.n_evals == len(list(tmp_path.glob("call *")))
    assert found.n_failed == 1


def test_a_batch_is_journalled_while_the_queue_is_slow_to_take_a_job(tmp_path, eventually, caplog):
    class SlowQueue(ThreadPoolExecutor):
        count = 0

        def submit(self, *job):
            eventually(lambda: len(calls_in(tmp_path / "run")) == self.count)
            self.count += 1
            return super().submit(*job)

    with SlowQueue(3) as queue:
        found = solve(box_model(), max_evals=6, executor=queue, journal=tmp_path / "run").blackbox
    assert found.n_evals == len(calls_in(tmp_path / "run")) == 6
    assert "lost a job" not in caplog.text  # As it would if the queue gave up waiting.


def test_an_answer_from_another_thread_does_not_wait_for_the_study(tmp_path, eventually):
    def callback(record):
        if teller.ident is None:
            teller.start()
            eventually(lambda: len(calls_in(tmp_path / "run")) == 2)

    options = {"workers": 2, "asynchronous": True, "journal": tmp_path / "run"}
    with pyo.SolverFactory("blackbox").study(box_model(), callback=callback, **options) as study:
        first, second = study.ask(2)
        teller = threading.Thread(target=study.tell, args=[second, 2.0])
        study.tell(first, 1.0)
    teller.join()
    assert [record.objective for record in study.results.blackbox.history] == [1, 2]
    assert len(calls_in(tmp_path / "run")) == 2


@posix_only
def test_a_failure_is_not_kept_while_a_signal_waits_for_compiled_code(simulator):
    def function(x):
        time.sleep(0.2)
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        raise RuntimeError("stopped")

    def more():
        ctypes.CDLL(None).usleep(1_200_000)

    seen = {}
    with (
        ThreadPoolExecutor(2) as threads,
        open_runner([simulator(function)], 2, threads) as runner,
        pytest.raises(KeyboardInterrupt),
    ):
        runner.run([Call(0, [0])], seen.__setitem__, more=more, keep=seen.__setitem__)
    assert not seen and signal.set_wakeup_fd(-1) == -1


@pytest.mark.parametrize("noisy", [False, True])
def test_a_run_that_is_killed_after_any_line_wastes_no_call(tmp_path, noisy):
    def build(first, second):
        m = in_series(first, second)
        m.del_component("cost")
        m.third = ExternalBlackBox(function=abs, inputs=m.second.output, noisy=noisy)
        m.cost = pyo.Objective(expr=m.third.output)
        return m

    def run(journal):
        first, made = Counted(lambda a: a + 1), []
        m = build(first, lambda y, b: made.append((y, b)) or y * b)
        with ThreadPoolExecutor(2) as threads:
            options = {"executor": threads, "asynchronous": True, "journal": journal}
            return solve(m, "sgo", max_evals=4, **options).blackbox

    run(tmp_path / "whole")
    lines = (tmp_path / "whole").read_text().splitlines(keepends=True)
    for count in [n + 1 for n, line in enumerate(lines) if line.startswith('{"box"')]:
        (journal := tmp_path / f"cut {count}").write_text("".join(lines[:count]))
        begun = {(call["point"]["a"], call["point"]["b"]) for call in calls_in(journal)}
        found = run(journal)
        assert begun <= {(record.inputs["a"], record.inputs["b"]) for record in found.history}
        assert max(Counter(call["box"] for call in calls_in(journal)).values()) <= 4


@pytest.mark.parametrize(("gain", "name"), [(2, "next"), (1, "added")])
def test_old_points_are_not_taken_up_when_the_model_has_changed(tmp_path, gain, name):
    def run(gain, name, **options):
        m = box_model(lambda x, y: x + y)
        m.gain = pyo.Param(initialize=gain, mutable=True)
        m.del_component("cost")
        m.add_component(name, ExternalBlackBox(function=max, inputs=[m.box.output, m.gain]))
        m.cost = pyo.Objective(expr=m.component(name).output)
        options |= {"asynchronous": True, "journal": tmp_path / "run", "max_evals": 4}
        with pyo.SolverFactory("sgo").study(m, **options) as study:
            while requests := study.ask():
                study.tell(requests[0], sum(requests[0].args))
        return [record.inputs["x[0]"] for record in study.results.blackbox.history]

    assert 0.123 in run(1, "next", initial_data=[{"x[0]": 0.123, "x[1]": 0.0}])
    assert 0.123 not in run(gain, name)


class Queue(Executor):
    """Runs a job unless ``loses`` says so, given the job's number and arguments."""

    def __init__(self, loses, how="error"):
        self.loses, self.how, self.count = loses, how, 0

    def submit(self, function, *arguments):
        future, self.count = Future(), self.count + 1
        if not self.loses(self.count, arguments):
            future.set_result(function(*arguments))
        elif self.how == "refusal":
            raise OSError("the queue does not answer")
        elif self.how == "cancellation":
            future.cancel()
        elif self.how == "silence":
            future.set_result(None)
        else:
            future.set_exception(RuntimeError("the node failed"))
        return future


@pytest.mark.parametrize("how", ["error", "cancellation", "refusal", "silence"])
def test_lost_jobs_change_nothing_in_a_run(how, caplog):
    runs = []
    for loses in (lambda *_: False, lambda number, _: number % 5 in (1, 2)):
        m = box_model()
        found = solve(m, "sgo", max_evals=10, workers=2, executor=Queue(loses, how)).blackbox
        runs.append([record.inputs for record in found.history])
        assert len(set(m.simulator.calls)) == len(m.simulator.calls) == 10 and not found.n_failed
    assert runs[0] == runs[1] and caplog.text.count("submitted again") == 1


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_call_that_is_always_lost_costs_one_point(asynchronous):
    m, attempts = box_model(), []
    m.x.set_values({0: 2, 1: 1})
    queue = Queue(lambda _, arguments: [2, 1] in arguments and not attempts.append(1))
    found = solve(m, max_evals=6, workers=2, executor=queue, asynchronous=asynchronous).blackbox
    assert (found.n_evals, found.n_failed, len(attempts)) == (6, 1, 4)
    assert any("the node failed" in (record.error or "") for record in found.history)


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("how", ["error", "refusal"])
def test_an_executor_that_goes_down_ends_the_run_and_blames_no_point(tmp_path, how, asynchronous):
    m, queue = box_model(), Queue(lambda number, _: number > 5, how)
    options = {"max_evals": 12, "workers": 2, "asynchronous": asynchronous}
    options["journal"] = tmp_path / "run"
    results = solve(m, executor=queue, **options)
    found = results.blackbox
    assert (found.stop_reason, found.n_evals, found.n_failed) == ("outage", 5, 0)
    assert "executor seems to be down" in found.message and queue.count <= 5 + 2 * 6
    assert results.solver.status == "aborted"
    assert pyo.value(m.cost) == min(bowl(*inputs) for inputs in m.simulator.calls)

    found = solve(m, executor=Queue(lambda *_: False), **options).blackbox
    assert found.n_evals == len(set(m.simulator.calls)) == len(m.simulator.calls) == 12


def test_a_running_call_is_awaited_when_the_executor_goes_down(eventually):
    class Failing(ThreadPoolExecutor):
        count = 0

        def submit(self, *job):
            self.count += 1
            return super().submit(*job) if self.count == 1 else Queue(lambda *_: True).submit(*job)

    def function(x, y):
        eventually(lambda: queue.count == 7)
        return time.sleep(0.2) or bowl(x, y)

    with Failing(2) as queue:
        found = solve(box_model(function), max_evals=6, executor=queue).blackbox
    assert (found.stop_reason, found.n_evals, found.n_failed) == ("outage", 1, 0)
