"""The version of a grey-box problem in which a third of each simulator's inputs fail."""

import json
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.versions import Version

# The optimum of each problem, as the vector of its ``FlatModel``.
BEST_DESIGNS = json.loads(Path(__file__).with_name("best_designs.json").read_text())
FAILING_SHARE = 1 / 3
_SURVEY = 150


class Failing(Version):
    """Each simulator raises an error in a random region of its own inputs.

    The region is a half-space for even seeds and a ball for odd ones. It holds a third of what the
    simulator receives at random points of the box, and never what it receives at the optimum.
    """

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)
        self._is_round = seed % 2 == 1
        self._received: dict[Callable, list[np.ndarray]] = defaultdict(list)
        self._regions: dict[Callable, Callable[[np.ndarray], bool]] = {}

    def declare(self, function: Callable, **options: Any) -> dict[str, Any]:
        def fragile(*inputs: Any) -> Any:
            if function not in self._regions:
                self._received[function].append(np.hstack(inputs))
            elif self._regions[function](np.hstack(inputs)):
                raise RuntimeError("no convergence")
            return function(*inputs)

        return {"function": fragile, **options}

    def prepare(self, problem: str, flat: Any) -> None:
        flat.evaluate(np.array(BEST_DESIGNS[problem]))
        at_optimum, self._received = self._received, defaultdict(list)
        for x in self.rng.uniform(flat.lower, flat.upper, (_SURVEY, len(flat.lower))):
            flat.evaluate(np.where(flat.integer, np.rint(x), x))
        for function, spared in at_optimum.items():
            self._regions[function] = self._region(np.array(self._received[function]), spared)

    def _region(self, usual: np.ndarray, spared: list[np.ndarray]) -> Callable[[np.ndarray], bool]:
        lower, width = usual.min(axis=0), np.ptp(usual, axis=0)

        def height(inputs: np.ndarray) -> np.ndarray:
            unit = (inputs - lower) / width
            return np.linalg.norm(unit - pole, axis=-1) if self._is_round else unit @ (pole - 0.5)

        while True:
            pole = self.rng.random(len(lower))
            level = np.quantile(height(usual), FAILING_SHARE)
            if height(np.array(spared)).min() > level:
                return lambda inputs: bool(height(inputs) <= level)
