"""Real Dask clusters whose workers share a process, fall silent, or go away."""

import contextlib
import ctypes
import gc
import os
import signal
import threading
import time

import dask
import distributed
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster

from pyomo_blackbox import BlackBoxError, ExternalBlackBox
from pyomo_blackbox.simulation.calls import Call
from pyomo_blackbox.simulation.workers.runners import open_runner


@contextlib.contextmanager
def cluster(workers=1, threads=1, processes=False, **scheduler):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options |= {"threads_per_worker": threads, "processes": processes, "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=workers, scheduler_kwargs=scheduler, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def gc_paused():
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def solve(function, client, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.box = ExternalBlackBox(function=function, inputs=[m.x])
    m.cost = pyo.Objective(expr=m.box.output)
    return pyo.SolverFactory("sgo").solve(m, executor=client, **options).blackbox


def test_threads_of_a_worker_do_not_share_a_simulator_and_more_waits_for_one(simulator):
    class Flowsheet:
        def __call__(self, x):
            self.x = x
            time.sleep(0.1)
            return self.x

    results, in_flight = {}, []

    def more():
        if len(in_flight) == 8:
            return None
        in_flight.append(len(in_flight) - len(results))
        return Call(0, [len(in_flight) - 1])

    with cluster(threads=2) as client:
        plugins = set(client.cluster.scheduler.plugins)
        with open_runner([simulator(Flowsheet())], 4, client.get_executor()) as runner:
            runner.run([], results.__setitem__, more=more)
        assert set(client.cluster.scheduler.plugins) == plugins
    assert [results[position].outputs for position in range(8)] == [[x] for x in range(8)]
    assert max(in_flight) == 1


@pytest.mark.parametrize("asynchronous", [False, True])
def test_without_a_worker_the_solve_says_so_and_ends_at_its_limit(asynchronous, caplog):
    with cluster(workers=0) as client:
        results = solve(abs, client, workers=2, time_limit=0.5, asynchronous=asynchronous)
    assert (results.stop_reason, results.n_evals) == ("time_limit", 0)
    assert "has no worker" in caplog.text


def test_a_call_that_runs_at_the_time_limit_is_awaited(simulator):
    results = {}
    with cluster() as client, open_runner([simulator(time.sleep)], 1, client) as runner:
        runner.run([Call(0, [4])], results.__setitem__, time.monotonic() + 1)
    assert results[0].seconds >= 4


def test_a_client_that_closes_ends_the_solve(simulator):
    with (
        cluster(workers=0) as client,
        open_runner([simulator(abs)], 2, client) as runner,
        pytest.raises(BlackBoxError, match="closed|shut down"),
    ):
        client.loop.call_later(0.5, lambda: client.close())
        runner.run([Call(0, [1])], print)


def logged(folder, crash_after=None):
    """A function that lists its finished calls. It may kill its worker, once."""

    def function(x):
        finished = (folder / "calls").read_text().split()
        if len(finished) == crash_after and not (folder / "crashed").exists():
            (folder / "crashed").touch()
            os._exit(1)
        with (folder / "calls").open("a") as file:
            print(x, file=file)
        return x

    (folder / "calls").touch()
    return function


def test_a_job_queue_that_loses_a_job_repeats_no_finished_call(tmp_path):
    handler = signal.getsignal(signal.SIGINT)
    import dask_jobqueue.local

    signal.signal(signal.SIGINT, handler)  # The import makes Ctrl-C exit, in every later test too.
    """The second job waits in the queue, and calls wait on the first, which dies among them."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    with (
        dask_jobqueue.local.LocalCluster(
            n_workers=1,
            cores=1,
            memory="2GB",
            nanny=False,
            local_directory=str(tmp_path),
            worker_extra_args=["--host 127.0.0.1", "--dashboard-address 127.0.0.1:0"],
            scheduler_options=options,
            silence_logs=50,
        ) as queue,
        Client(queue, set_as_default=False) as client,
    ):

        def start_second_job():
            while not ((tmp_path / "crashed").exists() or is_over.wait(0.05)):
                pass
            queue.scale(jobs=2)

        is_over, starter = threading.Event(), threading.Thread(target=start_second_job)
        starter.start()
        try:
            options = {"max_evals": 8, "workers": 4, "asynchronous": True, "time_limit": 100}
            results = solve(logged(tmp_path, crash_after=5), client, **options)
        finally:
            is_over.set()
            starter.join()
    finished = (tmp_path / "calls").read_text().split()
    assert (tmp_path / "crashed").exists() and (results.n_evals, results.n_failed) == (8, 0)
    assert len(finished) == len(set(finished)) == 8


def test_the_cluster_forgets_a_call_that_the_solve_has(simulator, eventually):
    with cluster() as client:
        scheduler = client.cluster.scheduler
        with open_runner([simulator(abs)], 1, client) as runner, gc_paused():
            runner.run([Call(0, [1])], print)
            eventually(lambda: not scheduler.tasks)
        eventually(lambda: "blackbox" not in str(scheduler.task_metadata))


def test_a_result_that_dies_with_its_worker_is_not_simulated_again(tmp_path, monkeypatch):
    def result(future):
        future.exception()  # Waits, and fetches nothing.
        if 0 in client.cluster.workers:
            client.sync(client.cluster.workers.pop(0).close)
        return fetch(future)

    fetch = distributed.Future.result
    monkeypatch.setattr(distributed.Future, "result", result)
    with cluster(workers=2) as client:
        first = client.cluster.workers[0].address
        executor = client.get_executor(workers=[first], allow_other_workers=True)
        assert solve(logged(tmp_path), executor, max_evals=1).n_evals == 1
    assert (tmp_path / "calls").read_text().split() == ["0.5"]


def test_a_cancelled_task_is_submitted_again(tmp_path, eventually, caplog):
    def cancel():
        eventually(lambda: client.cluster.scheduler.tasks)
        client.cancel([distributed.Future(key, client) for key in list(client.futures)], force=True)
        client.cluster.scale(1)

    with cluster(workers=0) as client:
        (canceller := threading.Thread(target=cancel)).start()
        results = solve(logged(tmp_path), client, max_evals=2, workers=1)
        canceller.join()
    assert (results.n_evals, results.n_failed) == (2, 0) and "submitted again" in caplog.text


def test_a_worker_that_a_local_cluster_has_given_up_on_is_replaced(eventually):
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"})
    with impatient, cluster() as client:
        client.sync(client.cluster.workers[0].close)
        eventually(lambda: not client.cluster.workers)
        assert solve(abs, client, max_evals=1, workers=1, time_limit=50).n_evals == 1


@pytest.mark.skipif(os.name != "posix", reason="needs the C library's sleep")
def test_a_call_that_holds_the_gil_is_not_restarted(tmp_path):
    def function(x):
        (tmp_path / f"started in {os.getpid()}").touch()
        ctypes.PyDLL(None).sleep(8)  # Dask waits at least 5 s, whatever its worker-ttl.
        return x

    with cluster(processes=True, worker_ttl="1s") as client:
        results = solve(function, client, max_evals=1, time_limit=60)
    assert (results.n_evals, results.n_failed, len(list(tmp_path.iterdir()))) == (1, 0, 1)
