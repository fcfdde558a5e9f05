"""One call as an executor's task: what is sent with it, and what runs on the other side."""

from __future__ import annotations

import functools
import itertools
import os
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo_blackbox.simulation.calls import Call, Result, Simulator, execute
from pyomo_blackbox.simulation.processes import FAMILIES, ProcessFamily
from pyomo_blackbox.simulation.workers import module_state
from pyomo_blackbox.simulation.workers.noise import SimulatorCopy
from pyomo_blackbox.simulation.workers.pool import PoolRunner
from pyomo_blackbox.simulation.workers.shipping import cannot_send, pack, unpack

_INTERPRETER = os.urandom(8).hex()
_COPIES_KEPT = 32
_this_thread = threading.local()
_comparing = threading.Lock()


class Reply(NamedTuple):
    """What the task returns: a result, and the module variables to warn of.

    ``differing`` are the executor's own, and those ``not_copied`` did not reach the process of a
    call with a timeout.
    """

    result: Result
    differing: Sequence[str] = ()
    not_copied: Sequence[str] = ()


class Parcel:
    """A simulator on its way to an executor. It is pickled only if the executor pickles it."""

    def __init__(self, simulator: Simulator, families: set[ProcessFamily] | None) -> None:
        self.simulator = simulator
        self.families = families
        self.copy: SimulatorCopy | None = None
        self.differing: Sequence[str] = ()
        self._key = os.urandom(8).hex()

    @functools.cached_property
    def delivery(self) -> Delivery:
        modules: set[str] = set()
        packed = pack(self.simulator, modules)
        return Delivery(self._key, _this_process(), packed, module_state.summarize(modules))

    def __reduce__(self) -> tuple[Any, ...]:
        return Delivery, tuple(self.delivery)

    def opened(self) -> Parcel:
        return self


class Delivery(NamedTuple):
    """A simulator as the executor receives it.

    Opened inside the task: an error while unpickling a task would break the executor.
    """

    key: str
    sender: str
    packed: bytes
    summary: bytes

    def opened(self) -> Parcel:
        """Each thread has its own copy, as a simulator may keep its inputs while it runs."""
        if not hasattr(_this_thread, "open"):
            _this_thread.open = functools.lru_cache(_COPIES_KEPT)(_open)
        return _this_thread.open(self)


def _this_process() -> str:
    return f"{_INTERPRETER}-{os.getpid()}"


def _open(delivery: Delivery) -> Parcel:
    try:
        parcel = Parcel(unpack(delivery.packed), None)
    except Exception as error:
        raise cannot_send("A black box's function", f"{type(error).__name__}: {error}") from error
    is_elsewhere = delivery.sender != _this_process()
    if is_elsewhere:
        with _comparing:
            parcel.differing = _compare(delivery.key, delivery.summary)
    if parcel.simulator.timeout is None:
        parcel.copy = SimulatorCopy(parcel.simulator, is_elsewhere)
    return parcel


@functools.lru_cache(_COPIES_KEPT)
def _compare(key: str, summary: bytes) -> list[str]:
    """The variables that differ here. Once a process, before a call changes any of them."""
    return module_state.compare(summary)


def simulate(
    sent: Parcel | Delivery, inputs: list[float], low_fidelity: bool, serial: int
) -> Reply:
    """The task. An executor cannot end one, so a call with a timeout gets a process of its own."""
    parcel = sent.opened()
    token = FAMILIES.set(parcel.families)
    try:
        if parcel.simulator.timeout is not None:
            results: dict[int, Result] = {}
            names: list[str] = []
            serials = itertools.count(serial)
            with PoolRunner([parcel.simulator], 1, serials, warn=names.extend) as runner:
                runner.run([Call(0, inputs, low_fidelity)], results.__setitem__)
            return Reply(results[0], parcel.differing, names)
        if parcel.copy is not None:
            return Reply(parcel.copy.execute(inputs, low_fidelity, serial), parcel.differing)
        return Reply(execute(parcel.simulator, inputs, low_fidelity))
    finally:
        FAMILIES.reset(token)
