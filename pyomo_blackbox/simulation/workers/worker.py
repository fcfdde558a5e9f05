"""The part of a local worker that runs in the worker's own process.

It receives a ``Cargo``, then a request for each call, then None. Each reply is a kind and a value.
All are plain tuples, because pickling one of our classes would import the whole package.
"""

from __future__ import annotations

import contextlib
import pickle
import sys
import traceback
from collections.abc import Callable, Mapping
from typing import IO, Any

from pyomo_blackbox.errors import WiringError
from pyomo_blackbox.simulation.calls import FAILED, Result, Simulator
from pyomo_blackbox.simulation.workers import module_state
from pyomo_blackbox.simulation.workers.noise import SimulatorCopy
from pyomo_blackbox.simulation.workers.shipping import unpack

#: The pickled simulators by their position, and their modules' variables.
Cargo = tuple[dict[int, bytes], module_state.State]

#: Replies to a cargo: the variables that were not set, or why it could not be loaded.
READY, UNFIT = "ready", "unfit"
#: Replies to a request. Any number of the first come before one of the others.
DIRECTORY, RESULT, MISWIRED, INTERRUPTED = "directory", "result", "miswired", "interrupted"


def send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve(
    requests: IO[bytes], replies: IO[bytes], inherited: Mapping[int, Simulator] | None = None
) -> None:
    """Answer requests until told to stop. A forked worker has ``inherited`` its simulators."""
    with contextlib.suppress(EOFError, BrokenPipeError), requests, replies:
        packed, state = pickle.load(requests)
        try:
            not_set = module_state.restore(state)
            simulators = inherited or {box: unpack(data) for box, data in packed.items()}
            copies = {box: SimulatorCopy(simulator) for box, simulator in simulators.items()}
        except (Exception, SystemExit) as error:
            send(replies, (UNFIT, f"{type(error).__name__}: {error}"))
            return
        del packed, state
        send(replies, (READY, not_set))
        while (request := pickle.load(requests)) is not None:
            box, *call = request
            reply = _answer(copies[box], call, lambda path: send(replies, (DIRECTORY, path)))
            # What the simulator printed must not be lost if a later call has to be killed.
            flush_output()
            send(replies, reply)


def _answer(
    simulator: SimulatorCopy, call: list[Any], on_directory: Callable[[str], None]
) -> tuple[str, Any]:
    inputs, low_fidelity, serial = call
    try:
        return RESULT, tuple(simulator.execute(inputs, low_fidelity, serial, on_directory))
    except WiringError as error:
        return MISWIRED, str(error)
    except KeyboardInterrupt:
        return INTERRUPTED, None
    except BaseException as error:
        cause = f"{type(error).__name__}: {error}"
        return RESULT, tuple(Result(FAILED, None, 0.0, cause, traceback.format_exc()))


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
