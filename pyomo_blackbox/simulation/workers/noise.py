"""Keeps the copies of a noisy simulator from all drawing the same random numbers."""

from __future__ import annotations

import gc
import random
import types
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_blackbox.simulation.calls import Result, Simulator, execute

_MOST_OBJECTS_SEARCHED = 100_000


class SimulatorCopy:
    """A copy of a simulator, in a worker.

    Each generator that a noisy function holds is seeded for each call from its own first draw
    and the call's serial number, so the noise does not depend on which worker takes the call.
    """

    def __init__(self, simulator: Simulator, in_own_process: bool = True) -> None:
        self.simulator = simulator
        self._streams: list[tuple[Any, int]] = []
        if simulator.noisy:
            held = _generators((simulator.function, simulator.low_fidelity))
            self._streams = [(generator, int(generator.random() * 2**53)) for generator in held]
        if simulator.noisy and in_own_process:
            # A fork, or a module that seeds on import, gives every worker the same global state.
            np.random.seed()  # noqa: NPY002
            random.seed()

    def execute(
        self,
        inputs: Sequence[float],
        low_fidelity: bool,
        serial: int,
        on_directory: Callable[[str], None] | None = None,
    ) -> Result:
        for generator, first_draw in self._streams:
            entropy = [first_draw, serial, hash(tuple(inputs)) % 2**64]
            _seed(generator, np.random.SeedSequence(entropy))
        return execute(self.simulator, inputs, low_fidelity, on_directory)


def _seed(generator: Any, sequence: np.random.SeedSequence) -> None:
    if isinstance(generator, random.Random):
        generator.seed(sequence.generate_state(4).tobytes())
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(np.random.RandomState(sequence.generate_state(4)).get_state())
    else:
        generator.bit_generator.state = type(generator.bit_generator)(sequence).state


def _generators(root: Any) -> Iterator[Any]:
    """The generators within reach: in closures, attributes and the globals that code names."""
    queue, seen = deque([root]), {id(root)}
    while queue and len(seen) < _MOST_OBJECTS_SEARCHED:
        item = queue.popleft()
        if isinstance(item, random.Random | np.random.Generator | np.random.RandomState):
            yield item
            continue
        for part in _parts(item):
            if id(part) not in seen:
                seen.add(id(part))
                queue.append(part)


def _parts(item: Any) -> list[Any]:
    if isinstance(item, types.ModuleType | type | types.FrameType):
        return []
    if isinstance(item, types.FunctionType):
        named = [item.__globals__.get(name) for name in item.__code__.co_names]
        return [item.__closure__, item.__defaults__, item.__kwdefaults__, *named]
    parts = gc.get_referents(item)
    return [part for part in parts if not isinstance(part, float | int | str)]
