"""The data-driven convex underestimator of a node, and its minimum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.methods.ddsbb.blocks import lower_bound_block, underestimator_block
from pyomo_blackbox.problem import InputConstraints
from pyomo_blackbox.subsolvers import Program


@dataclass(frozen=True)
class Underestimator:
    """a·u² + b·u + c, in a node's unit coordinates."""

    a: np.ndarray
    b: np.ndarray
    c: float

    @classmethod
    def fit(
        cls, unit: np.ndarray, values: np.ndarray, cheap_unit: np.ndarray, cheap_values: np.ndarray
    ) -> Underestimator | None:
        """Solve (F3) for values of order one. None if HiGHS finds no solution."""
        block = underestimator_block(unit, values, cheap_unit, cheap_values)
        solution = Program(block).solve()
        if not solution.ok:
            return None
        # A side of no width leaves its coefficients out of the LP.
        varies = np.flatnonzero(unit.any(axis=0) | cheap_unit.any(axis=0)).tolist()
        a, b = np.zeros((2, unit.shape[1]))
        a[varies] = np.maximum([solution[block.a[d]] for d in varies], 0.0)
        b[varies] = [solution[block.b[d]] for d in varies]
        fitted = cls(a, b, solution[block.c])
        # HiGHS meets (8) only to its tolerance.
        return cls(a, b, fitted.c - max(0.0, float((fitted(unit) - values).max())))

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        return unit**2 @ self.a + unit @ self.b + self.c

    def minimizer(self, box: Box, incumbent: np.ndarray) -> np.ndarray:
        """The lowest point of the box. Along a flat side it stays with ``incumbent``.

        Each side is a parabola of its own, so rounding its vertex is exact for an integer.
        """
        vertex = np.where(self.b > 0, 0.0, np.where(self.b < 0, 1.0, box.to_unit(incumbent)))
        curved = self.a > 0
        vertex[curved] = np.clip(-self.b, 0, 2 * self.a)[curved] / (2 * self.a[curved])
        return box.from_unit(vertex)


class ConstrainedMinimum:
    """Minimizes underestimators where the constraints on inputs hold.

    Elsewhere there are no samples to hold an underestimator up, so its values mean nothing.
    """

    def __init__(self, constraints: InputConstraints, n: int) -> None:
        self._block = lower_bound_block(n)
        constraints.add_to(self._block, list(self._block.x.values()))
        self._program = Program(self._block)

    def find(
        self, underestimator: Underestimator, box: Box, start: np.ndarray
    ) -> np.ndarray | None:
        """The minimizer in unit coordinates, with integers relaxed. None if the solve fails."""
        block = self._block
        for d, u in enumerate(box.to_unit(start).tolist()):
            block.a[d], block.b[d] = float(underestimator.a[d]), float(underestimator.b[d])
            block.lower[d], block.width[d] = float(box.lower[d]), float(box.width[d])
            block.u[d].set_value(u, skip_validation=True)
        solution = self._program.solve(relax_integers=True, max_iterations=100)
        if not solution.ok:
            return None
        return np.clip([solution[u] for u in block.u.values()], 0.0, 1.0)
