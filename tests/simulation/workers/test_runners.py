import ctypes
import faulthandler
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from pyomo_blackbox import BlackBoxError, OptionError, WiringError
from pyomo_blackbox.simulation.calls import Call
from pyomo_blackbox.simulation.workers.runners import default_workers, open_runner

pytestmark = pytest.mark.usefixtures("no_children_left")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals or sh")


def run(runner, values, deadline=None):
    results = {}
    runner.run([Call(0, [value]) for value in values], results.__setitem__, deadline)
    return [results[position] for position in sorted(results)]


def statuses(results):
    return [result.status for result in results]


def test_one_worker_without_a_timeout_stays_in_this_process(simulator):
    with open_runner([simulator(lambda x: float(os.getpid()))], 1, None) as runner:
        assert runner.in_process
        assert run(runner, [0])[0].outputs == [os.getpid()]


@posix_only
def test_a_crash_an_exit_and_a_hang_each_cost_one_call(simulator, tmp_path, is_running):
    def function(x):
        if x == 1:
            faulthandler.disable()
            ctypes.string_at(0)
        if x == 2:
            os.system(f"sleep 600 & echo $! >> {tmp_path}/pids")  # It holds the worker's pipes.
            os._exit(3)
        if x == 3:
            daemon = f"sleep 600 & echo $! >> {tmp_path}/pids"
            subprocess.run(["sh", "-c", daemon], start_new_session=True)
            subprocess.run(["sh", "-c", f"echo $$ >> {tmp_path}/pids; exec sleep 600"], env={})
        time.sleep(0.2)
        return float("pyomo" in sys.modules)

    with open_runner([simulator(function, timeout=1.5)], 3, None) as runner:
        results = run(runner, [3, 0, 1, 2, 4])
        pids = (tmp_path / "pids").read_text().split()
        assert len(pids) == 3 and not any(map(is_running, pids))
    assert statuses(results) == ["timeout", "ok", "failed", "failed", "ok"]
    assert "SIGSEGV" in results[2].error and "EXIT(3)" in results[3].error
    assert results[1].outputs == [0.0], "a worker does not import Pyomo"


def test_start_up_is_not_timed_and_an_idle_death_blames_no_call(simulator, eventually, is_running):
    class SlowToLoad:
        def __reduce__(self):
            return (lambda: time.sleep(0.6) or (lambda x: float(os.getpid()))), ()

    with open_runner([simulator(SlowToLoad(), timeout=0.5)], 1, None) as runner:
        pid = int(run(runner, [0])[0].outputs[0])
        os.kill(pid, signal.SIGTERM)
        eventually(lambda: not is_running(pid))
        assert statuses(run(runner, [0])) == ["ok"]


def test_a_wiring_error_is_raised_and_a_failure_keeps_its_traceback(simulator):
    with open_runner([simulator(lambda x: [1 / x, 2])], 2, None) as runner:
        assert "ZeroDivisionError" in run(runner, [0])[0].traceback
        with pytest.raises(WiringError, match="expected 1 output"):
            run(runner, [1])


@pytest.mark.parametrize("executor", [None, ProcessPoolExecutor])
def test_what_cannot_be_pickled_fails_at_once_with_the_remedy(simulator, executor):
    lock = threading.Lock()
    executor = executor and executor(2, mp_context=multiprocessing.get_context())
    with pytest.raises(OptionError, match="'box' cannot be sent.*lock.*ThreadPoolExecutor"):
        open_runner([simulator(lambda x: lock and x)], 2, executor)


def test_what_cannot_be_unpickled_is_no_failed_call(simulator):
    class Fragile:
        def __reduce__(self):
            return int, ("no licence",)

    with (
        open_runner([simulator(Fragile())], 2, None) as runner,
        pytest.raises(OptionError, match="no licence"),
    ):
        run(runner, [0])


@posix_only
def test_a_timeout_works_on_a_function_that_holds_a_lock(simulator):
    lock = threading.Lock()

    def function(x):
        with lock:
            time.sleep(x)
        return x

    with open_runner([simulator(function, timeout=0.5)], 1, None) as runner:
        assert statuses(run(runner, [0, 600, 0])) == ["ok", "timeout", "ok"]


def test_only_the_simulator_with_a_timeout_leaves_the_process(simulator):
    simulators = [simulator(lambda x: os.getpid(), timeout=limit) for limit in (None, 60)]
    results = {}
    with open_runner(simulators, 1, None) as runner:
        runner.run([Call(1, [0]), Call(0, [0])], results.__setitem__)
    assert results[1].outputs == [os.getpid()] != results[0].outputs


def test_workers_draw_different_noise_and_a_seeded_generator_repeats(simulator):
    rng, plain = np.random.default_rng(0), random.Random(0)

    def function(x):
        time.sleep(0.05)
        return rng.normal(), plain.random(), np.random.random()  # noqa: NPY002

    draws = []
    for workers in (2, 3):
        with open_runner([simulator(function, outputs="abc", noisy=True)], workers, None) as runner:
            draws.append(np.array([result.outputs for result in run(runner, [0] * 12)]))
    assert len(np.unique(draws[0])) == 36
    assert np.array_equal(draws[0][:, :2], draws[1][:, :2])


def test_threads_need_no_pickling_and_take_workers_calls_at_a_time(simulator):
    barrier, lock, running = threading.Barrier(2), threading.Lock(), []

    def function(x):
        with lock:
            running.append(x)
            most = len(running)
        barrier.wait(60)
        running.remove(x)
        return most

    with ThreadPoolExecutor(5) as executor:
        assert default_workers(executor) == 5
        with open_runner([simulator(function)], 2, executor) as runner:
            assert max(result.outputs[0] for result in run(runner, range(6))) == 2
            assert run(runner, range(6), deadline=time.monotonic()) == []
        assert executor.submit(abs, -1).result() == 1


def test_a_timeout_works_on_an_executor(simulator):
    box = simulator(lambda x: time.sleep(x) or x, timeout=0.5)
    with ThreadPoolExecutor(2) as executor, open_runner([box], 2, executor) as runner:
        assert statuses(run(runner, [600, 0])) == ["timeout", "ok"]


def test_finished_calls_are_delivered_before_an_interrupt_goes_on(simulator, eventually):
    finished, delivered = [], []

    def on_result(position, result):
        eventually(lambda: len(finished) == 3)
        time.sleep(0.1)
        if not delivered:
            signal.raise_signal(signal.SIGINT)
        delivered.append(position)

    box = simulator(lambda x: finished.append(x) or x)
    with (
        ThreadPoolExecutor(3) as executor,
        open_runner([box], 3, executor) as runner,
        pytest.raises(KeyboardInterrupt),
    ):
        runner.run([Call(0, [x]) for x in range(9)], on_result)
    assert sorted(delivered) == [0, 1, 2]


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_broken_process_pool_blames_no_innocent_call(simulator):
    box = simulator(lambda x: os._exit(1) if x == 1 else time.sleep(0.2) or x)
    fork = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(2, fork) as executor, open_runner([box], 2, executor) as runner:
        assert statuses(run(runner, range(4))) == ["ok", "failed", "ok", "ok"]
    with (
        ProcessPoolExecutor(2, fork, int) as executor,
        open_runner([box], 2, executor) as runner,
        pytest.raises(BlackBoxError, match="executor is broken"),
    ):
        run(runner, range(4))


@pytest.fixture(params=["workers", "threads"])
def executor(request):
    with ThreadPoolExecutor(2) as threads:
        yield threads if request.param == "threads" else None


def test_more_is_asked_only_for_a_free_worker_and_with_every_result_in(
    simulator, executor, tmp_path, eventually
):
    def function(x):
        (tmp_path / f"ended {x:g}").touch()
        return x

    asked, results = [], {}

    def more():
        """Slow: whatever runs ends meanwhile, and must be passed on before the next question."""
        assert len(asked) - len(results) < 2
        assert set(range(len(asked) - 1)) <= set(results)
        if len(asked) == 5:
            return None
        eventually(lambda: len(list(tmp_path.iterdir())) == len(asked))
        time.sleep(0.3)
        asked.append(len(asked))
        return Call(0, [asked[-1]])

    with open_runner([simulator(function)], 2, executor) as runner:
        runner.run([], results.__setitem__, more=more)
    assert [results[position].outputs for position in range(5)] == [[x] for x in range(5)]


def test_more_waits_while_every_worker_is_busy(simulator, executor):
    results, in_flight = {}, []

    def more():
        if len(in_flight) == 6:
            return None
        in_flight.append(len(in_flight) - len(results))
        return Call(0, [0.2])

    with open_runner([simulator(lambda x: time.sleep(x) or x)], 2, executor) as runner:
        runner.run([], results.__setitem__, more=more)
    assert len(results) == 6 and max(in_flight) == 1


def test_timeouts_do_not_depend_on_how_long_more_thinks(
    simulator, tmp_path, eventually, is_running
):
    def function(x):
        (tmp_path / str(os.getpid())).touch()
        return time.sleep(x) or x

    def think():
        eventually(lambda: not all(is_running(path.name) for path in tmp_path.iterdir()))
        time.sleep(0.5)

    results = {}
    with open_runner([simulator(function, timeout=1)], 3, None) as runner:
        while len(list(tmp_path.iterdir())) < 3:
            run(runner, [0.05] * 3)
        runner.run([Call(0, [600]), Call(0, [0.3])], results.__setitem__, more=think)
    assert [results[0].status, results[1].status] == ["timeout", "ok"]


def test_no_call_starts_after_the_deadline_though_more_began_before_it(simulator, executor):
    results = {}
    with open_runner([simulator(abs)], 2, executor) as runner:
        deadline = time.monotonic() + 0.1
        runner.run([], results.__setitem__, deadline, lambda: time.sleep(0.2) or Call(0, [1]))
    assert not results


@pytest.mark.parametrize("step", [-3600, 3600])
def test_setting_the_clock_spares_no_process(simulator, monkeypatch, is_running, step):
    with open_runner([simulator(lambda x: time.sleep(x) or os.getpid(), timeout=1)], 1) as runner:
        pid = run(runner, [0])[0].outputs[0]
        boot = psutil.boot_time()
        monkeypatch.setattr(psutil, "boot_time", lambda: boot + step)
        assert statuses(run(runner, [600])) == ["timeout"] and not is_running(pid)


def test_an_executor_must_be_one(simulator):
    with pytest.raises(OptionError, match="concurrent.futures executor"):
        open_runner([simulator()], 2, "dask")
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    with (
        open_runner([simulator()], 1, executor) as runner,
        pytest.raises(OptionError, match="takes no calls"),
    ):
        run(runner, [0])
