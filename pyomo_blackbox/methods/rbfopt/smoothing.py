"""Solving for the least bumpy interpolant within intervals, equations (12) to (14)."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_blackbox.methods.rbfopt.blocks import Squares, smoothing_block
from pyomo_blackbox.subsolvers import Program
from pyomo_blackbox.surrogates.rbf import RbfSystem

_GROWTH = 16  # The block is compiled for this many more intervals at a time.
_IPOPT = {"tol": 1e-5, "mu_strategy": "adaptive", "hessian_constant": "yes"}


class Smoother:
    def __init__(self) -> None:
        self._size = 0
        self._block: Any = None

    def least_bumpy(self, system: RbfSystem, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The values at the points. If IPOPT fails, the middles of the intervals."""
        values, half = (lower + upper) / 2, (upper - lower) / 2
        free = np.flatnonzero(half > 0)
        offset = system.rows @ values
        size = np.linalg.norm(offset)
        if not len(free) or not size:
            return values
        capacity = -(-len(free) // _GROWTH) * _GROWTH
        matrix = np.pad(system.rows[:, free] * half[free], ((0, 0), (0, capacity - len(free))))
        squares = Squares(10 * matrix / size, 10 * offset / size)
        if capacity != self._size:
            self._size, self._block = capacity, smoothing_block(squares)
            self._program = Program(self._block)
        self._block.squares.function = squares
        reach = (np.arange(capacity) < len(free)).astype(float)
        solution = self._program.solve(
            lower=-reach, upper=reach, max_iterations=50, ipopt_options=_IPOPT
        )
        if solution.ok:
            values[free] += half[free] * solution.x[: len(free)]
        return values
