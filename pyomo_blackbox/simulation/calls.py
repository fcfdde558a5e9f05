"""One call of one simulator, and what came of it."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

from pyomo_blackbox.errors import WiringError
from pyomo_blackbox.wiring import Wiring

OK, FAILED, TIMEOUT = "ok", "failed", "timeout"


@dataclass(frozen=True, eq=False)
class Simulator:
    """A black box without its Pyomo model: all that a worker needs."""

    wiring: Wiring
    function: Callable[..., Any]
    low_fidelity: Callable[..., Any] | None = None
    noisy: bool = False
    timeout: float | None = None


class Call(NamedTuple):
    """``box`` is a position in the run's list of simulators."""

    box: int
    inputs: Sequence[float]
    low_fidelity: bool = False


class Result(NamedTuple):
    """``outputs`` are all finite, or None unless the status is OK.

    A low-fidelity call's outputs are its estimates, lower bounds and upper bounds, end to end.
    """

    status: str
    outputs: Sequence[float] | None
    seconds: float
    error: str = ""
    traceback: str = ""
    directory: str = ""


def execute(simulator: Simulator, inputs: Sequence[float], low_fidelity: bool = False) -> Result:
    """Call a simulator here and now. Only a wiring error or Ctrl-C is raised."""
    wiring = simulator.wiring
    start = perf_counter()
    try:
        if low_fidelity:
            assert simulator.low_fidelity is not None
            parts = wiring.read_interval(wiring.call(simulator.low_fidelity, inputs))
            outputs = [value for part in parts for value in part]
        else:
            outputs = wiring.read(wiring.call(simulator.function, inputs))
    except WiringError:
        raise
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}"
        return Result(FAILED, None, perf_counter() - start, cause, traceback.format_exc())
    seconds = perf_counter() - start
    if all(map(math.isfinite, outputs)):
        return Result(OK, outputs, seconds)
    position = next(i for i, value in enumerate(outputs) if not math.isfinite(value))
    name = wiring.output_names[position % len(wiring.output_names)]
    value = "None or NaN" if math.isnan(outputs[position]) else "infinity"
    return Result(FAILED, None, seconds, f"The function returned {value} for {name!r}.")
