"""Whole solves with real crashes, signals, programs and clusters."""

import ctypes
import faulthandler
import json
import os
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pyomo.environ as pyo
import pytest

from pyomo_blackbox import Command, ExternalBlackBox

SOLVERS = ["ddsbb", "rbfopt", "idone", "sgo", "pbnb", "blackbox"]
every_solver = pytest.mark.parametrize("solver", SOLVERS)
pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs signals and sh"),
    pytest.mark.usefixtures("sent_by_value"),
]


def bowl(x, y):
    return (x - 0.3) ** 2 + abs(y - 0.6)


def model(function=bowl, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.875)
    m.y = pyo.Var(bounds=(0, 1), initialize=0.875)
    m.box = ExternalBlackBox(function=function, inputs=[m.x, m.y], **options)
    m.cost = pyo.Objective(expr=m.box.output)
    return m


def solve(solver, m, **options):
    return pyo.SolverFactory(solver).solve(m, **options).blackbox


def points(results):
    return [(record.inputs["x"], record.inputs["y"]) for record in results.history]


def journaled(path):
    return [line for line in map(json.loads, path.read_text().splitlines()) if "box" in line]


# Its sixth call kills the process, or starts a child that hangs.
SCRIPT = """
    import os, subprocess, sys
    import pyomo.environ as pyo
    from pyomo_blackbox import ExternalBlackBox

    solver, workers, ending = sys.argv[1], int(sys.argv[2]), sys.argv[3]

    def function(x, y):
        with open("calls", "a") as calls:
            calls.write(".")
            calls.flush()
            number = calls.tell()
        if number == 6 and ending == "kill itself":
            os.kill(os.getpid(), 9)
        if number == 6:
            subprocess.check_call(["sh", "-c", "echo $$ > pid; mv pid hanging; exec sleep 600"])
        return (x - 0.3) ** 2 + abs(y - 0.6)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.875)
    m.y = pyo.Var(bounds=(0, 1), initialize=0.875)
    m.box = ExternalBlackBox(function=function, inputs=[m.x, m.y])
    m.cost = pyo.Objective(expr=m.box.output)
    results = pyo.SolverFactory(solver).solve(m, max_evals=14, workers=workers, journal="journal")
    print(results.blackbox.stop_reason, results.blackbox.n_failed, pyo.value(m.cost))
"""


@every_solver
def test_a_killed_run_goes_on_as_if_nothing_had_happened(solver, start_script, tmp_path):
    assert start_script(SCRIPT, solver, 1, "kill itself").wait(120) == -signal.SIGKILL
    assert len(journaled(tmp_path / "journal")) == 5

    calls = []
    m = model(lambda x, y: calls.append((x, y)) or bowl(x, y))
    resumed = solve(solver, m, max_evals=14, journal=tmp_path / "journal")
    assert points(resumed) == points(solve(solver, model(), max_evals=14))
    assert calls == points(resumed)[5:]


@every_solver
def test_a_journal_serves_a_larger_budget_and_another_problem(solver, tmp_path):
    calls = []
    m = model(lambda x, y: calls.append((x, y)) or bowl(x, y))
    solve(solver, m, max_evals=6, journal=tmp_path / "run")
    solve(solver, m, max_evals=9, journal=tmp_path / "run")
    assert len(calls) == 9

    m.cost.sense = pyo.maximize
    m.limit = pyo.Constraint(expr=m.box.output <= 0.5)
    other = SOLVERS[SOLVERS.index(solver) - 1]
    solve(other, m, max_evals=11, journal=tmp_path / "run")
    assert len(calls) == len(set(calls)) == 11
    assert pyo.value(m.cost) == max(bowl(*call) for call in calls if bowl(*call) <= 0.5 + 1e-6)


def test_killing_a_parallel_run_leaves_no_process_and_loses_no_call(
    start_script, tmp_path, eventually, is_running
):
    script = start_script(SCRIPT, "ddsbb", 2, "hang")
    eventually((tmp_path / "hanging").exists)
    family = [child.pid for child in psutil.Process(script.pid).children(recursive=True)]
    assert int((tmp_path / "hanging").read_text()) in family
    script.kill()
    eventually(lambda: not any(map(is_running, family)))

    before = journaled(tmp_path / "journal")
    resumed = solve("ddsbb", model(), max_evals=14, workers=2, journal=tmp_path / "journal")
    after = journaled(tmp_path / "journal")
    assert len(before) >= 4 and after[: len(before)] == before
    assert sorted(tuple(line["inputs"]) for line in after) == sorted(set(points(resumed)))
    assert len(after) == resumed.n_evals == 14


@pytest.mark.parametrize(("solver", "workers"), [("rbfopt", 1), ("blackbox", 2)])
def test_ctrl_c_loads_the_best_point_and_is_no_failure(
    solver, workers, start_script, tmp_path, eventually, is_running
):
    script = start_script(SCRIPT, solver, workers, "hang")
    eventually((tmp_path / "hanging").exists)
    family = [child.pid for child in psutil.Process(script.pid).children(recursive=True)]
    os.killpg(script.pid, signal.SIGINT)
    output, errors = script.communicate(timeout=60)

    reason, failures, cost = output.split()[-3:]
    assert (reason, failures) == ("interrupted", "0") and "Traceback" not in errors
    assert float(cost) == min(line["outputs"][0] for line in journaled(tmp_path / "journal"))
    assert not any(map(is_running, family))


@every_solver
def test_a_segfault_and_a_hanging_child_cost_one_point_each(
    solver, tmp_path, is_running, no_children_left
):
    def function(x, y):
        if x == y == 0.875:
            faulthandler.disable()
            ctypes.string_at(0)
        if x == y == 0.125:
            subprocess.run(["sh", "-c", f"echo $$ > {tmp_path}/pid; exec sleep 600"])
        return bowl(x, y)

    m = model(function, timeout=1)
    options = {"workers": 2, "journal": tmp_path / "run"}
    options["initial_data"] = [{"x": 0.125, "y": 0.125}, {"x": 0.25, "y": 0.5}]
    results = solve(solver, m, max_evals=10, **options)
    statuses = [record.status for record in results.history]
    assert statuses == ["failed", "timeout"] + ["ok"] * 8
    assert pyo.value(m.cost) <= bowl(0.25, 0.5)
    assert not is_running((tmp_path / "pid").read_text())

    again = solve(solver, model(lambda x, y: 1 / 0), max_evals=10, **options)
    assert [record.status for record in again.history] == statuses


@every_solver
def test_the_order_in_which_workers_finish_changes_nothing(solver):
    runs = []
    for delay in (lambda x: x, lambda x: 1 - x):
        m = model(lambda x, y, delay=delay: time.sleep(0.03 * delay(x)) or bowl(x, y))
        with ThreadPoolExecutor(4) as threads:
            runs.append(points(solve(solver, m, max_evals=20, executor=threads)))
    assert runs[0] == runs[1] and len(runs[0]) > 8


@every_solver
def test_a_real_executable(solver, tmp_path, no_children_left):
    program = """BEGIN {
        if (x > 0.8) { print "too hot" > "/dev/stderr"; exit 2 }
        printf "cost = %.17e\\n", (x - 0.3) ^ 2 + (y > 0.6 ? y - 0.6 : 0.6 - y)
    }"""
    arguments = [shutil.which("awk"), "-v", "x={0}", "-v", "y={1}", program]
    m = model(Command(arguments, directory=tmp_path))
    results = solve(solver, m, max_evals=8)
    assert pyo.value(m.cost) == pytest.approx(bowl(m.x.value, m.y.value), rel=1e-14)
    assert "too hot" in results.history[0].error
    assert (
        len(list(tmp_path.iterdir()))
        == results.n_failed
        == sum(x > 0.8 for x, _ in points(results))
    )


@every_solver
def test_an_exported_history_is_free_earlier_data(solver, tmp_path):
    def function(x, y):
        if x > 0.8:
            raise ValueError("=1+1")
        return bowl(x, y)

    first = solve("sgo", model(function), max_evals=8)
    first.history.to_csv(tmp_path / "runs.csv")
    with open(tmp_path / "runs.csv", "a") as file:
        file.write("1.5,0.5,-100\n0.25,0.5\n")

    calls = []
    m = model(lambda x, y: calls.append((x, y)) or function(x, y))
    second = solve(solver, m, max_evals=4, initial_data=tmp_path / "runs.csv")
    assert points(second)[:8] == points(first)
    assert calls[0] == (0.25, 0.5) and len(calls) == 4 and not set(calls) & set(points(first))
    assert pyo.value(m.cost) >= 0


@pytest.fixture(scope="module")
def client():
    import dask
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"allowed_failures": 1}
    with (
        # Or Dask would close workers in one test for having been killed in an earlier one.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@every_solver
def test_a_dask_cluster_that_loses_a_worker_loses_no_point(solver, client, tmp_path):
    def function(x, y):
        if x != 0.875:
            try:
                (tmp_path / "lost").touch(exist_ok=False)
            except FileExistsError:
                return bowl(x, y)
            os.kill(os.getpid(), signal.SIGKILL)
        return bowl(x, y)

    results = solve(solver, model(function), max_evals=10, workers=2, executor=client)
    assert (tmp_path / "lost").exists() and results.n_failed == 0
    with ThreadPoolExecutor(2) as threads:
        assert points(results) == points(solve(solver, model(), max_evals=10, executor=threads))


def test_on_dask_a_call_that_always_crashes_or_hangs_costs_one_point(client):
    m = model(lambda x, y: os._exit(1) if x == 0.875 else x)
    results = solve("sgo", m, max_evals=3, workers=2, executor=client)
    assert [record.status for record in results.history] == ["failed", "ok", "ok"]

    m = model(lambda x, y: time.sleep(600) if x == 0.875 else x, timeout=0.5)
    results = solve("sgo", m, max_evals=2, workers=2, executor=client)
    assert [record.status for record in results.history] == ["timeout", "ok"]
