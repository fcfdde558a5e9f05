"""A worker computes the same function as this process, and makes its own connections."""

import functools
import importlib
import multiprocessing
import os
import sys
import textwrap
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from pyomo_blackbox.simulation.calls import Call
from pyomo_blackbox.simulation.workers.runners import open_runner

pytestmark = pytest.mark.usefixtures("no_children_left")


@pytest.fixture
def module(tmp_path, monkeypatch):
    names = set()

    def make(name, source, folder=tmp_path):
        path = folder / f"{name.replace('.', '/')}.py"
        path.parent.mkdir(exist_ok=True)
        path.write_text(textwrap.dedent(source))
        monkeypatch.syspath_prepend(folder)
        names.update([name, name.partition(".")[0]])
        return importlib.import_module(name)

    yield make
    for name in names:
        sys.modules.pop(name)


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


ANTENNA = """
    import collections, contextlib, dataclasses, enum, functools, threading, typing
    import numpy as np

    HERTZ, SEED, __STEP__, __hidden, SPARE = 5 * 10**9, np.int64(2**40), 1, 1, 1
    BANDS, NAMES = {"ka": [(1, 2**33)]}, {frozenset("abcdef"): set("ghijkl")}
    GUARDED = {("a", 1): [threading.Lock(), 1], "spare": 1}
    Point = collections.namedtuple("Point", "x y")

    class Phase(enum.Enum):
        GAS = 1

    class Span(typing.NamedTuple):
        low: float = 0

    @dataclasses.dataclass
    class Mesh:
        cells: int = 1
        tags: list = dataclasses.field(default_factory=list)

    def scaled(function):
        factor = 1

        @functools.wraps(function)
        def wrapper():
            return factor * function()

        def rescale(value):
            nonlocal factor
            factor = value

        wrapper.rescale = rescale
        return wrapper

    @scaled
    def gain(base=1): return base

    @functools.cache
    def cached(base=1): return base

    @functools.singledispatch
    def generic(value, base=1): return base

    @contextlib.contextmanager
    def session(): yield

    def plain(a=1, *, b=1): return a * b
    plain.mesh = 1

    class Dish:
        def __init__(self, size=1):
            super().__init__()
            self.size = size
        def __call__(self): return 1
        @staticmethod
        def static(value=1): return value
        @classmethod
        def shared(cls): return 1
        @property
        def depth(self): return 1
        class Feed:
            hertz = 2**35

    class Slotted:
        __slots__ = "lock", "level"

    TANK = Slotted()
    TANK.lock, TANK.level = threading.Lock(), 1

    def run(x):
        return [eval(text) for text in READINGS]
"""
# What is done after the import, what the simulator then reads, and the value that it must find.
SETTINGS = [
    ("HERTZ = 28 * 10**9", "HERTZ", 28e9),
    ("SEED = np.int64(2**41)", "SEED", 2**41),
    ("__STEP__, __hidden = 2, 3", "__STEP__ * __hidden", 6),
    ("del SPARE", "'SPARE' in globals()", 0),
    ("BANDS['ka'][0] = (1, 2**50)", "BANDS['ka'][0][1]", 2**50),
    ("GUARDED['a', 1][1] = 4", "GUARDED['a', 1][1]", 4),
    ("del GUARDED['spare']", "len(GUARDED)", 1),
    ("gain.rescale(5); gain.__wrapped__.__defaults__ = (2,)", "gain()", 10),
    ("cached.mesh, cached.__wrapped__.__defaults__ = 2, (3,)", "cached.mesh * cached()", 6),
    ("generic.__wrapped__.__defaults__ = (7,)", "generic(0)", 7),
    ("plain.mesh, plain.order = 80, 2", "plain.mesh * plain.order", 160),
    ("plain.__defaults__, plain.__kwdefaults__['b'] = (2,), 4", "plain()", 8),
    ("Dish.__init__.__defaults__ = (9,)", "Dish().size", 9),
    ("Dish.__call__ = lambda self: 11", "Dish()()", 11),
    ("Dish.static.__defaults__ = (12,)", "Dish.static()", 12),
    ("Dish.shared = classmethod(lambda cls: 13)", "Dish.shared()", 13),
    ("Dish.depth = property(lambda self: 14)", "Dish().depth", 14),
    ("Dish.Feed.hertz = 2**36", "Dish.Feed.hertz", 2**36),
    ("TANK.level = 15", "TANK.level", 15),
]


def test_settings_of_every_sort_reach_the_worker(simulator, module, caplog):
    antenna = module("antenna", ANTENNA)
    changes, antenna.READINGS, expected = zip(*SETTINGS)
    exec("\n".join(changes), vars(antenna))
    box = simulator(antenna.run, outputs=antenna.READINGS)
    assert outputs_in_worker(box, 2) == list(expected) == antenna.run(0)
    assert not caplog.records


def test_modules_are_found_however_they_are_imported(simulator, module, caplog):
    others = [module(name, "VALUE = 1") for name in ("site_a.near", "site_b.far", "by_name")]
    source = """
        import importlib
        import site_b.far

        def run(x):
            from . import near

            return near.VALUE, site_b.far.VALUE, importlib.import_module("by_name").VALUE
    """
    plant = module("site_a.plant", source)
    for other in others:
        other.VALUE = 2
    assert outputs_in_worker(simulator(plant.run, outputs="abc"), 2) == [2, 2, 2]
    assert not caplog.records


def test_a_file_that_is_edited_after_its_import_changes_nothing(simulator, module, tmp_path):
    plant = module("plant", "FEED = 2\ndef run(x): return 3 * FEED")
    (tmp_path / "plant.py").write_text("FEED = 20\ndef run(x): return 30 * FEED")
    assert outputs_in_worker(simulator(plant.run), 2) == [6]


def test_an_installed_package_gets_its_public_data_and_a_warning_for_the_rest(
    simulator, module, tmp_path, caplog
):
    source = """
        import numpy as np
        TABLE, COUNT, _units = np.ones(2), np.int64(1), 1
        class Water: density = 1
        def read(): return TABLE[0], COUNT, Water.density, read.order, _units
        read.order = 1
    """
    steam = module("steam", source, tmp_path / "site-packages")
    plant = module("plant", "import steam\ndef run(x): return steam.read()")
    steam.TABLE[0], steam.COUNT, steam.Water.density = 2, np.int64(2**40), 3
    steam.read.order, steam._units = 4, 5
    assert outputs_in_worker(simulator(plant.run, outputs="abcde"), 2) == [2, 2**40, 3, 4, 1]
    assert "gives: steam._units. If" in caplog.text


def test_what_stays_behind_is_named_once(simulator, module, caplog):
    source = """
        import ctypes, sqlite3, threading
        BUFFER = ctypes.c_double(7)
        HANDLE, LATER, IS_OPEN = ctypes.addressof(BUFFER), None, False
        TABLES, LOCK = sqlite3.connect(":memory:"), threading.Lock()
        PAIR = (threading.Lock(), 1)
        def run(x): return ctypes.c_double.from_address(HANDLE).value, LATER is None
    """
    plant = module("plant", source)
    plant.LATER, plant.IS_OPEN, plant.PAIR = plant.HANDLE, True, (threading.Lock(), 2)
    assert outputs_in_worker(simulator(plant.run, outputs="ab"), 2) == [7, 1]
    for name in ("HANDLE", "LATER", "IS_OPEN", "TABLES", "PAIR"):
        assert caplog.text.count(f"plant.{name}") == 1, name
    assert "LOCK" not in caplog.text


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_an_executors_processes_keep_their_variables_and_those_that_differ_are_named(
    simulator, module, caplog
):
    antenna, results = (
        module(
            "antenna",
            ANTENNA + "    READINGS, BIG = ['HERTZ'], np.ones((2, 999))\n    SAME = BIG + 1",
        ),
        {},
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        executor.submit(int).result()
        antenna.HERTZ, antenna.plain.mesh, antenna.BIG[1, 1] = 1, 2, 3
        with open_runner([simulator(antenna.run)], 1, executor) as runner:
            runner.run([Call(0, [0.0])] * 2, results.__setitem__)
    assert results[1].outputs == [5e9]
    [warning] = caplog.messages
    assert ": antenna.HERTZ, antenna.plain.mesh, antenna.BIG. If" in warning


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
