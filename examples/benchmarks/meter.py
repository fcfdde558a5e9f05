"""Counts and times simulator calls outside the solvers."""

import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


class Finished(BaseException):
    """Ends a peer's run. It is no ``Exception``, so that the peer cannot swallow it."""


@dataclass
class Tally:
    """The calls of one function, which ``units`` black boxes share."""

    units: int = 1
    calls: int = 0
    known: dict[tuple, Any] = field(default_factory=dict)


class Meter:
    """With ``for_peer``, a repeated input is free and a call past the budget ends the run.

    Our solvers get neither favour: they must cache and stop by themselves.
    ``fingerprint`` is the same for two runs that simulate the same inputs.
    """

    def __init__(self, budget: int, for_peer: bool) -> None:
        self.budget = budget
        self.for_peer = for_peer
        self.simulator_seconds = 0.0
        self.fingerprint = 0
        self._tallies: list[Tally] = []

    @property
    def calls(self) -> int:
        """The calls of the busiest simulator, which is what ``max_evals`` limits."""
        return max((-(-tally.calls // tally.units) for tally in self._tallies), default=0)

    def watch(self, function: Callable, units: int = 1, noisy: bool = False) -> Callable:
        tally = Tally(units)
        self._tallies.append(tally)

        def metered(*args: Any) -> Any:
            if self.for_peer and not noisy:
                key = tuple(item for arg in args for item in np.ravel(arg).tolist())
                if key not in tally.known:
                    tally.known[key] = self._call(tally, function, args)
                return tally.known[key]
            return self._call(tally, function, args)

        return metered

    def _call(self, tally: Tally, function: Callable, args: tuple) -> Any:
        if self.for_peer and tally.calls >= self.budget * tally.units:
            raise Finished
        tally.calls += 1
        start = time.process_time()
        inputs = [np.ravel(arg).tolist() for arg in args if not callable(arg)]
        self.fingerprint += zlib.crc32(repr(inputs).encode())
        try:
            return function(*args)
        finally:
            self.simulator_seconds += time.process_time() - start
