"""A worker computes the same function as this process, and makes its own connections."""

import functools
import importlib
import os
import sys
import textwrap
import threading

import pytest

from pyomo_blackbox.simulation.calls import Call
from pyomo_blackbox.simulation.workers.runners import open_runner

pytestmark = pytest.mark.usefixtures("no_children_left")


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def make(name, source):
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        importlib.invalidate_caches()
        return importlib.import_module(name)

    yield make
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem)


def outputs_in_worker(simulator, workers=1):
    results = {}
    with open_runner([simulator], workers) as runner:
        runner.run([Call(0, [0.0])], results.__setitem__)
    assert results[0].status == "ok", results[0].traceback
    return results[0].outputs


PLANT = """
    import threading
    import numpy as np
    from site_data import PRICES

    FEED, TABLE, LIMITS = 1.0, np.ones(2), {"top": 1.0}

    class Reactor:
        volume = 1.0

        def __init__(self):
            self.lock, self.pressure = threading.Lock(), 1.0

    REACTOR = Reactor()

    def rate():
        return 1.0

    def run(x, limits=LIMITS):
        import weather

        parts = FEED, TABLE[1], limits["top"], Reactor.volume, REACTOR.pressure, rate()
        return *parts, PRICES["gas"], weather.AIR, globals().get("EXTRA", 1.0)
"""


@pytest.mark.parametrize("workers", [1, 2])
def test_what_was_set_after_import_reaches_the_worker(simulator, module, workers, caplog):
    site_data, weather = module("site_data", "PRICES = {'gas': 1.0}"), module("weather", "AIR = 1")
    plant = module("plant", PLANT)
    plant.FEED, plant.TABLE[1], plant.LIMITS["top"], plant.Reactor.volume = 2.0, 3.0, 4.0, 5.0
    plant.REACTOR.pressure, plant.rate, site_data.PRICES["gas"] = 6.0, lambda: 7.0, 8.0
    weather.AIR, plant.EXTRA = 9.0, 10.0
    function = plant.run if workers == 1 else lambda x: plant.run(x)
    box = simulator(function, outputs="abcdefghi", timeout=60)
    assert outputs_in_worker(box, workers) == list(range(2, 11))
    assert not caplog.records


def test_variables_that_share_an_object_still_do(simulator, module):
    source = """
        STREAMS = {"feed": [0.0], "price": 1.0}
        FEED = STREAMS["feed"]

        def run(x):
            FEED[0] = 3.0
            return STREAMS["feed"][0] * STREAMS["price"]
    """
    plant = module("plant", source)
    plant.STREAMS["price"] = 2.0
    assert outputs_in_worker(simulator(plant.run, timeout=60)) == [6]


def test_what_an_import_makes_for_its_process_stays_the_workers_own(simulator, module, tmp_path):
    source = f"""
        import os, tempfile
        SCRATCH, PID = tempfile.mkdtemp(dir={str(tmp_path)!r}), os.getpid()
        CASE = os.path.join(SCRATCH, "case.inp")

        def run(x):
            open(CASE, "w").close()
            return PID - os.getpid(), len(os.listdir(SCRATCH))
    """
    plant = module("plant", source)
    assert outputs_in_worker(simulator(plant.run, outputs="ab"), 2) == [0, 1]
    assert not os.listdir(plant.SCRATCH)


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
def test_a_connection_opened_after_import_is_inherited_or_reported(simulator, module, caplog):
    plant = module("plant", "LINK = None\ndef run(x): return float(LINK is not None)")
    plant.LINK = threading.Lock()
    assert outputs_in_worker(simulator(plant.run, timeout=60)) == [1] and not caplog.records
    assert outputs_in_worker(simulator(plant.run), 2) == [0]
    assert "plant.LINK changed after import" in caplog.text


def test_each_worker_fills_its_own_caches(simulator):
    opened, local = [], threading.local()

    def connect():
        opened.append(os.getpid())
        return threading.Lock()

    @functools.lru_cache(maxsize=8)
    def by_function(depth):
        return by_function(depth - 1) if depth else connect()

    class Flowsheet:
        @functools.cached_property
        def link(self):
            return connect()

        def __call__(self, x):
            if not hasattr(local, "link"):
                local.link = connect()
            with self.link, by_function(2), local.link:
                return opened.count(os.getpid())

    flowsheet, results = Flowsheet(), {}
    assert flowsheet(0) == 3
    with open_runner([simulator(flowsheet)], 2) as runner:
        runner.run([Call(0, [0.0])] * 6, results.__setitem__)
    assert [result.outputs for result in results.values()] == [[3]] * 6
    assert flowsheet(0) == 3
