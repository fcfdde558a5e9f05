"""One call of one simulator, and what came of it."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

from pyomo_blackbox.errors import WiringError
from pyomo_blackbox.simulation.signals import last_raised, raise_if_signalled, wait_for_signal
from pyomo_blackbox.wiring import Wiring, is_command

OK, FAILED, TIMEOUT = "ok", "failed", "timeout"

#: Told the directory that the call under way would leave behind, whenever that changes.
ON_DIRECTORY: ContextVar[Callable[[str], None] | None] = ContextVar("on_directory", default=None)


@dataclass(frozen=True, eq=False)
class Simulator:
    """A black box without its Pyomo model: all that a worker needs."""

    wiring: Wiring
    function: Callable[..., Any]
    low_fidelity: Callable[..., Any] | None = None
    noisy: bool = False
    timeout: float | None = None


class Call(NamedTuple):
    """One call of a simulator. ``box`` is a position in the run's list of simulators."""

    box: int
    inputs: Sequence[float]
    low_fidelity: bool = False


class Result(NamedTuple):
    """What came of a call.

    ``outputs`` are all finite, or None unless the status is OK. A call that failed by returning
    NaN or infinity for some outputs has the others in ``partial_outputs``, with NaN for those.

    A low-fidelity call's outputs are its estimates, lower bounds and upper bounds, end to end.
    ``directory`` is where a ``Command`` left the call's files, if it kept them. ``errors`` are the
    standard errors of the outputs that were a ``Measurement``, with NaN for the others.
    """

    status: str
    outputs: Sequence[float] | None
    seconds: float
    error: str = ""
    traceback: str = ""
    directory: str = ""
    partial_outputs: Sequence[float] | None = None
    errors: Sequence[float] | None = None


def partial_outputs(values: Iterable[float | None]) -> list[float] | None:
    """A failed call's outputs with NaN for each that is missing, or None if all are."""
    known = [math.nan if v is None or not math.isfinite(v) else float(v) for v in values]
    return known if any(map(math.isfinite, known)) else None


def execute(
    simulator: Simulator,
    inputs: Sequence[float],
    low_fidelity: bool = False,
    on_directory: Callable[[str], None] | None = None,
) -> Result:
    """Call a simulator here and now.

    Only a wiring error is raised, or what a signal's handler raised, even if the simulator hid it.
    """
    directory = ""

    def note(path: str) -> None:
        nonlocal directory
        directory = path
        if on_directory is not None:
            on_directory(path)

    token, signalled = ON_DIRECTORY.set(note), last_raised()
    try:
        result = _attempt(simulator, inputs, low_fidelity)
    finally:
        ON_DIRECTORY.reset(token)
    raise_if_signalled(signalled)
    return result._replace(directory=directory) if directory else result


def _attempt(simulator: Simulator, inputs: Sequence[float], low_fidelity: bool) -> Result:
    wiring, errors = simulator.wiring, None
    start = perf_counter()
    try:
        if low_fidelity:
            assert simulator.low_fidelity is not None
            parts = wiring.read_interval(wiring.call(simulator.low_fidelity, inputs))
            outputs = [value for part in parts for value in part]
        else:
            outputs, errors = wiring.read_with_errors(wiring.call(simulator.function, inputs))
        if errors is not None and not simulator.noisy:
            raise WiringError(
                f"Black box '{wiring.name}' got a Measurement, but its results are declared exact. "
                "Declare it with noisy=True, or give the value alone."
            )
    except WiringError:
        raise
    except (Exception, SystemExit) as error:
        seconds, cause = perf_counter() - start, f"{type(error).__name__}: {error}"
        wait_for_signal(getattr(error, "returncode", None))
        # A Command further down the stack, in a function that wraps it, has other outputs.
        is_own = not low_fidelity and is_command(simulator.function)
        known = getattr(error, "partial_outputs", None) if is_own else None
        return Result(FAILED, None, seconds, cause, traceback.format_exc(), partial_outputs=known)
    seconds = perf_counter() - start
    if all(map(math.isfinite, outputs)):
        return Result(OK, outputs, seconds, errors=errors)
    position = next(i for i, value in enumerate(outputs) if not math.isfinite(value))
    name = wiring.output_names[position % len(wiring.output_names)]
    value = "None or NaN" if math.isnan(outputs[position]) else "infinity"
    known = None if low_fidelity else partial_outputs(outputs)
    cause = f"The function returned {value} for {name!r}."
    return Result(FAILED, None, seconds, cause, partial_outputs=known, errors=errors)
