"""The part of a local worker that runs in the worker's own process."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
from collections.abc import Mapping
from typing import Any

from pyomo_blackbox.simulation.calls import Simulator
from pyomo_blackbox.simulation.workers.noise import SimulatorCopy
from pyomo_blackbox.simulation.workers.shipping import unpack

_copies: dict[int, SimulatorCopy] = {}


def inherit(simulators: Mapping[int, Simulator], environment: Mapping[str, str]) -> None:
    """Prepare a forked worker, which has the simulators without their being pickled."""
    os.environ.update(environment)
    _copies.clear()
    _copies.update({box: SimulatorCopy(simulator) for box, simulator in simulators.items()})


def prepare(packed: Mapping[int, bytes]) -> str:
    """Load the simulators. Returns what went wrong, if anything did."""
    from loky import process_executor

    # loky would replace a worker whose memory grows, and its successor would not be prepared.
    process_executor._USE_PSUTIL = False
    # Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        os.setsid()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        _copies.update({box: SimulatorCopy(unpack(data)) for box, data in packed.items()})
    except (Exception, SystemExit) as error:
        return f"{type(error).__name__}: {error}"
    return ""


def evaluate(box: int, inputs: list[float], low_fidelity: bool, serial: int) -> tuple[Any, ...]:
    """A plain tuple, because pickling a ``Result`` would import the whole package."""
    result = _copies[box].execute(inputs, low_fidelity, serial)
    # What the simulator printed must not be lost if a later call has to be killed.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sys.stdout.flush()
    return tuple(result)
