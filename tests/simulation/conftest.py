import signal
import subprocess
import sys
import textwrap
import time

import cloudpickle
import psutil
import pytest

from pyomo_blackbox.simulation.calls import Simulator
from pyomo_blackbox.wiring import Argument, Wiring


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A shell's background job ignores the signal, and so would the scripts that tests start."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def simulator():
    """Makes a Simulator; ``inputs`` is a list of names, or a dict from keywords to names."""

    def make(function=max, name="box", inputs=("x",), outputs=("y",), **options):
        keywords = list(inputs) if isinstance(inputs, dict) else [None] * len(inputs)
        names = tuple(inputs.values() if isinstance(inputs, dict) else inputs)
        arguments = tuple(Argument(keyword, None, False) for keyword in keywords)
        return Simulator(Wiring(name, arguments, names, tuple(outputs)), function, **options)

    return make


@pytest.fixture
def sent_by_value(request):
    """Workers get the functions of the test's module without importing it, and Pyomo with it."""
    cloudpickle.register_pickle_by_value(request.module)
    yield
    cloudpickle.unregister_pickle_by_value(request.module)


@pytest.fixture
def no_children_left():
    before = set(psutil.Process().children(recursive=True))
    yield
    assert set(psutil.Process().children(recursive=True)) <= before


@pytest.fixture
def eventually():
    def wait_for(condition):
        give_up = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < give_up
            time.sleep(0.02)

    return wait_for


@pytest.fixture
def is_running():
    def check(pid):
        try:
            return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return check


@pytest.fixture
def start_script(tmp_path):
    """Starts a script, which has no ``__main__`` guard, in a process group of its own."""
    started = []

    def start(source, *arguments):
        (tmp_path / "script.py").write_text(textwrap.dedent(source))
        process = subprocess.Popen(
            [sys.executable, "script.py", *map(str, arguments)],
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        with process:
            process.kill()
