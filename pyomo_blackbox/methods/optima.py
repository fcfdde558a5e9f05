"""How far a search is to go, and the local optima that it has confirmed."""

from __future__ import annotations

import enum
from collections.abc import Callable


class Scope(enum.Enum):
    """What ends a search, unless its budget does so first."""

    BUDGET = "only a long run of fruitless restarts"
    EVIDENCE = "the finding that more calls are unlikely to gain"
    LOCAL = "the first confirmed local optimum"


class Optima:
    """The samples that passed the test of local optimality, in that order.

    Each of the ``observers`` is called with the index of a new one.
    """

    def __init__(self) -> None:
        self.indices: list[int] = []
        self.observers: list[Callable[[int], None]] = []

    def add(self, index: int) -> None:
        if index not in self.indices:
            self.indices.append(index)
            for observe in self.observers:
                observe(index)
