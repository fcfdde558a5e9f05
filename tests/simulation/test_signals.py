"""A signal ends the run and blames no point. A simulator's own exit is a failed call."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest

from pyomo_blackbox import ExternalBlackBox

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs signals"),
    pytest.mark.usefixtures("no_children_left", "sent_by_value"),
]


class Preempted(Exception):
    pass


def preempt(number, frame):
    raise Preempted


def leave(number, frame):
    signal.signal(number, signal.SIG_IGN)
    sys.exit(143)


@contextlib.contextmanager
def on_sigterm(handler):
    before = signal.signal(signal.SIGTERM, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def solve(tmp_path, at_second_point, timeout=None, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.box = ExternalBlackBox(
        function=lambda x: at_second_point() if x == 0.25 else x, inputs=[m.x], timeout=timeout
    )
    m.cost = pyo.Objective(expr=m.box.output)
    options |= {"initial_data": [{"x": 0.25}], "journal": tmp_path / "run", "max_evals": 2}
    return pyo.SolverFactory("sgo").solve(m, **options).blackbox


def journaled(tmp_path):
    lines = map(json.loads, (tmp_path / "run").read_text().splitlines())
    return [(line["inputs"], line["status"]) for line in lines if "status" in line]


@pytest.mark.parametrize(("handler", "error"), [(leave, SystemExit), (preempt, Preempted)])
@pytest.mark.parametrize("hidden", [(), BaseException])
def test_what_a_handler_raises_in_the_simulator_ends_the_run(tmp_path, handler, error, hidden):
    def call():
        with contextlib.suppress(hidden):
            signal.raise_signal(signal.SIGTERM)

    with on_sigterm(handler), pytest.raises(error):
        solve(tmp_path, call)
    assert journaled(tmp_path) == [([0.5], "ok")]


@pytest.mark.parametrize("where", ["workers", "forked", "threads"])
def test_a_signal_to_the_whole_job_blames_no_point(tmp_path, where, eventually):
    """The call's process gets it first, as may happen when a batch system signals them all."""
    unpicklable = threading.Lock() if where == "forked" else None

    def call():
        while not journaled(tmp_path):
            time.sleep(0.02)
        (tmp_path / "signalled").touch()
        victim = "$$" if where == "threads" else os.getpid()
        subprocess.run(["sh", "-c", f"kill {victim}"], check=True)
        return unpicklable

    def signal_the_solve():
        eventually((tmp_path / "signalled").exists)
        time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGTERM)

    with ThreadPoolExecutor(3) as threads, on_sigterm(leave), pytest.raises(SystemExit):
        threads.submit(signal_the_solve)
        options = {"workers": 2, "executor": threads if where == "threads" else None}
        solve(tmp_path, call, **({"timeout": 60} if where == "forked" else options))
    assert journaled(tmp_path) == [([0.5], "ok")]


def test_a_simulators_own_exit_is_a_failed_call_and_handlers_are_put_back(tmp_path):
    with on_sigterm(preempt):
        results = solve(tmp_path, lambda: sys.exit(143))
        assert signal.getsignal(signal.SIGTERM) is preempt
    assert results.history[1].error == "SystemExit: 143"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_handler_that_returns_disturbs_nothing(tmp_path):
    heard = []
    with on_sigterm(lambda number, frame: heard.append(number)):
        results = solve(tmp_path, lambda: signal.raise_signal(signal.SIGTERM) or 0.25)
    assert heard == [signal.SIGTERM] and (results.n_evals, results.n_failed) == (2, 0)


def test_ctrl_c_that_reaches_a_program_first_is_no_failure(tmp_path):
    """As on Windows, where each process of a console hears it in its own time."""

    def call():
        threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
        raise subprocess.CalledProcessError(0xC000013A, "simulator.exe")

    assert solve(tmp_path, call).stop_reason == "interrupted"
    assert journaled(tmp_path) == [([0.5], "ok")]
