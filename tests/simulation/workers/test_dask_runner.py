"""Real Dask clusters whose workers share a process, fall silent, or go away."""

import contextlib
import ctypes
import os
import time

import dask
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
